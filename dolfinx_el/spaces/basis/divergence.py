"""The divergence of edge fluxes, solved for along a spanning forest of the cells.

A boundary edge is *open* if its flux is not given. A piece of the mesh is *closed* if it has no
open edge: its given fluxes must then cancel, and its pressure has no level.
"""

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray, sum_by_index
from dolfinx_el.geometry.triangulation import Triangulation, cell_of

_NEGLIGIBLE_IMBALANCE = 5e-4  # of the sum of inflow and outflow
_LARGEST_ERROR = 0.05  # of the integral of the speed, however coarse the mesh


class Divergence:
    """The map from fluxes to each cell's net outflow, with a right inverse and its transpose.

    Attributes:
        open_sides: The boundary sides whose flux is not given.
        closed: Whether each piece of the mesh is closed.
    """

    def __init__(self, triangulation: Triangulation, flux_given: BoolArray) -> None:
        self.triangulation = triangulation
        self.open_sides = triangulation.boundary[~flux_given]
        self._pieces = triangulation.pieces
        self._open_cells = cell_of(self.open_sides)
        counts = triangulation.sum_by_piece(np.ones(len(self.open_sides)), self._open_cells)
        self.closed: BoolArray = counts == 0
        # Each open side's share of its piece's open sides, and each cell's of its piece's volume.
        self._open_shares = 1 / counts[self._pieces[self._open_cells]]
        volumes = triangulation.body.volumes
        self._volume_shares = volumes / self._over_piece(volumes)

    def conserve(self, fluxes: FloatArray, errors: FloatArray, scales: FloatArray) -> FloatArray:
        """Return the boundary sides' fluxes, rescaled a little so that closed pieces balance.

        Args:
            fluxes: One for each boundary side. A wall stays impermeable.
            errors: How much of an imbalance each side could explain.
            scales: Each side's length times its speed.

        Raises:
            ValueError: If a closed piece has a net inflow beyond that.
        """
        triangulation = self.triangulation
        cells = cell_of(triangulation.boundary)
        signs = triangulation.outward.ravel()[triangulation.boundary]
        adjustable = np.abs(fluxes) * ~triangulation.is_inner  # two sides would disagree
        terms = np.column_stack([signs * fluxes, adjustable, errors, scales])
        net, gross, error, scale = triangulation.sum_by_piece(terms, cells).T * self.closed
        explained = np.clip(error, 1e-12 * scale, _LARGEST_ERROR * scale)
        allowed = explained + _NEGLIGIBLE_IMBALANCE * gross
        excess = np.abs(net) - allowed
        if excess.max() > 0:
            raise ValueError(
                f"The boundary data has a net inflow of {-net[excess.argmax()]:.6g} into a closed "
                "domain, which no incompressible flow can take. Balance the flux of the given "
                "velocities and flow rates, or leave an outlet open with a Traction condition."
            )
        share = np.divide(net, gross, out=np.zeros_like(net), where=gross > 0)
        return fluxes - signs * adjustable * share[triangulation.pieces[cells]]

    def conserve_transposed(
        self, by_result: FloatArray, fluxes: FloatArray, scales: FloatArray
    ) -> FloatArray:
        """Turn a derivative by the result of `conserve` into that by its `fluxes`.

        To balance a closed piece, each outward flux F was cut by |F| Σ F / Σ |F|.
        """
        triangulation = self.triangulation
        cells = cell_of(triangulation.boundary)
        signs = triangulation.outward.ravel()[triangulation.boundary]
        pieces = triangulation.pieces[cells]
        fluxes = fluxes * ~triangulation.is_inner
        terms = np.column_stack(
            [signs * fluxes, np.abs(fluxes), signs * by_result * np.abs(fluxes), scales]
        )
        net, gross, weighted, scale = triangulation.sum_by_piece(terms, cells)[pieces].T
        gross[~self.closed[pieces] | (gross <= 1e-12 * scale)] = np.inf
        shrinking = net / gross * np.sign(fluxes)
        return by_result * (1 - signs * shrinking) - weighted / gross * (signs - shrinking)

    def correction(self, outflows: FloatArray) -> FloatArray:
        """Return fluxes on interior and open edges that cancel each cell's net outflow.

        They follow the forest, so they are as rough as the outflows are large.
        """
        triangulation = self.triangulation
        edges, outward = triangulation.cell_edges, triangulation.outward
        inflows = self._open_shares * self._over_piece(outflows)[self._open_cells]
        left_over = outflows - sum_by_index(self._open_cells, inflows, triangulation.size)
        left_over -= self._volume_shares * self._over_piece(left_over)

        # A cell takes in its surplus at its first face, and passes flow on to the other two.
        sinks = sum_by_index(triangulation.cell_faces[:, 0], left_over, triangulation.faces.size)
        flows = triangulation.forest.route(sinks).reshape(-1, 2)
        leaving = np.column_stack([-left_over - flows.sum(axis=1), flows]) / 2
        leaving.ravel()[triangulation.boundary] = 0
        leaving.ravel()[self.open_sides] = -inflows
        return triangulation.edges.sum_at(edges, outward * leaving)

    def spread(self, outflows: FloatArray) -> FloatArray:
        """Return what `correction` cannot cancel: a closed piece's net outflow, by volume."""
        return self._volume_shares * self._over_piece(outflows) * self.closed[self._pieces]

    def potential(self, jumps: FloatArray, excess: FloatArray | float = 0.0) -> FloatArray:
        """Return the cell values p with Σ ±p = `jumps` on interior and open edges.

        Args:
            jumps: For each side, its edge's Σ p n·nₑ over the edge's cells, shape (cells, 3).
            excess: By how much the pressure's mean over each cell exceeds that value.

        Returns:
            One value per cell, for a pressure with mean zero on each closed piece.
        """
        triangulation = self.triangulation
        above_edge = triangulation.outward * jumps / 2
        on_edges = triangulation.forest.integrate((above_edge[:, :1] - above_edge[:, 1:]).ravel())
        values = on_edges[triangulation.cell_faces[:, 0]] + above_edge[:, 0]
        values -= self._over_piece(self._volume_shares * (values + excess))
        gaps = 2 * above_edge.ravel()[self.open_sides] - values[self._open_cells]
        return values + self._over_piece(self._open_shares * gaps, self._open_cells)

    def _over_piece(self, values: FloatArray, cells: IntArray | slice = slice(None)) -> FloatArray:
        """Return for each cell the sum over its piece of one value for each of `cells`."""
        return self.triangulation.sum_by_piece(values, cells)[self._pieces]
