"""Newton's method for coupled fields whose equations are in different units."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.lagged_newton import LaggedNewton

_IMBALANCE = 100  # between the equations' weighted sizes: less would cost more factorisations
_PERTURBATION = 1e-6


class BalancedNewton(LaggedNewton):
    """Weights each further equation so that its terms are about as large as the first one's.

    Newton's method stops by the norm of the whole residual. Without weights, the equation of a
    trace concentration could lie below the round-off of the momentum, and never be solved.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._weights = np.ones(len(self._functions))

    def solve(self) -> None:
        """Solve, and go on with new weights if the solution shows that they were far off."""
        self._rebalance()
        super().solve()

    def _needs_another_round(self) -> bool:
        return self._rebalance() or super()._needs_another_round()

    def _residuals(self) -> list[FloatArray]:
        return [w * r for w, r in zip(self._weights, super()._residuals(), strict=True)]

    def _assemble_matrices(self, ksp: PETSc.KSP) -> None:
        super()._assemble_matrices(ksp)
        if (self._weights != 1).any():
            rows = self._x.duplicate()
            for weight, part in zip(self._weights, self._unknowns.split(rows.array), strict=True):
                part[:] = weight
            self._operator.matrix.diagonalScale(L=rows)
            rows.destroy()

    def _rebalance(self) -> bool:
        """Choose the weights anew if the equations are out of balance, and return whether so."""
        sizes = self._sizes()
        if not (np.isfinite(sizes).all() and sizes[0]):
            return False
        ratios = sizes[0] / np.where(sizes > 0, sizes, sizes[0])
        if is_off := np.abs(np.log(ratios)).max() > np.log(_IMBALANCE):
            self._weights, self.is_factorised = self._weights * ratios, False
        return bool(is_off)

    def _sizes(self) -> FloatArray:
        """Return the size of each equation's terms, from its response to noise in the unknowns."""
        saved, rng = [u.x.array.copy() for u in self._functions], np.random.default_rng(0)
        for u in self._functions:
            u.x.array[:] *= 1 + _PERTURBATION * rng.uniform(-1, 1, len(u.x.array))
            u.x.scatter_forward()
        self._reduce(self._residuals(), self._b)
        perturbed = self._b.array_r.copy()
        for u, values in zip(self._functions, saved, strict=True):
            u.x.array[:] = values
        self._reduce(residuals := self._residuals(), self._b)
        squares = self._b.array_r**2 + ((perturbed - self._b.array_r) / _PERTURBATION) ** 2
        # A force that the pressure balances shows only before the reduction, but leaves round-off.
        parts = zip(self._unknowns.split(squares), residuals, strict=True)
        return np.sqrt(total(self._comm, [part.sum() + whole @ whole for part, whole in parts]))
