"""Checked values of users' data: numbers, functions of x, UFL expressions and DOLFINx objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import adjugate, apply
from dolfinx_el.geometry.triangulation import Triangulation, as_entities
from dolfinx_el.parallel import anywhere, collective, concatenated, warn_if_ranks_differ

type Data = float | Sequence[float] | FloatArray | Callable[..., object] | Expr

_POINTS_PER_BATCH = 2**15  # keeps a function's temporaries in the processor's cache
_SHAPES = "a scalar", "a vector of 2 components, such as (1, 0)", "a 2 × 2 matrix"


@dataclass
class Sampler:
    """Evaluates one piece of data on a mesh.

    A function of x is called equally often on every rank, so it may communicate, and never
    without points: a rank that has none borrows some from another.

    Attributes:
        data: What the user gave.
        shape: The shape that it must have at a point, (), (2,) or (2, 2).
        name: What error messages call it.
    """

    triangulation: Triangulation
    data: Data
    shape: tuple[int, ...]
    name: str

    def __post_init__(self) -> None:
        """Reduce the data to an array, a function of x, or a UFL expression on the mesh."""
        with collective(self.triangulation.comm):
            data = self.data
            if isinstance(data, tuple | list) and _has_ufl(data):
                data = ufl.as_tensor(data)
            if isinstance(data, fem.Constant):
                data = data.value
            elif isinstance(data, Expr):
                self._check_shape(data.ufl_shape)
                if set(extract_domains(data)) - {self.triangulation.mesh.ufl_domain()}:
                    raise ValueError(
                        f"{self.name} lives on another mesh. Interpolate it to this one, or give "
                        "`lambda x: dolfinx_el.evaluate(u, x[:2].T).T`."
                    )
                data = _numbers_if_plain(data)
            if not callable(data):
                data = self._real(data)
                self._check_shape(data.shape)
                self._check_finite(data)
        self.data = data
        self._expressions: dict[tuple[float, ...], fem.Expression] = {}  # by their points

    @property
    def is_uniform(self) -> bool:
        """Whether the data is the same at every point."""
        return isinstance(self.data, np.ndarray)

    def as_ufl(self) -> Expr:
        """Return data that is a UFL expression, as its values on sides are."""
        assert isinstance(self.data, Expr)
        return self.data

    def uniform(self) -> FloatArray:
        """Return the value of data that has to be the same at every point."""
        if not isinstance(self.data, np.ndarray):
            raise ValueError(f"{self.name} must be plain numbers or a Constant: it cannot vary.")
        self._compare_ranks()
        return self.data

    @property
    def interpolation_order(self) -> int:
        """The order in h of the error in an edge's mean, if the data has a Function; else 0."""
        if not isinstance(self.data, Expr):
            return 0
        functions = ufl.algorithms.extract_coefficients(self.data)
        return min(
            (max(f.ufl_element().embedded_subdegree, 0) // 2 * 2 + 2 for f in functions), default=0
        )

    @cached_property
    def polynomial_degree(self) -> int | None:
        """The degree on the reference cell, if the data is plainly a polynomial there."""
        return 0 if self.is_uniform else _degree(self.data) if _is_ufl(self.data) else None

    def in_cells(
        self,
        points: FloatArray,
        weights: FloatArray | None = None,
        cells: IntArray | None = None,
        piola: bool = False,
    ) -> FloatArray:
        """Return values at reference points in owned cells, or weighted sums of them.

        Args:
            points: Reference coordinates, shape (points, 2).
            weights: A column for each sum, shape (points, sums). By default, the identity.
            cells: The cells. By default, all that this rank owns.
            piola: Whether to pull the vectors back to the reference cell first, as velocities.

        Returns:
            Shape (*shape, cells, sums).
        """
        weights = np.eye(len(points)) if weights is None else weights
        cells = np.arange(self.triangulation.size) if cells is None else cells
        expression = self._compile(points)
        cell_map = self.triangulation.map
        result = np.empty((*self.shape, len(cells), weights.shape[1]))
        step = max(_POINTS_PER_BATCH // len(points), 1)
        for start in range(0, max(self.triangulation.comm.allgather(len(cells))), step):
            batch = cells[start : start + step]
            locate = partial(cell_map.points, points, batch)
            values = self._evaluate(expression, batch, locate, len(points))
            if piola:
                values = apply(adjugate(cell_map.jacobians(points, batch)), values)
                values *= self.triangulation.body.depths(locate())
            result[..., start : start + step, :] = values @ weights
        self._compare_ranks()
        return result

    def on_sides(self, sides: IntArray, parameters: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return values at `parameters` along each side's edge, shape (*shape, sides, points)."""
        values = self._evaluate(
            self._compile(parameters[:, None]),
            as_entities(sides) if _is_ufl(self.data) else sides,
            partial(self.triangulation.points_along, sides, parameters),
            len(parameters),
        )
        self._compare_ranks()
        return values

    def at(self, x: FloatArray) -> FloatArray:
        """Call a function of x, whose components may be plain numbers, as in (x[1], 0)."""
        assert callable(self.data)
        result = self.data(x)
        if isinstance(result, tuple | list):
            result = _broadcast(result, x[0])
        values = self._real(result)
        if not self.shape and values.shape in ((), (1, x.shape[1])):
            values = np.broadcast_to(values.ravel(), x.shape[1])
        if values.shape != (*self.shape, x.shape[1]):
            raise ValueError(
                f"{self.name} has the wrong shape: for x of shape {x.shape} the function must "
                f"return shape {(*self.shape, x.shape[1])}, not {values.shape}."
            )
        return values

    def _compare_ranks(self) -> None:
        if self.triangulation.comm.size == 1:
            return
        numbers = [self.data] if isinstance(self.data, np.ndarray) else []
        if _is_ufl(self.data):
            numbers = [c.value for c in ufl.algorithms.analysis.extract_constants(self.data)]
        name = self.name if self.is_uniform else f"{self.name} holds a Constant that"
        warn_if_ranks_differ(self.triangulation.comm, name, numbers)

    def _compile(self, points: FloatArray) -> fem.Expression | None:
        if not isinstance(self.data, Expr):
            return None
        key, comm = (points.shape[1], *points.flat), self.triangulation.comm
        try:
            if key not in self._expressions:
                self._expressions[key] = fem.Expression(self.data, points, comm=comm)
            return self._expressions[key]
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"{self.name} cannot be evaluated at points ({error}). It must hold no test or "
                "trial function, no quadrature element, and a facet normal only on the boundary."
            ) from error

    def _evaluate(
        self,
        expression: fem.Expression | None,
        entities: IntArray,
        locate: Callable[[], FloatArray],
        count: int,
    ) -> FloatArray:
        """Evaluate at `count` points of each cell or side, whose coordinates `locate` gives."""
        comm = self.triangulation.comm
        shape = (*self.shape, len(entities), count)
        x = np.zeros((2, 0, count))
        is_function = expression is None and callable(self.data)
        if anywhere(comm, is_function):
            x = locate()
            if anywhere(comm, not len(entities)):
                borrowed = concatenated(comm, x[:, :1].swapaxes(0, 1))[:1].swapaxes(0, 1)
                x = x if len(entities) else borrowed
        with collective(comm):
            if expression is not None and len(entities):
                values = expression.eval(self.triangulation.mesh, entities)
                values = np.moveaxis(values, (0, 1), (-2, -1))
            elif is_function and x.size:
                points = np.zeros((3, x[0].size))
                points[:2] = x.reshape(2, -1)
                values = self.at(points).reshape(*self.shape, -1, count)[..., : len(entities), :]
            elif self.is_uniform:
                values = np.multiply.outer(np.asarray(self.data), np.ones(shape[-2:]))
            else:
                values = np.zeros(shape)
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
            wanted = _SHAPES[len(self.shape)]
            raise ValueError(f"{self.name} has the wrong shape {shape}. It must be {wanted}.")

    def _check_finite(self, values: FloatArray) -> None:
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self.name} is not finite everywhere. Look for a NaN, a division by zero or the "
                "root of a negative number in it."
            )


def _numbers_if_plain(expression: Expr) -> Expr | FloatArray:
    """Return the value of an expression that lies on no mesh, once its derivatives are taken.

    DOLFINx cannot evaluate such a one, as the Laplacian of a parabola is.
    """
    has_derivatives = ufl.algorithms.extract_type(expression, ufl.classes.Derivative)
    expanded = ufl.algorithms.expand_derivatives(expression) if has_derivatives else expression
    if extract_domains(expanded):
        return expression
    entries = [expanded((), component=index) for index in np.ndindex(expression.ufl_shape)]
    return np.reshape(entries, expression.ufl_shape)


def _is_ufl(data: object) -> bool:
    return isinstance(data, Expr)


def _has_ufl(data: object) -> bool:
    return any(map(_has_ufl, data)) if isinstance(data, tuple | list) else _is_ufl(data)


def _broadcast(components: Sequence, like: FloatArray) -> Sequence[np.ndarray]:
    """Give the components of a vector, or of a matrix's rows, a value at every point."""
    parts = [_broadcast(part, like) if _is_row(part, like) else part for part in components]
    return np.broadcast_arrays(*parts, like)[:-1]


def _is_row(part: object, like: FloatArray) -> bool:
    """Tell a matrix's row from a component that is a list of one number for each point."""
    if not isinstance(part, tuple | list):
        return False
    return len(part) != len(like) or any(map(np.ndim, part))


def _degree(node: Expr) -> int | None:
    """Return the degree of sums and products of constants and Lagrange functions, or else None."""
    kinds = ufl.classes
    if isinstance(node, kinds.ConstantValue | kinds.Constant | kinds.MultiIndex):
        return 0
    if isinstance(node, fem.Function):
        element = node.ufl_element()
        is_plain = element.pullback == ufl.identity_pullback and element.family_name == "P"
        return element.degree if is_plain else None
    linear = kinds.Sum | kinds.ListTensor | kinds.Indexed | kinds.ComponentTensor
    if not isinstance(node, linear | kinds.Product | kinds.Division):
        return None
    degrees = [d for d in map(_degree, node.ufl_operands) if d is not None]
    if len(degrees) < len(node.ufl_operands) or (isinstance(node, kinds.Division) and degrees[1]):
        return None
    return max(degrees) if isinstance(node, linear) else sum(degrees)
