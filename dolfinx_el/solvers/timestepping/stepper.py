"""Time steps for one or more fields. Each is one solve for each, with the wind extrapolated.

A step is worked out apart from the state, which takes it only once it is accepted. So one that
fails or is rejected leaves nothing behind.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.timestepping.field import Field, Past
from dolfinx_el.solvers.timestepping.history import History
from dolfinx_el.solvers.timestepping.schemes import BACKWARD_EULER, Scheme, Step
from dolfinx_el.solvers.timestepping.strong_coupling import LARGEST_PHASE, iterate


class Trial(NamedTuple):
    """A step that may yet be rejected.

    Attributes:
        pasts: Each field's state after it.
        errors: The estimated L² norm of each field's error, if that was asked for.
        order: The power of the step's length with which the estimates fall.
    """

    pasts: Sequence[Past]
    errors: Sequence[float] = ()
    order: int = 1


class Stepper:
    """Advances fields together.

    They are solved for in turn. Each sees the new values of those before it, and the predictions of
    those after it, which are accurate to one order more than the scheme. A step that is too long
    for that iterates on them.

    Args:
        frequency: Gives that of the fastest oscillation between the fields, as they are now.

    Attributes:
        fields: The unknowns, with the velocity first.
        ages: How long ago the remembered stages were, newest first.
        steps: How many steps have been taken.
    """

    def __init__(
        self, fields: Sequence[Field], scheme: Scheme, frequency: Callable[[], float] = lambda: 0.0
    ) -> None:
        collect_and_watch(self, fields[0].u.function_space.mesh)
        self.fields, self.scheme, self._frequency = fields, scheme, frequency
        self.steps, self.ages = 0, [0.0]

    def resume(self, steps: int, ages: Sequence[float]) -> None:
        """Go on from whatever the functions will hold at the next step."""
        self.steps, self.ages = steps, list(ages)
        for field in self.fields:
            field.resume()

    def attempt(
        self, end: float, length: float, tolerance: float | None, afresh: bool = False
    ) -> Trial:
        """Work out one step.

        Args:
            end: The time at its end.
            length: Its length.
            tolerance: The relative error that is aimed at, if the step's is to be estimated.
            afresh: Whether the data is taken to jump in it, so that earlier values are of no use.
        """
        pasts, scheme = self._pasts(), self.scheme
        if afresh:
            pasts = [past._replace(ages=[0.0], stages=[past.u]) for past in pasts]
        nodes = _nodes(pasts, scheme, length, scheme.order + 1)
        count = len(nodes[0].ages)
        try:
            if self.steps < scheme.damped_steps or count < 2:
                return self._damped(pasts, end, length, tolerance, afresh)
            # With too few nodes, the prediction is far worse than the step, and no guide to it.
            is_exact = scheme.conserves_energy or count <= scheme.order
            after = self._advance(pasts, nodes, Step(scheme, end, length, tolerance, is_exact))
            errors = [0.0] * len(after)
            if scheme.fraction < 1:
                errors = self._errors_of_data(after, end, length) if tolerance else errors
                self._show([past.u for past in after])
                for field in self.fields:  # forces need the data of the step's end
                    field.equation.read_conditions(end)
                    field.equation.read(end)
        finally:
            self._show([past.u for past in pasts])
        if tolerance is None:
            return Trial(after)
        for index, (field, old, new) in enumerate(zip(self.fields, pasts, after, strict=True)):
            rates = History(old.ages, old.rates).newest(2)
            error = scheme.error(nodes[index], rates, length, new.stages[0], new.rates[0])
            errors[index] = max(errors[index], field.significant(error, length))
        return Trial(after, errors, count)

    def accept(self, trial: Trial) -> None:
        """Make a step's end the present."""
        for field, past in zip(self.fields, trial.pasts, strict=True):
            field.accept(past)
        self.steps, self.ages = self.steps + 1, list(trial.pasts[0].ages)

    def _pasts(self) -> list[Past]:
        """Return the state. If the user has changed a field, what came before is void."""
        if any(field.is_overwritten(self.ages[0]) for field in self.fields):
            for field in self.fields:
                field.forget()
            self.ages = [0.0]
        return [field.past(self.ages) for field in self.fields]

    def _damped(
        self,
        pasts: Sequence[Past],
        end: float,
        length: float,
        tolerance: float | None,
        afresh: bool,
    ) -> Trial:
        """Take two backward Euler steps, which need no past and smooth a sudden change.

        One whole step has twice their error. That gives the estimate, and for a scheme of third
        order the Richardson extrapolation without which its start would spoil the order.
        """

        def euler(pasts: Sequence[Past], end: float, length: float) -> list[Past]:
            nodes = _nodes(pasts, BACKWARD_EULER, length, self.scheme.damped_nodes)
            return self._advance(pasts, nodes, Step(BACKWARD_EULER, end, length, None, True))

        is_compared = tolerance is not None or self.scheme.order > 2
        whole = euler(pasts, end, length) if is_compared else []
        halves = euler(pasts, end - length / 2, length / 2)
        errors = self._errors_of_data(halves, end, length) if tolerance else [0.0] * len(halves)
        if afresh:  # A field that leaves rest at a jump misses as much of itself in any step.
            errors = [min(error, past.size) for error, past in zip(errors, pasts, strict=True)]
        halves = euler(halves, end, length / 2)
        for index, (field, coarse) in enumerate(zip(self.fields, whole, strict=False)):
            gap, (last, middle, *older) = halves[index].u - coarse.u, halves[index].stages
            errors[index] = max(errors[index], field.significant(gap, length))
            if self.scheme.order > 2:
                stages = [u := last + gap, middle + gap / 2, *older]
                halves[index] = halves[index]._replace(u=u, size=field.norm(u), stages=stages)
        return Trial(halves, errors, order=2)

    def _advance(self, pasts: Sequence[Past], nodes: Sequence[History], step: Step) -> list[Past]:
        """Predict all the fields, read their conditions at the step's end, and solve for each."""
        fields = self.fields
        guesses = [
            field.predict(values, step.ahead) for field, values in zip(fields, nodes, strict=True)
        ]
        self._show([step.extend(past.u, y) for past, y in zip(pasts, guesses, strict=True)])
        for field in fields:
            field.equation.read_conditions(step.end)
            field.equation.subspace.update()
        if step.scheme.fraction < 1:
            self._show(guesses)
            for field in fields:
                field.equation.read_conditions(step.stage_time)

        def solve(step: Step) -> list[Past]:
            return list(map(Field.advance, fields, pasts, nodes, repeat(step)))

        if (phase := self._frequency() * step.length) > LARGEST_PHASE:
            return iterate(fields, partial(solve, step._replace(is_exact=True)), phase)
        return solve(step)

    def _errors_of_data(self, pasts: Sequence[Past], end: float, length: float) -> list[float]:
        """Estimate what a stage at a step's middle has missed of the data, by Simpson's rule.

        The other estimates cannot see a jump in the first half of a damped step, nor in the second
        half of the midpoint rule's. A jump at the very start does no harm, so that is read late.
        """
        self._show([past.stages[0] for past in pasts])
        residuals = []
        for t in (end - (1 - 1e-6) * length, end - length / 2, end):
            for field in self.fields:
                field.equation.read_conditions(t)
            residuals.append([field.steady_residual(t) for field in self.fields])
        # The rules differ by length / 6 of this bend, and the stage's matrix is about 2 M / length.
        return [
            field.significant(field.linear.inverse(first - 2 * middle + last) / 3, length)
            for field, first, middle, last in zip(self.fields, *residuals, strict=True)
        ]

    def _show(self, values: Sequence[FloatArray]) -> None:
        """Put values into the fields' functions, where the data and the user see them."""
        for field, array in zip(self.fields, values, strict=True):
            field.values[:] = array


def _nodes(pasts: Sequence[Past], scheme: Scheme, length: float, most: int) -> list[History]:
    """Return the values from which each field's next step is predicted."""
    histories = (scheme.nodes(past.u, History(past.ages, past.stages)) for past in pasts)
    return [history.spaced_for(length).newest(most) for history in histories]
