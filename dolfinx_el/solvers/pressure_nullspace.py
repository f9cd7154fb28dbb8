"""The level of a pressure that a block system leaves undetermined."""

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, sum_by_index
from dolfinx_el.parallel import total
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace

# A net source below this fraction of all sources and sinks is put down to the discretisation.
_NEGLIGIBLE_SOURCE = 1e-3


class PressureNullspace:
    """Gives a scalar block mean zero on each closed piece, if its constants solve the system.

    Attributes:
        block: The scalar's place in the system.
        velocity_block: The velocity's place.
        active: Whether the constants were in the kernel when the matrix was last assembled.
        is_incompressible: Whether its equation is known to be plain div u = 0, as from `probe`.
    """

    def __init__(self, subspaces: Sequence[Subspace], velocity: int, block: int) -> None:
        self.block = block
        self.velocity_block = velocity
        self.active = False
        velocities = subspaces[velocity]
        self._space = subspaces[block].space
        assert isinstance(velocities, ConstrainedSubspace)
        self._velocities = velocities
        self._comm = velocities.comm
        triangulation, size = velocities.triangulation, self._space.dofmap.index_map.size_local
        self._noise = 0.0
        self.is_incompressible = False
        one = fem.Function(self._space)
        one.interpolate(lambda x: np.ones(x.shape[1]))
        pieces = np.zeros(len(one.x.array), dtype=int)
        pieces[self._space.dofmap.list[: triangulation.size]] = triangulation.pieces[:, None]
        self._pieces = pieces[:size]
        self._count = triangulation.forest.count
        # The owned DOFs of the function that is 1 on the closed pieces, and 0 on the others.
        self._one = one.x.array[:size] * velocities.divergence.closed[self._pieces]
        integrals = fem.form(ufl.TestFunction(self._space) * ufl.dx)
        self._integrals = assemble_carrier_vector(integrals, self._space)[:size]

    @classmethod
    def find(cls, subspaces: Sequence[Subspace]) -> list["PressureNullspace"]:
        """Return one for each scalar without conditions beside a velocity in a closed domain."""
        for i, velocities in enumerate(subspaces):
            if type(velocities) is ConstrainedSubspace and velocities.space.value_shape:
                return [
                    cls(subspaces, i, j)
                    for j, other in enumerate(subspaces)
                    if type(other) is Subspace
                    and not (other.has_given_dofs or other.dofs.is_tied)
                    and is_scalar_beside(other, velocities)
                    and velocities.divergence.closed.any()
                ]
        return []

    def inspect(self, blocks: list[list[PETSc.Mat]], pin: bool) -> None:
        """Find out whether constants are in the kernel. With `pin`, fix one value in each piece."""
        j, v = self.block, self.velocity_block
        own = blocks[j][j]
        if own is None or own.getAttr("is_placeholder"):
            own = self._zero_diagonal() if own is None else own
            own.zeroEntries()
            blocks[j][j] = own
        self.active = all(self._annihilates(row[j]) for row in blocks if row[j])
        if self.active and pin and blocks[v][j] and blocks[v][v]:
            # The pin may have any size above round-off. Take a bound on the Schur complement's.
            smallest = np.abs(blocks[v][v].getDiagonal().array).min(initial=np.inf)
            smallest = self._comm.allreduce(smallest, MPI.MIN)
            size = blocks[v][j].norm(PETSc.NormType.INFINITY) ** 2 / smallest
            diagonal = own.createVecLeft()
            start, _ = own.getOwnershipRange()
            last = np.full(self._count, -1)
            candidates = np.flatnonzero(np.abs(self._one) > 1e-3)
            np.maximum.at(last, self._pieces[candidates], start + candidates)
            pinned = np.isin(start + np.arange(len(self._one)), total(self._comm, last, MPI.MAX))
            diagonal.array[:] = -(size or 1.0) * pinned
            own.setDiagonal(diagonal, PETSc.InsertMode.ADD)

    def probe(self, residual_of: Callable[[FloatArray], FloatArray]) -> None:
        """Find out whether the block's equation is plain div u = 0, with no source and no weight.

        It is if a uniform velocity leaves no residual, beside that of an expanding one.

        Args:
            residual_of: Gives the block's residual for the carrier DOFs of a velocity.
        """
        uniform, stretching = (
            self._sum(np.abs(self._one * residual_of(field)[: len(self._one)])).sum()
            for field in self._probes
        )
        self._noise = 1e-12 * stretching
        self.is_incompressible = bool(uniform < 1e-10 * stretching)

    @cached_property
    def _probes(self) -> list[FloatArray]:
        """A uniform velocity and an expanding one, both of about unit size."""
        velocities = self._velocities.space
        size = np.sqrt(self._velocities.triangulation.area)
        fields = [fem.Function(velocities) for _ in range(2)]
        fields[0].interpolate(lambda x: np.outer([1, 0.618], np.ones(x.shape[1])))
        fields[1].interpolate(lambda x: x[:2] / size)
        return [field.x.array for field in fields]

    def make_solvable(self, residual: FloatArray, check: bool) -> None:
        """Spread over each piece the part of the block's residual that no solution can remove."""
        if self.active:
            owned = residual[: len(self._one)]
            net, gross = self._sum(self._one * owned), self._sum(np.abs(self._one * owned))
            is_unbalanced = np.any(np.abs(net) > _NEGLIGIBLE_SOURCE * gross + self._noise)
            if check and is_unbalanced and not self.is_incompressible:
                raise ValueError(
                    "In a closed domain, the divergence's source and the boundary flux differ by "
                    f"{np.abs(net).max():.6g}. Balance them, or leave a part of the boundary open."
                )
            owned -= self._per_area(net) * self._integrals

    def remove_mean(self, p: fem.Function) -> None:
        """Shift the solution to mean zero on each closed piece."""
        if self.active:
            owned = p.x.array[: len(self._one)]
            owned -= self._per_area(self._sum(self._integrals * owned)) * self._one
            p.x.scatter_forward()

    def _sum(self, values: FloatArray) -> FloatArray:
        return total(self._comm, sum_by_index(self._pieces, values, self._count))

    def _per_area(self, totals: FloatArray) -> FloatArray:
        areas = self._sum(self._integrals * self._one)
        return np.divide(totals, areas, out=np.zeros_like(totals), where=areas > 0)[self._pieces]

    def _annihilates(self, block: PETSc.Mat) -> bool:
        constant, image = block.createVecs()
        constant.array[:] = self._one
        block.mult(constant, image)
        largest = PETSc.NormType.INFINITY
        return bool(image.norm(largest) <= 1e-11 * block.norm(largest))

    def _zero_diagonal(self) -> PETSc.Mat:
        sizes = ((len(self._one), None),) * 2
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(1, 0), comm=self._comm)
        matrix.setDiagonal(matrix.createVecLeft())
        matrix.setAttr("is_placeholder", True)
        return matrix


def is_scalar_beside(subspace: Subspace, velocities: Subspace) -> bool:
    """Return whether a block is a scalar field on the velocity's mesh, as a pressure is."""
    space = subspace.space
    is_field = not space.value_shape and not space.ufl_element().is_real
    return is_field and space.mesh is velocities.space.mesh
