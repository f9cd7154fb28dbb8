"""The inf-sup constant of a pair, with no-slip walls.

With A the matrix of (∇u, ∇v) and B that of (div u, q) in an orthonormal pressure basis, the
constants are the roots of the extreme positive eigenvalues of S = B A⁻¹ Bᵀ, which lie in (0, 2].
S is dense, but one sparse saddle-point solve applies R = (S + σ)⁻¹. V1's S has a kernel that is not
known. For it we take R − σR², whose eigenvalues λ / (λ + σ)² are zero on the kernel, and largest
for the λ nearest σ.
"""

from petsc4py import PETSc
from slepc4py import SLEPc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import find_family
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.exchange import Numbering, distribute, scatter_matrix
from dolfinx_el.parallel import offset
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm
from dolfinx_el.solvers.petsc.failures import solve_or_explain
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.petsc.options import LU, Options
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace

_ZERO = 1e-9  # smaller eigenvalues count as V1's kernel
_ABOVE_ALL = 2.0001  # since ‖div v‖² ≤ 2 ‖∇v‖²
_SLACK = 1e-14  # on the diagonal, since constant pressures and V1's constraints leave it singular


def inf_sup(mesh: Mesh, element: str = "EL") -> tuple[float, float]:
    """Return the smallest and largest sup (div v, q) / (‖∇v‖ ‖q‖), over the q that div reaches.

    The velocities are the paper's, without the stacks of thin cells. Those could only raise both.

    Args:
        mesh: A planar mesh of triangles. Its whole boundary is a no-slip wall.
        element: Any velocity element, or the paper's unstable space "V1".
            For "V1", pressures with a constant below about 5e-5 count as out of reach.
    """
    schur = _SchurComplement(mesh, element)
    largest = schur.nearest(_ABOVE_ALL) if schur.velocity_count else 0.0
    if largest < _ZERO:
        raise ValueError(f"{element} has no velocities with a divergence here. Refine the mesh.")
    if element != "V1":  # the kernel is then just the constants, which are left out anyway
        return float(np.sqrt(max(schur.nearest(-_SLACK), 0))), float(np.sqrt(largest))
    # Finding λ with a shift σ rules out all eigenvalues between σ²/λ and λ.
    smallest, shift = 0.1, np.inf
    while shift**2 > 2 * _ZERO * smallest:
        shift = np.sqrt(_ZERO * smallest)
        smallest = schur.nearest(-shift, skip_kernel=True)
    return float(np.sqrt(smallest)), float(np.sqrt(largest))


class _SchurComplement:
    """The operator S, known through sparse solves with S less a multiple of the identity."""

    def __init__(self, mesh: Mesh, element: str) -> None:
        family = find_family("EL" if element == "V1" else element, velocity=True)
        V = functionspace(mesh, family.name)
        collect_and_watch(self, mesh)
        walls = V.triangulation().boundary
        velocities = ConstrainedSubspace(V, [DirichletBC((0.0, 0.0), walls, V)], stacks=False)
        legendre = basix.ufl.element(
            "DG", "triangle", family.pressure_degree, basix.LagrangeVariant.legendre
        )
        Q = fem.functionspace(mesh, legendre)
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        q = ufl.TestFunction(Q)
        area = fem.Constant(mesh, velocities.triangulation.area)  # makes both dimensionless
        stiffness = area * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        divergence = quick_form(ufl.sqrt(area) * ufl.div(u) * q * ufl.dx)
        self._comm = mesh.comm
        self.velocity_count = velocities.matrix.getSize()[1]
        self._triangulation = velocities.triangulation
        self._constants = Q.dofmap.list[: self._triangulation.size, 0]
        self._A = ReducedForm(quick_form(stiffness), velocities, velocities).assemble()
        moments = ReducedForm(divergence, Subspace(Q, []), velocities).assemble()
        # The constraint rows of the saddle-point matrix: B, and for V1 those that cut it out of EL.
        self._rows = [_orthonormalising(Q, self._triangulation.map).matMult(moments)]
        if element == "V1":
            self._rows.append(_bubble_coefficients(velocities))

    def nearest(self, target: float, skip_kernel: bool = False) -> float:
        """Return the eigenvalue nearest to `target`, which is −σ. It may `skip_kernel`."""
        ksp = self._solver(target)
        options = Options("inf_sup_", {**LU, "mat_mumps_icntl_10": -1}, None)  # refines once
        with options.applied():
            ksp.setFromOptions()
        load, solution = ksp.getOperators()[0].createVecs()
        start = self._A.getLocalSize()[0]
        size = self._rows[0].getLocalSize()[0]

        def resolvent(q: FloatArray) -> FloatArray:
            load.array[start : start + size] = -self._without_constants(q)
            solve_or_explain(ksp, options, lambda: ksp.solve(load, solution))
            return self._without_constants(solution.array_r[start : start + size])

        class Filter:
            def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
                once = resolvent(x.array_r)
                y.array[:] = once + target * resolvent(once) if skip_kernel else once

        operator = PETSc.Mat().createPython(((size, None),) * 2, Filter(), self._comm)
        eps = SLEPc.EPS().create(self._comm)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setTolerances(1e-6, 1000)
        eps.solve()
        value = eps.getEigenvalue(0).real if eps.getConverged() else 0.0
        # Close to the target, a rough 1 / (λ − target) still gives six digits of λ.
        if not value or not eps.computeError(0) < max(1e-3, 1e-6 * target * abs(value)):
            raise RuntimeError("The inf-sup eigensolve did not converge. Try a coarser mesh.")
        for temporary in (eps, operator, ksp):
            temporary.destroy()
        if not skip_kernel:
            return target + 1 / value
        half = 1 / (2 * value) + target  # the larger root of λ / (λ − target)² = value
        return half + np.sqrt(max(half**2 - target**2, 0))

    def _without_constants(self, q: FloatArray) -> FloatArray:
        """Return a pressure less its mean on each piece. Each cell's first DOF is its constant."""
        triangulation = self._triangulation
        q = q.copy()
        roots = np.sqrt(triangulation.areas)
        sums = triangulation.sum_by_piece(np.column_stack([roots * q[self._constants], roots**2]))
        q[self._constants] -= roots * np.divide(*sums.T)[triangulation.pieces]
        return q

    def _solver(self, target: float) -> PETSc.KSP:
        """Return a solver whose pressure block applies −(S − target)⁻¹."""
        blocks = [[self._A, *(row.copy().transpose() for row in self._rows)]]
        for i, (row, entry) in enumerate(zip(self._rows, (target, -_SLACK), strict=False)):
            diagonal = PETSc.Mat().createAIJ((row.getSizes()[0],) * 2, nnz=(1, 0), comm=self._comm)
            diagonal.setDiagonal(diagonal.createVecLeft() + entry)
            blocks.append([row, *(diagonal if j == i else None for j in range(len(self._rows)))])
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix("inf_sup_")
        ksp.setOperators(PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij"))
        return ksp


def _orthonormalising(space: fem.FunctionSpace, cell_map: CellMap) -> PETSc.Mat:
    """Return the inverse Cholesky factor of the pressure's mass matrix, which is block diagonal."""
    degree = space.ufl_element().degree
    dofs = space.dofmap.list[: len(cell_map.areas)]
    points, weights = ref.quadrature(2 * degree + 2)
    basis = ref.orthonormal(degree, points)
    mass = basis * (cell_map.scales(points) * weights)[:, None] @ basis.T
    inverses = np.linalg.inv(np.linalg.cholesky(mass))
    rows = space.dofmap.index_map
    columns = rows.local_range[0] + dofs[:, None]
    sizes = (rows.size_local, rows.size_global)
    local = scatter_matrix(dofs[..., None], columns, inverses, sizes)
    entries = local.indptr, local.indices, local.data
    return PETSc.Mat().createAIJ((sizes, sizes), csr=entries, comm=space.mesh.comm)


def _bubble_coefficients(velocities: ConstrainedSubspace) -> PETSc.Mat:
    """Return the matrix of b / 3 = 2c − Σ m in each cell. V1 is the part of EL where it is zero."""
    layout = velocities.layout
    dofs = velocities.space.dofs
    comm = velocities.comm
    cells = np.arange(velocities.triangulation.size)
    columns = np.column_stack([layout.interior[:, 0], layout.normal[:, 1].reshape(-1, 3)])
    scale = velocities.triangulation.area / velocities.triangulation.areas[:, None]
    local = scatter_matrix(
        cells[:, None], columns, np.sqrt(scale) * [2, -1, -1, -1], (len(cells), dofs.size)
    )
    rows = Numbering(cells + offset(comm, len(cells)), len(cells))
    return distribute(comm, local, rows, dofs.number(dofs.owned)).matMult(velocities.matrix)
