"""The smoothened Brezzi–Douglas–Fortin–Marini element.

W. Liu and S. Zhang, "A lowest-degree strictly conservative finite element scheme for
incompressible Stokes problem on general triangulations", Section 3.
"""

import numpy as np
import ufl

from dolfinx_el.elements.carrier import create_carrier
from dolfinx_el.elements.reference import CYCLES, LAMBDA, TANGENTS, vector_polynomials


def create_sbdfm() -> ufl.AbstractFiniteElement:
    """Return the carrier of P₁² ⊕ span{λᵢλⱼ tₖ}: quadratics with linear normal traces."""
    bubbles = [np.outer(TANGENTS[k], LAMBDA[i] * LAMBDA[j]) for i, j, k in CYCLES]
    return create_carrier(vector_polynomials(1) + bubbles, degree=2)
