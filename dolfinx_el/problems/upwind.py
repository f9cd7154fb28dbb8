"""Convection as (w·∇u, v) in the cells, upwinded across the edges. It damps the jumps."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.problems.boundary import Boundary
from dolfinx_el.solvers.assembly import require_ghost_cells
from dolfinx_el.solvers.equation import Action
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.tabulation import CellTables, SeamTraces, Traces


class Upwind:
    """The upwinded form. Its cell term makes no energy only if it is integrated exactly."""

    has_edge_terms = True

    def __init__(self, space: FunctionSpace, boundary: Boundary) -> None:
        require_ghost_cells(space.mesh)
        self._space, self._boundary, element = space, boundary, space.family.element
        self._degree = 3 * element.embedded_superdegree - 1
        self.edge_degree = 2 * element.embedded_superdegree + element.embedded_subdegree

    def form(
        self, w: fem.Function, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr, edges: bool
    ) -> ufl.Form:
        """Return the term in the cells, with or without that on the edges between them."""
        in_cells = ufl.dot(ufl.grad(u) * w, v) * ufl.dx(degree=self._degree)
        if not edges:
            return in_cells
        speed = ufl.dot(w, ufl.FacetNormal(self._space.mesh))("+")
        upwinded = abs(speed) / 2 * ufl.jump(v) - speed * ufl.avg(v)
        return in_cells + ufl.dot(ufl.jump(u), upwinded) * ufl.dS(degree=self.edge_degree)

    def on_boundary(
        self, w: fem.Function, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr, ds: ufl.Measure
    ) -> ufl.Form | int:
        """Return what the form needs on the boundary, which is nothing."""
        return 0

    def action(self, w: FloatArray, edges: bool) -> Action:
        """Return `form` for a wind, as a function of u."""
        cells, traces = self._tables
        wind = [cells.at_points(cells.values, batch) for batch in cells.gather(w)]
        inflow = np.maximum(-traces.outflow(w), 0)

        def apply(u: FloatArray) -> FloatArray:
            tested = []
            for batch, (w0, w1), metric in zip(cells.gather(u), wind, cells.metrics, strict=True):
                d0, d1 = cells.at_points(cells.gradients, batch)
                along = d0 * w0 + d1 * w1
                flux = metric[0, :, None] * along[0] + metric[1, :, None] * along[1]
                tested.append(cells.test(cells.values, flux))
            in_cells = cells.scatter(tested)
            return in_cells + traces.test(inflow * traces.jump(u)) if edges else in_cells

        return apply

    def on_seam(self, u: FloatArray) -> FloatArray:
        """Return the terms of (u·∇u, v) on a periodic seam, as a local vector."""
        traces = self._seam_traces
        return traces.test(np.maximum(-traces.outflow(u), 0) * traces.jump(u))

    def seam_matrix(self, w: FloatArray, numbers: IntArray) -> DenseBlocks:
        """Return the matrix of the terms on a periodic seam for a wind."""
        traces = self._seam_traces
        return traces.blocks(np.maximum(-traces.outflow(w), 0), numbers)

    @cached_property
    def _tables(self) -> tuple[CellTables, Traces]:
        space, triangulation = self._space, self._boundary.triangulation
        sides = np.flatnonzero(triangulation.is_interior[triangulation.cell_edges])
        traces = Traces(space, self.edge_degree, sides, self._boundary.seam)
        return CellTables(space, self._degree), traces

    @cached_property
    def _seam_traces(self) -> SeamTraces:
        assert self._boundary.seam
        return SeamTraces(self._space, self.edge_degree, self._boundary.seam)
