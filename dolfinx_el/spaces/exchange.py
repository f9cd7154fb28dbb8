"""Arrays with an entry for each local index of DOLFINx index maps, and matrices between them."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray, sum_by_index
from dolfinx_el.parallel import offset


class Numbering(NamedTuple):
    """Global numbers for the entries of a local array.

    Attributes:
        numbers: One per entry, or −1 for an entry that is left out.
        owned: How many consecutive numbers belong to this rank.
    """

    numbers: IntArray
    owned: int


class Exchange:
    """Keeps the copies of entries consistent between ranks, for index maps laid end to end."""

    def __init__(self, comm: MPI.Comm, *maps: IndexMap, block_size: int = 1) -> None:
        self.comm = comm
        self._vectors = [la.vector(index_map, block_size) for index_map in maps]
        self.owned: BoolArray = np.concatenate(
            [np.arange(len(v.array)) < block_size * v.index_map.size_local for v in self._vectors]
        )
        self.size = len(self.owned)

    def forward(self, values: np.ndarray) -> FloatArray:
        """Return the owners' values on every copy."""
        return self._scatter(values, add=False)

    def sum(self, values: np.ndarray) -> FloatArray:
        """Return on every copy the sum over all copies."""
        return self._scatter(values, add=True)

    def sum_at(self, entries: IntArray, values: np.ndarray | float = 1.0) -> FloatArray:
        """Return for every entry the sum of the values that any rank gives for it."""
        weights = np.broadcast_to(values, entries.shape).ravel()
        return self.sum(sum_by_index(entries.ravel(), weights, self.size))

    def number(self, selected: BoolArray) -> Numbering:
        """Number the entries that their owners select, rank by rank."""
        mine = np.flatnonzero(selected & self.owned)
        numbers = np.full(self.size, -1.0)
        numbers[mine] = np.arange(len(mine)) + offset(self.comm, len(mine))
        return Numbering(self.forward(numbers).astype(np.int64), len(mine))

    def _scatter(self, values: np.ndarray, add: bool) -> FloatArray:
        result = np.array(values, dtype=float)
        if self.comm.size == 1:
            return result
        start = 0
        for vector in self._vectors:
            part = result[start : start + len(vector.array)]
            vector.array[:] = part
            if add:
                vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
            part[:] = vector.array
            start += len(part)
        return result


def distribute(
    comm: MPI.Comm, local: sparse.csr_array, rows: Numbering, columns: Numbering
) -> PETSc.Mat:
    """Return the sum of all ranks' matrices, without the rows and columns that are left out.

    Entries below 1e-12 are dropped. The matrices here are dimensionless, so those are zeros that
    cancellation has blurred, and they would widen every stencil.
    """
    entries = local.tocoo()
    i, j = (
        n.numbers.astype(PETSc.IntType)[k]
        for n, k in zip((rows, columns), entries.coords, strict=True)
    )
    kept = (i >= 0) & (j >= 0) & (np.abs(entries.data) > 1e-12)
    i, j, values = i[kept], j[kept], entries.data[kept]

    starts = np.cumsum([0, *comm.allgather(rows.owned)])
    if comm.size > 1:
        away = np.flatnonzero((i < starts[comm.rank]) | (i >= starts[comm.rank + 1]))
        owners = np.searchsorted(starts, i[away], side="right") - 1
        parcels = [away[owners == rank] for rank in range(comm.size)]
        received = comm.alltoall([(i[parcel], j[parcel], values[parcel]) for parcel in parcels])
        at_home = [np.delete(array, away) for array in (i, j, values)]
        i, j, values = map(np.concatenate, zip(at_home, *received, strict=True))

    shape = rows.owned, comm.allreduce(columns.owned)
    mine = sparse.csr_array((values, (i - int(starts[comm.rank]), j)), shape)
    return PETSc.Mat().createAIJ(
        ((rows.owned, int(starts[-1])), (columns.owned, shape[1])),
        csr=(mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data),
        comm=comm,
    )


def scatter_matrix(
    rows: IntArray, columns: IntArray, values: np.ndarray | float, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the local sparse matrix with the given entries, which are broadcast and summed."""
    i, j, entries = (array.ravel() for array in np.broadcast_arrays(rows, columns, values))
    indices = i.astype(np.int32, copy=False), j.astype(np.int32, copy=False)
    return sparse.csr_array((entries, indices), shape, dtype=float)


def diagonal_matrix(entries: IntArray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the local sparse matrix that copies the listed entries and zeroes the rest."""
    return scatter_matrix(entries, entries, 1.0, shape)
