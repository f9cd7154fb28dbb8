"""Thin quadrilaterals that are cut into four, with a first-order element.

Two of the cells are *needles*, which point at the centre, and the others are *caps*. A test
function that crosses a short edge feels the needle and the caps beside it together. So the needles
stand for the two `Halves` of the quadrilateral while they are projected, and the `Caps` follow.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.geometry.triangulation import THIN, Triangulation
from dolfinx_el.problems.shape.gradient import ShapeGradient


def find_centres(triangulation: Triangulation) -> BoolArray:
    """Return which vertices are such a quadrilateral's centre. Its needles are half as long."""
    vertices, corners = triangulation.vertices, triangulation.cell_vertices
    tips = corners.ravel()[triangulation.shortest[triangulation.aspect_ratios > THIN / 2]]
    is_on_boundary = vertices.mark(triangulation.end_vertices(triangulation.boundary))
    return (vertices.sum_at(corners) == 4) & (vertices.sum_at(tips) == 2) & ~is_on_boundary


class Crosses:
    """The cells around some centres.

    Args:
        triangulation: The mesh.
        is_centre: Which vertices those are.
        space: The discontinuous space of the fields.

    Attributes:
        cells: This rank's cells around the centres.
        is_needle: Which of those are needles.
        dofs: Their DOFs.
    """

    def __init__(
        self, triangulation: Triangulation, is_centre: BoolArray, space: fem.FunctionSpace
    ) -> None:
        corners = triangulation.cell_vertices
        self.cells = np.flatnonzero(is_centre[corners].any(axis=1))
        self._centres = corners[self.cells, is_centre[corners[self.cells]].argmax(axis=1)]
        self._vertices = triangulation.vertices
        self.is_needle = corners.ravel()[triangulation.shortest[self.cells]] == self._centres
        self.dofs = space.dofmap.list[self.cells]

    def total(self, values: FloatArray) -> FloatArray:
        """Return for each cell the sum over its quadrilateral."""
        return self._vertices.sum_at(self._centres, values)[self._centres]

    def shares(self, weights: FloatArray) -> FloatArray:
        """Return each cell's share of its quadrilateral's weights, or zero if there are none."""
        sums = self.total(weights)
        return np.divide(weights, sums, out=np.zeros(len(sums)), where=sums > 0)


class Blend:
    """Mixes into each cell's constant a mean over its quadrilateral.

    Args:
        crosses: The quadrilaterals.
        kept: The part of its own value that each cell keeps.
        weights: The cells' weights in the mean.
    """

    def __init__(self, crosses: Crosses, kept: FloatArray, weights: FloatArray) -> None:
        self._crosses = crosses
        self._kept = kept
        self._shares = crosses.shares(weights)

    def apply(self, field: FloatArray) -> None:
        """Blend a field's DOFs in place."""
        values, means = self._values_and_means(field)
        field[self._crosses.dofs] = (means + self._kept * (values - means))[:, None]

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the blended DOFs into that by the given ones."""
        crosses = self._crosses
        values = loads[crosses.dofs].sum(axis=1)
        values = self._kept * values + self._shares * crosses.total((1 - self._kept) * values)
        loads[crosses.dofs] = values[:, None] / crosses.dofs.shape[1]

    def _values_and_means(self, field: FloatArray) -> tuple[FloatArray, FloatArray]:
        values = field[self._crosses.dofs].mean(axis=1)
        return values, self._crosses.total(self._shares * values)


class Halves(Blend):
    """Mixes the caps into each needle, which keeps its share of the needles' area."""

    def __init__(self, crosses: Crosses, areas: FloatArray) -> None:
        self._size = len(areas)
        self._parts = crosses.shares(areas[crosses.cells] * crosses.is_needle)
        is_cap = 1.0 * ~crosses.is_needle
        super().__init__(crosses, self._parts + is_cap, is_cap)

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the blended field) by the geometry to a gradient."""
        crosses = self._crosses
        values, means = self._values_and_means(field)
        gains = loads[crosses.dofs].sum(axis=1) * (values - means)
        factors = np.zeros(self._size)
        factors[crosses.cells] = self._parts * (gains - crosses.total(self._parts * gains))
        gradient.add_dilations(factors)


class Caps(Blend):
    """Gives the caps the mean of those needles beside them that can be trusted."""

    def __init__(self, crosses: Crosses, is_trusted: BoolArray) -> None:
        weights = 1.0 * (crosses.is_needle & is_trusted[crosses.cells])
        is_kept = crosses.is_needle | (crosses.total(weights) == 0)
        super().__init__(crosses, 1.0 * is_kept, weights)

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add nothing, since the weights do not depend on the geometry."""
