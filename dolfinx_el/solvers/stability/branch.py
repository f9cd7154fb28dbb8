"""A branch of solutions of R(x, μ) = 0, by Keller's pseudo-arclength continuation.

Each step predicts along the tangent, and corrects by Newton's method within a plane across it. One
LU of the Jacobian serves the bordered system. The parameter μ may enter any data, so the derivative
by it is a difference quotient. That moves no point off the branch.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.lagged_lu import LaggedLU
from dolfinx_el.solvers.implicit.stage import ConvergenceError, Stage
from dolfinx_el.solvers.petsc.options import LU, Options

_TOLERANCE = 1e-10  # of each field's size, and of the parameter's range
_MOST_ITERATIONS = 10
_DIFFERENCE = 1e-5  # of μ, or of the step if μ is 0
_STRAIGHT = np.cos(np.radians(20))  # a step that turns more may have jumped to another branch
_GROWTH = 1.5  # of the step's length, after a success
_MOST_HALVINGS = 25
_FOLD = 1e-5  # of a step: the error in a fold's place on the branch. That in μ is its square
_ABOVE_ROUND_OFF = 100  # a size or a difference that is not so far above round-off counts as zero
_DIVERGING = 1e-6  # the length of a correction above which it must not exceed the last one


class Point(NamedTuple):
    """A solution on the branch.

    Attributes:
        state: The values x, and then the parameter.
        tangent: The direction in which that goes on, with ±1 for the parameter.
        round_off: The L² norm of each field's round-off.
    """

    state: FloatArray
    tangent: FloatArray
    round_off: FloatArray


class Branch:
    """The solutions of some equations while a parameter stays within bounds.

    Args:
        equations: The equations.
        read: Has them read their data, for a value of the parameter and values x.
        bounds: Its least and its greatest value.
        step: Its largest change in one step. The sign is that of the first.
    """

    def __init__(
        self,
        equations: Equations,
        read: Callable[[float, FloatArray], None],
        bounds: tuple[float, float],
        step: float,
    ) -> None:
        self._equations = equations
        self._read = read
        self._bounds = bounds
        self._range = bounds[1] - bounds[0]
        self._step = step
        self._lu = LaggedLU(equations, Options("branch_", LU, None))
        self._sizes = np.zeros(len(equations.fields))  # the largest so far
        self._round_off = np.zeros(len(equations.fields))  # with the present LU
        self._units = np.ones(len(equations.fields))

    def points(self, x: FloatArray, value: float) -> Iterator[tuple[FloatArray, float]]:
        """Yield the solutions that follow one, up to a bound or until the branch closes.

        Raises:
            ConvergenceError: If no step succeeds, however short.
        """
        start = np.append(x, value)
        self._factorise(start)
        point = first = Point(start, np.sign(self._step) * self._slope(start), self._round_off)
        length, folds = np.inf, 0
        while True:
            self._choose_units(point, first)
            new, fold = self._advance(point, length)
            length = _GROWTH * self._norm(new.state - point.state)
            if fold:
                folds += 1
                yield fold.state[:-1], fold.state[-1]
            if folds > 1 and self._passes(first, point, new):
                yield x, value
                return
            yield new.state[:-1], new.state[-1]
            if new.state[-1] in self._bounds:
                return
            point = new

    def _advance(self, point: Point, length: float) -> tuple[Point, Point | None]:
        """Return the next point, and any fold before it. The step is halved until it succeeds."""
        value = point.state[-1]
        tangent = point.tangent / self._norm(point.tangent)
        limit = value + np.copysign(self._step, tangent[-1])
        bound = self._bounds[int(tangent[-1] > 0)]
        if abs(bound - value) <= abs(self._step) * (1 + _TOLERANCE):
            limit = bound
        longest = (limit - value) / tangent[-1]
        for _ in range(_MOST_HALVINGS):
            length = min(length, longest)
            guess = point.state + length * tangent
            if length == longest:
                guess[-1] = limit
            try:
                new = self._correct(guess, tangent, holds_parameter=length == longest)
                self._require_near(point, new)
                if new.tangent[-1] * tangent[-1] > 0:
                    return new, None
                fold = self._fold(point, new)
                self._require_near(point, fold)
                return new, fold
            except ConvergenceError as error:
                failure = error
                length /= 2
        raise ConvergenceError(
            f"The branch cannot be followed beyond the parameter's value {value:.8g}. It may end "
            f"there, or need a finer mesh. The last failure: {failure}"
        )

    def _require_near(self, point: Point, new: Point) -> None:
        """Raise ConvergenceError unless a step keeps to its limits, and is nearly straight."""
        value = new.state[-1]
        chord = new.state - point.state
        is_within = self._bounds[0] <= value <= self._bounds[1]
        if not is_within or abs(chord[-1]) > abs(self._step) * (1 + 2 * _TOLERANCE):
            raise ConvergenceError("The step goes too far.")
        for direction in chord, new.tangent:
            norms = self._norm(direction) * self._norm(point.tangent)
            if not self._dot(direction, point.tangent) > _STRAIGHT * norms:
                raise ConvergenceError("The branch turns too sharply.")

    def _fold(self, before: Point, after: Point) -> Point:
        """Return the point between two others at which the parameter turns back."""
        chord = after.state - before.state

        @cache
        def at(fraction: float) -> Point:
            if fraction in (0, 1):
                return after if fraction else before
            return self._correct(before.state + fraction * chord, chord, holds_parameter=False)

        def slope(fraction: float) -> float:
            tangent = at(fraction).tangent
            return tangent[-1] / self._norm(tangent)

        return at(brentq(slope, 0, 1, xtol=_FOLD))

    def _passes(self, first: Point, before: Point, after: Point) -> bool:
        """Return whether a step runs over the branch's first point again."""
        detour = self._norm(first.state - before.state) + self._norm(after.state - first.state)
        is_on_way = _STRAIGHT * detour < self._norm(after.state - before.state)
        return bool(is_on_way) and self._dot(first.tangent, after.tangent) > 0

    def _correct(self, guess: FloatArray, direction: FloatArray, holds_parameter: bool) -> Point:
        """Return the solution in the plane across a direction, or that at the guess's parameter."""
        equations = self._equations
        state = guess
        last = np.inf
        for _ in range(_MOST_ITERATIONS):
            self._factorise(state)
            change = self._newton_step(state)
            slope = self._slope(state)
            along = self._dot(direction, slope)
            if not holds_parameter:
                change -= self._dot(direction, change) / along * slope
            state = state + change
            sizes = np.maximum(self._sizes, equations.norms(equations.deviations(state[:-1])))
            goals = np.maximum(_TOLERANCE * sizes, self._round_off)
            is_settled = abs(change[-1]) <= _TOLERANCE * max(self._range, abs(state[-1]))
            if is_settled and np.all(equations.norms(change[:-1]) <= goals):
                return Point(state, np.sign(along) * slope, self._round_off)
            size = self._norm(change)
            if size > max(last, _DIVERGING):
                break
            last = size
        raise ConvergenceError("Newton's method does not converge.")

    def _factorise(self, state: FloatArray) -> None:
        """Take the exact Jacobian, and measure the round-off that a solve with it leaves."""
        stage = self._stage(state)
        iterate = stage.evaluate(state[:-1])
        if not np.isfinite(self._equations.residual_norms(iterate.residual)).all():
            raise ConvergenceError(f"The residual is not finite. {stage.fault}")
        self._lu.factorise(iterate.x, 0.0, True, self._equations.row_weights)
        self._round_off = self._round_off_at(state)

    def _round_off_at(self, state: FloatArray) -> FloatArray:
        stage = self._stage(state)
        return self._equations.norms(self._lu(stage.round_off(stage.evaluate(state[:-1]))))

    def _newton_step(self, state: FloatArray) -> FloatArray:
        """Return the change that solves the linearised equations, at the state's parameter."""
        stage = self._stage(state)
        x = state[:-1]
        lift = stage.lift(x)
        residual = stage.evaluate(x).residual + self._equations.reduce(self._lu.product(lift))
        return np.append(lift - self._lu(residual), 0)

    def _slope(self, state: FloatArray) -> FloatArray:
        """Return the state's derivative by the parameter, but zero where it would be noise."""
        equations = self._equations
        change = np.zeros_like(state)
        change[-1] = _DIFFERENCE * max(abs(state[-1]), abs(self._step))
        ahead, behind = (self._newton_step(state + sign * change) for sign in (1, -1))
        difference = (ahead - behind)[:-1]
        is_signal = equations.norms(difference) > _ABOVE_ROUND_OFF * self._round_off_at(
            state + change
        )
        for part, counts in zip(equations.split(difference), is_signal, strict=True):
            part *= counts
        return np.append(difference / (2 * change[-1]), 1)

    def _stage(self, state: FloatArray) -> Stage:
        try:
            self._read(state[-1], state[:-1])
        except ValueError as error:  # such as a negative viscosity, which fails this step only
            raise ConvergenceError(str(error)) from error
        return Stage(self._equations)

    def _choose_units(self, point: Point, first: Point) -> None:
        """Choose each field's unit of length for the next step.

        It is the largest size that the field or its change has had, or failing that the change in
        one step. A field that is not changing has no say.
        """
        equations, x = self._equations, point.state[:-1]
        sizes = equations.norms(equations.deviations(x)), equations.norms(x - first.state[:-1])
        self._sizes = np.max([self._sizes, *sizes], axis=0)
        changes = abs(self._step) * equations.norms(point.tangent[:-1])
        units = np.where(self._sizes > _ABOVE_ROUND_OFF * point.round_off, self._sizes, changes)
        self._units = np.where(changes > 0, units, np.inf)

    def _dot(self, a: FloatArray, b: FloatArray) -> float:
        products = self._equations.products(self._equations.moments(a[:-1]), [b[:-1]])[:, 0]
        return float(np.sum(products / self._units**2) + a[-1] * b[-1] / self._range**2)

    def _norm(self, a: FloatArray) -> float:
        return float(np.sqrt(self._dot(a, a)))
