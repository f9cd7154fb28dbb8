"""The stress without the pressure, at points inside cells and along their sides."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.terms import Terms
from dolfinx_el.spaces.data import Sampler


class ViscousStress:
    """The fluid's own viscous stress, plus the factor of ∇v in the user's terms."""

    def __init__(
        self, triangulation: Triangulation, u: fem.Function, fluid: Fluid, terms: Terms | None
    ) -> None:
        self._triangulation = triangulation
        self._fluid = fluid
        self._terms = terms
        self._u = u
        self._gradient = Sampler(triangulation, ufl.grad(u), (2, 2), "The velocity's gradient")

    def in_cells(self, points: FloatArray, cells: IntArray) -> FloatArray:
        """Return it at reference points of some cells, shape (2, 2, cells, points)."""
        return self._sample(lambda data, some: data.in_cells(points, None, cells[some]), cells)

    def traction(self, sides: IntArray, along: FloatArray) -> FloatArray:
        """Return it times the outward normal along some sides, shape (2, sides, points)."""
        stress = self._sample(lambda data, some: data.on_sides(sides[some], along), cell_of(sides))
        normals = self._triangulation.normals_along(sides, along)
        return np.sum(stress * normals, axis=1) / np.hypot(*normals)

    @cached_property
    def _of_terms(self) -> list[tuple[Sampler, IntArray | None]]:
        return self._terms.stresses(self._u) if self._terms else []

    def _sample(
        self, sample: Callable[[Sampler, BoolArray], FloatArray], cells: IntArray
    ) -> FloatArray:
        """Return it in some cells or sides, given how to sample data in a selection of them."""
        everywhere = np.full(len(cells), True)
        strain = sample(self._gradient, everywhere)
        if self._fluid.symmetric_gradient:
            strain = strain + strain.swapaxes(0, 1)
        viscosity = Sampler(self._triangulation, self._fluid.dynamic_viscosity(), (), "ρν")
        values = sample(viscosity, everywhere) * strain
        for stress, covered in self._of_terms:
            some = everywhere if covered is None else np.isin(cells, covered)
            values[:, :, some] += sample(stress, some)
        return values
