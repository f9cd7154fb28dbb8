"""Arnoldi's method without restarts, on one of SLEPc's bases.

SLEPc's own solvers stop once enough Ritz values have converged. Here the caller sees all of them,
and also Arnoldi's polynomial p, with v_(m+1) = p(T) v_1. If y is a unit left eigenvector of T for
the eigenvalue θ, then |p(θ) (y, v_1)| = |(y, v_(m+1))| ≤ 1. A random v_1 holds some of every mode,
so no eigenvalue can lie where |p| is large.
"""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.stability.pencil import ShiftInvert

_TOLERANCE = 1e-10  # of a converged Ritz pair's residual, over |θ|
_DEPENDENT = 1e-13  # of a vector: if orthogonalisation leaves less, the basis already holds it
_MULTIPLE = 1e-8  # of θ: a locked eigenvalue that is nearer is the same one


class Ritz(NamedTuple):
    """The Ritz values of one Krylov space, which are the roots of its polynomial p.

    Attributes:
        shift: σ.
        thetas: Those of the operator.
        vectors: Their vectors' coefficients in the basis, as columns.
        has_converged: Which of them are eigenvalues.
        log_scale: The logarithm of p's leading coefficient.
    """

    shift: complex
    thetas: np.ndarray
    vectors: np.ndarray
    has_converged: np.ndarray
    log_scale: float

    @property
    def values(self) -> np.ndarray:
        """The Ritz values as λ."""
        return self.shift - 1 / self.thetas

    def log_polynomial(self, points: np.ndarray) -> FloatArray:
        """Return log |p| at the θ of some λ."""
        distances = np.abs(1 / (self.shift - points[:, None]) - self.thetas)
        return self.log_scale + np.log(distances + np.finfo(float).tiny).sum(axis=1)


class Arnoldi:
    """The Krylov space of a random vector, orthogonal to some known eigenvectors.

    Args:
        operator: T.
        weights: Each field's factor in the norm, which is otherwise M's.
        locked: The known eigenvectors, which must be real if T is.

    Attributes:
        steps: The space's dimension.
        is_exhausted: Whether T maps it into itself, so that all its Ritz values are exact.
    """

    def __init__(
        self, operator: ShiftInvert, weights: FloatArray, locked: Sequence[np.ndarray]
    ) -> None:
        pencil = operator.pencil
        self._operator = operator
        # SLEPc's basis is real. A complex vector v takes two columns, for v and i v.
        self._units = (1, 1j) if operator.is_complex else (1,)
        self._vector = PETSc.Vec().createMPI(
            (len(self._units) * len(pencil.fields), None), comm=pencil.comm
        )
        self._factors = weights[pencil.fields] ** 2
        self._basis = SLEPc.BV().create(pencil.comm)
        self._basis.setSizesFromVec(self._vector, 2)
        self._basis.setType(SLEPc.BV.Type.MAT)
        self._count = 0

        self._reserve(len(locked) + 1)
        for x in locked:
            self._append(x)
        self._locked = self._count
        self._columns = [  # of the Hessenberg matrix
            self._orthogonalise(operator(self._combine(unit)))[0] for unit in np.eye(self._locked)
        ]
        self.steps = 0
        self.is_exhausted = self._locked == pencil.size
        if not self.is_exhausted:
            self._append(pencil.noise() / weights[pencil.fields])

    def extend(self, steps: int) -> Ritz:
        """Take some more steps, and return the Ritz values."""
        self._reserve(self._count + steps)
        for _ in range(steps):
            if self.is_exhausted:
                break
            last = self._combine(np.eye(1, self._count, self._count - 1)[0])
            self._columns.append(self._append(self._operator(last)))
            self.steps += 1
            self.is_exhausted = self._count == len(self._columns)
        block = self._hessenberg()[self._locked :, self._locked :]
        thetas, vectors = scipy.linalg.eig(block[:-1])
        has_converged = np.abs(block[-1] @ vectors) <= _TOLERANCE * np.abs(thetas)
        scale = np.inf if self.is_exhausted else -np.log(np.abs(block.diagonal(-1))).sum()
        return Ritz(self._operator.shift, thetas, vectors, has_converged, scale)

    def eigenvector(self, ritz: Ritz, index: int) -> np.ndarray:
        """Return the vector of one of the last Ritz values."""
        theta, y = ritz.thetas[index], ritz.vectors[:, index]
        own, coupling = np.hsplit(self._hessenberg()[: self._locked], [self._locked])
        inverse = scipy.linalg.pinv(theta * np.eye(self._locked) - own, atol=_MULTIPLE * abs(theta))
        y = np.concatenate([inverse @ coupling @ y, y])
        # One more product gives the right values to the fields without mass, which no norm sees.
        real, imaginary = (self._operator(self._combine(part)) for part in (y.real, y.imag))
        return real + 1j * imaginary

    def destroy(self) -> None:
        """Free the basis now. On several ranks, Python's collector would not."""
        self._basis.destroy()

    def _hessenberg(self) -> np.ndarray:
        size = len(self._columns)
        matrix = np.zeros((size + 1, size), dtype=type(self._units[-1] * 1.0))
        for j, column in enumerate(self._columns):
            matrix[: len(column), j] = column
        return matrix

    def _reserve(self, count: int) -> None:
        self._basis.resize(len(self._units) * (count + 1), True)

    def _combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Return a combination of the first vectors."""
        width = len(self._units)
        first = int(np.argmax(coefficients != 0))
        parts = np.column_stack([coefficients.real, coefficients.imag])[first:, :width]
        self._basis.setActiveColumns(width * first, width * len(coefficients))
        self._basis.multVec(1.0, 0.0, self._vector, parts.ravel())
        return self._operator.from_real(self._vector.array_r)

    def _orthogonalise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x's coefficients in the basis and the rest, by Gram and Schmidt's method twice."""
        operator = self._operator
        width = len(self._units)
        x = x * operator.pencil.has_mass
        coefficients = np.zeros(self._count)
        for _ in range(2 if self._count else 0):
            self._vector.array[:] = operator.to_real(self._factors * operator.pencil.mass(x))
            self._basis.setActiveColumns(0, width * self._count)
            parts = self._basis.dotVec(self._vector).reshape(-1, width) @ self._units
            x = x - self._combine(parts)
            coefficients = coefficients + parts
        return coefficients, x

    def _append(self, x: np.ndarray) -> np.ndarray:
        """Add what is new in x to the basis, and return x's coefficients."""
        pencil = self._operator.pencil
        coefficients, rest = self._orthogonalise(x)
        norm = np.sqrt(abs(total(pencil.comm, np.vdot(rest, self._factors * pencil.mass(rest)))))
        if self._count == pencil.size or norm <= _DEPENDENT * np.linalg.norm(coefficients):
            return np.append(coefficients, 0)
        for column, unit in enumerate(self._units, len(self._units) * self._count):
            self._vector.array[:] = self._operator.to_real(unit / norm * rest)
            self._basis.insertVec(column, self._vector)
        self._count += 1
        return np.append(coefficients, norm)
