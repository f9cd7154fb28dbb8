"""Defect correction: the iteration x ← x − A⁻¹ (residual at x), for a matrix A near the Jacobian.

From a good guess, it needs one residual and one triangular solve for each iteration, and nothing
else. Every iterate but the first meets the conditions exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.implicit.anderson import Anderson
from dolfinx_el.solvers.implicit.convergence import Accuracy, Convergence
from dolfinx_el.solvers.implicit.stage import Iterate, Stage

_MOST_ITERATIONS = 60


class Corrected(NamedTuple):
    """The last iterate, the correction that makes it a solution, and the iterations in all."""

    iterate: Iterate
    correction: FloatArray
    iterations: int


def correct_defects(
    stage: Stage,
    inverse: Callable[[FloatArray], FloatArray],
    guess: Iterate,
    first_correction: FloatArray,
    accuracy: Accuracy,
    least_gain: float,
) -> Corrected | None:
    """Iterate with Anderson's acceleration, and return the solution, or None after a stall.

    Args:
        stage: The equation.
        inverse: A⁻¹, from a reduced vector to values.
        guess: The first iterate.
        first_correction: Its correction, which also makes it meet the conditions.
        accuracy: What is aimed at.
        least_gain: The factor by which each iteration must reduce the error, on average.
    """
    equations = stage.equations
    anderson = Anderson(equations)
    convergence = Convergence(stage, inverse, accuracy)
    if not np.all(accuracy.scales):
        corrected = guess.x + first_correction
        convergence.sizes = equations.norms(equations.deviations(corrected, guess.x))
    convergence.add_iterate(guess)
    iterate, correction = guess, first_correction
    for iteration in range(1, _MOST_ITERATIONS + 1):
        norms = anderson.add(iterate.x, correction)
        if not np.isfinite(norms).all():
            break
        convergence.add_correction(norms)
        if convergence.has_diverged():  # Anderson might recover, but the last correction is plain.
            break
        if convergence.is_reached():
            return Corrected(iterate, correction, iteration)
        if convergence.has_stalled(least_gain):
            break
        iterate = stage.evaluate(anderson.next_iterate(convergence.goals))
        if not convergence.add_iterate(iterate):
            break
        correction = -inverse(iterate.residual)
    return None
