"""Newton's method that goes on with each factorisation for as long as it pays."""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.anderson import LEAST_GAIN, accelerate
from dolfinx_el.solvers.assembly.reduced import BetweenCells, Blocks, InCells, ReducedBlocks
from dolfinx_el.solvers.newton import Newton
from dolfinx_el.solvers.petsc.failures import has_failed, is_direct
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.spaces.create import Condition

# Once the correction has fallen to _NEAR of the first, a new Jacobian would finish quickly. It is
# taken if the old one still needs more than _COST iterations, which is what that would cost.
_NEAR, _COST = 0.01, 14
# If a step leaves more than _MOST_LEFT of the correction, the approximate Jacobian is checked. The
# exact one, which costs about four times as much, takes over if the two differ by more than the
# fraction _MISFIT, or after _MOST_APPROXIMATE steps.
_MOST_LEFT, _MISFIT, _MOST_APPROXIMATE = 0.1, 0.3, 4
# A solution's residual may exceed the relative tolerance by this factor. With less, ordinary solves
# would be repeated.
_LOOSEST, _MOST_ROUNDS = 100, 4
_TINY = 1e-7  # the step of a finite difference


class LaggedNewton(Newton):
    """Solves for a divergence-free velocity, and any further fields, with few factorisations.

    Each step of the SNES factorises a Jacobian, and then iterates with it until that stalls. A
    later solve first tries the last one's factorisation. If the options ask for another method, for
    PETSc's own lagging or for a Krylov solver, the SNES is PETSc's, with the exact Jacobian.

    Args:
        functions: The unknowns, with the velocity first.
        residuals: Returns each equation's assembled residual at the functions' present values.
        jacobian: The forms of the Jacobian.
        in_cells: Gives the cells' matrices to add to its first block.
        between_cells: Gives the entries between cells to add to each diagonal block. An
            approximate Jacobian without these serves while it converges quickly.
        bcs: The conditions of all the unknowns.
        prefix: The prefix of the solver's options.
        settings: The solver's options.

    Attributes:
        is_factorised: Whether the last solve has left an LU.
    """

    def __init__(
        self,
        functions: Sequence[fem.Function],
        residuals: Callable[[], list[FloatArray]],
        jacobian: Blocks,
        in_cells: InCells,
        between_cells: Sequence[BetweenCells | None],
        bcs: Sequence[Condition],
        prefix: str,
        settings: Settings,
    ) -> None:
        super().__init__(functions, jacobian, None, bcs, None, True, {}, in_cells)
        self._create_solver(prefix, settings)
        self._assemble_residuals, self._jacobian = residuals, jacobian
        self._in_cells, self._between_cells = in_cells, between_cells
        self._is_exact, self.is_factorised = not any(between_cells), False

    def solve(self) -> None:
        """Solve, and start again from the solution for as long as that is needed."""
        for _ in range(_MOST_ROUNDS):
            super().solve()
            if not self._needs_another_round():
                return

    def _needs_another_round(self) -> bool:
        """Return whether the residual is large beside the forces that hold the solution.

        The tolerance is relative to the guess's residual. That is far too loose if it is huge, as
        when a large drag has been switched on since the last solve.
        """
        reasons = PETSc.SNES.ConvergedReason
        by_residual = reasons.CONVERGED_FNORM_ABS, reasons.CONVERGED_FNORM_RELATIVE
        if self._has_own_floor or self._solver.reason not in by_residual or not self._x.norm():
            return False
        assert self._imbalance is not None
        forces = math.sqrt(self._comm.allreduce(self._imbalance @ self._imbalance))
        return bool(self._solver.norm > _LOOSEST * self._solver.rtol * forces)

    def _residuals(self) -> list[FloatArray]:
        return self._assemble_residuals()

    def _constrain_guess(self) -> None:
        """Start a fluid at rest from the Stokes flow that has its boundary values and no load.

        The Jacobian at rest is that flow's matrix, and its LU also serves the first iterations.
        """
        u, ksp = self._functions[0].x.array, self._solver.getKSP()
        if anywhere(self._comm, u) or not is_direct(ksp):
            return super()._constrain_guess()
        self._read_conditions()
        self._impose_constraints()
        if anywhere(self._comm, lift := u.copy()):
            u[:] = _TINY * lift
            residual = self._residuals()[0]
            u[:], self.is_factorised = 0, False
            image = (residual - self._residuals()[0]) / _TINY  # the Jacobian times the lift
            self._create_jacobian()
            ksp.setOperators(self._operator.matrix)
            u[:], self.is_factorised = lift - self._inverse(image), True
            self._impose_constraints()
        self._start = [w.x.array.copy() for w in self._functions]

    def _iterate(self) -> None:
        snes, x = self._solver, self._x
        was_factorised, self.is_factorised = self.is_factorised, False
        if not self._choose_method():
            self._switch_to_exact(x)
            snes.solve(None, x)
            return
        rtol, atol, *_ = snes.getTolerances()
        self._evaluate_residual(x, self._b)
        first = self._b.norm()
        # Aim below the tolerance, as the last step of a plain Newton's method would land.
        self._goal = max(atol, rtol * first / 10, 1e-300)
        if was_factorised and first > self._goal:
            x.array[:], _ = self._iterate_with_lu(x.array_r.copy(), None)
        snes.setTolerances(rtol=0, atol=max(atol, rtol * first))
        try:
            snes.solve(None, x)
        finally:
            snes.setTolerances(rtol=rtol, atol=atol)
        self.is_factorised = snes.reason > 0 and (was_factorised or snes.its > 0)

    def _choose_method(self) -> bool:
        """Have the SNES take its steps by `_step` if the options allow it, and say if they do."""
        snes, me = self._solver, weakref.proxy(self)
        if snes.getType() not in ("newtonls", "python"):
            return False
        lags_itself = any(key.startswith("snes_lag") for key in self._options.settings)
        if lags_itself or not is_direct(snes.getKSP()):
            snes.setType("newtonls")
            return False
        snes.setType("python")
        snes.setPythonContext(SimpleNamespace(step=partial(LaggedNewton._step, me)))
        return True

    def _step(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """Factorise the Jacobian at x, and find the step that the line search is to subtract."""
        ksp, start = snes.getKSP(), x.array_r.copy()
        self._evaluate_jacobian(x)
        while True:
            ksp.setOperators(self._operator.matrix)
            ksp.solve(residual, step)
            if has_failed(ksp):
                step.zeroEntries()
                snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE)
                return
            best, left = self._iterate_with_lu(start, -step.array_r)
            if self._is_exact or left <= _MOST_LEFT or self._is_close(x, residual, step):
                step.array[:] = start - best
                return
            self._switch_to_exact(x)

    def _is_close(self, x: PETSc.Vec, residual: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Return whether the factorised Jacobian acts on a step much as the exact one does."""
        if self._solver.its >= _MOST_APPROXIMATE:
            return False
        image, result = residual.duplicate(), step.duplicate()
        self._evaluate_residual(x + _TINY * step, image)
        self._solver.getKSP().getPC().apply((image - residual) / _TINY, result)
        return bool((result - step).norm() <= _MISFIT * step.norm())

    def _switch_to_exact(self, x: PETSc.Vec) -> bool:
        """Use the exact Jacobian from x on, and return whether that is a change."""
        if self._is_exact:
            return False
        self._operator = ReducedBlocks(
            self._jacobian,
            self.subspaces,
            between_cells=self._between_cells,
            in_cells=self._in_cells,
        )
        self._is_exact = True
        self._move_to(x)
        self._create_jacobian()
        return True

    def _iterate_with_lu(
        self, start: FloatArray, newton: FloatArray | None
    ) -> tuple[FloatArray, float]:
        """Return the best iterate, and its correction as a fraction of the first.

        At worst that iterate is the start, plus Newton's step if that is given.
        """
        vectors = x, residual, step = [self._x.duplicate() for _ in range(3)]
        excess = math.inf  # the residual over the goal

        def correct(values: FloatArray) -> FloatArray:
            nonlocal excess
            if values is start and newton is not None:
                return newton
            x.array[:] = values
            self._evaluate_residual(x, residual)
            excess = residual.norm() / self._goal
            self._solver.getKSP().getPC().apply(residual, step)
            return -step.array_r

        best, left = start if newton is None else start + newton, 1.0
        for last in accelerate(self._comm, correct, start):
            if excess <= 1 or last.size == 0:
                best, left = last.x + last.correction, 0.0
                break
            if last.x is not start and last.gain >= LEAST_GAIN:
                best, left = last.x + last.correction, last.size / last.sizes[0]
                if left < _NEAR and math.log(excess, last.gain) > _COST:
                    break
        for vector in vectors:
            vector.destroy()
        return best, left
