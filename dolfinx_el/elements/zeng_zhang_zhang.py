"""The Zeng–Zhang–Zhang element (2021), as Liu and Zhang define it in their Section 2.3."""

import ufl

from dolfinx_el.elements.carrier import create_carrier
from dolfinx_el.elements.reference import vector_polynomials


def create_zeng_zhang_zhang() -> ufl.AbstractFiniteElement:
    """Return the carrier of P₂², with three normal moments on each edge."""
    return create_carrier(vector_polynomials(2), degree=2)
