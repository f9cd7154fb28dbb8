"""The equation of one scalar in a flow: c (∂T/∂t + u·∇T) − div(κ ∇T) + terms = source.

Given values are imposed by Nitsche's method, and upwinded where fluid enters. A layer that the mesh
cannot resolve then becomes a jump at the wall, and does not spread wiggles into the domain.
"""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import dot, grad
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.markers import Where
from dolfinx_el.geometry.triangulation import as_entities, cell_of
from dolfinx_el.parallel import total
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.scalars.boundary import ScalarBoundary
from dolfinx_el.problems.scalars.coefficient import Coefficient
from dolfinx_el.problems.scalars.fluxes import Fluxes
from dolfinx_el.problems.scalars.interior_penalty import interior_penalty
from dolfinx_el.problems.scalars.material import Material
from dolfinx_el.problems.scalars.scalar import Scalar
from dolfinx_el.problems.scalars.terms import ScalarTerms
from dolfinx_el.snapshot import Snapshot, holds
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, local_matrix
from dolfinx_el.solvers.equations.field import Field
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.subspace import Subspace

# Nitsche's penalty over the least that the trace inequality allows on a straight cell with a
# constant κ. More would bring back the wiggles of a strong condition.
_SAFETY = 4.0


class ScalarTransport(Field):
    """That equation. From here on, `scalar.flux` refers to it.

    Args:
        scalar: T, with its data.
        momentum: The equation of the flow that carries it.
        scalars: All the flow's scalars.
        time: The Constant that holds the time, unless the flow is steady.
    """

    def __init__(
        self,
        scalar: Scalar,
        momentum: Momentum,
        scalars: Sequence[Scalar],
        time: fem.Constant | None,
    ) -> None:
        space, u = scalar.function_space, momentum.u
        t = None if time is None else float(time)
        k = space.ufl_element().degree
        self.scalar = scalar
        self._triangulation = triangulation = momentum.boundary.triangulation
        self._body = triangulation.body
        self._subspace = Subspace(space, [], momentum.boundary.seam)
        self._solved: Snapshot | None = None  # all that `flux` reads, after the last solve
        self._n = ufl.FacetNormal(space.mesh)
        self._boundary = boundary = ScalarBoundary(scalar, triangulation)
        is_named = (boundary.marks >= 0).reshape(-1, 3)
        self._edges = interior_penalty(space, u.function_space, triangulation, is_named)
        super().__init__(scalar, u, self._edges)

        tags = [(index, as_entities(some).ravel()) for index, some in enumerate(boundary.sides)]
        self._ds = ufl.ds(space.mesh, subdomain_data=tags, degree=2 * len(ref.EDGE_WEIGHTS) - 1)
        self._dx = ufl.dx(space.mesh, degree=2 * k + 2 + 2 * self._body.is_revolved)

        self._given_terms = scalar.terms
        self._terms = None
        if scalar.terms is not None:
            self._terms = ScalarTerms(scalar.terms, scalar, u, triangulation)
        self._flux_of_terms = self._terms.flux if self._terms else None
        self._material = Material(
            scalar, triangulation, [u, *scalars], time, self._flux_of_terms is not None
        )
        self._kappa = momentum.easing * self._material.diffusivity.expression
        self._capacity = self._material.capacity.expression
        self._capacities: FloatArray | None = None  # for which the next two were made
        self._penalty_scale: FloatArray | float = 1.0
        self._mass_matrix: sparse.csr_matrix | None = None  # unless the capacity is uniform

        source, *on_sides = self._data()
        self._coefficients = [Coefficient(triangulation, source, t, "The source", k)]
        for index, (data, some) in enumerate(zip(on_sides, boundary.sides, strict=True)):
            name = "A scalar's flux" if index < boundary.flux_count else "A scalar's value"
            self._coefficients.append(Coefficient(triangulation, data, t, name, k + 1, some))
        self._source, *given = (c.expression for c in self._coefficients)
        self._fluxes = list(enumerate(given))[: boundary.flux_count]
        self._values = list(enumerate(given))[boundary.flux_count :]

        held = np.flatnonzero(boundary.marks >= boundary.flux_count)
        self._nitsche = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        bounds = k * (k + 1) / 2 * triangulation.lengths(held) / triangulation.areas[cell_of(held)]
        cells = self._nitsche.function_space.dofmap.list[cell_of(held), 0]
        np.add.at(self._nitsche.x.array, cells, _SAFETY * bounds)
        self.use_form(self._equation())
        self.read(t)
        self.forget_solution()

    @property
    def subspace(self) -> Subspace:
        """The functions that are periodic where the flow is."""
        return self._subspace

    def read(self, t: float | None) -> None:
        """Read the data at a time."""
        if self.scalar.terms != self._given_terms:
            raise ValueError(
                "A scalar's `terms` have been replaced since the problem was made. Make a new "
                "problem, or change a Constant in place."
            )
        self._material.read(t)
        for coefficient, data in zip(self._coefficients, self._data(), strict=True):
            coefficient.read(data, t)
        if self._capacities is not self._material.capacities:
            self._follow_capacity()

    @property
    def penalty_scale(self) -> FloatArray | float:
        """The capacity, on each side as the mean of both its cells."""
        return self._penalty_scale

    def inputs(self) -> list[Input]:
        """Return the user's data."""
        coefficients = self._material.diffusivity, self._material.capacity, *self._coefficients
        data = self.scalar.diffusivity, self.scalar.capacity, *self._data()
        return [c.as_input(given) for c, given in zip(coefficients, data, strict=True)]

    def by_capacity(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return reference points, and the derivative of the penalty's work on z by c there."""
        edges, T = self._edges, self.scalar.x.array
        both = edges.trace.points.of_both_sides
        work = edges.weights(self.wind.x.array) * edges.trace.jump(T) * edges.trace(z)
        by_means = both(work / both(np.ones_like(work))).sum(axis=(1, 2))
        points, weights = ref.quadrature(self._material.capacity.rule_degree)
        return points, np.outer(by_means, weights / weights.sum())

    def require_usable(self) -> None:
        """Refuse a solution at which the diffusivity is negative."""
        self._material.check_solution()

    def moments(self, values: FloatArray) -> FloatArray:
        """Return (T, s)."""
        return self._gram @ values

    def gram_matrix(self) -> PETSc.Mat:
        """Return the matrix of (T, s)."""
        return ReducedForm(self._gram_form, self.subspace, self.subspace).assemble()

    def mass(self, values: FloatArray) -> FloatArray:
        """Return (c T, s)."""
        if self._mass_matrix is None:
            return float(self._capacity) * self.moments(values)
        return self._mass_matrix @ values

    def level(self, values: FloatArray) -> float:
        """Return the mean value, since a scalar's zero is arbitrary."""
        amount, area = total(self._triangulation.comm, [self._areas @ values, self._areas.sum()])
        return float(amount / area)

    def forget_solution(self) -> None:
        """Have `scalar.flux` refer to this equation, and refuse until it is solved."""
        self.scalar._flux = self.flux
        self._solved = None

    def record_solution(self) -> None:
        """Have `scalar.flux` refer to the functions and the data as they are now."""
        self.scalar._flux = self.flux
        self._solved = Snapshot(self.form)

    def require_level(self) -> None:
        """Refuse a steady scalar to which a constant could be added, on any piece of the mesh."""
        none = np.zeros(0, dtype=int)  # the scalar passes through inner walls
        whole = self.wind.function_space.triangulation().joined(
            self._triangulation.seam, none, none
        )
        fixing = [index for index, _ in self._values]
        fixing += [index for index, flux in self._fluxes if holds(flux, [self.scalar])]
        is_fixing = np.isin(self._boundary.marks, fixing)
        counts = whole.sum_by_piece(is_fixing.reshape(-1, 3).sum(axis=1))
        pieces = whole.sum_by_piece(np.ones(whole.size)) > 0
        by_terms = self._terms and self._terms.fixes_level
        if not (counts[pieces].all() or by_terms or holds(self._source, [self.scalar])):
            raise ValueError(
                f"Nothing fixes the level of the steady scalar '{self.scalar.name}'. On each piece "
                "of the mesh, give it `values` somewhere, or a flux or source that depends on it."
            )

    def flux(self, where: Where) -> float:
        """Return `scalar.flux`."""
        if self._solved is None:
            raise RuntimeError("There is no flow yet. Solve first.")
        with self._solved.restored():
            return self._through_facets(where)

    def _equation(self) -> ufl.Form:
        """Return the residual, without the term between cells."""
        T = self.scalar
        u = self.wind
        s = ufl.TestFunction(self.scalar.function_space)
        c = self._capacity
        k = T.ufl_element().degree
        diffusion = dot(self._kappa * grad(T), grad(s))
        form = ((self.shift * c * T - self._source) * s + diffusion) * self._dx
        degree = u.ufl_element().embedded_superdegree + 2 * k - 1
        form += c * dot(u, grad(T)) * s * ufl.dx(degree=degree)
        for index, flux in self._fluxes:
            form += flux * s * self._ds(index)
        for index, value in self._values:
            symmetry = (T - value) * dot(self._conormal(value), grad(s))
            form += (self._flux_at(value) * s - symmetry) * self._ds(index)
        return self._body.weighted(form + self._terms.form if self._terms else form)

    @cached_property
    def _diffusive_flux(self) -> Expr:
        """−κ ∇T, and the flux of the terms."""
        flux = -self._kappa * grad(self.scalar)
        return flux if self._flux_of_terms is None else flux + self._flux_of_terms

    def _flux_at(self, value: Expr) -> Expr:
        """Return what leaves beside c T u·n where T is given: Nitsche's flux, and upwinding's."""
        n = self._n
        entering = self._capacity * ufl.max_value(-dot(self.wind, n), 0)
        penalty = dot(self._conormal(value), n) * self._nitsche + entering
        return penalty * (self.scalar - value) + dot(self._at(self._diffusive_flux, value), n)

    def _conormal(self, value: Expr) -> Expr:
        """Return κ n where T is given. The terms add to κ their own flux's response to −∇T."""
        conormal = self._kappa * self._n
        if self._flux_of_terms is not None:
            slope = ufl.variable(grad(self.scalar))
            flux = ufl.replace(self._flux_of_terms, {grad(self.scalar): slope})
            conormal -= ufl.diff(dot(flux, self._n), slope)
        return self._at(conormal, value)

    def _at(self, expression: Expr, value: Expr) -> Expr:
        """Put the given value for T. With κ(T), a T that makes κ vanish would pass for that."""
        T = self.scalar
        return ufl.replace(expand_derivatives(expression), {grad(T): grad(T), T: value})

    def _follow_capacity(self) -> None:
        """Make what depends on the capacity's values, but is no part of `form`."""
        self._capacities = self._material.capacities
        if isinstance(self._capacity, fem.Constant):
            self._penalty_scale = float(self._capacity)
            return
        points = self._edges.trace.points
        own = self._capacities[:, None, None] * np.ones_like(points.weights)
        self._penalty_scale = points.of_both_sides(own) / points.of_both_sides(np.ones_like(own))
        self._mass_matrix = local_matrix(self._mass_form)

    @cached_property
    def _through_facets(self) -> Fluxes:
        boundary = self._boundary
        carried = self._capacity * self.scalar * dot(self.wind, self._n)
        leaving: list[tuple[Expr, IntArray]] = [(carried, np.flatnonzero(boundary.marks < 0))]
        leaving += [(carried + flux, boundary.sides[i]) for i, flux in self._fluxes]
        leaving += [(carried + self._flux_at(g), boundary.sides[i]) for i, g in self._values]
        leaving += self._terms.on_boundary if self._terms else []
        return Fluxes(boundary, leaving, carried + dot(self._diffusive_flux, self._n))

    @cached_property
    def _mass_form(self) -> fem.Form:
        space = self.scalar.function_space
        product = ufl.TrialFunction(space) * ufl.TestFunction(space)
        return quick_form(self._body.weighted(self._capacity * product * self._dx))

    @cached_property
    def _gram_form(self) -> fem.Form:
        space = self.scalar.function_space
        product = ufl.TrialFunction(space) * ufl.TestFunction(space)
        return quick_form(self._body.weighted(product * self._dx))

    @cached_property
    def _gram(self) -> sparse.csr_matrix:
        return local_matrix(self._gram_form)

    @cached_property
    def _areas(self) -> FloatArray:
        """The integral of each basis function, as a local vector."""
        return self.moments(np.ones_like(self.scalar.x.array))

    def _data(self) -> list[Data]:
        """Return the source, and each pair's data."""
        source = self.scalar.source
        return [0.0 if source is None else source, *self._boundary.data()]
