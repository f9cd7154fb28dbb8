"""Projections onto a subspace, mostly so that initial values and guesses meet its constraints."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.solvers.assembly.cell_kernel import GRADIENT, ONE, VALUE, CellForm, CellKernel
from dolfinx_el.solvers.assembly.reduced import ReducedForm
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.options import CHOLESKY, Options
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace


def project(
    subspace: Subspace, matrix: PETSc.Mat, residual: FloatArray, u: fem.Function, prefix: str
) -> None:
    """Correct u by one solve for its residual. The matrix must be definite, and is destroyed."""
    u.x.array[:] -= _solve(subspace, matrix, [residual], prefix)[0]
    subspace.impose_constraints(u)


def smooth_unit_flows(subspace: DivergenceFreeSubspace, mass: CellForm) -> None:
    """Give the subspace's `unit_flows` the least L² norm, so that they depend on no partition.

    That matters if they are to test a residual that does not quite vanish on Z, as in time.
    """
    matrix = ReducedForm(None, subspace, subspace).assemble(mass.matrices(subspace.used_dofs))
    moments = [subspace.assemble(mass(z)) for z in subspace.unit_flows]
    subspace.unit_flows[:] -= _solve(subspace, matrix, moments, "unit_flows_")


def impose_by_projection(subspace: Subspace, u: fem.Function) -> None:
    """Move a function into a subspace by a change that Newton's method can start from.

    A divergence-free subspace cancels divergence by streams that are one cell wide. If those are
    larger than round-off, the function is projected in the broken H¹ norm instead.
    """
    change = u.copy()
    subspace.impose_constraints(u)
    if not isinstance(subspace, DivergenceFreeSubspace):
        return
    change.x.scatter_forward()
    change.x.array[:] = u.x.array - change.x.array
    size = largest(subspace.comm, u.x.array)
    if anywhere(subspace.comm, np.abs(change.x.array) > 1e-8 * size):
        form = h1_product(subspace)
        matrix = ReducedForm(None, subspace, subspace).assemble(form.matrices(subspace.used_dofs))
        project(subspace, matrix, subspace.assemble(form(change.x.array)), u, "guess_")


def h1_product(subspace: ConstrainedSubspace) -> CellForm:
    """Return (∇u, ∇v) + (u, v) / the mesh's area."""
    V = subspace.space
    gradient = GRADIENT.reshape(4, -1)
    product = gradient.T @ gradient + VALUE.T @ VALUE / subspace.triangulation.area
    kernel = CellKernel(V, 2 * V.family.element.embedded_superdegree - 2)
    return CellForm(kernel, np.multiply.outer(ONE, product))


def _solve(
    subspace: Subspace, matrix: PETSc.Mat, residuals: Sequence[FloatArray], prefix: str
) -> list[FloatArray]:
    """Return the solutions with a definite matrix, which is then destroyed."""
    inverse = Inverse([subspace], Options(prefix, CHOLESKY, None))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    inverse.solver.setOperators(matrix)
    solutions = list(map(inverse, residuals))
    inverse.solver.destroy()
    matrix.destroy()
    return solutions
