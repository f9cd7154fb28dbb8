"""The steady Navier–Stokes equations: u·∇u − div(ν ∇u) + ∇p = f and div u = 0."""

from collections.abc import Sequence

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.convection import Convection
from dolfinx_el.problems.flow import Flow
from dolfinx_el.solvers.continuation import continue_to_one
from dolfinx_el.solvers.nonlinear import NonlinearProblem
from dolfinx_el.solvers.options import Settings
from dolfinx_el.spaces.data import Data

# A full Newton step that raises the residual a little is often right, and one that raises it a
# lot is a cue for continuation. A line search would only creep in both cases.
_NEWTON = {"snes_linesearch_type": "basic", "snes_max_it": 15, "snes_divergence_tolerance": 100}


class NavierStokesProblem(Flow):
    """Steady flow, by Newton's method in the divergence-free basis.

    The arguments are those of `StokesProblem`, and `petsc_options` go to PETSc's SNES. Under MPI
    the mesh needs ghost cells.

    Args:
        continuation: Whether to approach the viscosity from above when Newton's method fails.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data,
        bcs: Sequence[BoundaryCondition] = (),
        element: str = "EL",
        symmetric_gradient: bool = False,
        quadrature_degree: int | None = None,
        continuation: bool = True,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "navier_stokes_",
    ) -> None:
        super().__init__(mesh, f, nu, bcs, element, symmetric_gradient, quadrature_degree)
        self._require_unique_solution()
        self._continuation = continuation
        self._convection = Convection(self.V, list(self._velocities.values()), self._tractions)
        self._nonlinear = NonlinearProblem(
            self._momentum(self._u, ufl.TestFunction(self.V)),
            self._u,
            bcs=self._essential,
            divergence_free=True,
            petsc_options={**_NEWTON, **(petsc_options or {})},
            petsc_options_prefix=petsc_options_prefix,
        )

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        return self._nonlinear.solver

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new velocity and pressure functions. Newton starts from the last solution.

        Raises:
            RuntimeError: If no steady flow is found. The message has Newton's residuals.
        """
        self._is_solved = False
        self._read_data()
        self._convection.update()
        nu = float(self._viscosity.magnitude)

        def solve_at(factor: float) -> None:
            self._viscosity.magnitude.value = factor * nu
            self._nonlinear.solve()

        if self._continuation:
            continue_to_one(solve_at, self._u, "the viscosity")
        else:
            solve_at(1.0)
        self._p.x.array[:], self._is_solved = self._nonlinear.pressure().x.array, True
        return self._u.copy(), self._p.copy()

    def _momentum(self, u: fem.Function, v: ufl.core.expr.Expr) -> ufl.Form:
        return self._convection.form(u, u, v) + super()._momentum(u, v)
