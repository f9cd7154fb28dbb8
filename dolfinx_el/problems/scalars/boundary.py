"""Which of a scalar's `values` and `fluxes` holds on each side."""

import numpy as np

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.scalars.scalar import Scalar, as_pairs
from dolfinx_el.spaces.data import Data


class ScalarBoundary:
    """A scalar's pairs, numbered with its fluxes first and then its values.

    Attributes:
        triangulation: The mesh, as the flow's conditions join it.
        unglued: The same without a seam.
        flux_count: How many of the pairs are fluxes.
        marks: For each side, the number of the last pair that names it. It is −1 if there is none,
            and on the axis.
        sides: The sides on which each pair holds.
    """

    def __init__(self, scalar: Scalar, triangulation: Triangulation) -> None:
        self._scalar = scalar
        self.triangulation = triangulation
        self.unglued = triangulation.without_seam()
        self._places = [where for where, _ in self._pairs()]
        self.flux_count = len(scalar.fluxes)
        self.marks = np.full(3 * triangulation.size, -1)
        for index, where in enumerate(self._places):
            selected = locate_sides(self.unglued, where)
            sides = np.setdiff1d(self.on_boundary(selected, where), triangulation.body.axis)
            if index >= self.flux_count and not anywhere(triangulation.comm, len(sides)):
                raise ValueError(
                    "A scalar's value names only facets on the axis, which has no area and needs "
                    "no condition. Leave it out."
                )
            self.marks[sides] = index
        self.sides = [np.flatnonzero(self.marks == index) for index in range(len(self._places))]

    def data(self) -> list[Data]:
        """Return each pair's present data."""
        pairs = self._pairs()
        is_same = [id(where) for where, _ in pairs] == list(map(id, self._places))
        if not is_same or len(self._scalar.fluxes) != self.flux_count:
            raise ValueError(
                "A scalar's `values` or `fluxes` name other facets than when the problem was made. "
                "Keep the same `where` objects, or make a new problem."
            )
        return [data for _, data in pairs]

    def on_boundary(self, selected: IntArray, where: Where) -> IntArray:
        """Return the sides that `where` has selected, but for a marker's periodic ones."""
        comm = self.triangulation.comm
        sides = np.intersect1d(selected, self.triangulation.boundary)
        has_others = anywhere(comm, not callable(where) and len(sides) < len(selected))
        if has_others or not anywhere(comm, len(sides)):
            raise ValueError(
                "`where` selects periodic facets, or interior ones without a wall. A scalar has "
                "values and fluxes only on the flow's boundary. Its `flux` also takes a line of "
                "interior facets, if that is named by itself."
            )
        return sides

    def _pairs(self) -> list[tuple[Where, Data]]:
        return as_pairs(self._scalar.fluxes, "fluxes") + as_pairs(self._scalar.values, "values")
