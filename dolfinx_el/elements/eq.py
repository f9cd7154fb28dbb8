"""EQ, the enriched quadratic velocity: Liu and Zhang's enrichment, applied one order higher.

It is this package's extension, and is not in their paper. Its stream functions are in `p3_plus`.
"""

import ufl

from dolfinx_el.elements.carrier import create_carrier
from dolfinx_el.elements.reference import EDGE_BUBBLES, curl, vector_polynomials


def create_eq() -> ufl.AbstractFiniteElement:
    """Return the carrier of P₂² ⊕ span{curl(λᵢ²λⱼ²λₖ)}."""
    bubbles = [curl(bubble) for bubble in EDGE_BUBBLES]
    return create_carrier(vector_polynomials(2) + bubbles, degree=4, moments=True)
