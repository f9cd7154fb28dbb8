"""The Navier–Stokes equations in time: ∂u/∂t + u·∇u − div(ν ∇u) + ∇p = f and div u = 0.

Each step is one linear solve. It imposes the equation at the middle of the step, the *stage*,
with the wind extrapolated from the stages before. That is second order, and with no forcing the
kinetic energy cannot grow, whatever the step. Two stages would do for the order, but their error
is many times the midpoint rule's own, so three are used. The rule does not damp the jolt of a rough
start, so the first two steps are each taken as two backward Euler steps.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from tqdm import tqdm

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.elements.families import find_family
from dolfinx_el.problems.boundary import Boundary
from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.convection import Convection
from dolfinx_el.problems.fluid import Density, Fluid
from dolfinx_el.problems.forcing import Forcing
from dolfinx_el.problems.solution import Solution
from dolfinx_el.solvers.extrapolation import History
from dolfinx_el.solvers.linear import DefiniteProblem, LinearProblem
from dolfinx_el.solvers.options import Settings
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.triangulation import Where

_DAMPED_STEPS = 2
_STAGES = ("stage 0", "stage 1", "stage 2")


@settable("f", "nu", "rho", "dt", "t")
class UnsteadyNavierStokesProblem:
    """Time-dependent flow. Under MPI the mesh needs ghost cells.

    Data depends on time if it is a function of (x, t), or a UFL expression of the Constant `time`.
    The other arguments are those of `StokesProblem`.

    Args:
        dt: The time step.
        u0: The initial velocity, which is projected in L² to be divergence-free and to meet the
            boundary conditions. By default the fluid is at rest.
        t0: The initial time.
        time: A Constant that the problem sets to the time at which it reads the data.

    Attributes:
        u: The velocity at time `t`. Each step overwrites it.
        p: The pressure at time `t`, from the first step on.
        t: The current time.
        dt: The time step, which may be changed between steps.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None = None,
        *,
        nu: Data,
        rho: Density = 1.0,
        dt: float,
        bcs: Sequence[BoundaryCondition] = (),
        u0: Data | None = None,
        t0: float = 0.0,
        time: fem.Constant | None = None,
        element: str = "EL",
        symmetric_gradient: bool = False,
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "unsteady_",
    ) -> None:
        self.t, self.dt = float(t0), _checked_step(dt)
        self._time = fem.Constant(mesh, 0.0) if time is None else time
        self._time.value = self.t
        self._steps, self._stage_times = 0, [self.t]  # newest first
        self.f, self.nu, self.rho = f, nu, rho
        self.V = V = functionspace(mesh, find_family(element, velocity=True).name)
        self._fluid = fluid = Fluid(V, nu, rho, symmetric_gradient, self.t)
        self._boundary = boundary = Boundary(V, bcs, self.t)
        self._forcing = forcing = Forcing(V, boundary, f, quadrature_degree, self.t)
        self._convection = convection = Convection(V, boundary)
        self.u, v = fem.Function(V, name="velocity"), ufl.TestFunction(V)
        self._acceleration, self._wind = fem.Function(V), fem.Function(V)

        def momentum(rate: Any, w: Any, u: Any) -> ufl.Form:
            inertia = ufl.inner(rate, v) * ufl.dx + convection.form(w, u, v)
            return fluid.rho * (inertia + fluid.diffusion(u, v)) - forcing.work(v)

        now = momentum(self._acceleration, self.u, self.u)
        self._solution = Solution(self.u, now, fluid, boundary, forcing)
        self.p = self._solution.p
        Q = self.p.function_space
        self._stages = {
            "velocity": History(V, 3),
            "pressure": History(Q, 2),
            "acceleration": History(V, 2),
        }

        u = ufl.TrialFunction(V)
        settings: dict[str, Any] = {"bcs": boundary.essential, "divergence_free": True}
        self._read_data_at(self.t)
        forcing.set_body_force(u0, self.t, "The initial velocity u0")
        mass = ufl.inner(u, v) * ufl.dx
        DefiniteProblem(
            mass, forcing.work(v), u=self.u, petsc_options_prefix="u0_", **settings
        ).solve()
        self._stages["velocity"].record(self.u.x.array)

        # The stage lies a fraction θ of the way through a step of length k.
        k, theta = self._length, self._theta = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
        stage = theta * u + (1 - theta) * self.u
        equation = momentum((u - self.u) / k, self._wind, stage)
        self._linear = LinearProblem(
            *ufl.system(equation),
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            **settings,
        )

    @property
    def solver(self) -> PETSc.KSP:
        """The linear solver."""
        return self._linear.solver

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The functions that a checkpoint holds."""
        now = {"velocity": self.u, "pressure": self.p, "acceleration": self._acceleration}
        return now | {
            f"{name} at stage {age}": value
            for name, history in self._stages.items()
            for age, value in enumerate(history.values)
        }

    @property
    def clock(self) -> dict[str, float]:
        """The numbers that a checkpoint holds."""
        stages = dict(zip(_STAGES, cycle(self._stage_times)))  # at the start there is only one
        return {"time": self.t, "steps": self._steps} | stages

    @clock.setter
    def clock(self, clock: dict[str, float]) -> None:
        self.t, self._stage_times = clock["time"], sorted({clock[key] for key in _STAGES})[::-1]
        self._steps, self._time.value = int(clock["steps"]), self.t
        self._solution.exists = self._steps > 0

    def step(self) -> None:
        """Advance by `dt`.

        Raises:
            RuntimeError: If the solve fails, or the data or result is unusable.
                The message has the time, and the flow stays as it was.
        """
        self._step_to(self.t + _checked_step(self.dt))

    def run(self, until: float, progress: bool = True) -> Iterator[float]:
        """Step to the time `until`, and yield the time after each step.

        Args:
            until: The final time. The last step is shortened to end there.
            progress: Whether rank 0 shows a progress bar.
        """
        if not self.t - 1e-9 * self.dt <= until < math.inf:
            raise ValueError(f"`until` must be a finite time from t = {self.t:g} on, not {until}.")
        hidden = not progress or self.V.mesh.comm.rank > 0
        layout = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
        with tqdm(
            initial=self.t, total=until, disable=hidden, mininterval=1, bar_format=layout
        ) as bar:
            while self.t < until - 1e-6 * _checked_step(self.dt):
                is_last = self.t + self.dt > until - 1e-6 * self.dt
                self._step_to(until if is_last else self.t + self.dt)
                bar.update(self.t - bar.n)
                yield self.t

    def _step_to(self, end: float) -> None:
        clock, saved = self.clock, [(u, u.x.array.copy()) for u in self.fields.values()]
        try:
            if self._steps < _DAMPED_STEPS:
                self._advance((self.t + end) / 2, theta=1.0)
            self._advance(end, theta=1.0 if self._steps < _DAMPED_STEPS else 0.5)
            self._read_data_at(end)
        except (RuntimeError, ValueError) as error:
            self.clock = clock
            for u, values in saved:
                u.x.array[:] = values
            raise RuntimeError(
                f"The step from t = {self.t:.9g} to t = {end:.9g} failed. {error}"
            ) from error
        finally:
            self._time.value = self.t
        self._steps += 1
        self._solution.exists = True

    def _advance(self, end: float, theta: float) -> None:
        length = end - self.t
        stage_time = self.t + theta * length
        self._length.value, self._theta.value = length, theta
        known = self._stage_times[: 2 if self._steps < _DAMPED_STEPS else 3]
        self._stages["velocity"].predict(known, stage_time, self._wind)
        self._read_data_at(stage_time)
        self._time.value = end
        self._boundary.update(end)
        new, old = self._linear.solve().x.array, self.u.x.array

        self._stage_times = [stage_time, *self._stage_times[:2]]
        self._stages["velocity"].record(theta * new + (1 - theta) * old)
        self._stages["pressure"].record(self._linear.pressure().x.array)
        self._stages["acceleration"].record((new - old) / length)
        self._stages["pressure"].predict(self._stage_times, end, self.p)
        self._stages["acceleration"].predict(self._stage_times, end, self._acceleration)
        old[:], self.t = new, end

    def _read_data_at(self, t: float) -> None:
        self._time.value = self._data_time = t
        self._boundary.update(t)
        self._fluid.update(self.nu, self.rho, t)
        self._forcing.update(self.f, t)
        self._convection.update()

    def force(self, where: Where) -> FloatArray:
        """Return the force of the fluid on boundary facets at time `t`, as two components."""
        if self._data_time != self.t:
            self._read_data_at(self.t)
        return self._solution.force(where)


def _checked_step(dt: float) -> float:
    if not 0 < dt < math.inf:
        raise ValueError(f"The time step dt must be a positive, finite number, not {dt}.")
    return float(dt)
