"""The LU factorisation of a Jacobian, which is kept to serve later iterates, stages and solves."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.equations.jacobian import Jacobian, JacobianMatrix
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import is_direct
from dolfinx_el.solvers.petsc.options import OWN_LU, Options

# On one rank, PETSc's own LU solves in half of MUMPS's time, and takes three times as long to
# factorise. With n unknowns, that pays after about this many times √n solves. The number is fitted
# to steps with 6,000 to 150,000 unknowns.
_BREAK_EVEN = 0.25
_MOST_UNKNOWNS = 500_000  # above which its larger memory and its 32-bit indices count for more


class LaggedLU:
    """The inverse of some equations' Jacobian A, as it was at an earlier x and σ.

    Args:
        equations: The equations.
        options: The linear solver's settings.
        solver: A solver that is already set up from them. By default, one is made.

    Attributes:
        solver: The linear solver.
        jacobian: A, unless there is no factorisation.
        matrix: Its reduced matrix, with any scaling of the rows.
    """

    def __init__(
        self, equations: Equations, options: Options, solver: PETSc.KSP | None = None
    ) -> None:
        self.equations = equations
        self._options = options
        self._factorisations = 0
        self._solves = 0
        self._inverse = Inverse(equations.unknowns.subspaces, options, solver)
        self.solver = self._inverse.solver
        self.jacobian: Jacobian | None = None
        self.matrix: PETSc.Mat = None
        self._assembler: JacobianMatrix | None = None
        self._scales: FloatArray | float = 1.0

    def factorise(
        self, x: FloatArray, shift: float, edges: bool, row_scales: FloatArray | None = None
    ) -> None:
        """Take the Jacobian at x, with or without the terms on the edges, and scale its rows."""
        self.jacobian = None  # in case the assembly fails
        jacobian = Jacobian(self.equations, x, shift, edges)
        if not (self._assembler and self._assembler.fits(jacobian)):
            self.solver.reset()
            self._assembler = JacobianMatrix(jacobian)
        self.matrix = self._assembler.assemble(jacobian)
        self._scales = 1.0 if row_scales is None else row_scales
        if row_scales is not None:
            left = self.matrix.createVecLeft()
            left.array[:] = row_scales
            self.matrix.diagonalScale(L=left)
            left.destroy()
        self.solver.setOperators(self.matrix)
        self.jacobian = jacobian
        self._factorisations += 1

    def suit_long_run(self) -> None:
        """Change to PETSc's own LU, if the factorisations have served enough solves for that.

        It does not pivot. So this suits only an owner that checks the residual, and that has MUMPS
        to fall back on.
        """
        if not (self.jacobian and self._options.is_default and self.equations.comm.size == 1):
            return
        size = self.matrix.getSize()[0]
        pays = self._solves > _BREAK_EVEN * np.sqrt(size) * self._factorisations
        if pays and 0 < size < _MOST_UNKNOWNS and is_direct(self.solver):
            self.solver.reset()
            self._options = Options(self._options.prefix, {}, OWN_LU)
            with self._options.applied():
                self.solver.setFromOptions()
            self._inverse = Inverse(self.equations.unknowns.subspaces, self._options, self.solver)

    def __call__(self, reduced: FloatArray, transposed: bool = False) -> FloatArray:
        """Return the member of the subspace that A, or its transpose, takes to a reduced vector.

        Raises:
            RuntimeError: If the linear solver fails.
        """
        self._solves += 1
        self.solver.setOperators(self.matrix)  # in place of the exact Jacobian of a Newton step
        return self._inverse.of_reduced(reduced, transposed, self._scales)

    def product(self, change: FloatArray) -> FloatArray:
        """Return A times some values, as a local vector."""
        assert self.jacobian
        return self.jacobian(change)


class BlockLU:
    """The same for a Jacobian's diagonal blocks, each of which spans some successive fields."""

    def __init__(self, blocks: Sequence[LaggedLU]) -> None:
        self.blocks = blocks
        fields = [block.equations.fields for block in blocks]
        self._dofs = np.cumsum([sum(len(f.function.x.array) for f in some) for some in fields])[:-1]
        self._rows = np.cumsum([len(block.equations.row_weights) for block in blocks])[:-1]

    def __call__(self, reduced: FloatArray) -> FloatArray:
        """Return the member of the subspace that the blocks take to a reduced vector."""
        pairs = zip(self.blocks, np.split(reduced, self._rows), strict=True)
        return np.concatenate([block(part) for block, part in pairs])

    def product(self, change: FloatArray) -> FloatArray:
        """Return the blocks times some values, as a local vector."""
        pairs = zip(self.blocks, np.split(change, self._dofs), strict=True)
        return np.concatenate([block.product(part) for block, part in pairs])
