"""Linear solves with a reduced matrix, for vectors on the unknowns or on the carrier."""

from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.assembly.reduced import Unknowns
from dolfinx_el.solvers.petsc.failures import has_failed, is_direct, solve_or_explain
from dolfinx_el.solvers.petsc.options import Options
from dolfinx_el.spaces.subspace import Subspace


class Inverse:
    """The map P (PᵀAP)⁻¹ Pᵀ, from a residual on the carrier to a function's DOFs.

    Args:
        subspaces: Those of the matrix's blocks.
        options: The solver's settings.
        solver: A solver that is already set up from them. By default, one is made.

    Attributes:
        solver: The linear solver, whose operator the owner sets to PᵀAP.
    """

    def __init__(
        self, subspaces: Sequence[Subspace], options: Options, solver: PETSc.KSP | None = None
    ) -> None:
        self._options, self._unknowns = options, Unknowns(subspaces)
        self._b, self._x = self._unknowns.create_vector(), self._unknowns.create_vector()
        self._load: PETSc.Vec | None = None
        self._factorised: object = None  # the last solve's matrices, if it was direct and good
        self.solver = solver or PETSc.KSP().create(self._unknowns.comm)
        if not solver:
            self.solver.setOptionsPrefix(options.prefix)
            with options.applied():
                self.solver.setFromOptions()

    def __call__(self, residual: FloatArray, transposed: bool = False) -> FloatArray:
        """Return the first block of the solution, for a residual that is zero in the others.

        A residual that is not finite gives NaN.

        Raises:
            RuntimeError: If the solver fails.
        """
        self._unknowns.reduce([residual], self._b)
        if not 0 < (size := self._b.norm()) < np.inf:
            return np.full_like(residual, np.nan if size else 0.0)
        self.solve(self._b, self._x, transposed)
        return self._unknowns.expand(self._x)[0]

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Solve PᵀAP x = b, or raise a RuntimeError that says why that failed."""
        state = [(matrix.id, matrix.stateGet()) for matrix in self.solver.getOperators()]
        if state == self._factorised:  # The solver then needs no options, and seldom fails.
            with suppress(PETSc.Error):
                self._solve(b, x, transposed)
                if not has_failed(self.solver):
                    return
        self._factorised = None
        solve_or_explain(self.solver, self._options, lambda: self._solve(b, x, transposed))
        self._factorised = state if is_direct(self.solver) else None

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        x.zeroEntries()  # which ksp_initial_guess_nonzero would start from
        # If PETSc raises, the load stays locked. So it is a copy, which only a success gives back.
        load, self._load = b.copy(self._load), None
        (self.solver.solveTranspose if transposed else self.solver.solve)(load, x)
        self._load = load
