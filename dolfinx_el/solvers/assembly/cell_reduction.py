"""PᵀAP for a matrix A that is given cell by cell, without assembling A.

A cell's DOFs depend on only a few unknowns, so its part of PᵀAP is a small dense matrix. To
add those up takes less time and memory than PETSc needs to assemble A and to multiply the three.
"""

from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.assembly.c_module import CModule
from dolfinx_el.spaces.subspace import Subspace

_MOST_ENTRIES = 2**31 - 1  # on one rank: the C code counts in 32 bits, even if PETSc has 64


class CellReduction:
    """The sparsity of that product on a subspace, and the way to fill it in."""

    def __init__(self, subspace: Subspace) -> None:
        self._module = CModule(subspace.comm)
        self._comm = subspace.comm
        self._sizes = (subspace.matrix.getSizes()[1],) * 2
        self._P, self._numbers = _local_rows(subspace)
        self._dofs = dofs = subspace.space.cell_dofs[:, : subspace.used_dofs].copy()
        starts = np.arange(0, dofs.size + 1, dofs.shape[1], dtype=dofs.dtype)
        of_cells = _pattern(dofs.ravel(), starts, self._P.shape[0])
        self._unknowns = of_cells @ _pattern(self._P.indices, self._P.indptr, self._P.shape[1])
        counts = np.diff(self._unknowns.indptr).astype(np.int64)
        if anywhere(self._comm, counts @ counts > _MOST_ENTRIES):
            raise ValueError(
                f"The matrices of a rank's cells have more than {_MOST_ENTRIES:,} entries in all. "
                "Use more MPI ranks."
            )
        self._width = int(counts.max(initial=0)) + 1
        # The sparsity is symmetric, so a change of format does nothing but sort its indices.
        self._sparsity = (self._unknowns.T.tocsr() @ self._unknowns).tocsc()

    def __call__(self, matrices: FloatArray) -> PETSc.Mat:
        """Return a new matrix, for the cells' matrices of shape (cells, trial DOFs, test DOFs)."""
        P = self._P
        sparsity = self._sparsity
        values = np.zeros(self._sparsity.nnz)
        module = self._module
        integers = partial(self._module.pointer, dtype=np.int32)
        in_cells = [
            integers(self._dofs),
            module.pointer(matrices),
            integers(self._unknowns.indptr),
            integers(self._unknowns.indices),
        ]
        factor = [integers(P.indptr), integers(P.indices), module.pointer(P.data)]
        result = [integers(sparsity.indptr), integers(sparsity.indices), module.output(values)]
        module.lib.add_reduced_matrices(
            module.ffi.new("Cells *", [*self._dofs.shape, matrices.shape[1], *in_cells]),
            module.ffi.new("Sparse *", factor),
            integers(np.zeros(P.shape[1], dtype=np.int32)),
            module.output(np.empty(self._width * (self._width + self._dofs.shape[1]))),
            module.ffi.new("Sparse *", result),
        )
        starts, columns = (
            a.astype(PETSc.IntType, copy=False) for a in (sparsity.indptr, sparsity.indices)
        )
        if self._numbers is None:
            return PETSc.Mat().createAIJWithArrays(
                self._sizes, (starts, columns, values), comm=self._comm
            )
        matrix = PETSc.Mat().createAIJ(self._sizes, nnz=self._room, comm=self._comm)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)  # alike on all ranks
        matrix.setValuesIJV(starts, self._numbers[columns], values, addv=True, rowmap=self._numbers)
        matrix.assemble()
        return matrix

    @cached_property
    def _room(self) -> list[IntArray]:
        """Bounds on each owned row's entries, in the owned columns and in the others."""
        assert self._numbers is not None
        (mine, everyone), _ = self._sizes
        counts = PETSc.Vec().createMPI((mine, everyone), comm=self._comm)
        counts.setValues(self._numbers, np.diff(self._sparsity.indptr), addv=True)
        counts.assemble()
        first, end = counts.getOwnershipRange()
        is_owned = (first <= self._numbers) & (self._numbers < end)
        outside = counts.array - (self._sparsity @ is_owned.astype(np.int32))[is_owned]
        bounds = np.minimum(counts.array, mine), np.minimum(outside, everyone - mine)
        return [bound.astype(PETSc.IntType) for bound in bounds]


def _pattern(columns: IntArray, starts: IntArray, width: int) -> sparse.csr_array:
    """Return a matrix of truth values, whose products no cancellation can thin out."""
    entries = np.ones(len(columns), dtype=bool), columns, starts
    return sparse.csr_array(entries, (len(starts) - 1, width))


def _local_rows(subspace: Subspace) -> tuple[sparse.csr_array, IntArray | None]:
    """Return the rows of P for the local DOFs, and on several ranks its columns' global numbers."""
    P = subspace.matrix
    owned = subspace.matrix.getAttr("owned rows")
    if subspace.comm.size == 1:
        return owned, None
    ghosts = subspace.space.dofmap.index_map.ghosts.astype(PETSc.IntType)
    (part,) = P.createSubMatrices(
        [PETSc.IS().createGeneral(ghosts, PETSc.COMM_SELF)],
        [PETSc.IS().createStride(owned.shape[1], 0, 1, PETSc.COMM_SELF)],
    )
    rows = sparse.vstack(
        [owned, sparse.csr_array(part.getValuesCSR()[::-1], part.getSize())], "csr"
    )
    columns = rows.indices.astype(PETSc.IntType, copy=False)
    first, end = P.getOwnershipRangeColumn()
    # The columns keep their order: other ranks' lower ones, all of this rank's, and higher ones.
    is_foreign = (columns < first) | (columns >= end)
    foreign = np.unique(columns[is_foreign])
    below = int(np.count_nonzero(foreign < first))
    numbers = np.insert(foreign, below, np.arange(first, end))
    local = columns - (first - below)
    local[is_foreign] = np.searchsorted(numbers, columns[is_foreign])
    return sparse.csr_array((rows.data, local, rows.indptr), (rows.shape[0], len(numbers))), numbers
