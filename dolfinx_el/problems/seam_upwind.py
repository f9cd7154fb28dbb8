"""The derivatives of the upwind terms on a periodic seam, which no form holds.

Tested with z, they are the sum over the sides' points of inflow(u) × jump(u) × z·t.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.spaces.periodic import Seam
from dolfinx_el.spaces.shape_gradient import ShapeGradient
from dolfinx_el.spaces.tabulation import Traces


class SeamUpwind(Traces):
    """Those terms at a flow u of a density."""

    def __init__(self, u: fem.Function, rho: float, degree: int, seam: Seam) -> None:
        super().__init__(u.function_space, degree, seam.sides, seam)
        self._u, self._sides = u.x.array, seam.sides
        self._triangulation = u.function_space.triangulation()
        outflow, self._jump = self.outflow(self._u), self.jump(self._u)
        self._inflow = rho * np.maximum(-outflow, 0)
        self._per_outflow = -rho * self._weights * (outflow < 0) * self._jump

    def transposed(self, z: FloatArray) -> FloatArray:
        """Return their derivative by u, as a local vector."""
        return self.test(self._per_slip(z)) + self._normal.T @ (
            self._per_outflow * (self._tangential @ z)
        )

    def add_shape_derivative(self, z: FloatArray, gradient: ShapeGradient) -> None:
        """Add that by the vertices. Only v·t changes, by ∇W : (v·n (tn + nt) − v·t nn)."""
        triangulation, sides = self._triangulation, self._sides
        lengths = triangulation.lengths(sides)[:, None]
        n = triangulation.normals(sides) / lengths
        both_ways = -ref.clockwise(n)[:, :, None] * n[:, None]
        shape = len(sides), len(self._weights) // max(len(sides), 1)
        for worth, v in ((self._per_slip(z), self._u), (self._inflow * self._jump, z)):
            flux, slip = (
                (worth * (trace @ v)).reshape(shape).sum(axis=1)[:, None, None]
                for trace in (self._normal, self._tangential)
            )
            strains = flux / lengths[:, None] * (both_ways + both_ways.mT)
            gradient.add_strains(strains - slip * n[:, :, None] * n[:, None], sides // 3)

    def _per_slip(self, z: FloatArray) -> FloatArray:
        """Return what the tangential velocity at each point is worth, to both sides' terms."""
        tested = self._inflow * (self._tangential @ z)
        return self._edges.sum_at(self._points, tested).take(self._points)
