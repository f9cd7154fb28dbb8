"""Turn what a mesh file holds into a checked planar triangulation. Knows no format and no MPI."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.meshes.contents import Block, Contents, damaged, volume_mesh


@dataclass
class PlanarMesh:
    """A planar, manifold mesh. The shapes of its cells are checked once it is distributed.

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


def starts_of_runs(rows: IntArray) -> BoolArray:
    """Return which rows differ from the one before."""
    starts = np.ones(len(rows), bool)
    starts[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return starts


def distinct_rows(rows: IntArray) -> IntArray:
    """Return where each distinct row first occurs, in the rows' lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    return order[starts_of_runs(rows[order])]


def triangulate(contents: Contents) -> PlanarMesh:
    """Drop unused nodes, mid-side nodes and repeated cells, and check the rest.

    Raises:
        ValueError: If the contents are not a planar, manifold mesh of triangles.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    _check_elements(blocks)
    contents.check_nodes()
    triangles = [block for block in blocks if block.dim == 2]
    cells = np.vstack([block.nodes[:, :3] for block in triangles]).astype(np.int64, copy=False)
    cells = cells[np.sort(distinct_rows(np.sort(cells, axis=1)))]
    used = np.zeros(len(contents.points), bool)
    used[cells] = True
    vertex_of_node = np.where(used, used.cumsum() - 1, -1)
    cells = vertex_of_node[cells]
    points = _planar(np.asarray(contents.points, dtype=np.float64)[used])

    # An edge's key is its sorted pair of vertices, read as two digits in base len(points).
    digits = np.array([len(points), 1])
    low, middle, high = np.sort(cells, axis=1).T
    if (collapsed := cells[(low == middle) | (middle == high)]).size:
        raise ValueError(
            f"{len(collapsed)} triangle(s) have one node at two corners, and so zero area, one at "
            f"{_place(points[collapsed[0]])}. Remove them, or mesh the domain again."
        )
    keys = np.concatenate(
        [a * len(points) + b for a, b in [(low, middle), (low, high), (middle, high)]]
    )
    keys, cell_counts = np.unique(keys, return_counts=True)
    edges = np.column_stack(np.divmod(keys[cell_counts != 2], len(points)))
    cell_counts = cell_counts[cell_counts != 2]
    if (branching := edges[cell_counts > 2]).size:
        raise ValueError(
            f"it is not a manifold: {len(branching)} edge(s) belong to more than two triangles, "
            f"one at {_place(points[branching[0]])}. Remove the overlapping surfaces."
        )

    doubts = contents.doubts + contents.facet_doubts + _hidden_walls(points, edges)
    if any(block.nodes.shape[1] > 3 for block in triangles):
        doubts.append(
            "its higher-order triangles were straightened, because the elements need straight "
            "edges. Refine the mesh along curved boundaries."
        )
    members = {dim: _members(blocks, dim, vertex_of_node) for dim in (1, 2)}
    lines = members[1][:, :2] @ digits
    is_edge = keys.take(keys.searchsorted(lines), mode="clip") == lines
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


def _check_elements(blocks: list[Block]) -> None:
    if volumes := sorted({block.type for block in blocks if block.dim == 3}):
        raise volume_mesh(", ".join(volumes))
    surfaces = {block.type for block in blocks if block.dim == 2}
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


def _planar(points: FloatArray) -> FloatArray:
    """Return x and y, after checking that z is constant."""
    if not np.all(np.abs(points) < 1e150):
        raise damaged("some of its coordinates are not finite, or too large to square")
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-9 * extent.max()
    if varies[2:].any():
        if varies[0] != varies[1]:
            raise ValueError(
                f"it lies in the {'x' if varies[0] else 'y'}–z plane, but the elements need the "
                "x–y plane. Rotate it, or swap its coordinates, so that z is constant."
            )
        raise ValueError(
            f"it is not planar in x and y: z runs from {points[:, 2].min():g} to "
            f"{points[:, 2].max():g}. Mesh a flat domain in a plane of constant z."
        )
    return np.ascontiguousarray(points[:, :2])


def _hidden_walls(points: FloatArray, boundary: IntArray) -> list[str]:
    """Describe boundary vertices that coincide, given the boundary edges' vertex pairs."""
    if not boundary.size:
        raise ValueError("its triangles overlap and leave no boundary. Mesh a flat domain.")
    shortest = np.linalg.norm(np.diff(points[boundary], axis=1), axis=2).min()
    rim = points[np.unique(boundary)]
    # Equal points are merged first: a search tree cannot split them, and would compare all pairs.
    places, counts = np.unique(rim @ [1, 1j], return_counts=True)
    rim = np.column_stack([places.real, places.imag])
    near = KDTree(rim).query(rim, k=2)[0][:, 1] <= 1e-4 * shortest
    pairs = np.sum(counts - 1) + (near.sum() + 1) // 2
    if not pairs:
        return []
    first = rim[near | (counts > 1)][:1]
    return [
        f"{pairs} pair(s) of nodes coincide, one at {_place(first)}. The cells on "
        "either side are not joined, which leaves a hidden wall. Unless that is meant, merge the "
        "nodes (in Gmsh: Coherence, or BooleanFragments)."
    ]


def _members(blocks: list[Block], dim: int, vertex_of_node: IntArray) -> IntArray:
    rows = [
        np.column_stack([np.sort(vertex_of_node[block.nodes[:, : dim + 1]], axis=1), block.tags])
        for block in blocks
        if block.tags is not None and block.dim == dim
    ]
    members = np.vstack([np.empty((0, dim + 2), np.int64), *rows])
    if np.any((members[:, -1] >= 2**31) | (members[:, -1] < -(2**31))):
        raise ValueError("its group numbers do not fit in 32 bits. Give the groups smaller ones.")
    return members[distinct_rows(members)]


def _place(points: FloatArray) -> str:
    return "({:g}, {:g})".format(*points.mean(axis=0))
