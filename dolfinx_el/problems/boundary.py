"""The boundary of a flow: which sides have which condition, and the conditions' present values."""

from collections.abc import Sequence

import numpy as np

from dolfinx_el.arrays import BoolArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import warn
from dolfinx_el.problems.conditions import (
    BoundaryCondition,
    Slip,
    Traction,
    Velocity,
    divide_boundary,
)
from dolfinx_el.problems.rigid_motions import centred_ends, holds_every_piece
from dolfinx_el.problems.time_dependence import at_time
from dolfinx_el.spaces.conditions import Constraints, DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace

_AT_REST = (0.0, 0.0)


class Boundary:
    """A flow's conditions. A facet that none names is a no-slip wall.

    Attributes:
        triangulation: The mesh, as it was when the problem was made.
        essential: The walls and the `Velocity` and `Slip` conditions, for a solver.
        velocities: Each `Velocity`, with its member of `essential`.
        tractions: Each `Traction`, with the boundary sides on which it holds.
    """

    def __init__(
        self, space: FunctionSpace, bcs: Sequence[BoundaryCondition], t: float | None = None
    ) -> None:
        self.triangulation = space.triangulation()
        walls, named = divide_boundary(self.triangulation, bcs, (Velocity, Slip, Traction))
        self.essential = [DirichletBC(_AT_REST, walls, space)]
        self.velocities: dict[Velocity, DirichletBC] = {}
        self.tractions: list[tuple[Traction, BoolArray]] = []
        for bc, selected in named:
            if isinstance(bc, Traction):
                self.tractions.append((bc, selected))
            elif isinstance(bc, Velocity):
                self.velocities[bc] = DirichletBC(_AT_REST, selected, space)
                self.essential.append(self.velocities[bc])
            elif isinstance(bc, Slip):
                slip = DirichletBC(
                    _AT_REST, selected, space, "normal", corner_angle=bc.corner_angle
                )
                self.essential.append(slip)
        self._settings = [
            (bc, name, setting)
            for bc, _ in named
            for name, setting in vars(bc).items()
            if name != "value" and name in bc.__dataclass_fields__
        ]
        for bc in self.velocities:
            self.sample(bc.value, t, "The boundary value")

    def update(self, t: float | None = None) -> None:
        """Give the essential conditions their values at time t."""
        self.require_unmoved()
        changes = (
            f"`{name}` of a {type(bc).__name__} has changed since the problem was made, which "
            "has no effect on it. Only `value` is read anew: make a new problem."
            for bc, name, setting in self._settings
            if getattr(bc, name) is not setting
        )
        warn(self.triangulation.comm, next(changes, None))
        for given, essential in self.velocities.items():
            essential.value = at_time(given.value, t, "The boundary value")

    def sample(self, vector: Data, t: float | None, name: str) -> Sampler:
        """Return vector data at time t, after the checks that need no evaluation."""
        return Sampler(self.triangulation, at_time(vector, t, name), (2,), name)

    def given_tractions(self, t: float | None = None) -> list[tuple[Sampler, BoolArray]]:
        """Return each traction that has a value at time t, with its boundary sides."""
        return [
            (self.sample(bc.value, t, "The traction"), selected)
            for bc, selected in self.tractions
            if bc.value is not None
        ]

    def require_unmoved(self) -> None:
        """Refuse to work on a mesh whose vertices have moved."""
        if self.triangulation.has_moved():
            raise ValueError("The mesh has moved since this problem was made. Make a new problem.")

    def require_unique_flow(self, symmetric_gradient: bool) -> None:
        """Refuse conditions under which a steady flow could move as a rigid body."""
        triangulation = self.triangulation
        ends, sides = centred_ends(triangulation), triangulation.boundary
        motions = [np.broadcast_to(axis, ends.shape) for axis in np.eye(2)]
        if symmetric_gradient:
            motions.append(ref.clockwise(ends))
        tangents = triangulation.tangents(sides) / triangulation.lengths(sides)[:, None]
        given = Constraints.of(triangulation, self.essential)
        resistances = [
            np.einsum("s,sc,msec->sem", fixed, direction, motions)
            for fixed, direction in zip(given, (ref.clockwise(tangents), tangents), strict=True)
        ]
        if not holds_every_piece(triangulation, np.concatenate(resistances, axis=1)):
            raise ValueError(
                "The flow is not unique: these Slip and Traction conditions let the fluid move as "
                "a rigid body. Give a Velocity, or leave a no-slip wall, on each piece of the mesh."
            )
