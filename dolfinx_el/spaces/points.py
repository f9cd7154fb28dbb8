"""Points in a distributed mesh, and the values of functions at them."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.parallel import collective, total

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
    comm, x = mesh.comm, mesh.geometry.x[:, :2]
    first = comm.bcast(points)
    with collective(comm):
        if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
            raise ValueError(f"Points must be finite pairs (x, y), but have shape {points.shape}.")
        if not np.array_equal(first, points):
            raise ValueError("The points differ between ranks. Pass all of them on every rank.")
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    extent = np.ptp(x, axis=0).max() if len(x) else 0.0
    tree = geometry.bb_tree(mesh, 2, entities=owned, padding=_TOLERANCE * extent)
    candidates = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 1))))
    which, cells = np.arange(len(points)).repeat(np.diff(candidates.offsets)), candidates.array
    corners = x[mesh.geometry.dofmaps[0][cells]]
    jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    reference = np.linalg.solve(jacobians, (points[which] - corners[:, 0])[..., None])[..., 0]
    inside = (reference.min(axis=1) > -_TOLERANCE) & (reference.sum(axis=1) < 1 + _TOLERANCE)
    counts = total(comm, np.bincount(which[inside], minlength=len(points)))
    if not counts.all():
        raise ValueError(
            f"The point {points[counts.argmin()].tolist()} lies outside the mesh. On a curved "
            "boundary, choose a vertex or a point a little inside."
        )
    return Hits(which[inside], cells[inside], reference[inside], 1 / counts[which[inside]])


def evaluate(u: fem.Function, points: npt.ArrayLike) -> FloatArray:
    """Return a function's values on every rank. Where cells meet, the value is their mean.

    Args:
        u: Any function on a planar triangle mesh.
        points: One point (x, y), or an array of shape (n, 2), the same on every rank.

    Returns:
        Shape (n, *value shape), without the first axis for a single point.
    """
    given = np.asarray(points, dtype=float)
    space, flat = u.function_space, np.atleast_2d(given)
    hits = locate_points(space.mesh, flat)
    values = np.zeros((len(flat), space.value_size))
    if len(hits.cells):
        found = u.eval(np.pad(flat[hits.points], ((0, 0), (0, 1))), hits.cells)
        np.add.at(values, hits.points, found.reshape(len(hits.cells), -1) * hits.shares[:, None])
    return total(space.mesh.comm, values).reshape((*given.shape[:-1], *space.value_shape))[()]
