"""Gauss points on all three sides of each cell, paired with those of the cell across the edge."""

import basix
import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.geometry.triangulation import Triangulation


class SidePoints:
    """A rule of some degree on the edges. Values at its points have the shape (cells, 3, points).

    Attributes:
        reference: The points on the reference cell, shape (3, points, 2).
        weights: The rule's weights on [0, 1].
        numbers: Each point's entry in `exchange`. The two cells of an edge share it, and it has
            copies on other ranks and across a periodic seam.
    """

    def __init__(self, triangulation: Triangulation, degree: int) -> None:
        gauss, weights = basix.make_quadrature(basix.CellType.interval, degree)
        self.weights = weights[gauss[:, 0].argsort()]
        gauss = np.sort(gauss, axis=0)
        self.reference = ref.VERTICES[ref.EDGE_START, None] + gauss * ref.TANGENTS[:, None]
        self.triangulation = triangulation
        count = len(gauss)
        edges = triangulation.cell_edges
        along = np.arange(count, dtype=np.int32)
        order = np.where(triangulation.directions[..., None] > 0, along, along[::-1])
        self.numbers = count * edges[..., None] + order
        self.exchange = Exchange(
            triangulation.comm, triangulation.mesh.topology.index_map(1), count
        )
        if seam := triangulation.seam:
            entries, sets = (
                count * i[:, None] + along for i in (edges.ravel()[seam.sides], seam.pairs)
            )
            self.exchange = self.exchange.tied(entries, sets, count * seam.pair_count)

    def of_both_sides(self, values: FloatArray) -> FloatArray:
        """Return values plus those that the cell across the edge has at the same points."""
        return self.exchange.sum_at(self.numbers, values).take(self.numbers)
