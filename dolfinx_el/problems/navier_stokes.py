"""The steady Navier–Stokes equations: ρ u·∇u − div(ρν ∇u) + ∇p = f and div u = 0."""

import weakref
from collections.abc import Sequence
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.elements.families import find_family
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import find_form
from dolfinx_el.problems.estimators.indicators import flow_indicators
from dolfinx_el.problems.flow.fluid import Density
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.flow.terms import TermsFunction
from dolfinx_el.problems.forces.wall_loads import Forces
from dolfinx_el.problems.scalars.coupling import coupled_data, derivative, momentum_in_scalars
from dolfinx_el.problems.scalars.scalar import Scalar, checked_scalars, holds
from dolfinx_el.problems.scalars.transport import ScalarTransport
from dolfinx_el.problems.shape.derivative import Goal, shape_derivative
from dolfinx_el.solvers.balanced_newton import BalancedNewton
from dolfinx_el.solvers.continuation import solve_by_continuation, solve_or_restore
from dolfinx_el.solvers.lagged_newton import LaggedNewton
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.system import last_inverse
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.transfer import interpolate_from_any_mesh

# A full Newton step that raises the residual a little is often right, and one that raises it a
# lot is a cue for continuation. A line search would only creep in both cases.
_NEWTON = {"snes_linesearch_type": "basic", "snes_max_it": 15, "snes_divergence_tolerance": 100}
# But a larger viscosity need not tame a user's nonlinear terms, and a line search does.
_DAMPED = {"snes_linesearch_type": "bt", "snes_max_it": 25}


@settable("f", "nu", "rho", "continuation")
class NavierStokesProblem(Forces):
    """Steady flow, by Newton's method in the divergence-free basis.

    The arguments are those of `StokesProblem`, and `petsc_options` go to PETSc's SNES.

    Args:
        convection: "upwind" damps what the mesh cannot resolve.
            "rotational" conserves energy, but needs a mesh that resolves the flow.
        continuation: Whether to approach the viscosity from above when Newton's method fails.
        terms: As in `StokesProblem`, but they may be nonlinear in u.
        scalars: Temperatures or concentrations, which are solved for together with the flow, from
            their present values. Continuation raises their diffusivities with the viscosity.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data,
        rho: Density = 1.0,
        bcs: Sequence[Condition] = (),
        element: str = "EL",
        convection: str = "upwind",
        symmetric_gradient: bool | None = None,
        quadrature_degree: int | None = None,
        continuation: bool = True,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "navier_stokes_",
        terms: TermsFunction | None = None,
        scalars: Sequence[Scalar] = (),
    ) -> None:
        self.f, self.nu, self.rho, self.continuation = f, nu, rho, continuation
        self.V = V = functionspace(mesh, find_family(element, velocity=True).name)
        self.scalars = checked_scalars(scalars, mesh, f, nu)
        self._solution = Solution(
            V,
            (f, nu, rho),
            bcs,
            symmetric_gradient,
            quadrature_degree,
            terms,
            find_form(convection),
        )
        self._solution.require_unique_flow()
        self._easing = fem.Constant(mesh, 1.0)  # with scalars, the factor of all diffusion
        self._transports = [
            ScalarTransport(T, self._solution, None, self._easing) for T in self.scalars
        ]
        for transport in self._transports:
            transport.require_level()
        own = self._solution.terms
        defaults = _DAMPED if own and not own.is_linear else _NEWTON
        self._settings = petsc_options_prefix, {**defaults, **(petsc_options or {})}
        self._newton = self._create_solver()

    def _create_solver(self) -> LaggedNewton:
        flow, me = self._solution, weakref.proxy(self)
        assert flow.convection
        if holds([bc.value for bc in flow.boundary.velocities], self.scalars):
            raise ValueError("In a steady problem, a Velocity cannot depend on a scalar.")
        self._coupled = coupled_data(flow, self.f, self.nu, self.scalars)
        unknowns = [flow.u, *self.scalars]
        momentum = momentum_in_scalars(flow, self._coupled, self._easing)
        jacobian = [[derivative(flow.assembled_by_dolfinx, flow.u)]]
        jacobian[0] += [derivative(momentum, T) for T in self.scalars]
        jacobian += [[derivative(t.steady_form, w) for w in unknowns] for t in self._transports]
        between_cells = [flow.convection.edge_matrix(flow.u, newton=True, scale=flow.fluid.rho)]
        between_cells += [transport.edge_matrix(flow.u) for transport in self._transports]
        return (BalancedNewton if self.scalars else LaggedNewton)(
            unknowns,
            partial(NavierStokesProblem._residuals, me),
            jacobian,
            flow.jacobian_in_cells,
            between_cells,
            flow.boundary.essential,
            *self._settings,
        )

    def _residuals(self) -> list[FloatArray]:
        flow = self._solution
        if self.scalars:
            try:
                flow.read(self.f, self.nu, self.rho)
            except ValueError:  # such as a negative viscosity, which fails this iterate only
                return [np.full_like(w.x.array, np.nan) for w in (flow.u, *self.scalars)]
            flow.fluid.nu.value *= self._easing.value
        pairs = zip(self._newton.subspaces[1:], self._transports, strict=True)
        return [flow.residual(), *(space.assemble(t.steady_residual()) for space, t in pairs)]

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        return self._newton.solver

    def solve(self, guess: Data | None = None) -> tuple[fem.Function, fem.Function]:
        """Return new velocity and pressure functions.

        Args:
            guess: The velocity from which Newton's method starts, such as the solution on another
                mesh. By default, the last solution.

        Raises:
            RuntimeError: If no steady flow is found. The message has Newton's residuals.
        """
        flow, flow.exists = self._solution, False
        flow.boundary.update()
        self._read_scalars(is_solved=False)
        is_coupled_anew = coupled_data(flow, self.f, self.nu, self.scalars) != self._coupled
        if flow.read(self.f, self.nu, self.rho) or is_coupled_anew:
            self._newton = self._create_solver()
        if guess is not None:
            interpolate_from_any_mesh(guess, flow.u, "The guess")
        solve = partial(solve_or_restore, self._newton.solve, [flow.u, *self.scalars])
        if self.continuation:
            raised = self._easing if self.scalars else flow.fluid.nu
            solve_by_continuation(solve, raised, "the viscosity")
        else:
            solve()
        flow.p.x.array[:] = self._newton.pressure().x.array
        self._read_scalars(is_solved=True)
        flow.record(self._newton.subspaces[0], self.f, self.nu)
        return flow.u.copy(), flow.p.copy()

    def error_indicators(self) -> fem.Function:
        """Return one number for each cell, for `refine`, as `StokesProblem` does."""
        self._require_plain_flow("error_indicators")
        return flow_indicators(self._solution)

    def shape_derivative(self, goal: Goal) -> fem.Function:
        """Return the derivative of `goal(u, p)` by the vertices, as `StokesProblem` does."""
        self._require_plain_flow("shape_derivative")
        old = partial(last_inverse(self._newton), transposed=True)
        return shape_derivative(self._solution, goal, [old] if self._newton.is_factorised else [])

    def _read_scalars(self, is_solved: bool) -> None:
        self._easing.value = 1.0
        for transport in self._transports:
            transport.is_solved = is_solved
            transport.read()

    def _require_plain_flow(self, method: str) -> None:
        if self.scalars:
            raise ValueError(
                f"{method}() cannot account for `scalars`, so it refuses this problem."
            )
        self._solution.require_without_terms(method)
