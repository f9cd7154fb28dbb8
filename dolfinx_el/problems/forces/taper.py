"""How a test function passes from the sides that it moves to those that it holds, at thin cells.

The residual on a test function carries the velocity's error times that function's gradient. A jump
at the end of a thin cell's long side, or any change along its short side, makes that large. With
vertex values, so does a kink between two long sides: see `WallSplines`.
"""

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, sum_by_index
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import total


class Taper:
    """Weights that are quadratic on each boundary side. Those of all the parts add up to 1.

    Args:
        triangulation: The mesh.
        allowed: Which boundary sides may have other weights than 0 and 1.
        is_gentle: At the ends of which sides the weights must be continuous.
        is_level: Along which of those they must also be constant.
        is_smooth: Whether they have no kink at those ends. If not, they are linear on each side.

    Attributes:
        is_tapered: Which sides meet such an end.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        allowed: BoolArray,
        is_gentle: BoolArray,
        is_level: BoolArray,
        is_smooth: bool,
    ) -> None:
        self._comm = triangulation.comm
        ends = triangulation.end_vertices(triangulation.boundary)
        # A group of vertices has one weight. A link to itself makes a group of a single one.
        alone = ends[is_gentle].ravel()
        links = np.concatenate([ends[is_level], np.column_stack([alone, alone])])
        groups = Forest(triangulation.vertices, *links.T)
        labels = groups.labels[ends]
        self._in_group = (labels >= 0) & allowed[:, None]
        self._groups = labels[self._in_group]
        self._count = groups.count
        self.is_tapered: BoolArray = self._in_group.any(axis=1)
        self._is_smooth = is_smooth
        self._is_level_at = triangulation.vertices.mark(ends[is_level])[ends] & self._in_group
        # With these shares a spline has no kink. A linear function takes equal ones.
        lengths = triangulation.lengths(triangulation.boundary)[np.nonzero(self._in_group)[0]]
        parts = 1 / lengths if is_smooth else np.ones_like(lengths)
        self._shares = parts / self._over_group(parts)

    def weights(self, selected: BoolArray) -> FloatArray:
        """Return the weights of some boundary sides' motion, as Bézier points: (sides, 3)."""
        middles = selected.astype(float)
        ends = self._at_ends(middles)
        if self._is_smooth:  # and so without a slope where it meets a level side
            side, end = np.nonzero(self._is_level_at)
            middles[side] = ends[side, end]
            ends = self._at_ends(middles)
        else:
            middles = ends.mean(axis=1)
        return np.column_stack([ends[:, 0], middles, ends[:, 1]])

    def _at_ends(self, middles: FloatArray) -> FloatArray:
        ends = np.column_stack([middles, middles])
        ends[self._in_group] = self._over_group(self._shares * ends[self._in_group])
        return ends

    def _over_group(self, values: FloatArray) -> FloatArray:
        return total(self._comm, sum_by_index(self._groups, values, self._count))[self._groups]
