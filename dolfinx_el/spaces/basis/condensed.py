"""The basis of EL and P2+, and of the velocities whose divergence is piecewise constant.

On each side, T = ... − w (m − c). So the mismatch of T across an edge is removed by a change in
that edge's m, and the mismatch with data, where m is given too, by a change in the cell's c. A
corner cell takes the mean of the changes that its sides ask for. What stays unknown is the rest:
for EL, a flux on each edge and a c in each cell. On a curved side, m changes until m = κ T.
"""

import numpy as np

from dolfinx_el.arrays import BoolArray
from dolfinx_el.geometry.exchange import diagonal_matrix, scatter_matrix
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.basis.transformation import (
    Layout,
    Transformation,
    mean_by_cell,
    tangential_integrals,
    tangential_parameters,
    with_jumps,
    with_stacks,
)


def condensed(layout: Layout) -> Transformation:
    """Return the map that corrects first c, then m.

    The divergence's slopes are not unknowns, but a linear pressure is recovered from their columns.
    """
    triangulation = layout.triangulation
    family = layout.space.family
    size, count = layout.shape
    boundary = triangulation.boundary
    edges = triangulation.cell_edges.ravel()
    constraints = layout.constraints
    m = layout.moments[:, 0]
    c = layout.interior[:, 0]
    up_to_c = int(family.local_dofs(2)[0, 0]) + 1
    integrals, weights = tangential_integrals(layout, None if family.pressure_degree else up_to_c)
    hinged, loose, trusted = _hinges(layout)
    given = tangential_parameters(layout, boundary[constraints.tangential | hinged])
    mismatch = integrals - with_jumps(layout, given)

    held = boundary[constraints.held | hinged]
    into_c = scatter_matrix(c, np.arange(len(c)), 1.0, (count, len(c)))
    change_of_c = into_c @ mean_by_cell(held, weights, len(c)) @ mismatch

    tied = triangulation.is_interior[edges]
    tied[boundary] = (constraints.tangential & ~constraints.normal) | loose
    sides = np.flatnonzero(tied)
    shares = 1 / triangulation.edges.sum_at(edges, weights)[edges[sides]]
    is_curved = (layout.curves.bends != 0) & ~loose
    curved = boundary[is_curved]
    bends = layout.curves.bends[is_curved] * triangulation.outward.ravel()[curved]
    feedback = 1 + bends * weights[curved]  # zero in a cell just four times as high as the bulge
    feedback = np.copysign(np.maximum(np.abs(feedback), 0.01), feedback)
    changed, shares = np.append(sides, curved), np.append(shares, bends / feedback)
    into_m = scatter_matrix(m[changed], changed, shares, (size, len(edges)))
    correct_m = diagonal_matrix(layout.dofs.exchange.owned, layout.shape) + into_m @ mismatch

    free = ~layout.parameters.mark(m[sides], c[cell_of(held)], layout.divergence) & ~layout.given
    free[size:] = False
    read = diagonal_matrix(free & layout.parameters.owned, (count, size))
    if anywhere(triangulation.comm, hinged):
        free |= layout.parameters.mark(layout.tangential[boundary[hinged]])
        sides = boundary[hinged & trusted]
        counts = np.maximum(triangulation.edges.sum_at(edges[sides]), 1)[edges]
        means = tangential_parameters(layout, sides).T / counts @ integrals[:, :size]
        read = (read + means).tocsr()
    expand = correct_m - correct_m @ change_of_c
    return with_stacks(layout, integrals, Transformation(expand, read, free, up_to_c))


def _hinges(layout: Layout) -> tuple[BoolArray, BoolArray, BoolArray]:
    """Sort the boundary sides of a plate's inner supports, where m is given and T is shared.

    Returns:
        The *hinged* ones, which are held like any other, to a T that is an unknown. The *loose*
        ones, where that would lock a curve or leave T undetermined: they give only the values at
        their ends. And the sides whose cell has no other condition, and so meets T exactly.
    """
    triangulation, constraints = layout.triangulation, layout.constraints
    supports = triangulation.is_inner & ~constraints.tangential
    cells = cell_of(triangulation.boundary)
    edges = triangulation.boundary_edges
    alone = np.bincount(cells, constraints.held | supports)[cells] == 1
    if not anywhere(triangulation.comm, supports):
        return supports, supports, alone
    exact = (triangulation.edges.sum_at(edges, alone)[edges] > 0) & (layout.curves.bends == 0)
    return supports & exact, supports & ~exact, alone
