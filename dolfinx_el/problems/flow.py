"""What the flow problems share: the space, the data, and the force on a boundary."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import find_family
from dolfinx_el.parallel import total
from dolfinx_el.problems.conditions import (
    BoundaryCondition,
    Slip,
    Traction,
    Velocity,
    divide_boundary,
)
from dolfinx_el.problems.rigid_motions import centred_ends, holds_every_piece
from dolfinx_el.problems.viscosity import Viscosity
from dolfinx_el.solvers.assembly import assemble_carrier_vector
from dolfinx_el.spaces.conditions import Constraints, DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.load import Load
from dolfinx_el.spaces.subspace import ConstrainedSubspace
from dolfinx_el.spaces.triangulation import Where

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
        bcs = list(bcs)
        walls, selections = divide_boundary(self._triangulation, bcs, (Velocity, Slip, Traction))
        self._essential = [DirichletBC(_AT_REST, walls, self.V)]
        self._velocities: list[tuple[Velocity, DirichletBC]] = []
        self._tractions: list[tuple[Traction, BoolArray]] = []
        for bc, selected in zip(bcs, selections, strict=True):
            if isinstance(bc, Traction):
                self._tractions.append((bc, selected))
                continue
            part = "normal" if isinstance(bc, Slip) else "all"
            self._essential.append(DirichletBC(_AT_REST, selected, self.V, part))
            if isinstance(bc, Velocity):
                self._velocities.append((bc, self._essential[-1]))

    def _current(self, data: Data) -> Data:
        """Return data as it is now. Steady problems have no time to put into it."""
        return data

    def _read_velocities(self) -> None:
        for given, essential in self._velocities:
            essential.value = self._current(given.value)

    def _require_unique_solution(self) -> None:
        """Refuse conditions under which the fluid could move as a rigid body."""
        ends = centred_ends(self._triangulation)
        tangents = ends[:, 1] - ends[:, 0]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        motions = np.stack(
            [*np.broadcast_arrays(*np.eye(2), ends)[:2], ref.clockwise(ends)], axis=-1
        )
        motions = motions[..., : 3 if self._viscosity.symmetric_gradient else 2]
        given = Constraints.of(self._triangulation, self._essential)
        resistances = [
            np.einsum("s,sc,secm->sem", fixed, direction, motions)
            for fixed, direction in zip(given, (ref.clockwise(tangents), tangents), strict=True)
        ]
        if not holds_every_piece(self._triangulation, np.concatenate(resistances, axis=1)):
            raise ValueError(
                "The flow is not unique: these Slip and Traction conditions let the fluid move as "
                "a rigid body. Give a Velocity, or leave a no-slip wall, on each piece of the mesh."
            )


class Flow(Fluid):
    """A fluid that is driven by forces and by its boundary.

    Attributes:
        f: The body force, read anew at each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        f: Data | None,
        nu: Data,
        bcs: Sequence[BoundaryCondition],
        element: str,
        symmetric_gradient: bool,
        quadrature_degree: int | None,
    ) -> None:
        super().__init__(mesh, nu, bcs, element, symmetric_gradient)
        self.f, self._load = f, Load(self.V, quadrature_degree)
        for data, name in (
            (f, "The force f"),
            *((bc.value, "The traction") for bc, _ in self._tractions),
            *((bc.value, "The boundary value") for bc, _ in self._velocities),
        ):
            if data is not None:
                Sampler(self._triangulation, self._current(data), (2,), name)

    def _read_data(self) -> None:
        """Bring the viscosity, the load and the boundary velocities up to date."""
        self._viscosity.update(self._current(self.nu))
        self._read_velocities()
        self._load.reset(None if self.f is None else self._current(self.f), "The force f")
        for bc, selected in self._tractions:
            if bc.value is not None:
                sides = self._triangulation.boundary[selected]
                self._load.add_on_sides(self._current(bc.value), sides, "The traction")

    def _work(self, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the work of the body force and the tractions."""
        return ufl.inner(self._load.density, v) * ufl.dx

    def _imbalance(self, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the residual of the momentum equation at the last solution."""
        raise NotImplementedError

    @cached_property
    def _probe(self) -> ConstrainedSubspace:
        return ConstrainedSubspace(self.V, self._essential)

    def force(self, where: Where) -> FloatArray:
        """Return the force of the fluid on boundary facets, as an array of two components.

        It comes from the residual of the momentum equation, which converges faster than an
        integral of the stress would, and balances the loads exactly.
        """
        triangulation, selected = self._triangulation, self._triangulation.locate(where)
        residual = assemble_carrier_vector(
            fem.form(self._imbalance(ufl.TestFunction(self.V))), self.V
        )
        owned = self.V.dofs.owned
        force = np.zeros(2)
        for axis, direction in enumerate(np.eye(2)):
            # A test function that moves the selected facets, and holds the rest of the boundary.
            self._probe.bcs = [
                DirichletBC(direction, bc.selected & selected, self.V, bc.part)
                for bc in self._essential
            ]
            self._probe.update()
            self._probe.admit(v := fem.Function(self.V))
            force[axis] = -residual[owned] @ v.x.array[owned]
        for bc, held in self._tractions:
            if bc.value is not None:
                sides = triangulation.boundary[held & selected]
                values = Sampler(
                    triangulation, self._current(bc.value), (2,), "The traction"
                ).on_sides(sides)
                force -= values @ ref.EDGE_WEIGHTS @ triangulation.lengths(sides)
        return total(triangulation.comm, force)
