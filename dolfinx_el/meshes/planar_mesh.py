"""Turn what a mesh file holds into a checked planar triangulation. Knows no format and no MPI."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_el.arrays import FloatArray, IntArray

_EDGES = [[1, 2], [0, 2], [0, 1]]
_DIMENSIONS = {"vertex": 0, "line": 1, "curve": 1, "triangle": 2, "quad": 2, "polygon": 2}


class Block(NamedTuple):
    """Elements of one type. An element in several groups appears once for each.

    Attributes:
        type: meshio's name for the element type.
        nodes: Node numbers, corners first, shape (elements, nodes).
        tags: Each element's group number, or None if the elements are in no group.
    """

    type: str
    nodes: IntArray
    tags: IntArray | None = None


class Contents(NamedTuple):
    """A mesh as its file gives it. `names` maps (dimension, group number) to the group's name."""

    points: FloatArray
    blocks: list[Block]
    names: dict[tuple[int, int], str]


@dataclass
class PlanarMesh:
    """A valid planar mesh.

    Attributes:
        points: Vertex coordinates, shape (vertices, 2). Every vertex is used.
        cells: Vertex numbers, shape (cells, 3).
        members: For dimensions 1 and 2, distinct rows of an entity's vertices and then one of its
            group numbers, in lexicographic order.
        doubts: What the user should be warned about.
    """

    points: FloatArray
    cells: IntArray
    members: dict[int, IntArray]
    doubts: list[str]


def dimension(element_type: str) -> int:
    """Return the topological dimension of one of meshio's element types."""
    return next((dim for word, dim in _DIMENSIONS.items() if word in element_type.lower()), 3)


def triangulate(contents: Contents) -> PlanarMesh:
    """Drop unused nodes, mid-side nodes and repeated cells, and check the rest.

    Raises:
        ValueError: If the contents are not a planar, manifold mesh of triangles.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    _check_elements(blocks, len(contents.points))
    triangles = [block for block in blocks if dimension(block.type) == 2]
    cells = np.vstack([block.nodes[:, :3] for block in triangles]).astype(np.int64)
    _, first = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    used = np.unique(cells)
    vertex_of_node = np.full(len(contents.points), -1)
    vertex_of_node[used] = np.arange(len(used))
    cells = vertex_of_node[cells[np.sort(first)]]
    points = _planar(np.asarray(contents.points, dtype=np.float64)[used])
    _check_areas(points[cells])

    # An edge's key is its sorted pair of vertices, read as two digits in base len(points).
    digits = np.array([len(points), 1])
    keys, cell_counts = np.unique(np.sort(cells, axis=1)[:, _EDGES] @ digits, return_counts=True)
    edges = np.column_stack(np.divmod(keys, len(points)))
    if (branching := edges[cell_counts > 2]).size:
        raise ValueError(
            f"it is not a manifold: {len(branching)} edge(s) belong to more than two triangles, "
            f"one at {_place(points[branching[0]])}. Remove the overlapping surfaces."
        )

    doubts = _hidden_walls(points, edges[cell_counts == 1])
    if any(block.nodes.shape[1] > 3 for block in triangles):
        doubts.append(
            "its higher-order triangles were straightened, because the elements need straight "
            "edges. Refine the mesh along curved boundaries."
        )
    members = {dim: _members(blocks, dim, vertex_of_node) for dim in (1, 2)}
    is_edge = np.isin(members[1][:, :2] @ digits, keys)
    if not is_edge.all():
        doubts.append(
            f"{np.sum(~is_edge)} line(s) of group(s) {np.unique(members[1][~is_edge, 2]).tolist()} "
            "are not edges of any triangle and were left out. In Gmsh, embed the curve in its "
            "surface, and put that surface in a physical group."
        )
    members[1] = members[1][is_edge]
    if contents.names and all(block.tags is None for block in blocks):
        doubts.append(
            "it names groups but puts nothing in them, as Gmsh does in format 2.2 with "
            "Mesh.SaveAll. Turn that option off, or save in format 4.1."
        )
    return PlanarMesh(points, cells, members, doubts)


def _check_elements(blocks: list[Block], node_count: int) -> None:
    types = {block.type for block in blocks}
    if volumes := sorted(name for name in types if dimension(name) == 3):
        raise ValueError(
            f"it is a volume mesh ({', '.join(volumes)}), but the elements are two-dimensional. "
            "Mesh a plane surface with triangles."
        )
    surfaces = {name for name in types if dimension(name) == 2}
    if others := {name for name in surfaces if "triangle" not in name.lower()}:
        kind = "quadrilaterals" if all("quad" in name.lower() for name in others) else "polygons"
        verb = "holds" if others == surfaces else "mixes triangles with"
        raise ValueError(
            f"it {verb} {kind}, but the elements need triangles only. Mesh it again without "
            "recombination."
        )
    if not surfaces:
        raise ValueError(
            "it holds no triangles. Mesh the surface (gmsh -2), and if there are physical groups "
            "put the surface in one: Gmsh saves only their members."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= node_count for block in blocks):
        raise ValueError("its elements refer to nodes that it does not hold. Export it again.")


def _planar(points: FloatArray) -> FloatArray:
    """Return x and y, after checking that z is constant."""
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are not finite. Export it again.")
    extent = np.ptp(points, axis=0)
    if np.any(extent[2:] > 1e-9 * extent.max()):
        raise ValueError(
            f"it is not planar in x and y: z runs from {points[:, 2].min():g} to "
            f"{points[:, 2].max():g}. Mesh a flat domain in a plane of constant z."
        )
    return np.ascontiguousarray(points[:, :2])


def _check_areas(corners: FloatArray) -> None:
    sides = corners[:, 1:] - corners[:, :1]
    flat = np.abs(np.linalg.det(sides)) <= 1e-14 * np.square(sides).sum(axis=(1, 2))
    if flat.any():
        raise ValueError(
            f"{flat.sum()} triangle(s) have zero area, one at {_place(corners[flat][0])}. "
            "Remove them, or mesh the domain again."
        )


def _hidden_walls(points: FloatArray, boundary: IntArray) -> list[str]:
    """Describe boundary vertices that coincide, given the boundary edges' vertex pairs."""
    if not boundary.size:
        raise ValueError("its triangles overlap and leave no boundary. Mesh a flat domain.")
    shortest = np.linalg.norm(np.diff(points[boundary], axis=1), axis=2).min()
    rim = points[np.unique(boundary)]
    pairs = KDTree(rim).query_pairs(1e-4 * shortest, output_type="ndarray")
    if not pairs.size:
        return []
    return [
        f"{len(pairs)} pair(s) of nodes coincide, one at {_place(rim[pairs[0]])}. The cells on "
        "either side are not joined, which leaves a hidden wall. Unless that is meant, merge the "
        "nodes (in Gmsh: Coherence, or BooleanFragments)."
    ]


def _members(blocks: list[Block], dim: int, vertex_of_node: IntArray) -> IntArray:
    rows = [
        np.column_stack([np.sort(vertex_of_node[block.nodes[:, : dim + 1]], axis=1), block.tags])
        for block in blocks
        if block.tags is not None and dimension(block.type) == dim
    ]
    return np.unique(np.vstack([np.empty((0, dim + 2)), *rows]).astype(np.int64), axis=0)


def _place(points: FloatArray) -> str:
    return "({:g}, {:g})".format(*points.mean(axis=0))
