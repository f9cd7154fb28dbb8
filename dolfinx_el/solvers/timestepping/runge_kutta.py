"""Runge–Kutta schemes whose implicit stages share one σ, and whose last stage ends the step.

The first stage is the step's start, and is explicit. Its rate k₀ = −M⁻¹R(x) is never solved for.
Each later rate is written as kᵢ = qᵢ + βᵢ k₀, with the βᵢ for which k₀ drops out of the stages'
values. Stage i is then

    σ M (x − baseᵢ) + R(x) = βᵢ R(start),    baseᵢ = start + length Σⱼ aᵢⱼ qⱼ  over 0 < j < i,

and qᵢ = σ (x − baseᵢ). The last β is zero in an L-stable scheme, so the last q is ∂x/∂t.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial

from dolfinx_el.arrays import FloatArray, combine
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.stage import Root, Stage
from dolfinx_el.solvers.timestepping.scheme import Result, Step, after
from dolfinx_el.solvers.timestepping.state import Node, State, interpolate

_WITHOUT_PAST = 1e-12  # the tolerance of a fixed step's solves, if their guess is no guide
# The factor of the estimate for a jump, in `_errors`. It is then at least a fifth of the true error
# wherever the jump falls, and lies below the embedded one in steps that resolve the solution.
_AT_JUMP = 3.0


class RungeKutta:
    """A scheme that needs no past, but uses one for its guesses.

    Args:
        rows: Those of its Butcher tableau after the first, up to the diagonal.
        order: Its order.
        embedded: The weights of a solution of one order less, without which it serves only fixed
            steps. They must give zero for the β, and there must be five or more.

    Attributes:
        tableau: All its rows, as a square matrix.
        times: Those of the stages, as shares of the step.
        error_weights: The last row less the embedded weights.
    """

    growth = 4.0
    first_steps = 0
    solve_tolerance = 5e-7

    def __init__(
        self, rows: Sequence[Sequence[float]], order: int, embedded: Sequence[float] | None = None
    ) -> None:
        size = len(rows) + 1
        self.error_order = order
        a = np.array([np.pad(row, (0, size - len(row))) for row in [[0.0], *rows]])
        c = a.sum(axis=1) / a[-1].sum()  # so that the last is exactly 1
        self.tableau = a
        self.times = c
        self._betas = np.concatenate([[1.0], -np.linalg.solve(a[1:, 1:], a[1:, 0])])
        if embedded is not None:
            # Like the error's weights, these give zero for the β, and so apply to q as to k.
            self.error_weights = a[-1] - embedded
            self._third_differences = scipy.linalg.null_space([self._betas, c**0, c, c**2]).T
            others = [self._betas, c**0, c, *self._third_differences]
            (self._second_difference,) = scipy.linalg.null_space(others).T

    def take(self, step: Step) -> Result:
        """Solve the stages in turn."""
        start, length = step.start, step.length
        shift = 1 / (self.tableau[-1, -1] * length)
        has_past = start.has_past_for(length)
        known_rates = _past_rates(start) if has_past else {}
        at_start = self._residual_at_start(step)

        x = start.x
        parts = [np.zeros_like(x)]  # the q
        flows = self._flows_of_stages(step)
        stages = zip(self.tableau[1:], self.times[1:], self._betas[1:], flows, strict=True)
        for row, time, beta, given in stages:
            step = step._replace(flows=given)
            base = start.x + combine(length * row[: len(parts)], parts)
            t = step.end - (1 - time) * length
            extra = None if at_start is None else beta * at_start
            if has_past:
                rate = _predict_rate(known_rates, time * length)
                guess = base + (rate - beta * start.rate) / shift
                root = _solve(step, t, guess, shift, base, extra, step.accuracy)
            else:
                root = self._solve_unguided(step, t, x, shift, base, extra)
            x = root.x
            parts.append(shift * (x - base))
            if has_past:
                known_rates[time * length] = parts[-1] + beta * start.rate

        end = Node(0.0, x, parts[-1], step.source.pressure(root.residual))
        nodes = after(step, end)
        if not has_past:  # The start's rate is then that of a parabola.
            nodes[1] = end._replace(
                age=length, x=start.x, rate=2 * (x - start.x) / length - end.rate
            )
        errors = self._errors(step, parts) if step.measure else None
        return Result(x, nodes, root.residual, errors)

    def _flows_of_stages(self, step: Step) -> list[FloatArray | None]:
        """Return the given flow rates as the tableau would integrate them from their slopes.

        The stages are only of second order, and to hold them to the exact flow rates would cost the
        step half an order (Carpenter, Gottlieb, Abarbanel and Don, SIAM J. Sci. Comput. 16, 1995).
        The last stage has the exact ones.
        """
        c = self.times
        start = np.nextafter(step.start.t, np.inf)
        if self.error_order <= 2 or not (first := step.source.given_flows(start)).size:
            return [None] * len(c[1:])
        changes = [step.source.given_flows(t) - first for t in step.end - (1 - c[1:]) * step.length]
        curve = polynomial.polyfit(c, [0 * first, *changes], len(c) - 1)
        slopes = polynomial.polyval(c, polynomial.polyder(curve)).T
        return [*(first + self.tableau[1:-1] @ slopes), None]

    def _residual_at_start(self, step: Step) -> FloatArray | None:
        """Return R(start) if a stage needs it. Data that jumps just then has its new value."""
        if not self._betas[1:].any():
            return None
        x = step.source.consistent(np.nextafter(step.start.t, np.inf), step.start.x)
        return step.solver.equations.residual(x)

    def _solve_unguided(
        self,
        step: Step,
        t: float,
        guess: FloatArray,
        shift: float,
        base: FloatArray,
        extra: FloatArray | None,
    ) -> Root:
        """Solve a stage from the last one's values.

        Data that is a Python function of the flow sees only the guess. So the stage is solved again
        from its solution, and each time gains an order, until that spoils the scheme's no more.
        """
        tolerance = step.accuracy.tolerance
        tolerance = tolerance / 100 if step.measure else min(_WITHOUT_PAST, tolerance)
        accuracy = Accuracy(tolerance, scales=step.accuracy.scales)
        for _ in range(max(self.error_order - 1, 2)):
            root = _solve(step, t, guess, shift, base, extra, accuracy)
            guess = root.x
        return root

    def _errors(self, step: Step, parts: Sequence[FloatArray]) -> FloatArray:
        """Return the embedded estimate, or that for a jump in the data if it is larger.

        The embedded one can miss a jump by a factor of 300. But in a smooth step the rates' third
        differences are far below their second, and at a jump they are not (the null rules of
        Berntsen and Espelid, ACM Trans. Math. Software 17, 1991).
        """

        def size(weights: FloatArray) -> FloatArray:
            assert step.measure
            norm = np.linalg.norm(weights)  # so that all carry the same round-off
            return norm * step.measure(combine(step.length / norm * weights, parts))

        third = np.linalg.norm([size(weights) for weights in self._third_differences], axis=0)
        second = size(self._second_difference)
        decay = np.divide(third, second, out=np.ones_like(third), where=second > third)
        return np.maximum(size(self.error_weights), _AT_JUMP * third * decay**2)


def _solve(
    step: Step,
    t: float,
    guess: FloatArray,
    shift: float,
    base: FloatArray,
    extra: FloatArray | None,
    accuracy: Accuracy,
) -> Root:
    step.source.read(t, guess, flows=step.flows)
    stage = Stage(step.solver.equations, shift, base, extra, gives_pressure=t == step.end)
    return step.solver.solve(stage, guess, step.start.x, accuracy)


def _past_rates(state: State) -> dict[float, FloatArray]:
    """Return ∂x/∂t by the time: at both nodes, and between them on the cubic through them."""
    newer, older = state.nodes
    mean = (newer.x - older.x) / (older.age - newer.age)
    between = 1.5 * mean - (newer.rate + older.rate) / 4
    return {-older.age: older.rate, -(newer.age + older.age) / 2: between, -newer.age: newer.rate}


def _predict_rate(rates: dict[float, FloatArray], t: float) -> FloatArray:
    """Return the parabola through the three rates that are nearest in time."""
    nearest = sorted(rates, key=lambda time: abs(time - t))[:3]
    return interpolate(nearest, [rates[time] for time in nearest], t)


# Two half steps of backward Euler, which damp rough data and overshoot nothing.
EULER_HALVES = RungeKutta([[0, 1 / 2], [0, 1 / 2, 1 / 2]], order=1)

# The implicit half of ARK4(3)6L[2]SA (Kennedy and Carpenter, Appl. Numer. Math. 44, 2003).
ESDIRK4 = RungeKutta(
    [
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            1 / 4,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ],
    order=4,
    embedded=[
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ],
)
