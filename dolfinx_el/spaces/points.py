"""Points in a distributed mesh, and the values of functions at them."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.parallel import anywhere, collective, total

_TOLERANCE = 1e-9  # in barycentric coordinates


class Hits(NamedTuple):
    """The pairs of a point and an owned cell that holds it.

    Attributes:
        points: The index of the point.
        cells: The cell.
        reference: The point's reference coordinates in the cell, shape (hits, 2).
        shares: One over the number of cells, on all ranks, that hold the point.
    """

    points: IntArray
    cells: IntArray
    reference: FloatArray
    shares: FloatArray


def locate_points(mesh: Mesh, points: FloatArray) -> Hits:
    """Find points, shape (n, 2) and the same on every rank. One outside raises ValueError."""
    with collective(mesh.comm):
        _check_pairs(points)
    if not _are_shared(mesh, points):
        raise ValueError("The points differ between ranks. Pass all of them on every rank.")
    which, cells, reference = _search(mesh, points)
    counts = total(mesh.comm, np.bincount(which, minlength=len(points)))
    _check_found(points, counts)
    return Hits(which, cells, reference, 1 / counts[which])


def evaluate(u: fem.Function, points: npt.ArrayLike) -> FloatArray:
    """Return a function's values at this rank's points. Where cells meet, the value is their mean.

    Every rank must call it, each with any points of the whole mesh, or with none.

    Args:
        u: Any function on a planar triangle mesh.
        points: One point (x, y), or an array of shape (n, 2).

    Returns:
        Shape (n, *value shape), without the first axis for a single point.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"evaluate needs a Function, not {type(u).__name__}. Interpolate an expression into a "
            "discontinuous space first, or evaluate the whole function and index the result."
        )
    space, comm = u.function_space, u.function_space.mesh.comm
    if space.mesh.topology.dim != 2 or space.mesh.geometry.cmaps[0].dim != 3:
        raise ValueError(
            "evaluate needs a mesh of straight triangles. On any other, use Function.eval."
        )
    with collective(comm):
        given = np.asarray(points, dtype=float)
        given = given.reshape(0, 2) if given.shape == (0,) else given
        _check_pairs(flat := np.atleast_2d(given))
    if _are_shared(space.mesh, flat):
        sums = total(comm, _sum_over_cells(u, flat))
    else:
        sums = _ask_owners(u, flat)
    with collective(comm):
        _check_found(flat, sums[:, -1])
    return (sums[:, :-1] / sums[:, -1:]).reshape((*given.shape[:-1], *space.value_shape))[()]


def _sum_over_cells(u: fem.Function, points: FloatArray) -> FloatArray:
    """Return for each point the sum of u over the owned cells that hold it, then their number."""
    which, cells, _ = _search(u.function_space.mesh, points)
    sums = np.zeros((len(points), u.function_space.value_size + 1))
    if len(cells):
        found = u.eval(np.pad(points[which], ((0, 0), (0, 1))), cells).reshape(len(cells), -1)
        np.add.at(sums, which, np.column_stack([found, np.ones(len(cells))]))
    return sums


def _ask_owners(u: fem.Function, points: FloatArray) -> FloatArray:
    """Return `_sum_over_cells` for the whole mesh, from the ranks whose boxes hold the points."""
    mesh = u.function_space.mesh
    x, margin = mesh.geometry.x[:, :2], _margin(mesh)
    box = x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin
    asked = [
        np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        for low, high in mesh.comm.allgather(box)
    ]
    questions = mesh.comm.alltoall([points[which] for which in asked])
    answers = _sum_over_cells(u, np.concatenate(questions))
    replies = mesh.comm.alltoall(np.split(answers, np.cumsum(list(map(len, questions)))[:-1]))
    sums = np.zeros((len(points), answers.shape[1]))
    np.add.at(sums, np.concatenate(asked), np.concatenate(replies))
    return sums


def _search(mesh: Mesh, points: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the first three fields of `Hits`."""
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tree = geometry.bb_tree(mesh, 2, entities=owned, padding=_margin(mesh))
    candidates = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 1))))
    which, cells = np.arange(len(points)).repeat(np.diff(candidates.offsets)), candidates.array
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
    jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    reference = np.linalg.solve(jacobians, (points[which] - corners[:, 0])[..., None])[..., 0]
    inside = (reference.min(axis=1) > -_TOLERANCE) & (reference.sum(axis=1) < 1 + _TOLERANCE)
    return which[inside], cells[inside], reference[inside]


def _margin(mesh: Mesh) -> float:
    x = mesh.geometry.x
    return _TOLERANCE * np.ptp(x, axis=0).max() if len(x) else 0.0


def _are_shared(mesh: Mesh, points: FloatArray) -> bool:
    return not anywhere(mesh.comm, not np.array_equal(mesh.comm.bcast(points), points))


def _check_pairs(points: FloatArray) -> None:
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"Points must be finite pairs (x, y), but have shape {points.shape}. In a function "
            "of x, pass x[:2].T."
        )


def _check_found(points: FloatArray, counts: np.ndarray) -> None:
    if not counts.all():
        raise ValueError(
            f"The point {points[counts.argmin()].tolist()} lies outside the mesh. On a curved "
            "boundary, choose a vertex or a point a little inside."
        )
