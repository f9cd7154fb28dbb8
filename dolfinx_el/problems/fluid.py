"""What all flow problems share: a velocity space, a viscosity and boundary conditions."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import find_family
from dolfinx_el.problems.conditions import (
    BoundaryCondition,
    Slip,
    Traction,
    Velocity,
    divide_boundary,
)
from dolfinx_el.problems.rigid_motions import centred_ends, holds_every_piece
from dolfinx_el.problems.viscosity import Viscosity
from dolfinx_el.spaces.conditions import Constraints, DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import functionspace

_AT_REST = (0.0, 0.0)


class Fluid:
    """A viscous fluid in a domain with boundary conditions.

    Attributes:
        V: The velocity space.
        nu: The viscosity. Like the conditions' values, it is read anew at each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        nu: Data,
        bcs: Sequence[BoundaryCondition],
        element: str,
        symmetric_gradient: bool,
    ) -> None:
        self.V, self.nu = functionspace(mesh, find_family(element, velocity=True).name), nu
        self._triangulation = self.V.triangulation()
        self._viscosity = Viscosity(self.V, self._current(nu), symmetric_gradient)
        walls, named = divide_boundary(self._triangulation, bcs, (Velocity, Slip, Traction))
        self._essential = [DirichletBC(_AT_REST, walls, self.V)]
        self._velocities: dict[Velocity, DirichletBC] = {}
        self._tractions: list[tuple[Traction, BoolArray]] = []
        for bc, selected in named:
            if isinstance(bc, Traction):
                self._tractions.append((bc, selected))
            elif isinstance(bc, Velocity):
                self._velocities[bc] = DirichletBC(_AT_REST, selected, self.V)
                self._essential.append(self._velocities[bc])
            else:
                self._essential.append(DirichletBC(_AT_REST, selected, self.V, "normal"))
        for bc in self._velocities:
            self._sample(bc.value, "The boundary value")

    def _current(self, data: Data) -> Data:
        """Return data as it is now. Steady problems have no time to put into it."""
        return data

    def _sample(self, vector: Data, name: str) -> Sampler:
        """Return current vector data, after the checks that need no evaluation."""
        return Sampler(self._triangulation, self._current(vector), (2,), name)

    def _read_velocities(self) -> None:
        for given, essential in self._velocities.items():
            essential.value = self._current(given.value)

    def _require_unique_solution(self) -> None:
        """Refuse conditions under which the fluid could move as a rigid body."""
        triangulation = self._triangulation
        ends, sides = centred_ends(triangulation), triangulation.boundary
        motions = [np.broadcast_to(axis, ends.shape) for axis in np.eye(2)]
        if self._viscosity.symmetric_gradient:
            motions.append(ref.clockwise(ends))
        tangents = triangulation.tangents(sides) / triangulation.lengths(sides)[:, None]
        given = Constraints.of(triangulation, self._essential)
        resistances = [
            np.einsum("s,sc,msec->sem", fixed, direction, motions)
            for fixed, direction in zip(given, (ref.clockwise(tangents), tangents), strict=True)
        ]
        if not holds_every_piece(triangulation, np.concatenate(resistances, axis=1)):
            raise ValueError(
                "The flow is not unique: these Slip and Traction conditions let the fluid move as "
                "a rigid body. Give a Velocity, or leave a no-slip wall, on each piece of the mesh."
            )
