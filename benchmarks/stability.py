"""The onset of instability in published flows, and a race to an eigenvalue against Taylor–Hood.

python benchmarks/stability.py [--quick] [onset hopf expansion eigenvalue]

Times are the process's CPU time, on one rank.
"""

import argparse
import time
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np
import published
import stability_cases as flows
import ufl
from dolfinx import fem
from iterations import lagged_newton
from race import Run, climb, header, row, target
from scipy import optimize, sparse
from taylor_hood_pair import MUMPS, PIVOT_THRESHOLD, Pair, for_both, matrix_of

import dolfinx_el as el
from dolfinx_el.solvers.assembly.compiler import quick_form

METIS = 5  # of MUMPS's orderings, the fastest for the peer on these meshes
GOOD_SHIFT = 0.74j  # within 0.006 of the cylinder's eigenvalue at Re 47
# That eigenvalue, by E5 on `cylinder_mesh(40)`. The rotational form with 36 edges differs by 6e-7.
CYLINDER_EIGENVALUE = 0.0011920 + 0.7341659j


class Peer:
    """A steady flow by Taylor–Hood elements, with its eigenvalues by SLEPc's shift-and-invert.

    `velocity` gives the values on all the boundary but the outlet, and the first guess within.
    """

    def __init__(self, mesh, degree, velocity, outlet):
        self.pair = pair = Pair(mesh, degree, 1.0, 0.0, is_closed=False)
        pair.mumps = MUMPS | {7: METIS}
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        facets = facets[~outlet(dolfinx.mesh.compute_midpoints(mesh, 1, facets).T)]
        given = (2 * fem.locate_dofs_topological(pair.V, 1, facets)[:, None] + [0, 1]).ravel()
        pair.free = np.setdiff1d(np.arange(pair.size), given)
        self.x = np.zeros(pair.size)
        self.x[: pair.velocities] = velocity(pair.V.tabulate_dof_coordinates().T).T.ravel()
        self.viscous = pair.padded(pair.stokes[: pair.velocities, : pair.velocities])
        term = ufl.dot(ufl.grad(pair.u) * pair.u, pair.v) * pair.fine_dx
        self.forms = quick_form(term), quick_form(ufl.derivative(term, pair.u))

    def solve(self, reynolds):
        """Solve from the last flow."""
        pair = self.pair
        self.stokes = pair.stokes + (1 / reynolds - 1) * self.viscous

        def residual():
            pair.velocity(self.x)
            return self.stokes @ self.x + pair.vector(self.forms[0])

        lagged_newton(self.x, residual, lambda: pair.factorise(self.jacobian()))
        return pair.velocity(self.x)

    def jacobian(self):
        """Return the matrix on all DOFs."""
        self.pair.velocity(self.x)
        return self.stokes + self.pair.padded(matrix_of(self.forms[1]))

    def eigenpair(self, shift):
        """Return the eigenvalue nearest to a shift, and its vector on the free DOFs.

        PETSc is real here, so a complex shift doubles the matrix, as it does in this package.
        """
        pair, free = self.pair, self.pair.free
        mass = pair.padded(for_both(matrix_of(quick_form(pair.s * pair.r * pair.dx))))[free][
            :, free
        ]
        matrix = -self.jacobian()[free][:, free] - shift.real * mass
        if shift.imag:
            matrix = sparse.block_array([[matrix, shift.imag * mass], [-shift.imag * mass, matrix]])
            mass = sparse.block_diag([mass, mass])
        solver = SLEPc.EPS().create(MPI.COMM_SELF)
        matrices = [to_petsc(matrix + 1e-300 * sparse.eye_array(mass.shape[0])), to_petsc(mass)]
        solver.setOperators(*matrices)
        solver.setTarget(0.0)
        solver.setDimensions(1, 12)
        solver.setTolerances(1e-6)
        solver.getST().setType("sinvert")
        solver.setOptionsPrefix("peer_")
        options = PETSc.Options("peer_st_")
        options["ksp_type"] = "preonly"
        options["pc_type"] = "lu"
        options["pc_factor_mat_solver_type"] = "mumps"
        options["mat_mumps_cntl_1"] = PIVOT_THRESHOLD
        for control, value in pair.mumps.items():
            options[f"mat_mumps_icntl_{control}"] = value
        solver.setFromOptions()
        solver.solve()
        real, imaginary = matrices[0].createVecs()
        offset = solver.getEigenpair(0, real, imaginary)
        vector = real.array + 1j * imaginary.array
        if shift.imag:  # Of the two conjugate eigenvalues, one is that of the complex matrix.
            first, second = np.split(vector, 2)
            if np.linalg.norm(first + 1j * second) < np.linalg.norm(first - 1j * second):
                offset, first = offset.conjugate(), first.conj()
            vector = first
        return shift + offset, vector


def to_petsc(matrix):
    """Return a SciPy matrix as PETSc's."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    rows, columns = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJ(matrix.shape, csr=(rows, columns, matrix.data), comm=MPI.COMM_SELF)


def cells(problem):
    """Return the number of a problem's cells."""
    return problem.V.mesh.topology.index_map(2).size_global


def onset(quick):
    """The onset of shedding behind a free cylinder, with E5."""
    yield header("Cells", "Quantity", "Computed", "Published", "Off by", "Seconds")
    problem, reynolds = flows.cylinder(flows.cylinder_mesh(10 if quick else 16))
    start = time.process_time()
    value, eigenvalue = problem.critical(reynolds, (45, 50))
    seconds = time.process_time() - start
    computed = value, eigenvalue.imag / (2 * np.pi)
    for (name, known), ours in zip(published.CYLINDER_ONSET.items(), computed, strict=True):
        off = f"{abs(ours / known - 1):.2%}"
        yield row(cells(problem), name, f"{ours:.5g}", known, off, f"{seconds:.0f}")


def hopf(quick):
    """The rightmost eigenvalue of the regularised cavity, with E5 and no hint."""
    yield header("Cells", "Re", "Eigenvalue", "Seconds")
    problem = flows.cavity(14 if quick else 20, 10_000)
    for reynolds in 10_000, 10_500:
        problem.nu = 1 / reynolds
        problem.solve()
        start = time.process_time()
        (value,), _ = problem.eigenvalues()
        yield row(cells(problem), reynolds, f"{value:.5f}", f"{time.process_time() - start:.1f}")


def expansion(quick):
    """The pitchfork in a 1:3 expansion, and the asymmetric flow at Re 100 from its mode."""
    yield header("Elements", "Cells", "Critical Re", "Cross flow on the axis at x = 5")
    probe = [[5.0, 0.0]]
    problem, reynolds = flows.expansion(flows.expansion_mesh(3 if quick else 5))
    value, _ = problem.critical(reynolds, (70, 100))
    reynolds.value = 100
    u, _ = problem.solve()
    mode = problem.eigenvalues()[1][0].real.u
    u, _ = problem.solve(guess=u + mode)
    yield row("E3", cells(problem), f"{value:.2f}", f"{abs(el.evaluate(u, probe)[0, 1]):.5f}")

    mesh = flows.expansion_mesh(4 if quick else 7)
    peer = Peer(mesh, 3, flows.jet, flows.at(0, flows.STEP_OUTLET))

    def growth(reynolds):
        peer.solve(reynolds)
        return peer.eigenpair(0.01 + 0j)[0].real

    for reynolds in 20, 50:
        peer.solve(reynolds)
    value = optimize.newton(growth, 78, x1=84, tol=1e-3)
    peer.solve(100)
    mode = np.zeros_like(peer.x)
    mode[peer.pair.free] = peer.eigenpair(0.01 + 0j)[1].real
    peer.x += mode / el.norm(peer.pair.velocity(mode))
    across = abs(el.evaluate(peer.solve(100), probe)[0, 1])
    yield row("P3–P2", mesh.topology.index_map(2).size_global, f"{value:.2f}", f"{across:.5f}")


def by_ours(convection, near, mesh):
    """Return the free cylinder's eigenvalue at Re 47, by E5."""
    problem, _ = flows.cylinder(mesh, convection)
    problem.solve()
    return problem.eigenvalues(near=near)[0][0]


def by_peer(degree, mesh):
    """Return it by Taylor–Hood elements."""
    peer = Peer(mesh, degree, flows.stream, flows.at(0, flows.DOWNSTREAM))
    peer.solve(47)
    return peer.eigenpair(GOOD_SHIFT)[0]


RACERS = {
    "**E5**, with no hint": partial(by_ours, "upwind", None),
    "**E5**, with the shift": partial(by_ours, "upwind", GOOD_SHIFT),
    "**E5**, rotational, with the shift": partial(by_ours, "rotational", GOOD_SHIFT),
    **{f"P{k}–P{k - 1}, with the shift": partial(by_peer, k) for k in (5, 4, 3)},
}


def race(name, tolerance):
    """Return a racer's time to the eigenvalue, and its row of the table."""

    def run(edges, _):
        mesh = flows.cylinder_mesh(edges)
        start = time.process_time()
        try:
            error = abs(RACERS[name](mesh) - CYLINDER_EIGENVALUE)
        except RuntimeError:  # Newton's method may fail on a mesh that is too coarse
            error = np.inf
        rung = f"{mesh.topology.index_map(2).size_global:,} cells"
        return Run(rung, time.process_time() - start, (error / tolerance,))

    run(10, None)  # compiles the forms
    finish = climb(run, [12, 16, 20, 24, 28, 32, 40], limit=15 if "hint" in name else 6)
    error = f"{finish.run.errors[0] * tolerance:.1e}"
    return finish.seconds, row(name, finish, finish.run.rung, error)


def eigenvalue(quick):
    """The time from a mesh to the free cylinder's eigenvalue at Re 47, within 1e-5."""
    yield header("Solver", "Seconds", "Mesh", "Error")
    times = []
    for name in RACERS:
        seconds, line = race(name, 1e-3 if quick else 1e-5)
        times.append(seconds)
        yield line
    yield ""
    yield target(
        "Taylor–Hood's time over ours, with the shift", min(times[3:]) / min(times[1:3]), 3
    )
    yield target("The same, where only Taylor–Hood has it", min(times[3:]) / times[0])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (onset, hopf, expansion, eigenvalue)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="coarser meshes")
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}\n")
        for line in parts[name](options.quick):
            print(line, flush=True)
