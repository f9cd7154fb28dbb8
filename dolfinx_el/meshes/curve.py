"""Bend facets of a mesh onto a curve, which makes its triangles quadratic."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import Triangulation, check_kind
from dolfinx_el.meshes.lineage import copy_mesh
from dolfinx_el.meshes.mesh_data import MeshData
from dolfinx_el.parallel import concatenated
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.indicators import known_seam

type Curve = Callable[[FloatArray], FloatArray | Sequence[FloatArray]]

_ON_CURVE = 1e-12  # of a facet's length: a node that is this near the curve keeps its coordinates


def curve[M: (Mesh, MeshData)](mesh: M, onto: Curve, where: Where | None = None) -> M:
    """Return a mesh of quadratic triangles with some facets bent onto a curve. Collective.

    The ends and the middle of each of those facets move onto the curve. All other facets keep their
    shape, so call it once for each curve. The new mesh has ghost cells and its own numbering, and
    the given one is unchanged.

    Args:
        mesh: A mesh of straight or quadratic triangles, or the result of `read_mesh`, whose groups
            the new one then has too.
        onto: A function that takes points x near the curve to points on it.
        where: Facets of the given mesh, inside it or not. By default, all of its boundary, but
            for the periodic sides of a problem that gave indicators on it.

    Raises:
        ValueError: If a node would move by more than its facet's length, or a cell would fold.
    """
    given = mesh.mesh if isinstance(mesh, MeshData) else mesh
    check_kind(given)
    parent = Triangulation(given)
    selected = sides_on_curve(parent, onto, where, known_seam(given))
    copy = copy_mesh(parent, degree=2)
    bend(copy.mesh, onto, copy.on_sides(selected))
    return copy.with_groups_of(mesh)


def sides_on_curve(
    triangulation: Triangulation, onto: Curve, where: Where | None, seam: Seam | None
) -> BoolArray:
    """Return which sides a user's `where` names: by default, the boundary without the seam."""
    if not callable(onto):
        raise TypeError(f"The `curve` must be a function of x that returns points, not {onto!r}.")
    selected = np.zeros(3 * triangulation.size, dtype=bool)
    selected[triangulation.boundary if where is None else locate_sides(triangulation, where)] = True
    if seam and where is None:
        selected[seam.sides] = False
    return selected


def gaps_to_curve(
    triangulation: Triangulation, onto: Curve, sides: IntArray, along: Sequence[float]
) -> FloatArray:
    """Return the vectors to the curve from points along sides, shape (sides, points, 2)."""
    parameters = np.array(along)
    lengths = triangulation.lengths(sides)[:, None]
    sampler = Sampler(triangulation, lambda x: onto(x)[:2], (2,), "The curve")
    points = triangulation.points_along(sides, parameters)
    gaps = sampler.on_sides(sides, parameters) - points
    distances = np.hypot(*gaps)
    far = concatenated(triangulation.comm, points[:, distances > lengths].T[:1])
    if len(far):
        raise ValueError(
            f"The curve moves the point ({far[0, 0]:.6g}, {far[0, 1]:.6g}) of a facet by more than "
            "its length. Name the facets that lie on the curve, as in "
            "where=data.boundary('cylinder')."
        )
    return np.moveaxis(gaps * (distances > _ON_CURVE * lengths), 0, -1)


def bend(mesh: Mesh, onto: Curve, selected: BoolArray) -> None:
    """Move the nodes of some sides of a quadratic mesh onto a curve, in place."""
    triangulation = Triangulation(mesh)
    sides = np.flatnonzero(selected[: 3 * triangulation.size])
    gaps = gaps_to_curve(triangulation, onto, sides, [0.0, 1.0, 0.5])

    vertices = triangulation.end_vertices(sides)
    edges = triangulation.cell_edges.ravel()[sides]
    at_vertices = triangulation.vertices.sum_at(vertices, gaps[:, :2])
    at_vertices /= np.maximum(triangulation.vertices.sum_at(vertices), 1)[:, None]
    counts = triangulation.edges.sum_at(edges)[:, None]
    at_edges = triangulation.edges.sum_at(edges, gaps[:, 2]) / np.maximum(counts, 1)

    # These arrays include the ghost cells. The middle of any other edge follows its ends.
    cell_vertices, cell_edges = (
        mesh.topology.connectivity(2, dim).array.reshape(-1, 3) for dim in (0, 1)
    )
    corners = at_vertices[cell_vertices]
    following = (corners[:, ref.EDGE_START] + corners[:, ref.EDGE_END]) / 2
    middles = np.where(counts[cell_edges] > 0, at_edges[cell_edges], following)
    place_nodes(mesh, CellMap.of(mesh, ghosts=True).nodes() + np.hstack([corners, middles]))


def place_nodes(mesh: Mesh, nodes: FloatArray) -> None:
    """Give all local cells their nodes, shape (cells, 6, 2), and refuse a tangled result.

    A mesh of straight triangles takes only the corners.
    """
    numbers = mesh.geometry.dofmaps[0]
    mesh.geometry.x[numbers, :2] = nodes[:, : numbers.shape[1]]
    try:
        Triangulation(mesh)
    except ValueError as error:
        raise ValueError(
            "Following the curve would fold the mesh. Check the curve, or start from a mesh whose "
            f"cells are higher than the curve bulges. {error}"
        ) from error
