"""Look up rows by key in a table that is spread over the ranks in any way."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.geometry.route import Route


def hash_rows(rows: FloatArray) -> npt.NDArray[np.uint64]:
    """Return a 64-bit hash of each row's bits. The checkpoint format depends on its values."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.view(np.uint64).T:  # one round of SplitMix64 for each
        z = (hashes ^ column) + np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
        hashes = z ^ z >> 31
    return hashes


def look_up(comm: MPI.Comm, table: FloatArray, keys: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Fetch the rows that start with the given keys.

    Each row and each key is sent to the rank that the key's hash names, and they are matched there.

    Args:
        comm: The ranks that hold the table.
        table: This rank's rows, shape (rows, columns).
        keys: The leading columns of the rows that this rank wants, shape (keys, width).

    Returns:
        A row for each key, shape (keys, columns), and whether it was found.
    """
    width = keys.shape[1]
    table = _route(comm, table[:, :width]).send(table)
    route = _route(comm, keys)
    asked = route.send(keys)

    answers = np.full((len(asked), table.shape[1]), np.nan)
    if len(table):
        held = _as_bytes(table[:, :width])
        order = held.argsort()
        answers = table[order.take(held[order].searchsorted(_as_bytes(asked)), mode="clip")]
    rows = route.send_back(answers)
    return rows, (rows[:, :width] == keys).all(axis=1)


def _route(comm: MPI.Comm, keys: FloatArray) -> Route:
    return Route(comm, (hash_rows(keys) % comm.size).astype(np.intp))


def _as_bytes(rows: FloatArray) -> np.ndarray:
    """Return each row as one item that can be sorted."""
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel()
