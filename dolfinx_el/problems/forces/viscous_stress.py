"""The stress without the pressure, at points inside cells."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.terms import Terms
from dolfinx_el.solvers.assembly.compiler import integration_entities
from dolfinx_el.spaces.data import Sampler


class ViscousStress:
    """The fluid's own viscous stress, plus the factor of ∇v in the user's terms."""

    def __init__(
        self, triangulation: Triangulation, u: fem.Function, fluid: Fluid, terms: Terms | None
    ) -> None:
        self._triangulation = triangulation
        self._fluid = fluid
        self._strain = Sampler(triangulation, fluid.strain(u), (2, 2), "The strain")
        self._among_terms = _stresses_in(terms.form, triangulation) if terms else []

    def in_cells(self, points: FloatArray, cells: IntArray) -> FloatArray:
        """Return it at reference points of some cells, shape (2, 2, cells, points)."""
        viscosity = Sampler(self._triangulation, self._fluid.dynamic_viscosity(), (), "ρν")
        values = viscosity.in_cells(points, None, cells) * self._strain.in_cells(
            points, None, cells
        )
        for stress, covered in self._among_terms:
            some = np.full(len(cells), True) if covered is None else np.isin(cells, covered)
            values[:, :, some] += stress.in_cells(points, None, cells[some])
        return values


def _stresses_in(
    form: ufl.Form, triangulation: Triangulation
) -> list[tuple[Sampler, IntArray | None]]:
    """Return the factor of ∇v in each integral that has one, and its cells unless it covers all."""
    (v,) = form.arguments()
    units = [fem.Constant(triangulation.mesh, unit) for unit in np.eye(4).reshape(4, 2, 2)]
    stresses = []
    for integral in remove_complex_nodes(expand_derivatives(form)).integrals_by_type("cell"):
        integrand = integral.integrand()
        if ufl.grad(v) in set(unique_pre_traversal(integrand)):
            parts = [ufl.replace(integrand, {ufl.grad(v): e, v: ufl.zero(2)}) for e in units]
            stress = ufl.as_matrix([parts[:2], parts[2:]])
            is_marked = integral.subdomain_id() != "everywhere"
            cells = integration_entities(integral) if is_marked else None
            stresses.append((Sampler(triangulation, stress, (2, 2), "`terms`"), cells))
    return stresses
