"""A part of the test functions, so that a residual is worked out only where it will be read."""

from functools import cached_property

import numpy as np

from dolfinx_el.arrays import BoolArray
from dolfinx_el.geometry.triangulation import Triangulation


class Patch:
    """The test functions that vanish outside some cells, and have only each cell's first DOFs.

    A vector that is assembled on a patch is right for those functions, and need not be for others.

    Args:
        triangulation: The mesh, glued along any seam.
        size: The number of those DOFs.
        selected: Which of the owned cells. By default all of them, on every rank.

    Attributes:
        cells: Their indices. The curved ones come last, so that they slow few others down.
    """

    def __init__(
        self, triangulation: Triangulation, size: int, selected: BoolArray | None = None
    ) -> None:
        self._triangulation, self.size, self.selected = triangulation, size, selected
        is_curved, chosen = triangulation.map.is_curved, True if selected is None else selected
        self._shapes = chosen & ~is_curved, chosen & is_curved
        self.cells = np.concatenate([np.flatnonzero(s) for s in self._shapes], dtype=np.int32)

    @cached_property
    def by_shape(self) -> list["Patch"]:
        """Its straight cells, and its curved ones."""
        return [Patch(self._triangulation, self.size, selected) for selected in self._shapes]

    @property
    def widened(self) -> "Patch":
        """The same with the cells across its edges, on any rank. The first use is collective."""
        return self if self.selected is None else self._with_neighbours

    @cached_property
    def _with_neighbours(self) -> "Patch":
        triangulation, edges = self._triangulation, self._triangulation.cell_edges
        is_near = triangulation.edges.mark(edges[self.cells])[edges].any(axis=1)
        return Patch(triangulation, self.size, is_near)
