"""Thin cells, and the pairs of them that share their short edge.

A test function w d, with a continuous polynomial w and the short edges' direction d, has a gradient
no larger than its divergence ∂w/∂d. So the equations fix the stress's moments against all such
∂w/∂d as well as on any mesh. Those are the polynomials that are continuous across the short edges.
The other moments carry the velocity's error times the aspect ratio, and a projection removes them.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of, local_edge
from dolfinx_el.problems.shape.gradient import ShapeGradient


class Pairs:
    """The L² projection, in pairs of cells, onto polynomials that are continuous in each pair.

    The two traces on the shared edge become their mean by area, by the least change in each cell.

    Args:
        triangulation: The mesh.
        sides: Those that this rank's paired cells share with their partners.
        space: The discontinuous space of the fields.
        degree: That of the polynomials.

    Attributes:
        cells: The paired cells.
    """

    def __init__(
        self, triangulation: Triangulation, sides: IntArray, space: fem.FunctionSpace, degree: int
    ) -> None:
        self.cells = cell_of(sides)
        self._dofs = space.dofmap.list[self.cells]
        self._size = triangulation.size
        self._faces = triangulation.faces
        self._shared = triangulation.cell_faces.ravel()[sides]

        # Piola's map cancels the variation of det J in a curved cell, so one value serves.
        middles = triangulation.reference_points(sides, np.array([0.5]))
        areas = triangulation.map.scales(middles, self.cells)
        self._shares = areas / self._over_pair(areas)

        # Between nodal values, orthonormal coefficients, and values at points of the shared edge.
        to_modes = ref.expand(space.ufl_element().tabulate(0, ref.POINTS)[0].T, degree)
        to_nodes = ref.orthonormal(degree, space.element.interpolation_points)
        along = (np.polynomial.legendre.leggauss(degree + 1)[0][:, None] + 1) / 2
        points = ref.VERTICES[ref.EDGE_START, None] + along * ref.TANGENTS[:, None]
        forward = np.array([ref.orthonormal(degree, on_edge) for on_edge in points])
        traces = np.array([forward, forward[..., ::-1]])
        kinds = (1 - triangulation.directions.ravel()[sides]) // 2, local_edge(sides)
        self._truncation = to_modes @ to_nodes
        self._traces = (to_modes @ traces)[kinds]
        self._lifts = (np.linalg.pinv(traces) @ to_nodes)[kinds]

    def apply(self, field: FloatArray) -> None:
        """Project a field's DOFs in place."""
        values = field[self._dofs]
        changes = np.einsum("ct,ctn->cn", self._gaps(values), self._lifts)
        field[self._dofs] = values @ self._truncation + changes

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the projected DOFs into that by the given ones."""
        values = loads[self._dofs]
        on_traces = np.einsum("ctn,cn->ct", self._lifts, values)
        on_traces = self._shares * self._over_pair(on_traces) - on_traces
        changes = np.einsum("cnt,ct->cn", self._traces, on_traces)
        loads[self._dofs] = values @ self._truncation.T + changes

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the projected field) by the geometry to a gradient."""
        on_traces = self._over_pair(np.einsum("ctn,cn->ct", self._lifts, loads[self._dofs]))
        factors = np.zeros(self._size)
        factors[self.cells] = -np.sum(self._shares * self._gaps(field[self._dofs]) * on_traces, 1)
        gradient.add_dilations(factors)

    def _gaps(self, values: FloatArray) -> FloatArray:
        """Return the pair's mean trace less each cell's own, shape (cells, points)."""
        traces = np.einsum("cn,cnt->ct", values, self._traces)
        return self._over_pair(self._shares * traces) - traces

    def _over_pair(self, values: FloatArray) -> FloatArray:
        return self._faces.sum_at(self._shared, values)[self._shared]


class VertexMeans:
    """Gives some cells their mean value at each vertex.

    Between pairs, an error of the element's own order is left, which alternates in sign.

    Args:
        triangulation: The mesh.
        cells: Those cells.
        cuts: Sides across which a field may jump. Their ends are left out.
        space: The discontinuous space of the fields, of degree 1 or more.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        cells: IntArray,
        cuts: IntArray,
        space: fem.FunctionSpace,
    ) -> None:
        self._exchange = triangulation.vertices
        vertices = triangulation.cell_vertices[cells]
        is_used = ~self._exchange.mark(triangulation.end_vertices(cuts))[vertices]
        self._vertices = vertices[is_used]
        self._dofs = space.dofmap.list[cells, :3][is_used]
        self._counts = self._exchange.sum_at(self._vertices)[self._vertices]

    def apply(self, field: FloatArray) -> None:
        """Average a field's DOFs in place."""
        sums = self._exchange.sum_at(self._vertices, field[self._dofs])
        field[self._dofs] = sums[self._vertices] / self._counts

    apply_transposed = apply

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add nothing, since the means do not depend on the geometry."""
