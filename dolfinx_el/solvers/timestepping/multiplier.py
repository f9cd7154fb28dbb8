"""The pressure of a flow in time, which the steps do not need, and so compute only on demand."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.solvers.timestepping.history import History, store
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

type Imbalance = Callable[[Patch | None], FloatArray]  # gives an assembled residual in a patch


class Deferred(NamedTuple):
    """A stage's multiplier, as the residual that it balances, and the factor of that residual."""

    imbalance: Imbalance
    scale: float


class Multiplier:
    """The Lagrange multiplier of a field's constraints, now and at the last two stages.

    Args:
        function: Takes the present value.
        subspace: The field's, which recovers the multiplier from a residual.
        scale: By which the equation has been divided.

    Attributes:
        is_read: Whether it has been computed after any step, and so is likely to be after the next.
    """

    def __init__(
        self, function: fem.Function, subspace: DivergenceFreeSubspace, scale: fem.Constant
    ) -> None:
        self._now, self._subspace, self._scale = function, subspace, scale
        self._scratch, *self._stages = (fem.Function(function.function_space) for _ in range(3))
        self._pending: tuple[Sequence[float], Sequence[Deferred | FloatArray]] | None = None
        # To compute it is collective, and a script may well read it on one rank only.
        self._is_shared = self.is_read = function.function_space.mesh.comm.size > 1

    def share(self) -> list[fem.Function]:
        """Return the functions for now and for the stages, and keep them current from here on.

        Whoever holds one, such as a form or a writer, can read it without our knowing.
        """
        self._is_shared = True
        self.update()
        return [self._now, *self._stages]

    def defer(self, imbalance: Imbalance) -> Deferred:
        """Return a stage's multiplier, to be computed if it is read."""
        return Deferred(imbalance, float(self._scale))

    def history(self) -> Sequence[Deferred | FloatArray]:
        """Return the values at the last stages, newest first."""
        return self._pending[1] if self._pending else [p.x.array.copy() for p in self._stages]

    def accept(self, ages: Sequence[float], history: Sequence[Deferred | FloatArray]) -> None:
        """Take the stages of a new step."""
        self._pending = ages, history
        if self._is_shared:
            self.update()

    def deferred(self) -> Deferred | None:
        """Return the present value, if it is that of a stage and has yet to be computed."""
        if not self._pending:
            return None
        (age, *_), (newest, *_) = self._pending
        return newest if age == 0 and isinstance(newest, Deferred) else None

    def update(self) -> None:
        """Compute what has been deferred."""
        if self._pending:
            ages, history = self._pending
            values = [self._compute(p) if isinstance(p, Deferred) else p for p in history]
            self._now.x.array[:] = History(ages, values).newest(2).present()
            store(values, [p.x.array for p in self._stages])
            self._pending, self.is_read = None, True

    def _compute(self, deferred: Deferred) -> FloatArray:
        subspace = self._subspace
        with subspace.triangulation.map.restored(subspace.space.mesh):  # in case it has moved since
            subspace.recover_pressure(deferred.scale * deferred.imbalance(None), self._scratch)
        return self._scratch.x.array.copy()
