"""Meshes made from other meshes, and the way from the old cells to the new ones across ranks."""

from collections.abc import Callable

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode, Mesh, MeshTags, RefinementOption

from dolfinx_el.arrays import BoolArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.route import Route
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.meshes.mesh_data import MeshData


class Lineage:
    """A new mesh, each of whose cells is a *child* of one cell of a *parent* mesh.

    A child is made on the rank that owns its parent, and DOLFINx then sends it to any rank.

    Args:
        parent: The parent mesh.
        mesh: The new mesh.
        cells: The parent of each child that this rank made.
        sides: The parent's side on which each side of those children lies, or −1 if there is none.
            Shape (children, 3).

    Attributes:
        is_split: Which of the parent's sides were cut in two.
    """

    def __init__(self, parent: Triangulation, mesh: Mesh, cells: IntArray, sides: IntArray) -> None:
        self.mesh = mesh
        self._parent = parent
        self._cells = cells
        self._sides = sides
        self.is_split: BoolArray = np.bincount(sides[sides >= 0], minlength=3 * parent.size) > 1
        mesh.name = parent.mesh.name
        mesh.topology.create_connectivity(1, 2)

        # Ask the rank that made each local cell for its rows, by the cell's original number.
        comm, origins = parent.comm, mesh.topology.original_cell_index
        starts = np.cumsum([0, *comm.allgather(len(cells))])
        self._route = Route(comm, np.searchsorted(starts[1:-1], origins, "right"))
        self._asked = self._route.send(origins) - starts[comm.rank]

    def on_cells(self, rows: np.ndarray) -> np.ndarray:
        """Return the parent's row for each new cell, ghosts included."""
        return self._route.send_back(rows[self._cells[self._asked]])

    def on_sides(self, rows: np.ndarray) -> np.ndarray:
        """Return the row of the parent's side, or zeros, for each new side, ghosts' included."""
        padded = np.concatenate([rows, np.zeros((1, *rows.shape[1:]), rows.dtype)])
        return self._route.send_back(padded[self._sides[self._asked]]).reshape(-1, *rows.shape[1:])

    def with_groups_of[M: (Mesh, MeshData)](self, parent: M) -> M:
        """Return the new mesh, together with the parent's groups if that has any."""
        if isinstance(parent, MeshData):
            return parent.transferred(self.mesh, self._transfer)
        return self.mesh

    def _transfer(self, tags: MeshTags) -> MeshTags:
        """Return the tags of the children of tagged cells or facets, ghosts included."""
        index_map = self._parent.mesh.topology.index_map(tags.dim)
        # Each row says whether the entity has a tag, and then gives its value.
        table = np.zeros((index_map.size_local + index_map.num_ghosts, 2), dtype=tags.values.dtype)
        table[tags.indices, 0] = 1
        table[tags.indices, 1] = tags.values
        if tags.dim == 2:
            rows = self.on_cells(table)
            entities: IntArray = np.arange(len(rows))
        else:
            rows = self.on_sides(table[self._parent.cell_edges.ravel()])
            entities = self.mesh.topology.connectivity(2, 1).array
        rows, entities = rows[rows[:, 0] > 0], entities[rows[:, 0] > 0]
        entities, first = np.unique(entities, return_index=True)
        return dolfinx.mesh.meshtags(self.mesh, tags.dim, entities.astype(np.int32), rows[first, 1])


def split_sides(parent: Triangulation, sides: BoolArray) -> Lineage:
    """Return DOLFINx's refinement of a straight mesh, which cuts these sides and some more."""
    edges = np.flatnonzero(parent.edges.sum_at(parent.cell_edges.ravel()[sides]))
    mesh, cells, facets = dolfinx.mesh.refine(
        parent.mesh,
        edges.astype(np.int32),
        dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2),
        RefinementOption.parent_cell_and_facet,
    )
    facets = facets.reshape(-1, 3)
    return Lineage(parent, mesh, cells, np.where(facets < 0, -1, 3 * cells[:, None] + facets))


def copy_mesh(parent: Triangulation, degree: int) -> Lineage:
    """Return the same cells on the same ranks, as straight (degree 1) or quadratic triangles."""
    topology = parent.mesh.topology
    cell_map = CellMap.of(parent.mesh, ghosts=True)
    nodes = parent.vertices
    entities = topology.connectivity(2, 0).array.reshape(-1, 3)
    if degree == 2:
        edges = topology.connectivity(2, 1).array.reshape(-1, 3)
        nodes, entities = nodes + parent.edges, np.hstack([entities, nodes.size + edges])
    x = np.empty((nodes.size, 2))
    x[entities] = cell_map.quadratic_nodes()[:, : entities.shape[1]]
    mesh = dolfinx.mesh.create_mesh(
        parent.comm,
        nodes.number(nodes.owned).numbers[entities[: parent.size]],
        basix.ufl.element("Lagrange", "triangle", degree, shape=(2,), dtype=np.float64),
        x[nodes.owned],
        _same_partition(parent) if parent.comm.size > 1 else None,
    )
    sides = np.arange(3 * parent.size).reshape(-1, 3)
    return Lineage(parent, mesh, np.arange(parent.size), sides)


def _same_partition(parent: Triangulation) -> Callable[..., object]:
    """Return a partitioner that keeps each cell's owner, and ghosts it on its neighbours' ranks."""
    rank = parent.comm.rank
    # Each cell adds its rank + 1 to its edges, so the sum less its own tells the neighbour's rank.
    sums = parent.edges.sum_at(parent.cell_edges, rank + 1.0)[parent.cell_edges]
    neighbours = np.sort(sums.astype(np.int32) - rank - 2, axis=1)  # −1 beyond the boundary
    is_new = (np.diff(neighbours, axis=1, prepend=-1) > 0) & (neighbours != rank)
    ranks, listed = np.insert(neighbours, 0, rank, axis=1), np.insert(is_new, 0, True, axis=1)
    offsets = np.append(0, listed.sum(axis=1).cumsum()).astype(np.int32)
    return lambda *_: dolfinx.cpp.graph.AdjacencyList_int32(ranks[listed], offsets)
