"""Turn a mesh file's contents into a checked planar triangulation, on one rank."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import KroghInterpolator
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.meshes.contents import Block, Contents
from dolfinx_el.meshes.messages import damaged, volume_mesh_error

# An edge is straight if its midpoint is off its chord's by less than this share of its length.
# A smaller value would take rounded coordinates for curves, which cost more to assemble.
_STRAIGHT = 1e-7
_EDGES = {2: [[0, 1]], 3: [[1, 2], [0, 2], [0, 1]]}  # Basix's order, by the number of vertices.


@dataclass
class PlanarMesh:
    """A planar, manifold mesh. The shapes of its cells are checked once it is distributed.

    Attributes:
        points: Node coordinates, shape (nodes, 2). Every node is used.
        cells: Each cell's three vertices and, if the mesh is curved, the midpoints of the edges
            opposite them.
        members: For dimensions 1 and 2, distinct rows of an entity's nodes and then one of its
            group numbers, in lexicographic order.
        numbers: For dimensions 1 and 2, the groups that have members.
        names: The name of each (dimension, group number) that has one.
        warnings: Messages for the user.
        has_interior_edges: Whether any two cells are neighbours.
    """

    points: FloatArray
    cells: IntArray
    members: dict[int, IntArray]
    numbers: dict[int, list[int]]
    names: dict[tuple[int, int], str]
    warnings: list[str]
    has_interior_edges: bool

    def empty(self) -> "PlanarMesh":
        """Return the other ranks' share, whose arrays have no rows."""
        members = {dim: rows[:0] for dim, rows in self.members.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], members=members)


def starts_of_runs(rows: IntArray) -> BoolArray:
    """Return which rows differ from the one before."""
    starts = np.ones(len(rows), bool)
    starts[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return starts


def distinct_rows(rows: IntArray) -> IntArray:
    """Return where each distinct row first occurs, in the rows' lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    return order[starts_of_runs(rows[order])]


def triangulate(contents: Contents, curved: bool) -> PlanarMesh:
    """Drop unused nodes and repeated cells, and check the rest.

    Triangles of higher order become quadratic if `curved`, and otherwise straight. The contents
    must have passed `check_nodes`.

    Raises:
        ValueError: If the contents are not a planar, manifold mesh of triangles.
    """
    _check_elements(contents)
    triangles = contents.of_dim(2)
    cells = np.vstack([block.nodes[:, :3] for block in triangles]).astype(np.int64, copy=False)
    cells = cells[np.sort(distinct_rows(np.sort(cells, axis=1)))]
    used = np.zeros(len(contents.points), bool)
    used[cells] = True
    vertex_of_node = np.where(used, used.cumsum() - 1, -1)
    cells = vertex_of_node[cells]
    nodes = np.asarray(contents.points, dtype=np.float64)
    points = _planar(nodes[used])
    keys, boundary = _find_edges(points, cells)

    members = {dim: _members(contents, dim, vertex_of_node) for dim in (1, 2)}
    warnings = contents.warnings + ([] if len(members[1]) else contents.facet_warnings)
    warnings += _hidden_walls(points, boundary)
    lines = _edge_keys(members[1][:, :2], len(points))[:, 0]
    is_edge = keys.take(keys.searchsorted(lines), mode="clip") == lines
    if not is_edge.all():
        warnings.append(
            f"{np.sum(~is_edge)} line(s) of group(s) {np.unique(members[1][~is_edge, 2]).tolist()} "
            "are not edges of any triangle and were left out. In Gmsh, embed the curve in its "
            "surface, and put that surface in a physical group."
        )
    members[1] = members[1][is_edge]
    if contents.names and all(block.tags is None for block in contents.blocks if len(block.nodes)):
        warnings.append(
            "it names groups but puts nothing in them, as Gmsh does in format 2.2 with "
            "Mesh.SaveAll. Turn that option off, or save in format 4.1."
        )
    numbers = {dim: np.unique(rows[:, -1]).tolist() for dim, rows in members.items()}
    mesh = PlanarMesh(
        points, cells, members, numbers, contents.names, warnings, len(keys) > len(boundary)
    )

    higher = [block for block in triangles if block.nodes.shape[1] > 3]
    if higher and curved:
        ends, midpoints = _given_midpoints(nodes, higher)
        midpoints = _planar(np.vstack([midpoints, nodes[used]]))[: len(ends)]
        _add_midpoints(mesh, keys, vertex_of_node[ends], midpoints)
    elif higher:
        warnings.append(
            "its higher-order triangles were straightened. Pass curved=True to keep their curved "
            "edges."
        )
    return mesh


def _find_edges(points: FloatArray, cells: IntArray) -> tuple[IntArray, IntArray]:
    """Return the sorted keys of all edges, and the vertices of those on the boundary."""
    low, middle, high = np.sort(cells, axis=1).T
    if (collapsed := cells[(low == middle) | (middle == high)]).size:
        raise ValueError(
            f"{len(collapsed)} triangle(s) have one node at two corners, and so zero area, one at "
            f"{_position(points[collapsed[0]])}. Remove them, or mesh the domain again."
        )
    keys, cell_counts = np.unique(_edge_keys(cells, len(points)), return_counts=True)
    if (branching := _edge_ends(keys[cell_counts > 2], len(points))).size:
        raise ValueError(
            f"it is not a manifold: {len(branching)} edge(s) belong to more than two triangles, "
            f"one at {_position(points[branching[0]])}. Remove the overlapping surfaces."
        )
    return keys, _edge_ends(keys[cell_counts == 1], len(points))


def _edge_keys(entities: IntArray, vertex_count: int) -> IntArray:
    """Return one integer for each edge of some lines or triangles, shape (entities, 1 or 3)."""
    start, end = (entities[:, columns] for columns in np.transpose(_EDGES[entities.shape[1]]))
    return np.minimum(start, end) * vertex_count + np.maximum(start, end)


def _edge_ends(keys: IntArray, vertex_count: int) -> IntArray:
    """Return the vertices of the edges that have these keys, shape (edges, 2)."""
    return np.column_stack(np.divmod(keys, vertex_count))


def _given_midpoints(points: FloatArray, triangles: list[Block]) -> tuple[IntArray, FloatArray]:
    """Return each triangle's edges, and the point of each at the middle of its parameter.

    An edge of order k is the polynomial through its k + 1 nodes, at equally spaced parameters.

    Returns:
        The nodes at the edges' ends, shape (edges, 2), and the midpoints, with a row for each.
    """
    ends, midpoints = [], []
    for block in triangles:
        order = _order(block)
        weights = KroghInterpolator(np.linspace(0, 1, order + 1), np.eye(order + 1))(0.5)
        for edge in range(3):
            inner = 3 + edge * (order - 1) + np.arange(order - 1)
            nodes = block.nodes[:, [edge, *inner, (edge + 1) % 3]]
            ends.append(nodes[:, [0, -1]])
            midpoints.append(weights @ points[nodes])
    return np.vstack(ends), np.vstack(midpoints)


def _order(block: Block) -> int:
    """Return the degree of the edges. Gmsh's incomplete triangles have no interior nodes."""
    count = block.nodes.shape[1]
    if "incomplete" in block.type:
        return count // 3
    order = (math.isqrt(8 * count + 1) - 3) // 2
    if count not in ((order + 1) * (order + 2) // 2, 7) or "BEZIER" in block.type:
        raise ValueError(
            f"the curved edges of its {block.type} cells of {count} nodes cannot be read. Leave "
            "out curved=True, or save it with six-node triangles."
        )
    return order


def _add_midpoints(mesh: PlanarMesh, keys: IntArray, ends: IntArray, given: FloatArray) -> None:
    """Make the mesh quadratic, with one new node on each edge.

    Args:
        mesh: A mesh of straight triangles.
        keys: The sorted keys of all its edges.
        ends: The vertices of the edges whose midpoints the file gives. An edge may be repeated.
        given: Those midpoints. All other edges stay straight.
    """
    count = len(mesh.points)
    start, end = mesh.points[_edge_ends(keys, count).T]
    midpoints = (start + end) / 2
    lengths = np.linalg.norm(end - start, axis=1)
    edges = keys.searchsorted(_edge_keys(ends, count)[:, 0])

    def is_off() -> BoolArray:
        return np.linalg.norm(given - midpoints[edges], axis=1) > _STRAIGHT * lengths[edges]

    bent = is_off()
    midpoints[edges[bent]] = given[bent]
    if (torn := given[is_off()]).size:
        raise ValueError(
            f"two triangles give their common edge different shapes, near {_position(torn[:1])}. "
            "Mesh the domain again, or leave out curved=True."
        )

    def with_midpoints(entities: IntArray) -> IntArray:
        return np.hstack([entities, count + keys.searchsorted(_edge_keys(entities, count))])

    mesh.points = np.vstack([mesh.points, midpoints])
    mesh.cells = with_midpoints(mesh.cells)
    for dim, rows in mesh.members.items():
        mesh.members[dim] = np.hstack([with_midpoints(rows[:, :-1]), rows[:, -1:]])


def _check_elements(contents: Contents) -> None:
    if volumes := sorted({block.type for block in contents.of_dim(3)}):
        raise volume_mesh_error(", ".join(volumes))
    surfaces = {block.type for block in contents.of_dim(2)}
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
    """Return a warning if vertices of the boundary edges coincide, which leaves a slit."""
    if not boundary.size:
        raise ValueError("its triangles overlap and leave no boundary. Mesh a flat domain.")
    shortest = np.linalg.norm(np.diff(points[boundary], axis=1), axis=2).min()
    vertices = points[np.unique(boundary)]
    # Equal points are merged first: a search tree cannot split them, and would compare all pairs.
    places, counts = np.unique(vertices @ [1, 1j], return_counts=True)
    vertices = np.column_stack([places.real, places.imag])
    near = KDTree(vertices).query(vertices, k=2)[0][:, 1] <= 1e-4 * shortest
    pairs = np.sum(counts - 1) + (near.sum() + 1) // 2
    if not pairs:
        return []
    first = vertices[near | (counts > 1)][:1]
    return [
        f"{pairs} pair(s) of nodes coincide, one at {_position(first)}. The cells on "
        "either side are not joined, which leaves a hidden wall. Unless that is meant, merge the "
        "nodes (in Gmsh: Coherence, or BooleanFragments)."
    ]


def _members(contents: Contents, dim: int, vertex_of_node: IntArray) -> IntArray:
    rows = [
        np.column_stack([np.sort(vertex_of_node[block.nodes[:, : dim + 1]], axis=1), block.tags])
        for block in contents.of_dim(dim)
        if block.tags is not None
    ]
    members = np.vstack([np.empty((0, dim + 2), np.int64), *rows])
    if np.any((members[:, -1] >= 2**31) | (members[:, -1] < -(2**31))):
        raise ValueError("its group numbers do not fit in 32 bits. Give the groups smaller ones.")
    return members[distinct_rows(members)]


def _position(points: FloatArray) -> str:
    return "({:g}, {:g})".format(*points.mean(axis=0))
