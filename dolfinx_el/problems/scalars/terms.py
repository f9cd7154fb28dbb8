"""Users' own terms in a scalar's equation."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.problems.user_forms import expanded, holds_value, user_form
from dolfinx_el.solvers.assembly.compiler import integration_entities

type ScalarTermsFunction = Callable[[fem.Function, ufl.Argument, fem.Function], ufl.Form]

_EXAMPLE = "as in `lambda T, s, u: c * T * s * dx`"


class ScalarTerms:
    """A form that is added to the left side of a scalar's equation.

    Attributes:
        form: The terms, over the mesh.
        flux: Minus the factor of ∇s in the cells, as −κ ∇T is in the equation itself, or None.
        on_boundary: The factor of s in each integral over the boundary, with its sides.
        fixes_level: Whether the terms hold T itself, and not just its derivatives.
    """

    def __init__(
        self,
        function: ScalarTermsFunction,
        T: fem.Function,
        u: fem.Function,
        triangulation: Triangulation,
    ) -> None:
        self._mesh = triangulation.mesh
        self._s = s = ufl.TestFunction(T.function_space)
        self.form = user_form(function, {"T": T, "s": s, "u": u}, triangulation, _EXAMPLE)
        form = expanded(self.form)
        self.fixes_level = holds_value(form, T)
        fluxes = [
            self._flux_in(integral)
            for integral in form.integrals_by_type("cell")
            if ufl.grad(s) in set(unique_pre_traversal(integral.integrand()))
        ]
        self.flux: Expr | None = sum(fluxes[1:], fluxes[0]) if fluxes else None
        self.on_boundary: list[tuple[Expr, IntArray]] = []
        for integral in form.integrals_by_type("exterior_facet"):
            cells, edges = integration_entities(integral).reshape(-1, 2).T
            factor = self._tested(integral, fem.Constant(self._mesh, 1.0), ufl.zero(2))
            self.on_boundary.append((factor, 3 * cells + edges))

    def _flux_in(self, integral: ufl.Integral) -> Expr:
        """Return one integral's part of `flux`, which is zero outside its cells."""
        units = [fem.Constant(self._mesh, unit) for unit in np.eye(2)]
        flux = -ufl.as_vector([self._tested(integral, ufl.zero(), unit) for unit in units])
        if integral.subdomain_id() == "everywhere":
            return flux
        is_inside = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        is_inside.x.array[is_inside.function_space.dofmap.list[integration_entities(integral)]] = 1
        return ufl.conditional(is_inside > 0.5, flux, ufl.zero(2))

    def _tested(self, integral: ufl.Integral, value: Expr, slope: Expr) -> Expr:
        """Return the integrand for a test function that has a value and a gradient."""
        s = self._s
        return expand_derivatives(ufl.replace(integral.integrand(), {ufl.grad(s): slope, s: value}))
