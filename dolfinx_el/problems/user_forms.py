"""The checks and questions that the `terms` of a flow and those of a scalar share."""

from collections.abc import Callable, Mapping

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import collective
from dolfinx_el.solvers.assembly.compiler import with_fixed_degrees


def user_form(
    function: Callable[..., ufl.Form],
    arguments: Mapping[str, Expr],
    triangulation: Triangulation,
    example: str,
) -> ufl.Form:
    """Return the form that a user's `terms` give, or raise an error on all ranks.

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
    return with_fixed_degrees(form)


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
