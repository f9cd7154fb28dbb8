"""The Constants and Functions by which a goal is differentiated, and those that are refused."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, collective, largest
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.gradients.goal import Goal
from dolfinx_el.snapshot import Snapshot, holds, terminals

type Control = fem.Constant | fem.Function
type Derivative = FloatArray | fem.Function

_PROBE = 1e-3  # of a control's size: the change that shows whether a function reads it


def values_of(control: Control) -> FloatArray:
    """Return a control's own array."""
    return control.value if isinstance(control, fem.Constant) else control.x.array


def as_derivative(control: Control, values: FloatArray) -> Derivative:
    """Return the derivatives by a control's values, in the form in which users get them."""
    if isinstance(control, fem.Constant):
        return values
    result = fem.Function(control.function_space, name="gradient")
    result.x.array[:] = values
    return result


def require_controls(controls: Sequence[Control], unknowns: Sequence[fem.Function]) -> None:
    """Refuse anything but a list of Constants and whole Functions that are not solved for."""
    with collective(unknowns[0].function_space.mesh.comm):
        if not isinstance(controls, list | tuple):
            raise TypeError("`controls` must be a list, as in gradient(goal, [speed]).")
        for i, control in enumerate(controls):
            if not isinstance(control, fem.Constant | fem.Function):
                raise TypeError(
                    f"controls[{i}] must be a dolfinx.fem.Constant or Function, not "
                    f"{type(control).__name__}. Make one, and give the problem that as its data."
                )
            if holds(control, unknowns):
                raise ValueError(
                    f"controls[{i}] is solved for, so it cannot be a control. Take a Constant or "
                    "a Function in its data."
                )
            if isinstance(control, fem.Function) and control.function_space.component():
                raise ValueError(
                    f"controls[{i}] is a part of another Function. Take the whole one as the "
                    "control, and write its parts by ufl.split or by indices."
                )


def require_used(controls: Sequence[Control], data: object) -> None:
    """Refuse a control that some data does not hold."""
    for i, control in enumerate(controls):
        if not holds(data, [control]):
            raise ValueError(
                f"Neither the problem nor the goal uses controls[{i}]. Put the Constant or "
                "Function itself into the data, and not its value, a copy or an interpolant."
            )


def require_visible(
    controls: Sequence[Control], flow: Solution, inputs: Sequence[Input], goal: Goal, form: ufl.Form
) -> None:
    """Refuse a control that changes the data or the goal in a way that UFL cannot see.

    Args:
        controls: The controls.
        flow: The solution.
        inputs: The problem's data.
        goal: The user's function.
        form: What that has returned.
    """
    triangulation = flow.subspace.triangulation
    opaque = [i for i in inputs if i.data is not None and not _is_ufl(i.data)]
    samples = [piece.sample(triangulation) for piece in opaque]
    known = terminals(form)
    numbers = [values_of(terminal).copy() for terminal in known]

    def has_moved_goal() -> bool:
        other = goal(flow.velocity, flow.p)
        return other.signature() != form.signature() or any(
            not ((new is old and holds(controls, [old])) or np.array_equal(values_of(new), values))
            for new, old, values in zip(terminals(other), known, numbers, strict=True)
        )

    def reader_of(some: Sequence[Control]) -> str | None:
        with _perturbed(some, flow):
            for piece, values in zip(opaque, samples, strict=True):
                if anywhere(triangulation.comm, piece.sample(triangulation) != values):
                    return piece.name
            return "The goal" if anywhere(triangulation.comm, has_moved_goal()) else None

    if name := reader_of(controls):
        i = next((i for i, control in enumerate(controls) if reader_of([control]) == name), 0)
        raise ValueError(
            f"{name} reads the values of controls[{i}] in Python, where they cannot be "
            "differentiated. Write it as a UFL expression that holds the control itself, with "
            "ufl.SpatialCoordinate for x."
        )


def _is_ufl(data: object) -> bool:
    return any(isinstance(part, ufl.core.expr.Expr) for part in terminals(data))


@contextmanager
def _perturbed(controls: Sequence[Control], flow: Solution) -> Iterator[None]:
    """Within the block, each of the controls' values is changed a little, at random."""
    rng = np.random.default_rng(0)
    with Snapshot(controls).restored():
        for control in controls:
            values = values_of(control)
            size = largest(flow.subspace.comm, values) or 1.0
            values += _PROBE * size * rng.uniform(0.5, 1, values.shape)
        yield
