"""A carrier whose functions, in UFL, are the velocities of an axisymmetric flow.

Its DOFs are those of the plane field w = 2πr u, which has no divergence if u has none in space. So
the bases and the fluxes are those of the plane, and only Piola's map gains the factor 1 / (2πr).
DOLFINx's own `eval` and `interpolate` know nothing of that factor, so users get no such function.
"""

import math
from functools import cache

import ufl
from ufl.core.expr import Expr
from ufl.pullback import ContravariantPiola


class _RevolvedPiola(ContravariantPiola):
    """Piola's map from the reference triangle to a cell that is swept around the line y = 0."""

    def __repr__(self) -> str:
        return "RevolvedPiola()"

    def apply(self, expr: Expr, domain: ufl.Mesh | None = None) -> Expr:
        domain = domain or ufl.domain.extract_unique_domain(expr)
        return super().apply(expr, domain) / (math.tau * ufl.SpatialCoordinate(domain)[1])


@cache
def revolved(carrier: ufl.AbstractFiniteElement) -> ufl.AbstractFiniteElement:
    """Return a carrier element with that map."""
    plane: type = type(carrier)

    class Revolved(plane):
        pullback = _RevolvedPiola()

        def __repr__(self) -> str:  # by which compiled forms are told apart
            return f"revolved {carrier!r}"

        def __eq__(self, other: object) -> bool:
            return other is self

        def __hash__(self) -> int:
            return hash(repr(self))

    return Revolved(carrier.basix_element)
