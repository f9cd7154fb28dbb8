"""The derivative of a goal J(x, p, c) of a steady flow by its controls c.

With the adjoint solution z, it is ∂J/∂c − ∂R/∂c · z, plus the work of the adjoint equation's
reaction on the change of the boundary data. Most of R's dependence on c is in the fields' forms.
The rest is added here: the loads, and the density and the viscosity in the kernel's terms.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.flow.adjoint import Subsystem, remove_level, solve_adjoint
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.flow.solution import SteadySolution
from dolfinx_el.problems.gradients.conditions import by_conditions
from dolfinx_el.problems.gradients.controls import (
    Control,
    Derivative,
    as_derivative,
    require_controls,
    require_used,
    require_visible,
)
from dolfinx_el.problems.gradients.goal import Goal, evaluate_goal
from dolfinx_el.problems.gradients.partials import Partials
from dolfinx_el.problems.gradients.viscosity import by_viscosity
from dolfinx_el.problems.scalars.transport import ScalarTransport
from dolfinx_el.snapshot import Snapshot, holds, require_unchanged, terminals
from dolfinx_el.solvers.equations.equations import Equations

_CAUSES = "Look for a root, a logarithm or a power of something that vanishes, and add a little."


class Gradients:
    """Differentiates the solutions of one problem, and keeps what it has compiled for that."""

    def __init__(self, momentum: Momentum, transports: Sequence[ScalarTransport] = ()) -> None:
        self._momentum = momentum
        self._fields: list[Momentum | ScalarTransport] = [momentum, *transports]
        self._partials = Partials(momentum.u.function_space.mesh)

    def record_solution(self) -> None:
        """Note the data for which the equations have just been solved."""
        self._solved = Snapshot(self._data())

    def __call__(
        self,
        flow: SteadySolution,
        equations: Equations,
        subsystems: Sequence[Subsystem],
        goal: Goal,
        controls: Sequence[Control],
    ) -> list[Derivative]:
        """Return the derivatives. The `equations` and `subsystems` are as for `solve_adjoint`."""
        data = self._data()
        require_controls(controls, [field.function for field in self._fields])
        require_unchanged(equations.comm, self._solved, data)
        J = evaluate_goal(goal, flow.velocity, flow.p)
        require_visible(controls, flow, self._inputs(), goal, J)
        require_used(controls, [data, J])

        reaction = self._solve_adjoint(flow, equations, subsystems, J)
        derivatives = []
        for i, control in enumerate(controls):
            values = self._partials.of_form(J, control) - self._of_work(control)
            values += by_conditions(self._momentum, self._z[0], reaction, control, self._partials)
            if anywhere(equations.comm, ~np.isfinite(values)):
                raise ValueError(f"The derivative by controls[{i}] is not finite. {_CAUSES}")
            derivatives.append(as_derivative(control, np.asarray(values)))
        return derivatives

    def _solve_adjoint(
        self,
        flow: SteadySolution,
        equations: Equations,
        subsystems: Sequence[Subsystem],
        J: ufl.Form,
    ) -> FloatArray:
        """Put the adjoint solution into `_z`, and return its reaction."""
        by_velocity = self._momentum.shown.by_unknown(self._by_unknown(J, flow.velocity))
        by_scalars = [self._by_unknown(J, field.function) for field in self._fields[1:]]
        by_values = np.concatenate([by_velocity, *by_scalars])
        by_pressure = self._by_unknown(J, flow.p)
        if anywhere(equations.comm, ~np.isfinite(np.append(by_values, by_pressure))):
            raise ValueError(f"The goal's derivative is not finite. {_CAUSES}")
        if holds(J, [flow.p]):
            remove_level(flow, by_pressure)
            flow.filter.pull_back(by_pressure)
        dofs = flow.p.function_space.dofmap.list[: flow.subspace.triangulation.size]
        adjoint = solve_adjoint(equations, subsystems, by_values, by_pressure[dofs])
        for z, values in zip(self._z, equations.split(adjoint.z), strict=True):
            z.x.array[:] = values
        return adjoint.reaction

    def _by_unknown(self, J: ufl.Form, unknown: fem.Function) -> FloatArray:
        """Return the goal's derivative by an unknown, as a local vector."""
        result = self._partials.of_form(J, unknown)
        dofmap = unknown.function_space.dofmap
        result[dofmap.index_map.size_local * dofmap.index_map_bs :] = 0
        return result

    def _of_work(self, control: Control) -> FloatArray:
        """Return ∂R/∂c · z."""
        momentum = self._momentum
        partials = self._partials
        z = self._z[0]
        result = by_viscosity(momentum, z, control, partials)
        v = ufl.TestFunction(z.function_space)
        loads = momentum.forcing.work_that_holds(control, momentum.data.f, v)
        result -= partials.of_form(loads, control, z)
        if (slip := momentum.forcing.slip) and holds(momentum.data.f, [control]):
            self._lift.x.array[:] = slip.lift.matrix @ z.x.array
            force = momentum.boundary.sample(momentum.data.f, None, "The force f")
            result += partials.of_form(slip.work_of(force, v), control, self._lift)
        if control is momentum.data.rho:  # to which the kernel's terms are proportional
            work = momentum.subspace.comm.allreduce(momentum.kernel_terms() @ z.x.array)
            result += work / float(control)
        for bc, sides in momentum.boundary.resisting():
            if holds(bc.resistance, [control]) and anywhere(z.function_space.mesh.comm, len(sides)):
                flux = z.function_space.flux_out(sides)
                flows = total(momentum.subspace.comm, [flux @ momentum.u.x.array, flux @ z.x.array])
                result += partials.of_number(flows.prod(), bc.resistance, control, sides)
        for field, z in zip(self._fields, self._z, strict=True):
            if isinstance(field, ScalarTransport) and holds(field.scalar.capacity, [control]):
                points, by_samples = field.by_capacity(z.x.array)
                slopes = partials.in_cells(field.scalar.capacity, control, points)
                result += partials.of_samples(by_samples, slopes, control)
            copies = [i.copy for i in field.inputs() if i.data is control and i.copy is not None]
            for variable in control, *copies:
                result += partials.of_form(field.form, variable, z)
        return result

    @cached_property
    def _z(self) -> list[fem.Function]:
        """The adjoint solution of each field."""
        return [fem.Function(field.function.function_space) for field in self._fields]

    @cached_property
    def _lift(self) -> fem.Function:
        """The lift of the adjoint velocity at slip walls."""
        return fem.Function(self._momentum.u.function_space)

    def _inputs(self) -> list[Input]:
        return [piece for field in self._fields for piece in field.inputs()]

    def _data(self) -> list[object]:
        """Return the user's data, and all the Constants and Functions in the steady equations."""
        in_forms = [t for f in self._fields for t in terminals(f.form) if t is not f.shift]
        return [*(piece.data for piece in self._inputs()), *in_forms]
