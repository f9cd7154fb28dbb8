"""Checked values of users' data: numbers, functions of x, UFL expressions and DOLFINx objects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import collective
from dolfinx_el.spaces.triangulation import Triangulation

type Data = float | Sequence[float] | FloatArray | Callable[..., object] | ufl.core.expr.Expr

_POINTS_PER_BATCH = 2**15  # keeps a function's temporaries in the processor's cache


@dataclass
class Sampler:
    """Evaluates one piece of data on a mesh.

    Attributes:
        data: What the user gave.
        shape: The shape that it must have at a point, () or (2,).
        name: What error messages call it.
    """

    triangulation: Triangulation
    data: Data
    shape: tuple[int, ...]
    name: str

    def __post_init__(self) -> None:
        """Reduce the data to an array, a function of x, or a UFL expression on the mesh."""
        data = self.data
        if isinstance(data, tuple | list) and any(isinstance(d, ufl.core.expr.Expr) for d in data):
            data = ufl.as_vector(data)
        if isinstance(data, fem.Constant):
            data = data.value
        elif isinstance(data, ufl.core.expr.Expr):
            self._check_shape(data.ufl_shape)
            domains = ufl.domain.extract_domains(data)
            if not domains:
                data = [data[i](()) for i in range(2)] if self.shape else data(())
            elif set(domains) != {self.triangulation.mesh.ufl_domain()}:
                raise ValueError(f"{self.name} lives on another mesh. Interpolate it to this one.")
        with collective(self.triangulation.comm):
            if not callable(data):
                data = self._real(data)
                self._check_shape(data.shape)
                self._check_finite(data)
        self.data = data

    @property
    def is_uniform(self) -> bool:
        """Whether the data is the same at every point."""
        return isinstance(self.data, np.ndarray)

    @property
    def interpolation_order(self) -> int:
        """The order in h of the error in an edge's mean, if the data has a Function; else 0."""
        if not isinstance(self.data, ufl.core.expr.Expr):
            return 0
        functions = ufl.algorithms.extract_coefficients(self.data)
        return min(
            (max(f.ufl_element().embedded_subdegree, 0) // 2 * 2 + 2 for f in functions), default=0
        )

    def in_cells(self, points: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """Return values at reference points in every owned cell, or weighted sums of them.

        Args:
            points: Reference coordinates, shape (points, 2).
            weights: A column for each sum, shape (points, sums). By default, the identity.

        Returns:
            Shape (*shape, cells, sums).
        """
        weights = np.eye(len(points)) if weights is None else weights
        expression, lam = self._compile(points), ref.barycentric(points)
        result = np.empty((*self.shape, self.triangulation.size, weights.shape[1]))
        with collective(self.triangulation.comm):
            for cells in self._batches(len(points)):
                corners = self.triangulation.corners(cells)
                values = self._evaluate(expression, cells, corners, lam)
                result[..., cells[0] : cells[-1] + 1, :] = values @ weights
        return result

    def on_sides(self, sides: IntArray, parameters: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return values at `parameters` along each side's edge, shape (*shape, sides, points)."""
        expression = self._compile(parameters[:, None])
        with collective(self.triangulation.comm):
            if not len(sides):
                return np.zeros((*self.shape, 0, len(parameters)))
            entities = np.column_stack(np.divmod(sides, 3))
            ends = self.triangulation.end_points(sides)
            return self._evaluate(
                expression, entities, ends, np.array([1 - parameters, parameters])
            )

    def at(self, x: FloatArray) -> FloatArray:
        """Call a function of x, whose components may be plain numbers, as in (x[1], 0)."""
        assert callable(self.data)
        result = self.data(x)
        if isinstance(result, tuple | list):
            result = np.broadcast_arrays(*result, x[0])[:-1]
        values = self._real(result)
        if not self.shape and values.shape in ((), (1, x.shape[1])):
            values = np.broadcast_to(values.ravel(), x.shape[1])
        if values.shape != (*self.shape, x.shape[1]):
            raise ValueError(
                f"{self.name} has the wrong shape: for x of shape {x.shape} the function must "
                f"return shape {(*self.shape, x.shape[1])}, not {values.shape}."
            )
        return values

    def _batches(self, points: int) -> Iterator[IntArray]:
        size, step = self.triangulation.size, _POINTS_PER_BATCH // points
        return (np.arange(start, min(start + step, size)) for start in range(0, size, step))

    def _compile(self, points: FloatArray) -> fem.Expression | None:
        if not isinstance(self.data, ufl.core.expr.Expr):
            return None
        try:
            return fem.Expression(self.data, points, comm=self.triangulation.comm)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"{self.name} cannot be evaluated at points ({error}). It must hold no test or "
                "trial function, no quadrature element, and a facet normal only on the boundary."
            ) from error

    def _evaluate(
        self,
        expression: fem.Expression | None,
        entities: IntArray,
        corners: FloatArray,
        lam: FloatArray,
    ) -> FloatArray:
        """Evaluate on cells or sides with the given corners, at barycentric points `lam`."""
        layout = len(entities), lam.shape[1]
        if expression is not None:
            values = np.moveaxis(
                expression.eval(self.triangulation.mesh, entities), (0, 1), (-2, -1)
            )
        elif callable(self.data):
            x = np.zeros((3, *layout))
            np.matmul(np.ascontiguousarray(corners.transpose(2, 0, 1)), lam, out=x[:2])
            values = self.at(x.reshape(3, -1)).reshape(*self.shape, *layout)
        else:
            values = np.multiply.outer(self.data, np.ones(layout))
        self._check_finite(values)
        return values

    def _real(self, values: object) -> FloatArray:
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{self.name} must be real numbers, a function of x that returns them, a UFL "
                f"expression, a Constant or a Function, not {values!r}."
            )
        return array.astype(float, copy=False)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            wanted = "a vector of 2 components, such as (1, 0)" if self.shape else "a scalar"
            raise ValueError(f"{self.name} has the wrong shape {shape}. It must be {wanted}.")

    def _check_finite(self, values: FloatArray) -> None:
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self.name} is not finite everywhere. Look for a NaN, a division by zero or the "
                "root of a negative number in it."
            )
