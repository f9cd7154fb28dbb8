"""The steady Navier–Stokes equations: ρ u·∇u − div(ρν ∇u) + ∇p = f and div u = 0."""

import weakref
from collections.abc import Iterator, Sequence
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import find_form
from dolfinx_el.problems.estimators.indicators import flow_indicators
from dolfinx_el.problems.flow.adjoint import Subsystem
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.flow.fluid import Density
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.flow.solution import (
    Postprocessing,
    SteadySolution,
    require_plain,
    require_solved,
)
from dolfinx_el.problems.flow.terms import TermsFunction
from dolfinx_el.problems.forces.wall_loads import Forces
from dolfinx_el.problems.gradients.controls import Control, Derivative
from dolfinx_el.problems.gradients.goal import Goal
from dolfinx_el.problems.gradients.gradient import Gradients
from dolfinx_el.problems.scalars.scalar import Scalar, checked_scalars
from dolfinx_el.problems.shape.derivative import shape_derivative
from dolfinx_el.problems.stability.modes import Mode, flow_modes
from dolfinx_el.problems.stability.parameter import Parameter
from dolfinx_el.snapshot import Snapshot, holds, require_unchanged
from dolfinx_el.solvers.implicit.continuation import solve_by_continuation
from dolfinx_el.solvers.implicit.steady import SteadySolver
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.timestepping.run import Run
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import velocity_space
from dolfinx_el.spaces.transfer import interpolate_from_any_mesh

# A full Newton step that raises the residual a little is often right, and one that raises it a lot
# is a cue for continuation. A line search would only creep. But a larger viscosity need not tame a
# user's nonlinear terms, so with those the line search stays.
_FULL_STEPS = {"snes_linesearch_type": "basic", "snes_max_it": 20, "snes_divergence_tolerance": 100}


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
        inertia: False leaves out u·∇u, for Stokes flow with scalars or nonlinear terms.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> lid = el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))
        >>> problem = el.NavierStokesProblem(mesh, nu=0.01, bcs=[lid], element="E3")
        >>> u, p = problem.solve()
        >>> values, modes = problem.eigenvalues(1)
        >>> bool(values[0].real < 0)  # so the flow is stable
        True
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
        inertia: bool = True,
        axisymmetric: bool = False,
    ) -> None:
        self.f = f
        self.nu = nu
        self.rho = rho
        self.continuation = continuation
        V = velocity_space(mesh, element, axisymmetric)
        self.scalars = checked_scalars(scalars, mesh)
        momentum = Momentum(
            V,
            weakref.proxy(self),  # so that dropping the problem frees it at once
            bcs,
            symmetric_gradient,
            quadrature_degree,
            terms,
            find_form(convection, axisymmetric),
            self.scalars,
            inertia=inertia,
        )
        self.V = momentum.shown.function.function_space
        self._equations = FlowEquations(momentum, self.scalars)
        for transport in self._equations.transports:
            transport.require_level()
        self._results = Postprocessing(momentum)
        self._solution: SteadySolution | None = None
        self._gradients = Gradients(momentum, self._equations.transports)
        self._settings = petsc_options_prefix, petsc_options
        self._require_fixed_velocities()
        momentum.read()
        self._solver = self._create_solver()

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver of the velocity, and of the scalars too if any acts back."""
        return self._solver.snes

    def solve(self, guess: Data | None = None) -> tuple[fem.Function, fem.Function]:
        """Return new velocity and pressure functions.

        Args:
            guess: The velocity from which Newton's method starts, such as the solution on another
                mesh. By default, the last solution.

        Raises:
            RuntimeError: If no steady flow is found. The message has Newton's residuals.
        """
        equations, momentum = self._equations, self._equations.momentum
        self._solution = None
        for transport in equations.transports:
            transport.forget_solution()
        self._require_fixed_velocities()
        if guess is not None:
            momentum.boundary.require_unmoved()
            interpolate_from_any_mesh(guess, momentum.u, "The guess")
        if self.continuation:
            eased = "the viscosity" + " and the diffusivities" * bool(self.scalars)
            residual = solve_by_continuation(self._solve_eased, eased)
        else:
            residual = self._solve_eased(1.0)
        return self._record(residual)

    def eigenvalues(
        self, k: int = 1, near: complex | None = None, adjoint: bool = False
    ) -> tuple[np.ndarray, list[Mode]]:
        """Return the k rightmost eigenvalues λ of the last solve's flow, and their modes.

        Small disturbances go as exp(λt), so the flow is stable if the first has a negative real
        part. A conjugate pair comes once, with Im λ > 0. Each mode's `real` and `imag` have `u`,
        `p` and `scalars`, and ∫ ρ |u|² + Σ |T|² = 1.

        Args:
            k: How many.
            near: A complex number. The eigenvalues nearest to it are returned, the nearest first.
            adjoint: Whether to return the adjoint modes. In the same inner product, each has the
                product 1 with its direct mode, and 0 with the others.

        Raises:
            RuntimeError: If it cannot rule out an eigenvalue that belongs among them.
        """
        flow = require_solved(self._solution)
        flow.require_unchanged()
        require_unchanged(self._equations.comm, self._forms)
        return flow_modes(self._equations, flow, k, near, adjoint)

    def critical(self, parameter: fem.Constant, bounds: Sequence[float]) -> tuple[float, complex]:
        """Return the value at which the flow loses its stability, and the eigenvalue that crosses.

        The parameter keeps that value, and the problem is left solved there.

        Args:
            parameter: A Constant in the problem's data.
            bounds: Values (low, high), at just one of which the flow is stable.
        """
        return Parameter(self._equations, parameter, bounds).critical(self.solve)

    def follow(
        self,
        parameter: fem.Constant,
        bounds: Sequence[float],
        step: float,
        progress: bool | None = None,
    ) -> Iterator[tuple[fem.Function, fem.Function]]:
        """Yield the velocities and pressures along a branch of steady flows, around its folds.

        It starts with a solve at the parameter's present value, lands on each fold, and ends on a
        bound or where the branch closes. At each flow, the parameter has its value and the problem
        is solved.

        Args:
            parameter: A Constant in the problem's data.
            bounds: Its least and greatest values, (low, high).
            step: Its largest change from one flow to the next. It first rises, unless `step` is
                negative or it starts at `high`.
            progress: As in `UnsteadyNavierStokesProblem.run`.
        """
        varied = Parameter(self._equations, parameter, bounds)
        flows = varied.follow(step, progress, self.solve, self._accept)
        return Run(flows, "follow(...)", "u, p", "problem.follow(...)")

    def error_indicators(self) -> fem.Function:
        """Return one number for each cell, for `refine`, as `StokesProblem` does."""
        require_plain(self._equations.momentum, self.scalars, "error_indicators")
        return flow_indicators(require_solved(self._solution))

    def shape_derivative(self, goal: Goal) -> fem.Function:
        """Return the derivative of `goal(u, p)` by the vertices, as `StokesProblem` does."""
        require_plain(self._equations.momentum, self.scalars, "shape_derivative")
        return shape_derivative(require_solved(self._solution), goal, self._as_solved()[0])

    def gradient(self, goal: Goal, controls: Sequence[Control]) -> list[Derivative]:
        """Return the derivatives of `goal(u, p)` by some controls, as `StokesProblem` does.

        The goal may hold the scalars, and the controls may also occur in the scalars' data.
        """
        flow = require_solved(self._solution)
        return self._gradients(flow, self._equations, self._as_solved(), goal, controls)

    def _as_solved(self) -> list[Subsystem]:
        """Return the systems that were solved in turn, with the inverses that they have left."""
        lus = [newton.lu for newton in self._solver.newtons]
        return [
            Subsystem(lu.equations, partial(lu, transposed=True) if lu.jacobian else None)
            for lu in lus
        ]

    def _record(self, residual: FloatArray) -> tuple[fem.Function, fem.Function]:
        """Take the present values for the solution, given the momentum's residual there."""
        equations = self._equations
        for transport in equations.transports:
            transport.record_solution()
        self._forms = Snapshot([field.form for field in equations.fields])
        self._solution = SteadySolution(self._results, residual, equations.pressure(residual))
        self._gradients.record_solution()
        return self._solution.velocity.copy(), self._results.p.copy()

    def _accept(self) -> tuple[fem.Function, fem.Function]:
        """Do so for values that another solver has found."""
        equations = self._equations
        residual = equations.residual(equations.values())
        return self._record(equations.split(residual)[0])

    def _solve_eased(self, factor: float) -> FloatArray:
        """Solve with a multiple of the viscosity and the diffusivities, and return the residual."""
        equations = self._equations
        equations.momentum.easing.value = factor
        equations.read(None, equations.values())
        if not self._solver.fits():
            self._solver = self._create_solver()
        return self._solver.solve()

    def _create_solver(self) -> SteadySolver:
        terms = self._equations.momentum.terms
        is_plain = terms is None or terms.is_linear
        return SteadySolver(self._equations, *self._settings, _FULL_STEPS if is_plain else {})

    def _require_fixed_velocities(self) -> None:
        if holds([bc.value for bc in self._equations.momentum.boundary.velocities], self.scalars):
            raise ValueError("In a steady problem, a Velocity cannot depend on a scalar.")
