"""Find which of a rank's cells hold given points."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap

# To build a search costs far more than to use it, so a mesh keeps one for each tolerance.
_SEARCHES: WeakKeyDictionary[Mesh, dict[float, "CellSearch"]] = WeakKeyDictionary()


class CellSearch:
    """Search trees of a mesh's owned cells, where they are now. Nothing here communicates.

    Args:
        mesh: A mesh of straight or quadratic triangles.
        tolerance: How far outside a cell a point may lie, in barycentric coordinates.

    Attributes:
        map: The cells' maps.
        box: The lower left and upper right corners of a box that holds every point that is found.
    """

    def __init__(self, mesh: Mesh, tolerance: float) -> None:
        self.map = CellMap.of(mesh)
        self._tolerance = tolerance
        margins = _margins(self.map, tolerance)
        x = mesh.geometry.x[:, :2]
        margin = margins.max(initial=0)
        self.box = x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin
        # A search tree has one padding, so cells that need very different ones get separate trees.
        levels = np.frexp(margins)[1] // 3
        groups = [np.flatnonzero(levels == level).astype(np.int32) for level in np.unique(levels)]
        self._trees = [
            geometry.bb_tree(mesh, 2, entities=cells, padding=margins[cells].max())
            for cells in groups
        ]

    @classmethod
    def of(cls, mesh: Mesh, tolerance: float) -> "CellSearch":
        """Return the mesh's search, which is made anew if its nodes have moved."""
        searches = _SEARCHES.setdefault(mesh, {})
        if tolerance not in searches or not searches[tolerance].map.describes(mesh):
            searches[tolerance] = cls(mesh, tolerance)
        return searches[tolerance]

    def find(self, points: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Pair points with the cells that hold them: return both, and reference coordinates."""
        padded = np.column_stack([points, np.zeros(len(points))])
        pairs = [np.zeros((2, 0), dtype=np.int32)]
        for tree in self._trees:
            # Given a point outside a tree that has just one cell, DOLFINx reads beyond its arrays.
            low, high = tree.get_bbox(tree.num_bboxes - 1)  # the root
            near = np.flatnonzero(((low <= padded) & (padded <= high)).all(axis=1)).astype(np.int32)
            found = geometry.compute_collisions_points(tree, padded[near])
            pairs.append(np.array([near.repeat(np.diff(found.offsets)), found.array]))
        which, cells = np.hstack(pairs)
        reference = self.map.pull_back(points[which], cells)
        inside = reference.min(axis=1) > -self._tolerance
        inside &= reference.sum(axis=1) < 1 + self._tolerance
        return which[inside], cells[inside], reference[inside]


def _margins(cell_map: CellMap, tolerance: float) -> FloatArray:
    """Return how far outside the box around its nodes a point of each cell can lie."""
    sides = np.abs(cell_map.jacobians()[..., 0])
    margins = 2 * tolerance * sides.sum(axis=1).max(axis=0)
    margins[cell_map.curved] += np.abs(cell_map.bulges(cell_map.curved)).max(axis=(1, 2))
    return margins
