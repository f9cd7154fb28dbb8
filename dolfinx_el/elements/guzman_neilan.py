"""Guzmán and Neilan's lowest Brinkman element (2012): GN-1 in Liu and Zhang's Section 2.3."""

import ufl

from dolfinx_el.elements.carrier import create_carrier
from dolfinx_el.elements.reference import EDGE_BUBBLES, curl, vector_polynomials


def create_guzman_neilan() -> ufl.AbstractFiniteElement:
    """Return the carrier of P₁² ⊕ span{curl(λᵢ²λⱼ²λₖ)}."""
    bubbles = [curl(bubble) for bubble in EDGE_BUBBLES]
    return create_carrier(vector_polynomials(1) + bubbles, degree=4)
