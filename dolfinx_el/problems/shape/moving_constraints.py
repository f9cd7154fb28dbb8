"""What the motion of the transformation P, and of the boundary data, adds to a shape derivative.

When the mesh moves and a velocity keeps its carrier DOFs, it leaves its space: the cells no longer
agree on T = ∫ v·t and its higher moments, nor on the values at the vertices, and the boundary data
has changed. Some change of the DOFs brings it back. A residual that vanishes on the space is a
combination of the constraints, so its value on that change is the sum of their Lagrange multipliers
times their defects. The *sensitivity* to a number is the derivative of that value by it.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.problems.shape.gradient import ShapeGradient
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters
from dolfinx_el.spaces.basis.curves import Curves
from dolfinx_el.spaces.basis.ramps import find_ramps
from dolfinx_el.spaces.basis.transformation import Layout, tangential_integrals
from dolfinx_el.spaces.basis.vertex_values import VertexValues
from dolfinx_el.spaces.joined import dirichlet_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace


class MovingConstraints:
    """The change of a residual's value on a velocity that stays in its subspace as the mesh moves.

    The conditions give the whole velocity, or a zero normal part.

    Args:
        subspace: The velocities.
        gradient: Takes the part that holds no boundary data and no curve. `on_boundary` has those.
        pairs: A residual and a velocity that meets the data, and then any that meet zero data.
    """

    def __init__(
        self,
        subspace: ConstrainedSubspace,
        gradient: ShapeGradient,
        pairs: Sequence[tuple[FloatArray, fem.Function]],
    ) -> None:
        self._subspace = subspace
        self._layout = subspace.layout
        self._bcs = dirichlet_among(subspace.bcs)
        self._gradient = gradient
        self._integrals, self._weights = tangential_integrals(self._layout)
        triangulation, boundary = subspace.triangulation, subspace.triangulation.boundary
        self._tangents = triangulation.tangents(np.arange(3 * triangulation.size))
        self._ends = triangulation.end_vertices(boundary)
        self._data = boundary_parameters(self._layout, self._bcs, subspace.ramps)

        # The sensitivities to each boundary side's κ, vertex values, and moments of v·n and v·t.
        self._per_bend = np.zeros(len(boundary))
        self._at_ends: list[tuple[FloatArray, FloatArray]] = []
        sensitivities = [self._add(*pair, has_data=index == 0) for index, pair in enumerate(pairs)]
        self._per_moment, self._per_integral = sensitivities[0]
        fluxes = self._data[self._layout.normal[boundary, 0]]
        speeds = np.hypot(fluxes, self._data[self._layout.tangential[boundary, 0]])
        # A flux that is cut for the balance changes a ramp too.
        by_ramps = np.zeros(len(boundary))
        if subspace.ramps:
            by_parameters, _ = subspace.ramps.transposed(self._layout, subspace.test(pairs[0][0]))
            by_ramps = by_parameters[self._layout.normal[boundary, 0]]
        by_fluxes = self._per_moment[:, 0] + by_ramps
        by_fluxes = subspace.divergence.conserve_transposed(by_fluxes, fluxes, speeds)
        self._per_moment[:, 0] = by_fluxes - by_ramps

    def on_boundary(self, moved: Triangulation) -> FloatArray:
        """Return a number for each boundary side, whose sum changes as the residuals' values do."""
        layout = copy(self._layout)
        boundary = moved.boundary
        layout.triangulation = moved
        layout.curves = Curves.of(moved, self._bcs)
        if layout.vertex_values:
            layout.vertex_values = VertexValues(moved, layout.constraints, layout.curves)
        data = boundary_parameters(layout, self._bcs, find_ramps(layout))
        terms = np.sum(self._per_moment * data[layout.normal[boundary]], axis=1)
        terms += np.sum(self._per_integral * data[layout.tangential[boundary]], axis=1)
        terms += self._per_bend * layout.curves.bends
        if layout.vertex_values:
            # Axes: side, end, part of the vertex's value, component.
            axes = layout.vertex_values.axes[self._ends]
            given = layout.vertex_values.given[self._ends]
            for index, (forces, values) in enumerate(self._at_ends):
                gaps = -np.einsum("sepc,sec->sep", axes, values) / np.square(axes).sum(axis=3)
                gaps += data[layout.at_vertices[self._ends]] * (index == 0)
                terms += np.einsum("sec,sepc,sep->s", forces, axes, given * gaps)
        return terms

    def _add(
        self, residual: FloatArray, u: fem.Function, has_data: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Add one pair's part, and return the sensitivities to the boundary sides' moments."""
        layout, triangulation = self._layout, self._subspace.triangulation
        boundary = triangulation.boundary
        outward = triangulation.outward.reshape(-1, 1)
        given, held = layout.constraints, boundary[layout.constraints.held]
        residual = layout.dofs.fold(residual)
        dofs = layout.dofs.turn(u.x.array)
        multipliers = self._multipliers(residual).reshape(layout.tangential.shape)
        # What those multipliers leave of the residual belongs to the normal moments' constraints.
        explained = (self._integrals.T @ multipliers.ravel())[: len(dofs)]
        rest = residual - layout.dofs.exchange.sum(explained)
        edges = triangulation.cell_edges.ravel()
        shares = 1 / triangulation.edges.sum_at(edges)[edges, None]
        on_moments = shares * rest[layout.normal]

        # With unit vectors t and n, T changes by ∇W : (T (tt − nn) + F (tn + nt)), and each higher
        # moment likewise. A corner cell meets its data only in a mean whose weights move, so there
        # the data takes the place of T.
        integrals = self._integrals @ np.pad(dofs, (0, layout.shape[1] - len(dofs)))
        integrals = integrals.reshape(multipliers.shape)
        if not layout.vertex_values:
            self._per_bend += on_moments[boundary, 1] * (outward * integrals)[boundary, 0]
        integrals[held] = has_data * outward[held] * self._data[layout.tangential[held]]
        fluxes = outward * dofs[layout.normal[:, : integrals.shape[1]]]
        # Let a + ib stand for the matrix [[a, b], [b, −a]]. Then tt − nn is the square of t.
        squares = (self._tangents @ [1, 1j]) ** 2 / np.square(self._tangents).sum(axis=1)
        terms = squares * np.sum(multipliers * (integrals - 1j * fluxes), axis=1)
        sums = terms.reshape(-1, 3).sum(axis=1)
        self._gradient.add_strains(-np.array([[sums.real, sums.imag], [sums.imag, -sums.real]]).T)
        if layout.stacks:
            parameters = layout.parameters.sum(self._subspace.transformation.read @ dofs)
            by_corners = layout.stacks.by_corners(parameters[layout.in_stacks], multipliers[:, 0])
            self._gradient.add_at_corners(by_corners)

        if layout.vertex_values:
            on_derived = shares * rest[layout.derived]
            self._add_vertex_values(on_derived, dofs, layout.vertex_values)
            on_moments -= on_derived[:, 1 - np.arange(on_moments.shape[1]) % 2]
        on_integrals = given.held[:, None] * (outward * multipliers)[boundary]
        return given.normal[:, None] * on_moments[boundary], on_integrals

    def _add_vertex_values(
        self, on_derived: FloatArray, dofs: FloatArray, vertex_values: VertexValues
    ) -> None:
        """Add the change of the moments that follow from v·n at an edge's ends, as n turns."""
        layout, triangulation = self._layout, self._subspace.triangulation
        parameters = layout.parameters.sum(self._subspace.transformation.read @ dofs)
        values = np.einsum("vp,vpc->vc", parameters[layout.at_vertices], vertex_values.axes)
        ends = triangulation.end_vertices(np.arange(len(on_derived)))
        on_traces = on_derived @ [[0.5, -0.5], [0.5, 0.5]]
        pulls = -ref.clockwise(np.einsum("se,sec->sc", on_traces, values[ends]))
        self._gradient.add_strains(pulls.reshape(-1, 3, 2).mT @ self._tangents.reshape(-1, 3, 2))
        forces = triangulation.vertices.sum_at(
            ends, on_traces[..., None] * ref.clockwise(self._tangents)[:, None]
        )
        counts = triangulation.vertices.sum_at(self._ends)[self._ends, None]
        self._at_ends.append((forces[self._ends] / counts, values[self._ends]))

    def _multipliers(self, residual: FloatArray) -> FloatArray:
        """Return the multiplier of each moment of each side's counter-clockwise v·t."""
        layout, weights = self._layout, self._weights
        if layout.space.family.condensable:
            return _condensed_multipliers(layout, residual, weights)
        count = 3 * layout.tangential.shape[1]
        solved = layout.interior[:, :count]  # a cell's moments and these DOFs determine each other
        columns = np.zeros((layout.shape[1], count))
        columns[solved, np.arange(count)] = 1
        blocks = (self._integrals @ columns).reshape(-1, count, count)
        return np.linalg.solve(blocks.mT, residual[solved, None]).ravel()


def _condensed_multipliers(layout: Layout, residual: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the multipliers of T = Σ R F − w (m − c), in the notation of docs/method.md.

    The residual on m gives them where m is free or follows a curve, and that on c on a held side.
    """
    triangulation, on_m = layout.triangulation, residual[layout.moments[:, 0]]
    boundary = triangulation.boundary
    edges = triangulation.cell_edges.ravel()
    multipliers = -on_m / triangulation.edges.sum_at(edges, weights)[edges]
    bends = layout.curves.bends * triangulation.outward.ravel()[boundary]
    multipliers[boundary] = -on_m[boundary] * bends / (1 + bends * weights[boundary])
    held = boundary[layout.constraints.held]
    left = residual[layout.interior[:, 0]] - (multipliers * weights).reshape(-1, 3).sum(axis=1)
    cells = cell_of(held)
    multipliers[held] = left[cells] / (np.bincount(cells)[cells] * weights[held])
    return multipliers
