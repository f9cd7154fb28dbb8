"""Openings whose net flow is given, while the flux through each of their edges is not.

Such a flow is the difference of the stream function between the opening's ends, so to give it
takes one unknown away. The pressure on the opening is then whatever the fluid's makes it, as on a
wall, and fixes no level.
"""

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray, sum_by_index
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import total
from dolfinx_el.spaces.basis.divergence import Divergence
from dolfinx_el.spaces.basis.stream_functions import (
    StreamFunctions,
    find_stream_functions,
    hold_fluxes,
)
from dolfinx_el.spaces.conditions import GivenOutflows


class Outflows:
    """The sides of those openings.

    Args:
        triangulation: The mesh.
        given: The openings, with their flows.
        flux_given: Which boundary sides have their own flux given.

    Attributes:
        sides: Those of all the openings.
        divergence: One that sends nothing through them.
    """

    def __init__(
        self, triangulation: Triangulation, given: GivenOutflows, flux_given: BoolArray
    ) -> None:
        self._triangulation = triangulation
        self._given = given
        self._flux_given = flux_given
        self.sides = np.concatenate(given.openings)
        self._labels = np.repeat(np.arange(len(given.openings)), list(map(len, given.openings)))
        self._signs = triangulation.outward.ravel()[self.sides]
        lengths = triangulation.lengths(self.sides)
        self._shares = lengths / self._over_opening(lengths)
        self.divergence = Divergence(triangulation, flux_given | triangulation.select(self.sides))
        self._pieces = [self._piece_of(sides) for sides in given.openings]

    def streams(self) -> StreamFunctions:
        """Return the unknowns that send no net flow through any of the openings."""
        triangulation, openings = self._triangulation, self._given.openings
        ends = [self._ends_of(sides) for sides in openings]
        streams = find_stream_functions(
            Divergence(triangulation, self._flux_given), np.concatenate(ends)
        )
        # In a closed piece, the last opening's flow follows from those of the others.
        independent = [
            openings[i]
            for i, piece in enumerate(self._pieces)
            if not self.divergence.closed[piece] or piece in self._pieces[i + 1 :]
        ]
        return hold_fluxes(triangulation, streams, independent)[0] if independent else streams

    def uniform_fluxes(self) -> FloatArray:
        """Return a flux for each boundary side, such that the openings have their present flows."""
        boundary = self._triangulation.boundary
        fluxes = np.zeros(len(boundary))
        spread = self._signs * self._shares * self._given.values[self._labels]
        fluxes[np.searchsorted(boundary, self.sides)] = spread
        return fluxes

    def lacking(self, fluxes: FloatArray, wanted: FloatArray) -> FloatArray:
        """Return the even change that gives fluxes on `sides` the net flows of some others."""
        return self._signs * self._shares * self._over_opening(self._signs * (wanted - fluxes))

    def pressures(self, residuals: FloatArray) -> FloatArray:
        """Return the pressure on each of `sides`, from the residuals on their unit fluxes."""
        return -self._over_opening(self._shares * self._signs * residuals)

    def _over_opening(self, values: FloatArray) -> FloatArray:
        """Return for each of `sides` the sum of some values over its opening."""
        sums = sum_by_index(self._labels, values, len(self._given.openings))
        return total(self._triangulation.comm, sums)[self._labels]

    def _ends_of(self, sides: IntArray) -> IntArray:
        """Return the vertices whose stream function changes the net flow through some sides."""
        triangulation = self._triangulation
        signs = triangulation.outward.ravel()[sides, None] * np.array([-1.0, 1.0])
        return np.flatnonzero(
            triangulation.vertices.sum_at(triangulation.end_vertices(sides), signs)
        )

    def _piece_of(self, sides: IntArray) -> int:
        (pieces,) = self._triangulation.sum_by_piece(np.ones(len(sides)), cell_of(sides)).nonzero()
        if len(pieces) > 1:
            raise ValueError(
                "The facets of a FlowRate lie on several pieces of the mesh, which no fluid joins. "
                "Give each piece a FlowRate of its own."
            )
        return int(pieces[0])
