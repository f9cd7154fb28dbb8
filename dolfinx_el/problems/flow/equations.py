"""A flow's equations: the momentum's and each scalar's, as one system M x′ + R(x, t) = 0."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.scalars.scalar import Scalar, warn_of_forgotten
from dolfinx_el.problems.scalars.transport import ScalarTransport
from dolfinx_el.snapshot import Snapshot, may_differ
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.newton import Newton
from dolfinx_el.solvers.implicit.stage import Stage


class FlowEquations(Equations):
    """The system of a flow's fields, with the reading of their data.

    Args:
        momentum: The velocity's equation.
        scalars: The other unknowns.
        time: The Constant that is to hold the time, unless the flow is steady.
    """

    def __init__(
        self, momentum: Momentum, scalars: Sequence[Scalar], time: fem.Constant | None = None
    ) -> None:
        self.momentum = momentum
        self.transports = [ScalarTransport(T, momentum, scalars, time) for T in scalars]
        super().__init__([momentum, *self.transports])
        self._time = time
        self._conditions: Snapshot | None = None  # their values, as the subspace last read them
        self._pressure = fem.Function(momentum.u.function_space.pressures)
        data = momentum.data.f, momentum.data.nu, momentum.boundary.values()
        forms = [field.form for field in self.transports]
        warn_of_forgotten(scalars, data, forms, momentum.terms.form if momentum.terms else None)

    def read(
        self,
        t: float | None,
        x: FloatArray,
        conditions: bool = True,
        flows: FloatArray | None = None,
    ) -> None:
        """Read all the data at a time, which is None in a steady flow.

        Args:
            t: The time.
            x: The values that the data sees.
            conditions: Whether the subspace is to take the boundary's values too.
            flows: Values in place of the `given_flows` of that time.
        """
        if self._time is not None:
            self._time.value = t
        self.assign(x)
        if t is not None:  # for data that reads the flow
            self.momentum.shown.update()
        self._read_boundary(t, conditions, flows)
        self.momentum.read(t)
        for transport in self.transports:
            transport.read(t)

    def given_flows(self, t: float) -> FloatArray:
        """Return the flow rates at a time, or none if a stage must meet them exactly.

        It must if the velocity has no inertia, or if they have to balance a given velocity.
        """
        momentum, boundary = self.momentum, self.momentum.boundary
        is_tied = boundary.flow_rates and boundary.velocities
        if not momentum.has_mass or (is_tied and momentum.subspace.divergence.closed.any()):
            return np.zeros(0)
        if self._time is not None:
            self._time.value = t
        boundary.read_flows(t)
        return boundary.given_flows.copy()

    def consistent(self, t: float, x: FloatArray) -> FloatArray:
        """Read the data at a time, and return the values from which the equations go on.

        They are x, except that a velocity without inertia follows the data and the scalars at once.
        """
        if self.momentum.has_mass:
            self.read(t, x, conditions=False)
            return x
        self.read(t, x)
        x = x.copy()
        velocity = self.split(x)[0]
        newton = self._velocity_solver
        velocity[:] = newton.solve(Stage(newton.equations), velocity.copy()).x
        return x

    def pressure(self, residual: FloatArray) -> FloatArray:
        """Return the DOFs of the pair's own pressure, from a local residual."""
        subspace = self.momentum.subspace
        subspace.recover_pressure(subspace.assemble(self.split(residual)[0]), self._pressure)
        return self._pressure.x.array.copy()

    @cached_property
    def _velocity_solver(self) -> Newton:
        return Newton(Equations([self.momentum]), "instant_", None)

    def _read_boundary(self, t: float | None, conditions: bool, flows: FloatArray | None) -> None:
        momentum = self.momentum
        momentum.boundary.update(t)
        if flows is not None:
            momentum.boundary.given_flows[:] = flows
        values = momentum.boundary.essential_values()
        if not may_differ(self.comm, self._conditions, values):
            return
        self._conditions = None
        if momentum.convection:
            momentum.convection.inflow.update()
        if conditions:
            momentum.subspace.update()
            self._conditions = Snapshot(values)
