"""The eigenvalues of a steady flow, with their modes as velocities, pressures and scalars."""

from numbers import Complex
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import is_same_everywhere
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.solvers.stability.pencil import Pencil
from dolfinx_el.solvers.stability.search import Nearest, Pair, Rightmost, Search, adjoint_pairs


class Disturbance(NamedTuple):
    """A change of the velocity, of the pressure, and of each of the problem's scalars."""

    u: fem.Function
    p: fem.Function
    scalars: list[fem.Function]


class Mode(NamedTuple):
    """A complex disturbance. If its eigenvalue is real, the imaginary part is zero."""

    real: Disturbance
    imag: Disturbance


def flow_modes(
    equations: FlowEquations, flow: Solution, k: int, near: complex | None, adjoint: bool
) -> tuple[np.ndarray, list[Mode]]:
    """Return what `NavierStokesProblem.eigenvalues` does, for the equations' present values."""
    if not is_same_everywhere(equations.comm, (k, near, adjoint)):
        raise ValueError("k, `near` or `adjoint` differs between ranks. Give each the same.")
    if near is not None and not (isinstance(near, Complex) and np.isfinite(near)):
        raise ValueError(f"`near` must be a finite real or complex number, not {near!r}.")
    pencil = _pencil(equations)
    if not isinstance(k, int | np.integer) or not 1 <= k <= pencil.size:
        raise ValueError(
            f"The number of modes k must be an integer from 1 to {pencil.size}, the dimension of "
            f"the space, but it is {k!r}."
        )
    target = Rightmost(pencil) if near is None else Nearest(pencil, complex(near))
    pairs = Search(pencil, target, int(k)).run()
    if adjoint:
        pairs = adjoint_pairs(pencil, target, pairs)
    with flow.data.restored():  # since the filter holds the flow's own pressure
        modes = [_mode(equations, flow, pencil, pair, adjoint) for pair in pairs]
    return np.array([pair.value for pair in pairs]), modes


def rightmost(equations: FlowEquations) -> complex:
    """Return the eigenvalue that decides whether the equations' present values are stable."""
    pencil = _pencil(equations)
    return Search(pencil, Rightmost(pencil), 1).run()[0].value


def _pencil(equations: FlowEquations) -> Pencil:
    pencil = Pencil(equations, equations.values())
    if not pencil.size:
        raise ValueError(
            "This problem has no eigenvalues, since none of its unknowns has a time derivative. "
            "A flow with inertia=False needs a scalar for that."
        )
    return pencil


def _mode(
    equations: FlowEquations, flow: Solution, pencil: Pencil, pair: Pair, adjoint: bool
) -> Mode:
    """Return an eigenvector as functions, with the pressure that balances its equation."""
    real, imaginary = equations.expand(pair.vector.real), equations.expand(pair.vector.imag)
    product = pencil.jacobian.transposed if adjoint else pencil.jacobian
    rate = (pair.value.conjugate() if adjoint else pair.value) * (real + 1j * imaginary)
    parts = [
        _disturbance(equations, flow, x, product(x) + equations.mass(change.copy()))
        for x, change in ((real, rate.real), (imaginary, rate.imag))
    ]
    return Mode(*parts)


def _disturbance(
    equations: FlowEquations, flow: Solution, x: FloatArray, residual: FloatArray
) -> Disturbance:
    velocity, *parts = equations.split(x)
    scalars = []
    for field, values in zip(equations.transports, parts, strict=True):
        scalar = fem.Function(field.function.function_space, name=field.function.name)
        scalar.x.array[:] = values
        scalars.append(scalar)
    p = fem.Function(flow.p.function_space, name=flow.p.name)
    p.x.array[:] = equations.pressure(residual)
    flow.filter.correct(p)
    return Disturbance(equations.momentum.shown.new_function(velocity), p, scalars)
