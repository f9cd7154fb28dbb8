"""The checks and questions that the `terms` of a flow and those of a scalar share."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.triangulation import Triangulation, as_entities
from dolfinx_el.parallel import collective
from dolfinx_el.solvers.assembly.compiler import integration_entities, with_fixed_degrees


def user_form(
    function: Callable[..., ufl.Form],
    arguments: Mapping[str, Expr],
    triangulation: Triangulation,
    example: str,
) -> ufl.Form:
    """Return the form that a user's `terms` give, or raise an error on all ranks.

    It keeps off the axis, and has the quadrature rules that it needs once the body has weighted it.

    Args:
        function: Those terms.
        arguments: What they are called with, by name. The second is the test function.
        triangulation: The mesh, with any seam.
        example: What error messages suggest.
    """
    *names, last = arguments
    with collective(triangulation.comm):
        if isinstance(function, ufl.Form | Expr) or not callable(function):
            raise TypeError(
                f"`terms` must be a function of {', '.join(names)} and {last} that returns a form, "
                f"{example}, not {type(function).__name__}."
            )
    form = function(*arguments.values())  # which may communicate
    name, test = list(arguments.items())[1]
    with collective(triangulation.comm):
        if not isinstance(form, ufl.Form) or form.empty():
            raise TypeError(f"`terms` must return integrals, {example}, not {form}.")
        if set(ufl.domain.extract_domains(form)) != {triangulation.mesh.ufl_domain()}:
            raise ValueError("`terms` holds a function or measure of another mesh. Use this one's.")
        try:
            check_form_arity(expanded(form), (test,))
        except ArityMismatch as error:
            raise ValueError(
                f"Each of the `terms` must be linear in {name}, {example}, and hold no other test "
                "or trial function."
            ) from error
        for integral in form.integrals():
            _check_measure(integral, is_periodic=bool(triangulation.seam))
    if not triangulation.body.is_revolved:
        return with_fixed_degrees(form)
    integrals = [_off_axis(integral, triangulation.body.axis) for integral in form.integrals()]
    return with_fixed_degrees(ufl.Form(integrals), extra=2)  # for r, which may be quadratic


def expanded(form: ufl.Form) -> ufl.Form:
    """Return a form whose derivatives act on its functions themselves."""
    # `inner` conjugates v and `dot` does not, so that their sum would not count as linear.
    return remove_complex_nodes(expand_derivatives(form))


def holds_value(form: ufl.Form, function: fem.Function) -> bool:
    """Return whether an `expanded` form holds a function itself, and not just its derivatives."""
    return any(
        not isinstance(part, ufl.classes.Grad) and any(o is function for o in part.ufl_operands)
        for integral in form.integrals()
        for part in unique_pre_traversal(integral.integrand())
    )


def _off_axis(integral: ufl.Integral, axis: IntArray) -> ufl.Integral:
    """Return an integral without the facets on the axis, which have no area."""
    if integral.integral_type() != "exterior_facet":
        return integral
    cells, edges = integration_entities(integral).reshape(-1, 2).T
    sides = np.setdiff1d(3 * cells + edges, axis)
    return integral.reconstruct(subdomain_id=1, subdomain_data=[(1, as_entities(sides).ravel())])


def _check_measure(integral: ufl.Integral, is_periodic: bool) -> None:
    is_marked = integral.subdomain_id() != "everywhere"
    if is_marked and integral.subdomain_data() is None:
        raise ValueError(
            f"`terms` integrates over the marker {integral.subdomain_id()}, but its "
            "measure has no tags. Make it as in `ufl.ds(subdomain_data=tags)`."
        )
    if is_periodic and not is_marked and integral.integral_type() != "cell":
        raise ValueError(
            "With a Periodic condition, `terms` must name the facets of its ds and dS by a "
            "marker, since DOLFINx takes the periodic ones for a part of the boundary."
        )
