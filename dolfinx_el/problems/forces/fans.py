"""The *fans* of cells that lie around a vertex, from one wall or cut to the next."""

import numpy as np

from dolfinx_el.arrays import IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.triangulation import Triangulation

_NO_SIDES = np.zeros(0, dtype=int)


def number_fans(
    triangulation: Triangulation, vertices: IntArray, cuts: IntArray = _NO_SIDES
) -> tuple[IntArray, int]:
    """Number the fans around some vertices, alike on all ranks.

    Args:
        triangulation: The mesh.
        vertices: The vertices. Any one rank may list each.
        cuts: Sides that end a fan as a wall does.

    Returns:
        The fan of each cell's corners, or −1, shape (cells, 3). And the number of fans.
    """
    faces = triangulation.faces + Exchange.private(triangulation.comm, len(cuts))
    side_faces = triangulation.cell_faces.flatten()
    side_faces[cuts] = triangulation.faces.size + np.arange(len(cuts))
    cells, corners = np.nonzero(triangulation.vertices.mark(vertices)[triangulation.cell_vertices])
    # A corner links an end of each of its two faces. All starts come first, and then all ends.
    beside = 3 * cells[:, None] + np.column_stack([ref.EDGE_START, ref.EDGE_END])[corners]
    is_end = triangulation.local_ends(beside.ravel())[:, 1].reshape(-1, 2) == corners[:, None]
    nodes = side_faces[beside] + faces.size * is_end
    forest = Forest(faces + faces, *nodes.T)
    fans = np.full((triangulation.size, 3), -1)
    fans[cells, corners] = forest.labels[nodes[:, 0]]
    return fans, forest.count
