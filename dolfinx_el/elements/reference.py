"""The reference triangle, and polynomials on it given by their values at quadrature points.

Edge i lies opposite vertex i and runs, as in Basix, from its lower vertex to its higher. Its
normal is its tangent turned clockwise, and both are as long as the edge. With
curl ψ = (∂ψ/∂y, −∂ψ/∂x), the flux of curl ψ through an edge is then ψ(end) − ψ(start).
"""

from functools import cache

import basix
import numpy as np

from dolfinx_el.arrays import FloatArray

TRIANGLE = basix.CellType.triangle
VERTICES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
EDGE_START, EDGE_END = np.array([1, 0, 0]), np.array([2, 2, 1])
TANGENTS = VERTICES[EDGE_END] - VERTICES[EDGE_START]
COUNTER_CLOCKWISE = np.array([1, -1, 1], dtype=np.int8)
CYCLES = ((0, 1, 2), (1, 2, 0), (2, 0, 1))

# A rule that is exact for products of the highest polynomials, which are those of P6+.
POINTS, WEIGHTS = basix.make_quadrature(TRIANGLE, 16)

# Eight Gauss points on [0, 1], which put the fluxes of smooth data at round-off.
_gauss, EDGE_WEIGHTS = basix.make_quadrature(basix.CellType.interval, 15)
EDGE_WEIGHTS = EDGE_WEIGHTS[_gauss[:, 0].argsort()]
EDGE_PARAMETERS = np.sort(_gauss[:, 0])
EDGE_ENDS = np.array([0.0, 1.0])
EDGE_POINTS = VERTICES[EDGE_START, None] + EDGE_PARAMETERS[:, None] * TANGENTS[:, None]

# Row k gives (−1)ᵏ times the k-th Legendre coefficient of values at the Gauss points. Applied to
# v·n, row 0 is the flux F, and row 1 is m, which is 1 for curl(λⱼλₖ).
EDGE_MOMENTS = (
    np.polynomial.legendre.legvander(1 - 2 * EDGE_PARAMETERS, len(EDGE_PARAMETERS) - 1)
    * (2 * np.arange(len(EDGE_PARAMETERS)) + 1)
).T * EDGE_WEIGHTS

# From values at the Gauss points, the limits at the edge's two ends, and the derivative along it.
EDGE_LIMITS = np.polynomial.legendre.legval([1, -1], EDGE_MOMENTS).T
EDGE_DERIVATIVE = np.polynomial.legendre.legval(
    1 - 2 * EDGE_PARAMETERS, np.polynomial.legendre.legder(EDGE_MOMENTS, scl=-2)
).T


def clockwise(vectors: FloatArray) -> FloatArray:
    """Turn vectors, shape (..., 2), clockwise by a right angle."""
    return np.stack([vectors[..., 1], -vectors[..., 0]], axis=-1)


OUTWARD_NORMALS = COUNTER_CLOCKWISE[:, None] * clockwise(TANGENTS)


def barycentric(points: FloatArray) -> FloatArray:
    """Return λ₀, λ₁ and λ₂ at reference points of shape (..., 2), as shape (3, ...)."""
    x, y = np.moveaxis(points, -1, 0)
    return np.array([1 - (x + y), x, y])


@cache
def quadrature(degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the points and weights of a rule that is exact up to a degree."""
    return basix.make_quadrature(TRIANGLE, degree)


LAMBDA = barycentric(POINTS)
BUBBLE = LAMBDA.prod(axis=0)


def edge_bubbles(k: int) -> list[FloatArray]:
    """Return λ₀λ₁λ₂ λᵢλⱼ (λᵢ − λⱼ)ᵏ⁻² for each edge ij. Its gradient vanishes on the other two."""
    return [
        BUBBLE * LAMBDA[i] * LAMBDA[j] * (LAMBDA[i] - LAMBDA[j]) ** (k - 2) for i, j, _ in CYCLES
    ]


def dimension(degree: int) -> int:
    """Return the number of polynomials up to a degree."""
    return (degree + 1) * (degree + 2) // 2


def orthonormal(degree: int, points: FloatArray = POINTS) -> FloatArray:
    """Return Basix's orthonormal polynomials at points, shape (polynomials, points)."""
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, TRIANGLE, degree, points)


def expand(values: FloatArray, degree: int) -> FloatArray:
    """Return coefficients in `orthonormal(degree)` from values, shape (..., points)."""
    return (values * WEIGHTS) @ orthonormal(degree).T


def vector_polynomials(degree: int) -> list[FloatArray]:
    """Return a basis of the vector polynomials of a degree, each of shape (2, points)."""
    return [np.outer(axis, scalar) for axis in np.eye(2) for scalar in orthonormal(degree)]


def orthonormal_gradients(degree: int, points: FloatArray = POINTS) -> FloatArray:
    """Return the gradients of `orthonormal`, shape (2, polynomials, points)."""
    kind = basix.PolysetType.standard
    return basix.polynomials.tabulate_polynomial_set(TRIANGLE, kind, degree, 1, points)[1:]


def curl(stream_function: FloatArray, degree: int) -> FloatArray:
    """Return the curl of a polynomial of a degree, shape (2, points)."""
    d_dx, d_dy = expand(stream_function, degree) @ orthonormal_gradients(degree)
    return np.array([d_dy, -d_dx])
