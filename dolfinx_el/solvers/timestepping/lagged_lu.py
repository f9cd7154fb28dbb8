"""The solves of time steps, with one LU factorisation for as long as it pays.

The factorised matrix is the step's own, but for an earlier step length and wind, and without the
terms between cells unless it turns out to need them. It corrects a predicted solution until the
correction is small in L². Every iterate meets the constraints exactly, and none depends on the
basis, so even a loose solve depends on the number of ranks no more than its guess does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.parallel import ratio
from dolfinx_el.solvers.anderson import LEAST_GAIN, accelerate
from dolfinx_el.solvers.assembly.cell_kernel import PatchAction
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, compile_form, local_matrix
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import explain_inexact, is_direct
from dolfinx_el.solvers.petsc.options import LU, SHARED_LU, Options, Settings
from dolfinx_el.solvers.timestepping.equation import Equation
from dolfinx_el.solvers.timestepping.multiplier import Imbalance

_COST = 8  # of assembling and factorising, in iterations
_LEAST_GAIN_OF_NEW = 2.5  # a new matrix that converges more slowly needs the terms between cells
_NEAR, _FAR = 1.15, 1.7  # the ratios of step lengths within which an LU serves well, or at all
_MOST_NEWTON_STEPS = 30
_ROUND_OFF = 1e-13  # of a prediction: what it lacks to meet the constraints is no more exact


class BlowUp(RuntimeError):
    """A solution that is not finite, or too large to compute."""

    def __init__(self, symptom: str = "it is no longer finite") -> None:
        super().__init__(
            f"The solution may have blown up: {symptom}. Check the data for overflow, and the "
            "outlets for backflow, or take shorter steps."
        )


class Stage(NamedTuple):
    """The equation that one step solves for y.

    Attributes:
        mass_factor: The factor of M y in it.
        wind: The convecting velocity.
        guess: The prediction of y.
        lift: What the prediction lacks to meet the constraints, if more than round-off.
        residual: Gives the equation's residual as a local vector.
        patch: The equation's own, if the iteration is to work that out only there. The residual
            must then stay the same function after the step, so that the rest can be made up.
        is_linear: Whether that is affine in y.
        goal: From the first correction's size, gives the size at which to stop, and the largest
            that round-off may excuse.
    """

    mass_factor: float
    wind: FloatArray
    guess: FloatArray
    lift: FloatArray | None
    residual: PatchAction
    patch: Patch | None
    is_linear: bool
    goal: Callable[[float], tuple[float, float]]


@dataclass
class Tally:
    """A factorisation, and the work done with it. Checkpoints hold these names.

    Attributes:
        shift: Its factor of M, which is 0 if there is no factorisation.
        edges: Whether the matrix has the terms between cells.
        solves: How many it has served.
        iterations: Their iterations in all.
        last: The iterations of the last one.
        misfits: Those that were slow, with a factor of M that was not near its own.
    """

    shift: float = 0.0
    edges: float = False
    solves: float = 0
    iterations: float = 0
    last: float = 0
    misfits: float = 0

    def pays_for(self, mass_factor: float) -> bool:
        """Return whether the factorisation should serve one more solve.

        It has stopped paying once a solve costs more than the mean, the factorisation included.
        """
        is_cheap = (self.last - 1) * self.solves <= self.iterations + _COST
        return self._is_within(_FAR, mass_factor) and is_cheap and self.misfits < _COST

    def record(self, mass_factor: float, iterations: int) -> None:
        """Count a solve."""
        self.solves += 1
        self.iterations += iterations
        self.last = iterations
        self.misfits += iterations > 2 and not self._is_within(_NEAR, mass_factor)

    def _is_within(self, ratio: float, mass_factor: float) -> bool:
        return self.shift / ratio < mass_factor < self.shift * ratio


class LaggedLU:
    """Solves the stages of one equation.

    Attributes:
        wind: The wind of the factorised matrix.
        point: The value of u at which that matrix has the Jacobian of the equation's `terms`.
        tally: With those two, it is all that a restart needs.
    """

    def __init__(self, equation: Equation, prefix: str, settings: Settings | None) -> None:
        self._equation, subspace = equation, equation.subspace
        self._mass_factor = fem.Constant(subspace.space.mesh, 0.0)
        self.wind, self.tally = fem.Function(equation.wind.function_space), Tally()
        self.point = fem.Function(subspace.space)
        self._jacobian = equation.terms and ufl.derivative(equation.terms, equation.u)
        self._compiled_jacobian = compile_form(self._jacobian)
        self._matrices: dict[bool, ReducedForm] = {}  # only the one in use, by its `edges`
        defaults = SHARED_LU if subspace.comm.size > 1 else LU
        self.inverse = Inverse([subspace], Options(prefix, defaults, settings))
        self._factorised: PatchAction | None = None
        self._unused_dofs = subspace.space.dofmap.list[:, subspace.used_dofs :].astype(np.intp)
        self._last_lift: tuple[Patch | None, FloatArray, FloatArray] | None = None

    def restore(self, tally: Tally) -> None:
        """Go on with the factorisation that a tally describes, of `wind` as it will then be."""
        self.tally, self._factorised = tally, None

    def read_stiffness(self) -> None:
        """Take K as it is now."""
        if self._equation.operator.has_changed():
            self._factorised = None

    def solve(self, stage: Stage) -> tuple[FloatArray, Imbalance]:
        """Return the solution, and its assembled residual, which vanishes on the subspace.

        Raises:
            RuntimeError: If not even a new factorisation gives a solution.
        """
        try:
            for y, residual in self._attempts(stage):
                if residual:
                    return y, residual
            if is_direct(self.inverse.solver):
                raise BlowUp("even a new factorisation leaves a large residual")
            remedy = explain_inexact(self.inverse.solver)
            raise RuntimeError(f"The linear solve left a large residual. {remedy}")
        except RuntimeError:
            self.restore(Tally())
            raise

    def _attempts(self, stage: Stage) -> Iterator[tuple[FloatArray, Imbalance | None]]:
        """Try the old matrix if it pays, a new one, one with edge terms, and Newton's method."""
        if self.tally.pays_for(stage.mass_factor):
            yield self._iterate(stage)
        self.wind.x.array[:] = stage.wind
        kinds = sorted({bool(self.tally.edges), self._equation.operator.has_edge_terms})
        for edges in kinds + kinds[-1:] * (0 if stage.is_linear else _MOST_NEWTON_STEPS):
            self.point.x.array[:] = stage.guess
            self.restore(Tally(stage.mass_factor, edges))
            yield (attempt := self._iterate(stage))
            if not stage.is_linear:
                stage = stage._replace(guess=attempt[0], lift=None)

    def _iterate(self, stage: Stage) -> tuple[FloatArray, Imbalance | None]:
        """Return the best iterate, with its residual if it has met the goal."""
        factorised, equation, subspace = self._factorise(), self._equation, self._equation.subspace
        assemble, lift, patch = subspace.assemble, stage.lift, stage.patch
        start = point = residual = np.zeros(len(stage.guess))
        leaves_patch = lift is not None and lift[self._unused_dofs].any()
        mass = partial(equation.operator.mass, patch=None if leaves_patch else equation.patch)

        def correct(change: FloatArray) -> FloatArray:
            nonlocal point, residual, lift
            # The guess itself may be the wind too, which the kernel then evaluates only once.
            point = stage.guess if change is start else stage.guess + change
            residual = stage.residual(point, patch)
            if lift is None:
                return -self.inverse(assemble(residual))
            lifted = assemble(residual + self._applied_to_lift(lift, stage))
            correction, lift = lift - self.inverse(lifted), None
            return correction

        is_new = not self.tally.solves
        gain = _LEAST_GAIN_OF_NEW if is_new and stage.is_linear else LEAST_GAIN
        best = None
        for last in accelerate(subspace.comm, correct, start, mass, gain):
            wanted, excused = stage.goal(last.sizes[0])
            best = last if best is None or last.size < best.size else best
            if last.size <= wanted:
                break
        assert best
        if not math.isfinite(last.size if stage.is_linear else best.size):
            raise BlowUp
        if not last.size <= (excused if is_new else wanted):
            return stage.guess + (best.x + best.correction), None
        self.tally.record(stage.mass_factor, len(last.sizes))
        again = stage.residual if patch else None  # any other would keep its owner alive

        def imbalance(where: Patch | None) -> FloatArray:
            is_known = patch and where and where.size <= patch.size
            before = again(point, where) if again and not is_known else residual
            return assemble(before + factorised(last.correction, where))

        return stage.guess + (last.x + last.correction), imbalance

    def _applied_to_lift(self, lift: FloatArray, stage: Stage) -> FloatArray:
        """Return the factorised matrix times a lift, in the stage's patch.

        A lift is rough, and depends on the partition. With this product and no other, one solve
        removes that part of it exactly. Data that is a fixed profile with a varying amplitude gives
        lifts that are multiples of one another, so that the last product need only be scaled.
        """
        if self._last_lift and self._last_lift[0] is stage.patch:
            comm, (_, last, product) = self._equation.subspace.comm, self._last_lift
            if (factor := ratio(comm, lift, last, _ROUND_OFF, stage.guess)) is not None:
                return factor * product
        self._last_lift = stage.patch, lift, self._factorise()(lift, stage.patch)
        return self._last_lift[2]

    def _factorise(self) -> PatchAction:
        """Have the solver hold the matrix that the tally describes, and return its action."""
        if self._factorised is None:
            equation, edges = self._equation, bool(self.tally.edges)
            self._mass_factor.value, self._last_lift = self.tally.shift, None
            if self._compiled_jacobian:
                equation.u.x.array[:] = self.point.x.array
            operator, given = equation.operator, (self.tally.shift, self.wind.x.array.copy())
            in_cells = operator.cell_matrices(*given, equation.subspace.used_dofs)
            self.inverse.solver.setOperators(self._matrix(edges).assemble(in_cells))
            self._factorised = linear = operator.action(*given, edges)
            if self._compiled_jacobian:
                jacobian = local_matrix(self._compiled_jacobian)
                self._factorised = lambda u, patch=None: linear(u, patch) + jacobian @ u
        return self._factorised

    def _matrix(self, edges: bool) -> ReducedForm:
        """Return the operator's matrix, with the Jacobian of the terms."""
        if edges not in self._matrices:
            subspace, operator = self._equation.subspace, self._equation.operator
            form = operator.form(self._mass_factor, self.wind)
            form = form + self._jacobian if self._compiled_jacobian else form
            between_cells = operator.edge_matrix(self.wind) if edges else None
            reduced = ReducedForm(quick_form(form), subspace, subspace, between_cells)
            self._matrices = {edges: reduced}
        return self._matrices[edges]
