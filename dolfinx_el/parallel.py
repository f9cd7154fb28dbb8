"""Reductions, and errors and warnings that reach every rank so that a job does not hang."""

import contextlib
import functools
import os
import pickle
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

# A warning points at the first frame outside these.
_NOT_THE_USERS = (
    os.path.dirname(__file__) + os.sep,
    *(os.path.splitext(module.__file__ or "?")[0] for module in (contextlib, functools)),
)


@dataclass
class _Block:
    """A `collective` block that is running, and the error with which other ranks have left it."""

    comm: MPI.Comm
    shared: Exception | None = None


_enclosing: ContextVar[_Block | None] = ContextVar("enclosing", default=None)


def collective(comm: MPI.Comm) -> contextlib.AbstractContextManager[None]:
    """Raise on every rank an error that the block raises on any.

    The block must not communicate: a rank that has left it would keep the others waiting. The
    exception is a call that itself begins with such a block, as `evaluate` in a user's function.
    """
    return contextlib.nullcontext() if comm.size == 1 else _sharing_errors(comm)


@contextlib.contextmanager
def _sharing_errors(comm: MPI.Comm) -> Iterator[None]:
    outer = _enclosing.get()
    if outer and same_ranks(comm, outer.comm):
        outer.shared = outer.shared or _meet(outer.comm, None, leaving=False)
        if outer.shared:
            raise outer.shared
    block = _Block(comm)
    error = None
    token = _enclosing.set(block)
    try:
        yield
    except Exception as raised:
        error = raised
    finally:
        _enclosing.reset(token)
    if error := block.shared or _meet(comm, error, leaving=True):
        raise error


def _meet(comm: MPI.Comm, error: Exception | None, leaving: bool) -> Exception | None:
    """Return the first rank's error, or one of its own if only some ranks are leaving a block."""
    state = [comm.size if error is None else comm.rank, leaving, not leaving]
    first, all_leave, all_stay = total(comm, state, MPI.MIN).tolist()
    if first < comm.size:
        shared = comm.bcast(_portable(error) if error else None, root=first)
        return error if comm.rank == first else shared
    if all_leave or all_stay:
        return None
    return RuntimeError(
        "A function of x makes a collective call, such as dolfinx_el.evaluate, on some ranks "
        "only. Make the call on every rank, with an empty array of points if need be."
    )


def same_ranks(comm: MPI.Comm, other: MPI.Comm) -> bool:
    """Return whether two communicators hold the same ranks in the same order."""
    return comm.Compare(other) in (MPI.IDENT, MPI.CONGRUENT)


def warn(comm: MPI.Comm, message: str | None) -> None:
    """Warn on every rank, at the user's line, if any rank has a message. Collective."""
    if anywhere(comm, bool(message)):
        first = next(filter(None, comm.allgather(message)))
        warnings.warn(first, skip_file_prefixes=_NOT_THE_USERS, stacklevel=2)


def warn_if_ranks_differ(comm: MPI.Comm, name: str, values: list[np.ndarray]) -> None:
    """Warn if numbers that stand for the whole mesh differ between ranks beyond round-off."""
    if comm.size == 1:
        return
    message = None
    for mine, first in zip(values, comm.bcast(values), strict=False):
        noise = 1e-10 * np.abs(first).max(initial=0)
        if mine.shape == first.shape and np.any(np.abs(mine - first) > noise):
            message = (
                f"{name} differs between ranks: it is {first.tolist()} on rank 0 and "
                f"{mine.tolist()} on rank {comm.rank}, so the result depends on the partition. "
                "Give every rank the same value, by comm.allreduce or comm.bcast."
            )
    warn(comm, message)


def is_same_everywhere(comm: MPI.Comm, argument: object) -> bool:
    """Return whether all ranks have given the same small argument, so that they judge it alike."""
    return len(set(comm.allgather(repr(argument)))) == 1


def _portable(error: Exception) -> Exception:
    """Return the error, or a stand-in with its message if it cannot travel between ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def anywhere(comm: MPI.Comm, condition: npt.ArrayLike) -> bool:
    """Return whether any entry of `condition` holds on any rank."""
    here = condition if isinstance(condition, bool) else bool(np.asarray(condition).any())
    return here if comm.size == 1 else bool(total(comm, here, MPI.LOR))


def total(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Return the entrywise sum (or other reduction) of an array over all ranks."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """Return the largest magnitude of any rank's values: 0 without any, and NaN if one is NaN."""
    here = float(np.abs(np.asarray(values)).max(initial=0))
    return here if comm.size == 1 else float(np.max(comm.allgather(here)))


def offset(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the counts on the ranks before this one."""
    return sum(comm.allgather(count)[: comm.rank])


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return every rank's rows, in rank order, on every rank. Meant for short lists."""
    return np.concatenate([rows] if comm.size == 1 else comm.allgather(rows))
