"""What the eigenproblems of flows and of plates share."""

from collections.abc import Sequence

from slepc4py import SLEPc

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import is_same_everywhere
from dolfinx_el.snapshot import Snapshot, require_unchanged
from dolfinx_el.solvers.eigen import Eigensolver
from dolfinx_el.spaces.joined import values_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace

type Pairs = Sequence[tuple[float, fem.Function]]


class Eigenproblem:
    """A problem that keeps the eigenpairs of its last solve, for their error indicators."""

    _subspace: ConstrainedSubspace
    _eigensolver: Eigensolver
    _pairs: Pairs = ()

    @property
    def solver(self) -> SLEPc.EPS:
        """The eigensolver."""
        return self._eigensolver.solver

    def _solve(self, k: int, scale: float) -> tuple[FloatArray, list[fem.Function]]:
        """Solve, and keep copies, which stay right whatever users do with theirs."""
        values, modes = self._eigensolver.solve(k, scale)
        self._pairs = [(float(value), u.copy()) for value, u in zip(values, modes, strict=True)]
        self._conditions = Snapshot(values_among(self._subspace.bcs))
        return values, modes

    def _chosen_pairs(self, mode: int | Sequence[int]) -> Pairs:
        """Return the pairs with an index, or with any of several."""
        comm = self._subspace.comm
        count = len(self._pairs)
        if not count:
            raise RuntimeError("There are no modes yet. Solve first.")
        indices = np.atleast_1d(mode if is_same_everywhere(comm, mode) else -1)
        is_valid = indices.ndim == 1 and indices.dtype.kind in "iu" and indices.size
        if not is_valid or not np.isin(indices, range(count)).all():
            raise ValueError(
                f"mode must be an index from 0 to {count - 1} into the last solve's modes, or a "
                f"list of them, and the same on every rank, not {mode!r}."
            )
        require_unchanged(comm, self._conditions)
        return [self._pairs[index] for index in indices]
