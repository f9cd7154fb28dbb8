"""How a test function passes from the sides that it moves to those that it holds, at thin cells.

The residual on a test function carries the velocity's error times that function's gradient. A jump
at the end of a thin cell's long side, or any change along its short side, makes that large.
"""

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, sum_by_index
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import total


class Taper:
    """Weights that are linear on each boundary side. Those of all the parts add up to 1.

    Args:
        triangulation: The mesh.
        allowed: Which boundary sides may have other weights than 0 and 1.
        is_gentle: At the ends of which sides the weights must be continuous.
        is_level: Along which of those they must also be constant.

    Attributes:
        is_tapered: Which sides meet such an end.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        allowed: BoolArray,
        is_gentle: BoolArray,
        is_level: BoolArray,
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

    def weights(self, selected: BoolArray) -> FloatArray:
        """Return the weights of some boundary sides' motion at all sides' ends: (sides, 2)."""
        weights = np.column_stack([selected, selected]).astype(float)
        own = weights[self._in_group]
        weights[self._in_group] = self._over_group(own) / self._over_group(np.ones_like(own))
        return weights

    def _over_group(self, values: FloatArray) -> FloatArray:
        return total(self._comm, sum_by_index(self._groups, values, self._count))[self._groups]
