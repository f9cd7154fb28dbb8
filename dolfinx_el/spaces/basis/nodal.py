"""The nodal basis, whose unknowns are the normal and the tangential moments of each edge.

Vertex values, where a family has them, take the place of two normal moments.
"""

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.exchange import diagonal_matrix, scatter_matrix
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.spaces.basis.normal_moments import complete_traces, read_vertex_values
from dolfinx_el.spaces.basis.transformation import (
    Layout,
    Transformation,
    mean_by_cell,
    tangential_integrals,
    tangential_parameters,
    with_jumps,
    with_stacks,
)


def nodal(layout: Layout, divergence: bool = True) -> Transformation:
    """Return the map that solves, in each cell, for the interior DOFs that give its edges' moments.

    Args:
        layout: The parameters.
        divergence: Whether the divergence's moments in the cells, if any, are unknowns too.
    """
    triangulation, (size, count) = layout.triangulation, layout.shape
    integrals, weights = tangential_integrals(layout)
    per_side = layout.tangential.shape[1]
    sides = np.arange(len(weights))
    solved = layout.interior[:, : 3 * per_side].ravel()
    shared = tangential_parameters(layout, sides)
    wanted, departures = shared, solved[:0]
    faces = triangulation.cell_faces.ravel()
    readers = shared.T / triangulation.faces.sum_at(faces)[faces].repeat(per_side)
    if layout.space.family.condensable:
        private = scatter_matrix(sides, solved, 1.0, shared.shape)  # a T that a cell keeps
        held = triangulation.boundary[layout.constraints.held]
        wanted = shared + _slack(held, weights) @ (private - shared)
        departures = solved[held[1:][np.diff(cell_of(held)) == 0]]
        readers = readers + private.T

    first = int(layout.space.family.local_dofs(2)[0, 0])
    kept = layout.parameters.mark(layout.cell_dofs[:, :first], layout.interior[:, 3 * per_side :])
    copied = diagonal_matrix(kept & layout.parameters.owned, layout.shape)
    lacking = with_jumps(layout, wanted) - integrals * kept
    expand = copied + _interior_from_integrals(layout, integrals) @ lacking

    used_dofs = layout.cell_dofs.shape[1]
    if not divergence:
        kept[layout.divergence] = False
        used_dofs = used_dofs - layout.divergence.shape[1]
    if layout.vertex_values:
        kept &= ~layout.parameters.mark(layout.derived)
    read = diagonal_matrix(kept & layout.parameters.owned, (count, size))
    read += readers @ integrals[:, :size]
    if layout.vertex_values:
        read += read_vertex_values(layout, layout.vertex_values)
    free = kept | layout.parameters.mark(layout.tangential, departures, layout.at_vertices)
    free &= ~layout.given
    expand = complete_traces(layout, expand.tocsr())
    return with_stacks(layout, integrals, Transformation(expand, read.tocsr(), free, used_dofs))


def _slack(held: IntArray, weights: FloatArray) -> sparse.csr_array:
    """Return the projection onto the ways in which T may depart from data on the held sides.

    Where the divergence is linear, a cell with two sides of given velocity would have a spurious
    pressure. Such a corner cell meets their T / w only in the mean, as in the condensed basis.
    """
    count = len(weights)
    spread = scatter_matrix(held, cell_of(held), weights[held], (count, count // 3))
    on_held = scatter_matrix(held, held, 1.0, (count, count))
    return on_held - spread @ mean_by_cell(held, weights, count // 3)


def _interior_from_integrals(layout: Layout, integrals: sparse.csr_array) -> sparse.csr_array:
    """Invert each cell's map from its first interior DOFs to its sides' tangential moments.

    The map is diagonal in a straight cell whose DOFs are those moments on the reference cell.
    """
    count = 3 * layout.tangential.shape[1]
    solved, shape = layout.interior[:, :count], (layout.space.dofs.size, layout.tangential.size)
    entries = integrals[:, solved.ravel()].tocoo()
    rows = entries.row
    columns = entries.col
    values = entries.data
    is_dense = np.zeros(len(solved), dtype=bool)
    is_dense[rows[rows != columns] // count] = True
    dense = is_dense[rows // count]
    cells = np.flatnonzero(is_dense)
    inverse = scatter_matrix(solved.ravel()[rows[~dense]], rows[~dense], 1 / values[~dense], shape)
    if not cells.size:
        return inverse
    blocks = np.zeros((len(cells), count, count))
    places = np.searchsorted(cells, rows[dense] // count)
    blocks[places, rows[dense] % count, columns[dense] % count] = values[dense]
    moments = count * cells[:, None, None] + np.arange(count)
    return inverse + scatter_matrix(solved[cells, :, None], moments, np.linalg.inv(blocks), shape)
