"""One unknown of a problem in time: what it remembers, and its part of a step."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.solvers.assembly.cell_kernel import Action
from dolfinx_el.solvers.assembly.reduced import compile_form, local_vector
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.projection import project
from dolfinx_el.solvers.timestepping.equation import Equation
from dolfinx_el.solvers.timestepping.history import History, store
from dolfinx_el.solvers.timestepping.lagged_lu import BlowUp, LaggedLU, Stage
from dolfinx_el.solvers.timestepping.multiplier import Deferred, Multiplier
from dolfinx_el.solvers.timestepping.schemes import Step

STAGES = 5  # how many are remembered: four for the highest order, and one to spare
# Relative to ‖u‖: the bounds on the correction at which a solve stops, and that of an exact solve.
_LOOSEST, _TIGHTEST, _EXACT = 1e-4, 1e-10, 1e-12


class Past(NamedTuple):
    """The present u and ‖u‖, and u, ∂u/∂t and the multiplier at the last stages, newest first."""

    u: FloatArray
    size: float
    ages: Sequence[float]
    stages: Sequence[FloatArray]
    rates: Sequence[FloatArray]
    multipliers: Sequence[Deferred]


class Field:
    """An unknown with its equation, its history and its solver.

    Args:
        equation: The equation.
        prefix: The prefix of the linear solver's options.
        settings: Those options.
        rate: Takes ∂u/∂t at the present time.
        multiplier: That of the subspace's constraints, if it is of interest.

    Attributes:
        stages: u at the remembered stages, newest first.
        rates: ∂u/∂t at the last two.
        largest: The largest ‖u‖ so far, against which a step's error is measured.
    """

    def __init__(
        self,
        equation: Equation,
        prefix: str,
        settings: Settings | None,
        rate: fem.Function | None = None,
        multiplier: Multiplier | None = None,
    ) -> None:
        self.equation, self.u, self.multiplier = equation, equation.u, multiplier
        self._subspace, space = equation.subspace, equation.subspace.space
        self.rate = fem.Function(space) if rate is None else rate
        self.stages = [fem.Function(space) for _ in range(STAGES)]
        self.rates = [fem.Function(space), fem.Function(space)]
        self.linear, self.largest = LaggedLU(equation, prefix, settings), 0.0
        self._accepted: tuple[FloatArray, float] | None = None  # u and ‖u‖ after the last step
        self._load, self._terms = np.zeros(0), compile_form(equation.terms)
        self._drive = 0.0  # about ‖M⁻¹b‖, which sets the level of round-off
        self.mass, masses = equation.operator.mass, equation.operator.mass_diagonal()
        self._scaling = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
        self._scratch = fem.Function(space)

    def start(self, moments: FloatArray) -> None:
        """Set u to the member of the subspace whose M u is nearest a local vector."""
        subspace, u = self._subspace, self.u
        subspace.update()
        subspace.impose_constraints(u)
        if anywhere(subspace.comm, residual := subspace.assemble(self.mass(u.x.array) - moments)):
            project(subspace, self.equation.operator.mass_matrix(subspace), residual, u, "u0_")
        self.stages[0].x.array[:] = u.x.array
        self._accepted = u.x.array.copy(), self.norm(u.x.array)

    def inner(self, a: FloatArray, b: FloatArray) -> float:
        """Return the inner product that M defines."""
        return float(total(self._subspace.comm, a @ self.mass(b)))

    def norm(self, values: FloatArray) -> float:
        """Return the norm that M defines."""
        return math.sqrt(abs(self.inner(values, values)))

    def is_overwritten(self, age: float) -> bool:
        """Return whether the user has changed u since the last step, whose stage has this age."""
        comm, u, stage = self._subspace.comm, self.u.x.array, self.stages[0].x.array
        if self._accepted:
            return anywhere(comm, u != self._accepted[0])
        # After a restart, only the stage and its rate tell where that step ended.
        change = u - (stage + age * self.rates[0].x.array)
        return largest(comm, change) > _TIGHTEST * largest(comm, [u, stage])

    def resume(self) -> None:
        """Go on from whatever the functions will hold at the next step."""
        self._accepted = None

    def past(self, ages: Sequence[float]) -> Past:
        """Return the state, given the ages of its stages."""
        self._accepted = self._accepted or (self.u.x.array.copy(), self.norm(self.u.x.array))
        stages, rates = ([f.x.array for f in fs] for fs in (self.stages[: len(ages)], self.rates))
        multipliers = self.multiplier.history() if self.multiplier else ()
        return Past(*self._accepted, ages, stages, rates, multipliers)

    def accept(self, past: Past) -> None:
        """Make a step's end the present."""
        self.rate.x.array[:] = History(past.ages, past.rates).newest(2).present()
        store(past.rates, self.rates)
        store(past.stages, self.stages)
        self.u.x.array[:], self._accepted = past.u, (past.u, past.size)
        if self.multiplier:
            self.multiplier.accept(past.ages, past.multipliers)

    def advance(self, past: Past, nodes: History, step: Step) -> Past:
        """Solve for the stage, from the prediction in u, and leave the solution there."""
        mass_factor, memory = step.scheme.formula(past.u, nodes, step.length)
        reads_itself = self._read(step.stage_time)
        is_linear = not (reads_itself or self._terms)
        inertia = self.mass(memory) + self.equation.operator.source(self.equation.wind.x.array)
        lift = self._impose_or_lift(past.u, step)
        wind, guess = self.equation.wind.x.array.copy(), self.u.x.array.copy()
        residual = self._residual(mass_factor, wind, inertia, step if reads_itself else None)
        goal = self._goal(past.size, mass_factor, step)
        with np.errstate(over="ignore", invalid="ignore"):  # which BlowUp reports
            stage = Stage(mass_factor, wind, guess, lift, residual, is_linear, goal)
            y, imbalance = self.linear.solve(stage)
            if is_linear and self.equation.conserved:
                self._conserve(y, (self._load + inertia) / mass_factor)
            if not np.isfinite(size := self.norm(u := step.extend(past.u, y))):
                raise BlowUp
        self.u.x.array[:] = y
        return Past(
            u,
            size,
            [step.length - step.ahead, *(age + step.length for age in past.ages)][:STAGES],
            [y, *past.stages][:STAGES],
            [mass_factor * y - memory, past.rates[0]],
            [self.multiplier.defer(imbalance), past.multipliers[0]] if self.multiplier else (),
        )

    def steady_residual(self, t: float) -> FloatArray:
        """Return the residual without M ∂u/∂t, for the present u and the data of a time."""
        self._read(t)
        wind = self.equation.wind.x.array
        residual = self._residual(0.0, wind, self.equation.operator.source(wind), None)
        return self._subspace.assemble(residual(self.u.x.array))

    def significant(self, error: FloatArray, length: float) -> float:
        """Return the norm of a step's error, or 0 if it is round-off from a load like gravity."""
        size = self.norm(error)
        return size if size > 1e-12 * self._drive * length else 0.0

    def _read(self, t: float) -> bool:
        """Bring K and b up to date, and return whether they depend on u."""
        reads_itself = self.equation.read(t)
        self.linear.read_stiffness()
        last, self._load = self._load, self.equation.load()
        if self._terms or anywhere(self._subspace.comm, self._load is not last):
            loads = np.abs(self._load)
            if self._terms:  # which may hold a load too
                loads += np.abs(local_vector(self._terms, len(loads)))
            part = scipy.linalg.norm(loads * self._scaling, check_finite=False)  # without overflow
            self._drive = math.hypot(*self._subspace.comm.allgather(part))
        return reads_itself

    def _impose_or_lift(self, start: FloatArray, step: Step) -> FloatArray | None:
        """Return what the prediction lacks to meet the constraints, or add it if it is tiny.

        It is tiny if the part of it that the solve leaves is too small to matter. So it is for
        smooth data and short steps, which saves one application of the operator.
        """
        constrained, values = self._scratch, step.extend(start, self.u.x.array)
        constrained.x.array[:] = values
        self._subspace.impose_constraints(constrained)
        lift = constrained.x.array - values
        lacking, size = (largest(self._subspace.comm, v) for v in (lift, values))
        lift *= step.scheme.fraction
        left = lacking * (1 if step.is_exact else self.equation.solve_tolerance)
        if left > max(_precision(step), _EXACT) * size:
            return lift
        self.u.x.array[:] += lift
        return None

    def _residual(
        self, mass_factor: float, wind: FloatArray, known: FloatArray, rereading: Step | None
    ) -> Action:
        """Return the stage's residual as a function of y, given the part that the past fixes.

        If the data depends on u, `rereading` is the step for which to read it at each y.
        """
        current = partial(self.equation.operator.action, mass_factor, wind, True)
        fixed = None if rereading else current()

        def residual(y: FloatArray) -> FloatArray:
            if rereading or self._terms:
                self.u.x.array[:] = y
            if rereading:
                self._read(rereading.stage_time)
            result = (fixed or current())(y)
            if self._terms:
                fem.assemble_vector(result, self._terms)
            result -= self._load + known
            return result

        return residual

    def _goal(
        self, size: float, mass_factor: float, step: Step
    ) -> Callable[[float], tuple[float, float]]:
        """Return the `goal` of a stage, for a solution of some size."""
        noise, fraction = 1e-13 * self._drive / mass_factor, self.equation.solve_tolerance

        def goal(first: float) -> tuple[float, float]:
            scale = max(size, first)
            loose = 0.0 if step.is_exact else min(fraction * first, _LOOSEST * scale)
            wanted = max(loose, _precision(step) * scale)
            return wanted + noise, wanted + 1e-8 * scale + 100 * noise

        return goal

    def _conserve(self, y: FloatArray, moments: FloatArray) -> None:
        """Give M y these moments on the conserved functions, which a loose solve lets drift."""
        for z in self.equation.conserved:
            weights = self.mass(z)
            gap, mass = total(self._subspace.comm, [z @ moments - weights @ y, weights @ z])
            y += gap / mass * z


def _precision(step: Step) -> float:
    """Return the correction, relative to ‖u‖, that is too small to matter in a step."""
    return _EXACT if step.is_exact else min(_TIGHTEST, 0.01 * (step.tolerance or 1))
