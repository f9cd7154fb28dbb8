"""One solve by Newton's method: its iterates, and the functions that PETSc's SNES calls for them.

The SNES's unknowns are the coefficients of the change from an *origin*, which meets the conditions.
Its residual is the stage's, times the preconditioner's weights.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import largest
from dolfinx_el.solvers.equations.jacobian import Jacobian
from dolfinx_el.solvers.implicit.convergence import SLOW, Accuracy, Convergence
from dolfinx_el.solvers.implicit.preconditioner import Preconditioner
from dolfinx_el.solvers.implicit.stage import Iterate, Stage

Reason = PETSc.SNES.ConvergedReason
_MOST_WITHOUT_GAIN = 5  # steps in a row that may fail to find a smaller residual
_LOST = 1e-9  # of the change from the origin: a smaller step may be lost in that one's round-off


class NewtonIteration:
    """The iterates of one solve of a stage.

    Attributes:
        last: The last iterate that has been accepted.
        steps: How many steps have led to it.
        history: The norms of their residuals.
        has_converged: Whether it is the solution.
        is_paused: Whether it has stopped the SNES so as to take a new origin or new weights.
    """

    def __init__(
        self, stage: Stage, preconditioner: Preconditioner, start: Iterate, accuracy: Accuracy
    ) -> None:
        self.stage = stage
        self._equations = stage.equations
        self._preconditioner = preconditioner
        self._convergence = Convergence(stage, preconditioner.lu, accuracy)
        self._convergence.add_iterate(start)
        self._jacobian: Jacobian | None = None
        self.last = start
        self.steps = 0
        self.history: list[float] = []
        self.has_converged = False
        self.move_origin()

    def move_origin(self) -> None:
        """Make the last iterate the origin, for a new run of the SNES."""
        self.is_paused = False
        self._origin = self.last.x
        self._trial = np.zeros_like(self.last.residual), self.last  # the last one to be evaluated
        self._norms: list[float] = []  # of this run's residuals

    def start_again(self) -> None:
        """Clear the round-off that the steps have left in the constraints, and have an LU ready."""
        self.last = self.stage.evaluate(self.last.x + self.stage.lift(self.last.x))
        self._preconditioner.start(self.stage, self.last)

    def step_to(self, iterate: Iterate) -> None:
        """Accept an iterate."""
        equations, convergence = self._equations, self._convergence
        convergence.forget_round_off()
        convergence.sizes = equations.norms(equations.deviations(iterate.x))
        convergence.add_correction(equations.norms(iterate.x - self.last.x))
        convergence.add_iterate(iterate)
        self._preconditioner.note_move(convergence.residual_ratio)
        self.last = iterate
        self.steps += 1

    def is_at_round_off(self) -> bool:
        """Return whether the last residual is round-off in all fields."""
        self._convergence.measure_round_off(self.last)
        return self._convergence.is_round_off

    def linearise_at(self, x: FloatArray) -> None:
        """Have `multiply` apply the Jacobian at x."""
        self._jacobian = Jacobian(self._equations, x, self.stage.shift)

    # PETSc calls the rest.

    def evaluate(self, _: PETSc.SNES, change: PETSc.Vec, out: PETSc.Vec) -> None:
        """Give the residual."""
        out.array[:] = self._preconditioner.weights.rows * self._at(change).residual

    def linearise(
        self, snes: PETSc.SNES, change: PETSc.Vec, shell: PETSc.Mat, _: PETSc.Mat
    ) -> None:
        """Bring the Jacobian up to date, and its preconditioner too if that pays."""
        x = self._at(change).x
        self.linearise_at(x)
        self._preconditioner.prepare(self.stage, x)
        snes.setJacobian(None, shell, self._preconditioner.lu.matrix)

    def multiply(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the Jacobian, which has no matrix."""
        assert self._jacobian
        product = self._equations.reduce(self._jacobian(self._equations.expand(x.array_r)))
        y.array[:] = self._preconditioner.weights.rows * product

    def multiply_transposed(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        assert self._jacobian
        z = self._equations.expand(self._preconditioner.weights.rows * x.array_r)
        y.array[:] = self._equations.reduce(self._jacobian.transposed(z))

    def test(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        """Accept the iterate after `count` steps of this run, and return the reason to stop."""
        before, norm = self.last, norms[2]
        if count:
            self.step_to(self._at(snes.getSolution()))
        self._norms.append(norm)
        if count or not self.history:
            self.history.append(norm)

        if norm <= snes.atol or (self.steps and self._convergence.is_reached()):
            self.has_converged = True
            return Reason.CONVERGED_FNORM_RELATIVE if norm else Reason.CONVERGED_FNORM_ABS
        if self.steps >= snes.max_it:
            return Reason.DIVERGED_MAX_IT
        if count and self._is_lost(self.last.x - before.x):
            return self._pause()
        if count and self._preconditioner.weights.rebalance(self.stage, self.last):
            self._preconditioner.discard()
            return self._pause()
        if norm > snes.getDivergenceTolerance() * self._norms[0]:
            return Reason.DIVERGED_DTOL
        if count - np.argmin(self._norms) >= _MOST_WITHOUT_GAIN:
            return Reason.DIVERGED_LOCAL_MIN
        return Reason.ITERATING

    def _pause(self) -> int:
        self.is_paused = True
        return Reason.CONVERGED_ITS

    def _is_lost(self, step: FloatArray) -> bool:
        """Return whether a step has gained nothing, and is tiny beside the change so far."""
        stagnates = self._convergence.residual_ratio > SLOW
        return stagnates and not self._equations.exceeds(step, self.last.x - self._origin, _LOST)

    def _at(self, change: PETSc.Vec) -> Iterate:
        """Return the iterate for the SNES's unknowns, which is mostly the last one asked for."""
        known, iterate = self._trial
        if largest(self._equations.comm, change.array_r - known) != 0:
            iterate = self.stage.evaluate(self._origin + self._equations.expand(change.array_r))
            self._trial = change.array_r.copy(), iterate
        return iterate
