"""The net flows that `Periodic` conditions give: where they are measured, and their values."""

from collections.abc import Sequence

import numpy as np

from dolfinx_el.geometry.periodic import Periodic
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.numbers import read_number
from dolfinx_el.spaces.conditions import GivenFluxes

_NAME = "The flux of a Periodic condition"


class PeriodicFluxes:
    """The fluxes of some periodic conditions, of which at least one has a flux.

    Attributes:
        condition: The essential condition that they make.
    """

    def __init__(self, triangulation: Triangulation, bcs: Sequence[Periodic]) -> None:
        seam = triangulation.seam
        self._triangulation = triangulation
        assert seam
        shifts = np.array([np.asarray(bc.shift, dtype=float)[:2] for bc in bcs])
        if np.linalg.matrix_rank(shifts / np.hypot(*shifts.T)[:, None], tol=1e-8) < len(bcs):
            raise ValueError(
                "One mean pressure gradient drives a given flux, so this needs just one Periodic "
                "condition for each direction. Join the facets of those that share a direction."
            )
        given = [i for i, bc in enumerate(bcs) if bc.flux is not None]
        entrances = []
        for i in given:
            sides = seam.by_condition[i]
            entrances.append(sides[seam.shifts[np.searchsorted(seam.sides, sides)] @ shifts[i] > 0])
        self._data = [bcs[i].flux for i in given]
        gradients = np.linalg.pinv(shifts).T[given]
        self.condition = GivenFluxes(entrances, gradients, np.zeros(len(given)))

    def update(self, t: float | None) -> None:
        """Give the condition its values at time t, which is None in a steady problem."""
        for i, (data, sides) in enumerate(zip(self._data, self.condition.entrances, strict=True)):
            self.condition.values[i] = read_number(self._triangulation, data, sides, t, _NAME)

    def inputs(self) -> list[Input]:
        """Return the fluxes as the user has given them."""
        pairs = zip(self._data, self.condition.entrances, strict=True)
        return [Input(_NAME, data, (), sides) for data, sides in pairs]
