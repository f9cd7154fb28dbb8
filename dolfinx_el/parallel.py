"""Reductions, and errors that reach every rank so that a job stops and does not hang."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import numpy.typing as npt


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that the block raises on any.

    The block must not communicate: a rank that has left it would keep the others waiting.
    """
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if error else None, root=first)
        raise error if error and comm.rank == first else shared


def _portable(error: Exception) -> Exception:
    """Return the error, or a stand-in with its message if it cannot travel between ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def anywhere(comm: MPI.Comm, condition: npt.ArrayLike) -> bool:
    """Return whether any entry of `condition` holds on any rank."""
    return bool(comm.allreduce(bool(np.any(condition)), MPI.LOR))


def total(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Return the entrywise sum (or other reduction) of an array over all ranks."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def offset(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the counts on the ranks before this one."""
    return sum(comm.allgather(count)[: comm.rank])


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return every rank's rows, in rank order, on every rank. Meant for short lists."""
    return np.concatenate(comm.allgather(rows))
