"""A computed flow, and the forces that it exerts on its boundary."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.problems.boundary import Boundary
from dolfinx_el.problems.fluid import Fluid
from dolfinx_el.problems.forcing import Forcing
from dolfinx_el.problems.reactions import Reactions
from dolfinx_el.spaces.function_space import pressure_space
from dolfinx_el.spaces.triangulation import Triangulation, Where


class Solution:
    """A velocity and a pressure, with the equation and the data to which they belong.

    Attributes:
        u: The velocity.
        p: The pressure.
        momentum: The residual of the momentum equation at `u`, without the pressure.
        exists: Whether the last solve succeeded.
    """

    def __init__(
        self,
        u: fem.Function,
        momentum: ufl.Form,
        fluid: Fluid,
        boundary: Boundary,
        forcing: Forcing,
    ) -> None:
        self.u, self.p = u, fem.Function(pressure_space(u.function_space), name="pressure")
        self.momentum, self.exists = momentum, False
        self.fluid, self.boundary, self.forcing = fluid, boundary, forcing

    def require(self) -> None:
        """Refuse to give results before there is a flow, or after the mesh has moved."""
        if not self.exists:
            raise RuntimeError("There is no flow yet. Solve, or take a step, first.")
        self.boundary.require_unmoved()

    def force(self, where: Where) -> FloatArray:
        """Return the force of the fluid on boundary facets, as an array of two components."""
        self.require()
        selected = self.boundary.triangulation.locate(where)
        force = self._reactions.share(selected, self.fluid.dynamic_viscosity())
        force -= self.forcing.on_sides[:, selected].sum(axis=1)
        return total(self.boundary.triangulation.comm, force)

    @cached_property
    def _reactions(self) -> Reactions:
        (v,) = self.momentum.arguments()
        residual = self.momentum - self.p * ufl.div(v) * ufl.dx
        residual = _near_boundary(residual, self.boundary.triangulation)
        return Reactions(residual, self.fluid.strain(self.u), self.boundary.essential, self.p)


def _near_boundary(form: ufl.Form, triangulation: Triangulation) -> ufl.Form:
    """Restrict a form to the two layers of cells that hold the test functions of every force."""
    vertices, is_near = triangulation.end_vertices(triangulation.boundary), np.zeros(0, dtype=bool)
    for _ in range(2):
        is_near = triangulation.vertices.sum_at(vertices)[triangulation.cell_vertices].any(axis=1)
        vertices = triangulation.cell_vertices[is_near]
    edges = triangulation.edges.sum_at(triangulation.cell_edges[is_near])
    tags = {
        kind: meshtags(triangulation.mesh, dim, np.flatnonzero(marks).astype(np.int32), 1)
        for kind, dim, marks in (("cell", 2, is_near), ("interior_facet", 1, edges))
    }
    return ufl.Form(
        [
            integral.reconstruct(subdomain_id=1, subdomain_data=tags[integral.integral_type()])
            if integral.integral_type() in tags and integral.subdomain_id() == "everywhere"
            else integral
            for integral in form.integrals()
        ]
    )
