"""The momentum equation, ρ (∂u/∂t + u·∇u) − div(ρν ∇u) + terms + ∇p = f, without its pressure."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import ConvectiveForm
from dolfinx_el.problems.convection.term import Convection
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Density, Fluid
from dolfinx_el.problems.flow.forcing import Forcing
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.spin import Spin
from dolfinx_el.problems.flow.terms import Terms, TermsFunction
from dolfinx_el.problems.flow.users_velocity import users_velocity
from dolfinx_el.problems.rigid_motions import free_rotations, free_streams
from dolfinx_el.snapshot import Snapshot, holds, may_differ
from dolfinx_el.solvers.assembly.cell_kernel import CellForm
from dolfinx_el.solvers.assembly.low_rank import LowRank
from dolfinx_el.solvers.assembly.reduced import ReducedForm
from dolfinx_el.solvers.equations.field import Field
from dolfinx_el.spaces.conditions import Multipliers
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import FunctionSpace


class FlowData(Protocol):
    """The data that a user may replace at any time: the attributes of a problem."""

    f: Data | None
    nu: Data
    rho: Density


class Momentum(Field):
    """The velocity's equation. The arguments that are not listed are those of `StokesProblem`.

    Args:
        data: The problem, whose f, ν and ρ are read again and again.
        form: How the convection is written, unless it is Stokes flow.
        scalars: The other unknowns, which the data and the terms may hold.
        t: The initial time, unless the flow is steady.
        inertia: Whether the equation has ∂u/∂t and the convection.

    Attributes:
        u: The velocity, as the unknown.
        shown: The same as users see it.
        convection: The term u·∇u, unless it is Stokes flow.
        terms: The user's own terms, if any.
        easing: A factor of the viscosity, for continuation.
        spin: What fixes the angular momentum, where nothing else does.
        low_rank: The term of the resistances and then of `spin`, if there is any.
    """

    def __init__(
        self,
        space: FunctionSpace,
        data: FlowData,
        bcs: Sequence[Condition],
        symmetric_gradient: bool | None,
        quadrature_degree: int | None,
        terms: TermsFunction | None,
        form: ConvectiveForm | None = None,
        scalars: Sequence[fem.Function] = (),
        t: float | None = None,
        inertia: bool = True,
    ) -> None:
        self.data = data
        self.u = fem.Function(space, name="velocity")
        self.shown = users_velocity(self.u)
        self.easing = fem.Constant(space.mesh, 1.0)
        self.boundary = Boundary(space, bcs, t)
        self.terms = None if terms is None else Terms(terms, self.u, self.boundary)
        may_vanish = bool(self.terms and self.terms.has_viscosity)
        degree = form.degree(space.family) if form and inertia else 0
        self.fluid = Fluid(
            space, self.boundary, data.nu, data.rho, symmetric_gradient, t, may_vanish, degree
        )
        self._unknowns = [self.u, self.shown.function, *scalars]
        self.forcing = Forcing(space, self.boundary, data.f, quadrature_degree, self._unknowns, t)
        self._prediction = None if t is None else fem.Function(space)  # u at the last reading
        self.convection: Convection | None = None
        if form and inertia:
            self.convection = Convection(space, self.boundary, form, self.fluid, self._prediction)
        super().__init__(self.u, self.u, self.convection.edges if self.convection else None)
        self.has_mass = bool(inertia)
        self._v = ufl.TestFunction(space)
        self._t = t
        self._viscosity: Expr | None = None  # the user's, if it holds an unknown
        self._data_holds_u = False
        self._fluid_data: Snapshot | None = None  # as it was last read
        self._form_data: Snapshot | None = None  # what `form` was made of
        self.spin = self._fix_rigid_motions(t) if t is None or not inertia else None
        self._resisting: list[IntArray] | None = None  # the openings of `low_rank`
        self._read_low_rank(t)

    @cached_property
    def subspace(self) -> DivergenceFreeSubspace:
        """The divergence-free velocities. A problem whose solver has its own assigns that."""
        return DivergenceFreeSubspace(self.u.function_space, self.boundary.essential)

    def read(self, t: float | None = None) -> None:
        """Read f, ν, ρ, the tractions and the resistances at a time."""
        self._t = t
        if self._prediction is not None:
            self._prediction.x.array[:] = self.u.x.array
        nu = self.data.nu
        self._viscosity = nu if isinstance(nu, Expr) and holds(nu, self._unknowns) else None
        try:
            self._read_fluid()
        except ValueError:
            if self._viscosity is None:  # or else the fault may lie only in the present guess
                raise
        self.forcing.update(self.data.f, t)
        self.mapped = self.forcing.slip.implicit if self.forcing.slip else None
        self._read_low_rank(t)
        parts = self.fluid.forms, self._viscosity, self.forcing.implicit_data
        if not (self._form_data and self._form_data.is_made_of(parts)):
            self._form_data = Snapshot(parts)
            self._data_holds_u = holds(parts, [self.shown.function])
            self.use_form(self._outside_kernel())

    def follow_unknowns(self) -> None:
        """Sample the viscosity again if it holds an unknown."""
        if self._data_holds_u:
            self.shown.update()
        if self._viscosity is not None:
            self._read_fluid()

    def moments(self, values: FloatArray) -> FloatArray:
        """Return (u, v)."""
        return self.fluid.mass(values)

    def gram_matrix(self) -> PETSc.Mat:
        """Return the matrix of (u, v)."""
        in_cells = self.fluid.mass.matrices(self.subspace.used_dofs)
        return ReducedForm(None, self.subspace, self.subspace).assemble(in_cells)

    def mass(self, values: FloatArray) -> FloatArray:
        """Return ρ (u, v), or zero without inertia."""
        return self.has_mass * float(self.fluid.rho) * self.moments(values)

    def load(self) -> FloatArray:
        """Return the work of the force and the tractions, as far as they hold no unknown."""
        return self.forcing.vector

    def in_cells(self, linearised: bool) -> list[CellForm]:
        """Return the mass, the viscous term and the convection."""
        rho = float(self.fluid.rho)
        linear = self.fluid.in_cells(mass=self.has_mass * rho * float(self.shift), viscosity=rho)
        u = self.u.x.array
        if not (self.convection and u.any()):
            return [linear]
        return linear.plus(self.convection.in_cells(u.copy() if linearised else u, rho, linearised))

    @property
    def penalty_scale(self) -> float:
        """The density."""
        return float(self.fluid.rho)

    def derivative(self, variable: fem.Function, direction: Expr) -> ufl.Form | int:
        """Return the derivative of `form`, and that of the kernel's samples of the viscosity."""
        result = super().derivative(variable, direction)
        viscosity = None if self._viscosity is None else self.shown.in_unknown(self._viscosity)
        if holds(viscosity, [variable]):
            change = self.easing * ufl.derivative(viscosity, variable, direction)
            result += self.fluid.rho * self.fluid.diffusion(self.u, self._v, change)
        return result

    @property
    def conserved(self) -> Sequence[FloatArray]:
        """The uniform streams that the conditions allow, if only the load can change them."""
        if not self.penalty or self.terms or self.forcing.implicit:
            return []
        return self._free_streams

    def as_ufl(self) -> ufl.Form:
        """Return the steady residual in UFL, without the upwind term, for a shape derivative."""
        in_cells = self.fluid.diffusion(self.u, self._v)
        if self.convection:
            in_cells += self.convection.in_cells_as_ufl(self.u, self.u, self._v)
        return self.fluid.rho * in_cells - self.forcing.work(self._v) + self.form

    def inputs(self) -> list[Input]:
        """Return the user's data."""
        data, fluid = self.data, self.fluid
        return [
            Input("The force f", data.f, (2,), degree=self.forcing.load.quadrature_degree),
            Input("The viscosity nu", data.nu, (), degree=fluid.degree),
            Input("The density rho", data.rho, (), copy=fluid.rho),
            *self.boundary.inputs(),
        ]

    def resistance_pressures(self) -> list[tuple[float, IntArray]]:
        """Return the pressure that each resistance adds at the present velocity, with its sides."""
        factors = self.low_rank.factors(self.u.x.array) if self.low_rank else ()
        return list(zip(factors, self._resisting or (), strict=False))

    def require_no_torque(self, p: fem.Function) -> None:
        """Raise ValueError if the present flow is steady only because `spin` holds it."""
        if self.spin and self.low_rank:
            torques = self.low_rank.factors(self.u.x.array)[-len(self.spin.functionals) :]
            self.spin.require_no_torque(torques, self.u, p)

    def _fix_rigid_motions(self, t: float | None) -> Spin | None:
        """Return what keeps a disc or a ring from turning, and refuse other rigid motions."""
        boundary, space = self.boundary, self.u.function_space
        resisting = [sides for value, sides in boundary.resistances(t) if value > 0]
        try:
            rotations = free_rotations(
                space, boundary.essential, self.fluid.symmetric_gradient, resisting
            )
        except ValueError:
            if self.terms and self.terms.resists_rigid_motion:
                return None
            raise
        if not rotations or (self.terms and self.terms.resists_rigid_motion):
            return None
        boundary.essential.append(Multipliers(len(rotations)))
        return Spin(rotations, self.fluid, boundary.triangulation, self.forcing.load.density)

    def _read_low_rank(self, t: float | None) -> None:
        """Read that term's weights, and make it anew if other openings now have a resistance."""
        if holds(self.boundary.numbers(), self._unknowns):
            raise ValueError("A FlowRate or a resistance cannot depend on the flow or on a scalar.")
        resistances = self.boundary.resistances(t)
        space = self.u.function_space
        openings = [sides for _, sides in resistances]
        springs = list(self.spin.functionals) if self.spin else []
        if self._resisting is None or list(map(id, openings)) != list(map(id, self._resisting)):
            self._resisting = openings
            rows = np.array([*map(space.flux_out, openings), *springs])
            self.low_rank = LowRank(space.mesh.comm, rows, len(springs)) if len(rows) else None
        if self.low_rank:
            stiffnesses = [self.spin.stiffness()] * len(springs) if self.spin else []
            self.low_rank.weights[:] = [value for value, _ in resistances] + stiffnesses

    @cached_property
    def _free_streams(self) -> list[FloatArray]:
        return free_streams(self.u.function_space, self.boundary.essential)

    def _read_fluid(self) -> None:
        data = self.data.nu, self.data.rho, self.easing
        if may_differ(self.boundary.triangulation.comm, self._fluid_data, data):
            self._fluid_data = None
            self.fluid.update(self.data.nu, self.data.rho, self._t)
            self.fluid.nu.value *= self.easing.value
            self._fluid_data = Snapshot(data)

    def _outside_kernel(self) -> ufl.Form | int:
        """Return the terms on the boundary, the user's, and the loads that hold an unknown."""
        u = self.u
        v = self._v
        fluid = self.fluid
        nu = None if self._viscosity is None else self.easing * self._viscosity
        form = self.terms.form if self.terms else 0
        if fluid.acts_on_openings:
            form += fluid.rho * fluid.on_openings(u, v, nu)
        if self.convection:
            self.convection.inflow.use_viscosity(fluid.nu if nu is None else nu)
            form += fluid.rho * self.convection.on_boundary(u, v)
        for load, measure in self.forcing.implicit:
            form -= self.boundary.triangulation.body.weighted(ufl.dot(load, v) * measure)
        return self.shown.in_unknown(form) if self._data_holds_u and form else form
