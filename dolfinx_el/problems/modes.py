"""The pairs that an eigenproblem last found."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import collective

type Pairs = Sequence[tuple[float, fem.Function]]


def keep_pairs(values: FloatArray, modes: Sequence[fem.Function]) -> Pairs:
    """Return copies, which stay right whatever users do with theirs."""
    return [(float(value), mode.copy()) for value, mode in zip(values, modes, strict=True)]


def choose_pairs(comm: MPI.Comm, pairs: Pairs, mode: int | Sequence[int]) -> Pairs:
    """Return the pairs with an index, or with any of several."""
    if not pairs:
        raise RuntimeError("There are no modes yet. Solve first.")
    first = comm.bcast(repr(mode))
    with collective(comm):
        indices = np.atleast_1d(mode)
        is_valid = indices.ndim == 1 and indices.dtype.kind in "iu" and repr(mode) == first
        if not is_valid or not indices.size or not np.isin(indices, range(len(pairs))).all():
            raise ValueError(
                f"mode must be an index from 0 to {len(pairs) - 1} into the last solve's modes, or "
                f"a list of them, and the same on every rank, not {mode!r}."
            )
    return [pairs[index] for index in indices]
