"""Whether boundary conditions hold a domain against the motions that cost no energy."""

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.spaces.triangulation import Triangulation


def centred_ends(triangulation: Triangulation) -> FloatArray:
    """Return the boundary sides' end points, in units of their piece's size and from its centre."""
    ends, cells = triangulation.end_points(triangulation.boundary), triangulation.boundary // 3
    pieces, counts = (
        triangulation.pieces[cells],
        triangulation.sum_by_piece(np.ones(len(cells)), cells),
    )
    centres = triangulation.sum_by_piece(ends.mean(axis=1), cells) / counts[:, None]
    ends = ends - centres[pieces, None]
    sizes = np.sqrt(triangulation.sum_by_piece(np.square(ends).sum(axis=(1, 2)), cells) / counts)
    return ends / sizes[pieces, None, None]


def holds_every_piece(triangulation: Triangulation, resistances: FloatArray) -> bool:
    """Return whether, on each piece, every combination of some motions breaks a constraint.

    Args:
        triangulation: The mesh.
        resistances: How far each motion breaks each constraint of each boundary side, shape
            (sides, constraints, motions).
    """
    products = np.einsum("sci,scj->sij", resistances, resistances)
    eigenvalues = np.linalg.eigvalsh(
        triangulation.sum_by_piece(products, triangulation.boundary // 3)
    )
    return bool(np.all(eigenvalues[:, 0] > 1e-12 * eigenvalues[:, -1]))
