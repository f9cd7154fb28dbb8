"""What passes through the boundary and across interior lines, by convection and by diffusion."""

from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.lines import upstream_sides
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.scalars.boundary import ScalarBoundary
from dolfinx_el.spaces.data import Sampler


class Fluxes:
    """Integrates a scalar's flux over facets.

    Args:
        boundary: The scalar's.
        leaving: The equation's terms on the boundary, tested with 1, each with its sides. Where
            they overlap, they add up.
        crossing: The flux out of a cell, as that cell's own polynomials have it.
    """

    def __init__(
        self, boundary: ScalarBoundary, leaving: Sequence[tuple[Expr, IntArray]], crossing: Expr
    ) -> None:
        self._boundary = boundary
        self._triangulation = boundary.unglued
        self._leaving = [(self._sampler(flux), sides) for flux, sides in leaving]
        self._crossing = self._sampler(crossing)

    def __call__(self, where: Where) -> float:
        """Return what crosses an interior line without a condition, or else leaves the domain."""
        triangulation, boundary = self._triangulation, self._boundary
        triangulation.require_unmoved()
        sides = locate_sides(triangulation, where)
        is_interior = triangulation.is_interior[triangulation.cell_edges.ravel()[sides]]
        if anywhere(triangulation.comm, ~is_interior | (boundary.marks[sides] >= 0)):
            sides = boundary.on_boundary(sides, where)
            parts = [(flux, np.intersect1d(sides, own)) for flux, own in self._leaving]
            return sum(self._integral(*part) for part in parts)
        upstream = upstream_sides(triangulation, sides)
        leaving = self._integral(self._crossing, upstream)
        arriving = -self._integral(self._crossing, np.setdiff1d(sides, upstream))
        return (leaving + arriving) / 2

    def _integral(self, flux: Sampler, sides: IntArray) -> float:
        triangulation = self._triangulation
        sides = np.setdiff1d(sides, triangulation.body.axis)
        if not anywhere(triangulation.comm, len(sides)):
            return 0.0
        weighted = flux.on_sides(sides) * triangulation.surface_weights(sides)
        return float(total(triangulation.comm, weighted.sum()))

    def _sampler(self, flux: Expr) -> Sampler:
        return Sampler(self._triangulation, flux, (), "The scalar's flux")
