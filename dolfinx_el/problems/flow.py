"""A fluid that is driven by a body force and tractions."""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import total
from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.fluid import Fluid
from dolfinx_el.problems.reactions import Reactions
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import pressure_space
from dolfinx_el.spaces.load import Load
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
            raise RuntimeError("There is no flow yet. Solve, or take a step, first.")
        triangulation, selected = self._triangulation, self._triangulation.locate(where)
        force = self._reactions.share(selected, self._current(self.nu))
        for bc, held in self._tractions:
            if bc.value is not None:
                sides = triangulation.boundary[held & selected]
                means = self._sample(bc.value, "The traction").on_sides(sides) @ ref.EDGE_WEIGHTS
                force -= means @ triangulation.lengths(sides)
        return total(triangulation.comm, force)

    @cached_property
    def _reactions(self) -> Reactions:
        v = ufl.TestFunction(self.V)
        residual = self._momentum(self._u, v) - self._p * ufl.div(v) * ufl.dx
        return Reactions(residual, self._viscosity.strain(self._u), self._essential)
