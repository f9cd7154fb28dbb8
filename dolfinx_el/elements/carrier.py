"""The Basix elements that carry the spaces: H(div) ones for velocities, and H¹ ones for plates.

All velocity spaces have continuous normal traces and a continuous tangential mean on each edge. The
Piola map preserves normal moments but not tangential ones, so only the former are attached to the
edges. Each cell keeps its three tangential means, and a transformation matrix ties them together.
"""

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref

_POINTS = np.vstack([*ref.EDGE_POINTS, ref.POINTS])  # of the cell's functionals
_SPIN_SCALE = 60  # makes the basis function of the angular momentum about as large as the others


def create_carrier(
    shapes: list[FloatArray], degree: int, moments: bool = False
) -> ufl.AbstractFiniteElement:
    """Return the carrier element of a space of velocity shape functions.

    Args:
        shapes: A basis of the space at `reference.POINTS`, each function of shape (2, points).
            Those that the cell does not keep go to the edges' normal moments.
        degree: The highest polynomial degree among them.
        moments: Whether the cell keeps three more functions, for the DOFs of `_cell_moments`.

    Returns:
        An element whose edge DOFs are the normal moments F, m, q. Its first cell DOFs are the three
        tangential integrals. If the divergence is linear, its two slopes are the last cell DOFs:
        without `moments`, `_split_off_divergence` recombines the integrals to that end.
    """
    span = ref.expand(np.array(shapes), degree).reshape(len(shapes), -1)
    per_edge = len(shapes) // 3 - 1 - moments
    normals = ref.clockwise(ref.TANGENTS)
    # Functionals are weights, with axes (..., component, edge, Gauss point).
    normal = np.einsum("ef,ec,kq->ekcfq", np.eye(3), normals, ref.EDGE_MOMENTS[:per_edge])
    tangential = np.einsum("ef,ec,q->ecfq", np.eye(3), ref.TANGENTS, ref.EDGE_WEIGHTS)

    def element_with(interior: FloatArray) -> ufl.AbstractFiniteElement:
        interior = interior.reshape(len(interior), 2, -1, 1)
        points = [[np.zeros((0, 2))] * 3, list(ref.EDGE_POINTS), [_POINTS[: interior.shape[2]]]]
        weights = [
            [np.zeros((0, 2, 0, 1))] * 3,
            [normal[edge, :, :, edge, :, None].copy() for edge in range(3)],
            [np.ascontiguousarray(interior)],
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

    if moments:
        padded = np.pad(tangential.reshape(3, 2, -1), ((0, 0), (0, 0), (0, len(ref.POINTS))))
        return element_with(np.concatenate([padded, _cell_moments(normal[:, 0])]))
    element = element_with(tangential)
    slopes = divergence_slopes(element)
    if not slopes.any():
        return element
    functionals = np.concatenate([*normal, tangential])
    return element_with(
        _split_off_divergence(normal, tangential, np.tensordot(slopes, functionals, 1))
    )


def create_continuous(
    shapes: FloatArray,
    points: list[list[FloatArray]],
    weights: list[list[FloatArray]],
    complete: int,
    degree: int,
) -> ufl.AbstractFiniteElement:
    """Return the carrier element of a space of scalar shape functions.

    Args:
        shapes: A basis of the space at `reference.POINTS`, shape (functions, points).
        points: The functionals' points on each vertex, edge and cell, as Basix takes them.
        weights: Their weights.
        complete: The degree up to which the space has all polynomials.
        degree: The highest degree in it.
    """
    return basix.ufl.custom_element(
        ref.TRIANGLE,
        (),
        ref.expand(shapes, degree),
        points,
        weights,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=complete,
        embedded_superdegree=degree,
    )


def _cell_moments(fluxes: FloatArray) -> FloatArray:
    """Return the angular momentum and the divergence's slopes, as weights of shape (3, 2, points).

    The slopes are integrated by parts, so that they vanish on any field without divergence.
    """
    on_edges, inside = np.split(_POINTS - 1 / 3, [ref.EDGE_PARAMETERS.size * 3])
    outflow = np.tensordot(ref.COUNTER_CLOCKWISE, fluxes, 1).reshape(2, -1)
    spin = np.hstack([0 * outflow, ref.clockwise(inside).T * ref.WEIGHTS])
    slopes = [
        np.hstack([outflow * offset, -np.outer(axis, ref.WEIGHTS)])
        for offset, axis in zip(on_edges.T, np.eye(2), strict=True)
    ]
    return np.array([_SPIN_SCALE * spin, *slopes])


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
