"""Thin quadrilaterals that are cut into four, with a first-order element.

Two of the cells are *needles*, which point at the centre, and the others are *caps*. A test
function that crosses a short edge feels the needle and the caps beside it together. So the needles
stand for the two `Halves` of the quadrilateral while they are paired, and the `Caps` follow.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.geometry.triangulation import THIN, Triangulation
from dolfinx_el.problems.forces.blend import Blend, Groups
from dolfinx_el.problems.shape.gradient import ShapeGradient


def find_centres(triangulation: Triangulation) -> BoolArray:
    """Return which vertices are such a quadrilateral's centre. Its needles are half as long."""
    vertices, corners = triangulation.vertices, triangulation.cell_vertices
    tips = corners.ravel()[triangulation.shortest[triangulation.aspect_ratios > THIN / 2]]
    is_on_boundary = vertices.mark(triangulation.end_vertices(triangulation.boundary))
    return (vertices.sum_at(corners) == 4) & (vertices.sum_at(tips) == 2) & ~is_on_boundary


class Crosses(Groups):
    """The cells around some centres.

    Args:
        triangulation: The mesh.
        is_centre: Which vertices those are.
        space: The discontinuous space of the fields.

    Attributes:
        is_needle: Which of the cells are needles.
    """

    def __init__(
        self, triangulation: Triangulation, is_centre: BoolArray, space: fem.FunctionSpace
    ) -> None:
        corners = triangulation.cell_vertices
        cells = np.flatnonzero(is_centre[corners].any(axis=1))
        centres = corners[cells, is_centre[corners[cells]].argmax(axis=1)]
        super().__init__(cells, centres, triangulation.vertices, space)
        self.is_needle = corners.ravel()[triangulation.shortest[cells]] == centres


class Halves(Blend):
    """Mixes the caps into each needle, which keeps its share of the needles' area."""

    def __init__(self, crosses: Crosses, areas: FloatArray) -> None:
        self._parts = crosses.shares(areas[crosses.cells] * crosses.is_needle)
        is_cap = 1.0 * ~crosses.is_needle
        super().__init__(crosses, self._parts + is_cap, is_cap)

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the blended field) by the geometry to a gradient."""
        crosses = self._groups
        values, means = self._values_and_means(field)
        gains = loads[crosses.dofs].sum(axis=1) * (values - means)
        factors = self._parts * (gains - crosses.total(self._parts * gains))
        gradient.add_dilations(factors, crosses.cells)


class Caps(Blend):
    """Gives the caps the mean of those needles beside them that can be trusted."""

    def __init__(self, crosses: Crosses, is_trusted: BoolArray) -> None:
        weights = 1.0 * (crosses.is_needle & is_trusted[crosses.cells])
        is_kept = crosses.is_needle | (crosses.total(weights) == 0)
        super().__init__(crosses, 1.0 * is_kept, weights)
