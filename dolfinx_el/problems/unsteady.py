"""The Navier–Stokes equations in time: ρ (∂u/∂t + u·∇u) − div(ρν ∇u) + ∇p = f and div u = 0."""

import math
import weakref
from collections.abc import Generator, Iterator, Sequence

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from tqdm import tqdm

from dolfinx_el.attributes import settable
from dolfinx_el.elements.families import find_family
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import find_form
from dolfinx_el.problems.flow.fluid import Density
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.flow.readings import DataAsSolved
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.flow.terms import TermsFunction
from dolfinx_el.problems.forces.wall_loads import Forces
from dolfinx_el.problems.rigid_motions import free_streams
from dolfinx_el.problems.scalars.coupling import BuoyancyFrequency
from dolfinx_el.problems.scalars.in_time import scalar_field
from dolfinx_el.problems.scalars.scalar import Scalar, checked_scalars
from dolfinx_el.problems.scalars.transport import ScalarTransport
from dolfinx_el.solvers.assembly.watched import terminals
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.projection import smooth_unit_flows
from dolfinx_el.solvers.timestepping import saved_state
from dolfinx_el.solvers.timestepping.equation import Equation
from dolfinx_el.solvers.timestepping.field import Field
from dolfinx_el.solvers.timestepping.multiplier import Multiplier
from dolfinx_el.solvers.timestepping.run import Run
from dolfinx_el.solvers.timestepping.schemes import find_scheme
from dolfinx_el.solvers.timestepping.step_control import (
    SLACK,
    StepControl,
    checked_step,
    checked_tolerance,
)
from dolfinx_el.solvers.timestepping.stepper import Stepper
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import functionspace

# Up to second order, and above it. With upwinding, either moves DFG 2D-3's peak lift by some 0.01%.
# The tighter takes a sixth more iterations, and keeps the results that earlier releases gave.
_SOLVE_TOLERANCES = 0.02, 0.1


@settable("f", "nu", "rho", "t", "dt", "tolerance")
class UnsteadyNavierStokesProblem(Forces):
    """Time-dependent flow.

    Data depends on time if it is a function of (x, t), or a UFL expression of the Constant `time`.
    It may also depend on the flow's own `u`.
    The other arguments are those of `NavierStokesProblem`, but `petsc_options` go to a KSP.

    Args:
        dt: The time step. With a tolerance, only the first.
        u0: The initial velocity, which is projected in L² to be divergence-free and to meet the
            boundary conditions. By default the fluid is at rest.
        t0: The initial time.
        time: A Constant that the problem sets to the time at which it reads the data.
        scheme: "bdf2" damps what its steps cannot resolve. "bdf3" is of third order, but needs
            steps that resolve the flow. "ndf3" has two fifths of its error, and is less stable
            still. "midpoint" conserves energy, but oscillates after a jolt.
        tolerance: If given, steps are chosen so that each one's estimated error stays below this
            fraction of the largest ‖u‖ so far, and likewise for each scalar.
        scalars: Temperatures or concentrations, which start from their present values. Each step
            overwrites them.

    Attributes:
        u: The velocity at time `t`. Each step overwrites it.
        t: The current time.
        dt: The next time step, which may be changed between steps.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data,
        rho: Density = 1.0,
        dt: float,
        bcs: Sequence[Condition] = (),
        u0: Data | None = None,
        t0: float = 0.0,
        time: fem.Constant | None = None,
        scheme: str = "bdf2",
        tolerance: float | None = None,
        element: str = "EL",
        convection: str = "upwind",
        symmetric_gradient: bool | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "unsteady_",
        terms: TermsFunction | None = None,
        scalars: Sequence[Scalar] = (),
    ) -> None:
        self.f, self.nu, self.rho, self.t = f, nu, rho, float(t0)
        self.dt, self.tolerance = checked_step(dt), checked_tolerance(tolerance)
        self.V = V = functionspace(mesh, find_family(element, velocity=True).name)
        self.scalars = checked_scalars(scalars, mesh, f, nu)
        self._time = fem.Constant(mesh, 0.0) if time is None else time
        self._time.value = self.t
        form, data = find_form(convection), (f, nu, rho)
        self._solution = flow = Solution(
            V, data, bcs, symmetric_gradient, quadrature_degree, terms, form, self.t
        )
        fluid, boundary, forcing, inertia = flow.fluid, flow.boundary, flow.forcing, flow.convection
        assert inertia
        self.u, subspace = flow.u, DivergenceFreeSubspace(V, boundary.essential)
        flow.subspace = subspace
        if boundary.fluxes:
            smooth_unit_flows(subspace, fluid.mass)

        me = weakref.proxy(self)  # so that dropping the problem frees it at once
        own = 1 / fluid.rho * flow.terms.form if flow.terms else 0
        equation = Equation(  # the momentum equation, over the density
            flow.u,
            subspace,
            Momentum(V, fluid, inertia),
            wind=flow.u,
            load=lambda: forcing.vector(float(fluid.rho)),
            terms=(own + fluid.on_openings(flow.u, ufl.TestFunction(V))) or None,
            read_conditions=lambda t: me._read_conditions(t),
            read=lambda t: me._read(t),
            conserved=free_streams(V, boundary.essential) if inertia.edges else (),
            solve_tolerance=_SOLVE_TOLERANCES[V.family.order > 2],
            patch=Patch(boundary.triangulation, subspace.used_dofs),
        )
        flow.multiplier = self._pressure = Multiplier(flow.p, subspace, fluid.rho)
        velocity = Field(
            equation, petsc_options_prefix, petsc_options, flow.acceleration, self._pressure
        )
        fields = [velocity]
        for index, T in enumerate(self.scalars):
            prefix = f"{petsc_options_prefix}scalar_{index}_"
            fields.append(scalar_field(ScalarTransport(T, flow, self._time), flow, prefix))
        frequency = BuoyancyFrequency(flow, self.scalars)
        self._stepper = Stepper(fields, find_scheme(scheme), lambda: frequency(me.f))
        self._control = StepControl()
        self._read_conditions(self.t)
        self._read(self.t)
        forcing.set_body_force(u0, self.t, "The initial velocity u0")
        velocity.start(forcing.vector(1.0))

    @property
    def p(self) -> fem.Function:
        """The pressure at time `t`, from the first step on. Each step overwrites it."""
        return self._pressure.share()[0]

    @property
    def solver(self) -> PETSc.KSP:
        """The linear solver, which holds the matrix of this step or an earlier one."""
        return self._stepper.fields[0].linear.inverse.solver

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The functions that a checkpoint holds."""
        return saved_state.fields(self._stepper)

    @property
    def clock(self) -> dict[str, float]:
        """The numbers that a checkpoint holds."""
        return saved_state.clock(self._stepper, self._control, self.t, self.dt)

    @clock.setter
    def clock(self, clock: dict[str, float]) -> None:
        self._control, self.t, dt = saved_state.restore(self._stepper, clock)
        self.dt = dt if dt and self.tolerance else self.dt
        self._solution.exists, self._solution.data = self._stepper.steps > 0, DataAsSolved()
        self._time.value, self._has_data = self.t, False

    def step(self) -> None:
        """Advance by `dt`, or with a tolerance by as much of it as that allows.

        Raises:
            RuntimeError: If the solve fails, the data or result is unusable, or the step
                collapses. The message has the time, and the flow stays as it was.
        """
        self._step(math.inf)

    def run(self, until: float, progress: bool = True) -> Iterator[float]:
        """Step to the time `until` while iterated over, and yield the time after each step.

        Args:
            until: The final time. The last step is shortened to end there.
            progress: Whether rank 0 shows a progress bar.
        """
        if not self.t - 1e-9 * self.dt <= until < math.inf:
            raise ValueError(f"`until` must be a finite time from t = {self.t:g} on, not {until}.")
        return Run(self._steps(until, progress), until, is_needed=until > self.t)

    def _present(self) -> Solution:
        """Return the solution, with the data of time `t` even after a restart or a failed step."""
        self._solution.require()
        if not self._has_data:
            self._read_conditions(self.t)
            self._read(self.t)
            self._has_data = True
        return self._solution

    def _steps(self, until: float, progress: bool) -> Generator[float]:
        hidden = not progress or self.V.mesh.comm.rank > 0
        layout = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
        with tqdm(
            initial=self.t, total=until, disable=hidden, mininterval=1, bar_format=layout
        ) as bar:
            while until - self.t > self._slack(until):
                self._step(until)
                bar.update(self.t - bar.n)
                yield self.t

    def _slack(self, until: float) -> float:
        """Return how near counts as there. Adaptive steps can be too long to be the measure."""
        return min(SLACK * checked_step(self.dt), (1e-9 if self.tolerance else SLACK) * abs(until))

    def _step(self, until: float) -> None:
        try:
            self.t, self.dt = self._control.step(
                self._stepper, self.t, self.dt, checked_tolerance(self.tolerance), until
            )
        finally:
            self._time.value = self.t
        self._solution.exists = self._has_data = True
        self._solution.remember_data(weakref.proxy(self))

    def _read_conditions(self, t: float) -> None:
        self._time.value, self._has_data = t, False
        self._solution.boundary.update(t)

    def _read(self, t: float) -> bool:
        """Read the other data, and return whether it is UFL that holds the velocity."""
        flow = self._solution
        flow.read(self.f, self.nu, self.rho, t)
        data = [self.f, self.nu, *(bc.value for bc, _ in flow.boundary.tractions)]
        return any(terminal is self.u for terminal in terminals(data))
