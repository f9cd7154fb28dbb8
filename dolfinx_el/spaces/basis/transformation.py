"""What the nodal and the condensed basis share. Each makes a space out of its carrier.

A carrier function belongs to the space when, on every interior edge, its two cells agree on the
tangential integral T = ∫ v·t and on any higher moments of v·t that the family has, and for some
families when all cells agree at each vertex. A basis starts from *parameters*: one for each local
carrier DOF, the tangential moments of each local face, and then the vertex values or the jumps in
the stacks. Some are unknowns, some hold boundary data, and the rest are unused. A row that belongs
to an edge between two ranks, or on a seam, is the sum of both copies' rows.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import Cells
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.spaces.basis.curves import Curves
from dolfinx_el.spaces.basis.stacks import find_stacks
from dolfinx_el.spaces.basis.tied_dofs import TiedDofs
from dolfinx_el.spaces.basis.vertex_values import VertexValues
from dolfinx_el.spaces.conditions import Constraints
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import Essential, dirichlet_among, join, seam_among


class Layout:
    """Where the parameters of a space lie, and which of them its conditions give.

    Args:
        space: The space.
        conditions: Its conditions.
        stacks: Whether a first-order family gets them.

    Attributes:
        triangulation: The mesh, joined as the conditions ask.
        dofs: The carrier's DOFs, tied along any seam.
        parameters: The exchange of arrays over them.
        cell_dofs: The carrier DOFs of each owned cell, shape (cells, DOFs).
        interior: Those that belong to the cell itself, shape (cells, DOFs).
        divergence: Those of them that are moments of the divergence, shape (cells, DOFs).
        normal: Those that belong to each side's edge, shape (sides, DOFs on an edge).
        moments: The same without the flux: m, and perhaps q and more.
        tangential: The tangential moments of each side's face, T first, shape (sides, moments).
        vertex_values: The meaning of the vertices' parameters, if the family has any.
        at_vertices: Those parameters, shape (local vertices, 2 or 0).
        stacks: Where a family without vertex values lets T jump, if anywhere.
        in_stacks: The parameters of those jumps.
    """

    def __init__(self, space: FunctionSpace, conditions: Sequence[Essential], stacks: bool) -> None:
        triangulation = join(space, conditions)
        bcs = dirichlet_among(conditions)
        self.space = space
        self.triangulation = triangulation
        family = space.family
        self.seam = seam_among(conditions)
        self.dofs = TiedDofs(space, self.seam)
        self.constraints = Constraints.on(triangulation.boundary, bcs)
        self.curves = Curves.of(triangulation, bcs)
        self.vertex_values = None
        self.stacks = None
        if family.at_vertices:
            self.vertex_values = VertexValues(triangulation, self.constraints, self.curves)
        elif stacks:
            self.stacks = find_stacks(triangulation, [] if family.is_scalar else bcs)

        per_face = family.tangential_moments
        per_vertex = 2 * family.at_vertices
        exchanges = [triangulation.faces] * per_face + [triangulation.vertices] * per_vertex
        if self.stacks:
            exchanges.append(self.stacks.exchange)
        self.parameters = sum(exchanges, self.dofs.exchange)
        self.shape = space.dofs.size, self.parameters.size
        self.cell_dofs = space.cell_dofs
        self.interior = self.cell_dofs[:, family.local_dofs(2)[0]]
        self.divergence = self.interior[:, self.interior.shape[1] - family.divergence_dofs :]
        on_edges = family.local_dofs(1)
        self.normal = self.cell_dofs.take(on_edges, axis=1).reshape(-1, on_edges.shape[1])
        self.moments = self.normal if family.is_scalar else self.normal[:, 1:]
        degrees = np.arange(per_face + 1, dtype=np.int32)
        starts = space.dofs.size + triangulation.faces.size * degrees
        self.tangential = triangulation.cell_faces.reshape(-1, 1) + starts[:-1]
        first, count = starts[-1], triangulation.vertices.size
        self.at_vertices = first + np.arange(per_vertex * count).reshape(per_vertex, count).T
        self.in_stacks = np.arange(first + per_vertex * count, self.shape[1])

    @cached_property
    def edge_sides(self) -> IntArray:
        """One side for each edge of an owned cell."""
        side_of = np.full(self.space.dofs.size, -1, dtype=np.int32)
        side_of[self.normal[:, 0]] = np.arange(len(self.normal))
        return side_of[side_of >= 0]

    @cached_property
    def derived(self) -> IntArray:
        """For each side, the odd and the even normal moment that follow from the vertex values.

        They are the two highest. Where only the normal part is given they are m and q, since the
        side may stand for a curve, and a flow along that crosses it nearly as a linear one does.
        """
        triangulation, count = self.triangulation, self.moments.shape[1]
        derived = self.moments[:, [-1, -2] if count % 2 else [-2, -1]]
        if count > 2:
            slips = triangulation.boundary_edges[self.constraints.normal & ~self.constraints.held]
            sides = triangulation.edges.mark(slips)[triangulation.cell_edges.ravel()]
            derived[sides] = self.moments[sides, :2]
        return derived

    @cached_property
    def given(self) -> BoolArray:
        """Which parameters hold boundary data.

        In a corner cell of a condensable family, a quadratic normal moment on the third side would
        let divergence-free functions slip along the other two, so it is held at zero.
        """
        triangulation, family = self.triangulation, self.space.family
        held = cell_of(triangulation.boundary[self.constraints.held & family.condensable])
        corner_cells = held[1:][np.diff(held) == 0]
        sides = triangulation.boundary[self.constraints.normal]
        on_vertices = family.local_dofs(0)[triangulation.local_ends(sides)]
        return self.parameters.mark(
            self.normal[sides],
            self.moments[3 * corner_cells[:, None] + np.arange(3), 1:],
            self.tangential[triangulation.boundary[self.constraints.tangential]],
            self.cell_dofs[cell_of(sides[:, None, None]), on_vertices],
            self.at_vertices[self.vertex_values.given] if self.vertex_values else sides[:0],
        )


class Transformation(NamedTuple):
    """A parametrisation of a space.

    Attributes:
        expand: From parameters to carrier DOFs.
        read: From the carrier DOFs of a member of the space back to its parameters.
        free: Which parameters are unknowns.
        used_dofs: How many of a cell's DOFs, from its first on, depend on the unknowns.
    """

    expand: sparse.csr_array
    read: sparse.csr_array
    free: BoolArray
    used_dofs: int


def tangential_integrals(
    layout: Layout, dof_count: int | None = None
) -> tuple[sparse.csr_array, FloatArray]:
    """Return the moments of the counter-clockwise v·t from carrier DOFs, and w = |e|² / (2|T|).

    The matrix has a row for each moment of each side. Under the Piola map v·t ds is t̂·G v̂ dŝ, with
    the cell's metric G. That is constant in a straight cell, and each moment is then a combination
    of the reference moments of v̂·n̂ and of v̂·t̂. Only a cell's first `dof_count` DOFs are counted.
    """
    triangulation, family = layout.triangulation, layout.space.family
    cell_map, count = triangulation.map, family.tangential_moments
    frames = np.array([ref.clockwise(ref.TANGENTS), ref.TANGENTS])
    products = np.einsum("ei,kej->ijke", ref.TANGENTS, frames).reshape(4, 6)
    factors = cell_map.metric().reshape(4, -1).T @ products  # t̂·G n̂ and t̂·G t̂ on each edge
    factors[cell_map.curved] = 0

    scales = ref.COUNTER_CLOCKWISE / np.square(ref.TANGENTS).sum(axis=1)
    across, along = family.edge_moments[..., :dof_count] * scales[:, None, None]
    edge, moment, dof = used = np.nonzero((across != 0) | (along != 0))
    of_edge = edge == np.arange(3)[:, None]
    values = factors @ np.vstack([of_edge * across[used], of_edge * along[used]])
    values *= _signs(layout, slice(None), edge, moment, dof)
    lengths = np.tile(np.bincount(count * edge + moment, minlength=3 * count), triangulation.size)
    starts = np.append(0, lengths.cumsum()).astype(np.int32)
    entries = values.ravel(), layout.cell_dofs.take(dof, axis=1).ravel(), starts
    matrix = sparse.csr_array(entries, (len(lengths), layout.shape[1]))
    if cell_map.curved.size:
        matrix += _in_curved_cells(layout, matrix.shape)
    return matrix, factors[:, 3:].ravel()


def _in_curved_cells(layout: Layout, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the rows of the curved cells, by quadrature. Even a straight edge has all its DOFs."""
    family, cell_map = layout.space.family, layout.triangulation.map
    cells, weights = cell_map.curved, ref.EDGE_MOMENTS[: family.tangential_moments]
    metric = cell_map.metric(ref.EDGE_POINTS.reshape(-1, 2), cells).reshape(2, 2, len(cells), 3, -1)
    tangents = np.einsum("ijceq,ei->jceq", metric, ref.COUNTER_CLOCKWISE[:, None] * ref.TANGENTS)
    values = weights @ np.einsum("jceq,jeqd->ceqd", tangents, family.edge_values)
    edge, moment, dof = np.indices(values.shape[1:]).reshape(3, -1)
    values = values.reshape(len(cells), -1) * _signs(layout, cells, edge, moment, dof)
    rows = len(weights) * (3 * cells[:, None] + edge) + moment
    return scatter_matrix(rows, layout.cell_dofs[cells][:, dof], values, shape)


def _signs(
    layout: Layout, cells: Cells, edge: IntArray, moment: IntArray, dof: IntArray
) -> IntArray:
    """Return −1 where the edges' directions turn a DOF or an odd moment, shape (cells, entries)."""
    directions = layout.triangulation.directions[cells]
    signs = layout.space.family.signs(directions).take(dof, axis=1)
    return signs * directions[:, edge] ** moment if moment.any() else signs


def tangential_parameters(layout: Layout, sides: IntArray) -> sparse.csr_array:
    """Return the matrix that gives those sides their faces' moments, counter-clockwise."""
    signs = layout.triangulation.outward.ravel()
    count = layout.tangential.shape[1]
    rows = count * sides[:, None] + np.arange(count)
    shape = layout.tangential.size, layout.shape[1]
    return scatter_matrix(rows, layout.tangential[sides], signs[sides, None], shape)


def with_jumps(layout: Layout, wanted: sparse.csr_array) -> sparse.csr_array:
    """Return a matrix that gives sides their T, with the jumps in any stacks added."""
    if not layout.stacks:
        return wanted
    return sparse.hstack([wanted[:, : layout.in_stacks[0]], layout.stacks.jumps()], format="csr")


def with_stacks(
    layout: Layout, integrals: sparse.csr_array, transformation: Transformation
) -> Transformation:
    """Return a transformation in which the parameters of those jumps are unknowns, and are read."""
    if not layout.stacks:
        return transformation
    first = layout.in_stacks[0]
    jumps = layout.stacks.reader() @ integrals[:, : layout.shape[0]]
    return transformation._replace(
        read=sparse.vstack([transformation.read[:first], jumps], format="csr"),
        free=np.append(transformation.free[:first], layout.stacks.is_free),
    )


def mean_by_cell(sides: IntArray, weights: FloatArray, cells: int) -> sparse.csr_array:
    """Return the matrix that gives each cell the mean of T / w over those of its sides."""
    counts = np.bincount(cell_of(sides))[cell_of(sides)]
    return scatter_matrix(
        cell_of(sides), sides, 1 / (counts * weights[sides]), (cells, len(weights))
    )
