"""Nonlinear variational problems on this package's spaces, with ordinary ones beside them."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.solvers.assembly.reduced import Blocks, assemble_carrier_vector, compile_form
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import explain_newton, with_enough_workspace
from dolfinx_el.solvers.petsc.options import LU, Options, Settings
from dolfinx_el.solvers.projection import impose_by_projection
from dolfinx_el.solvers.system import System, as_blocks, constants_of
from dolfinx_el.spaces.create import Condition


@settable()
class NonlinearProblem(System):
    """The problem F(u; v) = 0, with the arguments of `dolfinx.fem.petsc.NonlinearProblem`.

    The initial guess `u` is first moved into the space and made to meet the conditions. Every
    iterate then does. The default is Newton's method with a line search, and MUMPS. The SNES's
    unknowns are the change from that guess.

    Args:
        F: A residual form, or one for each block.
        u: The unknown function, or one for each block. It holds the guess and takes the solution.
        petsc_options_prefix: The prefix of the solver's options.
        bcs: Conditions from `dirichletbc`, and DOLFINx's own for ordinary spaces.
        J: The Jacobian's forms. By default, the derivative of `F`.
        P: Forms from which to build the preconditioner, laid out as `J`.
        kind: "nest" keeps the blocks as a nested matrix. Otherwise it is AIJ.
        petsc_options: Options for the solver, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`. The default C flags vectorise the kernels.
        entity_maps: Passed to `dolfinx.fem.form`.
        divergence_free: Whether to seek the first unknown among the divergence-free velocities.
            The forms then leave the pressure out, and `pressure` recovers it.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        petsc_options_prefix: str,
        bcs: Sequence[Condition] | None = None,
        J: ufl.Form | Blocks | None = None,
        P: ufl.Form | Blocks | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        petsc_options: Settings | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        divergence_free: bool = False,
    ) -> None:
        self._u = u
        self._is_single = not isinstance(F, Sequence)
        residuals, functions = as_blocks(F, 1), as_blocks(u, 1)
        tested = [[id(v.ufl_function_space()) for v in form.arguments()] for form in residuals]
        if tested != [[id(w.function_space)] for w in functions]:
            raise ValueError(
                "Each form of `F` must be linear in a test function on its `u`'s space."
            )
        options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        jacobian = as_blocks(fem.forms.derivative_block(F, u) if J is None else J, 2)
        super().__init__(functions, jacobian, as_blocks(P, 2), bcs, kind, divergence_free, options)
        self._forms = [compile_form(form, **options) for form in residuals]
        self._constants += constants_of([residuals])
        self._create_solver(petsc_options_prefix, petsc_options)

    @property
    def u(self) -> fem.Function | Sequence[fem.Function]:
        """The solution: a function, or one for each block."""
        return self._u

    @property
    def F(self) -> fem.Form | Sequence[fem.Form | None]:
        """The compiled residual forms."""
        return self._forms[0] if self._is_single else self._forms

    @property
    def J(self) -> fem.Form | Sequence[Sequence[fem.Form | None]]:
        """The compiled Jacobian forms."""
        return self._operator.forms[0][0] if self._is_single else self._operator.forms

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

    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the current `u`, and return it.

        Raises:
            RuntimeError: If Newton's method fails. The message has its residuals.
        """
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
        return self._u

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
        residuals = self._residuals()
        perturbed = self._b.duplicate()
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

    def _residuals(self) -> list[FloatArray]:
        return [
            assemble_carrier_vector(form, u.function_space)
            for form, u in zip(self._forms, self._functions, strict=True)
        ]
