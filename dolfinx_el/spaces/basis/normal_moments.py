"""Normal moments that are not unknowns, but follow from vertex values or from a curved wall.

Along an edge the normal trace is F + m P₁ + q P₂ + ..., with Legendre polynomials that are 1 at its
start. So half the difference of its two end values is the sum of the odd moments, and half their
sum is that of the even ones.
"""

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.spaces.basis.transformation import Layout
from dolfinx_el.spaces.basis.vertex_values import VertexValues


def complete_traces(layout: Layout, expand: sparse.csr_array) -> sparse.csr_array:
    """Return a map from the parameters, given one that takes the normal moments as known."""
    triangulation = layout.triangulation
    shape = (layout.shape[1],) * 2
    if layout.vertex_values:
        sides = layout.edge_sides
        ends = triangulation.end_vertices(sides)
        rows, moments = layout.derived[sides], layout.moments[sides]
        halves = _normal_components(layout, layout.vertex_values, sides) / 2
        signs = np.array([[1, -1], [1, 1]])[..., None]  # of the two ends, in the odd and even sums
        columns = layout.at_vertices[ends][:, None]
        fluxes, weights = _fluxes(layout, sides)
        change = scatter_matrix(rows[..., None, None], columns, signs * halves[:, None], shape)
        # Taking the whole sum away also cancels the derived moment's own parameter.
        columns = np.hstack([fluxes, moments])
        parities = np.append(np.ones(len(weights), dtype=int), np.arange(moments.shape[1]) % 2)
        weights = np.append(weights, np.ones(moments.shape[1]))
        change += scatter_matrix(rows[:, parities], columns, -weights, shape)
    elif (curved := layout.curves.bends != 0).any():
        sides, bends = triangulation.boundary[curved], layout.curves.bends[curved]
        change = scatter_matrix(layout.moments[sides, 0], layout.tangential[sides, 0], bends, shape)
    else:
        return expand
    return expand @ (sparse.eye_array(shape[0], format="csr") + change)


def read_vertex_values(layout: Layout, values: VertexValues) -> sparse.csr_array:
    """Return the map from carrier DOFs to the vertex values that best fit the normal traces."""
    triangulation, sides = layout.triangulation, layout.edge_sides
    sides = sides[layout.parameters.owned[layout.normal[sides, 0]]]
    ends = triangulation.end_vertices(sides)
    traces = _normal_components(layout, values, sides)
    weighted = traces / np.square(traces).sum(axis=2, keepdims=True)
    gram = triangulation.vertices.sum_at(ends, weighted[..., None] * traces[..., None, :])
    gram[~gram.any(axis=(1, 2))] = np.eye(2)
    fits = np.einsum("sepq,seq->sep", np.linalg.inv(gram)[ends], weighted)

    fluxes, weights = _fluxes(layout, sides)
    dofs = np.column_stack([fluxes, layout.moments[sides]])
    degrees = 1 + np.arange(layout.moments.shape[1])
    at_ends = np.array([[*weights, *1**degrees], [*weights, *(-1) ** degrees]])
    entries = fits[..., None] * at_ends[:, None]
    rows = layout.at_vertices[ends][..., None]
    return scatter_matrix(rows, dofs[:, None, None], entries, layout.shape[::-1])


def _normal_components(layout: Layout, values: VertexValues, sides: IntArray) -> FloatArray:
    """Return the normal trace that each parameter gives each end, shape (sides, ends, 2)."""
    triangulation = layout.triangulation
    dx, dy = triangulation.tangents_along(sides, ref.EDGE_ENDS)[..., None]
    axes = values.axes[triangulation.end_vertices(sides)]
    return axes[..., 0] * dy - axes[..., 1] * dx


def _fluxes(layout: Layout, sides: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the DOFs, shape (sides, 1 or 2), and their weights that give each side's flux."""
    family = layout.space.family
    if not family.is_scalar:
        return layout.normal[sides, :1], np.ones(1)
    at_ends = family.local_dofs(0)[layout.triangulation.local_ends(sides), 0]
    return layout.cell_dofs[cell_of(sides[:, None]), at_ends], np.array([-1.0, 1.0])
