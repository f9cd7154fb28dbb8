"""Newton's method on a stage, by PETSc's SNES.

GMRES solves with the exact Jacobian, which is applied without a matrix. Its preconditioner is an
old LU for as long as that pays, then a new one without the terms on the edges, and then the exact
one. So the LU's age affects only the number of GMRES's iterations.
"""

import math
import weakref

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import largest
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.equations.jacobian import Jacobian
from dolfinx_el.solvers.implicit.convergence import SLOW, Accuracy, Convergence
from dolfinx_el.solvers.implicit.lagged_lu import LaggedLU
from dolfinx_el.solvers.implicit.stage import ROUND_OFF, ConvergenceError, Iterate, Root, Stage
from dolfinx_el.solvers.implicit.weights import EquationWeights
from dolfinx_el.solvers.petsc.failures import applies_once, explain_newton, with_enough_workspace
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.petsc.options import LU, Options, Settings

_DEFAULTS: Settings = {
    **LU,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-2,  # less saves Newton steps, but solves more exactly than the first ones need
    "ksp_max_it": 15,  # a factorisation costs about ten iterations
    "snes_linesearch_type": "bt",
    "snes_max_it": 100,
    "snes_rtol": 1e-10,
    "snes_stol": 0.0,
}
# An old LU gets this share of GMRES's iterations. It gets none after a step that has left much of
# the residual, since the Jacobian then changes quickly. More patience would cost more than a new LU.
_SHARE_IF_OLD = 1 / 3
_MUCH_LEFT = 0.1
_MOST_WITHOUT_GAIN = 5  # steps in a row that may fail to find a smaller residual
_NOT_FINITE = "The residual is not finite: check the data and `terms` for NaN or overflow."
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Solves stages of some equations. The SNES's unknowns are the change from an origin.

    Args:
        equations: The equations.
        prefix: The prefix of the solver's options.
        settings: The user's options. `snes_rtol` bounds each field's error in L², over its size.
        defaults: Options that yield to the user's.

    Attributes:
        solver: The SNES. After a solve, its Jacobian is that at the solution.
        lu: Its preconditioner.
    """

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        settings: Settings | None,
        defaults: Settings | None = None,
    ) -> None:
        collect_and_watch(self, equations.fields[0].function.function_space.mesh)
        self.equations = equations
        self._options = Options(prefix, {**_DEFAULTS, **(defaults or {})}, settings)
        self._weights = EquationWeights(equations)
        self._change = equations.unknowns.create_vector()
        self._is_outdated = False

        me = weakref.proxy(self)  # so that dropping the problem frees it at once
        self.solver = PETSc.SNES().create(equations.comm)
        self.solver.setOptionsPrefix(prefix)
        self.solver.setFunction(
            lambda _, change, out: me._evaluate(change, out), self._change.duplicate()
        )
        sizes = (self._change.getSizes(),) * 2
        self._operator = PETSc.Mat().createPython(sizes, _Shell(me), comm=equations.comm)
        self._operator.setUp()
        with self._options.applied():
            self.solver.setFromOptions()
        self.solver.setConvergenceTest(lambda _, its, norms: me._test(its, norms[2]))
        self._most_iterations = self.solver.getKSP().max_it
        self._needs_edges = False  # since a new LU without them has been too poor
        self.lu = LaggedLU(equations, self._options, self.solver.getKSP())

    @np.errstate(over="ignore", invalid="ignore")  # which fails an iterate
    def solve(self, stage: Stage, guess: FloatArray) -> Root:
        """Return the solution, from a guess that need not meet the conditions.

        Raises:
            ConvergenceError: If none is found. The message has the residuals.
        """
        snes = self.solver
        self._stage = stage
        self._history: list[float] = []
        self._steps = 0
        self._is_fresh = False  # whether the LU has been made for the present step
        self._convergence = Convergence(stage, self.lu, Accuracy(max(snes.rtol, snes.stol)))
        try:
            self._last = self._start(guess)
            self._convergence.add_iterate(self._last)
            while self._change.getSize() and not self._run():
                self._recover()
        except RuntimeError:
            self.lu.jacobian = None  # it may be that of a wild iterate
            self._needs_edges = False
            raise
        snes.setIterationNumber(self._steps)
        self.jacobian = Jacobian(self.equations, self._last.x, stage.shift)
        return Root(self._last.x, self._last.left - stage.right)

    def factorise(self, stage: Stage, x: FloatArray, edges: bool) -> None:
        """Give the SNES a new preconditioner."""
        me = weakref.proxy(self)
        edges = edges or applies_once(self.solver.getKSP())
        self.lu.factorise(x, stage.shift, edges, self._weights.rows)
        self.solver.setJacobian(
            lambda _, change, *__: me._linearise(change), self._operator, self.lu.matrix
        )
        self._is_fresh = True
        self._is_outdated = False

    def _start(self, guess: FloatArray) -> Iterate:
        """Return the first iterate: the guess, plus the smoothest change that meets the conditions.

        That change solves the linearised equation without any load. For a fluid at rest, it is the
        Stokes flow that has the given boundary values.
        """
        stage, equations = self._stage, self.equations
        lift = stage.lift(guess)
        is_large = equations.exceeds(lift, guess, ROUND_OFF)
        start = stage.evaluate(guess if is_large else guess + lift)
        if not np.isfinite(equations.residual_norms(start.residual)).all():
            raise ConvergenceError(
                f"The equations cannot be evaluated at the guess. {stage.fault or _NOT_FINITE}"
            )
        if self._weights.rebalance(stage, start) or not self.lu.jacobian:
            self.factorise(stage, start.x, self._needs_edges)
        if is_large:
            start = stage.evaluate(guess + lift - self.lu(equations.reduce(self.lu.product(lift))))
            self._is_fresh = False
        return start

    def _run(self) -> bool:
        """Have the SNES go on from the last iterate, and return whether it has converged."""
        snes = self.solver
        self._origin = self._last
        self._trial: tuple[FloatArray, Iterate] = np.zeros_like(self._change.array_r), self._last
        self._has_converged = False
        self._norms: list[float] = []  # of the residual in this run
        self._change.zeroEntries()
        snes.setErrorIfNotConverged(False)  # our error says more
        with_enough_workspace(snes.getKSP(), self._options, lambda: snes.solve(None, self._change))
        return self._has_converged

    def _recover(self) -> None:
        """Remove what has stopped the SNES short of a solution, or raise ConvergenceError."""
        snes, stage, last = self.solver, self._stage, self._last
        if snes.reason == _Reason.DIVERGED_LINEAR_SOLVE:
            assert self.lu.jacobian
            if not (self._is_fresh and self.lu.jacobian.edges):
                self._needs_edges |= self._is_fresh
                self.factorise(stage, last.x, self._needs_edges)
                return
        elif snes.reason == _Reason.CONVERGED_ITS:  # as `_test` says when it wants a new start
            self._last = stage.evaluate(last.x + stage.lift(last.x))
            if not self.lu.jacobian:
                self.factorise(stage, self._last.x, self._needs_edges)
            return
        elif snes.reason in (_Reason.DIVERGED_LINE_SEARCH, _Reason.CONVERGED_SNORM_RELATIVE):
            # No line search can tell a good step from a bad one if the residual is round-off.
            self._convergence.measure_round_off(last)
            if self._convergence.is_round_off and self._steps < snes.max_it:
                step = self.equations.expand(snes.getSolutionUpdate().array_r)
                self._step_to(stage.evaluate(last.x - step))
                return
            snes.setConvergedReason(_Reason.DIVERGED_LINE_SEARCH)
        cause = f" At some iterates: {stage.fault}" if stage.fault else ""
        raise ConvergenceError(explain_newton(snes, self._history) + cause)

    def _step_to(self, iterate: Iterate) -> None:
        """Make an iterate the last one."""
        equations, convergence = self.equations, self._convergence
        step = iterate.x - self._last.x
        self._last = iterate
        self._steps += 1
        self._is_fresh = False
        self._step_is_tiny = not equations.exceeds(
            step, self._origin.x - iterate.x, 1e3 * ROUND_OFF
        )
        convergence.forget_round_off()
        convergence.sizes = equations.norms(equations.deviations(iterate.x))
        convergence.add_correction(equations.norms(step))
        convergence.add_iterate(iterate)
        self._is_outdated = convergence.residual_ratio > _MUCH_LEFT

    # The SNES calls the rest.

    def _evaluate(self, change: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._weights.rows * self._at(change).residual

    def _at(self, change: PETSc.Vec) -> Iterate:
        """Return the iterate for the SNES's unknowns, which is mostly the last one asked for."""
        known, iterate = self._trial
        if largest(self.equations.comm, change.array_r - known) != 0:
            iterate = self._stage.evaluate(self._origin.x + self.equations.expand(change.array_r))
            self._trial = change.array_r.copy(), iterate
        return iterate

    def _linearise(self, change: PETSc.Vec) -> None:
        x = self._at(change).x
        self.jacobian = Jacobian(self.equations, x, self._stage.shift)
        if not self._is_fresh and (self._is_outdated or applies_once(self.solver.getKSP())):
            self.factorise(self._stage, x, self._needs_edges)
        share = 1 if self._is_fresh else _SHARE_IF_OLD
        self.solver.getKSP().max_it = math.ceil(share * self._most_iterations)

    def _test(self, iteration: int, norm: float) -> int:
        """Return the SNES's reason to stop at its present iterate, or 0."""
        snes, convergence = self.solver, self._convergence
        self._norms.append(norm)
        if iteration:
            self._step_to(self._at(self._change))
        if iteration or not self._history:
            self._history.append(norm)
        self._has_converged = norm <= snes.atol or (self._steps > 0 and convergence.is_reached())
        if self._has_converged:
            return _Reason.CONVERGED_FNORM_RELATIVE if norm else _Reason.CONVERGED_FNORM_ABS
        if self._steps >= snes.max_it:
            return _Reason.DIVERGED_MAX_IT
        if iteration and convergence.residual_ratio > SLOW and self._step_is_tiny:
            return _Reason.CONVERGED_ITS  # the step is lost in the change from the origin
        if iteration and self._weights.rebalance(self._stage, self._last):
            self.lu.jacobian = None
            return _Reason.CONVERGED_ITS
        if norm > snes.getDivergenceTolerance() * self._norms[0]:
            return _Reason.DIVERGED_DTOL
        if iteration - np.argmin(self._norms) >= _MOST_WITHOUT_GAIN:
            return _Reason.DIVERGED_LOCAL_MIN
        return _Reason.ITERATING


class _Shell:
    """The exact Jacobian, as a PETSc matrix of the type "python"."""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        equations, rows = self._newton.equations, self._newton._weights.rows
        y.array[:] = rows * equations.reduce(self._newton.jacobian(equations.expand(x.array_r)))

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        equations, rows = self._newton.equations, self._newton._weights.rows
        z = equations.expand(rows * x.array_r)
        y.array[:] = equations.reduce(self._newton.jacobian.transposed(z))
