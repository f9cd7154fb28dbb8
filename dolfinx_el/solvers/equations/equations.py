"""The equations of several fields as one system, M x′ + R(x) = 0, with R = N − load.

Three kinds of array occur. *Values* x hold the local DOFs of all the fields, one field after
another. A *local* vector holds this rank's contributions to a linear form on the same DOFs. A
*reduced* vector holds that form's values on the basis functions that this rank owns.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import largest, total
from dolfinx_el.solvers.assembly.reduced import Unknowns
from dolfinx_el.solvers.equations.field import Field


class Equations:
    """The system of some fields. Any other field that they hold keeps its present values.

    Attributes:
        unknowns: The layout of reduced vectors.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = list(fields)
        self.comm = fields[0].function.function_space.mesh.comm
        self.unknowns = Unknowns([field.subspace for field in fields])
        self._work = self.unknowns.create_vector()
        ends = accumulate(len(field.function.x.array) for field in fields)
        self._parts = [slice(*bounds) for bounds in pairwise([0, *ends])]

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Return views of each field's part of some values, or of a local vector."""
        return [values[part] for part in self._parts]

    def values(self) -> FloatArray:
        """Return a copy of the values that the fields' functions hold."""
        for field in self.fields:
            field.function.x.scatter_forward()
        return np.concatenate([field.function.x.array for field in self.fields])

    def assign(self, x: FloatArray) -> None:
        """Put values into the fields' functions."""
        for field, part in self._each(x):
            field.function.x.array[:] = part

    def move_to(self, x: FloatArray, shift: float) -> None:
        """Have the fields evaluate σ M x + N(x) and its derivatives at these x and σ.

        Raises:
            ValueError: If data that holds the unknowns is unusable at x.
        """
        self.assign(x)
        for field in self.fields:
            field.shift.value = shift
            field.follow_unknowns()

    def require_usable(self, x: FloatArray) -> None:
        """Raise ValueError if x is no solution to accept, as with a negative diffusivity."""
        self.assign(x)
        for field in self.fields:
            field.require_usable()

    def left_side(self, x: FloatArray, shift: float = 0.0) -> FloatArray:
        """Return σ M x + N(x) as a local vector, or raise as `move_to` does."""
        self.move_to(x, shift)
        return np.concatenate([field.left_side() for field in self.fields])

    def load(self) -> FloatArray:
        """Return the load, as a local vector."""
        return np.concatenate([field.load() for field in self.fields])

    def residual(self, x: FloatArray) -> FloatArray:
        """Return R(x) as a local vector, or raise as `move_to` does."""
        return self.left_side(x) - self.load()

    def mass(self, x: FloatArray) -> FloatArray:
        """Return M x, as a local vector."""
        return np.concatenate([field.mass(part) for field, part in self._each(x)])

    def constrained(self, x: FloatArray) -> FloatArray:
        """Return values that meet the conditions. The change from x is not smooth."""
        return np.concatenate([field.subspace.constrained(part) for field, part in self._each(x)])

    def depends(self, field: int, on: int) -> bool:
        """Return whether one field's equation holds another field."""
        return self.fields[field].block(self.fields[on].function) is not None

    def reduce(self, local: FloatArray) -> FloatArray:
        """Return a local vector's values on the basis functions."""
        assembled = [field.subspace.assemble(part) for field, part in self._each(local)]
        self.unknowns.reduce(assembled, self._work)
        return self._work.array_r.copy()

    def expand(self, coefficients: FloatArray) -> FloatArray:
        """Return the values of a combination of the basis functions."""
        self._work.array[:] = coefficients
        return np.concatenate(self.unknowns.expand(self._work))

    def moments(self, x: FloatArray) -> FloatArray:
        """Return the L² products of x with the test functions, as a local vector."""
        return np.concatenate([field.moments(part) for field, part in self._each(x)])

    def products(self, local: FloatArray, others: Sequence[FloatArray]) -> FloatArray:
        """Return a linear form's value on each of some functions, shape (fields, functions)."""
        return total(self.comm, [[local[part] @ x[part] for x in others] for part in self._parts])

    def norms(self, x: FloatArray) -> FloatArray:
        """Return each field's L² norm."""
        return np.sqrt(np.abs(self.products(self.moments(x), [x])[:, 0]))

    def deviations(self, x: FloatArray, reference: FloatArray | None = None) -> FloatArray:
        """Return x less its fields' levels, or less those of other values.

        A field's size is the norm of that, which does not depend on a temperature's zero.
        """
        others = self.split(x if reference is None else reference)
        pairs = zip(self._each(x), others, strict=True)
        return np.concatenate([part - field.level(other) for (field, part), other in pairs])

    def exceeds(self, change: FloatArray, x: FloatArray, fraction: float) -> bool:
        """Return whether, in any field, a change exceeds a fraction of the largest DOF of x."""
        return any(
            largest(self.comm, change[part]) > fraction * largest(self.comm, x[part])
            for part in self._parts
        )

    def residual_norms(self, reduced: FloatArray) -> FloatArray:
        """Return each field's 2-norm of a reduced vector, for basis functions of equal sizes."""
        parts = self.unknowns.split(self.row_weights * reduced)
        return np.sqrt(total(self.comm, [part @ part for part in parts]))

    @cached_property
    def row_weights(self) -> FloatArray:
        """One over the size of each basis function, without which the rows' units would differ."""
        return np.concatenate([1 / _column_norms(field.subspace.matrix) for field in self.fields])

    @cached_property
    def noise(self) -> FloatArray:
        """Values from −1 to 1 at random, which are the same in every run."""
        values = np.random.default_rng(0).uniform(-1, 1, self._parts[-1].stop)
        for field, part in self._each(values):
            field.subspace.dofs.ghosts.forward(part, overwrite=True)
        return values

    def _each(self, values: FloatArray) -> Iterable[tuple[Field, FloatArray]]:
        return zip(self.fields, self.split(values), strict=True)


def _column_norms(matrix: PETSc.Mat) -> FloatArray:
    """Return the norms of the owned columns of a subspace's matrix, and 1 for a multiplier's."""
    rows = matrix.getAttr("owned rows")
    squares = matrix.createVecRight()
    squares.setValues(rows.indices.astype(PETSc.IntType), rows.data**2, addv=True)
    squares.assemble()
    return np.where(squares.array_r > 0, np.sqrt(squares.array_r), 1.0)
