"""The spaces and the constant matrices of a Taylor–Hood pair, and its factorisations."""

from petsc4py import PETSc

import cases
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import div, grad, inner

from dolfinx_el.solvers.assembly.compiler import quick_form

# ICNTL: the AMF ordering, no search for pairs of pivots, and room for delayed ones.
MUMPS = {7: 2, 12: 1, 14: 200}
PIVOT_THRESHOLD = 1e-6  # MUMPS's 0.01 delays most pressures, and so adds fill
PRESSURE_PIVOT = -1e-13  # lets an LU do without pivoting. The iteration removes its effect
SMALL = 10_000  # unknowns, up to which minimum degree orders better than nested dissection


class Pair:
    """The spaces and the Stokes matrix. A vector holds the velocity's DOFs, then the pressure's."""

    def __init__(self, mesh, degree, nu, gamma, is_closed):
        self.mumps = MUMPS
        self.V = V = fem.functionspace(mesh, ("P", degree, (2,)))
        self.S = S = fem.functionspace(mesh, ("P", degree))
        self.Q = Q = fem.functionspace(mesh, ("P", degree - 1))
        self.u, self.v, du = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
        self.s, self.r = ufl.TrialFunction(S), ufl.TestFunction(S)  # one component
        self.dx = ufl.dx(degree=2 * degree)
        self.fine_dx = ufl.dx(degree=min(3 * degree - 1, 2 * degree + 2))
        dx = ufl.dx(degree=2 * (degree + mesh.geometry.cmaps[0].degree) - 4)

        self.laplacian = matrix_of(quick_form(inner(grad(self.s), grad(self.r)) * dx))
        A = nu * for_both(self.laplacian)
        if gamma:
            A += gamma * matrix_of(quick_form(div(du) * div(self.v) * dx))
        B = matrix_of(quick_form(-div(du) * ufl.TestFunction(Q) * dx))
        self.stokes = sparse.block_array([[A, B.T], [B, None]], format="csr")
        self.velocities, self.size = A.shape[0], self.stokes.shape[0]

        def dofs_on(facets):
            return 2 * fem.locate_dofs_topological(S, 1, facets)[:, None] + [0, 1]

        mesh.topology.create_connectivity(1, 2)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        middles = dolfinx.mesh.compute_midpoints(mesh, 1, facets).T
        self.given = dofs_on(facets[~cases.on_outlet(middles)]).ravel()
        outlet = fem.locate_dofs_topological(Q, 1, facets[cases.on_outlet(middles)])
        self.open_pressures = np.zeros(1, dtype=int) if is_closed else outlet
        self._cylinder = dofs_on(facets[cases.on_cylinder(middles)])
        self.on_cylinder = np.zeros((2, self.size))  # sums each component's rows there
        self.on_cylinder[[0, 1], self._cylinder] = 1
        self.free = np.setdiff1d(np.arange(self.size - is_closed), self.given)  # pins a pressure

    def profile(self, flow):
        """Return the vector of a flow's profile: on the boundary, or everywhere if it is exact."""
        x, y, _ = self.V.tabulate_dof_coordinates().T
        vector = np.zeros(self.size)
        vector[: self.velocities] = np.column_stack(flow.profile(x, y, np)).ravel()
        if not flow.is_exact:
            vector[self.free] = vector[self._cylinder] = 0
        return vector

    def velocity(self, x):
        """Set u to a vector's velocity, and return it."""
        self.u.x.array[:] = x[: self.velocities]
        return self.u

    def vector(self, form):
        """Assemble a linear form in the velocity's test function."""
        vector = np.zeros(self.size)
        fem.assemble_vector(vector[: self.velocities], form)
        return vector

    def padded(self, matrix):
        """Return a matrix on the velocities as one on all DOFs."""
        matrix.resize(self.size, self.size)
        return matrix

    def pressure_laplacian(self):
        """Return the matrix of (∇p, ∇q)."""
        p, q = ufl.TrialFunction(self.Q), ufl.TestFunction(self.Q)
        return matrix_of(quick_form(inner(grad(p), grad(q)) * self.dx))

    def factorise(self, matrix, kind="lu"):
        """Return a function that solves with a matrix for the free DOFs."""
        diagonal = sparse.diags_array((self.free >= self.velocities) * 1e-300)
        solve_free = factoriser(
            to_petsc(matrix[self.free][:, self.free] + diagonal), kind, True, self.mumps
        )

        def solve(residual):
            solution = np.zeros(self.size)
            solution[self.free] = solve_free(residual[self.free])
            return solution

        return solve


def factoriser(matrix, kind, pivoting, mumps=MUMPS):
    """Return a function that solves with a PETSc matrix, and factorises it when it has changed.

    With `pivoting` it uses MUMPS. PETSc's own LU factorises more slowly, but solves sooner.
    """
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "cholesky")
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType("preonly")
    pc = solver.getPC()
    pc.setType(kind)
    pc.setFactorSolverType("mumps" if pivoting else "petsc")
    if pivoting:
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsCntl(1, PIVOT_THRESHOLD)
        for control, value in mumps.items():
            pc.getFactorMatrix().setMumpsIcntl(control, value)
    else:
        pc.setFactorOrdering("qmd" if matrix.size[0] < SMALL else "metisnd")
        pc.setFactorPivot(zeropivot=0.0)
    b, x = matrix.createVecs()

    def solve(residual):
        b.array[:] = residual
        solver.solve(b, x)
        return x.array_r.copy()

    return solve


def to_petsc(matrix):
    """Return a copy of a SciPy matrix."""
    matrix.sort_indices()
    rows, columns = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    csr = rows, columns, matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def matrix_of(form):
    """Assemble a bilinear form."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    result = sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())
    matrix.destroy()
    return result


def for_both(matrix):
    """Return the matrix that applies a scalar one to both components."""
    return sparse.kron(matrix, sparse.eye_array(2, format="coo"), format="coo").tocsr()
