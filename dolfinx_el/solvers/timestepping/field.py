"""One unknown of a problem in time: what it remembers, and its part of a step."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.solvers.assembly.cell_kernel import PatchAction
from dolfinx_el.solvers.assembly.combination import combine
from dolfinx_el.solvers.assembly.reduced import compile_form, local_vector
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.projection import project
from dolfinx_el.solvers.timestepping.equation import Equation
from dolfinx_el.solvers.timestepping.history import History, Moments, store
from dolfinx_el.solvers.timestepping.lagged_lu import BlowUp, LaggedLU, Stage
from dolfinx_el.solvers.timestepping.multiplier import Deferred, Multiplier
from dolfinx_el.solvers.timestepping.schemes import Step

STAGES = 5  # how many are remembered: four for the highest order, and one to spare
# Relative to ‖u‖: the correction at which any solve stops, and that at which an exact one does.
_TIGHTEST, _EXACT = 1e-10, 1e-12


class Past(NamedTuple):
    """The present u and ‖u‖, and u, ∂u/∂t and the multiplier at the last stages, newest first."""

    u: FloatArray
    size: float
    ages: Sequence[float]
    stages: Sequence[FloatArray]
    rates: Sequence[FloatArray]
    multipliers: Sequence[Deferred | FloatArray]


class Field:
    """An unknown with its equation, its history and its solver.

    Args:
        equation: The equation.
        prefix: The prefix of the linear solver's options.
        settings: Those options.
        rate: Takes ∂u/∂t at the present time.
        multiplier: That of the subspace's constraints, if it is of interest.

    Attributes:
        values: The DOFs of u.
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
        self._functions = [[fem.Function(space) for _ in range(count)] for count in (STAGES, 2)]
        self.linear, self.largest = LaggedLU(equation, prefix, settings), 0.0
        self.values, self._wind = self.u.x.array, equation.wind.x.array
        self._stages, self._rates = ([f.x.array for f in fs] for fs in self._functions)
        self._accepted: Past | None = None
        self._is_shared = False  # whether the user has those functions, and so may write to them
        self._load, self._terms = np.zeros(0), compile_form(equation.terms)
        self._drive = 0.0  # about ‖M⁻¹b‖, which sets the level of round-off
        self.mass, masses = equation.operator.mass, equation.operator.mass_diagonal()
        self._scaling = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
        self._moments = Moments(self.mass)

    def start(self, moments: FloatArray) -> None:
        """Set u to the member of the subspace whose M u is nearest a local vector."""
        subspace, u = self._subspace, self.u
        subspace.update()
        subspace.impose_constraints(u)
        if anywhere(subspace.comm, residual := subspace.assemble(self.mass(u.x.array) - moments)):
            project(subspace, self.equation.operator.mass_matrix(subspace), residual, u, "u0_")
        self.forget()
        self.past([0.0])

    def forget(self) -> None:
        """Make the present u the only stage."""
        self.resume()
        self.u.x.scatter_forward()
        self._stages[0][:] = self.values

    def share(self) -> list[list[fem.Function]]:
        """Return functions for u and ∂u/∂t at the stages, and keep them current from here on."""
        if not self._is_shared:
            self._store()
        self._is_shared = True
        return self._functions

    def norm(self, values: FloatArray) -> float:
        """Return the norm that M defines."""
        return self._norm(values, self.mass(values))

    def is_overwritten(self, age: float) -> bool:
        """Return whether the user has changed u since the last step, whose stage has this age."""
        comm, u, stage = self._subspace.comm, self.values, self._stages[0]
        if self._accepted:
            return anywhere(comm, u != self._accepted.u)
        # After a restart, only the stage and its rate tell where that step ended.
        change = u - (stage + age * self._rates[0])
        return largest(comm, change) > _TIGHTEST * largest(comm, [u, stage])

    def resume(self) -> None:
        """Go on from whatever the functions will hold at the next step."""
        if not self._is_shared:
            self._store()
        self._accepted = None

    def past(self, ages: Sequence[float]) -> Past:
        """Return the state, given the ages of its stages. None of its arrays will ever change."""
        past = self._accepted
        if not past:
            past = self._accepted = Past(u := self.values.copy(), self.norm(u), ages, (), (), ())
        if self._is_shared or not past.stages:
            stages = _snapshots(self._stages[: len(ages)], past.stages)
            past = past._replace(stages=stages, rates=_snapshots(self._rates, past.rates))
        return past._replace(multipliers=self.multiplier.history() if self.multiplier else ())

    def accept(self, past: Past) -> None:
        """Make a step's end the present."""
        self.values[:], self._accepted = past.u, past
        self.rate.x.array[:] = History(past.ages[:2], past.rates).present()
        if self._is_shared:
            self._store()
        if self.multiplier:
            self.multiplier.accept(past.ages, past.multipliers)

    def predict(self, nodes: History, ahead: float) -> FloatArray:
        """Return the value that some of the past's values predict."""
        return nodes.predict_cautiously(ahead, self._subspace.comm, self._moments)

    def advance(self, past: Past, nodes: History, step: Step) -> Past:
        """Solve for the stage, from the prediction in u, and leave the solution there."""
        self._moments.keep_only(past.u, *nodes.values)
        mass_factor, weights, earlier = step.scheme.formula(past.u, nodes, step.length)
        reads_itself = self._read(step.stage_time)
        is_linear = not (reads_itself or self._terms)
        loads = [self.equation.operator.source(self._wind)] + [self._load] * (not reads_itself)
        known = combine([*weights, *[1.0] * len(loads)], [*map(self._moments, earlier), *loads])
        lift = self._impose_or_lift(past.u, step)
        guess = self.values.copy()
        wind = guess if self.equation.wind is self.u else self._wind.copy()
        residual = self._residual(mass_factor, wind, known, step if reads_itself else None)
        # The residual outside the equation's patch serves only the multiplier, and can wait for it.
        can_wait = is_linear and not (self.multiplier and self.multiplier.is_read)
        patch = self.equation.patch if can_wait else None
        goal = self._goal(past.size, mass_factor, step)
        with np.errstate(over="ignore", invalid="ignore"):  # which BlowUp reports
            stage = Stage(mass_factor, wind, guess, lift, residual, patch, is_linear, goal)
            y, imbalance = self.linear.solve(stage)
            if is_linear and self.equation.conserved:
                self._conserve(y, known / mass_factor)
            u = step.extend(past.u, y)
            if not math.isfinite(size := self._norm(u, self._moments(u))):
                raise BlowUp
        self.values[:] = y
        return Past(
            u,
            size,
            [step.length - step.ahead, *[age + step.length for age in past.ages]][:STAGES],
            [y, *past.stages][:STAGES],
            [combine([mass_factor, *[-w for w in weights]], [y, *earlier]), past.rates[0]],
            [self.multiplier.defer(imbalance), past.multipliers[0]] if self.multiplier else (),
        )

    def steady_residual(self, t: float) -> FloatArray:
        """Return the residual without M ∂u/∂t, for the present u and the data of a time."""
        self._read(t)
        known = self.equation.operator.source(self._wind) + self._load
        return self._subspace.assemble(self._residual(0.0, self._wind, known, None)(self.values))

    def significant(self, error: FloatArray, length: float) -> float:
        """Return the norm of a step's error, or 0 if it is round-off from a load like gravity."""
        size = self.norm(error)
        return size if size > 1e-12 * self._drive * length else 0.0

    def _store(self) -> None:
        if self._accepted:
            store(self._accepted.stages, self._stages)
            store(self._accepted.rates, self._rates)

    def _norm(self, values: FloatArray, moments: FloatArray) -> float:
        return math.sqrt(abs(total(self._subspace.comm, values @ moments)))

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
        values = step.extend(start, self.values)
        lift = self._subspace.constrained(values) - values
        lacking, size = (largest(self._subspace.comm, v) for v in (lift, values))
        lift *= step.scheme.fraction
        left = lacking * (1 if step.is_exact else self.equation.solve_tolerance)
        if left > max(_precision(step), _EXACT) * size:
            return lift
        self.values += lift
        return None

    def _residual(
        self, mass_factor: float, wind: FloatArray, known: FloatArray, rereading: Step | None
    ) -> PatchAction:
        """Return the stage's residual as a function of y, given the part that does not depend on y.

        If the data depends on u, `rereading` is the step for which to read it at each y. The load
        is then no part of `known`.
        """
        current = partial(self.equation.operator.action, mass_factor, wind, True)
        fixed = None if rereading else current()

        def linear(u: FloatArray, patch: Patch | None = None) -> FloatArray:
            result = (fixed or current())(u, patch)
            result -= known
            return result

        def nonlinear(u: FloatArray, patch: Patch | None = None) -> FloatArray:
            self.values[:] = u
            if rereading:
                self._read(rereading.stage_time)
            result = linear(u, patch)
            if rereading:
                result -= self._load
            return fem.assemble_vector(result, self._terms) if self._terms else result

        return nonlinear if rereading or self._terms else linear

    def _goal(
        self, size: float, mass_factor: float, step: Step
    ) -> Callable[[float], tuple[float, float]]:
        """Return the `goal` of a stage, for a solution of some size."""
        noise, fraction = 1e-13 * self._drive / mass_factor, self.equation.solve_tolerance

        def goal(first: float) -> tuple[float, float]:
            scale = max(size, first)
            loose = 0.0 if step.is_exact else min(fraction * first, step.scheme.loosest * scale)
            wanted = max(loose, _precision(step) * scale)
            return wanted + noise, wanted + 1e-8 * scale + 100 * noise

        return goal

    def _conserve(self, y: FloatArray, moments: FloatArray) -> None:
        """Give M y these moments on the conserved functions, which a loose solve lets drift."""
        for z in self.equation.conserved:
            weights = self.mass(z)
            gap, mass = total(self._subspace.comm, [z @ moments - weights @ y, weights @ z])
            y += gap / mass * z


def _snapshots(arrays: Sequence[FloatArray], earlier: Sequence[FloatArray]) -> list[FloatArray]:
    """Return copies of some arrays. An earlier copy serves again if it is still right."""
    pairs = zip(arrays, chain(earlier, repeat(None)), strict=False)
    return [
        old if old is not None and np.array_equal(old, new) else new.copy() for new, old in pairs
    ]


def _precision(step: Step) -> float:
    """Return the correction, relative to ‖u‖, that is too small to matter in a step."""
    return _EXACT if step.is_exact else min(_TIGHTEST, 0.01 * (step.tolerance or 1))
