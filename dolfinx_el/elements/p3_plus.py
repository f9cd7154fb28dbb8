"""P3+, the plate element whose curls are EQ's divergence-free velocities."""

import basix
import numpy as np
import ufl

from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.carrier import create_continuous
from dolfinx_el.elements.eq import create_eq


def create_p3_plus() -> ufl.AbstractFiniteElement:
    """Return the continuous element of P₃ ⊕ span{λᵢ²λⱼ²λₖ}.

    Its DOFs are the vertex values, and those of EQ's carrier that the curl of ψ leaves to choose:
    the normal moments m and q on each edge, and the first four in the cell.
    """
    velocity = create_eq().basix_element
    table = basix.polynomials.tabulate_polynomial_set(
        ref.TRIANGLE, basix.PolysetType.standard, 5, 1, velocity.points
    )
    curl_dofs = velocity.interpolation_matrix @ np.hstack([table[2], -table[1]]).T
    in_cell = curl_dofs[velocity.entity_dofs[2][0][:4]] @ (ref.orthonormal(5) * ref.WEIGHTS)
    on_edge = (ref.EDGE_MOMENTS @ ref.EDGE_DERIVATIVE)[1:3]
    points = [list(ref.VERTICES[:, None]), list(ref.EDGE_POINTS), [ref.POINTS]]
    weights = [
        [np.ones((1, 1, 1, 1))] * 3,
        [on_edge.reshape(2, 1, -1, 1)] * 3,
        [in_cell.reshape(4, 1, -1, 1)],
    ]
    shapes = np.vstack([ref.orthonormal(3), ref.EDGE_BUBBLES])
    return create_continuous(shapes, points, weights, complete=3, degree=5)
