"""The lowest eigenpairs of a symmetric variational problem, by SLEPc."""

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.assembly import ReducedForm, Unknowns, integrate
from dolfinx_el.solvers.failures import explain, widen_workspace
from dolfinx_el.solvers.garbage import collect_and_watch
from dolfinx_el.solvers.options import CHOLESKY, Options, Settings
from dolfinx_el.spaces.subspace import ConstrainedSubspace

NOT_HOMOGENEOUS = "An eigenproblem cannot have non-zero boundary data. Give zero values."
_DEFAULTS = {f"st_{key}": value for key, value in CHOLESKY.items()} | {"eps_tol": 1e-10}


class Eigensolver:
    """Solves a(u, v) = λ (u, v) on a subspace, for a symmetric, positive semi-definite form.

    Attributes:
        solver: SLEPc's solver. It sees the eigenvalues divided by the scale given to `solve`.
    """

    def __init__(
        self, a: ufl.Form, subspace: ConstrainedSubspace, prefix: str, options: Settings | None
    ) -> None:
        collect_and_watch(self, subspace.space.mesh)
        self._subspace, self._unknowns = subspace, Unknowns([subspace])
        v, u = a.arguments()
        self._forms = [
            ReducedForm(fem.form(f), subspace, subspace) for f in (a, ufl.inner(u, v) * ufl.dx)
        ]
        self._options = Options(prefix, _DEFAULTS, options)
        self.solver = SLEPc.EPS().create(subspace.comm)
        self.solver.setOptionsPrefix(prefix)

    def solve(self, k: int, scale: float) -> tuple[FloatArray, list[fem.Function]]:
        """Return the k lowest eigenvalues, ascending, and L²-orthonormal eigenfunctions.

        Args:
            k: How many.
            scale: The rough size of the lowest non-zero eigenvalue.
        """
        size = self._subspace.matrix.getSize()[1]
        if not isinstance(k, int | np.integer) or not 1 <= k <= size:
            raise ValueError(
                f"The number of modes k must be an integer from 1 to {size}, the dimension of the "
                f"space, but it is {k!r}. For more modes, refine the mesh."
            )
        self._subspace.incompressible = False  # so that any data gets the error below
        self._subspace.update()
        if not self._subspace.is_homogeneous():
            raise ValueError(NOT_HOMOGENEOUS)
        stiffness, mass = (form.assemble() for form in self._forms)
        stiffness.scale(1 / scale)
        self._factorise(stiffness, mass)
        with self._options.applied():
            pairs = self._search(size if k == size - 1 else int(k), [])
            # One Krylov space holds just one vector of a multiple eigenvalue, but for round-off.
            # So search again, apart from what was found, until nothing lower turns up.
            while len(pairs) < size:
                highest = pairs[k - 1][0]
                more = self._search(1, [vector for _, vector in pairs])
                if more[0][0] >= highest - 1e-9 * abs(highest):
                    break
                pairs = sorted(pairs + more, key=lambda pair: pair[0])[:k]
        values = scale * np.array([value for value, _ in pairs[:k]])
        return values, [self._mode(vector) for _, vector in pairs[:k]]

    def _factorise(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        """Set up shift-and-invert, again with more workspace as long as MUMPS runs short."""
        while True:
            try:
                with self._options.applied():
                    self.solver.setOperators(stiffness, mass)
                    self.solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
                    self.solver.setTarget(-1.0)  # below zero, which may be an eigenvalue
                    self.solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
                    self.solver.getST().setType(SLEPc.ST.Type.SINVERT)
                    self.solver.setDimensions(1, PETSc.DETERMINE)
                    self.solver.setFromOptions()
                    self.solver.setUp()
                return
            except RuntimeError as error:  # SLEPc raises where a KSP would only note the failure
                if "MUMPS" not in str(error):
                    raise
                ksp = self.solver.getST().getKSP()
                ksp.getPC().setFailedReason(PETSc.PC.FailedReason.FACTOR_OTHER)
                if not widen_workspace(ksp, self._options, "st_"):
                    raise RuntimeError(f"The eigensolver failed. {explain(ksp)}") from error
                self.solver.reset()

    def _search(self, count: int, known: list[PETSc.Vec]) -> list[tuple[float, PETSc.Vec]]:
        """Return the lowest eigenpairs that are orthogonal to the known vectors."""
        solver, room = self.solver, self._subspace.matrix.getSize()[1] - len(known)
        solver.setDimensions(count, min(room, max(2 * count, count + 15)))
        if known:
            solver.setDeflationSpace(known)
        start = self._unknowns.create_vector()
        start.array[:] = np.random.default_rng([len(known), start.comm.rank]).normal(
            size=start.local_size
        )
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

    def _mode(self, vector: PETSc.Vec) -> fem.Function:
        u = fem.Function(self._subspace.space, name="mode")
        self._unknowns.add(vector, [u])
        u.x.array[:] /= np.sqrt(integrate(ufl.inner(u, u) * ufl.dx))
        return u
