"""Questions that each go to one rank, and the answers that come back."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_el.arrays import IntArray


class Route:
    """The way of some rows, of any shape and type, to a given rank for each. Collective."""

    def __init__(self, comm: MPI.Comm, ranks: IntArray) -> None:
        self._comm = comm
        self._order = ranks.argsort(kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that all ranks send to this one."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def send_back(self, answers: np.ndarray) -> np.ndarray:
        """Answer each row that `send` returned, and return the answers to this rank's own rows."""
        return self._exchange(answers, self._received, self._sent)[self._order.argsort()]

    def _exchange(self, rows: np.ndarray, sent: IntArray, received: IntArray) -> np.ndarray:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result
