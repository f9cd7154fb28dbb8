"""P3+, P4+ and P6+: the plate elements whose curls are the velocities of EQ, E3 and E5."""

import numpy as np
import ufl

from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.carrier import create_continuous
from dolfinx_el.elements.enriched import create_enriched


def create_enriched_plate(k: int) -> ufl.AbstractFiniteElement:
    """Return the continuous element of Pₖ₊₁ ⊕ span{b λᵢλⱼ (λᵢ − λⱼ)ᵏ⁻²}, where b = λ₀λ₁λ₂.

    Its DOFs are the vertex values, and those of the velocity's carrier that the curl of ψ leaves to
    choose: all normal moments but the flux, and all in the cell but the divergence's.
    """
    velocity = create_enriched(k).basix_element
    degree = k + 3
    d_dx, d_dy = ref.orthonormal_gradients(degree, velocity.points)
    curl_dofs = velocity.interpolation_matrix @ np.hstack([d_dy, -d_dx]).T
    kept = velocity.entity_dofs[2][0][: 1 - ref.dimension(k - 1)]
    inside, weights = ref.quadrature(2 * degree)
    in_cell = curl_dofs[kept] @ (ref.orthonormal(degree, inside) * weights)
    on_edge = (ref.EDGE_MOMENTS @ ref.EDGE_DERIVATIVE)[1 : k + 1]
    points = [list(ref.VERTICES[:, None]), list(ref.EDGE_POINTS), [inside]]
    functionals = [
        [np.ones((1, 1, 1, 1))] * 3,
        [on_edge.reshape(k, 1, -1, 1)] * 3,
        [in_cell.reshape(len(kept), 1, -1, 1)],
    ]
    shapes = np.vstack([ref.orthonormal(k + 1), ref.edge_bubbles(k)])
    return create_continuous(shapes, points, functionals, complete=k + 1, degree=degree)
