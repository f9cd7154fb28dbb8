"""The adjoint of a steady flow's equations, solved with the LU that its solve has left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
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


def solve_adjoint(
    equations: Equations, by_values: FloatArray, by_pressure: FloatArray, old: Preconditioner | None
) -> Adjoint:
    """Solve Jᵀ z = g, where J is the Jacobian at the functions' present values.

    Args:
        equations: The equations, with the momentum's first.
        by_values: g, a goal's derivative by the unknowns, as a local vector.
        by_pressure: That by p, in each owned cell, shape (cells, DOFs).
        old: About the inverse of Jᵀ. If it does not converge, J is factorised.
    """
    subspace = equations.fields[0].subspace
    assert isinstance(subspace, DivergenceFreeSubspace)
    x = equations.values()
    stage = _AdjointStage(Jacobian(equations, x, 0.0), by_values)
    lift = np.zeros_like(x)
    equations.split(lift)[0][:] = subspace.lift_divergence(by_pressure)

    z = _iterate(stage, old, lift) if old else None
    if z is None:
        lu = LaggedLU(equations, Options("adjoint_", LU, None))
        lu.factorise(x, 0.0, edges=True)
        z = _iterate(stage, lambda reduced: lu(reduced, transposed=True), lift)
    if z is None:
        raise RuntimeError(
            "The adjoint solve left a large residual. The flow may be at a bifurcation, where it "
            "has no derivative."
        )
    residual = subspace.assemble(equations.split(by_values - stage.left(z))[0])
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
    points, weights = ref.quadrature(flow.p.ufl_element().degree + 2)
    shapes = flow.p.ufl_element().tabulate(0, points)[0]
    integrals = (triangulation.map.scales(points) * weights) @ shapes
    sums = triangulation.sum_by_piece(by_pressure[in_cells].sum(axis=1))
    levels = subspace.divergence.closed * sums / triangulation.sum_by_piece(triangulation.areas)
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


def _iterate(stage: Stage, inverse: Preconditioner, z: FloatArray) -> FloatArray | None:
    start = stage.evaluate(z)
    found = correct_defects(stage, inverse, start, -inverse(start.residual), _ACCURACY, _LEAST_GAIN)
    return found.iterate.x + found.correction if found else None
