"""The upwinded convection term of an H(div) velocity."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from dolfinx_el.elements import reference as ref
from dolfinx_el.problems.boundary import Boundary
from dolfinx_el.solvers.assembly import require_ghost_cells
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.function_space import FunctionSpace

_INLET, _OUTLET = 1, 2


class Convection:
    """The term (w·∇u, v) for a divergence-free wind w. It creates no kinetic energy.

    Args:
        space: The velocity space.
        boundary: The flow's conditions.
    """

    def __init__(self, space: FunctionSpace, boundary: Boundary) -> None:
        require_ghost_cells(space.mesh)
        inlets, tractions = list(boundary.velocities.values()), boundary.tractions
        self._space, self._inlets, self._triangulation = space, inlets, space.triangulation()
        marks = np.zeros(len(self._triangulation.boundary))
        for inlet in inlets:
            marks[inlet.selected] = _INLET
        for bc, selected in tractions:
            if bc.value is None if bc.backflow is None else bc.backflow:
                marks[selected] = _OUTLET
        marks = self._triangulation.edges.sum_at(self._triangulation.boundary_edges, marks)
        facets = np.flatnonzero(marks)
        tags = meshtags(space.mesh, 1, facets, marks[facets].astype(np.int32))
        self._degree = space.family.element.embedded_superdegree
        self._edge_degree = 2 * self._degree + space.family.element.embedded_subdegree
        self._ds = ufl.ds(domain=space.mesh, subdomain_data=tags, degree=self._edge_degree)
        # The normal trace of a carrier function is a polynomial on each edge, free of the others.
        # This one's holds the tangential velocity of the inlets.
        self._swirl = fem.Function(space)

    def update(self) -> None:
        """Read the inlets' current velocities."""
        space, triangulation = self._space, self._triangulation
        self._swirl.x.array[:] = 0
        for inlet in self._inlets:
            sides = triangulation.boundary[inlet.selected]
            values = Sampler(triangulation, inlet.value, (2,), "The boundary value").on_sides(sides)
            dofs = space.dofmap.list[sides[:, None] // 3, space.family.local_dofs(1)[sides % 3]]
            along = np.einsum("csq,sc->sq", values, triangulation.tangents(sides))
            self._swirl.x.array[dofs] = along @ ref.EDGE_MOMENTS[: dofs.shape[1]].T
        self._swirl.x.array[:] = space.dofs.sum(self._swirl.x.array)

    def form(self, w: fem.Function, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the term, which is affine in u because of the inflow data."""
        n = ufl.FacetNormal(self._space.mesh)
        t, speed = ufl.perp(n), ufl.dot(w, n)
        inflow = ufl.max_value(-speed, 0)
        upwinded = abs(speed("+")) / 2 * ufl.jump(v) - speed("+") * ufl.avg(v)
        return (
            ufl.dot(ufl.grad(u) * w, v) * ufl.dx(degree=3 * self._degree - 1)
            + ufl.dot(ufl.jump(u), upwinded) * ufl.dS(degree=self._edge_degree)
            + inflow * (ufl.dot(u, t) - ufl.dot(self._swirl, n)) * ufl.dot(v, t) * self._ds(_INLET)
            + inflow / 2 * ufl.dot(u, v) * self._ds(_OUTLET)
        )
