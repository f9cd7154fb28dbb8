"""The divergence-free velocities of a space, and the pressure that goes with one."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.exchange import (
    Exchange,
    Numbering,
    diagonal_matrix,
    distribute,
    scatter_matrix,
)
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.stream_functions import find_stream_functions
from dolfinx_el.spaces.subspace import ConstrainedSubspace
from dolfinx_el.spaces.transformation import Transformation, condensed, nodal


class DivergenceFreeSubspace(ConstrainedSubspace):
    """The divergence-free members of a velocity space that meet its conditions.

    It starts from a basis whose divergence is piecewise constant, and trades the fluxes for
    stream function values. For EL and sBDFM this gives the paper's ψ^A and ψ_T.
    """

    def __init__(self, space: FunctionSpace, bcs: Sequence[DirichletBC]) -> None:
        super().__init__(space, bcs)
        self.incompressible = True

    def _transform(self) -> Transformation:
        return (condensed if self.space.family.condensable else nodal)(
            self.layout, self.constraints
        )

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """Z, whose columns are the divergence-free basis functions."""
        triangulation, layout, comm = self.triangulation, self.layout, self.comm
        streams = find_stream_functions(self.divergence)
        fluxes, count = layout.normal[:, 0], layout.parameters.size
        kept = self.transformation.free & ~layout.mask(fluxes)

        # One side for each edge of an owned cell. Its flux is ψ(end) − ψ(start).
        side_of = np.full(triangulation.edges.size, -1)
        side_of[triangulation.cell_edges.ravel()] = np.arange(len(fluxes))
        edges = np.flatnonzero(side_of >= 0)
        sides, shape = side_of[edges], (count, triangulation.vertices.size)
        curl = scatter_matrix(
            fluxes[sides, None], triangulation.end_vertices(sides), np.array([-1, 1]), shape
        )
        if self.space.family.condensable:
            # With c = −1 around it, a vertex's function stays within its own cells.
            curl += scatter_matrix(layout.interior[:, :1], triangulation.cell_vertices, -1.0, shape)
        to_flux = scatter_matrix(fluxes[sides], edges, 1.0, (count, len(side_of)))
        others = diagonal_matrix(np.flatnonzero(kept), (count, count))
        basis = sparse.hstack([others, curl, to_flux @ streams.crossings], format="csr")

        # The unknowns that no single rank has a claim to come last, on the last rank.
        maps = self.space.dofmap.index_map, *map(self.space.mesh.topology.index_map, (1, 0))
        numbers, owned = Exchange(comm, *maps).number(np.concatenate([kept, streams.free]))
        first, shared = comm.allreduce(owned), streams.wall_count + streams.crossings.shape[1]
        numbers[count:] = np.where(streams.walls >= 0, first + streams.walls, numbers[count:])
        unknowns = Numbering(
            np.append(numbers, first + np.arange(streams.wall_count, shared)),
            owned + shared * (comm.rank == comm.size - 1),
        )
        return distribute(comm, self.transformation.expand @ basis, self._rows(), unknowns)

    def admit(self, u: fem.Function) -> None:
        """Move a function into the subspace. One that is already there stays as it is."""
        self.remove_divergence(u)

    def recover_pressure(self, residual: FloatArray, p: fem.Function) -> None:
        """Solve (p, div v) = residual(v) for all v of the space that the conditions leave free.

        Args:
            residual: The assembled momentum residual without the pressure, ghosts included.
            p: A function on the pressure space, which takes the result.
        """
        triangulation, layout = self.triangulation, self.layout
        tested = layout.parameters.sum(self.transformation.expand.T @ residual)
        values = self.divergence.potential(tested[layout.normal[:, 0]].reshape(-1, 3))[:, None]
        if self.space.family.pressure_degree == 1:
            slopes = tested[layout.interior[:, 1:]] * np.sign(triangulation.determinants)[:, None]
            values = values + slopes @ (ref.VERTICES - 1 / 3).T
        p.x.array[p.function_space.dofmap.list[: triangulation.size]] = values
        p.x.scatter_forward()
