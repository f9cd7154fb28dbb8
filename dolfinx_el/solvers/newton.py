"""Newton's method by PETSc's SNES, with every iterate in the subspace."""

import weakref
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import explain_newton, with_enough_workspace
from dolfinx_el.solvers.petsc.options import LU, Options, Settings
from dolfinx_el.solvers.projection import impose_by_projection
from dolfinx_el.solvers.system import System


class Newton(System):
    """A system whose matrix is the Jacobian. Its unknowns x are the change from the guess."""

    def _create_solver(self, prefix: str, settings: Settings | None) -> None:
        self._start = [u.x.array.copy() for u in self._functions]
        self._is_assembled_at_start = False
        self._options = Options(prefix, {**LU, "snes_rtol": 1e-10}, settings)
        self._solver = PETSc.SNES().create(self._comm)
        self._solver.setOptionsPrefix(prefix)
        me = weakref.proxy(self)  # so that dropping the problem frees it at once
        self._solver.setFunction(lambda _, x, out: me._evaluate_residual(x, out), self._b)
        with self._options.applied():
            self._solver.setFromOptions()
            self._name_fields(self._solver.getKSP(), self._functions)
            self._has_own_floor = "snes_atol" in PETSc.Options(prefix)
        self._inverse = Inverse(self.subspaces, self._options, self._solver.getKSP())

    @property
    def A(self) -> PETSc.Mat:
        """The reduced Jacobian, as last assembled."""
        if not self._operator.matrix:
            self._begin()
        return self._operator.matrix

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        return self._solver

    def solve(self) -> Any:
        """Solve from the functions' present values, or raise RuntimeError."""
        self._is_assembled_at_start = False
        self._begin()
        if self._x.getSize():
            if not self._has_own_floor:
                self._solver.setTolerances(atol=self._round_off())
            self._solver.setConvergenceHistory(reset=True)
            self._solver.setErrorIfNotConverged(False)  # the error below says more
            solve = partial(self._solver.solve, None, self._x)
            with_enough_workspace(self._solver.getKSP(), self._options, solve)
            self._move_to(self._x)
            if self._solver.getConvergedReason() < 0:
                history = self._solver.getConvergenceHistory()[0]
                raise RuntimeError(explain_newton(self._solver, history))
        self._finish()

    def _begin(self) -> None:
        """Make the guess meet the conditions, and take it as the origin of the unknowns."""
        self._x.zeroEntries()
        self._constrain_guess()
        if not self._operator.matrix:
            self._create_jacobian()
            self._is_assembled_at_start = True
        if any(nullspace.active for nullspace in self._nullspaces):
            self._probe_constraint()
            self._constrain_guess()

    def _create_jacobian(self) -> None:
        self._assemble_matrices(self._solver.getKSP())
        me = weakref.proxy(self)
        matrices = self._operator.matrix, (self._preconditioner or self._operator).matrix
        self._solver.setJacobian(lambda _, x, *__: me._evaluate_jacobian(x), *matrices)

    def _constrain_guess(self) -> None:
        self._read_conditions()
        for subspace, u in zip(self.subspaces, self._functions, strict=True):
            impose_by_projection(subspace, u)
        self._start = [u.x.array.copy() for u in self._functions]

    def _move_to(self, x: PETSc.Vec) -> None:
        for u, start in zip(self._functions, self._start, strict=True):
            u.x.array[:] = start
        self._unknowns.add(x, self._functions)

    def _evaluate_residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._move_to(x)
        self._reduce(self._residuals(), out)

    def _evaluate_jacobian(self, x: PETSc.Vec) -> None:
        if not self._is_assembled_at_start or x.norm() > 0:
            self._move_to(x)
            self._assemble_matrices(self._solver.getKSP())
        self._is_assembled_at_start = False

    def _round_off(self) -> float:
        """Return the residual norm below which a guess is a solution to its last digits.

        It is the residual's change when those digits are perturbed, plus the round-off of its sum.
        """
        residuals, perturbed = self._residuals(), self._b.duplicate()
        self._reduce(residuals, self._b, check=True)
        rng = np.random.default_rng(0)
        for u in self._functions:
            u.x.array[:] *= 1 + 2e-15 * rng.uniform(-1, 1, len(u.x.array))
            u.x.scatter_forward()
        self._reduce(self._residuals(), perturbed)
        perturbed.axpy(-1, self._b)
        cancelled = np.sqrt(self._comm.allreduce(sum(r @ r for r in residuals)))
        floor = perturbed.norm() + 1e-14 * cancelled
        return max(floor, 1e-300) if np.isfinite(floor) else 0.0
