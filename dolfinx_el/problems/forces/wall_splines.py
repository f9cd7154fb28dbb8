"""The shear along a layer of thin cells, as a spline, for the elements with vertex values.

In such a layer the velocity along the wall is nearly C¹. Where the wall bends, or slides at an
uneven speed, the data asks for kinks, and the layer resists them with forces that grow with its
aspect ratio. Those spoil the computed stress and the residual on single sides, but they do no work
on a test function without kinks. So the shear is the C¹ quadratic spline that does the residual's
work on all such splines. A spline's coefficients are its middle Bézier points, one for each side.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.parallel import concatenated, offset
from dolfinx_el.problems.forces.wall_function import Walls
from dolfinx_el.spaces.basis.transformation import Layout


def bernstein(along: FloatArray) -> FloatArray:
    """Return the three quadratic Bernstein polynomials at parameters, shape (3, points)."""
    return np.array([(1 - along) ** 2, 2 * along * (1 - along), along**2])


_SHAPES = bernstein(ref.EDGE_PARAMETERS)
_MASS = _SHAPES * ref.EDGE_WEIGHTS @ _SHAPES.T


class WallSplines:
    """That projection, which every rank holds for all sides.

    Args:
        layout: The parameters of the test functions.
        selected: Which boundary sides, none of which may lie inside the mesh.

    Attributes:
        is_bent: Which of the boundary's sides are curved, or stand for a curve.
    """

    def __init__(self, layout: Layout, selected: BoolArray) -> None:
        self._layout = layout
        self._selected = selected
        triangulation = layout.triangulation
        comm = triangulation.comm
        self._sides = sides = triangulation.boundary[selected]
        self._mine = offset(comm, len(sides)) + np.arange(len(sides))
        walls = Walls(triangulation, selected)
        self.is_bent = np.zeros(len(selected), dtype=bool)
        self.is_bent[selected] = walls.stand_for_curves | triangulation.bulges(sides).any(axis=1)

        # At a vertex a test function has the sides' mean tangent, so a uniform pressure cancels.
        outward = triangulation.outward.ravel()[sides, None, None]
        tangents = triangulation.tangents_along(sides, ref.EDGE_ENDS).transpose(1, 2, 0)
        ends = triangulation.end_vertices(sides)
        sums = triangulation.vertices.sum_at(ends, outward * tangents)[ends]
        lengths = np.linalg.norm(sums, axis=2, keepdims=True)
        self._directions = sums / np.where(lengths > 0, lengths, 1)
        # The Bézier points of v·t and v·n, times the side's length, for a spline that is 1.
        along = np.sum(self._directions * tangents, axis=2)
        across = np.sum(self._directions * ref.clockwise(tangents), axis=2)
        self._along = along @ [[1, 0.5, 0], [0, 0.5, 1]]
        self._across = across @ [[1, 0, 0], [0, 0, 1]]

        everyones = walls.fans, walls.is_smooth, triangulation.lengths(sides)
        self._tests, self._trials, ends = _splines(*(concatenated(comm, a) for a in everyones))
        masses = sparse.kron(sparse.eye_array(ends.shape[0]), _MASS)
        weights = concatenated(comm, np.abs(self._along)).ravel()
        matrix = self._tests.T * weights @ masses @ self._trials + ends
        self._factors = splu(sparse.csc_array(matrix))
        self._walls = connected_components(matrix, directed=False)[1]

    def spread(self, marked: BoolArray) -> BoolArray:
        """Return which boundary sides lie on a wall that has a marked one."""
        comm, walls = self._layout.triangulation.comm, self._walls[self._mine]
        result = np.zeros_like(marked)
        result[self._selected] = np.isin(walls, concatenated(comm, walls[marked[self._selected]]))
        return result

    def shear(self, tested: FloatArray, at_vertices: FloatArray) -> FloatArray:
        """Return the fluid's pull, with the fluid on its left, shape (boundary sides, points).

        Args:
            tested: The residual on the function of each parameter.
            at_vertices: That on the vertex values at the boundary sides' ends, shape (sides, 2, 2).
        """
        layout, comm = self._layout, self._layout.triangulation.comm
        work = np.zeros((len(self._sides), 3))
        for parameters, points in (layout.tangential, self._along), (layout.normal, self._across):
            moments = ref.EDGE_MOMENTS[: parameters.shape[1]] @ _SHAPES.T
            work += points * (tested[parameters[self._sides]] @ moments)
        work[:, ::2] += np.sum(at_vertices[self._selected] * self._directions, axis=2) / 2
        spline = self._factors.solve(self._tests.T @ concatenated(comm, -work).ravel())
        shear = np.zeros((len(self._selected), len(ref.EDGE_PARAMETERS)))
        shear[self._selected] = (self._trials @ spline).reshape(-1, 3)[self._mine] @ _SHAPES
        return shear


def _splines(
    fans: IntArray, is_smooth: BoolArray, lengths: FloatArray
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """Return the test splines and the trial splines, and the equations for the walls' ends.

    The first two are matrices from coefficients to the three Bézier points of each side in turn.
    Where a wall ends, a test spline has no value and no slope, and the last three sides of a trial
    spline are one parabola. A wall with too few sides for that gets a lower degree, or a slope.
    """
    count = len(lengths)
    side, end = np.nonzero(is_smooth)
    shape = fans.max() + 1, count
    meeting = scatter_matrix(fans[side, end], side, 1.0, shape)
    shares = 1 / (lengths[side] * (meeting @ (1 / lengths))[fans[side, end]])
    at_fans = scatter_matrix(fans[side, end], side, shares, shape)
    first, middle, last = at_fans[fans[:, 0]], sparse.eye_array(count), at_fans[fans[:, 1]]

    # A side is inside if both its ends are smooth, and deep if its neighbours are inside too.
    beside = meeting.T @ meeting - middle * is_smooth.sum(axis=1)
    is_inside = is_smooth.all(axis=1)
    is_deep = beside @ is_inside == 2
    is_untested = ~is_inside & (beside @ (beside @ is_inside) > 0)
    curvatures = (first - 2 * middle + last) * (is_inside / lengths**2)[:, None]
    ends = beside @ (curvatures - beside @ (curvatures * is_deep[:, None]))
    ends *= (is_untested * lengths**3)[:, None]

    # A trial spline's last point continues the curvature of the side before.
    continued = beside @ curvatures * lengths[:, None] ** 2
    continued += middle * (1 + is_smooth.any(axis=1)) - first - last
    start, finish = (continued * ~is_smooth[:, [end]] for end in (0, 1))
    by_side = np.arange(3 * count).reshape(3, count).T.ravel()
    tests = sparse.vstack([first, middle, last], format="csr")[by_side] * ~is_untested
    trials = sparse.vstack([first + start, middle, last + finish], format="csr")[by_side]
    return tests.tocsr(), trials, ends.tocsr()
