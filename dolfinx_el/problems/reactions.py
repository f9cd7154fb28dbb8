"""The force on the parts of a boundary where the velocity is given, from the momentum residual.

For a test function v that is not zero there, the residual is ∫ σn·v. So a v that moves just the
facets in question, at unit speed, picks out one component of their force.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.assembly import assemble_carrier_vector
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.subspace import ConstrainedSubspace


class Reactions:
    """The forces that essential conditions exert.

    Args:
        residual: The momentum equation's residual at the solution, with the pressure.
        strain: The solution's viscous stress over the viscosity.
        bcs: The conditions, which must not overlap.
    """

    def __init__(
        self, residual: ufl.Form, strain: ufl.core.expr.Expr, bcs: Sequence[DirichletBC]
    ) -> None:
        self._space, self._bcs, self._residual = bcs[0].function_space, bcs, fem.form(residual)
        self._tests = ConstrainedSubspace(self._space, bcs)
        self._shear = strain * ufl.FacetNormal(self._space.mesh)
        held, cells = self._tests.constraints.held, self._tests.triangulation.boundary // 3
        self._in_corner = (
            held & (np.bincount(cells, held)[cells] > 1) & self._space.family.condensable
        )
        self._corner_sides = self._tests.triangulation.boundary[self._in_corner]
        self._has_corners = anywhere(self._tests.comm, self._in_corner)

    def share(self, selected: BoolArray, nu: Data) -> FloatArray:
        """Return this rank's part of the fluid's force on the selected boundary sides."""
        residual = assemble_carrier_vector(self._residual, self._space) * self._space.dofs.owned
        force = np.zeros(2)
        if self._has_corners:
            lengths = self._tests.triangulation.lengths(self._corner_sides)
            shear = lengths * self._means(nu, ()) * self._means(self._shear, (2,))
        for axis, direction in enumerate(np.eye(2)):
            v = self._moving(selected, direction)
            force[axis] = -residual @ v.x.array
            if self._has_corners:  # there v slips, and the shear's work on that is no part of it
                slip = self._means(v, (2,)) - np.outer(direction, selected[self._in_corner])
                force[axis] += np.sum(shear * slip)
        return force

    def _moving(self, selected: BoolArray, direction: FloatArray) -> fem.Function:
        """Return a test function that moves the selected sides and holds the rest of the boundary.

        It has no divergence in corner cells, whose pressure is the least accurate.
        """
        tests, v = self._tests, fem.Function(self._space)
        tests.bcs = [
            replace(bc, value=direction, selected=bc.selected & selected) for bc in self._bcs
        ]
        tests.update()
        tests.admit(v)
        if self._has_corners:
            cells = np.unique(self._corner_sides // 3)
            fluxes = tests.layout.normal[:, 0].reshape(-1, 3)[cells]
            signs = tests.triangulation.outward[cells]
            outflows = (signs * v.x.array[fluxes]).sum(axis=1, keepdims=True)
            v.x.array[:] -= self._space.dofs.sum_at(fluxes, signs * outflows)
            tests.admit(v)  # which restores the given fluxes, and keeps the third
        return v

    def _means(self, data: Data, shape: tuple[int, ...]) -> FloatArray:
        sampler = Sampler(self._tests.triangulation, data, shape, "The stress in a corner")
        return sampler.on_sides(self._corner_sides) @ ref.EDGE_WEIGHTS
