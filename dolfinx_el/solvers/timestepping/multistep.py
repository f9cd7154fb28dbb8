"""The schemes of second order, which solve one stage in each step, and predict it from the past."""

import math

import numpy as np

from dolfinx_el.arrays import FloatArray, combine
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.stage import Stage
from dolfinx_el.solvers.timestepping.scheme import Result, Step, after
from dolfinx_el.solvers.timestepping.state import Node, interpolate

# An error estimate counts no age as more than this many times what it is with even steps. Else it
# would vanish for a short step after long ones, even if the data has changed in between.
_STALEST = 2


class BDF2:
    """The backward difference formula with variable steps. It damps what it cannot resolve."""

    error_order = 3
    growth = 2.0
    first_steps = 1
    solve_tolerance = 1e-5

    def take(self, step: Step) -> Result:
        """Meet the equations at the step's end, with the slope there of a parabola as ∂x/∂t."""
        start, length = step.start, step.length
        # The parabola passes through the new x, the present values and an earlier node's. Its slope
        # is shift × (x − base). The newer node is itself earlier only after the midpoint rule.
        earlier = next(node for node in start.nodes if node.age > 0)
        shift = 1 / length + 1 / (length + earlier.age)
        weight = length / (earlier.age * (length + earlier.age) * shift)
        base = start.x + weight * (start.x - earlier.x)

        guess = start.predict(length)
        step.source.read(step.end, guess)
        stage = Stage(step.solver.equations, shift, base)
        x, residual = step.solver.solve(stage, guess, start.x, step.accuracy)
        node = Node(0.0, x, shift * (x - base), step.source.pressure(residual))

        errors = None
        if step.measure:  # The prediction's error is a multiple of the same derivative (Milne).
            span = length + 2 * min(earlier.age, _STALEST * length)
            errors = step.measure(x - guess) / (shift * span)
        return Result(x, after(step, node), residual, errors)


class Midpoint:
    """The implicit midpoint rule. It damps nothing, so unresolved modes oscillate for ever."""

    error_order = 3
    growth = 2.0
    first_steps = 2
    solve_tolerance = 1e-12  # so as to conserve energy, also under a tolerance

    def take(self, step: Step) -> Result:
        """Meet the equations halfway through the step, and the conditions at its end."""
        start = step.start
        half = step.length / 2
        guess = start.predict(half)
        step.source.read(step.end, 2 * guess - start.x)
        step.source.read(step.end - half, guess, conditions=False)
        stage = _MiddleStage(step.solver.equations, 1 / half, start.x)
        accuracy = Accuracy(self.solve_tolerance, scales=step.accuracy.scales)
        middle, residual = step.solver.solve(stage, guess, start.x, accuracy)
        node = Node(half, middle, (middle - start.x) / half, step.source.pressure(residual))
        x = 2 * middle - start.x

        errors = None
        if step.measure:
            of_rates = self._error_of_rates(step, node)
            of_data = self._error_of_data(step, middle)
            errors = np.maximum(step.measure(of_rates), step.measure(of_data))
        step.source.read(step.end, x, conditions=False)
        return Result(x, after(step, node), None, errors)

    def _error_of_rates(self, step: Step, node: Node) -> FloatArray:
        """Return x‴ length³ / 12, from the second difference of the rates."""
        nodes, length = step.start.nodes, step.length
        predicted = interpolate([-n.age for n in nodes], [n.rate for n in nodes], length / 2)
        ages = (min(n.age / length, _STALEST * (i + 0.5)) for i, n in enumerate(nodes))
        return (node.rate - predicted) * length / (6 * math.prod(0.5 + age for age in ages))

    def _error_of_data(self, step: Step, x: FloatArray) -> FloatArray:
        """Return how far Simpson's rule would differ, which sees a jump in the second half too."""
        residuals = []
        for t in np.nextafter(step.start.t, np.inf), step.end - step.length / 2, step.end:
            step.source.read(t, x, conditions=False)
            residuals.append(Stage(step.solver.equations).evaluate(x).residual)
        # The rules differ by length / 6 of this bend, and the stage's matrix is about 2 M / length.
        return step.solver.inverse(combine([1, -2, 1], residuals)) / 3


class _MiddleStage(Stage):
    """A stage whose solution lies halfway between some values and ones that meet the conditions."""

    def __init__(self, equations: Equations, shift: float, start: FloatArray) -> None:
        super().__init__(equations, shift, start)
        self._start = start

    def lift(self, x: FloatArray) -> FloatArray:
        return super().lift(2 * x - self._start) / 2
