"""Steps that are too long for the fields to be solved for just once, each in its turn.

The velocity feels only a prediction of the fields after it. That is stable while a step resolves
the oscillations that pass between them, such as the gravity waves of a stratified fluid. A longer
step repeats its solves until the prediction and the result agree, so the coupling is implicit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.anderson import accelerate
from dolfinx_el.solvers.timestepping.field import Field, Past
from dolfinx_el.solvers.timestepping.lagged_lu import BlowUp

# The phase, in radians, by which such an oscillation may advance in a step with one round of
# solves. The schemes become unstable between 0.6 and 2.
LARGEST_PHASE = 0.5
# The iteration stops at this fraction of its change of the prediction, or at round-off. A stall
# restarts it, however small the correction: one that is left in every step would grow. Only when
# the restarts are used up is a stall at a small correction put down to round-off.
_FRACTION, _ROUND_OFF, _STALLED_ROUND_OFF, _RESTARTS = 0.02, 1e-14, 1e-13, 4


def iterate(fields: Sequence[Field], solve: Callable[[], list[Past]], phase: float) -> list[Past]:
    """Return the result of `solve` once it leaves all the fields but the first as it found them.

    Args:
        fields: The unknowns, which hold their predictions.
        solve: Solves for each field in turn, from the values that they hold.
        phase: The fastest oscillation's frequency, times the step.
    """
    others = [field.u.x.array for field in fields[1:]]
    guess, ends = np.concatenate(others), np.cumsum([len(values) for values in others])[:-1]
    comm, after = fields[0].u.function_space.mesh.comm, solve()
    sizes = [past.size or 1.0 for past in after[1:]]
    damping = 1 / (1 + phase**2)  # without which the first corrections would grow

    def weigh(values: FloatArray) -> FloatArray:
        parts = zip(fields[1:], np.split(values, ends), sizes, strict=True)
        return np.concatenate([f.mass(part) / size**2 for f, part, size in parts])

    def correct(values: FloatArray) -> FloatArray:
        nonlocal after
        if values is not guess:
            for array, part in zip(others, np.split(values, ends), strict=True):
                array[:] = part
            after = solve()
        return damping * (np.concatenate(others) - values)

    start, smallest = guess, np.inf
    for _ in range(_RESTARTS):
        for last in accelerate(comm, correct, start, weigh, least_gain=1.0):
            change = np.sqrt(abs(comm.allreduce((last.x - guess) @ weigh(last.x - guess))))
            if last.size / damping <= _FRACTION * change + _ROUND_OFF:
                return after
        start, smallest = last.x + last.correction, min(smallest, last.size)
    if smallest <= _STALLED_ROUND_OFF:
        return after
    raise BlowUp(f"the step is {phase:.3g} times the time scale of the buoyancy")
