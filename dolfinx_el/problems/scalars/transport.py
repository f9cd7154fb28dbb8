"""The equation of one scalar in a flow: u·∇T − div(κ ∇T) = source, with its boundary terms.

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
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.triangulation import as_entities, cell_of
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.scalars.coefficient import Coefficient
from dolfinx_el.problems.scalars.interior_penalty import interior_penalty
from dolfinx_el.problems.scalars.scalar import Scalar, as_pairs
from dolfinx_el.snapshot import Snapshot, holds
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, local_matrix
from dolfinx_el.solvers.equations.field import Field
from dolfinx_el.spaces.data import Sampler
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
        t: The initial time, unless the flow is steady.
    """

    def __init__(
        self, scalar: Scalar, momentum: Momentum, scalars: Sequence[Scalar], t: float | None
    ) -> None:
        space = scalar.function_space
        self.scalar = scalar
        self._is_steady = t is None
        self._triangulation = triangulation = momentum.boundary.triangulation
        self._unglued = triangulation.without_seam()
        self._subspace = Subspace(space, [], momentum.boundary.seam)
        self._solved: Snapshot | None = None  # all that `flux` reads, after the last solve
        self._n = ufl.FacetNormal(space.mesh)
        k = space.ufl_element().degree

        # Each side has the number of the last pair that names it, and values come after fluxes.
        self._pairs = self._read_pairs()
        self._flux_count = len(scalar.fluxes)
        self._marks = np.full(3 * triangulation.size, -1)
        for index, (where, _) in enumerate(self._pairs):
            self._marks[self._locate(where)] = index
        sides = [np.flatnonzero(self._marks == index) for index in range(len(self._pairs))]
        is_named = (self._marks >= 0).reshape(-1, 3)
        edges = interior_penalty(space, momentum.u.function_space, triangulation, is_named)
        super().__init__(scalar, momentum.u, edges)

        tags = [(index, as_entities(some).ravel()) for index, some in enumerate(sides)]
        self._ds = ufl.ds(space.mesh, subdomain_data=tags, degree=2 * len(ref.EDGE_WEIGHTS) - 1)
        self._dx = ufl.dx(space.mesh, degree=2 * k + 2)

        diffusivity, source, *on_sides = self._data()
        self._coefficients = [
            Coefficient(triangulation, diffusivity, t, "The diffusivity", k, is_positive=True),
            Coefficient(triangulation, source, t, "The source", k),
        ]
        for index, (data, some) in enumerate(zip(on_sides, sides, strict=True)):
            name = "A scalar's flux" if index < self._flux_count else "A scalar's value"
            self._coefficients.append(Coefficient(triangulation, data, t, name, k + 1, some))
        kappa, self._source, *given = (c.expression for c in self._coefficients)
        self._kappa = momentum.easing * kappa
        self._kappa_is_unknown = holds(kappa, [momentum.u, *scalars])
        self._fluxes = list(enumerate(given))[: self._flux_count]
        self._values = list(enumerate(given))[self._flux_count :]

        held = np.flatnonzero(self._marks >= self._flux_count)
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
        for coefficient, data in zip(self._coefficients, self._data(), strict=True):
            coefficient.read(data, t)
        if not self._kappa_is_unknown:  # or else only a solution need make it positive
            self.require_positive_diffusivity()

    def inputs(self) -> list[Input]:
        """Return the user's data."""
        return [c.as_input(data) for c, data in zip(self._coefficients, self._data(), strict=True)]

    def require_usable(self) -> None:
        """Refuse a solution at which the diffusivity is negative."""
        if self._kappa_is_unknown:
            self.require_positive_diffusivity()

    def require_positive_diffusivity(self) -> None:
        """Raise ValueError unless it is positive, or in time at least zero."""
        lowest = self._coefficients[0].lowest()
        if lowest < 0 or (lowest == 0 and self._is_steady):
            raise ValueError(
                f"The diffusivity must be positive, or in time at least zero, but it takes the "
                f"value {lowest:g}."
            )

    def moments(self, values: FloatArray) -> FloatArray:
        """Return (T, s)."""
        return self._gram @ values

    def gram_matrix(self) -> PETSc.Mat:
        """Return the matrix of (T, s)."""
        return ReducedForm(self._gram_form, self.subspace, self.subspace).assemble()

    def mass(self, values: FloatArray) -> FloatArray:
        """Return (T, s)."""
        return self.moments(values)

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
        counts = whole.sum_by_piece(np.isin(self._marks, fixing).reshape(-1, 3).sum(axis=1))
        pieces = whole.sum_by_piece(np.ones(whole.size)) > 0
        if not (counts[pieces].all() or holds(self._source, [self.scalar])):
            raise ValueError(
                f"Nothing fixes the level of the steady scalar '{self.scalar.name}'. On each piece "
                "of the mesh, give it `values` somewhere, or a flux or source that depends on it."
            )

    def flux(self, where: Where) -> float:
        """Return what leaves by some sides: the boundary terms of the equation, tested with 1."""
        if self._solved is None:
            raise RuntimeError("There is no flow yet. Solve first.")
        self._triangulation.require_unmoved()
        sides, flux = self._locate(where), 0.0
        with self._solved.restored():
            for index, sampler in enumerate(self._outflows, -1):
                some = sides[self._marks[sides] == index]
                if anywhere(self._triangulation.comm, len(some)):
                    flux += np.sum(sampler.on_sides(some) * self._triangulation.line_weights(some))
        return float(total(self._triangulation.comm, flux))

    def _equation(self) -> ufl.Form:
        """Return the residual, without the term between cells."""
        T, u, s = self.scalar, self.wind, ufl.TestFunction(self.scalar.function_space)
        k = T.ufl_element().degree
        form = (
            (self.shift * T - self._source) * s + self._kappa * dot(grad(T), grad(s))
        ) * self._dx
        form += (
            dot(u, grad(T)) * s * ufl.dx(degree=u.ufl_element().embedded_superdegree + 2 * k - 1)
        )
        for index, flux in self._fluxes:
            form += flux * s * self._ds(index)
        for index, value in self._values:
            symmetry = self._kappa_at(value) * (T - value) * dot(grad(s), self._n)
            form += (self._flux_at(value) * s - symmetry) * self._ds(index)
        return form

    def _flux_at(self, value: Expr) -> Expr:
        """Return what leaves beside T u·n where T is given: Nitsche's flux, and the upwind term."""
        T, kappa = self.scalar, self._kappa_at(value)
        entering = ufl.max_value(-dot(self.wind, self._n), 0)
        return (kappa * self._nitsche + entering) * (T - value) - kappa * dot(grad(T), self._n)

    def _kappa_at(self, value: Expr) -> Expr:
        """Return κ at the given value. With κ(T), a T that makes it vanish would pass for that."""
        T = self.scalar
        return ufl.replace(expand_derivatives(self._kappa), {grad(T): grad(T), T: value})

    @cached_property
    def _outflows(self) -> list[Sampler]:
        """The flux per unit length where no pair holds, and then where each one does."""
        diffusive = [0, *(flux for _, flux in self._fluxes)]
        diffusive += [self._flux_at(value) for _, value in self._values]
        fluxes = (self.scalar * dot(self.wind, self._n) + part for part in diffusive)
        return [Sampler(self._triangulation, flux, (), "The scalar's flux") for flux in fluxes]

    @cached_property
    def _gram_form(self) -> fem.Form:
        space = self.scalar.function_space
        return quick_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * self._dx)

    @cached_property
    def _gram(self) -> sparse.csr_matrix:
        return local_matrix(self._gram_form)

    @cached_property
    def _areas(self) -> FloatArray:
        """The integral of each basis function, as a local vector."""
        return self.moments(np.ones_like(self.scalar.x.array))

    def _read_pairs(self) -> list:
        return as_pairs(self.scalar.fluxes, "fluxes") + as_pairs(self.scalar.values, "values")

    def _data(self) -> list:
        """Return the diffusivity, the source, and each pair's data."""
        scalar, pairs = self.scalar, self._read_pairs()
        places = [[id(where) for where, _ in some] for some in (pairs, self._pairs)]
        if places[0] != places[1] or len(scalar.fluxes) != self._flux_count:
            raise ValueError(
                "A scalar's `values` or `fluxes` name other facets than when the problem was made. "
                "Keep the same `where` objects, or make a new problem."
            )
        source = 0.0 if scalar.source is None else scalar.source
        return [scalar.diffusivity, source, *(data for _, data in pairs)]

    def _locate(self, where: Where) -> IntArray:
        """Return the boundary sides that `where` selects. A marker's periodic ones are left out."""
        selected, comm = locate_sides(self._unglued, where), self._triangulation.comm
        sides = np.intersect1d(selected, self._triangulation.boundary)
        has_others = anywhere(comm, not callable(where) and len(sides) < len(selected))
        if has_others or not anywhere(comm, len(sides)):
            raise ValueError(
                "`where` selects periodic facets, or interior ones without a wall. A scalar has "
                "values and fluxes only on the flow's boundary."
            )
        return sides
