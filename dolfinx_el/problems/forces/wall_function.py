"""A function that shows a quantity of the walls, from its values along each of their sides."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of, local_edge
from dolfinx_el.parallel import total
from dolfinx_el.problems.forces.fans import number_fans
from dolfinx_el.spaces.conditions import CORNER_ANGLE

# In radians. A wall that turns by less is straight but for its rounded coordinates. A larger bound
# would leave the noise of a fine polygon's vertices in its stress.
_STRAIGHT = 2e-4


class Walls:
    """Some boundary sides, and the *fans* of cells that lie around their ends from wall to wall.

    Each side of a wall inside the mesh has its own values.

    Args:
        triangulation: The mesh.
        selected: Which of its boundary sides are walls.

    Attributes:
        fans: The number of the fan at each of their ends, shape (sides, 2).
        is_smooth: At which of their ends those meet another without a corner, shape (sides, 2).
        stand_for_curves: Which of them meet another at an angle that is too small for a corner.
    """

    def __init__(self, triangulation: Triangulation, selected: BoolArray) -> None:
        self._triangulation = triangulation
        self._sides = triangulation.boundary[selected]
        ends = triangulation.end_vertices(self._sides)
        self._corner_fans, self._fan_count = number_fans(triangulation, ends)
        self._corners = cell_of(self._sides)[:, None], triangulation.local_ends(self._sides)
        self.fans = self._corner_fans[self._corners]
        self._meeting = self._sum_by_fan(1.0)

        self._lengths = triangulation.lengths(self._sides)[:, None]
        normals = triangulation.normals(self._sides) / self._lengths
        cosines = np.hypot(*(self._sum_by_fan(n[:, None]) for n in normals.T))[self.fans] / 2
        least = np.cos(np.radians(CORNER_ANGLE) / 2) + 1e-9  # of half the angle between two sides
        self.is_smooth = (self._meeting[self.fans] == 2) & (cosines > least)
        is_bent = cosines < np.cos(_STRAIGHT / 2)
        self.stand_for_curves: BoolArray = (self.is_smooth & is_bent).any(axis=1)

    def smooth(self, means: FloatArray, passes: int) -> FloatArray:
        """Return values at the sides' ends, shape (sides, 2), that jump only at corners.

        Args:
            means: The mean on each side.
            passes: How often to average from the sides to the vertices. Each pass damps noise, and
                keeps a linear function.
        """
        means = means[:, None]
        fans = self.fans
        by_fan = self._sum_by_fan
        lengths, smooth = self._lengths, self.is_smooth
        for _ in range(passes):
            averages = by_fan(means / lengths)[fans] / by_fan(1 / lengths)[fans]
            ends = np.where(smooth, averages, means)
            ends = np.where(smooth, ends, 2 * means - ends[:, ::-1])
            means = ends.mean(axis=1, keepdims=True)
        return ends

    def function(self, values: FloatArray, is_crossed: BoolArray) -> fem.Function:
        """Return a discontinuous function that is zero except in the cells that touch a wall.

        Args:
            values: Its values at each side's `nodes_along`, shape (sides, degree + 1).
            is_crossed: Which sides are no true walls, since fluid passes through them.
        """
        triangulation = self._triangulation
        degree = values.shape[1] - 1
        space = fem.functionspace(triangulation.mesh, ("DG", degree))
        lam = ref.barycentric(space.element.interpolation_points)
        local = self._at_corners(values[:, [0, -1]], is_crossed) @ lam
        # Basix lists the nodes inside each edge after the vertices, in the reference direction.
        inner = 3 + (degree - 1) * local_edge(self._sides)[:, None] + np.arange(degree - 1)
        forward = triangulation.directions.ravel()[self._sides, None] > 0
        local[self._corners[0], np.where(forward, inner, inner[:, ::-1])] = values[:, 1:-1]
        function = fem.Function(space)
        function.x.array[space.dofmap.list[: triangulation.size]] = local
        function.x.scatter_forward()
        return function

    def _at_corners(self, ends: FloatArray, is_crossed: BoolArray) -> FloatArray:
        """Give a cell's corner the value of the cell's own wall, or else the mean of its fan's.

        Two sides of one cell share a value. A true wall sets it, or else they count by length.
        """
        touching = self._corner_fans >= 0
        by_fan = self._sum_by_fan(ends) / np.maximum(self._meeting, 1)
        values = np.append(by_fan, 0)[self._corner_fans]
        own, counts = np.zeros((2, *values.shape))
        weights = self._lengths * np.where(is_crossed, 1e-12, 1)[:, None]
        np.add.at(own, self._corners, weights * ends)
        np.add.at(counts, self._corners, weights)
        np.divide(own, counts, out=values, where=counts > 0)
        level = values.sum(axis=1) / np.maximum(touching.sum(axis=1), 1)
        return np.where(touching, values, level[:, None])

    def _sum_by_fan(self, at_ends: FloatArray | float) -> FloatArray:
        spread = np.broadcast_to(at_ends, self.fans.shape).ravel()
        sums = sum_by_index(self.fans.ravel(), spread, self._fan_count)
        return total(self._triangulation.comm, sums)


def nodes_along(degree: int) -> FloatArray:
    """Return the parameters of a Lagrange element's nodes on an edge, from 0 to 1."""
    return basix.create_lattice(basix.CellType.interval, degree, basix.LatticeType.gll, True)[:, 0]
