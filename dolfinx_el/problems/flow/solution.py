"""A flow: its velocity and pressure, with the equation and the data to which they belong."""

import weakref
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.convection.forms import ConvectiveForm
from dolfinx_el.problems.convection.term import Convection
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Density, Fluid
from dolfinx_el.problems.flow.forcing import Forcing
from dolfinx_el.problems.flow.readings import DataAsSolved, Readings
from dolfinx_el.problems.flow.terms import Terms, TermsFunction
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.problems.forces import round_off
from dolfinx_el.problems.forces.probes import Probes
from dolfinx_el.problems.forces.reactions import Reactions
from dolfinx_el.problems.forces.stress_filter import StressFilter
from dolfinx_el.solvers.assembly.reduced import compile_form
from dolfinx_el.solvers.timestepping.multiplier import Multiplier
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import dirichlet_among
from dolfinx_el.spaces.subspace import Subspace


class Solution:
    """The flow with ρ (a + u·∇u) − div(ρν ∇u) + terms + ∇p = f.

    The arguments that are not listed are those of `StokesProblem`.

    Args:
        data: The problem's f, ν and ρ.
        form: How the convection is written, unless it is Stokes flow.
        t: The initial time, unless the flow is steady.

    Attributes:
        u: The velocity.
        p: The pressure.
        own_pressure: The pair's own, before the `filter`. It balances the momentum residual.
        multiplier: In time, what computes that pressure once it is needed.
        acceleration: a = ∂u/∂t, if the flow depends on time.
        convection: The term u·∇u, unless it is Stokes flow.
        terms: The user's own terms, if any.
        exists: Whether the last solve succeeded.
        data: The user's data as it was then.
    """

    def __init__(
        self,
        space: FunctionSpace,
        data: tuple[Data | None, Data, Density],
        bcs: Sequence[Condition],
        symmetric_gradient: bool | None,
        quadrature_degree: int | None,
        terms: TermsFunction | None,
        form: ConvectiveForm | None = None,
        t: float | None = None,
    ) -> None:
        f, nu, rho = data
        self.boundary = boundary = Boundary(space, bcs, t)
        self.fluid = Fluid(space, boundary, nu, rho, symmetric_gradient, t)
        self.forcing = Forcing(space, boundary, f, quadrature_degree, t)
        self.convection = Convection(space, boundary, form, self.fluid) if form else None
        self.u, self._v = fem.Function(space, name="velocity"), ufl.TestFunction(space)
        self.p = fem.Function(space.pressures, name="pressure")
        self.own_pressure = self.p
        self.acceleration, self.exists = None if t is None else fem.Function(space), False
        self.terms = None if terms is None else Terms(terms, self.u, boundary)
        self.multiplier: Multiplier | None = None
        self.data = DataAsSolved()

    def read(self, f: Data | None, nu: Data, rho: Density, t: float | None = None) -> bool:
        """Read the data, after `boundary.update`. Return whether that has changed the forms."""
        if has_new_forms := self.fluid.update(nu, rho, t):
            for name in ("momentum", "assembled_by_dolfinx", "_compiled", "_strain_on_sides"):
                vars(self).pop(name, None)
        self.forcing.update(f, t)
        if self.convection:
            self.convection.inflow.update()
        return has_new_forms

    @cached_property
    def momentum(self) -> ufl.Form:
        """The steady residual in UFL, without the pressure and the term between the cells."""
        u, v = self.u, self._v
        form = self.fluid.diffusion(u, v)
        if self.convection:
            form += self.convection.in_cells_as_ufl(u, u, v)
        return self.fluid.rho * form - self.forcing.work(v) + self.assembled_by_dolfinx

    @cached_property
    def assembled_by_dolfinx(self) -> ufl.Form | int:
        """The terms in u that the kernel lacks: the user's, and those on the boundary."""
        u, v, form = self.u, self._v, self.terms.form if self.terms else 0
        if self.fluid.acts_on_openings:
            form += self.fluid.rho * self.fluid.on_openings(u, v)
        if convection := self.convection:
            form += self.fluid.rho * (
                convection.on_boundary(u, u, v) - convection.inflow.carried_in(u, v)
            )
        return form

    def residual(self, patch: Patch | None = None) -> FloatArray:
        """Return the momentum equation's residual without the pressure, assembled on a patch."""
        u, fluid, convection = self.u.x.array, self.fluid, self.convection
        local, viscous = -self.forcing.vector(rho := float(fluid.rho)), fluid.in_cells()
        (viscous.plus(convection.in_cells(u)) if convection else viscous)(u, patch, local)
        if self.acceleration is not None:
            fluid.mass(self.acceleration.x.array, patch, local)
        if convection and convection.edges:
            convection.edges.action(u, patch)(u, local, patch)
        local *= rho
        has_inflow = convection and convection.has_boundary_terms_in(patch)
        has_terms = self.terms or fluid.acts_on_openings or has_inflow
        if self._compiled and has_terms:  # in this order, since to compile is collective
            fem.assemble_vector(local, self._compiled)
        return self.u.function_space.dofs.sum(local)

    def reaction(self, patch: Patch | None = None) -> FloatArray:
        """Return `residual` with the pressure. It is zero except where the velocity is given."""
        self.pressure()
        residual = self.residual(patch) - self.subspace.work_of(self.own_pressure, patch)
        return self.subspace.with_gradient(residual, self.pressure_gradient())

    def reaction_on(self, probes: Probes) -> FloatArray:
        """Return this rank's part of `reaction` on some functions.

        A pressure that has been deferred stays so, unless it has a mean gradient.
        """
        deferred = self.multiplier.deferred() if self.multiplier else None
        if not deferred or self.boundary.fluxes:
            return probes(self.reaction(probes.patch))
        work = deferred.scale * probes.opposed(deferred.imbalance(probes.opposed.patch))
        return probes(self.residual(probes.patch)) + work

    def pressure(self) -> fem.Function:
        """Return `p`, up to date."""
        if self.multiplier:
            self.multiplier.update()
        return self.p

    def jacobian_in_cells(self, size: int) -> FloatArray:
        """Return the Jacobian of the kernel's terms, on each cell's first `size` DOFs."""
        rho, u = float(self.fluid.rho), self.u.x.array
        matrices = self.fluid.in_cells(viscosity=rho).matrices(size)
        if self.convection and u.any():
            return self.convection.in_cells(rho * u, newton=True).matrices(size, matrices)
        return matrices

    def pressure_gradient(self) -> FloatArray:
        """Return the mean pressure gradient that given periodic fluxes take, or else zero."""
        if not self.boundary.fluxes:
            return np.zeros(2)
        return self.subspace.pressure_gradient(self.residual())

    def tractions_on_sides(self, selected: BoolArray | bool = True) -> FloatArray:
        """Return the given tractions and those of all terms, shape (2, boundary sides, points).

        They are complete only on the `selected` sides.
        """
        tractions = self.forcing.on_sides - (self.terms.on_sides() if self.terms else 0)
        tractions += self.fluid.tractions(self.u)
        if self.convection:
            tractions += self.fluid.rho.value * self.convection.inflow.tractions(self.u, selected)
        return tractions

    def viscous_traction(
        self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS
    ) -> FloatArray:
        """Return σn without the pressure, and with any stress among the terms, along some sides."""
        viscosity = Sampler(self.boundary.triangulation, self.fluid.dynamic_viscosity(), (), "ρν")
        traction = viscosity.on_sides(sides, along) * self._strain_on_sides.on_sides(sides, along)
        if self.terms:
            traction += self.terms.stress_on(sides, along)
        self.filter.correct_traction(traction, sides, along)
        return traction

    def record(self, subspace: Subspace, f: Data | None, nu: Data) -> None:
        """Note that a steady solve has succeeded, with the data that indicators must read again.

        This sets `subspace`, the samplers `f` and `nu`, the `tractions` and their `readings`.
        """
        assert isinstance(subspace, DivergenceFreeSubspace)
        boundary, name = self.boundary, "The viscosity nu"
        self.subspace, self.tractions = subspace, boundary.given_tractions()
        self.f = boundary.sample((0.0, 0.0) if f is None else f, None, "The force f")
        self.nu = Sampler(boundary.triangulation, at_time(nu, None, name), (), name)
        data = (sampler.data for sampler in (self.f, self.nu, *(t for t, _ in self.tractions)))
        self.readings = Readings(subspace.comm, dirichlet_among(boundary.essential), *data)
        self.own_pressure = self.filter.correct(self.p)
        round_off.require_above_noise(self, "the pressure", round_off.PRESSURE)
        self.exists = True
        self.remember_data()

    def remember_data(self, problem: object = None) -> None:
        """Set `data` to what forces read: u, the terms, and what a problem in time reads again."""
        attributes = []
        if problem:
            conditions = *self.boundary.velocities, *(bc for bc, _ in self.boundary.tractions)
            attributes = [(problem, name) for name in ("f", "nu", "rho")]
            attributes += [(bc, "value") for bc in conditions]
        self.data = DataAsSolved(attributes, self.u, self.terms.form if self.terms else None)

    def require(self) -> None:
        """Refuse to give results before there is a flow, or after the mesh has moved."""
        if not self.exists:
            raise RuntimeError("There is no flow yet. Solve, or take a step, first.")
        self.boundary.require_unmoved()

    def require_unique_flow(self) -> None:
        """Refuse conditions under which nothing would keep a steady flow from a rigid motion."""
        try:
            self.boundary.require_unique_flow(self.fluid.symmetric_gradient)
        except ValueError:
            if not (self.terms and self.terms.resists_rigid_motion):
                raise

    def require_without_terms(self, method: str) -> None:
        """Refuse, as `require` does, and also if the method would overlook the user's terms."""
        if self.terms:
            raise ValueError(f"{method}() cannot account for `terms`, so it refuses this problem.")
        self.require()

    @cached_property
    def reactions(self) -> Reactions:
        """The tractions of the essential conditions."""
        me = weakref.proxy(self)  # to make no reference cycle
        return Reactions(me, self.boundary.essential, self.subspace)

    @cached_property
    def filter(self) -> StressFilter:
        """What mends the pressure and the stress in thin cells and corner cells."""
        return StressFilter(self.subspace, self.u, self.fluid, self.terms)

    @cached_property
    def _strain_on_sides(self) -> Sampler:
        strain = self.fluid.strain(self.u) * ufl.FacetNormal(self.u.function_space.mesh)
        return Sampler(self.boundary.triangulation, strain, (2,), "The stress on the boundary")

    @cached_property
    def _compiled(self) -> fem.Form | None:
        return compile_form(self.assembled_by_dolfinx)
