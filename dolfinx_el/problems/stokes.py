"""The Stokes equations: −div(ρν ∇u) + ∇p = f and div u = 0."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.attributes import settable
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.estimators.indicators import flow_indicators
from dolfinx_el.problems.flow.adjoint import Subsystem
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
from dolfinx_el.problems.shape.derivative import shape_derivative
from dolfinx_el.snapshot import Snapshot
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.linear import KernelProblem, LinearProblem, with_low_rank
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.saddle_point import (
    IterativeSaddlePoint,
    NonsymmetricIterativeSaddlePoint,
    SaddlePoint,
    SymmetricSaddlePoint,
)
from dolfinx_el.solvers.system import last_inverse
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import velocity_space

_METHODS = ("auto", "divergence-free", "saddle-point", "iterative")


@settable("f", "nu", "rho")
class StokesProblem(Forces):
    """Steady Stokes flow. A boundary facet that no condition names is a no-slip wall.

    Args:
        mesh: A planar mesh of triangles. They may be quadratic with "EQ", "E3" and "E5".
        f: The body force.
        nu: The kinematic viscosity: a positive number, or scalar data that varies in space. It may
            be zero if `terms` have a viscous stress.
        rho: The density. With 1, pressures, tractions and forces are those per unit density.
        bcs: `Velocity`, `Slip`, `Pressure`, `FlowRate`, `Traction` and `Periodic` conditions. Where
            they overlap, the later one wins.
        element: "EL", "EQ", "E3", "E5", "sBDFM", "MTW", "GN" or "ZZZ".
        method: "divergence-free", which "auto" picks, factorises a positive definite matrix for
            the velocity alone. "saddle-point" factorises the matrix of velocity and pressure, and
            "iterative" solves that system by preconditioned MINRES, or by GMRES if it is not
            symmetric.
        symmetric_gradient: Whether the stress is a real fluid's 2ρν ε(u) − p I, or ρν ∇u − p I. By
            default it is the first wherever their flows differ: if the viscosity varies, or a slip
            wall is curved. A `Traction` gives the first one's traction only with True.
        quadrature_degree: The degree to which `f` is integrated. By default it is 8 to 18, with
            the higher degrees on coarser meshes.
        petsc_options: Options for the solver, without the prefix.
        petsc_options_prefix: The prefix of the solver's options on the command line.
        terms: Gives further terms of the momentum equation's left side, as in `lambda u, v: c *
            dot(u, v) * dx`. They may lie on cells or on facets, and here must be linear in u.
        axisymmetric: Whether the mesh is half of a body of revolution, with (x, y) = (z, r). This
            needs "EQ", "E3" or "E5". Facets on y = 0 are the axis, and need no condition. Forces,
            fluxes and the measures in `terms` are those of the whole body.

    Attributes:
        V: The velocity space.
        f: Like `nu`, `rho` and the conditions' values, it is read anew at each solve.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> u, p = el.StokesProblem(mesh, f=(0, -9.81)).solve()
        >>> bool(el.norm(u) < 1e-12)  # the pressure bears the weight
        True
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data = 1.0,
        rho: Density = 1.0,
        bcs: Sequence[Condition] = (),
        element: str = "EL",
        method: str = "auto",
        symmetric_gradient: bool | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "stokes_",
        terms: TermsFunction | None = None,
        axisymmetric: bool = False,
    ) -> None:
        if method not in _METHODS:
            raise ValueError(f"Unknown method {method!r}. Choose one of {_METHODS}.")
        self.f = f
        self.nu = nu
        self.rho = rho
        self.method = "divergence-free" if method == "auto" else method
        V = velocity_space(mesh, element, axisymmetric)
        me = weakref.proxy(self)  # so that dropping the problem frees it at once
        self._momentum = Momentum(V, me, bcs, symmetric_gradient, quadrature_degree, terms)
        self.V = self._momentum.shown.function.function_space
        self._results = Postprocessing(self._momentum)
        self._solution: SteadySolution | None = None
        self._gradients = Gradients(self._momentum)
        self._settings = {
            "petsc_options": petsc_options,
            "petsc_options_prefix": petsc_options_prefix,
        }
        self._linear = self._create_solver()

    def _create_solver(self) -> LinearProblem:
        flow, fluid = self._momentum, self._momentum.fluid
        self._forms = Snapshot(fluid.forms, flow.low_rank)
        u, v = ufl.TrialFunction(flow.u.function_space), ufl.TestFunction(flow.u.function_space)
        drag, push = flow.terms.split() if flow.terms else (0, 0)
        a = fluid.rho * fluid.diffusion(u, v) + drag
        L = flow.forcing.work(v) + push
        if flow.forcing.slip:
            L += flow.forcing.slip.work(v)
        if fluid.acts_on_openings:
            a += fluid.rho * fluid.on_openings(u, v)
        has_drag = isinstance(drag, ufl.Form)
        is_definite = not (has_drag or fluid.acts_on_openings or flow.spin)
        settings: dict[str, Any] = {"bcs": flow.boundary.essential, **self._settings}
        if self.method == "divergence-free":
            settings |= {"u": flow.u, "divergence_free": True}
            if not is_definite:
                return with_low_rank(LinearProblem(a, L, **settings), flow.low_rank)
            definite = KernelProblem(
                lambda: fluid.in_cells(viscosity=float(fluid.rho)),
                flow.load,
                a,
                push,
                **settings,
            )
            return with_low_rank(definite, flow.low_rank)
        self._require_plain_blocks()

        # The unknown is p over the mean of ρν, so that this scales all blocks alike.
        Q = self._results.p.function_space
        scale = fluid.rho * fluid.nu
        p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        blocks = [[a, -scale * p * ufl.div(v) * ufl.dx], [-scale * q * ufl.div(u) * ufl.dx, None]]
        settings["u"] = [flow.u, self._results.p]
        if self.method == "saddle-point":
            kind = SymmetricSaddlePoint if is_definite else SaddlePoint
            return kind(blocks, [L, None], **settings)
        if has_drag:
            raise ValueError(
                "method='iterative' takes no `terms` in u, since its preconditioner knows only the "
                "viscous term. Use the default method."
            )
        schur = scale / fluid.profile * p * q * fluid.dx
        iterative = IterativeSaddlePoint if is_definite else NonsymmetricIterativeSaddlePoint
        return iterative(blocks, [L, None], schur, **settings)

    def _require_plain_blocks(self) -> None:
        """Refuse what the methods with a pressure among their unknowns do not take."""
        flow = self._momentum
        is_revolved = flow.u.function_space.is_revolved
        if (flow.low_rank and not flow.spin) or not float(flow.fluid.nu) or is_revolved:
            raise ValueError(
                "A `resistance`, nu=0 and axisymmetric=True are taken only with the default "
                "method, 'divergence-free'."
            )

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

        The factorisation is reused unless the viscosity or the terms have changed. The pressure has
        mean zero unless a traction fixes its level.
        """
        momentum, p = self._momentum, self._results.p
        self._solution = None
        momentum.boundary.update()
        momentum.read()
        if not self._forms.is_made_of(momentum.fluid.forms, momentum.low_rank):
            self._linear = self._create_solver()
        if isinstance(self._linear, SaddlePoint):
            self._require_plain_blocks()
        self._linear.solve()
        if isinstance(self._linear, SaddlePoint):
            p.x.array[:] *= momentum.fluid.rho.value * momentum.fluid.nu.value
            momentum.subspace = self._linear.solenoidal
        else:
            p.x.array[:] = self._linear.pressure().x.array
            momentum.subspace = cast(DivergenceFreeSubspace, self._linear.subspaces[0])
        residual = momentum.left_side() - momentum.load()
        self._solution = SteadySolution(self._results, residual, p.x.array)
        self._gradients.record_solution()
        return self._solution.velocity.copy(), p.copy()

    def error_indicators(self) -> fem.Function:
        """Return one number for each cell, for `refine`, as a DG0 function.

        Their 2-norm over all owned cells estimates the last solve's error in the energy norm,
        ‖√(ρν) ∇(u − uₕ)‖. A gradient added to the force changes none of them.
        """
        require_plain(self._momentum, (), "error_indicators")
        return flow_indicators(require_solved(self._solution))

    def shape_derivative(self, goal: Goal) -> fem.Function:
        """Return the derivative of an integral by the vertices' positions, as a vector P1 function.

        It is that of the discrete problem, at the last solve. Data that depends on x stays in
        place as the mesh moves through it, and a Function in the data moves with the mesh.

        Args:
            goal: Gives the integral from u and p, as in `lambda u, p: inner(u, u) * dx`.

        Returns:
            A function whose owned DOFs, times the vertices' displacements, sum to the change.
        """
        require_plain(self._momentum, (), "shape_derivative")
        flow = require_solved(self._solution)
        return shape_derivative(flow, goal, self._as_solved())

    def gradient(self, goal: Goal, controls: Sequence[Control]) -> list[Derivative]:
        """Return the derivatives of an integral by some Constants and Functions.

        They are those of the discrete problem at the last solve, and cost one adjoint solve in all.

        Args:
            goal: Gives the integral from u and p, as in `lambda u, p: inner(u, u) * dx`. It may
                hold the controls too.
            controls: Constants and Functions that occur, by themselves or in UFL expressions, in
                `f`, `nu`, `rho`, `terms`, the conditions' values or the goal.

        Returns:
            For a Constant, an array of its shape. For a Function, a new one in its space, each of
            whose DOFs is the partial derivative by the control's same DOF.

        Raises:
            ValueError: If a control occurs nowhere, or a Python function reads it.
            RuntimeError: If there is no solution, or the data has changed since.
        """
        flow = require_solved(self._solution)
        system = self._as_solved()
        return self._gradients(flow, system.equations, [system], goal, controls)

    def _as_solved(self) -> Subsystem:
        """Return the equation, with its inverse if that is in the divergence-free basis."""
        equations = Equations([self._momentum])
        if isinstance(self._linear, SaddlePoint):
            return Subsystem(equations, None)
        is_symmetric = isinstance(self._linear, KernelProblem)
        inverse = last_inverse(self._linear).of_reduced
        return Subsystem(equations, partial(inverse, transposed=not is_symmetric))
