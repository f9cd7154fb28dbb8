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
from dolfinx_el.parallel import offset, total


class Numbering(NamedTuple):
    """Global numbers for the entries of a local array.

    Attributes:
        numbers: One per entry, or −1 for an entry that is left out.
        owned: How many consecutive numbers belong to this rank.
    """

    numbers: IntArray
    owned: int


class _Part(NamedTuple):
    """A stretch of an exchange's entries that have copies.

    Attributes:
        start: Where it begins.
        size: How many.
        vector: DOLFINx's link between the ranks' copies, if there can be any.
        linked: The entries that have any copy, which are all that the vector need hold.
        members: The entries that this rank owns in DOLFINx's eyes, of those that a seam ties.
        sets: The set of tied entries to which each of them belongs.
        set_count: The number of sets on all ranks.
    """

    start: int
    size: int
    vector: la.Vector | None = None
    linked: IntArray = np.zeros(0, dtype=int)
    members: IntArray = np.zeros(0, dtype=int)
    sets: IntArray = np.zeros(0, dtype=int)
    set_count: int = 0


class Exchange:
    """Keeps the copies of an index map's entries consistent: its ghosts, and any that are tied.

    Attributes:
        owned: Which local entries are the one original among their copies on all ranks.
        sets: For an exchange made by `tied`, the set of each local entry, or −1.
    """

    sets: IntArray

    def __init__(self, comm: MPI.Comm, index_map: IndexMap | None, block_size: int = 1) -> None:
        counts = (index_map.size_local, index_map.num_ghosts) if index_map else (0, 0)
        self.comm = comm
        self.size = block_size * sum(counts)
        self.owned: BoolArray = np.repeat([True, False], block_size * np.array(counts))
        self._parts: list[_Part] = []
        if index_map and comm.size > 1:
            vector = la.vector(index_map, block_size)
            vector.array[:] = ~self.owned
            vector.scatter_reverse(la.InsertMode.add)
            self._parts = [_Part(0, self.size, vector, np.flatnonzero(vector.array))]

    @classmethod
    def private(cls, comm: MPI.Comm, size: int) -> "Exchange":
        """Return an exchange of entries that have no copies."""
        alone = cls(comm, None)
        alone.size = size
        alone.owned = np.ones(size, dtype=bool)
        return alone

    def __add__(self, other: "Exchange") -> "Exchange":
        """Return the exchange of this one's arrays, followed by the other's."""
        both = Exchange(self.comm, None)
        both._parts = self._parts + [p._replace(start=self.size + p.start) for p in other._parts]
        both.owned = np.append(self.owned, other.owned)
        both.size = self.size + other.size
        return both

    def tied(self, entries: IntArray, sets: IntArray, count: int) -> "Exchange":
        """Return an exchange in which all entries of one set, on any rank, are copies too."""
        result = copy(self)
        listed = np.maximum(self.sum_at(entries), 1)
        result.sets = np.rint(self.sum_at(entries, sets + 1) / listed).astype(int) - 1
        members = np.flatnonzero(self.owned & (result.sets >= 0))
        numbers = offset(self.comm, self.size) + members
        last = np.full(count, -1)
        np.maximum.at(last, result.sets[members], numbers)
        result.owned = self.owned.copy()
        result.owned[members] = numbers == total(self.comm, last, MPI.MAX)[result.sets[members]]
        (part,) = self._parts or [_Part(0, self.size)]
        part = part._replace(linked=np.union1d(part.linked, members))
        result._parts = [part._replace(members=members, sets=result.sets[members], set_count=count)]
        return result

    def forward(self, values: np.ndarray, overwrite: bool = False) -> FloatArray:
        """Return the owners' values on every copy. With `overwrite`, in the same array."""
        return self._scatter(values if overwrite else np.array(values, dtype=float), add=False)

    def sum(self, values: np.ndarray, overwrite: bool = False) -> FloatArray:
        """Return on every copy the sum over all copies. With `overwrite`, in the same array."""
        return self._scatter(values if overwrite else np.array(values, dtype=float), add=True)

    def sum_at(self, entries: IntArray, values: np.ndarray | float = 1.0) -> FloatArray:
        """Return for every entry the sum of the values that any rank gives for it.

        Values with more axes than `entries` are summed component by component.
        """
        if np.ndim(values) > entries.ndim:
            parts = np.asarray(values)
            sums = np.empty((self.size, *parts.shape[entries.ndim :]))
            for index in np.ndindex(sums.shape[1:]):
                sums[:, *index] = self.sum_at(entries, parts[..., *index])
            return sums
        if np.shape(values) != entries.shape:
            values = np.broadcast_to(values, entries.shape)
        return self._scatter(sum_by_index(entries.ravel(), np.ravel(values), self.size), add=True)

    def mark(self, *entries: IntArray) -> BoolArray:
        """Return which entries any rank lists, itself or by a copy."""
        listed = np.zeros(self.size, dtype=bool)
        for some in entries:
            listed[some] = True
        return self.sum(listed) > 0 if self._parts else listed

    def number(self, selected: BoolArray) -> Numbering:
        """Number the entries that their owners select, rank by rank."""
        mine = np.flatnonzero(selected & self.owned)
        numbers = np.full(self.size, -1.0)
        numbers[mine] = np.arange(len(mine)) + offset(self.comm, len(mine))
        return Numbering(self._scatter(numbers, add=False).astype(np.int64), len(mine))

    def _scatter(self, result: FloatArray, add: bool) -> FloatArray:
        """Make an array consistent in place, and return it."""
        for start, size, vector, linked, members, sets, set_count in self._parts:
            part = result[start : start + size]
            if vector:
                vector.array[linked] = part[linked]
                if add:
                    vector.scatter_reverse(la.InsertMode.add)
            shared = vector.array if vector else part
            if set_count:
                counted = (
                    shared[members]
                    if add
                    else np.where(self.owned[start + members], shared[members], 0)
                )
                shared[members] = total(self.comm, sum_by_index(sets, counted, set_count))[sets]
            if vector:
                vector.scatter_forward()
                part[linked] = vector.array[linked]
        return result


def distribute(
    comm: MPI.Comm, local: sparse.csr_array, rows: Numbering, columns: Numbering
) -> PETSc.Mat:
    """Return the sum of all ranks' matrices, without the rows and columns that are left out.

    Entries below 1e-12 are dropped. The matrices here are dimensionless, so those are zeros that
    cancellation has blurred, and they would widen every stencil.

    The result's attribute "owned rows" has those as a SciPy matrix, which PETSc is slow to give.
    """
    starts = np.cumsum([0, *comm.allgather(rows.owned)])
    first = int(starts[comm.rank])
    width = comm.allreduce(columns.owned)
    column_numbers = columns.numbers.astype(PETSc.IntType)

    def renumbered(selected: IntArray) -> sparse.csr_array:
        part = local[selected]
        indices = column_numbers.take(part.indices)
        part.data[(indices < 0) | (np.abs(part.data) < 1e-12)] = 0
        part = sparse.csr_array((part.data, indices, part.indptr), (part.shape[0], width))
        part.eliminate_zeros()
        part.sum_duplicates()
        return part

    # Each owned row starts from one local row. All others are sent, if only to this same rank.
    candidates = np.flatnonzero((rows.numbers >= first) & (rows.numbers < first + rows.owned))
    chosen = np.empty(rows.owned, dtype=candidates.dtype)
    chosen[rows.numbers[candidates] - first] = candidates
    is_sent = rows.numbers >= 0
    is_sent[chosen] = False
    mine = renumbered(chosen)
    if comm.size > 1 or is_sent.any():
        theirs = renumbered(np.flatnonzero(is_sent)).tocoo()
        i = rows.numbers[is_sent][theirs.row]
        parcels = (np.flatnonzero((i >= a) & (i < b)) for a, b in pairwise(starts))
        received = comm.alltoall([(i[p], theirs.col[p], theirs.data[p]) for p in parcels])
        i, j, values = map(np.concatenate, zip(*received, strict=True))
        mine += sparse.csr_array((values, ((i - first).astype(j.dtype), j)), mine.shape)
    indices = (array.astype(PETSc.IntType, copy=False) for array in (mine.indptr, mine.indices))
    sizes = (rows.owned, int(starts[-1])), (columns.owned, width)
    create = PETSc.Mat().createAIJWithArrays if comm.size == 1 else PETSc.Mat().createAIJ
    matrix = create(sizes, csr=(*indices, mine.data), comm=comm)
    # PETSc would take the empty rows for blocks, and so multiply at a third of the speed.
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    matrix.setAttr("owned rows", mine)
    return matrix


def scatter_matrix(
    rows: IntArray, columns: IntArray, values: np.ndarray | float, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the local sparse matrix with the given entries, which are broadcast and summed."""
    indices = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    i, j, entries = (array.ravel() for array in np.broadcast_arrays(*indices, values))
    return sparse.csr_array((entries, (i, j)), shape, dtype=float)


def diagonal_matrix(selected: BoolArray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the local sparse matrix that copies the selected entries and zeroes the rest."""
    entries = np.flatnonzero(selected).astype(np.int32)
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    starts[entries + 1] = 1
    return sparse.csr_array((np.ones(len(entries)), entries, starts.cumsum(out=starts)), shape)
