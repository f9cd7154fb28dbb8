"""Newton's method on a stage, by PETSc's SNES, with GMRES on the exact Jacobian."""

import weakref
from functools import partial
from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.newton_iteration import NewtonIteration, Reason
from dolfinx_el.solvers.implicit.preconditioner import Preconditioner
from dolfinx_el.solvers.implicit.stage import ConvergenceError, Iterate, Root, Stage
from dolfinx_el.solvers.petsc.failures import explain_newton, with_enough_workspace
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


class Newton:
    """Solves stages of some equations.

    Args:
        equations: The equations.
        prefix: The prefix of the solver's options.
        settings: The user's options. `snes_rtol` bounds each field's error in L², over its size.
        defaults: Options that yield to the user's.

    Attributes:
        solver: The SNES. After a solve, its Jacobian is that at the solution.
        preconditioner: That of its linear solver.
        lu: The preconditioner's factorisation.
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
        self._change = equations.unknowns.create_vector()
        self._residual = equations.unknowns.create_vector()
        self._jacobian = PETSc.Mat().createPython(
            (self._change.getSizes(),) * 2, comm=equations.comm
        )
        self.solver = PETSc.SNES().create(equations.comm)
        self.solver.setOptionsPrefix(prefix)
        with self._options.applied():
            self.solver.setFromOptions()
        self.preconditioner = Preconditioner(equations, self._options, self.solver.getKSP())
        self.lu = self.preconditioner.lu
        self._iteration: NewtonIteration | None = None  # the one that the SNES calls

    @np.errstate(over="ignore", invalid="ignore")  # which fails an iterate
    def solve(self, stage: Stage, guess: FloatArray) -> Root:
        """Return the solution, from a guess that need not meet the conditions.

        Raises:
            ConvergenceError: If none is found. The message has the residuals.
        """
        accuracy = Accuracy(max(self.solver.rtol, self.solver.stol))
        try:
            start = self._start(stage, guess)
            iteration = self._iterate(stage, start, accuracy)
        except RuntimeError:
            self.preconditioner.discard()  # it may be that of a wild iterate
            raise
        self.solver.setIterationNumber(iteration.steps)
        iteration.linearise_at(iteration.last.x)
        return Root(iteration.last.x, iteration.last.left - stage.right)

    def _start(self, stage: Stage, guess: FloatArray) -> Iterate:
        """Return the first iterate: the guess, plus a smooth change that meets the conditions.

        That change solves the linearised equation without any load. For a fluid at rest, it is the
        Stokes flow that has the given boundary values.
        """
        start, lift = stage.begin(guess)
        if not stage.is_finite(start):
            cause = stage.fault or "Check the data and `terms` for NaN or overflow."
            raise ConvergenceError(f"The residual is not finite at the guess. {cause}")
        self.preconditioner.start(stage, start)
        if lift is None:
            return start
        self.preconditioner.note_move()
        return stage.evaluate(guess + lift - self.lu(self.equations.reduce(self.lu.product(lift))))

    def _iterate(self, stage: Stage, start: Iterate, accuracy: Accuracy) -> NewtonIteration:
        """Return an iteration whose last iterate is the solution."""
        iteration = NewtonIteration(stage, self.preconditioner, start, accuracy)
        try:
            while self._change.getSize() and not self._run(iteration):
                self._recover(iteration)
        except ConvergenceError:
            # At a bifurcation, the singular Jacobian makes wild steps of a solution's round-off.
            iteration = NewtonIteration(stage, self.preconditioner, start, accuracy)
            if not iteration.is_at_round_off():
                raise
            self.preconditioner.discard()
        return iteration

    def _run(self, iteration: NewtonIteration) -> bool:
        """Have the SNES go on from the last iterate, and return whether it has converged."""
        snes = self.solver
        iteration.move_origin()
        self._change.zeroEntries()
        # PETSc gets no hold on the iteration, which would else outlive a dropped problem.
        self._iteration = iteration
        weak = weakref.proxy(iteration)
        products = SimpleNamespace(
            mult=partial(NewtonIteration.multiply, weak),
            multTranspose=partial(NewtonIteration.multiply_transposed, weak),
        )
        self._jacobian.setPythonContext(products)
        self._jacobian.setUp()
        snes.setFunction(partial(NewtonIteration.evaluate, weak), self._residual)
        snes.setJacobian(partial(NewtonIteration.linearise, weak), self._jacobian, self.lu.matrix)
        snes.setConvergenceTest(partial(NewtonIteration.test, weak))
        snes.setErrorIfNotConverged(False)  # our error says more
        with_enough_workspace(snes.getKSP(), self._options, lambda: snes.solve(None, self._change))
        return iteration.has_converged

    def _recover(self, iteration: NewtonIteration) -> None:
        """Remove what has stopped the SNES short of a solution, or raise ConvergenceError."""
        snes, stage = self.solver, iteration.stage
        if iteration.is_paused:
            iteration.start_again()
            return
        if snes.reason == Reason.DIVERGED_LINEAR_SOLVE:
            if self.preconditioner.improve(stage, iteration.last.x):
                return
        elif snes.reason in (Reason.DIVERGED_LINE_SEARCH, Reason.CONVERGED_SNORM_RELATIVE):
            # No line search can tell a good step from a bad one if the residual is round-off.
            if iteration.is_at_round_off() and iteration.steps < snes.max_it:
                step = self.equations.expand(snes.getSolutionUpdate().array_r)
                iteration.step_to(stage.evaluate(iteration.last.x - step))
                return
            snes.setConvergedReason(Reason.DIVERGED_LINE_SEARCH)
        cause = f" At some iterates: {stage.fault}" if stage.fault else ""
        raise ConvergenceError(explain_newton(snes, iteration.history) + cause)
