"""The test by which every iteration on a stage stops.

If an iteration contracts at the rate ρ, a correction c leaves the error c ρ / (1 − ρ) (Hairer and
Wanner, Solving Ordinary Differential Equations II, Section IV.8). Here ρ is the slower of the rates
at which the corrections and the residuals fall. So a matrix that is far too stiff, whose
corrections are all tiny, cannot pass for converged.

Nothing is put down to round-off until a residual has ceased to fall. The round-off is then
measured, and counts only for a field whose residual lies within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.solvers.implicit.stage import Iterate, Stage

SLOW = 0.5  # a rate above this gives no estimate of the error, and may be due to round-off
_TIGHTEST = 1e-11  # of a field's size: no solve aims lower unless its tolerance does
_NEGLIGIBLE = 1e-14  # of a correction: a solution that is smaller still counts as being this large
_WINDOW = 3  # iterations over which progress is judged, since single ones are erratic


class Accuracy(NamedTuple):
    """The error in L² that a solve may leave in each field.

    Attributes:
        tolerance: The most, over the field's size.
        fraction: The most, over the error of the guess.
        scales: The least size at which each field is taken.
    """

    tolerance: float
    fraction: float = 1.0
    scales: FloatArray | float = 0.0

    def goals(self, sizes: FloatArray, of_guess: FloatArray) -> FloatArray:
        """Return those errors, given the fields' sizes and the guess's errors."""
        sizes = np.maximum(np.maximum(sizes, self.scales), _NEGLIGIBLE * of_guess)
        least = min(_TIGHTEST, self.tolerance) * sizes
        return np.clip(self.fraction * of_guess, least, self.tolerance * sizes)


class Convergence:
    """The norms of an iteration's residuals and corrections, field by field.

    Args:
        stage: The equation.
        inverse: Gives the values that about balance a reduced vector.
        accuracy: What is aimed at.

    Attributes:
        sizes: The fields' present sizes. An iteration sets them, unless the scales will do.
    """

    def __init__(
        self, stage: Stage, inverse: Callable[[FloatArray], FloatArray], accuracy: Accuracy
    ) -> None:
        self._stage = stage
        self._inverse = inverse
        self._accuracy = accuracy
        self.sizes = np.zeros(len(stage.equations.fields))
        self._residuals: list[FloatArray] = []
        self._corrections: list[FloatArray] = []
        self.forget_round_off()

    def forget_round_off(self) -> None:
        """Measure the round-off anew when it is next in question."""
        self._residual_noise = np.zeros_like(self.sizes)
        self._correction_noise = np.zeros_like(self.sizes)

    def add_iterate(self, iterate: Iterate) -> bool:
        """Note an iterate's residual, and return whether it is finite."""
        norms = self._stage.equations.residual_norms(iterate.residual)
        self._residuals.append(norms)
        if not np.isfinite(norms).all():
            return False
        # The first correction of one field may well raise another's residual.
        may_stagnate = len(self._residuals) > min(len(norms), 2)
        if may_stagnate and np.any(
            (norms > SLOW * self._residuals[-2]) & ~self._is_explained(norms)
        ):
            self.measure_round_off(iterate)
        return True

    def add_correction(self, norms: FloatArray) -> None:
        """Note the L² norms of a correction."""
        self._corrections.append(norms)

    def measure_round_off(self, iterate: Iterate) -> None:
        """Find the round-off in the last iterate's residual, and in a correction for it."""
        equations = self._stage.equations
        sample = self._stage.round_off(iterate)
        self._residual_noise = np.nan_to_num(equations.residual_norms(sample), posinf=0.0)
        is_within = self._residuals[-1] <= self._residual_noise
        if is_within.any():
            self._correction_noise = is_within * equations.norms(self._inverse(sample))

    @property
    def goals(self) -> FloatArray:
        """The error that may be left in each field. It is infinite for one that is still zero."""
        goals = self._accuracy.goals(self.sizes, np.max(self._corrections, axis=0))
        goals = np.maximum(goals, self._correction_noise)
        return np.where(goals > 0, goals, np.inf)

    @property
    def is_round_off(self) -> bool:
        """Whether the last residual is zero, or has been found to be round-off, in all fields."""
        return bool(np.all(self._residuals[-1] <= self._residual_noise))

    @property
    def residual_ratio(self) -> float:
        """What the last iteration has left of the residual."""
        return self._residual_ratio(1)

    def is_reached(self) -> bool:
        """Return whether the last correction has left an error within the goals."""
        *earlier, last = self._relative_corrections()  # in which unit a goal is 1
        rate = self._residual_ratio(1)
        if last > 1:
            rate = max(rate, last / earlier[-1] if earlier and earlier[-1] else 1.0)
        if earlier:  # The correction should have fallen only as far as the residual that it is for.
            last = max(last, earlier[-1] * self._residual_ratio(1, len(self._corrections)))
        return bool(rate <= SLOW and last * rate <= 1 - rate)

    def has_diverged(self) -> bool:
        """Return whether a correction above the goals has far outgrown the first one."""
        first, *later = self._relative_corrections()
        return max(later, default=0.0) > max(first / SLOW, 1)

    def has_stalled(self, least_gain: float) -> bool:
        """Return whether the last few iterations have each gained less than a factor."""
        corrections = self._relative_corrections()
        if len(corrections) <= _WINDOW:
            return False
        wanted = least_gain**-_WINDOW
        is_slow = corrections[-1] > max(wanted * corrections[-1 - _WINDOW], 1)
        return is_slow or self._residual_ratio(_WINDOW) > wanted

    def _is_explained(self, norms: FloatArray) -> BoolArray:
        """Return in which fields the round-off is known, or known to be below a residual."""
        noise = self._residual_noise
        return (self._correction_noise > 0) | ((noise > 0) & (norms > noise))

    def _relative_corrections(self) -> list[float]:
        """Return each correction over the goal, in the field in which that is largest."""
        return np.max(self._corrections / self.goals, axis=1).tolist()

    def _residual_ratio(self, iterations: int, count: int | None = None) -> float:
        """Return what some iterations have left of the residuals that exceed round-off.

        They are the last iterations, or the last among the first `count` residuals.
        """
        history = np.array(self._residuals[:count])
        history = history[:, history[-1] > self._residual_noise]
        if not history.size:
            return 0.0
        if len(history) <= iterations:
            return 1.0
        relative = np.max(history / history.max(axis=0), axis=1)
        before = relative[-1 - iterations]
        return float(relative[-1] / before) if before else np.inf
