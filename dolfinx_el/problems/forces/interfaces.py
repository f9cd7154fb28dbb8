"""The edges inside a fluid across which its pressure may truly jump."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of, local_edge
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.terms import Terms
from dolfinx_el.solvers.assembly.compiler import integration_entities

# The least jump in a coefficient that counts, over its mean size on the edge. A smaller bound would
# find interfaces everywhere in a smooth coefficient that is given cell by cell.
_CONTRAST = 0.1
_MIDDLES = ref.VERTICES[ref.EDGE_START] + ref.TANGENTS / 2


class Interfaces:
    """Where the viscosity or a coefficient of the terms jumps, or the terms' markers say so.

    Args:
        triangulation: The mesh.
        cells: The cells whose sides matter. Only edges between two of them are examined.
        fluid: The fluid.
        terms: The user's terms, if any.
    """

    def __init__(
        self, triangulation: Triangulation, cells: IntArray, fluid: Fluid, terms: Terms | None
    ) -> None:
        self._triangulation = triangulation
        self._fluid = fluid
        sides = (3 * cells[:, None] + np.arange(3)).ravel()
        faces = triangulation.cell_faces.ravel()[sides]
        self._sides = sides[triangulation.faces.sum_at(faces)[faces] == 2]
        self._faces = triangulation.cell_faces.ravel()[self._sides]
        self._is_marked = np.zeros(len(self._sides), dtype=bool)
        self._coefficients = []
        if terms:
            self._coefficients = list(filter(_can_jump, terms.form.coefficients()))
            for integral in terms.form.integrals():
                if integral.subdomain_id() != "everywhere":
                    self._is_marked |= self._marked_by(integral)

    def sides(self) -> IntArray:
        """Return the sides that lie on an interface, for the data as it is now."""
        is_cut = self._is_marked.copy()
        for field in filter(_can_jump, [self._fluid.dynamic_viscosity(), *self._coefficients]):
            is_cut |= self._jumps_of(field)
        return self._sides[is_cut]

    def _marked_by(self, integral: ufl.Integral) -> BoolArray:
        """Return which sides a marked integral covers, or has on the border of its cells."""
        triangulation = self._triangulation
        kind = integral.integral_type()
        entities = integration_entities(integral)
        if kind == "cell":
            is_inside = np.isin(cell_of(self._sides), entities)
            return triangulation.faces.sum_at(self._faces, is_inside)[self._faces] == 1
        cells, edges = entities.reshape(-1, 2).T
        covered = (3 * cells + edges)[cells < triangulation.size]
        return triangulation.faces.mark(triangulation.cell_faces.ravel()[covered])[self._faces]

    def _jumps_of(self, field: fem.Function) -> BoolArray:
        """Return at which sides' middles a function jumps."""
        space, faces = field.function_space, self._triangulation.faces
        table = space.element.basix_element.tabulate(0, _MIDDLES)[0, ..., 0]
        dofs = space.dofmap.list[cell_of(self._sides)]
        coefficients = field.x.array.reshape(-1, space.dofmap.bs)[dofs]
        values = np.einsum("sn,snc->sc", table[local_edge(self._sides)], coefficients)
        means = faces.sum_at(self._faces, values)[self._faces] / 2
        sizes = faces.sum_at(self._faces, np.linalg.norm(values, axis=1))[self._faces] / 2
        is_large = 2 * np.linalg.norm(values - means, axis=1) > _CONTRAST * sizes
        return faces.mark(self._faces[is_large])[self._faces]  # so that both sides agree


def _can_jump(data: object) -> bool:
    """Return whether data is a function of discontinuous polynomials."""
    if not isinstance(data, fem.Function):
        return False
    element = data.ufl_element()
    return not element.is_mixed and not element.is_quadrature and element.discontinuous
