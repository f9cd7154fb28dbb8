"""The equation σ M x + R(x) = b: a steady flow's, where σ = 0, or that of a stage in time."""

from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations

_TINY_LIFT = 1e-12  # of a field's largest DOF: one that is smaller need not be smoothed
_LAST_DIGITS = 4e-15  # of a number: what a few dozen operations may have changed in it


class ConvergenceError(RuntimeError):
    """A solve has found no solution. It may find one from a better guess, or in a shorter step."""


class Iterate(NamedTuple):
    """Some values, and the stage's equation there.

    Attributes:
        x: The values.
        left: The equation's left side, as a local vector.
        residual: Its residual, as a reduced vector.
    """

    x: FloatArray
    left: FloatArray
    residual: FloatArray


class Root(NamedTuple):
    """A stage's solution x, with its residual as a local vector, which vanishes on the subspace."""

    x: FloatArray
    residual: FloatArray


class Stage:
    """σ M (x − base) + R(x) = extra, with the data that the equations have last read.

    The load is reduced apart from the other terms. Its gradient part, such as gravity, then
    cancels once, and adds no noise to the iteration.

    Args:
        equations: M and R.
        shift: σ.
        base: The values from which the time derivative is taken, unless σ is 0.
        extra: A local vector, if any.
        load: A local vector in place of the equations' load.
        gives_pressure: Whether the residual at the solution is needed too.

    Attributes:
        right: The load, `extra` and σ M base together, as a local vector.
        fault: The message of the last error that the data has raised at an iterate, if any.
    """

    def __init__(
        self,
        equations: Equations,
        shift: float = 0.0,
        base: FloatArray | None = None,
        extra: FloatArray | None = None,
        load: FloatArray | None = None,
        gives_pressure: bool = True,
    ) -> None:
        self.equations = equations
        self.shift = shift
        self.gives_pressure = gives_pressure
        self.fault = ""
        parts = [equations.load() if load is None else load]
        if base is not None:
            parts.append(shift * equations.mass(base))
        if extra is not None:
            parts.append(extra)
        self.right = np.sum(parts, axis=0)
        self._reduced_right = np.sum([equations.reduce(part) for part in parts], axis=0)

    def left(self, x: FloatArray) -> FloatArray:
        """Return the terms that depend on x, as a local vector."""
        return self.equations.left_side(x, self.shift)

    def lift(self, x: FloatArray) -> FloatArray:
        """Return what some values lack to meet the conditions. It is not smooth."""
        return self.equations.constrained(x) - x

    def evaluate(self, x: FloatArray) -> Iterate:
        """Return the residual at x. It is NaN if the data is unusable there."""
        try:
            left = self.left(x)
        except ValueError as error:  # such as a negative viscosity, which fails this iterate only
            self.fault = str(error)
            left = np.full_like(x, np.nan)
        return Iterate(x, left, self.equations.reduce(left) - self._reduced_right)

    def begin(self, guess: FloatArray) -> tuple[Iterate, FloatArray | None]:
        """Return the iterate of a guess, and its lift, or None for a tiny one that is added."""
        lift = self.lift(guess)
        if self.equations.exceeds(lift, guess, _TINY_LIFT):
            return self.evaluate(guess), lift
        return self.evaluate(guess + lift), None

    def is_finite(self, iterate: Iterate) -> bool:
        """Return whether an iterate's residual has a finite norm."""
        return bool(np.isfinite(self.equations.residual_norms(iterate.residual)).all())

    def round_off(self, iterate: Iterate) -> FloatArray:
        """Return a sample of the round-off in an iterate's residual, as a reduced vector.

        It is the change that other last digits make, in x and in the equation's two sides.
        """
        digits = _LAST_DIGITS * self.equations.noise
        change = self.evaluate(iterate.x + digits * iterate.x).left - iterate.left
        return self.equations.reduce(change + digits * (np.abs(iterate.left) + np.abs(self.right)))
