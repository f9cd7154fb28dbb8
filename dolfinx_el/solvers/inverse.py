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
        self._options = options
        self._unknowns = Unknowns(subspaces)
        self._b = self._unknowns.create_vector()
        self._x = self._unknowns.create_vector()
        self._load: PETSc.Vec | None = None
        self._factorised: object = None  # the last solve's matrices, if it was direct and good
        self.solver = solver or PETSc.KSP().create(self._unknowns.comm)
        if not solver:
            self.solver.setOptionsPrefix(options.prefix)
            with options.applied():
                self.solver.setFromOptions()

    def __call__(self, *residuals: FloatArray | None) -> FloatArray:
        """Return the solution for the first blocks' assembled residuals. None stands for zero."""
        self._unknowns.reduce(residuals, self._b)
        return self.of_reduced(self._b.array_r.copy())

    def of_reduced(
        self, reduced: FloatArray, transposed: bool = False, row_scales: FloatArray | float = 1.0
    ) -> FloatArray:
        """Return P x for the x that balances a reduced vector, with one block after another.

        Args:
            reduced: This rank's entries. If they are not all finite, the result is NaN.
            transposed: Whether to solve with the matrix's transpose.
            row_scales: The factors of the rows of the solver's matrix, beside those of PᵀAP.

        Raises:
            RuntimeError: If the solver fails.
        """
        self._b.array[:] = reduced if transposed else row_scales * reduced
        if 0 < (size := self._b.norm()) < np.inf:
            self.solve(self._b, self._x, transposed)
        else:
            self._x.array[:] = np.nan if size else 0.0
        if transposed:
            self._x.array[:] *= row_scales
        return np.concatenate(self._unknowns.expand(self._x))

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
        load = b.copy(self._load)
        self._load = None
        (self.solver.solveTranspose if transposed else self.solver.solve)(load, x)
        self._load = load
