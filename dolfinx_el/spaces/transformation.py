"""The maps that make a space out of its carrier, as sparse matrices on each rank.

A carrier function belongs to the space when, on every interior edge, its two cells agree on the
tangential integral T = ∫ v·t. Each map here starts from *parameters*: one for each local carrier
DOF, then a value of T for each local edge. Some are unknowns, some hold boundary data, and the
rest are unused. A row that belongs to an edge between two ranks is the sum of both ranks' rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.spaces.conditions import Constraints
from dolfinx_el.spaces.exchange import Exchange, diagonal_matrix, scatter_matrix
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.triangulation import Triangulation


class Layout:
    """Where the parameters of a space lie.

    Attributes:
        parameters: The exchange of arrays over them.
        cell_dofs: The carrier DOFs of each owned cell, shape (cells, DOFs).
        interior: Those that belong to the cell itself, shape (cells, 3 or 1).
        normal: Those that belong to each side's edge, shape (sides, DOFs on an edge).
        tangential: The parameter T of each side's edge, shape (sides,).
    """

    def __init__(self, space: FunctionSpace, triangulation: Triangulation) -> None:
        self.space, self.triangulation = space, triangulation
        maps = space.dofmap.index_map, space.mesh.topology.index_map(1)
        self.parameters = Exchange(triangulation.comm, *maps)
        self.shape = space.dofs.size, self.parameters.size
        self.cell_dofs = space.dofmap.list[: triangulation.size]
        self.interior = self.cell_dofs[:, space.family.local_dofs(2)[0]]
        on_edges = space.family.local_dofs(1)
        self.normal = self.cell_dofs.take(on_edges, axis=1).reshape(-1, on_edges.shape[1])
        self.tangential = space.dofs.size + triangulation.cell_edges.ravel()

    def given(self, constraints: Constraints) -> IntArray:
        """Return the parameters that hold boundary data, each listed by the rank of its side.

        In a corner cell, a quadratic normal moment on the third side would let divergence-free
        functions slip along the other two, so it is held at zero.
        """
        held = self.triangulation.boundary[constraints.normal & constraints.tangential] // 3
        corner_cells = held[1:][np.diff(held) == 0]
        sides = self.triangulation.boundary[constraints.normal]
        on_vertices = self.space.family.local_dofs(0)[self.triangulation.local_ends(sides)]
        return np.concatenate(
            [
                self.normal[sides].ravel(),
                self.normal[3 * corner_cells[:, None] + np.arange(3), 2:].ravel(),
                self.tangential[self.triangulation.boundary[constraints.tangential]],
                self.cell_dofs[sides[:, None, None] // 3, on_vertices].ravel(),
            ]
        )

    def mask(self, *parameters: IntArray) -> BoolArray:
        """Return which parameters any rank lists."""
        return self.parameters.sum_at(np.concatenate([p.ravel() for p in parameters])) > 0


class Transformation(NamedTuple):
    """A parametrisation of a space.

    Attributes:
        expand: From parameters to carrier DOFs.
        read: From the carrier DOFs of a member of the space back to its parameters.
        free: Which parameters are unknowns.
    """

    expand: sparse.csr_array
    read: sparse.csr_array
    free: BoolArray


def tangential_integrals(
    layout: Layout, dof_count: int | None = None
) -> tuple[sparse.csr_array, FloatArray]:
    """Return counter-clockwise ∫ v·t on each side from carrier DOFs, and w = |e|² / (2|T|).

    The Piola map takes the reference mean (F n̂ + τ t̂) / |t̂|² of v to J / det J times it, and
    t = J t̂, so the integral is a combination of the reference flux F and reference integral τ.
    Only the first `dof_count` DOFs of each cell are counted.
    """
    triangulation, family = layout.triangulation, layout.space.family
    dx, dy = np.ascontiguousarray(triangulation.side_vectors().T)
    normals = ref.clockwise(ref.TANGENTS)  # the columns of J are sides 2 and 1
    skew = dx * (normals @ dx[:0:-1]) + dy * (normals @ dy[:0:-1])
    factors = np.vstack([skew, dx**2 + dy**2]).T / (2 * triangulation.areas[:, None])

    scales = ref.COUNTER_CLOCKWISE / np.square(ref.TANGENTS).sum(axis=1)
    flux, along = family.edge_integrals[..., :dof_count] * scales[:, None]
    side, dof = np.nonzero((flux != 0) | (along != 0))
    of_side = side == np.arange(3)[:, None]
    values = factors @ np.vstack([of_side * flux[side, dof], of_side * along[side, dof]])
    if not family.is_scalar:  # F, m, ... are odd, even, ... in the direction of their edge
        odd = np.array([np.isin(dof, dofs[::2]) for dofs in family.local_dofs(1)])
        values *= 1 + (triangulation.directions - 1.0) @ odd
    starts = np.append(0, np.tile(of_side.sum(axis=1), triangulation.size).cumsum()).astype(
        np.int32
    )
    entries = values.ravel(), layout.cell_dofs.take(dof, axis=1).ravel(), starts
    return sparse.csr_array(entries, (skew.size, layout.shape[1])), factors[:, 3:].ravel()


def nodal(layout: Layout, constraints: Constraints) -> Transformation:
    """Return the nodal basis, whose unknowns are the normal moments and T of each edge.

    Where the divergence is linear, a cell with two sides of given velocity would have a spurious
    pressure. Such a corner cell meets their T only in the mean, as in the condensed basis, and
    its own parameters hold the departure.
    """
    triangulation, size = layout.triangulation, layout.space.dofs.size
    integrals, weights = tangential_integrals(layout)
    sides, own = np.arange(len(weights)), layout.interior.ravel()
    wanted = _tangential_parameters(layout, sides)
    departures = own[:0]
    if layout.space.family.pressure_degree == 1:
        held = triangulation.boundary[constraints.normal & constraints.tangential]
        mean = _mean_by_cell(held, weights, triangulation.size)
        lift = scatter_matrix(held, held // 3, weights[held], (len(sides), triangulation.size))
        relaxed = diagonal_matrix(held, (len(sides),) * 2) - lift @ mean
        wanted += relaxed @ (scatter_matrix(sides, own, 1.0, wanted.shape) - wanted)
        departures = own[held[1:][np.diff(held // 3) == 0]]

    # Solve, cell by cell, for the three interior DOFs that give the wanted integrals.
    entries = integrals[:, own].tocoo()
    blocks = np.zeros((len(sides), 3))
    blocks[entries.row, entries.col % 3] = entries.data
    inverses = np.linalg.inv(blocks.reshape(-1, 3, 3))
    solve = scatter_matrix(
        layout.interior[..., None], sides.reshape(-1, 1, 3), inverses, (size, len(sides))
    )
    on_edges = layout.mask(layout.normal)
    copied = diagonal_matrix(np.flatnonzero(on_edges & layout.parameters.owned), layout.shape)
    expand = copied + solve @ (wanted - integrals * on_edges)

    shares = 1 / (1 + triangulation.is_interior[triangulation.cell_edges.ravel()])
    averaged = _tangential_parameters(layout, sides).T * shares
    read = (
        copied.T
        + (averaged + scatter_matrix(own, sides, 1.0, averaged.shape)) @ integrals[:, :size]
    )
    free = layout.mask(layout.normal, layout.tangential, departures)
    return Transformation(
        expand.tocsr(), read.tocsr(), free & ~layout.mask(layout.given(constraints))
    )


def condensed(layout: Layout, constraints: Constraints) -> Transformation:
    """Return the basis of EL or P2+, or of the velocities whose divergence is piecewise constant.

    On each side, T = ... − w (m − c). So the mismatch of T across an edge is removed by a change
    in that edge's m, and the mismatch with data, where m is given too, by a change in the cell's
    c. A corner cell takes the mean of the changes that its sides ask for. What stays unknown is
    the rest: for EL, a flux on each edge and a c in each cell.

    The divergence's slopes d are not unknowns, but a linear pressure is recovered from their
    columns.
    """
    triangulation, (size, count) = layout.triangulation, layout.shape
    family, boundary, edges = (
        layout.space.family,
        triangulation.boundary,
        triangulation.cell_edges.ravel(),
    )
    m, c = layout.normal[:, 0 if family.is_scalar else 1], layout.interior[:, 0]
    up_to_c = None if family.pressure_degree == 1 else family.local_dofs(2)[0, 0] + 1
    mismatch, weights = tangential_integrals(layout, up_to_c)
    mismatch -= _tangential_parameters(layout, boundary[constraints.tangential])

    held = boundary[constraints.normal & constraints.tangential]
    into_c = scatter_matrix(c, np.arange(len(c)), 1.0, (count, len(c)))
    change_c = -(into_c @ _mean_by_cell(held, weights, len(c))) @ mismatch

    tied = triangulation.is_interior[edges]
    tied[boundary] = constraints.tangential & ~constraints.normal
    sides = np.flatnonzero(tied)
    shares = 1 / triangulation.edges.sum_at(edges, weights)[edges[sides]]
    change_m = scatter_matrix(m[sides], sides, shares, (size, len(edges))) @ mismatch

    expand = diagonal_matrix(np.flatnonzero(layout.space.dofs.owned), layout.shape) + change_m
    expand += expand @ change_c
    free = ~layout.mask(m[sides], c[held // 3], layout.interior[:, 1:], layout.given(constraints))
    free[size:] = False
    read = diagonal_matrix(np.flatnonzero(free & layout.parameters.owned), (count, size))
    return Transformation(expand, read, free)


def _tangential_parameters(layout: Layout, sides: IntArray) -> sparse.csr_array:
    """Return the matrix that gives those sides their edges' T, counter-clockwise."""
    signs = layout.triangulation.outward.ravel()
    shape = len(signs), layout.shape[1]
    return scatter_matrix(sides, layout.tangential[sides], signs[sides], shape)


def _mean_by_cell(sides: IntArray, weights: FloatArray, cells: int) -> sparse.csr_array:
    """Return the matrix that gives each cell the mean of T / w over those of its sides."""
    counts = np.bincount(sides // 3)[sides // 3]
    return scatter_matrix(sides // 3, sides, 1 / (counts * weights[sides]), (cells, len(weights)))
