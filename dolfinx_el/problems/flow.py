"""A fluid that is driven by loads, and the force that it exerts on its boundary."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.fluid import Fluid
from dolfinx_el.solvers.assembly import assemble_carrier_vector
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import pressure_space
from dolfinx_el.spaces.load import Load
from dolfinx_el.spaces.subspace import ConstrainedSubspace
from dolfinx_el.spaces.triangulation import Where


class Flow(Fluid):
    """A fluid with a body force and tractions.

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
        self._u = fem.Function(self.V, name="velocity")
        self._p = fem.Function(pressure_space(self.V), name="pressure")
        self._is_solved = False
        if f is not None:
            self._sample(f, "The force f")

    def _read_data(self) -> None:
        """Bring the viscosity, the load and the boundary velocities up to date."""
        self._viscosity.update(self._current(self.nu))
        self._read_velocities()
        self._load.reset(None if self.f is None else self._sample(self.f, "The force f"))
        for bc, selected in self._tractions:
            if bc.value is not None:
                sides = self._triangulation.boundary[selected]
                self._load.add_on_sides(self._sample(bc.value, "The traction"), sides)

    def _work(self, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the work of the body force and the tractions."""
        return ufl.inner(self._load.density, v) * ufl.dx

    def _momentum(self, u: fem.Function, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the residual of the momentum equation, without the pressure."""
        return self._viscosity.form(u, v) - self._work(v)

    def force(self, where: Where) -> FloatArray:
        """Return the force of the fluid on boundary facets, as an array of two components.

        It comes from the residual of the momentum equation, which converges faster than an
        integral of the stress would, and balances the loads exactly.
        """
        if not self._is_solved:
            raise RuntimeError(
                "There is no flow yet to exert a force. Solve, or take a step, first."
            )
        triangulation, selected = self._triangulation, self._triangulation.locate(where)
        residual, owned = assemble_carrier_vector(self._residual, self.V), self.V.dofs.owned
        force = np.zeros(2)
        for axis, direction in enumerate(np.eye(2)):
            v = self._moving(selected, direction)
            force[axis] = (
                self._corner_shear(v, selected, direction) - residual[owned] @ v.x.array[owned]
            )
        for bc, held in self._tractions:
            if bc.value is not None:
                sides = triangulation.boundary[held & selected]
                means = self._sample(bc.value, "The traction").on_sides(sides) @ ref.EDGE_WEIGHTS
                force -= means @ triangulation.lengths(sides)
        return total(triangulation.comm, force)

    @cached_property
    def _residual(self) -> fem.Form:
        v = ufl.TestFunction(self.V)
        return fem.form(self._momentum(self._u, v) - self._p * ufl.div(v) * ufl.dx)

    @cached_property
    def _tests(self) -> ConstrainedSubspace:
        return ConstrainedSubspace(self.V, self._essential)

    @cached_property
    def _in_corner(self) -> BoolArray:
        """Which boundary sides share their cell with another whose velocity is given too."""
        held, cells = np.logical_and(*self._tests.constraints), self._triangulation.boundary // 3
        return held & (np.bincount(cells, held)[cells] > 1) & self.V.family.condensable

    def _moving(self, selected: BoolArray, direction: FloatArray) -> fem.Function:
        """Return a test function that moves the selected sides and holds the rest of the boundary.

        It has no divergence in corner cells, whose pressure is the least accurate.
        """
        tests, triangulation, v = self._tests, self._triangulation, fem.Function(self.V)
        tests.bcs = [
            DirichletBC(direction, bc.selected & selected, self.V, bc.part)
            for bc in self._essential
        ]
        tests.update()
        tests.admit(v)
        if anywhere(tests.comm, self._in_corner):
            cells = np.unique(triangulation.boundary[self._in_corner] // 3)
            fluxes, signs = (
                tests.layout.normal[:, 0].reshape(-1, 3)[cells],
                triangulation.outward[cells],
            )
            outflows = (signs * v.x.array[fluxes]).sum(axis=1, keepdims=True)
            v.x.array[:] -= self.V.dofs.sum_at(fluxes, signs * outflows)
            tests.admit(v)  # which restores the given fluxes, and keeps the third
        return v

    def _corner_shear(self, v: fem.Function, selected: BoolArray, direction: FloatArray) -> float:
        """Return the work of the shear on the slip that a test function has in corner cells."""
        triangulation = self._triangulation
        if not anywhere(triangulation.comm, self._in_corner):
            return 0.0
        sides, n = triangulation.boundary[self._in_corner], ufl.FacetNormal(self.V.mesh)
        nu, shear, moved = (
            Sampler(triangulation, data, shape, "The corner's stress").on_sides(sides)
            @ ref.EDGE_WEIGHTS
            for data, shape in (
                (self._current(self.nu), ()),
                (self._viscosity.strain(self._u) * n, (2,)),
                (v, (2,)),
            )
        )
        slip = moved - np.outer(direction, selected[self._in_corner])
        return float((nu * shear * slip).sum(axis=0) @ triangulation.lengths(sides))
