"""Points in a distributed mesh, and the values of functions at them."""

import math

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap, adjugate, determinant, straightened
from dolfinx_el.geometry.cell_search import CellSearch
from dolfinx_el.geometry.route import Route
from dolfinx_el.parallel import anywhere, collective, total
from dolfinx_el.spaces.expressions import expression_values, mesh_of

# How far outside a cell a point may lie, in barycentric coordinates: to count as in it, and for the
# cell's polynomial to be extrapolated.
_TOLERANCE, _REACH = 1e-9, 0.1


def share_among_cells(
    mesh: Mesh, points: FloatArray, amounts: FloatArray
) -> tuple[FloatArray, IntArray, FloatArray]:
    """Divide an amount at each point equally among the cells that hold the point.

    The points, shape (n, 2), are the same on every rank. One outside the mesh raises ValueError.

    Returns:
        The shares of this rank's cells, those cells, and the points' reference coordinates in them.
    """
    with collective(mesh.comm):
        _check_pairs(points)
    if not _are_shared(mesh, points):
        raise ValueError("The points differ between ranks. Pass all of them on every rank.")
    which, cells, reference = CellSearch.of(mesh, _TOLERANCE).find(points)
    counts = total(mesh.comm, np.bincount(which, minlength=len(points)))
    _check_found(points, counts)
    return (amounts / counts)[which], cells, reference


def evaluate(u: Expr, points: npt.ArrayLike, *, outside: npt.ArrayLike | None = None) -> FloatArray:
    """Return a field's values at this rank's points. Where cells meet, the value is their mean.

    Every rank must call it, each with any points of the whole mesh, or with none.

    Args:
        u: Any function or UFL expression on a planar mesh of straight or quadratic triangles.
        points: One point (x, y), or an array of shape (n, 2).
        outside: The value at points outside the mesh, such as `np.nan`: one number, or an array of
            the field's shape. Points that are not finite then count as outside. By default,
            both kinds raise ValueError.

    Returns:
        Shape (n, *value shape), without the first axis for a single point.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> u = el.interpolate(lambda x: (x[1], -x[0]), el.functionspace(mesh))
        >>> el.evaluate(u, [(0.25, 0.5), (1, 1)]).round(6).tolist()
        [[0.5, -0.25], [1.0, -1.0]]
    """
    mesh = mesh_of(u)
    comm = mesh.comm
    if not is_searchable(mesh):
        raise ValueError(
            "evaluate needs a mesh of quadratic or straight triangles. On any other, use "
            "Function.eval."
        )
    with collective(comm):
        given = np.asarray(points, dtype=float)
        given = given.reshape(0, 2) if given.shape == (0,) else given
        flat = np.atleast_2d(given)
        _check_pairs(flat, finite=outside is None)
        values = np.tile(_fill_value(outside, u.ufl_shape), (len(flat), 1))
    finite = np.isfinite(flat).all(axis=1)
    sums = np.zeros((len(flat), values.shape[1] + 1))
    if _are_shared(mesh, flat[finite]):
        sums[finite] = total(comm, _sum_over_cells(u, mesh, flat[finite], _TOLERANCE))
    else:
        sums[finite] = _ask_owners(u, mesh, flat[finite], _TOLERANCE)
    with collective(comm):
        if outside is None:
            advice = " Or give evaluate a value for it, as in outside=np.nan."
            _check_found(flat, sums[:, -1], advice)
    np.divide(sums[:, :-1], sums[:, -1:], out=values, where=sums[:, -1:] > 0)
    return values.reshape((*given.shape[:-1], *u.ufl_shape))[()]


def extrapolate(u: fem.Function, points: FloatArray) -> FloatArray:
    """Return values, shape (points, components), also a little outside the mesh; beyond that 0."""
    mesh = mesh_of(u)
    sums = _ask_owners(u, mesh, points, _TOLERANCE)
    missing = sums[:, -1] == 0
    sums[missing] = _ask_owners(u, mesh, points[missing], _REACH)
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)


def is_searchable(mesh: Mesh) -> bool:
    """Return whether the functions here can find points in a mesh."""
    return mesh.topology.cell_type == CellType.triangle and mesh.geometry.cmaps[0].degree <= 2


def _fill_value(outside: npt.ArrayLike | None, shape: tuple[int, ...]) -> FloatArray:
    """Return the components of the value at points outside the mesh."""
    value = np.asarray(0.0 if outside is None else outside)
    if value.dtype.kind not in "iuf" or value.shape not in ((), tuple(shape)):
        raise ValueError(
            f"`outside` must be a number, such as np.nan, or have the function's shape "
            f"{tuple(shape)}. It is {outside!r}."
        )
    return np.broadcast_to(value, shape).astype(float).ravel()


def _sum_over_cells(u: Expr, mesh: Mesh, points: FloatArray, tolerance: float) -> FloatArray:
    """Return for each point the sum of u over the owned cells that hold it, then their number."""
    search = CellSearch.of(mesh, tolerance)
    which, cells, reference = search.find(points)
    values = np.ones((len(cells), math.prod(u.ufl_shape) + 1))
    if isinstance(u, fem.Function):  # which needs no compiler
        with collective(mesh.comm):
            if len(cells):
                values[:, :-1] = _values_at(u, search.map, cells, reference)
    else:
        values[:, :-1] = expression_values(u, mesh, search.map, cells, reference)
    sums = np.zeros((len(points), values.shape[1]))
    np.add.at(sums, which, values)
    return sums


def _values_at(
    u: fem.Function, cell_map: CellMap, cells: IntArray, reference: FloatArray
) -> FloatArray:
    """Return the value at one reference point of each cell, shape (cells, components).

    DOLFINx evaluates only at physical points, and its search for their reference coordinates fails
    in strongly curved cells. So it is given straight cells, and the values are mapped from those.
    """
    element = u.ufl_element()
    if element.is_mixed:
        return np.hstack([_values_at(part, cell_map, cells, reference) for part in u.split()])
    x = CellMap.from_nodes(cell_map.corners(cells)).points(reference[:, None])[..., 0].T
    with straightened(u.function_space.mesh, cells):
        values = u.eval(np.column_stack([x, np.zeros(len(x))]), cells).reshape(len(cells), 1, -1)

    def mapping(points: FloatArray | None) -> list[FloatArray]:
        jacobians = cell_map.jacobians(points, cells)[..., 0]
        parts = jacobians, determinant(jacobians), adjugate(jacobians) / determinant(jacobians)
        return [np.ascontiguousarray(np.moveaxis(part, -1, 0)) for part in parts]

    if cell_map.is_quadratic and element.map_type != basix.MapType.identity:
        values = element.basix_element.pull_back(values, *mapping(None))
        values = element.basix_element.push_forward(values, *mapping(reference[:, None]))
    return values[:, 0]


def _ask_owners(u: Expr, mesh: Mesh, points: FloatArray, tolerance: float) -> FloatArray:
    """Return `_sum_over_cells` for the whole mesh, from the ranks whose boxes hold the points."""
    asked = [
        np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        for low, high in mesh.comm.allgather(CellSearch.of(mesh, tolerance).box)
    ]
    which = np.concatenate(asked)
    route = Route(mesh.comm, np.arange(len(asked)).repeat(list(map(len, asked))))
    answers = route.send_back(_sum_over_cells(u, mesh, route.send(points[which]), tolerance))
    sums = np.zeros((len(points), answers.shape[1]))
    np.add.at(sums, which, answers)
    return sums


def _are_shared(mesh: Mesh, points: FloatArray) -> bool:
    return not anywhere(mesh.comm, not np.array_equal(mesh.comm.bcast(points), points))


def _check_pairs(points: FloatArray, finite: bool = True) -> None:
    if points.ndim != 2 or points.shape[1] != 2 or (finite and not np.isfinite(points).all()):
        raise ValueError(
            f"Points must be finite pairs (x, y), but have shape {points.shape}. In a function "
            "of x, pass x[:2].T."
        )


def _check_found(points: FloatArray, counts: np.ndarray, advice: str = "") -> None:
    if not counts.all():
        raise ValueError(
            f"The point {points[counts.argmin()].tolist()} lies outside the mesh. On a curved "
            f"boundary, choose a vertex or a point a little inside.{advice}"
        )
