"""The adjoint of a steady flow's equations, solved with the LU that its solve has left."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.equations.jacobian import Jacobian
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.defect_correction import correct_defects
from dolfinx_el.solvers.implicit.lagged_lu import LaggedLU
from dolfinx_el.solvers.implicit.stage import Stage
from dolfinx_el.solvers.petsc.options import LU, Options
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

type Preconditioner = Callable[[FloatArray], FloatArray]  # from a reduced vector to values

_ACCURACY = Accuracy(1e-10)
_LEAST_GAIN = 1.15  # per iteration. It is low, since to give up means to compile and factorise


class Adjoint(NamedTuple):
    """The multipliers of the equations R(x) − (p, div v) = 0 and div u = 0.

    Attributes:
        z: The values of R's. They meet zero data, and have the divergence that a goal asks for.
        reaction: The residual of the adjoint velocity's equation, with its own pressure, assembled.
            It is the goal's derivative by the velocity's boundary data.
    """

    z: FloatArray
    reaction: FloatArray


class Subsystem(NamedTuple):
    """Fields that were solved for together, and about the transposed inverse of their Jacobian."""

    equations: Equations
    old: Preconditioner | None


def solve_adjoint(
    equations: Equations,
    subsystems: Sequence[Subsystem],
    by_values: FloatArray,
    by_pressure: FloatArray,
) -> Adjoint:
    """Solve Jᵀ z = g, where J is the Jacobian at the functions' present values.

    Args:
        equations: The equations, with the momentum's first.
        subsystems: Their fields in order, in groups of which none acts on an earlier one.
        by_values: g, a goal's derivative by the unknowns, as a local vector.
        by_pressure: That by p, in each owned cell, shape (cells, DOFs).
    """
    subspace = equations.fields[0].subspace
    assert isinstance(subspace, DivergenceFreeSubspace)
    x = equations.values()
    jacobian = Jacobian(equations, x, 0.0)
    z = np.zeros_like(x)
    if anywhere(equations.comm, by_pressure):
        equations.split(z)[0][:] = subspace.lift_divergence(by_pressure)

    # Jᵀ is block triangular, so the last subsystem comes first.
    sizes = [sum(len(f.function.x.array) for f in system.fields) for system, _ in subsystems]
    parts = [slice(*bounds) for bounds in pairwise([0, *accumulate(sizes)])]
    load = by_values
    for (system, old), part in reversed(list(zip(subsystems, parts, strict=True))):
        block = jacobian if system is equations else Jacobian(system, x[part], 0.0)
        found = np.zeros_like(z)
        found[part] = z[part] = _solve(_AdjointStage(block, load[part]), old, z[part])
        load = load - jacobian.transposed(found)
    residual = subspace.assemble(equations.split(load)[0])
    q = fem.Function(subspace.space.pressures)
    subspace.recover_pressure(residual, q)
    return Adjoint(z, residual - subspace.work_of(q))


def remove_level(flow: Solution, by_pressure: FloatArray) -> FloatArray:
    """Take from a derivative by p's DOFs the part that a closed piece's zero mean cancels.

    Returns:
        That part, shape (owned cells, DOFs).
    """
    subspace, triangulation = flow.subspace, flow.subspace.triangulation
    in_cells = flow.p.function_space.dofmap.list[: triangulation.size]
    integrals = triangulation.body.integrals(flow.p.function_space)
    sums = triangulation.sum_by_piece(by_pressure[in_cells].sum(axis=1))
    volumes = triangulation.sum_by_piece(triangulation.body.volumes)
    levels = subspace.divergence.closed * sums / volumes
    by_level = levels[triangulation.pieces, None] * integrals
    by_pressure[in_cells] -= by_level
    return by_level


class _AdjointStage(Stage):
    """Jᵀ z = g."""

    def __init__(self, jacobian: Jacobian, g: FloatArray) -> None:
        super().__init__(jacobian.equations, load=g)
        self._jacobian = jacobian

    def left(self, x: FloatArray) -> FloatArray:
        return self._jacobian.transposed(x)


def _solve(stage: Stage, old: Preconditioner | None, start: FloatArray) -> FloatArray:
    """Iterate with the old inverse. If that does not converge, factorise the exact Jacobian."""
    z = _iterate(stage, old, start) if old else None
    if z is None:
        lu = LaggedLU(stage.equations, Options("adjoint_", LU, None))
        lu.factorise(stage.equations.values(), 0.0, edges=True)
        z = _iterate(stage, lambda reduced: lu(reduced, transposed=True), start)
    if z is None:
        raise RuntimeError(
            "The adjoint solve left a large residual. The flow may be at a bifurcation, where it "
            "has no derivative."
        )
    return z


def _iterate(stage: Stage, inverse: Preconditioner, z: FloatArray) -> FloatArray | None:
    start = stage.evaluate(z)
    found = correct_defects(stage, inverse, start, -inverse(start.residual), _ACCURACY, _LEAST_GAIN)
    return found.iterate.x + found.correction if found else None
