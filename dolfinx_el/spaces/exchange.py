"""Arrays with an entry for each local index of DOLFINx index maps, and matrices between them."""

from copy import copy
from itertools import pairwise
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
        self._vectors = [la.vector(index_map, block_size) for index_map in maps if comm.size > 1]
        self.owned: BoolArray = np.concatenate(
            [
                np.repeat([True, False], [block_size * m.size_local, block_size * m.num_ghosts])
                for m in maps
            ]
        )
        self.size = len(self.owned)

    def __add__(self, other: "Exchange") -> "Exchange":
        """Return the exchange of this one's arrays, followed by the other's."""
        both = copy(self)
        both._vectors = self._vectors + other._vectors
        both.owned, both.size = np.append(self.owned, other.owned), self.size + other.size
        return both

    def forward(self, values: np.ndarray) -> FloatArray:
        """Return the owners' values on every copy."""
        return self._scatter(values, add=False)

    def sum(self, values: np.ndarray) -> FloatArray:
        """Return on every copy the sum over all copies."""
        return self._scatter(values, add=True)

    def sum_at(self, entries: IntArray, values: np.ndarray | float = 1.0) -> FloatArray:
        """Return for every entry the sum of the values that any rank gives for it.

        Values with more axes than `entries` are summed component by component.
        """
        if np.ndim(values) > entries.ndim:
            parts = np.moveaxis(np.asarray(values), -1, 0)
            return np.stack([self.sum_at(entries, part) for part in parts], axis=-1)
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
    starts = np.cumsum([0, *comm.allgather(rows.owned)])
    first, width = int(starts[comm.rank]), comm.allreduce(columns.owned)
    column_numbers = columns.numbers.astype(PETSc.IntType)

    def renumbered(selected: BoolArray) -> sparse.csr_array:
        part = local[selected]
        indices = column_numbers.take(part.indices)
        part.data[(indices < 0) | (np.abs(part.data) < 1e-12)] = 0
        part = sparse.csr_array((part.data, indices, part.indptr), (part.shape[0], width))
        part.eliminate_zeros()
        part.sum_duplicates()
        return part

    is_mine = (rows.numbers >= first) & (rows.numbers < first + rows.owned)
    mine = renumbered(is_mine)
    if comm.size > 1:
        is_theirs = (rows.numbers >= 0) & ~is_mine
        theirs = renumbered(is_theirs).tocoo()
        i = rows.numbers[is_theirs][theirs.row]
        parcels = (np.flatnonzero((i >= a) & (i < b)) for a, b in pairwise(starts))
        received = comm.alltoall([(i[p], theirs.col[p], theirs.data[p]) for p in parcels])
        i, j, values = map(np.concatenate, zip(*received, strict=True))
        mine += sparse.csr_array((values, ((i - first).astype(j.dtype), j)), mine.shape)
    indices = (array.astype(PETSc.IntType, copy=False) for array in (mine.indptr, mine.indices))
    sizes = (rows.owned, int(starts[-1])), (columns.owned, width)
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, mine.data), comm=comm)


def selection_matrix(dofs: Exchange, selected: BoolArray) -> PETSc.Mat:
    """Return the distributed matrix whose columns are the unit vectors of the selected entries."""
    identity = diagonal_matrix(dofs.owned, (dofs.size, dofs.size))
    return distribute(dofs.comm, identity, dofs.number(dofs.owned), dofs.number(selected))


def scatter_matrix(
    rows: IntArray, columns: IntArray, values: np.ndarray | float, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the local sparse matrix with the given entries, which are broadcast and summed."""
    i, j, entries = (array.ravel() for array in np.broadcast_arrays(rows, columns, values))
    indices = i.astype(np.int32, copy=False), j.astype(np.int32, copy=False)
    return sparse.csr_array((entries, indices), shape, dtype=float)


def diagonal_matrix(selected: BoolArray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the local sparse matrix that copies the selected entries and zeroes the rest."""
    entries = np.flatnonzero(selected).astype(np.int32)
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    starts[entries + 1] = 1
    return sparse.csr_array((np.ones(len(entries)), entries, starts.cumsum(out=starts)), shape)
