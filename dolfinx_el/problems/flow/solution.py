"""A flow that has been solved for, with what its forces and estimates need."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.problems.flow.locking import require_unlocked
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.flow.steep_data import require_gentle_data
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.problems.forces import round_off
from dolfinx_el.problems.forces.reactions import Reactions
from dolfinx_el.problems.forces.stress_filter import StressFilter
from dolfinx_el.snapshot import Snapshot, require_unchanged
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.joined import values_among


class Postprocessing:
    """What all the solutions of one momentum equation share. Each part is made on its first use.

    Attributes:
        p: The function that holds the latest one's pressure.
    """

    def __init__(self, momentum: Momentum) -> None:
        self.momentum = momentum
        self.p = fem.Function(momentum.u.function_space.pressures, name="pressure")

    @cached_property
    def filter(self) -> StressFilter:
        """What mends the pressure and the stress in thin cells and corner cells."""
        momentum = self.momentum
        return StressFilter(
            momentum.subspace, momentum.shown.function, momentum.fluid, momentum.terms
        )

    @cached_property
    def turning(self) -> Sampler:
        """The rate n·∂u/∂t at which the velocity turns along the boundary."""
        triangulation = self.momentum.boundary.triangulation
        n = ufl.FacetNormal(triangulation.mesh)
        rate = ufl.dot(ufl.grad(self.momentum.shown.function) * ufl.perp(n), n)
        return Sampler(triangulation, rate, (), "The wall shear")

    @cached_property
    def reactions(self) -> Reactions:
        """The tractions of the essential conditions."""
        return Reactions(self.momentum.boundary.essential, self.momentum.subspace, self.filter)


class Solution:
    """The velocity that the momentum equation now holds, with the data that it was solved for.

    Args:
        shared: The equation, and the function `p` that is to take the pressure.
        residual: The equation's residual without the pressure, as a local vector.
        pressure: The DOFs of the pair's own pressure, which balances that.

    Attributes:
        u: The velocity, as the unknown.
        velocity: The same as users see it, which has values on the axis too.
        data: The numbers that the methods read. Restore them around a call, since they may change.

    Raises:
        RuntimeError: If round-off has spoilt the pressure.
        ValueError: If the load would spin up a fluid that nothing holds, or the boundary data
            is too steep for thin cells.
    """

    def __init__(self, shared: Postprocessing, residual: FloatArray, pressure: FloatArray) -> None:
        self._shared = shared
        self.momentum = momentum = shared.momentum
        self.u = momentum.u
        momentum.shown.update()
        self.velocity = momentum.shown.function
        self.subspace = momentum.subspace
        self.boundary = momentum.boundary
        self.fluid = fluid = momentum.fluid
        self.forcing = momentum.forcing
        self.convection = momentum.convection
        self.terms = momentum.terms
        self.filter = shared.filter
        require_gentle_data(self.subspace, self.u)
        self._residual = self.subspace.assemble(residual)
        self.p = shared.p
        self.p.x.array[:] = pressure
        self._own_pressure = self.filter.correct(self.p)
        momentum.require_no_torque(self.p)
        self._resistance_pressures = momentum.resistance_pressures()
        fields = self.u, self.velocity, self.p, self._own_pressure
        properties = fluid.rho, fluid.nu, fluid.profile
        tractions = self.forcing.on_sides, self.forcing.slip and self.forcing.slip.on_sides
        self.data = Snapshot(fields, properties, momentum.form, tractions)
        round_off.require_above_noise(self, "the pressure", round_off.PRESSURE)

    @property
    def reactions(self) -> Reactions:
        """The tractions of the essential conditions."""
        return self._shared.reactions

    def reaction(self) -> FloatArray:
        """Return the assembled residual with the pressure. It is zero except where u is given."""
        residual = self._residual - self.subspace.work_of(self._own_pressure)
        if outflows := self.subspace.outflows:
            work = self.subspace.space.flux_out(outflows.sides, self._flow_rate_pressures())
            residual += self.subspace.assemble(work)
        return self.subspace.with_gradient(residual, self.pressure_gradient())

    def pressure_gradient(self) -> FloatArray:
        """Return the mean pressure gradient that given periodic fluxes take, or else zero."""
        return self.subspace.pressure_gradient(self._residual)

    def tractions_on_sides(self, selected: BoolArray | bool = True) -> FloatArray:
        """Return the given tractions and those of all terms, shape (2, boundary sides, points).

        They are complete only on the `selected` sides.
        """
        tractions = self.forcing.tractions() - (self.terms.on_sides() if self.terms else 0)
        tractions += self.fluid.tractions(self.u) + self._tractions_of_flows()
        if self.convection:
            tractions += self.fluid.rho.value * self.convection.inflow.tractions(self.u, selected)
        return tractions

    def viscous_traction(
        self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS
    ) -> FloatArray:
        """Return σn without the pressure, and with any stress among the terms, along some sides."""
        return self.filter.traction(sides, along)

    def omitted_shear(self) -> FloatArray:
        """Return what the plain gradient leaves out of the true shear, shape (sides, points).

        That is −ρν n·∂u/∂t, with the fluid on the left of t. It is not zero on a wall that turns,
        or in an inflow.
        """
        triangulation = self.boundary.triangulation
        if self.fluid.symmetric_gradient:
            return np.zeros((len(triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        viscosity = Sampler(triangulation, self.fluid.dynamic_viscosity(), (), "ρν")
        shear = -self._shared.turning.on_sides(triangulation.boundary)
        return viscosity.on_sides(triangulation.boundary) * shear * self.reactions.held[:, None]

    def _flow_rate_pressures(self) -> FloatArray:
        """Return the pressure on each side of the subspace's `outflows`."""
        residual = self._residual - self.subspace.work_of(self._own_pressure)
        return self.subspace.outflow_pressures(residual)

    def _tractions_of_flows(self) -> FloatArray:
        """Return −p n for the pressures of flow rates and resistances, on all boundary sides."""
        triangulation = self.boundary.triangulation
        pressures = np.zeros(3 * triangulation.size)
        for pressure, sides in self._resistance_pressures:
            pressures[sides] = pressure
        if outflows := self.subspace.outflows:
            pressures[outflows.sides] = self._flow_rate_pressures()
        normals = triangulation.normals_along(triangulation.boundary)
        return -pressures[triangulation.boundary, None] * normals / np.hypot(*normals)


class SteadySolution(Solution):
    """A steady one, with the data that indicators and derivatives have to sample again.

    Attributes:
        f: The body force.
        nu: The viscosity.
        tractions: Each given traction, with its sides.

    Raises:
        ValueError: If thin cells have locked the flow.
    """

    def __init__(self, shared: Postprocessing, residual: FloatArray, pressure: FloatArray) -> None:
        super().__init__(shared, residual, pressure)
        momentum, boundary = self.momentum, self.boundary
        require_unlocked(self.subspace, self.u, self.p, self.fluid)
        f, name = momentum.data.f, "The viscosity nu"
        self.f = boundary.sample((0.0, 0.0) if f is None else f, None, "The force f")
        self.nu = Sampler(boundary.triangulation, at_time(momentum.data.nu, None, name), (), name)
        self.tractions = boundary.given_tractions()
        samplers = self.f, self.nu, *(traction for traction, _ in self.tractions)
        values = values_among(boundary.essential)
        self._users_data = Snapshot(values, [sampler.data for sampler in samplers])

    def require_unchanged(self) -> None:
        """Refuse to mix the solution with data that is no longer its own."""
        require_unchanged(self.subspace.comm, self._users_data)


def require_solved[Flow: Solution](flow: Flow | None) -> Flow:
    """Return a problem's last flow, unless there is none or its mesh has moved."""
    if flow is None:
        raise RuntimeError("There is no flow yet. Solve, or take a step, first.")
    flow.boundary.require_unmoved()
    return flow


def require_plain(momentum: Momentum, scalars: Sequence[fem.Function], method: str) -> None:
    """Refuse a flow with scalars, terms or an axis, for a method that would overlook them."""
    is_revolved = momentum.u.function_space.is_revolved
    for name, given in (
        ("scalars", scalars),
        ("terms", momentum.terms),
        ("axisymmetric", is_revolved),
    ):
        if given:
            raise ValueError(f"{method}() cannot account for `{name}`, so it refuses this problem.")
