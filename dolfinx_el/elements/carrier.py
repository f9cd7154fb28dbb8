"""The Basix elements that carry the spaces: H(div) ones for velocities, and H¹ ones for plates.

All velocity spaces have continuous normal traces, and some continuous tangential moments on each
edge. The Piola map preserves normal moments but not tangential ones, so only the former are
attached to the edges. Each cell keeps its own tangential moments, and a transformation ties them.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref

_SPIN_SCALE = 60  # makes the basis function of the angular momentum about as large as the others


def create_carrier(
    shapes: list[FloatArray], degree: int, order: int = 1
) -> ufl.AbstractFiniteElement:
    """Return the carrier element of a space of velocity shape functions.

    Args:
        shapes: A basis of the space at `reference.POINTS`, each function of shape (2, points).
        degree: The highest polynomial degree among them.
        order: The order in broken H¹. At first order, the cell keeps three functions and the rest
            go to the edges. At order k, the space holds Pₖ², and an edge has k + 1 normal moments.

    Returns:
        An element whose edge DOFs are the normal moments F, m, q, and so on. Its first cell DOFs
        are the tangential moments, edge by edge: one on each, or k − 1. The last are the moments of
        the divergence that have mean zero, if it has any. At first order `_split_off_divergence`
        recombines the tangential moments to that end.
    """
    span = ref.expand(np.array(shapes), degree).reshape(len(shapes), -1)
    per_edge = len(shapes) // 3 - 1 if order == 1 else order + 1
    inside, weights = ref.quadrature(2 * degree + 2)
    all_points = np.vstack([*ref.EDGE_POINTS, inside])
    # Functionals are weights, with axes (edge, moment, component, edge, Gauss point).
    normal, tangential = (
        np.einsum("ef,ec,kq->ekcfq", np.eye(3), directions, ref.EDGE_MOMENTS[:count])
        for directions, count in (
            (ref.clockwise(ref.TANGENTS), per_edge),
            (ref.TANGENTS, max(order - 1, 1)),
        )
    )
    tangential = tangential.reshape(-1, *tangential.shape[2:])

    def element_with(interior: FloatArray) -> ufl.AbstractFiniteElement:
        interior = interior.reshape(len(interior), 2, -1, 1)
        points = [[np.zeros((0, 2))] * 3, list(ref.EDGE_POINTS), [all_points[: interior.shape[2]]]]
        functionals = [
            [np.zeros((0, 2, 0, 1))] * 3,
            [normal[edge, :, :, edge, :, None].copy() for edge in range(3)],
            [np.ascontiguousarray(interior)],
        ]
        return _custom_element(
            ref.TRIANGLE,
            (2,),
            span,
            points,
            functionals,
            interpolation_nderivs=0,
            map_type=basix.MapType.contravariantPiola,
            sobolev_space=basix.SobolevSpace.HDiv,
            discontinuous=False,
            embedded_subdegree=per_edge - 1,
            embedded_superdegree=degree,
        )

    if order > 1:
        padded = np.pad(
            tangential.reshape(len(tangential), 2, -1), ((0, 0), (0, 0), (0, len(inside)))
        )
        return element_with(
            np.concatenate([padded, _cell_moments(order, normal[:, 0], inside, weights)])
        )
    element = element_with(tangential)
    slopes = divergence_moments(element, 1)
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
    return _custom_element(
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


def _custom_element(*arguments: Any, **keywords: Any) -> ufl.AbstractFiniteElement:
    """Call Basix's. It names an element by printing each weight, which by default is slow."""
    with np.printoptions(formatter={"float_kind": "{:.8g}".format}):
        return basix.ufl.custom_element(*arguments, **keywords)


def _cell_moments(
    k: int, fluxes: FloatArray, points: FloatArray, weights: FloatArray
) -> FloatArray:
    """Return the functionals inside a cell of order k, as weights of shape (..., 2, points).

    The angular momentum comes first, where the edges leave a divergence-free field undetermined.
    Then come the divergence's moments, which are integrated by parts so that they vanish on any
    field without divergence.

    Args:
        k: The order.
        fluxes: The functional of each edge's flux.
        points: The points of a quadrature rule, which follow the edges' Gauss points.
        weights: Its weights.
    """
    outflow = np.tensordot(ref.COUNTER_CLOCKWISE, fluxes, 1).reshape(2, -1)
    spin = _SPIN_SCALE * np.hstack([0 * outflow, ref.clockwise(points - 1 / 3).T * weights])
    on_edges = ref.orthonormal(k - 1, ref.EDGE_POINTS.reshape(-1, 2))[1:, None] * outflow
    inside = -ref.orthonormal_gradients(k - 1, points).swapaxes(0, 1)[1:] * weights
    spins = [spin] * ((k - 3) * (k - 4) // 2)
    return np.array([*spins, *np.concatenate([on_edges, inside], axis=2)], dtype=np.float64)


def divergence_moments(element: ufl.AbstractFiniteElement, degree: int) -> FloatArray:
    """Return ∫ div v φ for the orthonormal φ with mean zero, shape (φ up to a degree, DOFs)."""
    _, d_dx, d_dy = element.basix_element.tabulate(1, ref.POINTS)
    moments = ref.expand((d_dx[..., 0] + d_dy[..., 1]).T, degree).T[1:]
    return np.where(np.abs(moments) < 1e-11, 0.0, moments)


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
