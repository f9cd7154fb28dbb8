"""The upwind term on the edges between cells, with its derivatives.

The normal velocity is continuous, so only the tangential one jumps. Each cell T adds

    ∫ max(−w·n, 0) (u·t − u'·t) v·t ds

over its interior sides, where u' is the velocity across the side.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.geometry.side_points import SidePoints
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.solvers.assembly.traces import Trace
from dolfinx_el.spaces.function_space import FunctionSpace


class UpwindFlux:
    """That term, as a penalty on the jump of `tangential` with the weights `inflow(w)`.

    Args:
        space: The velocity space.
        triangulation: Its mesh, glued along any seam.

    Attributes:
        sides: The Gauss points.
        flux: The outward normal velocity, times the side's length.
        tangential: The counter-clockwise tangential velocity.
    """

    def __init__(self, space: FunctionSpace, triangulation: Triangulation) -> None:
        element, cell_map = space.family.element, triangulation.map
        degree = 2 * element.embedded_superdegree + element.embedded_subdegree
        self.sides = sides = SidePoints(triangulation, degree)
        self._inward = triangulation.is_interior[triangulation.cell_edges, None] * -sides.weights
        # u·t = û·G t̂ / |J t̂|, which is constant along a side unless this rank has curved cells.
        tangents = ref.TANGENTS * ref.COUNTER_CLOCKWISE[:, None]
        directions = [
            np.einsum("ijcq,j->cqi", cell_map.metric(on_side), t)
            / np.hypot(*np.einsum("ijcq,j->icq", cell_map.jacobians(on_side), t))[..., None]
            for on_side, t in zip(sides.reference, tangents, strict=True)
        ]
        self.flux = Trace.outflow(space, sides)
        self.tangential = Trace.of_velocity(space, sides, np.stack(directions, axis=1))

    def inflow(self, w: FloatArray, patch: Patch | None = None) -> FloatArray:
        """Return the flux into the cells by their interior sides, shared among the points."""
        flux = self.flux(w, patch)
        return np.multiply(np.minimum(flux, 0, out=flux), self._inward, out=flux)

    def action(
        self, w: FloatArray, patch: Patch | None = None
    ) -> Callable[[FloatArray, FloatArray, Patch | None], FloatArray]:
        """Return `add_penalty` for this wind. If it is given a patch, it serves only within it."""
        return partial(self.tangential.add_penalty, self.inflow(w, patch))

    def transposed(self, u: FloatArray, z: FloatArray) -> FloatArray:
        """Return the derivative by u of the term with w = u and v = z, as a local vector."""
        along = self.tangential(z)
        by_wind = self.flux.add_tested(self._per_flux(u) * along, np.zeros_like(u))
        return self.tangential.add_tested(self.sides.of_both_sides(self.inflow(u) * along), by_wind)

    def matrix(self, w: FloatArray, numbers: IntArray, newton: bool) -> Iterator[DenseBlocks]:
        """Yield the term's matrix. With `newton`, add its derivative by the wind at u = w."""
        by_wind = (self._per_flux(w), self.flux) if newton else None
        return self.tangential.matrix(self.inflow(w), numbers, by_wind)

    def _per_flux(self, u: FloatArray) -> FloatArray:
        """Return the derivative of inflow × jump by the flux, at w = u."""
        return self._inward * (self.flux(u) < 0) * self.tangential.jump(u)
