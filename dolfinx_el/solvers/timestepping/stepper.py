"""One time step, from a state to the next: of a given length, or as long as a tolerance allows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.stage import ConvergenceError
from dolfinx_el.solvers.implicit.stages import StageSolver
from dolfinx_el.solvers.timestepping import step_control
from dolfinx_el.solvers.timestepping.multistep import BDF2, Midpoint
from dolfinx_el.solvers.timestepping.runge_kutta import ESDIRK4, EULER_HALVES
from dolfinx_el.solvers.timestepping.scheme import Evolution, Result, Scheme, Step
from dolfinx_el.solvers.timestepping.state import State

SCHEMES: dict[str, Scheme] = {"bdf2": BDF2(), "esdirk4": ESDIRK4, "midpoint": Midpoint()}

# A solve leaves at most this fraction of its guess's error, which is a few times the scheme's, and
# of any tolerance. More saves iterations, but adds to the scheme's error.
_SOLVE_FRACTION = 0.01
# A step's error counts as round-off up to this many times a stage's. In fluids at rest it was
# measured at up to 0.7 times. With too little the steps collapse, and too much hides real errors.
_AMPLIFICATION = 4
_MOST_HALVINGS = 10  # of a fixed step that fails


class Taken(NamedTuple):
    """The state after a step, the `residual` of its `Result`, and the next step's length."""

    state: State
    residual: FloatArray | None
    dt: float


class Stepper:
    """Takes steps of a scheme. Between them it keeps only an LU, and a measure of round-off.

    Args:
        source: That of the equations' data and of their pressure.
        solver: The solver of the stages.
        scheme: A name in `SCHEMES`.
    """

    def __init__(self, source: Evolution, solver: StageSolver, scheme: str) -> None:
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            names = ", ".join(map(repr, SCHEMES))
            raise ValueError(f"Unknown scheme {scheme!r}. Choose one of {names}.")
        self._source = source
        self._solver = solver
        self._scheme = SCHEMES[scheme]
        self._round_off: tuple[float, FloatArray] | None = None  # a length, and that of its steps

    def step(self, state: State, dt: float, tolerance: float | None, until: float) -> Taken:
        """Take one step, which does not go beyond `until`.

        Raises:
            RuntimeError: If the step fails or collapses.
        """
        if tolerance is not None:
            return self._adaptive_step(state, dt, tolerance, until)
        end, length = step_control.next_step(state.t, dt, until, evenly=False)
        try:
            new, residual = self._fixed_step(state, end, length, _MOST_HALVINGS)
        except (RuntimeError, ValueError) as error:
            raise _failure(state, end, error) from error
        return Taken(new, residual, dt)

    def _fixed_step(
        self, state: State, end: float, length: float, halvings: int
    ) -> tuple[State, FloatArray | None]:
        """Take a step whole, or if a solve fails, as two halves.

        The shortest steps are those of backward Euler, whose stages do not overshoot a jump.
        """
        scheme = self._scheme_for(state, length, is_adaptive=False) if halvings else EULER_HALVES
        tolerance = min(scheme.solve_tolerance, self._scheme.solve_tolerance)
        accuracy = Accuracy(tolerance, _SOLVE_FRACTION, state.scales)
        try:
            self._solver.start_step()
            result = scheme.take(
                Step(self._source, self._solver, state, end, length, accuracy, None)
            )
        except ConvergenceError as error:
            if not halvings:
                raise ConvergenceError(
                    f"The solution seems to blow up by t = {end:.6g}, since even a step of "
                    f"{length:.3g} fails there. {error}"
                ) from error
        else:
            return self._state_after(state, result, end), result.residual
        middle, _ = self._fixed_step(state, end - length / 2, length / 2, halvings - 1)
        return self._fixed_step(middle, end, length / 2, halvings - 1)

    def _adaptive_step(self, state: State, dt: float, tolerance: float, until: float) -> Taken:
        """Try shorter and shorter steps, until one's error is within the tolerance.

        If even a tiny one is rejected, the data is taken to jump. The step that crosses the jump
        then does without the past, and so does the next.
        """
        is_at_jump = False
        while True:
            step_control.require_no_collapse(state, dt, tolerance)
            end, length = step_control.next_step(state.t, dt, until, evenly=True)
            state = state._replace(longest=max(state.longest, length))
            try:
                taken, excess = self._attempt(state, end, length, tolerance, is_at_jump)
            except (RuntimeError, ValueError) as error:
                dt = length / 4
                if isinstance(error, ConvergenceError) and not step_control.has_collapsed(
                    state, dt
                ):
                    continue
                raise _failure(state, end, error) from error
            if excess <= 1:
                # A step that was cut short to reach `until` says nothing against the longer one.
                return taken._replace(dt=max(dt, taken.dt)) if taken.dt >= length else taken

            scales = step_control.scales_from_rest(state.scales, taken.state.scales)
            state = state._replace(scales=scales)
            # A shorter step would mostly end before a jump that has just been met, not cross it.
            has_met_jump = step_control.is_tiny(state, length) and not is_at_jump
            dt = length if has_met_jump else taken.dt
            is_at_jump = step_control.is_tiny(state, dt)

    def _attempt(
        self, state: State, end: float, length: float, tolerance: float, is_at_jump: bool
    ) -> tuple[Taken, float]:
        """Take a step, and return it with its error over the tolerance."""
        start = state.without_past() if is_at_jump else state
        scheme = self._scheme_for(start, length, is_adaptive=True)
        accuracy = Accuracy(_SOLVE_FRACTION * tolerance, _SOLVE_FRACTION, state.scales)
        measure = partial(self._measure, state.x, length, is_at_jump)
        self._solver.start_step()
        result = scheme.take(
            Step(self._source, self._solver, start, end, length, accuracy, measure)
        )
        assert result.errors is not None
        new = self._state_after(state, result, end)
        excess = step_control.relative_error(result.errors, new.scales) / tolerance
        dt = length * step_control.factor(excess, scheme.error_order, self._scheme.growth)
        return Taken(new.without_past() if is_at_jump else new, result.residual, dt), excess

    def _scheme_for(self, state: State, length: float, is_adaptive: bool) -> Scheme:
        """Return the run's scheme, or one that needs no past if that one lacks its own."""
        scheme = self._scheme
        is_starting = len(state.nodes) < 2 or state.steps < scheme.first_steps
        if not scheme.first_steps or (state.has_past_for(length) and not is_starting):
            return scheme
        return EULER_HALVES if is_starting and not is_adaptive else ESDIRK4

    def _state_after(self, state: State, result: Result, end: float) -> State:
        equations = self._solver.equations
        sizes = equations.norms(equations.deviations(result.x, state.x))
        if not np.isfinite(sizes).all():
            raise ConvergenceError("The solution has overflowed. Check the size of the data.")
        scales = np.maximum(state.scales, sizes)
        return State(end, result.x, result.nodes, state.steps + 1, scales, state.longest)

    def _measure(
        self, x: FloatArray, length: float, is_at_jump: bool, error: FloatArray
    ) -> FloatArray:
        """Return each field's norm of a step's error, or 0 if that is round-off.

        At a jump, this leaves out the part by which a given velocity's own jump moves the fluid.
        """
        solver = self._solver
        if self._round_off is None or self._round_off[0] != length:
            self._round_off = length, _AMPLIFICATION * solver.round_off(x)
        norms = solver.equations.norms(solver.without_lift(error) if is_at_jump else error)
        has_mass = [field.has_mass for field in solver.equations.fields]  # the others follow these
        return norms * (norms > self._round_off[1]) * has_mass


def _failure(state: State, end: float, error: Exception) -> RuntimeError:
    return RuntimeError(f"The step from t = {state.t:.9g} to t = {end:.9g} failed. {error}")
