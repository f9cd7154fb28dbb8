"""The values that essential conditions give to a space's parameters.

A scalar's data is that of its curl, and its values at the vertices.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.spaces.basis.divergence import Divergence
from dolfinx_el.spaces.basis.ramps import Ramps
from dolfinx_el.spaces.basis.transformation import Layout
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data, Sampler


class _Samples(NamedTuple):
    """The conditions' values.

    Attributes:
        vectors: Those that give the normal and the tangential part, with the axes (part,
            component, boundary side, Gauss point).
        heights: A scalar's values at the vertices.
        errors: The error that interpolation may have left in each side's mean.
    """

    vectors: FloatArray
    heights: FloatArray
    errors: FloatArray


def boundary_parameters(
    layout: Layout,
    bcs: Sequence[DirichletBC],
    ramps: Ramps | None,
    divergence: Divergence | None = None,
    average_at_vertices: bool = False,
    weights: FloatArray | float = 1.0,
    fluxes: FloatArray | float = 0.0,
) -> FloatArray:
    """Return all parameters, of which only the given ones have meaningful values.

    Args:
        layout: The parameters.
        bcs: The conditions.
        ramps: Those of the layout, if it has any.
        divergence: One in whose closed pieces the fluxes must balance.
        average_at_vertices: Whether data that jumps at a vertex takes its mean there.
        weights: Factors of a velocity's data, shape (boundary sides, Gauss points).
        fluxes: Further ones through the boundary sides, which take part in the balance.
    """
    samples = _sample(layout, bcs)
    samples = samples._replace(vectors=weights * samples.vectors)
    return _parameters(layout, samples, ramps, divergence, average_at_vertices, fluxes)


def _sample(layout: Layout, bcs: Sequence[DirichletBC]) -> _Samples:
    """Evaluate the conditions in order, so that later ones overwrite earlier ones."""
    triangulation, space = layout.triangulation, layout.space
    boundary, scalar = triangulation.boundary, space.family.is_scalar
    values = [
        Sampler(triangulation, bc.value, space.value_shape, "The boundary value") for bc in bcs
    ]
    has_data = [
        not value.is_uniform or bool(value.uniform().any()) or bc.slope is not None
        for bc, value in zip(bcs, values, strict=True)
    ]
    first = total(triangulation.comm, [*has_data, True], MPI.LOR).tolist().index(True)
    vectors = np.zeros((2, 2, len(boundary), len(ref.EDGE_WEIGHTS)))
    errors, heights = np.zeros(len(boundary)), np.zeros(triangulation.vertices.size * scalar)
    for bc, value in zip(bcs[first:], values[first:], strict=True):
        selected = triangulation.select(bc.sides)
        sides = boundary[selected]
        sampled = boundary_curl(layout, bc, value) if scalar else value.on_sides(sides)
        vectors[1 - bc.fixes_normal : 1 + bc.fixes_tangential, :, selected] = sampled
        if bc.fixes_normal and scalar:
            _record_heights(value, sides, heights)
        elif bc.fixes_normal:
            errors[selected] = _interpolation_errors(value, sampled)
    return _Samples(vectors, heights, errors)


def _parameters(
    layout: Layout,
    samples: _Samples,
    ramps: Ramps | None,
    divergence: Divergence | None,
    average_at_vertices: bool,
    fluxes: FloatArray | float,
) -> FloatArray:
    triangulation, scalar = layout.triangulation, layout.space.family.is_scalar
    boundary, (velocities, heights, errors) = triangulation.boundary, samples
    if not anywhere(triangulation.comm, velocities.any() or heights.any() or np.any(fluxes)):
        return np.zeros(layout.parameters.size)
    depths = triangulation.depths_along(boundary)
    vectors = depths * velocities
    dx, dy = tangents = triangulation.tangents_along(boundary)
    lengths = np.hypot(*tangents @ ref.EDGE_WEIGHTS)
    normal = (vectors[0, 0] * dy - vectors[0, 1] * dx) @ ref.EDGE_MOMENTS.T
    along = (vectors[:, 0] * dx + vectors[:, 1] * dy) @ ref.EDGE_MOMENTS.T
    normal[:, 1] -= layout.curves.bends * along[0, :, 0]
    normal[:, 0] += fluxes
    if divergence is not None:
        speeds = np.linalg.norm(vectors[0], axis=0) @ ref.EDGE_WEIGHTS
        errors = lengths * (depths @ ref.EDGE_WEIGHTS) * errors + np.abs(normal[:, -2:]).sum(axis=1)
        normal[:, 0] = divergence.conserve(normal[:, 0], errors, lengths * speeds)

    parameters = np.zeros(layout.parameters.size)
    normal = normal[:, int(scalar) :][:, : layout.normal.shape[1]]
    shares = np.where(triangulation.is_inner, 0.5, 1)[:, None]
    np.add.at(parameters, layout.normal[boundary], shares * normal)
    parameters[layout.tangential[boundary]] = along[1, :, : layout.tangential.shape[1]]
    parameters = layout.parameters.sum(parameters)
    gaps = np.abs(parameters[layout.normal[boundary, 0]] - normal[:, 0])
    if not scalar and anywhere(
        triangulation.comm, gaps > 1e-8 * lengths * np.abs(vectors[0]).max(axis=(0, 2))
    ):
        raise ValueError(
            "The velocity on an interior facet has another normal component on each of its sides, "
            "as FacetNormal has. Both sides share one: give a vector that does not jump there."
        )
    if scalar:
        parameters[layout.cell_dofs[:, :3]] = heights[triangulation.cell_vertices]
    if layout.vertex_values:
        limits = _limits(triangulation, velocities)
        parameters[layout.at_vertices] = layout.vertex_values.reconcile(limits, average_at_vertices)
    parameters = layout.parameters.forward(parameters)
    if ramps:
        ramps.add(layout, parameters, vectors)
    return parameters


def boundary_parameters_transposed(
    layout: Layout,
    ramps: Ramps | None,
    by_parameters: FloatArray,
    velocities: FloatArray,
    divergence: Divergence,
) -> FloatArray:
    """Turn a derivative by the given parameters into that by the samples of a whole velocity.

    Args:
        layout: The parameters.
        ramps: Those of the layout, if it has any.
        by_parameters: That derivative.
        velocities: The samples at which it is taken, shape (2, boundary sides, Gauss points).
        divergence: That in whose closed pieces the fluxes were balanced.
    """
    triangulation = layout.triangulation
    boundary = triangulation.boundary
    tangents = triangulation.tangents_along(boundary)
    normals = np.array([tangents[1], -tangents[0]])
    depths = triangulation.depths_along(boundary)
    fluxes = np.sum(depths * velocities * normals, axis=0) @ ref.EDGE_MOMENTS[0]
    scales = triangulation.lengths(boundary) * (depths * np.hypot(*velocities) @ ref.EDGE_WEIGHTS)

    result = np.zeros_like(velocities)
    if ramps:
        by_ramps, by_samples = ramps.transposed(layout, by_parameters)
        result += by_samples.sum(axis=0)
        by_parameters = by_parameters + by_ramps
    shares = np.where(triangulation.is_inner, 0.5, 1)[:, None]
    by_normal = shares * by_parameters[layout.normal[boundary]]
    by_normal[:, 0] = divergence.conserve_transposed(by_normal[:, 0], fluxes, scales)
    by_along = by_parameters[layout.tangential[boundary]]
    result += normals * (by_normal @ ref.EDGE_MOMENTS[: by_normal.shape[1]])
    result += tangents * (by_along @ ref.EDGE_MOMENTS[: by_along.shape[1]])
    result *= depths
    if layout.vertex_values:
        limits = _limits(triangulation, np.array([velocities, velocities]))
        at_vertices = by_parameters[layout.at_vertices]
        by_limits = layout.vertex_values.reconcile_transposed(at_vertices, limits)
        by_ends = by_limits.sum(axis=2).transpose(2, 0, 1)
        result += by_ends * triangulation.depths_along(boundary, ref.EDGE_ENDS) @ ref.EDGE_LIMITS
    return result


def _limits(triangulation: Triangulation, vectors: FloatArray) -> FloatArray:
    """Return samples times the depth at the boundary sides' ends, shape (sides, 2, parts, 2)."""
    depths = triangulation.depths_along(triangulation.boundary, ref.EDGE_ENDS)
    return (vectors @ ref.EDGE_LIMITS.T * depths).transpose(2, 3, 0, 1)


def _interpolation_errors(value: Sampler, sampled: FloatArray) -> FloatArray | float:
    """Guess an interpolant's error on each side, from a power of its relative change there."""
    if not (order := value.interpolation_order):
        return 0.0
    speed = largest(value.triangulation.comm, sampled) or 1.0
    change = np.linalg.norm(sampled[..., -1] - sampled[..., 0], axis=0) / speed
    return speed * (change / order) ** order


def _record_heights(value: Sampler, sides: IntArray, heights: FloatArray) -> None:
    """Overwrite a scalar's values at the sides' ends."""
    vertices = value.triangulation.vertices
    ends = value.triangulation.end_vertices(sides)
    counts = vertices.sum_at(ends)
    at_ends = value.on_sides(sides, ref.EDGE_ENDS)
    np.divide(vertices.sum_at(ends, at_ends), counts, out=heights, where=counts > 0)


def boundary_curl(layout: Layout, bc: DirichletBC, value: Sampler) -> FloatArray:
    """Return the curl of scalar data on its sides, shape (2, sides, Gauss points)."""
    triangulation = value.triangulation
    selected = triangulation.select(bc.sides)
    sides = triangulation.boundary[selected]
    tangents = triangulation.tangents_along(sides)
    lengths = np.hypot(*tangents)
    tangents /= lengths
    normals = np.array([tangents[1], -tangents[0]])
    values = value.on_sides(sides)
    curl = normals * ((values - values[:, :1]) @ ref.EDGE_DERIVATIVE.T) / lengths
    if bc.fixes_tangential or anywhere(triangulation.comm, layout.curves.bends[selected]):
        degree = max(layout.space.family.element.embedded_superdegree, 5)
        slope = _normal_derivative(value, sides, degree) if bc.slope is None else bc.slope
        slopes = Sampler(triangulation, slope, (), "The slope").on_sides(sides)
        if bc.slope is not None and anywhere(
            triangulation.comm, slopes[triangulation.is_inner[selected]]
        ):
            raise ValueError(
                "An interior facet has no outward direction, so it takes no `slope`. Give a "
                "`value` that has the slope."
            )
        curl -= tangents * triangulation.outward.ravel()[sides, None] * slopes
    return curl


def _normal_derivative(value: Sampler, sides: IntArray, degree: int) -> Data:
    """Differentiate scalar data. A function of x is first interpolated on the sides' cells."""
    mesh, field = value.triangulation.mesh, value.data
    if value.is_uniform:
        return 0.0
    if not isinstance(field, Expr):
        field = fem.Function(fem.functionspace(mesh, ("DG", degree)))
        cells = np.unique(cell_of(sides))
        space = field.function_space
        at_nodes = value.in_cells(space.element.interpolation_points, cells=cells)
        field.x.array[space.dofmap.list[cells]] = at_nodes
    return ufl.dot(ufl.grad(field), ufl.FacetNormal(mesh))
