"""What the adjoint and the shape derivative need of the upwind term, which no form holds."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.problems.convection.upwind_flux import UpwindFlux
from dolfinx_el.problems.shape.gradient import ShapeGradient


class UpwindEdges:
    """The term at a flow u of a density. Tested with z, it is Σ inflow(u) × jump(u) × z·t."""

    def __init__(self, term: UpwindFlux, u: fem.Function, rho: float) -> None:
        self._term, self._rho, self._triangulation = term, rho, u.function_space.triangulation()
        self._u = u.x.array.copy()

    def transposed(self, z: FloatArray) -> FloatArray:
        """Return its derivative by u, as a local vector."""
        return self._rho * self._term.transposed(self._u, z)

    def transposed_matrix(self, numbers: IntArray) -> Iterator[DenseBlocks]:
        """Yield the matrix of `transposed`, given the DOFs' global numbers."""
        for rows, columns, values in self._term.matrix(self._u, numbers, newton=True):
            yield DenseBlocks(columns, rows, self._rho * values.mT)

    def add_shape_derivative(self, z: FloatArray, gradient: ShapeGradient) -> None:
        """Add that by the vertices. Only v·t changes, by ∇W : (v·n (tn + nt) − v·t nn)."""
        term, triangulation, u = self._term, self._triangulation, self._u
        sides = np.arange(3 * triangulation.size)
        lengths = triangulation.lengths(sides)[:, None]
        n = triangulation.normals(sides) / lengths
        both_ways = -ref.clockwise(n)[:, :, None] * n[:, None]
        inflow = self._rho * term.inflow(u)
        for v, sensitivity in (
            (u, term.sides.of_both_sides(inflow * term.tangential(z))),
            (z, inflow * term.tangential.jump(u)),
        ):
            flux, along = (
                np.sum(sensitivity * trace(v), axis=2).reshape(-1, 1, 1)
                for trace in (term.flux, term.tangential)
            )
            strains = flux / lengths[:, None] * (both_ways + both_ways.mT)
            strains -= along * n[:, :, None] * n[:, None]
            gradient.add_strains(strains.reshape(-1, 3, 2, 2).sum(axis=1))
