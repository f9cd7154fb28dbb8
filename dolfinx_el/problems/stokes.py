"""The Stokes equations: −div(ν ∇u) + ∇p = f and div u = 0."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.flow import Flow
from dolfinx_el.solvers.linear import DefiniteProblem, LinearProblem
from dolfinx_el.solvers.options import Settings
from dolfinx_el.solvers.saddle_point import IterativeSaddlePoint, SaddlePoint
from dolfinx_el.spaces.data import Data

_METHODS = ("auto", "divergence-free", "saddle-point", "iterative")


class StokesProblem(Flow):
    """Steady Stokes flow. A boundary facet that no condition names is a no-slip wall.

    Args:
        mesh: A planar mesh of straight triangles.
        f: The body force.
        nu: The viscosity: a positive number, or scalar data that varies in space.
        bcs: `Velocity`, `Slip` and `Traction` conditions. Where they overlap, the later one wins.
        element: "EL", "sBDFM", "MTW", "GN" or "ZZZ".
        method: "divergence-free", which "auto" picks, factorises a positive definite matrix for
            the velocity alone. "saddle-point" factorises the matrix of velocity and pressure, and
            "iterative" solves that system by preconditioned MINRES.
        symmetric_gradient: Whether the stress is 2ν ε(u) − p I. Tractions, slip and forces then
            refer to that stress.
        quadrature_degree: The degree to which `f` is integrated. By default it is 8 to 18, with
            the higher degrees on coarser meshes.
        petsc_options: Options for the solver, without the prefix.
        petsc_options_prefix: The prefix of the solver's options on the command line.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data = 1.0,
        bcs: Sequence[BoundaryCondition] = (),
        element: str = "EL",
        method: str = "auto",
        symmetric_gradient: bool = False,
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "stokes_",
    ) -> None:
        if method not in _METHODS:
            raise ValueError(f"Unknown method {method!r}. Choose one of {_METHODS}.")
        super().__init__(mesh, f, nu, bcs, element, symmetric_gradient, quadrature_degree)
        self._require_unique_solution()
        self.method = "divergence-free" if method == "auto" else method
        settings: dict[str, Any] = {
            "bcs": self._essential,
            "petsc_options": petsc_options,
            "petsc_options_prefix": petsc_options_prefix,
        }
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        viscous = self._viscosity.form(u, v)
        self._linear: LinearProblem
        if self.method == "divergence-free":
            self._linear = DefiniteProblem(
                viscous, self._work(v), u=self._u, divergence_free=True, **settings
            )
            return

        # The unknown is p over the viscosity's magnitude, so that it scales all blocks alike.
        Q, scale = self._p.function_space, self._viscosity.magnitude
        p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        a = [[viscous, -scale * p * ufl.div(v) * ufl.dx], [-scale * q * ufl.div(u) * ufl.dx, None]]
        settings["u"] = [self._u, self._p]
        if self.method == "saddle-point":
            self._linear = SaddlePoint(a, [self._work(v), None], **settings)
        else:
            schur = scale / self._viscosity.profile * p * q * self._viscosity.dx
            self._linear = IterativeSaddlePoint(a, [self._work(v), None], schur, **settings)

    @property
    def solver(self) -> PETSc.KSP:
        """The linear solver."""
        return self._linear.solver

    @property
    def A(self) -> PETSc.Mat:
        """The reduced matrix."""
        return self._linear.A

    @property
    def b(self) -> PETSc.Vec:
        """The reduced right-hand side of the last solve."""
        return self._linear.b

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new velocity and pressure functions for the current data.

        The factorisation is reused unless the viscosity has changed. The pressure has mean zero
        unless a traction fixes its level.
        """
        self._is_solved = False
        self._read_data()
        self._linear.solve()
        if self.method == "divergence-free":
            self._p.x.array[:] = self._linear.pressure().x.array
        else:
            self._p.x.array[:] *= self._viscosity.magnitude.value
        self._is_solved = True
        return self._u.copy(), self._p.copy()
