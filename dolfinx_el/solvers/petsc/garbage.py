"""Frees the memory of problems that have been dropped.

Freeing a parallel object is collective, but Python drops objects at different moments on
different ranks. So petsc4py only sets them aside, with their communicator, and every mesh has its
own. Each new problem clears out what has been set aside on communicators of the same ranks.
PETSc loses track of objects that are set aside while it does so. Hence no PETSc object may hold
another by way of Python: callbacks take weak references.

UFL's algorithms also leave reference cycles that hold whole meshes. Python's collector goes by the
number of objects, not their size, and would let hundreds pile up. So it is run by the cells. It
is also run if many problems linger, since each may hold a hundred of MPICH's 2,048 communicators.
"""

import ctypes
import gc
import weakref

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.mesh import Mesh

from dolfinx_el.parallel import same_ranks, total

# Each mesh that has had a problem, and an empty vector that keeps its communicator alive.
_watched: list[tuple[weakref.ref, PETSc.Vec]] = []
_problems: weakref.WeakSet[object] = weakref.WeakSet()
_uncollected: list[float] = []  # the cells per rank of each problem since the collector last ran
_MANY_CELLS = 50_000
_MANY_PROBLEMS = 6
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
_MANY_DOFS = 200_000


def collect_and_watch(owner: object, mesh: Mesh) -> None:
    """Free what earlier owners left behind, and note a new one. Collective."""
    comm = mesh.comm
    if sum(_uncollected) > _MANY_CELLS or min(len(_uncollected), len(_problems)) > _MANY_PROBLEMS:
        gc.collect()
        _uncollected.clear()
    _uncollected.append(mesh.topology.index_map(mesh.topology.dim).size_global / comm.size)
    _problems.add(owner)

    ours = [entry for entry in _watched if same_ranks(comm, entry[1].getComm().tompi4py())]
    dropped = total(comm, [int(earlier() is None) for earlier, _ in ours] + [0], MPI.MIN)
    for entry, everywhere in zip(ours, dropped, strict=False):
        PETSc.garbage_cleanup(entry[1].getComm())
        if everywhere:
            _watched[:] = [other for other in _watched if other is not entry]
            entry[1].destroy()
    if not any(earlier() is mesh for earlier, _ in ours):
        _watched.append((weakref.ref(mesh), PETSc.Vec().create(comm)))


def return_freed_memory(local_dofs: int) -> None:
    """Hand freed memory back to the system after a large assembly, where the C library is GNU's.

    It would otherwise keep what the set-up's temporaries used, which is as much as a third of the
    factorisation's needs and too scattered to be of use to it. A small problem has nothing to
    gain, and a loop over many would grow: MPI's UCX transport keeps a record of every piece.
    """
    if _trim and local_dofs > _MANY_DOFS:
        _trim(0)
