"""The lengths of time steps: as given, or chosen to meet a tolerance."""

import math

import numpy as np
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.timestepping.state import State

SLACK = 1e-6  # of a step, by which it may be stretched to reach the final time
_AIM = 0.6  # of the tolerance. A higher aim gives longer steps, but more of them are rejected
_NEAR = 0.85  # of the tolerance. An accepted step with a larger error is shortened
# A step changes by whole powers of this. A smaller change would not pay for a new factorisation,
# and with whole powers the error of the solves has no say in the times.
_NOTCH = 2 ** (1 / 3)
_LEAST_FACTOR = 1 / 8
# As fractions of the longest step: below the first, the data is taken to jump, and the scheme
# starts afresh. Below the second, the run stops.
_AT_A_JUMP = 1e-4
_COLLAPSED = 1e-12


def relative_error(errors: FloatArray, scales: FloatArray) -> float:
    """Return the largest of the fields' errors over their scales. NaN counts as infinite."""
    with np.errstate(divide="ignore"):
        largest = float(np.max(errors[errors != 0] / scales[errors != 0], initial=0.0))
    return math.inf if math.isnan(largest) else largest


def factor(excess: float, order: int, growth: float) -> float:
    """Return by what to multiply a step whose error is some multiple of the tolerance."""
    ideal = (_AIM / max(excess, 1e-30)) ** (1 / order)
    if ideal < 1 and excess <= _NEAR:
        return 1.0
    notches = math.floor(math.log(min(max(ideal, _LEAST_FACTOR), growth), _NOTCH) + 1e-9)
    return _NOTCH**notches


def scales_from_rest(before: FloatArray, rejected: FloatArray) -> FloatArray:
    """Return the fields' scales after a rejected step, given those before it and those in it.

    A field that leaves rest has the same relative error however short the step. So it takes a
    hundredth of the size that it has reached in the rejected one.
    """
    return np.where(before < 1e-6 * rejected, 0.01 * rejected, before)


def is_tiny(state: State, length: float) -> bool:
    """Return whether a step is so short that its rejection is put down to a jump of the data."""
    return length < _AT_A_JUMP * state.longest


def has_collapsed(state: State, dt: float) -> bool:
    """Return whether a step is too short to go on with."""
    return state.longest > 0 and dt < max(_COLLAPSED * state.longest, 1e-13 * abs(state.t))


def require_no_collapse(state: State, dt: float, tolerance: float) -> None:
    """Raise RuntimeError if a step is too short to go on with."""
    if has_collapsed(state, dt):
        raise RuntimeError(
            f"The time step has collapsed to {dt:.3g} at t = {state.t:.9g}, under the tolerance "
            f"{tolerance:g}. The flow or its data may blow up there. If not, raise the tolerance."
        )


def next_step(t: float, dt: float, until: float, evenly: bool) -> tuple[float, float]:
    """Return a step's end and length. With `evenly`, the last two steps share what is left."""
    if t + dt > until - SLACK * dt:
        return until, until - t
    length = (until - t) / 2 if evenly and t + 2 * dt > until else dt
    end = float(f"{t + length:.15g}")  # so that three steps of 0.1 end at 0.3
    gap = abs(end - t - length)
    if not gap < length / 2:
        raise ValueError(f"The time step dt = {dt:g} is lost in the round-off of t = {t:g}.")
    return end, end - t if gap > SLACK * length else length  # or the clock would drift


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
