"""A term on the edges between cells that penalises a field's jump, in proportion to the wind.

Upwinding is such a term, and so is a scalar's interior penalty. With a trace τ of the field x and
of the test function v, and the flux F of the wind through a side, each cell adds

    Σ (a |F| + b max(−F, 0)) [τ(x)] τ(v)    over the points on its sides.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.assembly.traces import Trace


class Slopes(NamedTuple):
    """The term's derivative: (by_jump [τ(δx)] + by_flux δF) τ(v), at each point."""

    by_jump: FloatArray
    by_flux: FloatArray


class JumpPenalty:
    """The penalty on the jump of a trace.

    Args:
        trace: τ.
        flux: F, at the same points.
        crossing: a, shape (cells, 3, points), or 0.
        entering: b.
    """

    def __init__(
        self, trace: Trace, flux: Trace, crossing: FloatArray | float, entering: FloatArray
    ) -> None:
        self.trace = trace
        self.flux = flux
        self._leaving = crossing
        self._entering = crossing + entering

    def weights(self, wind: FloatArray) -> FloatArray:
        """Return the factor of [τ(x)] τ(v) at each point, for a wind's DOFs."""
        flux = self.flux(wind)
        return flux * self._per_flux(flux)

    def slopes(self, wind: FloatArray, x: FloatArray, scale: FloatArray | float) -> Slopes:
        """Return the derivative of a multiple of the term."""
        flux = self.flux(wind)
        per_flux = scale * self._per_flux(flux)
        return Slopes(per_flux * flux, per_flux * self.trace.jump(x))

    def _per_flux(self, flux: FloatArray) -> FloatArray:
        return np.where(flux < 0, -self._entering, self._leaving)
