"""The net flows that `Periodic` conditions give: where they are measured, and their values."""

from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from dolfinx_el.geometry.periodic import Periodic
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import collective, concatenated
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.spaces.conditions import GivenFluxes
from dolfinx_el.spaces.data import Data, Sampler

_NAME = "The flux of a Periodic condition"


class PeriodicFluxes:
    """The fluxes of some periodic conditions, of which at least one has a flux.

    Attributes:
        condition: The essential condition that they make.
    """

    def __init__(self, triangulation: Triangulation, bcs: Sequence[Periodic]) -> None:
        seam, self._triangulation = triangulation.seam, triangulation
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
            sampler = Sampler(self._triangulation, self._at_time(data, t), (), _NAME)
            if sampler.is_uniform:
                self.condition.values[i] = sampler.uniform()
                continue
            values = concatenated(self._triangulation.comm, sampler.on_sides(sides))
            if np.ptp(values) > 1e-12 * np.abs(values).max():
                raise ValueError(f"{_NAME} is the net flow through all its facets: one number.")
            self.condition.values[i] = values[0, 0]

    def inputs(self) -> list[Input]:
        """Return the fluxes as the user has given them."""
        pairs = zip(self._data, self.condition.entrances, strict=True)
        return [Input(_NAME, data, (), sides) for data, sides in pairs]

    def _at_time(self, data: Data, t: float | None) -> Data:
        """Return data at a time. Unlike other data, a function of one argument is one of t."""
        timed = at_time(data, t, _NAME)
        if timed is not data or not callable(data) or isinstance(data, Expr):
            return timed
        if t is None:
            raise TypeError(f"{_NAME} is a function, but a steady problem has no time.")
        with collective(self._triangulation.comm):
            return np.asarray(data(t))
