"""Users' own terms in the momentum equation."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.conditions import Pressure
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.user_forms import expanded, holds_value, user_form
from dolfinx_el.snapshot import holds
from dolfinx_el.solvers.assembly.compiler import integration_entities
from dolfinx_el.solvers.assembly.reduced import compile_form, local_vector
from dolfinx_el.spaces.data import Sampler

type TermsFunction = Callable[[fem.Function, ufl.Argument], ufl.Form]

_EXAMPLE = "as in `lambda u, v: c * dot(u, v) * dx`"


class Terms:
    """A form that is added to the left side of the momentum equation.

    Attributes:
        form: The terms over the body, at the flow's velocity and with fixed quadrature rules. If
            they have a stress, this includes the shear that a `Pressure` bears of it.
    """

    def __init__(self, function: TermsFunction, u: fem.Function, boundary: Boundary) -> None:
        self._u = u
        self._v = ufl.TestFunction(u.function_space)
        self._triangulation = boundary.triangulation
        self._given = user_form(function, {"u": u, "v": self._v}, self._triangulation, _EXAMPLE)
        over_mesh = self._given + self._on_pressures(boundary)
        self._expanded = expanded(over_mesh)
        self.form = self._triangulation.body.weighted(over_mesh)

    @cached_property
    def compiled(self) -> fem.Form:
        """The compiled `form`."""
        return compile_form(self.form)

    @property
    def resists_rigid_motion(self) -> bool:
        """Whether the terms hold u itself, and not just its derivatives, and do work, as drags do.

        Between walls, the pressure balances a Coriolis force on a rigid motion. On a torus nothing
        does, so there that force counts too.
        """
        holds_u = holds_value(self._expanded, self._u)
        has_boundary = anywhere(self._triangulation.comm, self._triangulation.boundary.size)
        return holds_u and not (has_boundary and self._does_no_work())

    @property
    def has_viscosity(self) -> bool:
        """Whether the terms have a stress that depends on the velocity."""
        return holds([integrand for integrand, _ in self._stress_integrals], [self._u])

    def _does_no_work(self) -> bool:
        """Return whether the terms push at right angles to an arbitrary velocity."""
        u = self._u.x
        kept = self._u.x.array.copy()
        u.array[:] = 0
        at_rest = local_vector(self.compiled, len(kept))
        u.array[:] = np.random.default_rng(0).random(len(kept))
        u.scatter_forward()
        work = u.array * (local_vector(self.compiled, len(kept)) - at_rest)
        u.array[:] = kept
        net, gross = total(self._triangulation.comm, [work.sum(), np.abs(work).sum()])
        return bool(abs(net) < 1e-9 * gross)

    @property
    def is_linear(self) -> bool:
        """Whether the terms are a(u, v) − L(v), with a bilinear form a."""
        return self._split is not None

    def split(self) -> tuple[ufl.Form | int, ufl.Form | int]:
        """Return that a and that L, of which either may be 0."""
        if self._split is None:
            raise ValueError(
                "In a StokesProblem, `terms` must be linear in u. NavierStokesProblem takes "
                "nonlinear ones."
            )
        return self._split

    def on_sides(self) -> FloatArray:
        """Return the factor of v in the boundary integrals, shape (2, boundary sides, points)."""
        values = np.zeros((2, len(self._triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        for sampler, sides in self._on_boundary:
            values[:, self._triangulation.select(sides)] += sampler.on_sides(sides)
        return values

    def stresses(self, velocity: fem.Function) -> list[tuple[Sampler, IntArray | None]]:
        """Return the factor S of ∇v in each integral that has one, at a function for the velocity.

        Each comes with its cells, unless it covers all.
        """
        mesh, stresses = self._triangulation.mesh, []
        units = [fem.Constant(mesh, unit) for unit in np.eye(4).reshape(4, 2, 2)]
        for integrand, cells in self._stress_integrals:
            parts = [self._work_on(unit, integrand) for unit in units]
            stress = ufl.replace(ufl.as_matrix([parts[:2], parts[2:]]), {self._u: velocity})
            stresses.append((Sampler(self._triangulation, stress, (2, 2), "`terms`"), cells))
        return stresses

    @cached_property
    def _stress_integrals(self) -> list[tuple[Expr, IntArray | None]]:
        """Each integrand in the cells that holds ∇v, and its cells unless it covers all."""
        parts = []
        for integral in expanded(self._given).integrals_by_type("cell"):
            if ufl.grad(self._v) in set(unique_pre_traversal(integral.integrand())):
                is_marked = integral.subdomain_id() != "everywhere"
                cells = integration_entities(integral) if is_marked else None
                parts.append((integral.integrand(), cells))
        return parts

    def _work_on(self, slope: Expr, integrand: Expr) -> Expr:
        """Return S : slope, where S is the factor of ∇v in an integrand."""
        return ufl.replace(integrand, {ufl.grad(self._v): slope, self._v: ufl.zero(2)})

    def _on_pressures(self, boundary: Boundary) -> ufl.Form | int:
        """Return the term by which a `Pressure` bears the shear stress of fully developed flow.

        That is the shear of S, for a velocity that does not change along the normal.
        """
        n = ufl.FacetNormal(self._triangulation.mesh)
        t = ufl.perp(n)
        developed = {ufl.grad(self._u): ufl.outer(ufl.grad(self._u) * t, t)}
        openings = boundary.openings((Pressure,))
        form = 0
        for integrand, cells in self._stress_integrals:
            sides = openings if cells is None else openings[np.isin(cell_of(openings), cells)]
            if not anywhere(self._triangulation.comm, len(sides)):
                continue
            if any(f.ufl_element().is_quadrature for f in extract_coefficients(integrand)):
                raise ValueError(
                    "A Pressure needs the stress of `terms` on its facets, where a function of a "
                    "quadrature element has no values. Use a discontinuous Lagrange function."
                )
            shear = ufl.replace(self._work_on(ufl.outer(t, n), integrand), developed)
            form -= shear * ufl.dot(self._v, t) * boundary.ds(sides)
        return form

    @cached_property
    def _on_boundary(self) -> list[tuple[Sampler, IntArray]]:
        triangulation, parts = self._triangulation, []
        for integral in self._expanded.integrals_by_type("exterior_facet"):
            cells, edges = integration_entities(integral).reshape(-1, 2).T
            sides = np.intersect1d(3 * cells + edges, triangulation.boundary)
            if anywhere(triangulation.comm, len(sides)):
                units = [fem.Constant(triangulation.mesh, unit) for unit in np.eye(2)]
                factor = [ufl.replace(integral.integrand(), {self._v: unit}) for unit in units]
                parts.append((Sampler(triangulation, factor, (2,), "`terms`"), sides))
        return parts

    @cached_property
    def _split(self) -> tuple[ufl.Form | int, ufl.Form | int] | None:
        form = self._triangulation.body.weighted(self._expanded)
        if not holds(form, [self._u]):
            return 0, -form
        du = ufl.TrialFunction(self._u.function_space)
        try:
            a, load = ufl.system(ufl.replace(form, {self._u: du}))
            a, load = (f if isinstance(f, ufl.Form) and not f.empty() else 0 for f in (a, load))
            if isinstance(a, ufl.Form):
                check_form_arity(a, (self._v, du))
        except (ArityMismatch, ValueError):
            return None
        return a, load
