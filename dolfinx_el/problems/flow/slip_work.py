"""The term −(f, w(v)) of a load, where w is the lift of the normal trace on slip walls."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.problems.flow.slip_lift import SlipLift
from dolfinx_el.solvers.equations.mapped_form import MappedForm
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.load import Load


class SlipWork:
    """That term. It acts as a normal traction, which bears the part of the pressure that f causes.

    Attributes:
        lift: The map w.
        vector: The term as a local vector, if f holds no unknown, and otherwise zero.
        on_sides: The tractions of that, shape (2, slip sides, points).
        implicit: Minus the term, if f holds an unknown.
    """

    def __init__(self, space: FunctionSpace, sides: IntArray, degree: int | None) -> None:
        self.lift = SlipLift(space, sides)
        self.vector = np.zeros(space.dofs.size)
        self.on_sides = self.lift.tractions(self.vector)
        self.implicit: MappedForm | None = None
        self._implicit_force: Sampler | None = None
        self._body = space.triangulation().body
        self._load = Load(space, degree)
        self._v = ufl.TestFunction(space)

    def update(self, explicit: Load, implicit: Sampler | None) -> None:
        """Take the body force: as a load that has nothing else, or as UFL that holds an unknown."""
        work = explicit.on_velocities()
        self.vector = -(work @ self.lift.matrix)
        self.on_sides[:] = self.lift.tractions(work)
        self._load.reset(None)
        self._load.add_values_on_sides(self.on_sides, self.lift.sides)
        if implicit is None:
            self.implicit = None
        elif implicit is not self._implicit_force:
            self.implicit = MappedForm(self.work_of(implicit, self._v), self.lift.matrix)
        self._implicit_force = implicit

    def tractions(self) -> FloatArray:
        """Return the tractions at the unknowns' present values, shape (2, slip sides, points)."""
        return self.lift.tractions(self.implicit.unmapped()) if self.implicit else self.on_sides

    def work(self, v: Expr) -> ufl.Form:
        """Return `vector` in UFL."""
        return self._body.weighted(ufl.inner(self._load.density, v) * ufl.dx)

    def work_of(self, force: Sampler, w: Expr | fem.Function) -> ufl.Form:
        """Return (f, w) in the lift's cells, for a force in UFL."""
        dx = self.lift.dx(self._load.degree_for(force))
        return self._body.weighted(ufl.dot(force.as_ufl(), w) * dx)
