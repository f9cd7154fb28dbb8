"""The divergence-free velocities of a space, and the pressure that goes with one."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import Numbering, scatter_matrix
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters
from dolfinx_el.spaces.basis.condensed import condensed
from dolfinx_el.spaces.basis.nodal import nodal
from dolfinx_el.spaces.basis.outflows import Outflows
from dolfinx_el.spaces.basis.stream_functions import (
    StreamFunctions,
    find_stream_functions,
    hold_fluxes,
)
from dolfinx_el.spaces.basis.transformation import Transformation
from dolfinx_el.spaces.conditions import Multipliers
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import Essential, dirichlet_among, fluxes_among, outflows_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace


class DivergenceFreeSubspace(ConstrainedSubspace):
    """The divergence-free members of a velocity space that meet its conditions.

    It starts from a basis whose divergence is piecewise constant, and trades the fluxes for
    stream function values. For EL and sBDFM this gives the paper's ψ^A and ψ_T.

    Attributes:
        outflows: The openings whose net flows are given, if any.
    """

    def __init__(self, space: FunctionSpace, bcs: Sequence[Essential]) -> None:
        super().__init__(space, bcs)
        self.outflows: Outflows | None = None
        if given := outflows_among(bcs):
            self.outflows = Outflows(self.triangulation, given, self.constraints.normal)
            self.divergence = self.outflows.divergence
            self._outflow_data = np.zeros(len(self.outflows.sides))
        self._fluxes = fluxes_among(bcs)
        if self._fluxes:
            self._flux_values = np.zeros_like(self._fluxes.values)
            self._streams, self._unit_fluxes = hold_fluxes(
                self.triangulation, find_stream_functions(self.divergence), self._fluxes.entrances
            )

    def is_homogeneous(self) -> bool:
        """Return whether the conditions' current values are all zero."""
        flows = self._fluxes or outflows_among(self.bcs)
        return super().is_homogeneous() and not (flows and flows.values.any())

    def update(self, incompressible: bool = True) -> None:
        """Read the conditions' current values, whose fluxes must always balance."""
        self.triangulation.require_unmoved()
        fluxes = self.outflows.uniform_fluxes() if self.outflows else 0.0
        bcs = dirichlet_among(self.bcs)
        parameters = boundary_parameters(
            self.layout, bcs, self.ramps, self.divergence, fluxes=fluxes
        )
        self._data = parameters[self._given]
        if self.outflows:
            self._outflow_data = parameters[self.layout.normal[self.outflows.sides, 0]]
        if self._fluxes:
            self._flux_values = self._fluxes.values.copy()

    def _transform(self) -> Transformation:
        if self.space.family.condensable:
            return condensed(self.layout)
        return nodal(self.layout, divergence=False)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """Z, whose columns are the divergence-free basis functions."""
        if self._fluxes:
            streams = self._streams
        elif self.outflows:
            streams = self.outflows.streams()
        else:
            streams = find_stream_functions(self.divergence)
        kept = self.transformation.free & ~self.layout.parameters.mark(self.layout.normal[:, 0])
        local = self.transformation.expand @ self._parameters_of(streams, kept)
        return self.dofs.create_matrix(local, self._number(streams, kept))

    def _parameters_of(self, streams: StreamFunctions, kept: BoolArray) -> sparse.csr_array:
        """Return the parameters of the candidates: kept ones, vertices, walls and crossings."""
        triangulation = self.triangulation
        layout = self.layout
        count = len(kept)
        sides = layout.edge_sides
        fluxes = layout.normal[sides, :1]
        ends = triangulation.end_vertices(sides)
        edges = triangulation.cell_edges.ravel()[sides]

        first_wall = count + triangulation.vertices.size
        first_crossing = first_wall + streams.wall_count
        side, end = np.nonzero(streams.walls[ends] >= 0)
        shape = count, first_crossing + streams.crossings.shape[1]
        crossed = streams.crossings[edges].tocoo()
        kept_ones = np.flatnonzero(kept)
        parts: list[tuple[IntArray, IntArray, FloatArray | float]] = [  # rows, columns and values
            (kept_ones, kept_ones, 1.0),
            (fluxes, count + ends, np.array([-1.0, 1.0])),
            (fluxes[side, 0], first_wall + streams.walls[ends[side, end]], 2.0 * end - 1),
            (fluxes[crossed.row, 0], first_crossing + crossed.col, crossed.data),
        ]
        if self.space.family.condensable:
            # With c = −1 around it, a vertex's function stays within its own cells.
            parts.append((layout.interior[:, :1], count + triangulation.cell_vertices, -1.0))
        entries = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        rows, columns, values = (np.concatenate(arrays, axis=None) for arrays in entries)
        return scatter_matrix(rows, columns, values, shape)

    def _number(self, streams: StreamFunctions, kept: BoolArray) -> Numbering:
        """Number the candidates. Walls, crossings and multipliers go to the last rank."""
        comm = self.comm
        candidates = self.layout.parameters + self.triangulation.vertices
        numbers, owned = candidates.number(np.concatenate([kept, streams.free]))
        first = comm.allreduce(owned)
        shared = streams.wall_count + streams.crossings.shape[1]
        numbers = np.append(numbers, first + np.arange(shared))
        shared += sum(bc.count for bc in self.bcs if isinstance(bc, Multipliers))
        return Numbering(numbers, owned + shared * (comm.rank == comm.size - 1))

    def constrained(self, values: FloatArray, data: FloatArray | None = None) -> FloatArray:
        """Impose the conditions, and change the free fluxes so that no cell has a net outflow."""
        is_driven = data is not None or bool(self._fluxes or self.outflows) or self._data.any()
        if not anywhere(self.comm, is_driven or values.any()):
            return values.copy()
        parameters = self._parameters(values, data)
        triangulation = self.triangulation
        fluxes = parameters[self._flux_parameters]
        if self.outflows:
            sides = np.divmod(self.outflows.sides, 3)
            fluxes[sides] += self.outflows.lacking(fluxes[sides], self._outflow_data)
        outflows = np.einsum("ci,ci->c", fluxes, triangulation.outward)
        if anywhere(self.comm, outflows):
            fluxes += self.divergence.correction(outflows).take(triangulation.cell_edges)
        if self._fluxes:
            entering = -(fluxes * triangulation.outward).ravel()
            found = total(self.comm, [entering[sides].sum() for sides in self._fluxes.entrances])
            fluxes += (self._unit_fluxes @ (self._flux_values - found))[triangulation.cell_edges]
        parameters[self._flux_parameters] = fluxes
        return self.expand(self.layout.parameters.forward(parameters, overwrite=True))

    def by_conditions(self, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Transpose `constrained`, for an assembled linear form that vanishes on Z's span.

        Returns:
            The form's derivatives by the parameters that the conditions give, among which are the
            fluxes of `outflows`, and by the given periodic fluxes.
        """
        triangulation, parameters = self.triangulation, self.layout.parameters
        tested = self.test(residual)
        by_fluxes = np.zeros(0)
        if self._fluxes:
            by_fluxes = total(self.comm, self.unit_flows @ (residual * self.space.dofs.owned))
            by_outflow = np.zeros(triangulation.outward.shape)
            for sides, by_flux in zip(self._fluxes.entrances, by_fluxes, strict=True):
                by_outflow.ravel()[sides] = by_flux
            tested += parameters.sum_at(self._flux_parameters, triangulation.outward * by_outflow)
        means = self.divergence.potential(tested[self._flux_parameters])
        tested -= parameters.sum_at(self._flux_parameters, triangulation.outward * means[:, None])
        is_given = self.layout.given
        if self.outflows:
            is_given = is_given | parameters.mark(self.layout.normal[self.outflows.sides, 0])
        return tested * is_given, by_fluxes

    @cached_property
    def _flux_parameters(self) -> IntArray:
        """Each side's flux among the parameters, shape (cells, 3)."""
        return self.layout.normal[:, 0].reshape(-1, 3).astype(np.intp)

    def outflow_pressures(self, residual: FloatArray) -> FloatArray:
        """Return the pressure on each side of the `outflows`, from a residual with the fluid's."""
        assert self.outflows
        return self.outflows.pressures(
            self.test(residual)[self.layout.normal[self.outflows.sides, 0]]
        )

    def pressure_gradient(self, residual: FloatArray) -> FloatArray:
        """Return the mean gradient G that drives the given fluxes, from the momentum residual.

        On a unit flow z, (G, z) is the pressure's rise over the period, and cancels the residual.
        """
        if not self._fluxes:
            return np.zeros(2)
        work = self.unit_flows @ (residual * self.space.dofs.owned)
        return -total(self.comm, work) @ self._fluxes.gradients

    @cached_property
    def unit_flows(self) -> FloatArray:
        """A flow that carries just one unit of each given flux, shape (fluxes, local DOFs).

        They follow the forest, but any member of Z's span may be added to them.
        """
        return np.array([self.expand(self._with_fluxes(unit)) for unit in self._unit_fluxes.T])

    def _with_fluxes(self, fluxes: FloatArray) -> FloatArray:
        """Return the parameters that are zero but for these fluxes, which are given by edge."""
        parameters = np.zeros(self.layout.shape[1])
        parameters[self._flux_parameters] = fluxes[self.triangulation.cell_edges]
        return self.layout.parameters.forward(parameters, overwrite=True)

    def with_gradient(self, residual: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return an assembled residual plus (G, v), if given fluxes call for a gradient G."""
        return residual + gradient @ self._integrals if self._fluxes else residual

    @cached_property
    def _integrals(self) -> FloatArray:
        """The integrals of the carrier's basis functions, shape (2, local DOFs)."""
        axis = fem.Constant(self.space.mesh, (0.0, 0.0))
        integrals = []
        work = ufl.dot(axis, ufl.TestFunction(self.space)) * ufl.dx
        form = fem.form(self.triangulation.body.weighted(work))
        for axis.value in np.eye(2):
            integrals.append(self.space.dofs.sum(fem.assemble_vector(form).array))
        return np.array(integrals)

    def recover_pressure(self, residual: FloatArray, p: fem.Function) -> None:
        """Solve (p, div v) = residual(v) for all v of the space that the conditions leave free.

        Args:
            residual: The assembled momentum residual without the pressure, ghosts included.
            p: A function on the pressure space, which takes the result. With given fluxes, that
                is the periodic part, beside the mean gradient.
        """
        residual = self.with_gradient(residual, self.pressure_gradient(residual))
        cell_map = self.triangulation.map
        tested = self.test(residual)
        at_nodes = self._modes_at_nodes
        # On the reference cell, p is its mean there plus multiples of the modes.
        moments = (
            tested[self.layout.divergence[:, : len(at_nodes)]] * cell_map.orientations[:, None]
        )
        excess = np.zeros(len(moments))
        uneven = self.triangulation.body.uneven_cells
        excess[uneven] = np.einsum("cm,cm->c", moments[uneven], self._means_of_modes)
        means = self.divergence.potential(tested[self._flux_parameters], excess)
        p.x.array[p.function_space.dofmap.list[: len(means)]] = means[:, None] + moments @ at_nodes
        p.x.scatter_forward()

    def lift_divergence(self, loads: FloatArray) -> FloatArray:
        """Return a z with zero data and (δp, div z) = −loads·δp: `recover_pressure` transposed.

        Args:
            loads: A number for each DOF of the pressure, shape (owned cells, DOFs).
        """
        triangulation, layout = self.triangulation, self.layout
        divergence = self.divergence
        sums = loads.sum(axis=1)
        fluxes = divergence.correction(sums)
        parameters = self._with_fluxes(fluxes)
        at_nodes = self._modes_at_nodes
        moments = loads @ at_nodes.T
        uneven = triangulation.body.uneven_cells
        moments[uneven] -= divergence.spread(sums)[uneven, None] * self._means_of_modes
        moments *= -triangulation.map.orientations[:, None]
        parameters[layout.divergence[:, : len(at_nodes)]] = moments
        z = self.expand(layout.parameters.forward(parameters))
        if self._fluxes:  # whose mean pressure gradient must do no work on z
            integral = total(self.comm, self._integrals @ (z * self.space.dofs.owned))
            z -= self._fluxes.gradients @ integral @ self.unit_flows
        return z

    def work_of(self, p: fem.Function) -> FloatArray:
        """Return (p, div v) as an assembled linear form."""
        space, orientations = self.space, self.triangulation.map.orientations
        pressures = p.x.array[p.function_space.dofmap.list[: len(orientations)]]
        work = space.signs * orientations[:, None] * (pressures @ self._divergences.T)
        return space.dofs.sum_at(space.cell_dofs, work)

    def divergences(self, cells: IntArray) -> sparse.csr_array:
        """Return the local matrix of (p, div v) over some cells, with a row for each DOF of p."""
        space, dofmap = self.space, self.space.pressures.dofmap
        signs = space.signs[cells] * self.triangulation.map.orientations[cells, None]
        shape = dofmap.index_map.size_local + dofmap.index_map.num_ghosts, space.dofs.size
        values = signs[..., None] * self._divergences
        return scatter_matrix(
            dofmap.list[cells, None], space.cell_dofs[cells, :, None], values, shape
        )

    @cached_property
    def _divergences(self) -> FloatArray:
        """(p, div v) on the reference cell, and up to sign on any, shape (DOFs of v, DOFs of p)."""
        _, d_dx, d_dy = self.space.family.element.basix_element.tabulate(1, ref.POINTS)
        pressures = self.space.pressures.ufl_element().tabulate(0, ref.POINTS)[0]
        return ((d_dx[..., 0] + d_dy[..., 1]).T * ref.WEIGHTS) @ pressures

    @cached_property
    def _modes_at_nodes(self) -> FloatArray:
        """The pressure's modes at the nodes of its space, shape (modes, nodes)."""
        return self._pressure_modes(self.space.pressures.element.interpolation_points)

    @cached_property
    def _means_of_modes(self) -> FloatArray:
        """Their means over the uneven cells, shape (cells, modes). In the others they are zero."""
        body, degree = self.triangulation.body, self.space.family.pressure_degree or 0
        points, weights = ref.quadrature(degree + 4)
        scales = body.scales(points, body.uneven_cells) / body.volumes[body.uneven_cells, None]
        return (scales * weights) @ self._pressure_modes(points).T

    def _pressure_modes(self, points: FloatArray) -> FloatArray:
        """Return the reference pressures with mean zero that the divergence's DOFs test it with."""
        return ref.orthonormal(self.space.family.pressure_degree or 0, points)[1:]
