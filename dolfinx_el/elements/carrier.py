"""The H(div) Basix elements that carry the velocity spaces.

All these spaces have continuous normal traces and a continuous tangential mean on each edge. The
Piola map preserves normal moments but not tangential ones, so only the former are attached to the
edges. Each cell keeps its three tangential means, and a transformation matrix ties them together.
"""

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref


def create_carrier(shapes: list[FloatArray], degree: int) -> ufl.AbstractFiniteElement:
    """Return the carrier element of a space of shape functions.

    Args:
        shapes: A basis of the space at `reference.POINTS`, each function of shape (2, points).
            Three functions go to the cell, and the rest to the edges' normal moments.
        degree: The highest polynomial degree among them.

    Returns:
        An element whose edge DOFs are the normal moments F, m, ... Its cell DOFs are the three
        tangential integrals, recombined by `_split_off_divergence` if the divergence is linear.
    """
    span = ref.expand(np.array(shapes), degree).reshape(len(shapes), -1)
    per_edge = len(shapes) // 3 - 1
    normals = ref.clockwise(ref.TANGENTS)
    # Functionals are weights, with axes (..., component, edge, Gauss point).
    normal = np.einsum("ef,ec,kq->ekcfq", np.eye(3), normals, ref.EDGE_MOMENTS[:per_edge])
    tangential = np.einsum("ef,ec,q->ecfq", np.eye(3), ref.TANGENTS, ref.EDGE_WEIGHTS)

    def element_with(interior: FloatArray) -> ufl.AbstractFiniteElement:
        points = [[np.zeros((0, 2))] * 3, list(ref.EDGE_POINTS), [ref.EDGE_POINTS.reshape(-1, 2)]]
        weights = [
            [np.zeros((0, 2, 0, 1))] * 3,
            [normal[edge, :, :, edge, :, None].copy() for edge in range(3)],
            [np.ascontiguousarray(interior.reshape(3, 2, -1, 1))],
        ]
        return basix.ufl.custom_element(
            ref.TRIANGLE,
            (2,),
            span,
            points,
            weights,
            interpolation_nderivs=0,
            map_type=basix.MapType.contravariantPiola,
            sobolev_space=basix.SobolevSpace.HDiv,
            discontinuous=False,
            embedded_subdegree=per_edge - 1,
            embedded_superdegree=degree,
        )

    element = element_with(tangential)
    slopes = divergence_slopes(element)
    if not slopes.any():
        return element
    functionals = np.concatenate([*normal, tangential])
    return element_with(
        _split_off_divergence(normal, tangential, np.tensordot(slopes, functionals, 1))
    )


def divergence_slopes(element: ufl.AbstractFiniteElement) -> FloatArray:
    """Return ∫ div v (x − 1/3) and ∫ div v (y − 1/3) for each basis function, shape (2, DOFs)."""
    _, d_dx, d_dy = element.basix_element.tabulate(1, ref.POINTS)
    moments = ((ref.POINTS.T - 1 / 3) * ref.WEIGHTS) @ (d_dx[..., 0] + d_dy[..., 1])
    return np.where(np.abs(moments) < 1e-12, 0.0, moments)


def _split_off_divergence(
    normal: FloatArray, tangential: FloatArray, slopes: FloatArray
) -> FloatArray:
    """Return the functionals c, d₁ and d₂, which span the same space as the tangential ones.

    The d's are the divergence's slopes, so they vanish on the enriched linear space, and its
    transformation matrix has a third as many cell rows. On that space, counter-clockwise,

        ∫ v·tᵢ = Σⱼ Rᵢⱼ Fⱼ − wᵢ (mᵢ − c),

    and each edge names the same c. The functional is the mean of the three.
    """
    tangents = ref.COUNTER_CLOCKWISE[:, None] * ref.TANGENTS
    midpoints = ref.VERTICES[ref.EDGE_START] + ref.TANGENTS / 2
    r = np.einsum("ic,ijc->ij", tangents, midpoints[:, None] - ref.VERTICES)
    w = np.square(tangents).sum(axis=1)
    c = (
        normal[:, 1].sum(axis=0)
        + np.tensordot(ref.COUNTER_CLOCKWISE / w, tangential, 1)
        - np.tensordot((1 / w) @ r * ref.COUNTER_CLOCKWISE, normal[:, 0], 1)
    ) / 3
    return np.array([c, *slopes])
