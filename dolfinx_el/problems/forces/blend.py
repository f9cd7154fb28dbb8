"""Means of a piecewise constant field over small groups of cells."""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.problems.shape.gradient import ShapeGradient


class Groups:
    """Cells that belong together because they share a vertex, or a face.

    Args:
        cells: This rank's cells in any group.
        shared: The vertex or the face of each.
        exchange: That of all the vertices or faces.
        space: The discontinuous space of the fields.

    Attributes:
        dofs: The cells' DOFs.
    """

    def __init__(
        self, cells: IntArray, shared: IntArray, exchange: Exchange, space: fem.FunctionSpace
    ) -> None:
        self.cells = cells
        self.dofs = space.dofmap.list[cells]
        self._shared = shared
        self._exchange = exchange

    def total(self, values: FloatArray) -> FloatArray:
        """Return for each cell the sum over its group."""
        return self._exchange.sum_at(self._shared, values)[self._shared]

    def shares(self, weights: FloatArray) -> FloatArray:
        """Return each cell's share of its group's weights, or zero if there are none."""
        sums = self.total(weights)
        return np.divide(weights, sums, out=np.zeros(len(sums)), where=sums > 0)


class Blend:
    """Mixes into each cell's constant a mean over its group.

    Args:
        groups: The groups.
        kept: The part of its own value that each cell keeps.
        weights: The cells' weights in the mean.
    """

    def __init__(self, groups: Groups, kept: FloatArray, weights: FloatArray) -> None:
        self.cells = groups.cells
        self._groups = groups
        self._kept = kept
        self._shares = groups.shares(weights)

    def apply(self, field: FloatArray) -> None:
        """Blend a field's DOFs in place."""
        values, means = self._values_and_means(field)
        field[self._groups.dofs] = (means + self._kept * (values - means))[:, None]

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the blended DOFs into that by the given ones."""
        groups = self._groups
        values = loads[groups.dofs].sum(axis=1)
        values = self._kept * values + self._shares * groups.total((1 - self._kept) * values)
        loads[groups.dofs] = values[:, None] / groups.dofs.shape[1]

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the blended field) by the geometry to a gradient.

        It is zero unless a subclass makes the weights depend on that.
        """

    def _values_and_means(self, field: FloatArray) -> tuple[FloatArray, FloatArray]:
        values = field[self._groups.dofs].mean(axis=1)
        return values, self._groups.total(self._shares * values)


class MeanByArea(Blend):
    """Gives all cells of a group their mean by area."""

    def __init__(self, groups: Groups, areas: FloatArray) -> None:
        super().__init__(groups, np.zeros(len(groups.cells)), areas[groups.cells])

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the means) by the geometry to a gradient."""
        groups = self._groups
        values, means = self._values_and_means(field)
        on_means = groups.total(loads[groups.dofs].sum(axis=1))
        gradient.add_dilations(on_means * self._shares * (values - means), groups.cells)
