"""Quantities that follow from a computed field."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import stream_family
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.lines import upstream_sides
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.solvers.assembly.reduced import integrate
from dolfinx_el.spaces.axisymmetric import ProjectedSpace
from dolfinx_el.spaces.create import interpolate
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.function_space import FunctionSpace, functionspace, require_ours


def norm(expression: Expr, quadrature_degree: int | None = None) -> float:
    """Return the L² norm of a function or UFL expression, such as `ufl.div(u)`, on every rank."""
    dx = ufl.dx if quadrature_degree is None else ufl.dx(degree=quadrature_degree)
    return float(np.sqrt(max(integrate(ufl.inner(expression, expression) * dx), 0.0)))


def flux(u: fem.Function, where: Where) -> float:
    """Return the flux of a velocity through facets, on every rank.

    Through the boundary, or a closed line of interior facets, the outward flux is positive. Through
    any other line, that towards larger x is, or towards larger y if its ends are level. In an
    axisymmetric flow, it is that through the whole surface of revolution.
    """
    space = _carrier_of(u, "flux")
    triangulation = space.triangulation()
    sides = locate_sides(triangulation, where)
    inner = ~np.isin(sides, triangulation.boundary)
    if anywhere(triangulation.comm, inner):
        if anywhere(triangulation.comm, ~inner):
            raise ValueError("`where` mixes boundary and interior facets. Ask for each flux apart.")
        sides = upstream_sides(triangulation, sides)
    dofs = _dofs_of(u)
    if dofs is None:
        values = Sampler(triangulation, u, (2,), "The velocity").on_sides(sides)
        normals = triangulation.normals_along(sides) * triangulation.depths_along(sides)
        return float(total(triangulation.comm, np.sum(values * normals @ ref.EDGE_WEIGHTS)))
    fluxes = dofs[space.edge_dofs(sides)[:, 0]]
    return float(total(triangulation.comm, triangulation.outward.ravel()[sides] @ fluxes))


def vorticity(u: fem.Function) -> fem.Function:
    """Return ∂u₂/∂x − ∂u₁/∂y as a discontinuous function, which is exact in straight cells."""
    mesh = _carrier_of(u, "vorticity").mesh
    space = fem.functionspace(mesh, ("DG", u.ufl_element().embedded_superdegree - 1))
    omega = fem.Function(space, name="vorticity")
    omega.interpolate(fem.Expression(ufl.curl(u), space.element.interpolation_points))
    return omega


def stream_function(u: fem.Function) -> fem.Function:
    """Return ψ with u = (∂ψ/∂y, −∂ψ/∂x), and zero at the lowest of the leftmost vertices.

    It lies in P3+, P4+ or P6+ for EQ, E3 or E5, and otherwise in P2+. For MTW, GN and ZZZ it has
    the velocity's flux on every edge, and for the others it is exact. In a periodic flow ψ itself
    is not periodic: it changes across a period by the net flow that passes between the two points.
    Of an axisymmetric flow it is Stokes's stream function, whose curl is r u.

    Raises:
        ValueError: If `u` has a divergence, or a net flux out of a hole.
    """
    carrier = _carrier_of(u, "stream_function")
    triangulation = carrier.triangulation()
    mesh, vertices = triangulation.mesh, triangulation.cell_vertices
    family = stream_family(carrier.family)
    curls = functionspace(mesh, str(family.curls))
    if carrier.is_revolved:
        u, values = fem.Function(curls), u.function_space.recover(u)
        u.x.array[:] = values / math.tau
    dofs = interpolate(u, curls).x.array[curls.cell_dofs]
    on_edges = curls.family.local_dofs(1)
    in_cell = curls.family.local_dofs(2)[0]
    fluxes = dofs[:, on_edges[:, 0]]
    ends = triangulation.end_vertices(np.arange(fluxes.size))
    forest = Forest(triangulation.vertices, *ends.T)
    values = triangulation.vertices.forward(forest.integrate(fluxes.ravel()))[vertices]
    values -= _at_leftmost(triangulation, values, forest.labels[vertices], forest.count)

    rises = (values[:, ref.EDGE_END] - values[:, ref.EDGE_START]) * triangulation.directions
    if largest(mesh.comm, rises - fluxes) > 1e-7 * largest(mesh.comm, dofs):
        raise ValueError(
            "This velocity has no single-valued stream function: it is not divergence-free, or a "
            "hole has a net flux. Plot the velocity itself to see its streamlines."
        )
    psi = fem.Function(functionspace(mesh, family.name), name="stream_function")
    # Beside its vertex values, ψ has the DOFs of its curl, but for the fluxes and the divergence's.
    shared = np.append(on_edges[:, 1:], in_cell[: -curls.family.divergence_dofs])
    local = np.hstack([values, dofs[:, shared]])
    if family.condensable:  # the last DOF, c, then differs by the sum of the vertex values
        local[:, -1] += values.sum(axis=1)
    space = psi.function_space
    psi.x.array[:] = space.dofs.sum_at(space.cell_dofs, local) / space.dofs.sum_at(space.cell_dofs)
    return psi


def _at_leftmost(
    triangulation: Triangulation, values: FloatArray, parts: IntArray, count: int
) -> FloatArray:
    """Return for each cell's corners the value at their part's lowest leftmost vertex."""
    candidates = np.ones(values.shape, dtype=bool)
    for key in (*triangulation.map.corners().transpose(2, 0, 1), values):
        least = np.full(count, np.inf)
        np.minimum.at(least, parts[candidates], key[candidates])
        least = total(triangulation.comm, least, MPI.MIN)[parts]
        candidates &= key == least
    return least


def _carrier_of(u: fem.Function, caller: str) -> FunctionSpace:
    """Return the space in which a velocity has been solved for."""
    space: Any = getattr(u, "function_space", None)
    if isinstance(space, ProjectedSpace):
        return space.carrier
    require_ours(space, caller)
    if space.family.is_scalar or space.is_revolved:
        kind = "a scalar function" if space.family.is_scalar else "2πr times one"
        raise ValueError(f"{caller} needs a velocity, but this is {kind}.")
    return space


def _dofs_of(u: fem.Function) -> FloatArray | None:
    """Return its DOFs in that space. An axisymmetric field of the user's own may have none."""
    space = u.function_space
    return space.solenoidal(u) if isinstance(space, ProjectedSpace) else u.x.array
