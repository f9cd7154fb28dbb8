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

    A test function cannot always move just those facets. It slips in a corner cell, and has only
    one value at a vertex between a facet that moves and one that does not. The work of the stress
    on that departure is no part of the force, and is taken out.

    Args:
        residual: The momentum equation's residual at the solution, with the pressure.
        strain: The solution's viscous stress over the viscosity.
        bcs: The conditions, which must not overlap.
        pressure: The solution's pressure.
    """

    def __init__(
        self,
        residual: ufl.Form,
        strain: ufl.core.expr.Expr,
        bcs: Sequence[DirichletBC],
        pressure: Data = 0.0,
    ) -> None:
        self._space, self._bcs, self._residual = bcs[0].function_space, bcs, fem.form(residual)
        self._tests = tests = ConstrainedSubspace(self._space, bcs)
        tests.impartial = True  # so that the forces on the parts add up to that on the whole
        self._shear, self._pressure = strain * ufl.FacetNormal(self._space.mesh), pressure
        held, cells = tests.constraints.held, tests.triangulation.boundary // 3
        family = self._space.family
        self._in_corner = held & (np.bincount(cells, held)[cells] > 1) & family.condensable
        self._departs = self._in_corner | (
            tests.constraints.normal & (tests.layout.curves.bends == 0) & family.at_vertices
        )
        self._sides = tests.triangulation.boundary[self._departs]
        self._moments = ref.EDGE_MOMENTS[: 1 + family.at_vertices]  # that v is meant to match

    def share(self, selected: BoolArray, nu: Data) -> FloatArray:
        """Return this rank's part of the fluid's force on the selected boundary sides."""
        residual = assemble_carrier_vector(self._residual, self._space) * self._space.dofs.owned
        force, departs = np.zeros(2), anywhere(self._tests.comm, self._departs)
        tractions = self._tractions(nu) if departs else None
        for axis, direction in enumerate(np.eye(2)):
            v = self._moving(selected, direction)
            force[axis] = -residual @ v.x.array
            if tractions is not None:
                meant = np.outer(direction, selected[self._departs])[..., None]
                force[axis] += np.sum(
                    tractions * ((self._sample(v, (2,)) - meant) @ self._moments.T)
                )
        return force

    def _tractions(self, nu: Data) -> FloatArray:
        """Return the moments of σn on the sides, in the directions that their conditions hold."""
        triangulation, sides = self._tests.triangulation, self._sides
        lengths = triangulation.lengths(sides)[:, None]
        outward = triangulation.outward.ravel()[sides, None]
        normals = (outward * ref.clockwise(triangulation.tangents(sides)) / lengths).T[..., None]
        values = self._sample(nu, ()) * self._sample(self._shear, (2,))
        values -= self._sample(self._pressure, ()) * normals
        held = self._tests.constraints.held[self._departs, None]
        values = np.where(held, values, normals * np.sum(values * normals, axis=0))
        return lengths * (values @ self._moments.T) / (2 * np.arange(len(self._moments)) + 1)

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
        if anywhere(tests.comm, self._in_corner):
            cells = np.unique(tests.triangulation.boundary[self._in_corner] // 3)
            fluxes = tests.layout.normal[:, 0].reshape(-1, 3)[cells]
            signs = tests.triangulation.outward[cells]
            outflows = (signs * v.x.array[fluxes]).sum(axis=1, keepdims=True)
            v.x.array[:] -= self._space.dofs.sum_at(fluxes, signs * outflows)
            tests.admit(v)  # which restores the given fluxes, and keeps the third
        return v

    def _sample(self, data: Data, shape: tuple[int, ...]) -> FloatArray:
        sampler = Sampler(self._tests.triangulation, data, shape, "The stress on the boundary")
        return sampler.on_sides(self._sides)
