"""The lengths of time steps: as given, or chosen to meet a tolerance."""

import math

from ufl.core.expr import Expr

from dolfinx_el.solvers.timestepping.blow_up import BlowUpMonitor
from dolfinx_el.solvers.timestepping.lagged_lu import BlowUp
from dolfinx_el.solvers.timestepping.stepper import Stepper

SLACK = 1e-6  # of a step, by which it may be stretched to reach the final time
_AIM = 0.5  # of the tolerance. A higher aim gives longer steps, but more of them are rejected
_WORTH_GROWING = 1.25  # a smaller gain would not pay for a new factorisation
# As fractions of the longest step: below the first, the data is taken to jump, and the scheme
# starts afresh. Below the second, the run stops.
_AT_A_JUMP, _COLLAPSED = 1e-4, 1e-12


class StepControl:
    """Takes steps, and judges them.

    Attributes:
        longest: The longest step that has been tried.
    """

    def __init__(self, longest: float = 0.0) -> None:
        self.longest, self._monitor = longest, BlowUpMonitor()

    def step(
        self, stepper: Stepper, t: float, dt: float, tolerance: float | None, until: float
    ) -> tuple[float, float]:
        """Take one step from t, not beyond `until`. Return the new time and the next dt.

        Raises:
            RuntimeError: If the step fails or collapses. The stepper is then as it was.
        """
        longest, afresh, dt = self.longest, False, checked_step(dt)
        scales = [field.largest or field.norm(field.values) for field in stepper.fields]
        while True:
            if tolerance and longest and dt < max(_COLLAPSED * longest, 1e-13 * abs(t)):
                raise RuntimeError(
                    f"The time step has collapsed to {dt:.3g} at t = {t:.9g}, under the tolerance "
                    f"{tolerance:g}. The flow or its data may blow up there. If not, raise the "
                    "tolerance."
                )
            end, length = _next_step(t, dt, until, evenly=tolerance is not None)
            longest = max(longest, length)
            try:
                trial = stepper.attempt(end, length, tolerance, afresh)
            except (RuntimeError, ValueError) as error:
                if tolerance and isinstance(error, BlowUp) and length > _AT_A_JUMP * longest:
                    dt = length / 10
                    continue
                raise RuntimeError(
                    f"The step from t = {t:.9g} to t = {end:.9g} failed. {error}"
                ) from error
            if tolerance is None:
                self._monitor.observe(stepper.fields[0], trial.pasts[0], end, length)
                break
            sizes = [past.size for past in trial.pasts]
            excess = max(map(_relative, trial.errors, sizes, scales)) / tolerance
            factor = (_AIM / max(excess, 1e-30)) ** (1 / trial.order)
            if excess <= 1:
                if excess > 0.8:
                    dt = length * factor
                elif factor > _WORTH_GROWING:
                    dt = max(dt, length * min(factor, stepper.scheme.growth))
                break
            # A flow that leaves rest has the same relative error however short the step. So take
            # the scale from the size that it reached in the rejected one.
            scales = [
                0.01 * new if old < 1e-6 * new else old
                for old, new in zip(scales, sizes, strict=True)
            ]
            if length < _AT_A_JUMP * longest and not afresh:
                dt = length  # since a shorter step would mostly end before the jump, not cross it
            else:
                dt = length * min(max(factor, 0.1), 0.8)
            afresh = dt < _AT_A_JUMP * longest  # across which the earlier values only mislead
        stepper.accept(trial)
        for field, scale, past in zip(stepper.fields, scales, trial.pasts, strict=True):
            field.largest = max(scale, past.size)
        self.longest = longest
        return end, dt


def checked_step(dt: float) -> float:
    """Return a step's length, or raise ValueError."""
    if isinstance(dt, Expr) or not 0 < dt < math.inf:
        raise ValueError(f"The time step dt must be a positive, finite number, not {dt}.")
    return float(dt)


def checked_tolerance(tolerance: float | None) -> float | None:
    """Return a tolerance, or raise ValueError."""
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise ValueError(f"The tolerance must be a positive number or None, not {tolerance}.")
    return tolerance


def _next_step(t: float, dt: float, until: float, evenly: bool) -> tuple[float, float]:
    """Return a step's end and length. With `evenly`, the last two steps share what is left."""
    if t + dt > until - SLACK * dt:
        return until, until - t
    length = (until - t) / 2 if evenly and t + 2 * dt > until else dt
    end = float(f"{t + length:.15g}")  # so that three steps of 0.1 end at 0.3
    if not (gap := abs(end - t - length)) < length / 2:
        raise ValueError(f"The time step dt = {dt:g} is lost in the round-off of t = {t:g}.")
    return end, end - t if gap > SLACK * length else length  # or the clock would drift


def _relative(error: float, size: float, scale: float) -> float:
    """Return a step's relative error. No step is better than round-off."""
    error, scale = max(error, 1e-16 * size), max(scale, size)
    return error / scale if scale else math.inf if error else 0.0
