"""The matrices of (J + λ M) x = 0, and the operator (J + σ M)⁻¹ M, whose eigenvalue is 1 / (σ − λ).

Vectors are NumPy arrays of this rank's coefficients. They may be complex, though PETSc is real.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import largest, total
from dolfinx_el.solvers.assembly.reduced import join_blocks
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.equations.jacobian import Jacobian, JacobianMatrix
from dolfinx_el.solvers.petsc.failures import solve_or_explain
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.petsc.options import LU, SHARED_LU, Options

_HUGE = 2.0**200  # a σ at which J + σ M is σ M to the last digit


class Pencil:
    """The exact Jacobian J of some equations at the values x, and their mass matrix M.

    Attributes:
        jacobian: J, as an operator on values.
        fields: The field of each unknown.
        has_mass: Which unknowns have a time derivative.
        size: How many have one, on all ranks. It is the number of eigenvalues.
    """

    def __init__(self, equations: Equations, x: FloatArray) -> None:
        collect_and_watch(self, equations.fields[0].function.function_space.mesh)
        self.equations = equations
        self.comm = equations.comm
        heavy = Jacobian(equations, x, _HUGE, edges=False)
        self.jacobian = Jacobian(equations, x, 0.0)
        self.M = JacobianMatrix(heavy).assemble(heavy)
        self.M.scale(1 / _HUGE)
        self.J = JacobianMatrix(self.jacobian).assemble(self.jacobian)
        self._x, self._y = self.M.createVecs()

        counts = [len(part) for part in equations.unknowns.split(self._x.array_r)]
        self.fields = np.arange(len(counts)).repeat(counts)
        masses, stiffnesses = (matrix.getDiagonal().array_r.copy() for matrix in (self.M, self.J))
        self.has_mass = masses > np.abs(stiffnesses) / np.sqrt(_HUGE)
        self.size = int(total(self.comm, self.has_mass.sum()))
        self._diagonal = np.where(self.has_mass, masses, np.inf)
        self._rates = np.abs(stiffnesses) / self._diagonal
        self._random = np.random.default_rng(self.comm.rank)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return M x."""
        if np.iscomplexobj(x):
            return self.mass(x.real) + 1j * self.mass(x.imag)
        return self._times(self.M, x)

    def norms(self, x: FloatArray) -> FloatArray:
        """Return each field's norm in M's inner product."""
        parts = self.equations.unknowns.split(x * self.mass(x) * self.has_mass)
        return np.sqrt(np.abs(total(self.comm, [part.sum() for part in parts])))

    def noise(self) -> FloatArray:
        """Return a new random vector, in which all basis functions have about the same energy."""
        return self._random.normal(size=len(self.fields)) / np.sqrt(self._diagonal)

    def typical_rate(self) -> float:
        """Return the geometric mean of the rates Jᵢᵢ / Mᵢᵢ at which the basis functions decay."""
        logs = np.log(self._rates[self._rates > 0])
        return float(np.exp(np.divide(*total(self.comm, [logs.sum(), len(logs)]))))

    def largest_rate(self) -> float:
        """Return about the largest |λ|, from the largest rows of J's blocks over M's diagonal."""
        indices = range(len(self.equations.fields))
        gains = np.zeros((len(indices), len(indices)))
        for j in indices:
            rows = self._times(self.J, self.noise() * (self.fields == j)) / np.sqrt(self._diagonal)
            gains[:, j] = [largest(self.comm, rows[self.fields == i]) for i in indices]
        return float(np.abs(np.linalg.eigvals(gains)).max())

    def _times(self, matrix: PETSc.Mat, x: FloatArray) -> FloatArray:
        self._x.array[:] = x
        matrix.mult(self._x, self._y)
        return self._y.array_r.copy()


class ShiftInvert:
    """The operator (J + σ M)⁻¹ M, or that with Jᵀ. A complex σ doubles the matrix's size."""

    def __init__(self, pencil: Pencil, shift: complex, transposed: bool) -> None:
        self.pencil = pencil
        self.is_complex = bool(shift.imag)
        self.shift = shift if self.is_complex else shift.real
        matrix = pencil.J.copy()
        if transposed:
            matrix.transpose()
        matrix.axpy(shift.real, pencil.M)
        if self.is_complex:
            coupling = shift.imag * pencil.M
            matrix = join_blocks([[matrix, -coupling], [coupling, matrix]], None)
        # The usual ordering fills the doubled matrix several times as much as SCOTCH's does.
        self._options = Options("stability_", SHARED_LU if self.is_complex else LU, None)
        self._solver = PETSc.KSP().create(pencil.comm)
        self._solver.setOptionsPrefix(self._options.prefix)
        self._solver.setOperators(matrix)
        with self._options.applied():
            self._solver.setFromOptions()
        self._x, self._b = matrix.createVecs()
        solve_or_explain(self._solver, self._options, lambda: self._solver.solve(self._b, self._x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return its product with a vector, which must be real if σ is."""
        self._b.array[:] = self.to_real(self.pencil.mass(x))
        self._solver.solve(self._b, self._x)
        return self.from_real(self._x.array_r)

    def to_real(self, x: np.ndarray) -> FloatArray:
        """Return a vector as PETSc holds it: if σ is complex, with the imaginary part last."""
        return np.concatenate([x.real, x.imag]) if self.is_complex else x

    def from_real(self, x: FloatArray) -> np.ndarray:
        """Return the vector that PETSc holds in this way."""
        half = len(x) // 2
        return x[:half] + 1j * x[half:] if self.is_complex else x.copy()

    def destroy(self) -> None:
        """Free the factors now. On several ranks, Python's collector would not."""
        matrix = self._solver.getOperators()[0]
        self._solver.destroy()
        matrix.destroy()
