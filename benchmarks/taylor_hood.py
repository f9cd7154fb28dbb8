"""Taylor–Hood elements of any degree in DOLFINx, on one rank, tuned beyond a tutorial's script.

They get this package's compiler flags. Constant terms are assembled once, given values are
eliminated, each LU is kept while it pays, and the force comes from the residual.
"""

from dataclasses import dataclass
from itertools import count

from petsc4py import PETSc

import cases
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from iterations import DIFFERENCES, PREDICTIONS, lagged_newton
from ours import OnDolfinx, vortex_force
from scipy import sparse
from ufl import div, dot, grad, inner

from dolfinx_el.solvers.assembly.compiler import quick_form

# ICNTL: the AMF ordering, no search for pairs of pivots, and room for delayed ones.
MUMPS = {7: 2, 12: 1, 14: 200}
PIVOT_THRESHOLD = 1e-6  # MUMPS's 0.01 delays most pressures, and so adds fill
PRESSURE_PIVOT = -1e-13  # lets an LU do without pivoting. The iteration removes its effect
SMALL = 10_000  # unknowns, up to which minimum degree orders better than nested dissection
STEP_TOLERANCE = 0.1  # of the prediction's error, at which a step's iteration stops
LU_COST = 25  # in iterations


@dataclass(frozen=True)
class TaylorHood(OnDolfinx):
    """The pair Pₖ–Pₖ₋₁, with the term γ (div u, div v)."""

    degree: int
    gamma: float = 0.0
    takes_curved_cells = True

    def __str__(self):
        return f"P{self.degree}–P{self.degree - 1}" + f", γ = {self.gamma:g}" * bool(self.gamma)

    def stokes(self, mesh, nu):
        """Return the velocity of the vortex, by an LDLᵀ factorisation."""
        pair = Pair(mesh, self.degree, 1.0, self.gamma / nu, is_closed=True)
        load = dot(vortex_force(mesh, nu), pair.v) * ufl.dx(degree=self.degree + 5)
        solve, b = pair.factorise(pair.stokes, "cholesky"), pair.vector(quick_form(load))
        x = solve(b)
        if nu < 1:  # one step of iterative refinement, against the large pressure's round-off
            x += solve(b - pair.stokes @ x)
        return pair.velocity(x)

    def steady(self, mesh, flow):
        """Return the force on the cylinder in a steady flow."""
        pair = Pair(mesh, self.degree, flow.nu, self.gamma, is_closed=False)
        x, u = flow.amplitude(0) * pair.profile(flow), pair.u
        term = dot(grad(u) * u, pair.v) * pair.fine_dx
        convection, jacobian = quick_form(term), quick_form(ufl.derivative(term, u))

        def residual():
            pair.velocity(x)
            return pair.stokes @ x + pair.vector(convection)

        def factorise():
            pair.velocity(x)
            return pair.factorise(pair.stokes + pair.padded(matrix_of(jacobian)))

        lagged_newton(x, residual, factorise)
        return -pair.on_cylinder @ residual()

    def steps(self, mesh, flow, dt):
        """Step by BDF3 with an extrapolated wind, and yield as `Ours.steps` does.

        As in this package, a step assembles no matrix: it corrects its prediction with an old LU,
        and Anderson's acceleration, until the correction is small.
        """
        pair = Pair(mesh, self.degree, flow.nu, self.gamma, is_closed=flow.is_exact)
        wind, profile = fem.Function(pair.V), pair.profile(flow)
        action = quick_form(dot(grad(pair.u) * wind, pair.v) * pair.fine_dx)
        convection = quick_form(dot(wind, grad(pair.s)) * pair.r * pair.fine_dx)
        mass = pair.padded(for_both(matrix_of(quick_form(pair.s * pair.r * pair.dx))))
        past, work, mass_factor = [flow.amplitude(0) * profile], [], 0

        def operator(x):
            pair.velocity(x)
            return constant @ x + pair.vector(action)

        for n in count(1):
            weights = np.divide(DIFFERENCES[:n][-1], dt)
            x = np.dot(PREDICTIONS[len(past) - 1], past)
            x[pair.given] = flow.amplitude(n * dt) * profile[pair.given]
            wind.x.array[:] = x[: pair.velocities]
            if is_new := weights[0] != mass_factor:
                constant = pair.stokes + (mass_factor := weights[0]) * mass
            if is_new or (work[-1] - 1) * len(work) > sum(work) + LU_COST:
                matrix = constant + pair.padded(for_both(matrix_of(convection)))
                solve, work = pair.factorise(matrix, pivoting=not flow.suits_own_lu), []
            memory = mass @ np.dot(weights[1:], past[: len(weights) - 1])
            iterates, corrections = [], []
            for _ in range(30):
                residual = operator(x) + memory
                iterates.append(x - (correction := solve(residual)))
                corrections.append(correction[: pair.velocities])
                first, last = (np.linalg.norm(corrections[i]) for i in (0, -1))
                if last <= STEP_TOLERANCE * first:
                    break
                gaps = np.diff(corrections, axis=0)
                shares = np.linalg.lstsq(gaps @ gaps.T, gaps @ corrections[-1])[0]
                x = iterates[-1] - shares @ np.diff(iterates, axis=0)
            else:
                raise RuntimeError("The step failed.")
            work.append(len(iterates))
            past = [iterates[-1], *past[:3]]
            if len(work) == 1:
                reactions = pair.on_cylinder @ matrix
            force = reactions @ correction - pair.on_cylinder @ residual
            yield pair.velocity(past[0]) if flow.is_exact else force


class Pair:
    """The spaces and the Stokes matrix. A vector holds the velocity's DOFs, then the pressure's."""

    def __init__(self, mesh, degree, nu, gamma, is_closed):
        self.V = V = fem.functionspace(mesh, ("P", degree, (2,)))
        S, Q = (fem.functionspace(mesh, ("P", k)) for k in (degree, degree - 1))
        self.u, self.v, du = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
        self.s, self.r = ufl.TrialFunction(S), ufl.TestFunction(S)  # one component
        self.dx = ufl.dx(degree=2 * degree)
        self.fine_dx = ufl.dx(degree=min(3 * degree - 1, 2 * degree + 2))
        dx = ufl.dx(degree=2 * (degree + mesh.geometry.cmaps[0].degree) - 4)

        A = nu * for_both(matrix_of(quick_form(inner(grad(self.s), grad(self.r)) * dx)))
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

    def factorise(self, matrix, kind="lu", pivoting=True):
        """Return a function that solves with a matrix for the free DOFs.

        With `pivoting` it uses MUMPS. PETSc's own LU factorises more slowly, but solves sooner.
        """
        diagonal = (self.free >= self.velocities) * (1e-300 if pivoting else PRESSURE_PIVOT)
        matrix = matrix[self.free][:, self.free] + sparse.diags_array(diagonal)
        matrix.sort_indices()
        rows, columns = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
        pc, comm = PETSc.PC().create(PETSc.COMM_SELF), PETSc.COMM_SELF
        A = PETSc.Mat().createAIJ(matrix.shape, csr=(rows, columns, matrix.data), comm=comm)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "cholesky")
        pc.setOperators(A)
        pc.setType(kind)
        pc.setFactorSolverType("mumps" if pivoting else "petsc")
        if pivoting:
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsCntl(1, PIVOT_THRESHOLD)
            for control, value in MUMPS.items():
                pc.getFactorMatrix().setMumpsIcntl(control, value)
        else:
            pc.setFactorOrdering("qmd" if len(self.free) < SMALL else "metisnd")
        b, x = A.createVecs()

        def solve(residual):
            b.array[:], solution = residual[self.free], np.zeros(self.size)
            pc.apply(b, x)
            solution[self.free] = x.array_r
            return solution

        return solve


def matrix_of(form):
    """Assemble a bilinear form."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def for_both(matrix):
    """Return the matrix that applies a scalar one to both components."""
    return sparse.kron(matrix, sparse.eye_array(2, format="coo"), format="coo").tocsr()
