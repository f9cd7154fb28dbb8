"""The nodal basis, whose unknowns are the normal moments and the tangential T of each edge."""

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.spaces.conditions import Constraints
from dolfinx_el.spaces.exchange import diagonal_matrix, scatter_matrix
from dolfinx_el.spaces.transformation import (
    Layout,
    Transformation,
    mean_by_cell,
    tangential_integrals,
    tangential_parameters,
)


def nodal(layout: Layout, constraints: Constraints) -> Transformation:
    """Return the map that solves, in each cell, for the interior DOFs that give its edges' T."""
    triangulation, size = layout.triangulation, layout.space.dofs.size
    integrals, weights = tangential_integrals(layout)
    sides, own = np.arange(len(weights)), layout.interior.ravel()
    shared = tangential_parameters(layout, sides)
    private = scatter_matrix(sides, own, 1.0, shared.shape)  # a T that a cell keeps to itself
    wanted, departures = shared, own[:0]
    if layout.space.family.pressure_degree == 1:
        held = triangulation.boundary[constraints.held]
        wanted = shared + _slack(held, weights) @ (private - shared)
        departures = own[held[1:][np.diff(held // 3) == 0]]

    on_edges = layout.mask(layout.normal)
    copied = diagonal_matrix(on_edges & layout.parameters.owned, layout.shape)
    expand = copied + _interior_from_integrals(layout, integrals) @ (wanted - integrals * on_edges)

    shares = 1 / (1 + triangulation.is_interior[triangulation.cell_edges.ravel()])
    read = copied.T + (shared.T * shares + private.T) @ integrals[:, :size]
    used = layout.mask(layout.normal, layout.tangential, departures)
    free = used & ~layout.mask(layout.given(constraints))
    return Transformation(expand.tocsr(), read.tocsr(), free, layout.cell_dofs.shape[1])


def _slack(held: IntArray, weights: FloatArray) -> sparse.csr_array:
    """Return the projection onto the ways in which T may depart from data on the held sides.

    Where the divergence is linear, a cell with two sides of given velocity would have a spurious
    pressure. Such a corner cell meets their T / w only in the mean, as in the condensed basis.
    """
    count = len(weights)
    spread = scatter_matrix(held, held // 3, weights[held], (count, count // 3))
    on_held = scatter_matrix(held, held, 1.0, (count, count))
    return on_held - spread @ mean_by_cell(held, weights, count // 3)


def _interior_from_integrals(layout: Layout, integrals: sparse.csr_array) -> sparse.csr_array:
    """Invert each cell's 3 × 3 map from its interior DOFs to its sides' T."""
    entries = integrals[:, layout.interior.ravel()].tocoo()
    blocks = np.zeros((layout.interior.size, 3))
    blocks[entries.row, entries.col % 3] = entries.data
    inverses, sides = np.linalg.inv(blocks.reshape(-1, 3, 3)), np.arange(len(blocks))
    shape = layout.space.dofs.size, len(sides)
    return scatter_matrix(layout.interior[..., None], sides.reshape(-1, 1, 3), inverses, shape)
