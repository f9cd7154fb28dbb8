"""The equation of one scalar in a flow: u·∇T − div(κ ∇T) = source, with its boundary terms.

Given values are imposed by Nitsche's method, and upwinded where fluid enters. A layer that the mesh
cannot resolve then becomes a jump at the wall, and does not spread wiggles into the domain.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.triangulation import as_entities, cell_of
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.scalars.coefficient import Coefficient
from dolfinx_el.problems.scalars.interior_penalty import InteriorPenalty
from dolfinx_el.problems.scalars.scalar import Scalar, as_pairs, holds
from dolfinx_el.solvers.assembly.cell_kernel import Action
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import BetweenCells, compile_form, local_vector
from dolfinx_el.spaces.data import Sampler

# Nitsche's penalty over the least that the trace inequality allows on a straight cell with a
# constant κ. More would bring back the wiggles of a strong condition.
_SAFETY = 4.0


class ScalarTransport:
    """The terms of that equation.

    Args:
        scalar: T, with its data.
        flow: The flow that carries it.
        time: Holds the time at which to read the data, unless the flow is steady.
        easing: A factor of κ, for continuation.
    """

    def __init__(
        self, scalar: Scalar, flow: Solution, time: fem.Constant | None, easing: Expr | float = 1.0
    ) -> None:
        self.scalar, self._u, self._time, space = scalar, flow.u, time, scalar.function_space
        self._triangulation = triangulation = flow.boundary.triangulation
        self._unglued, self.is_solved = triangulation.without_seam(), time is not None
        self._n, k = ufl.FacetNormal(space.mesh), space.ufl_element().degree

        # Each side has the number of the last pair that names it, and values come after fluxes.
        self._pairs, marks = self._read_pairs(), np.full(3 * triangulation.size, -1)
        for index, (where, _) in enumerate(self._pairs):
            marks[self._locate(where)] = index
        sides = [np.flatnonzero(marks == index) for index in range(len(self._pairs))]
        self._marks, self._flux_count = marks, len(scalar.fluxes)
        tags = [(index, as_entities(some).ravel()) for index, some in enumerate(sides)]
        self._ds = ufl.ds(space.mesh, subdomain_data=tags, degree=2 * len(ref.EDGE_WEIGHTS) - 1)
        self.dx = ufl.dx(space.mesh, degree=2 * k + 2)
        self._convective_dx = ufl.dx(degree=flow.u.ufl_element().embedded_superdegree + 2 * k - 1)

        names = ["The diffusivity", "The source"]
        names += ["A scalar's flux"] * len(scalar.fluxes)
        names += ["A scalar's value"] * len(scalar.values)
        self._coefficients = [
            Coefficient(triangulation, data, self._now, name, k + (where is not None), where)
            for data, name, where in zip(self._data(), names, [None, None, *sides], strict=True)
        ]
        kappa, self._source, *given = (c.expression for c in self._coefficients)
        self._kappa = easing * kappa
        numbered = list(enumerate(given))
        self._fluxes, self._values = numbered[: self._flux_count], numbered[self._flux_count :]

        held = np.flatnonzero(marks >= self._flux_count)
        self._penalty = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        bounds = k * (k + 1) / 2 * triangulation.lengths(held) / triangulation.areas[cell_of(held)]
        cells = self._penalty.function_space.dofmap.list[cell_of(held), 0]
        np.add.at(self._penalty.x.array, cells, _SAFETY * bounds)
        is_named = (marks >= 0).reshape(-1, 3)
        self._edges = InteriorPenalty(space, flow.u.function_space, triangulation, is_named)
        self.read()

    def read(self) -> None:
        """Read the data as it is now. From here on, `scalar.flux` refers to this problem."""
        self.scalar._flux, self._read_at = self.flux, self._now
        for coefficient, data in zip(self._coefficients, self._data(), strict=True):
            coefficient.read(data, self._now)
        lowest = self._coefficients[0].lowest()
        if lowest < 0 or (lowest == 0 and self._time is None):
            raise ValueError(
                f"The diffusivity must be positive, or in time at least zero, but it takes the "
                f"value {lowest:g}. If it is a function of x, let it jump only across edges."
            )

    def require_level(self) -> None:
        """Refuse a steady scalar to which a constant could be added, on any piece of the mesh."""
        none = np.zeros(0, dtype=int)  # the scalar passes through inner walls
        whole = self._u.function_space.triangulation().joined(self._triangulation.seam, none, none)
        fixing = [index for index, _ in self._values]
        fixing += [index for index, flux in self._fluxes if holds(flux, [self.scalar])]
        counts = whole.sum_by_piece(np.isin(self._marks, fixing).reshape(-1, 3).sum(axis=1))
        pieces = whole.sum_by_piece(np.ones(whole.size)) > 0
        if not (counts[pieces].all() or holds(self._source, [self.scalar])):
            raise ValueError(
                f"Nothing fixes the level of the steady scalar '{self.scalar.name}'. On each piece "
                "of the mesh, give it `values` somewhere, or a flux or source that depends on it."
            )

    def diffusion(self, T: Expr, s: Expr) -> ufl.Form:
        """Return (κ ∇T, ∇s), with Nitsche's terms."""
        form = self._kappa * dot(grad(T), grad(s)) * self.dx
        for index, _ in self._values:
            nitsche = T * self._conducted(s) - self._kappa * dot(grad(T), self._n) * s
            form += nitsche * self._ds(index)
        return form

    def load(self, s: Expr) -> ufl.Form:
        """Return the source, the given fluxes, and the given values' part of Nitsche's terms."""
        form = self._source * s * self.dx
        for index, flux in self._fluxes:
            form -= flux * s * self._ds(index)
        for index, value in self._values:
            form += value * self._conducted(s) * self._ds(index)
        return form

    def form(self, w: fem.Function, T: Expr, s: Expr) -> ufl.Form:
        """Return (w·∇T, s), with its upwind term where T is given."""
        form = dot(w, grad(T)) * s * self._convective_dx
        for index, _ in self._values:
            form += self._inflow(w) * T * s * self._ds(index)
        return form

    def action(self, w: FloatArray, edges: bool) -> Action:
        """Return `form` as a function of T, with or without the term between cells.

        The wind's array must not change while that function is in use.
        """
        (wind, T, form, _), slope = self._compiled, self._edges.slope
        weights = self._edges.weights(w) if edges else None

        def apply(values: FloatArray) -> FloatArray:
            wind.x.array[:], T.x.array[:] = w, values
            result = local_vector(form, len(values))
            return result if weights is None else slope.add_penalty(weights, values, result)

        return apply

    def edge_matrix(self, w: fem.Function) -> BetweenCells:
        """Return the matrix of the term between cells. The wind is read at each assembly."""

        def blocks(numbers: IntArray) -> Iterator[DenseBlocks]:
            return self._edges.slope.matrix(self._edges.weights(w.x.array), numbers)

        return blocks

    def source(self, w: FloatArray) -> FloatArray:
        """Return what a wind carries in from the given values."""
        wind, T, _, carried_in = self._compiled
        wind.x.array[:] = w
        return local_vector(carried_in, len(T.x.array)) if carried_in else np.zeros_like(T.x.array)

    @cached_property
    def steady_form(self) -> ufl.Form:
        """The steady equation's residual, without the term between cells."""
        T, s = self.scalar, ufl.TestFunction(self.scalar.function_space)
        convection = self.form(self._u, T, s) - self._carried_in(self._u, s)
        return convection + self.diffusion(T, s) - self.load(s)

    def steady_residual(self) -> FloatArray:
        """Return the steady equation's whole residual, as a local vector."""
        T, weights = self.scalar.x.array, self._edges.weights(self._u.x.array)
        local = local_vector(self._compiled_steady_form, len(T))
        return self._edges.slope.add_penalty(weights, T, local)

    def flux(self, where: Where) -> float:
        """Return what leaves by some sides: the boundary terms of the equation, tested with 1."""
        if not self.is_solved:
            raise RuntimeError("There is no flow yet. Solve first.")
        self._triangulation.require_unmoved()
        if self._read_at != self._now:  # after a restart or a failed step
            self.read()
        sides, flux = self._locate(where), 0.0
        for index, sampler in enumerate(self._outflows, -1):
            some = sides[self._marks[sides] == index]
            if anywhere(self._triangulation.comm, len(some)):
                flux += np.sum(sampler.on_sides(some) * self._triangulation.line_weights(some))
        return float(total(self._triangulation.comm, flux))

    @cached_property
    def _outflows(self) -> list[Sampler]:
        """The flux per unit length where no pair holds, and then where each one does."""
        T, diffusive = self.scalar, [0, *(flux for _, flux in self._fluxes)]
        for _, value in self._values:
            resistance = self._kappa * self._penalty + self._inflow(self._u)
            diffusive.append(resistance * (T - value) - self._kappa * dot(grad(T), self._n))
        fluxes = (T * dot(self._u, self._n) + part for part in diffusive)
        return [Sampler(self._triangulation, flux, (), "The scalar's flux") for flux in fluxes]

    @cached_property
    def _compiled(self) -> tuple[fem.Function, fem.Function, fem.Form, fem.Form | None]:
        space = self.scalar.function_space
        w, T, s = fem.Function(self._u.function_space), fem.Function(space), ufl.TestFunction(space)
        return w, T, quick_form(self.form(w, T, s)), compile_form(self._carried_in(w, s))

    @cached_property
    def _compiled_steady_form(self) -> fem.Form:
        return quick_form(self.steady_form)

    @property
    def _now(self) -> float | None:
        return None if self._time is None else float(self._time)

    def _conducted(self, s: Expr) -> Expr:
        """Return the factor of T − g in Nitsche's terms."""
        return self._kappa * (self._penalty * s - dot(grad(s), self._n))

    def _inflow(self, w: fem.Function) -> Expr:
        return ufl.max_value(-dot(w, self._n), 0)

    def _carried_in(self, w: fem.Function, s: Expr) -> ufl.Form | int:
        return sum(self._inflow(w) * value * s * self._ds(index) for index, value in self._values)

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
