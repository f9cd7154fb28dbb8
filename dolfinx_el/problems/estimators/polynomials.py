"""Fields as one polynomial in each owned cell, for calculus on all cells at once.

A field has the shape (..., cells, coefficients), in Basix's orthonormal polynomials on the
reference cell. They come in order of degree, so cutting the last axis short is a projection.

On a straight cell, every operation is exact. On a curved one, a velocity and its derivatives are
rational, and each result is projected onto the polynomials again.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.reference import dimension
from dolfinx_el.geometry.cell_map import adjugate, apply, determinant
from dolfinx_el.geometry.triangulation import Triangulation, cell_of


def degree_of(field: FloatArray) -> int:
    """Return the degree of a field's polynomials."""
    return round((np.sqrt(8 * field.shape[-1] + 1) - 3) / 2)


def with_degree(field: FloatArray, degree: int) -> FloatArray:
    """Return a field's projection onto a lower degree, or the same field in a higher one."""
    missing = max(dimension(degree) - field.shape[-1], 0)
    padding = [(0, 0)] * (field.ndim - 1) + [(0, missing)]
    return np.pad(field, padding) if missing else field[..., : dimension(degree)]


@cache
def derivatives(degree: int) -> FloatArray:
    """Return the two matrices by which a field gives its derivatives on the reference cell."""
    return ref.expand(ref.orthonormal_gradients(degree), degree)


@cache
def edge_values(degree: int) -> FloatArray:
    """Return the polynomials at the edges' Gauss points, shape (polynomials, 3, points)."""
    return ref.orthonormal(degree, ref.EDGE_POINTS.reshape(-1, 2)).reshape(dimension(degree), 3, -1)


def legendre_field(function: fem.Function, cells: int) -> FloatArray:
    """Return a copy of a discontinuous function of the Legendre variant, as a field."""
    space = function.function_space
    return function.x.array.reshape(-1, *space.value_shape).T[..., space.dofmap.list[:cells]]


class Calculus:
    """Operations on the fields of a triangulation."""

    def __init__(self, triangulation: Triangulation) -> None:
        self.triangulation = triangulation
        self._jacobians = triangulation.map.jacobians()

    def field(self, u: fem.Function) -> FloatArray:
        """Return a function of one of this package's spaces as a field."""
        space, cells = u.function_space, self.triangulation.size
        element, dofs = space.family.element, u.x.array[space.dofmap.list[:cells]]
        dofs[:, space.family.odd_dofs] *= space.triangulation().directions[..., None]
        degree = element.embedded_superdegree
        unmapped = dofs @ ref.expand(element.basix_element.tabulate(0, ref.POINTS)[0].T, degree)
        if space.family.is_scalar:
            return unmapped[0]
        return self.mapped(lambda J, v: apply(J / determinant(J), v), unmapped, degree)

    def mapped(
        self, rule: Callable[[FloatArray, FloatArray], FloatArray], field: FloatArray, degree: int
    ) -> FloatArray:
        """Return the projection onto a degree of `rule(J, field)`, which is linear in the field.

        The rule gets the Jacobians, and either the field's coefficients or its values at points.
        """
        cell_map = self.triangulation.map
        result = rule(self._jacobians, with_degree(field, degree))
        if (curved := cell_map.curved).size:
            points, weights = ref.quadrature(degree_of(field) + degree + 2)
            values = field[..., curved, :] @ ref.orthonormal(degree_of(field), points)
            values = rule(cell_map.jacobians(points, curved), values)
            result[..., curved, :] = values @ (ref.orthonormal(degree, points) * weights).T
        return result

    def gradient(self, field: FloatArray, degree: int | None = None) -> FloatArray:
        """Return the gradient, whose new axis comes before that of the cells.

        By default its degree is one lower than the field's, but the same on a quadratic mesh.
        """
        if degree is None:
            degree = max(degree_of(field) - (not self.triangulation.map.is_quadratic), 0)
        matrices = derivatives(degree_of(field))[..., : dimension(degree)]

        def chain_rule(J: FloatArray, slopes: FloatArray) -> FloatArray:
            inverses = adjugate(J) / determinant(J)
            first, second = slopes[..., None, :, :]
            return first * inverses[0] + second * inverses[1]

        return self.mapped(chain_rule, np.array([field @ matrix for matrix in matrices]), degree)

    def product(self, subscripts: str, a: FloatArray, b: FloatArray, degree: int) -> FloatArray:
        """Return the projection of a product, whose leading axes combine as in `np.einsum`."""
        points, weights = ref.quadrature(degree_of(a) + degree_of(b) + degree)
        factors = (field @ ref.orthonormal(degree_of(field), points) for field in (a, b))
        values = np.einsum(subscripts.replace(",", "...,").replace("->", "...->") + "...", *factors)
        return values @ (ref.orthonormal(degree, points) * weights).T

    def traces(self, field: FloatArray) -> FloatArray:
        """Return values at the Gauss points along each side's edge, shape (..., sides, points)."""
        table = edge_values(degree_of(field))
        values = field @ table.reshape(len(table), -1)
        values = values.reshape(*field.shape[:-2], -1, table.shape[-1])
        return np.where(self.triangulation.directions.reshape(-1, 1) > 0, values, values[..., ::-1])

    def add_side_loads(self, density: FloatArray, loads: FloatArray) -> None:
        """Add loads at the boundary's Gauss points to a density, as `Load.add_on_sides` does."""
        triangulation, sides = self.triangulation, self.triangulation.boundary
        points = triangulation.reference_points(sides)
        shapes = ref.orthonormal(degree_of(density), points.reshape(-1, 2))
        shapes = shapes.reshape(density.shape[-1], *points.shape[:2])
        scales = triangulation.map.scales(points, cell_of(sides))
        loads = loads * triangulation.line_weights(sides) / scales
        added = np.einsum("...sq,psq->s...p", loads, shapes)
        np.add.at(np.moveaxis(density, -2, 0), cell_of(sides), added)
