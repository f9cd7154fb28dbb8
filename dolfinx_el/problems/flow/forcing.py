"""The body force and the tractions that drive a flow."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.conditions import Pressure
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.slip_work import SlipWork
from dolfinx_el.snapshot import Snapshot, holds, may_differ
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.load import Load

_NAME = "The force f"


class Forcing:
    """The loads on a fluid, as they were last read.

    Args:
        space: The velocity space.
        boundary: The conditions, with the tractions.
        f: The body force as it is at first.
        quadrature_degree: That of the problem.
        unknowns: The functions that are solved for.
        t: The initial time, unless the flow is steady.

    Attributes:
        load: The sum of the loads that hold no unknown.
        vector: Their work, as a local vector.
        on_sides: The values of those that are tractions, shape (2, boundary sides, points).
        implicit: Each of the other loads as UFL, with the measure on which it acts.
        implicit_data: Those as the user gave them, with None for the rest.
        slip: What the body force's work needs at slip walls, if there are any.
    """

    def __init__(
        self,
        space: FunctionSpace,
        boundary: Boundary,
        f: Data | None,
        quadrature_degree: int | None,
        unknowns: Sequence[fem.Function],
        t: float | None = None,
    ) -> None:
        self._boundary = boundary
        self._unknowns = unknowns
        self.load = Load(space, quadrature_degree)
        self.vector = np.zeros(space.dofs.size)
        self.slip: SlipWork | None = None
        slips = boundary.slips()
        if anywhere(space.mesh.comm, slips):
            self.slip = SlipWork(space, boundary.triangulation.boundary[slips], quadrature_degree)
        self.on_sides = np.zeros((2, len(boundary.triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        self.implicit: list[tuple[Expr, ufl.Measure]] = []
        self.implicit_data: list[Data | None] = []
        self._implicit_tractions: list[tuple[Sampler, IntArray]] = []
        self._as_read: Snapshot | None = None
        self._body = None if f is None else boundary.sample(f, t, _NAME)

    def update(self, f: Data | None, t: float | None = None) -> None:
        """Read a body force and the tractions at time t."""
        triangulation = self._boundary.triangulation
        data = [f, *(bc.value for bc, _ in self._boundary.tractions)]
        self.implicit_data = [d if holds(d, self._unknowns) else None for d in data]
        if not may_differ(triangulation.comm, self._as_read, data):
            return
        is_same_force = self._as_read and self._as_read.is_made_of(data)
        self._as_read = None
        if not (is_same_force and self._body and isinstance(self._body.data, Expr)):  # compiled
            self._body = None if f is None else self._boundary.sample(f, t, _NAME)

        self.implicit = []
        self._implicit_tractions = []
        self.on_sides[:] = 0
        is_implicit = self.implicit_data[0] is not None
        if self._body and is_implicit:
            self.implicit.append((self._body.data, ufl.dx(degree=self.load.degree_for(self._body))))
        self.load.reset(None if is_implicit else self._body)
        if self.slip:
            self.slip.update(self.load, self._body if is_implicit else None)
        for traction, sides in self._boundary.given_tractions(t):
            if holds(traction.data, self._unknowns):
                self.implicit.append((traction.as_ufl(), self._boundary.ds(sides)))
                self._implicit_tractions.append((traction, sides))
            else:
                self.load.add_on_sides(traction, sides)
                self.on_sides[:, triangulation.select(sides)] = traction.on_sides(sides)
        self.vector = self.load.on_velocities()
        if self.slip:
            self.vector += self.slip.vector
        self._as_read = Snapshot(data, without=self._unknowns)

    def tractions(self) -> FloatArray:
        """Return `on_sides` with the tractions that hold an unknown, and with those of `slip`."""
        triangulation = self._boundary.triangulation
        values = self.on_sides.copy()
        if self.slip:
            values[:, triangulation.select(self.slip.lift.sides)] += self.slip.tractions()
        for traction, sides in self._implicit_tractions:
            values[:, triangulation.select(sides)] = traction.on_sides(sides)
        return values

    def work_that_holds(self, terminal: Expr, f: Data | None, v: Expr) -> ufl.Form | int:
        """Return in UFL the part of `work` whose steady data holds a Constant or a Function."""
        boundary, work = self._boundary, 0
        if holds(f, [terminal]) and not holds(f, self._unknowns):
            assert self._body
            work += ufl.dot(ufl.as_tensor(f), v) * ufl.dx(degree=self.load.degree_for(self._body))
        n = ufl.FacetNormal(boundary.triangulation.mesh)
        for bc, sides in boundary.tractions:
            if holds(bc.value, [terminal]) and not holds(bc.value, self._unknowns):
                traction = -n * bc.value if isinstance(bc, Pressure) else ufl.as_tensor(bc.value)
                work += ufl.dot(traction, v) * boundary.ds(sides)
        return boundary.triangulation.body.weighted(work)

    def work(self, v: Expr) -> ufl.Form:
        """Return the work of `load` on v."""
        return self._boundary.triangulation.body.weighted(ufl.inner(self.load.density, v) * ufl.dx)
