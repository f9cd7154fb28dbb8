"""The stacks of short edges that rise from the boundary through a layer of thin cells.

If thin cells agree on T = ∫ v·t along every short edge, the stream function of a first-order
element is nearly a C¹ quadratic spline along the layer. That cannot follow a polygon's kinks, nor
both normal moments of uneven data, and so the layer locks. The cure is to let v·t jump across
each stack, by a smooth function that has no mean and dies away over a cell's length. So the stack
as a whole is as continuous as an ordinary edge.

The jump's integral from the stack's *foot* is (α s + β s²) (1 − s)³, where s is the height over
that of its top. The unknown α frees its value at the wall, and the data then all but fixes it.
β frees its slope, but only where the wall's speed is uneven. Little fixes β, so elsewhere
it would follow the error of a steep profile, and spoil that.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import Exchange, scatter_matrix
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, concatenated, largest, total
from dolfinx_el.spaces.conditions import Constraints, DirichletBC
from dolfinx_el.spaces.data import Sampler

# In radians. A stack ends where it turns by more, since a uniform stress would work on its jump.
_STRAIGHT = np.radians(2)
_POWERS = np.array([1, 2])  # of s
_AT_REST = 1e-2  # of the largest given speed. A steep profile's limit at a wall is not quite zero
_MARGIN = 1e-3  # of a height, so that round-off does not decide where a stack ends


class _Rungs(NamedTuple):
    """This rank's sides in the stacks. Each edge has two.

    Attributes:
        sides: Those sides.
        stacks: The number of each one's stack.
        offsets: The vectors from its foot to the side's ends, shape (sides, 2, 2).
        is_foot: Which of those ends are the foot.
        is_inside: Which have an edge of the stack both below and above.
    """

    sides: IntArray
    stacks: IntArray
    offsets: FloatArray
    is_foot: BoolArray
    is_inside: BoolArray


class Stacks:
    """The jumps that the stacks allow. Make one with `find_stacks`.

    Args:
        triangulation: The mesh.
        rungs: This rank's sides in the stacks.
        count: The number of stacks on all ranks.
        needs_slope: Which of those sides stand on a foot that calls for β.

    Attributes:
        exchange: That of an array with α and β of each stack, of which every rank has a copy.
        is_free: Which of those are unknowns. β needs a stack of three edges or more.
    """

    def __init__(
        self, triangulation: Triangulation, rungs: _Rungs, count: int, needs_slope: BoolArray
    ) -> None:
        self._triangulation = triangulation
        self._rungs = rungs
        self._count = count
        entries = np.arange(count * len(_POWERS))
        private = Exchange.private(triangulation.comm, len(entries))
        self.exchange = private.tied(entries, entries, len(entries))
        self._columns = entries.reshape(count, -1)[rungs.stacks]
        is_free = self._by_stack(rungs.is_inside.sum(axis=1) / 4)[:, None] > _POWERS - 0.5
        is_free[:, 1] &= self._by_stack(needs_slope) > 0
        self.is_free: BoolArray = is_free.ravel()

        self._heights = heights = np.linalg.norm(rungs.offsets, axis=2)
        tops = np.zeros(count)
        np.maximum.at(tops, rungs.stacks, heights.max(axis=1, initial=0))
        self._s = heights / total(triangulation.comm, tops, MPI.MAX)[rungs.stacks, None]
        # With the axes (side, end, power), what each end adds to half of its edge's jump.
        signs = np.sign(heights - heights[:, ::-1]) * rungs.is_inside
        self._signs = signs[..., None] * is_free[rungs.stacks, None] / 2
        s = self._s[..., None]
        self._halves = np.sum(self._signs * s**_POWERS * (1 - s) ** 3, axis=1)

    def jumps(self) -> sparse.csr_array:
        """Return the matrix from the stacks' unknowns to half of each side's jump in T."""
        return self._matrix(self._halves)

    def reader(self) -> sparse.csr_array:
        """Return this rank's part of a left inverse, which reads the counter-clockwise T."""
        weights = self._halves / self._triangulation.lengths(self._rungs.sides)[:, None]
        inverses = np.linalg.pinv(self._by_stack(weights[:, :, None] * self._halves[:, None]))
        return self._matrix(
            np.einsum("spq,sq->sp", inverses[self._rungs.stacks], weights)
        ).T.tocsr()

    def by_corners(self, unknowns: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the derivative of weights · (`jumps` unknowns) by the corners: (cells, 3, 2)."""
        rungs, s = self._rungs, self._s[..., None]

        def shared(values: FloatArray, among: BoolArray) -> FloatArray:
            """Share out each stack's sum among some of its sides' ends."""
            sums = self._by_stack(values.sum(axis=1)) / self._by_stack(among.sum(axis=1))
            return among * sums[rungs.stacks, None]

        slopes = self._signs * s**_POWERS * (1 - s) ** 2 * (_POWERS - (_POWERS + 3) * s)
        by_log = np.einsum("sep,sp,s->se", slopes, unknowns[self._columns], weights[rungs.sides])
        by_log -= shared(by_log, self._s > 1 - 1e-9)
        by_log /= np.where(rungs.is_foot, 1, self._heights) ** 2
        by_ends = [by_log * part for part in np.moveaxis(rungs.offsets, 2, 0)]
        by_ends = [part - shared(part, rungs.is_foot) for part in by_ends]
        result = np.zeros((self._triangulation.size, 3, 2))
        corners = cell_of(rungs.sides)[:, None], self._triangulation.local_ends(rungs.sides)
        np.add.at(result, corners, np.stack(by_ends, axis=2))
        return result

    def _matrix(self, values: FloatArray) -> sparse.csr_array:
        shape = 3 * self._triangulation.size, self.exchange.size
        return scatter_matrix(self._rungs.sides[:, None], self._columns, values, shape)

    def _by_stack(self, values: np.ndarray) -> FloatArray:
        """Return for each stack the sum of its sides' values, over all ranks."""
        sums = np.zeros((self._count, *values.shape[1:]))
        np.add.at(sums, self._rungs.stacks, values)
        return total(self._triangulation.comm, sums)


class _Feet(NamedTuple):
    """Those of all ranks. Both sides of a first edge list one, since a seam lies in two places.

    Attributes:
        stacks: The number of each one's stack.
        points: Where it lies.
        rises: The first edge, as a complex number.
        reaches: The length of the cells beside that.
    """

    stacks: IntArray
    points: FloatArray
    rises: NDArray[np.complex128]
    reaches: FloatArray


def find_stacks(triangulation: Triangulation, bcs: Sequence[DirichletBC]) -> Stacks | None:
    """Return the stacks, if any rank has one, given the conditions on a velocity."""
    comm, vertices = triangulation.comm, triangulation.vertices
    if not anywhere(comm, len(triangulation.short_sides)):
        return None
    short = triangulation.short_sides[_is_whole(triangulation, triangulation.short_sides)]
    on_boundary = vertices.mark(triangulation.end_vertices(triangulation.boundary))
    if not anywhere(comm, on_boundary[triangulation.end_vertices(short)]):
        return None
    rungs = _find_rungs(triangulation, short, on_boundary)
    # A single edge can have no jump without a mean.
    used = np.unique(concatenated(comm, np.unique(rungs.stacks[rungs.is_inside.any(axis=1)])))
    if not len(used):
        return None
    kept = np.isin(rungs.stacks, used)
    rungs = rungs._replace(stacks=np.searchsorted(used, rungs.stacks))
    rungs = _Rungs._make(rows[kept] for rows in rungs)
    is_uneven = _find_uneven(triangulation, bcs)[triangulation.end_vertices(rungs.sides)]
    return Stacks(triangulation, rungs, len(used), (rungs.is_foot & is_uneven).any(axis=1))


def _find_uneven(triangulation: Triangulation, bcs: Sequence[DirichletBC]) -> BoolArray:
    """Return the vertices near which the given speed, as it is now, asks for a kink.

    Those are the ends of a side along which it changes, and of one that meets a held short side
    where it is not zero.
    """
    vertices, sides = triangulation.vertices, triangulation.boundary
    ends = triangulation.end_vertices(sides)
    speeds = np.zeros(ends.shape)
    for bc in bcs:
        selected = triangulation.select(bc.sides)
        value = Sampler(triangulation, bc.value, (2,), "The boundary value")
        speeds[selected] = np.hypot(*value.on_sides(sides[selected]) @ ref.EDGE_LIMITS.T)
    least = _AT_REST * largest(triangulation.comm, speeds)
    held, is_short = (
        Constraints.on(sides, bcs).held,
        triangulation.select(triangulation.short_sides),
    )
    at_corner = vertices.mark(ends[held & is_short]) & vertices.mark(ends[speeds > least])
    is_uneven = at_corner[ends].any(axis=1) | (np.ptp(speeds, axis=1) > least)
    return vertices.mark(ends[held & is_uneven])


def _find_feet(triangulation: Triangulation, short: IntArray, on_boundary: BoolArray) -> _Feet:
    """Return the ends of the short edges that lie on the boundary."""
    comm, faces = triangulation.comm, triangulation.faces
    place, end = np.nonzero(on_boundary[triangulation.end_vertices(short)])
    sides = short[place]
    numbers = faces.number(faces.owned).numbers[triangulation.cell_faces.ravel()[sides]]
    _, stacks = np.unique(concatenated(comm, 2 * numbers + end), return_inverse=True)
    points = concatenated(comm, triangulation.end_points(short)[place, end])
    rises = concatenated(comm, triangulation.tangents(sides) @ [1, 1j] * (-1) ** end)
    lengths = np.abs(rises) * concatenated(comm, triangulation.aspect_ratios[cell_of(sides)])
    return _Feet(stacks, points, rises, np.bincount(stacks, lengths / 2)[stacks])


def _find_rungs(triangulation: Triangulation, short: IntArray, on_boundary: BoolArray) -> _Rungs:
    """Return the edges in line with a foot's, up to its reach, or to one beyond the short ones.

    They must also be nearer to that foot than to any other, such as one on a facing wall.
    """
    vertices = triangulation.vertices
    feet = _find_feet(triangulation, short, on_boundary)
    touching = vertices.mark(triangulation.end_vertices(short))[triangulation.cell_vertices]
    sides = np.flatnonzero(touching.sum(axis=1, keepdims=True) > touching)
    ends, points = triangulation.end_vertices(sides), triangulation.end_points(sides)
    # The middles of the first edges tell apart the two feet at a vertex of an inner wall.
    middles = feet.points + np.column_stack([feet.rises.real, feet.rises.imag]) / 2
    foot = KDTree(middles).query(points.mean(axis=1))[1]
    offsets = points - feet.points[foot, None]
    heights = np.linalg.norm(offsets, axis=2)
    is_foot = on_boundary[ends] & (heights < _MARGIN * np.abs(feet.rises[foot, None]))
    is_in_line = np.abs(np.angle(offsets @ [1, 1j] / feet.rises[foot, None])) < _STRAIGHT
    is_nearest = heights < (1 + _MARGIN) * KDTree(feet.points).query(points)[0]
    is_rung = (is_foot | (is_in_line & is_nearest)).all(axis=1)
    is_rung &= heights.min(axis=1) < (1 - _MARGIN) * feet.reaches[foot]
    is_rung[is_rung] = _is_whole(triangulation, sides[is_rung])

    ends, stacks = ends[is_rung], feet.stacks[foot[is_rung], None]
    signs = np.sign(heights - heights[:, ::-1])[is_rung]
    is_inside = (vertices.sum_at(ends) == 4) & (vertices.sum_at(ends, signs) == 0) & ~on_boundary
    is_inside = is_inside[ends] & (vertices.sum_at(ends, stacks)[ends] == 4 * stacks)
    return _Rungs(sides[is_rung], stacks[:, 0], offsets[is_rung], is_foot[is_rung], is_inside)


def _is_whole(triangulation: Triangulation, sides: IntArray) -> BoolArray:
    """Return which of the sides have their face's other side among them too, on any rank."""
    faces = triangulation.cell_faces.ravel()[sides]
    return triangulation.faces.sum_at(faces)[faces] == 2
