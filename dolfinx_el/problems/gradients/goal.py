"""The integral that a user wants differentiated."""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.parallel import collective

type Goal = Callable[[fem.Function, fem.Function], ufl.Form]


def evaluate_goal(goal: Goal, u: fem.Function, p: fem.Function) -> ufl.Form:
    """Return the goal's form, or raise an error on all ranks if it is no integral on this mesh."""
    mesh = u.function_space.mesh
    with collective(mesh.comm):
        if isinstance(goal, ufl.Form | Expr) or not callable(goal):
            raise TypeError(
                "The goal must be a function of u and p that returns a form, as in `lambda u, p: "
                f"inner(grad(u), grad(u)) * dx`, not {type(goal).__name__}."
            )
    form = goal(u, p)  # which may communicate
    with collective(mesh.comm):
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise TypeError(
                "The goal must return an integral without test or trial functions, as in "
                f"`inner(grad(u), grad(u)) * dx`, not {form}."
            )
        if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
            raise ValueError(
                "The goal holds a function or measure of another mesh. Use this one's."
            )
        for listed in form.subdomain_data()[mesh.ufl_domain()].values():
            if len({id(tags) for tags in listed if tags is not None}) > 1:
                raise ValueError(
                    "The goal's measures of one kind have different subdomain_data. Give them the "
                    "same tags, or add up the derivatives of the goal's parts."
                )
    return form
