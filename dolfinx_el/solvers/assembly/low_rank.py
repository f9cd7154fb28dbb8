"""A symmetric term of low rank, Σ wᵢ fᵢ(u) fᵢ(v), and its entries in a reduced matrix.

The flux through an opening is a difference of the stream function, so its term has only a few
entries. A functional that holds all the unknowns would fill the matrix. It gets a *multiplier* μ
instead, which is an unknown without a basis function, and so has no load. To eliminate μ from

    A x + √w f μ = b,    √w fᵀ x − μ = 0

leaves (A + w f fᵀ) x = b. So a solve with this bordered matrix is one with the whole operator.
"""

from copy import copy

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import concatenated, largest, total
from dolfinx_el.spaces.subspace import Subspace

_CANCELLED = 1e-13  # of a reduced functional's largest entry


class LowRank:
    """That term.

    Args:
        comm: The mesh's communicator.
        functionals: The fᵢ as local vectors, shape (terms, local DOFs).
        multipliers: How many of them, from the last back, have one of the subspace's multipliers.

    Attributes:
        weights: The wᵢ, which are at least zero, and may be changed in place.
    """

    def __init__(self, comm: MPI.Comm, functionals: FloatArray, multipliers: int) -> None:
        self._comm = comm
        self.functionals = functionals
        self._multipliers = multipliers
        self.weights = np.zeros(len(functionals))

    def frozen(self) -> "LowRank":
        """Return the same term, with weights that later changes leave alone."""
        twin = copy(self)
        twin.weights = self.weights.copy()
        return twin

    def factors(self, u: FloatArray) -> FloatArray:
        """Return each wᵢ fᵢ(u), for a function's DOFs."""
        return self.weights * total(self._comm, self.functionals @ u)

    def __call__(self, u: FloatArray) -> FloatArray:
        """Return its action on a function's DOFs, as a local vector."""
        return self.factors(u) @ self.functionals

    def add_to(self, matrix: PETSc.Mat, subspace: Subspace) -> None:
        """Add it to a reduced matrix. The sparsity that results does not depend on the weights."""
        comm = self._comm
        own = np.arange(*matrix.getOwnershipRange())
        first_bordered = len(self.weights) - self._multipliers
        entries: list[tuple] = []  # rows, columns and values
        for i, weight in enumerate(self.weights):
            f = _reduced(self.functionals[i], subspace)
            if i < first_bordered:
                is_kept = np.abs(f) > _CANCELLED * largest(comm, f)
                columns, values = (concatenated(comm, a[is_kept]) for a in (own, f))
                entries.append((own[is_kept, None], columns, weight * f[is_kept, None] * values))
            else:
                multiplier = matrix.getSize()[0] - len(self.weights) + i
                border = np.where(own == multiplier, -0.5, np.sqrt(weight) * f)
                entries += [(own, multiplier, border), (multiplier, own, border)]
        arrays = zip(*(np.broadcast_arrays(*part) for part in entries), strict=True)
        rows, columns, values = (np.concatenate(parts, axis=None) for parts in arrays)
        term = PETSc.Mat().create(comm)
        term.setSizes(matrix.getSizes())
        term.setType("aij")
        term.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        term.setValuesCOO(values)
        matrix.axpy(1, term, PETSc.Mat.Structure.DIFFERENT)
        term.destroy()


def _reduced(functional: FloatArray, subspace: Subspace) -> FloatArray:
    """Return a local vector's values on the basis functions that this rank owns."""
    on_unknowns, on_dofs = subspace.matrix.createVecs()
    on_dofs.array[:] = subspace.assemble(functional.copy())[: on_dofs.getLocalSize()]
    subspace.matrix.multTranspose(on_dofs, on_unknowns)
    return on_unknowns.array_r.copy()
