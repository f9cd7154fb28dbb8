"""The Navier–Stokes equations in time: ρ (∂u/∂t + u·∇u) − div(ρν ∇u) + ∇p = f and div u = 0."""

import math
import weakref
from collections.abc import Generator, Iterator, Sequence

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import find_form
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.flow.fluid import Density
from dolfinx_el.problems.flow.initial_values import project_initial_values
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.flow.solution import Postprocessing, Solution
from dolfinx_el.problems.flow.terms import TermsFunction
from dolfinx_el.problems.forces.wall_loads import Forces
from dolfinx_el.problems.scalars.scalar import Scalar, checked_scalars
from dolfinx_el.progress import progress_bar
from dolfinx_el.solvers.implicit.stages import StageSolver
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.solvers.projection import smooth_unit_flows
from dolfinx_el.solvers.timestepping.run import Run
from dolfinx_el.solvers.timestepping.saved_state import SavedState
from dolfinx_el.solvers.timestepping.state import State
from dolfinx_el.solvers.timestepping.step_control import SLACK, checked_step, checked_tolerance
from dolfinx_el.solvers.timestepping.stepper import Stepper
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import velocity_space


@settable("f", "nu", "rho", "t", "dt", "tolerance")
class UnsteadyNavierStokesProblem(Forces):
    """Time-dependent flow.

    Data depends on time if it is a function of (x, t), or a UFL expression of the Constant `time`.
    It may also depend on the flow's own `u`.
    The other arguments are those of `NavierStokesProblem`, but `petsc_options` go to a KSP.

    Args:
        dt: The time step. With a tolerance, only the first.
        u0: The initial velocity, which is projected in L² to be divergence-free and to meet the
            boundary conditions. It may be a function on another mesh. By default the fluid is at
            rest.
        t0: The initial time.
        time: A Constant that the problem sets to the time at which it reads the data.
        scheme: "bdf2", the default for fixed steps, is of second order. "esdirk4", the default with
            a tolerance, is of fourth order. Both damp what their steps cannot resolve. "midpoint"
            conserves energy, but oscillates after a jolt.
        tolerance: If given, steps are chosen so that each one's estimated error stays below this
            fraction of the largest ‖u‖ so far, and likewise for each scalar's variation.
        scalars: Temperatures or concentrations, which start from their present values. Each step
            overwrites them.
        inertia: False leaves out ∂u/∂t and u·∇u. The velocity is then the Stokes flow of each
            instant, from the start, and `u0` is only a guess. The midpoint rule is refused.

    Attributes:
        u: The velocity at time `t`. Each step overwrites it.
        p: The pressure at that time, from the first step on. Each step overwrites it.
        t: The current time.
        dt: The next time step, which may be changed between steps.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> lid = el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))
        >>> flow = el.UnsteadyNavierStokesProblem(mesh, nu=0.01, dt=0.25, bcs=[lid])
        >>> list(flow.run(until=1, progress=False))
        [0.25, 0.5, 0.75, 1.0]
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
        scheme: str | None = None,
        tolerance: float | None = None,
        element: str = "EL",
        convection: str = "upwind",
        symmetric_gradient: bool | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "unsteady_",
        terms: TermsFunction | None = None,
        scalars: Sequence[Scalar] = (),
        inertia: bool = True,
        axisymmetric: bool = False,
    ) -> None:
        if scheme == "midpoint" and not inertia:
            raise ValueError(
                "scheme='midpoint' needs inertia, since it meets the equations only halfway "
                "through a step. With inertia=False, use 'bdf2' or 'esdirk4'."
            )
        self.f = f
        self.nu = nu
        self.rho = rho
        self.t = float(t0)
        self.dt = checked_step(dt)
        self.tolerance = checked_tolerance(tolerance)
        V = velocity_space(mesh, element, axisymmetric)
        self.scalars = checked_scalars(scalars, mesh)
        self._time = fem.Constant(mesh, 0.0) if time is None else time
        self._time.value = self.t
        momentum = Momentum(
            V,
            weakref.proxy(self),  # so that dropping the problem frees it at once
            bcs,
            symmetric_gradient,
            quadrature_degree,
            terms,
            find_form(convection, axisymmetric),
            self.scalars,
            self.t,
            inertia,
        )
        self._shown = momentum.shown
        self.u = momentum.shown.function
        self.V = self.u.function_space
        self._results = Postprocessing(momentum)
        self.p = self._results.p
        equations = FlowEquations(momentum, self.scalars, self._time)
        self._equations = equations
        if momentum.boundary.fluxes:
            smooth_unit_flows(momentum.subspace, momentum.fluid.mass)
        equations.read(self.t, equations.values())
        project_initial_values(equations, u0, self.t)
        equations.assign(equations.consistent(self.t, equations.values()))
        self._shown.update()

        if scheme is None:
            scheme = "bdf2" if tolerance is None else "esdirk4"
        self._solver = StageSolver(equations, petsc_options_prefix, petsc_options)
        self._stepper = Stepper(equations, self._solver, scheme)
        self._saved = SavedState(equations, self.p, self.t)
        self._solution = None
        for transport in equations.transports:
            transport.record_solution()

    @property
    def solver(self) -> PETSc.KSP:
        """The velocity's linear solver, which holds the matrix of this step or an earlier one."""
        return self._solver.by_field.blocks[0].solver

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The functions that a checkpoint holds. Collective."""
        self._shown.take_changes()
        return dict(self._saved.fields)

    @property
    def clock(self) -> dict[str, float]:
        """The numbers that a checkpoint holds. To assign them resumes the run from `fields`."""
        return self._saved.clock(self.t) | {"optional dt": self.dt}

    @clock.setter
    def clock(self, clock: dict[str, float]) -> None:
        self._saved.set_clock(clock)
        self.t = clock["time"]
        if self.tolerance:
            self.dt = clock.get("optional dt", self.dt)
        state = self._saved.load(self.t)
        self._equations.read(self.t, state.x)
        self._solution = self._solution_of(state, None) if state.steps else None

    def step(self) -> None:
        """Advance by `dt`, or with a tolerance by as much of it as that allows.

        Raises:
            RuntimeError: If the solve fails, the data or result is unusable, or the step
                collapses. The message has the time, and the flow stays as it was.
        """
        self._step(math.inf)

    def run(self, until: float, progress: bool | None = None) -> Iterator[float]:
        """Step to the time `until` while iterated over, and yield the time after each step.

        Args:
            until: The final time. The last step is shortened to end there.
            progress: Whether rank 0 shows a progress bar. By default it does in a terminal or a
                notebook, and not in a log or under `mpiexec`.
        """
        if not self.t - 1e-9 * self.dt <= until < math.inf:
            raise ValueError(f"`until` must be a finite time from t = {self.t:g} on, not {until}.")
        steps = self._steps(float(until), progress)
        return Run(steps, f"run(until={until:g})", "t", "flow.run(...)", is_needed=until > self.t)

    def _steps(self, until: float, progress: bool | None) -> Generator[float]:
        layout = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
        with progress_bar(self.V.mesh.comm, progress, layout, initial=self.t, total=until) as bar:
            while until - self.t > self._slack(until):
                self._step(until)
                bar.update(self.t - bar.n)
                yield self.t

    def _slack(self, until: float) -> float:
        """Return how near counts as there. Adaptive steps can be too long to be the measure."""
        return min(SLACK * checked_step(self.dt), (1e-9 if self.tolerance else SLACK) * abs(until))

    def _step(self, until: float) -> None:
        dt = checked_step(self.dt)
        tolerance = checked_tolerance(self.tolerance)
        self._shown.take_changes()
        state = self._saved.load(self.t)
        pressure = self.p.x.array.copy()
        try:
            taken = self._stepper.step(state, dt, tolerance, until)
            self._solution = self._solution_of(taken.state, taken.residual)
        except BaseException:  # which leaves the flow as it was, even after Ctrl-C
            self._equations.assign(state.x)
            self._shown.update()
            self.p.x.array[:] = pressure
            self._time.value = self.t
            raise
        self._saved.store(taken.state)
        self.t = taken.state.t
        self._time.value = self.t
        self.dt = taken.dt

    def _solution_of(self, state: State, residual: FloatArray | None) -> Solution:
        """Return the flow of a state, for whose time the equations have read their data."""
        equations = self._equations
        equations.move_to(state.x, 0.0)
        if residual is None:
            residual = equations.mass(state.rate) + equations.residual(state.x)
        solution = Solution(self._results, equations.split(residual)[0], state.pressure)
        for transport in equations.transports:
            transport.record_solution()
        return solution
