"""The two ways to write (w·∇u, v) in the cells. Each is given in UFL, and as a kernel's tensor.

The *upwind* form is the plain one, with a term on the edges that damps the velocity's jumps.

The *rotational* form is (ω u^⊥ + ∇|u|²/2, v), with the vorticity ω of each cell and no edge terms.
Since u^⊥·u = 0 at every point, it conserves energy exactly, under any quadrature rule. For a wind w
other than u, there is more than one way to write it. (ω(w) u^⊥, v) would move the vorticity
explicitly, and (ω(u) w^⊥, v) would not conserve energy. The form here does conserve it, and for
smooth fields equals (w·∇u, v), by

    2 w·∇u = ω(u) w^⊥ + ω(w) u^⊥ − curl(w × u) + ∇(w·u).

In a body of revolution the plain form could create energy without bound, since w / r is singular
on the axis. There the upwind form is the rotational one with the same damping of the jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ufl import curl, div, dot, grad, perp
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements.families import Family
from dolfinx_el.solvers.assembly.cell_kernel import GRADIENT, HOOP, VALUE


class ConvectiveForm(NamedTuple):
    """One of the forms.

    Attributes:
        integrand: Gives it from w, u and v, in a plane flow.
        tensor: The same on their jets, shape (7, 7, 7).
        low_order_degree: Gives the degree of its rule for an element of first or second order.
        on_edges: The factors of |w·n| and of max(−w·n, 0) in its term between cells, if any.
        boundary_flux: Gives the vector that integration by parts leaves on the boundary, if any.
    """

    integrand: Callable[[Expr, Expr, Expr], Expr]
    tensor: FloatArray
    low_order_degree: Callable[[Family], int]
    on_edges: tuple[float, float] | None
    boundary_flux: Callable[[Expr, Expr, Expr], Expr] | None = None

    def degree(self, family: Family) -> int:
        """Return the degree of its quadrature rule.

        At an order k above the second, an exact rule would take nearly twice the points. This one
        is exact for a wind and a velocity in Pₖ with any test function, so that a convection that
        is a gradient still goes to the pressure. It is no lower than the mass's rule, so that one
        pass over the cells serves both.
        """
        if family.order <= 2:
            return self.low_order_degree(family)
        return 2 * family.order - 1 + family.element.embedded_superdegree


def _rotational(w: Expr, u: Expr, v: Expr) -> Expr:
    def turn(a: Expr, b: Expr, c: Expr) -> Expr:
        return curl(a) * dot(perp(b), c)

    turns = 2 * turn(u, u, v) if w is u else turn(u, w, v) + turn(w, u, v) - turn(v, w, u)
    return (turns - dot(w, u) * div(v)) / 2


def _rotational_tensor() -> FloatArray:
    cross = np.outer(VALUE[0], VALUE[1]) - np.outer(VALUE[1], VALUE[0])
    turn = np.multiply.outer(GRADIENT[1, 0] - GRADIENT[0, 1], cross)
    turns = np.einsum("uwv->wuv", turn) + turn - np.einsum("vwu->wuv", turn)
    divergence = np.trace(GRADIENT) + HOOP
    return (turns - np.einsum("iw,iu,v->wuv", VALUE, VALUE, divergence)) / 2


FORMS = {
    "upwind": ConvectiveForm(
        lambda w, u, v: dot(grad(u) * w, v),
        np.einsum("jw,iju,iv->wuv", VALUE, GRADIENT, VALUE),
        lambda family: 3 * family.element.embedded_superdegree - 1,  # exact, so it adds no energy
        on_edges=(0.0, 1.0),
    ),
    "rotational": ConvectiveForm(
        _rotational,
        _rotational_tensor(),
        lambda family: max(family.element.embedded_superdegree + 2, 3 * family.order),
        on_edges=None,
        boundary_flux=lambda w, u, v: (dot(w, u) * v + dot(u, v) * w - dot(w, v) * u) / 2,
    ),
}


def find_form(name: str, axisymmetric: bool) -> ConvectiveForm:
    """Return the form of that name."""
    if not isinstance(name, str) or name not in FORMS:
        raise ValueError(f"Unknown convection {name!r}. Choose one of {tuple(FORMS)}.")
    if axisymmetric and name == "upwind":
        return FORMS["rotational"]._replace(on_edges=(0.5, 0.0))
    return FORMS[name]
