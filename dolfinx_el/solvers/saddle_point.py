"""Systems for a velocity and a pressure, with div u = 0 as their second equation."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any, cast

from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import Blocks, ReducedForm
from dolfinx_el.solvers.auxiliary_space import AUXILIARY_SPACE, set_coarse_level
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.linear import LinearProblem
from dolfinx_el.solvers.petsc.failures import applies_once, is_direct
from dolfinx_el.solvers.petsc.options import CHOLESKY, Settings
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace

_MOST_SOLVES = 3  # enough for round-off, even if the force is a gradient and the velocity zero
_MINRES: Settings = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 2000,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_pressure_1_ksp_type": "preonly",
    "fieldsplit_pressure_1_pc_type": "sor",
    **{f"fieldsplit_velocity_0_{key}": value for key, value in AUXILIARY_SPACE.items()},
}


class SaddlePoint(LinearProblem):
    """Solved by an LU factorisation."""

    def _probe_constraint(self) -> None:
        """Take the second equation to be div u = 0, without probing it."""
        for nullspace in self._nullspaces:
            nullspace.is_incompressible = True

    def _finish(self) -> None:
        """Remove what divergence the solver's tolerance or round-off has left."""
        super()._finish()
        self.solenoidal.update()
        self.solenoidal.impose_constraints(self._functions[0])

    @cached_property
    def solenoidal(self) -> DivergenceFreeSubspace:
        """The divergence-free members of the velocity's subspace."""
        return DivergenceFreeSubspace(self.subspaces[0].space, self.subspaces[0].bcs)


class SymmetricSaddlePoint(SaddlePoint):
    """Solved by an LDLᵀ factorisation."""

    _defaults = CHOLESKY


class _ScaledInverse(Inverse):
    """Solves a symmetric system for a load of unit energy: PETSc's MINRES gives up on large ones.

    Attributes:
        load_norm: The factor by which the last load was divided.
    """

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self.solver.setUp()
        self.solver.getPC().apply(b, x)
        self.load_norm = np.sqrt(abs(b.dot(x))) or 1.0
        super()._solve(b / self.load_norm, x, transposed=False)
        x.scale(self.load_norm)


class IterativeSaddlePoint(SaddlePoint):
    """A symmetric one that is solved by MINRES, with a block-diagonal preconditioner.

    Args:
        a: The system's forms.
        L: Its loads.
        schur: A weighted pressure mass form, which stands in for the Schur complement.
    """

    _defaults, _inverse_type = _MINRES, _ScaledInverse
    _inverse: _ScaledInverse

    def __init__(
        self, a: Blocks, L: Sequence[ufl.Form | None], schur: ufl.Form, **settings: Any
    ) -> None:
        super().__init__(a, L, kind="nest", **settings)
        self._schur = ReducedForm(quick_form(schur), self.subspaces[1], self.subspaces[1])

    def _refine(self) -> None:
        """Solve again while the residual is large beside the velocity.

        The tolerance is relative to the whole load, of which the pressure may balance nearly all.
        Both norms here are energies, since the preconditioner is close to the viscous matrix.
        """
        if applies_once(self._solver):  # which reports no residual
            return super()._refine()
        viscous = self._operator.blocks[0][0]
        velocity, image = viscous.createVecs()
        for _ in islice(self._corrections(), _MOST_SOLVES):
            velocity.array[:] = self._unknowns.split(self._x.array_r)[0]
            viscous.mult(velocity, image)
            left = self._inverse.load_norm * self._solver.getResidualNorm()
            if left <= 1e3 * self._solver.rtol * np.sqrt(velocity.dot(image)):
                return

    def _set_operators(self) -> None:
        if is_direct(self._solver):
            return super()._set_operators()
        viscous = self._operator.blocks[0][0]
        pc = self._solver.getPC()
        diagonal = PETSc.Mat().createNest(
            [[viscous, None], [None, self._schur.assemble()]], comm=self._comm
        )
        self._solver.setOperators(self._operator.matrix, diagonal)
        if pc.getType() == "fieldsplit":
            with self._options.applied():
                pc.setUp()
            velocity = pc.getFieldSplitSubKSP()[0].getPC()
            if velocity.getType() == "mg":
                set_coarse_level(velocity, cast(ConstrainedSubspace, self.subspaces[0]), viscous)


class NonsymmetricIterativeSaddlePoint(IterativeSaddlePoint):
    """One that is symmetric but for a term on the boundary. GMRES takes the place of MINRES."""

    _defaults = {**_MINRES, "ksp_type": "gmres", "ksp_gmres_restart": 100}  # noqa: RUF012
