"""The lowest eigenpairs of a variational problem, by SLEPc."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import warn
from dolfinx_el.solvers.assembly.cell_kernel import CellForm
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, Unknowns
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import explain, has_failed, is_direct, with_enough_workspace
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.petsc.options import CHOLESKY, LU, Options, Settings
from dolfinx_el.solvers.rayleigh_ritz import RayleighRitz
from dolfinx_el.spaces.subspace import ConstrainedSubspace

NOT_HOMOGENEOUS = "An eigenproblem cannot have non-zero boundary data. Give zero values."
_LINEAR = {**CHOLESKY, "ksp_gmres_restart": 200}  # GMRES serves any other preconditioner
_DEFAULTS = {f"st_{key}": value for key, value in _LINEAR.items()} | {"eps_tol": 1e-10}


class Eigensolver:
    """Solves a(u, v) = λ (u, v) on a subspace, for a symmetric, positive semi-definite form.

    Args:
        in_cells: Gives a and the mass for the C kernel. Without it, DOLFINx assembles them.

    Attributes:
        solver: SLEPc's solver. It sees the eigenvalues divided by the scale given to `solve`.
    """

    _defaults: Settings = _DEFAULTS
    _problem_type = SLEPc.EPS.ProblemType.GHEP

    def __init__(
        self,
        a: ufl.Form,
        subspace: ConstrainedSubspace,
        prefix: str,
        options: Settings | None,
        in_cells: Callable[[], Sequence[CellForm]] | None = None,
    ) -> None:
        collect_and_watch(self, subspace.space.mesh)
        self._subspace = subspace
        self._unknowns = Unknowns([subspace])
        v, u = a.arguments()
        self._in_cells = in_cells
        self._forms = [
            ReducedForm(None if in_cells else quick_form(form), subspace, subspace)
            for form in (a, ufl.inner(u, v) * ufl.dx)
        ]
        self._ritz = RayleighRitz(a, subspace)
        self._options = Options(prefix, self._defaults, options)
        self.solver = SLEPc.EPS().create(subspace.comm)
        self.solver.setOptionsPrefix(prefix)
        self._was_interrupted = False

    def solve(self, k: int, scale: float) -> tuple[FloatArray, list[fem.Function]]:
        """Return the k lowest eigenvalues, ascending, and L²-orthonormal eigenfunctions.

        Args:
            k: How many.
            scale: The rough size of the lowest non-zero eigenvalue.
        """
        size = self._subspace.matrix.getSize()[1]
        if any(other != k for other in self._subspace.comm.allgather(k)):
            raise ValueError("The number of modes k differs between ranks. Give each the same.")
        if not isinstance(k, int | np.integer) or not 1 <= k <= size:
            raise ValueError(
                f"The number of modes k must be an integer from 1 to {size}, the dimension of the "
                f"space, but it is {k!r}. For more modes, refine the mesh."
            )
        if not self._subspace.is_homogeneous():
            raise ValueError(NOT_HOMOGENEOUS)
        in_cells = self._in_cells() if self._in_cells else (None, None)
        stiffness, mass = (
            form.assemble(part.matrices(self._subspace.used_dofs) if part else None)
            for form, part in zip(self._forms, in_cells, strict=True)
        )
        stiffness.scale(1 / scale)
        ksp = self.solver.getST().getKSP()
        pairs: list[tuple[float, PETSc.Vec]] = []

        def attempt() -> None:
            self._set_up(stiffness, mass)
            pairs[:] = self._lowest(int(k), size)
            self._was_interrupted = False

        try:
            with_enough_workspace(ksp, self._options, attempt)
            for value, vector in pairs:
                self._check(stiffness, mass, value, vector, scale)
        except RuntimeError as error:  # SLEPc raises where a KSP would only note the failure
            if has_failed(ksp):
                raise RuntimeError(
                    f"The eigensolver's linear solve failed. {explain(ksp)} Its options take the "
                    "prefix 'st_'."
                ) from error
            raise
        values = scale * np.array([value for value, _ in pairs])
        modes = [self._mode(vector, mass) for _, vector in pairs]
        return self._without_round_off(values, modes, scale), modes

    def _without_round_off(
        self, values: FloatArray, modes: list[fem.Function], scale: float
    ) -> FloatArray:
        """Correct the modes in place for the matrix's round-off, and return their eigenvalues."""
        ksp = self.solver.getST().getKSP()
        if not is_direct(ksp):
            return values
        inverse = Inverse([self._subspace], self._options, ksp)
        return self._ritz.correct(values, modes, scale, inverse)

    def _set_up(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        """Set up shift-and-invert. A solve that was cut short leaves SLEPc in need of a reset."""
        solver = self.solver
        if self._was_interrupted:
            solver.reset()
        self._was_interrupted = True
        solver.setOperators(stiffness, mass)
        solver.setProblemType(self._problem_type)
        solver.setTarget(-1.0)  # below zero, which may be an eigenvalue
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        solver.getST().getKSP().setErrorIfNotConverged(True)  # SLEPc itself does not look
        solver.setDimensions(1, PETSc.DETERMINE)
        solver.setFromOptions()
        solver.setUp()

    def _lowest(self, k: int, size: int) -> list[tuple[float, PETSc.Vec]]:
        """Return the k lowest eigenpairs.

        In exact arithmetic, a Krylov space holds just one vector of a multiple eigenvalue. So
        search again, with those that were found deflated, until nothing lower turns up.
        """
        pairs = self._search(size if k == size - 1 else k, [])
        is_complete = self.solver.getConverged() == size  # as from LAPACK, which cannot deflate
        while len(pairs) < size and not is_complete:
            highest = pairs[k - 1][0]
            more = self._search(1, [vector for _, vector in pairs])
            if more[0][0] >= highest - 1e-9 * abs(highest):
                break
            pairs = sorted(pairs + more, key=lambda pair: pair[0])[:k]
        return pairs[:k]

    def _check(
        self, stiffness: PETSc.Mat, mass: PETSc.Mat, value: float, x: PETSc.Vec, scale: float
    ) -> None:
        """Test A x = λ M x, since SLEPc's own test trusts the linear solver to be exact.

        A rough error in x, as an iterative solver leaves, raises the residual far more than the
        error of λ. So a pair whose Rayleigh quotient confirms λ gets only a warning.
        """
        force = stiffness @ x
        inertia = mass @ x
        size = (abs(value) + 1) * inertia.norm()
        noise = 1e-13 * stiffness.norm(PETSc.NormType.INFINITY) * x.norm()
        residual = ((force - value * inertia).norm() - noise) / size
        if residual <= np.clip(100 * self.solver.getTolerances()[0], 1e-4, 0.1):
            return
        message = (
            f"The eigenpair with λ = {scale * value:.6g} has a relative residual of "
            f"{residual:.1e}. Tighten eps_tol and st_ksp_rtol, give a preconditioner a Krylov "
            "method as st_ksp_type, or leave the solver's options at their defaults."
        )
        if not abs(x.dot(force) / x.dot(inertia) - value) <= 1e-3 * (abs(value) + 1):
            raise RuntimeError(message)
        warn(self._subspace.comm, message)

    def _search(self, count: int, known: list[PETSc.Vec]) -> list[tuple[float, PETSc.Vec]]:
        """Return the lowest eigenpairs that are orthogonal to the known vectors."""
        solver = self.solver
        room = self._subspace.matrix.getSize()[1] - len(known)
        solver.setDimensions(count, min(room, max(2 * count, count + 15)))
        if known:
            solver.setDeflationSpace(known)
        start = self._unknowns.create_vector()
        random = np.random.default_rng([len(known), start.comm.rank])
        start.array[:] = random.normal(size=start.local_size)
        solver.setInitialSpace(start)
        solver.solve()
        if solver.getConverged() < count:
            raise RuntimeError(
                f"The eigensolver did not converge: it found {solver.getConverged()} of {count} "
                f"modes in {solver.getIterationNumber()} iterations. Raise the option eps_max_it, "
                "loosen eps_tol, or ask for fewer modes."
            )
        vectors = [start.duplicate() for _ in range(count)]
        pairs = [(solver.getEigenpair(i, vector).real, vector) for i, vector in enumerate(vectors)]
        return sorted(pairs, key=lambda pair: pair[0])

    def _mode(self, x: PETSc.Vec, mass: PETSc.Mat) -> fem.Function:
        u = fem.Function(self._subspace.space, name="mode")
        self._unknowns.add(x, [u])
        u.x.array[:] /= np.sqrt(x.dot(mass @ x))
        return u


class NonsymmetricEigensolver(Eigensolver):
    """One for a form that is nearly symmetric. Its modes are normalised, but not orthogonal.

    A complex pair gives its real part twice, with its mode's real and imaginary parts.
    """

    _defaults = {f"st_{key}": value for key, value in LU.items()} | {"eps_tol": 1e-10}
    _problem_type = SLEPc.EPS.ProblemType.GNHEP

    def _lowest(self, k: int, size: int) -> list[tuple[float, PETSc.Vec]]:
        """Return the k lowest eigenpairs.

        A deflated search gives no eigenvectors here, but it does extend an invariant subspace.
        """
        basis: list[PETSc.Vec] = []
        values: list[float] = []
        while len(basis) < size:
            lowest = self._search(1 if basis else k, basis)[0][0]
            if basis and lowest >= (highest := sorted(values)[k - 1]) - 1e-9 * abs(highest):
                break
            for index in range(self.solver.getConverged()):
                real, imaginary = self._unknowns.create_vector(), self._unknowns.create_vector()
                value = self.solver.getEigenpair(index, real, imaginary)
                values.append(value.real)
                basis.append(real if value.imag >= 0 else imaginary)
        return self._pairs_in(basis)[:k]

    def _pairs_in(self, basis: list[PETSc.Vec]) -> list[tuple[float, PETSc.Vec]]:
        """Return the eigenpairs in an invariant subspace, ascending."""
        stiffness, mass = (
            np.array([(matrix @ x).mDot(basis) for x in basis]).T
            for matrix in self.solver.getOperators()
        )
        values, vectors = self._subspace.comm.bcast(np.linalg.eig(np.linalg.solve(mass, stiffness)))
        pairs = []
        for value, weights in zip(values, vectors.T, strict=True):
            x = self._unknowns.create_vector()
            x.zeroEntries()
            x.maxpy(weights.real if value.imag >= 0 else weights.imag, basis)
            pairs.append((float(value.real), x))
        return sorted(pairs, key=lambda pair: pair[0])

    def _check(self, *_: object) -> None:
        """Trust SLEPc, since the part of a complex mode solves no real eigenproblem."""

    def _without_round_off(self, values: FloatArray, *_: object) -> FloatArray:
        """Leave the pairs as they are, since Rayleigh and Ritz's method needs symmetry."""
        return values
