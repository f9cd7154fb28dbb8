"""A scalar's data of any kind, as something that a form can hold."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.snapshot import Snapshot
from dolfinx_el.spaces.data import Data, Sampler

_ROUND_OFF = 1e-13  # of a tensor's size: an asymmetry or an eigenvalue that is smaller is zero


class Coefficient:
    """Stands for a number by a Constant, and for a function of x by a piecewise polynomial.

    Args:
        triangulation: The mesh.
        data: The data as it is at first. It may later be replaced by more of its kind, unless it
            is UFL, which stands for itself.
        t: The time, or None in a steady problem.
        name: What error messages call it.
        degree: That of the polynomials.
        sides: Where the data holds, if not in the cells.
        is_positive: Whether the polynomials must not undershoot, as they would beside a steep rise.
        shape: That of a value: (), or (2, 2) for a symmetric tensor in the cells.

    Attributes:
        expression: What goes into the forms.
        rule_degree: That of the rule at whose points the data is sampled in the cells.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        data: Data,
        t: float | None,
        name: str,
        degree: int,
        sides: IntArray | None = None,
        is_positive: bool = False,
        shape: tuple[int, ...] = (),
    ) -> None:
        self._triangulation = triangulation
        self.name = name
        self._sides = sides
        self._is_positive = is_positive
        self._shape = shape
        self._given = Snapshot(data)
        self._first = sampler = self._sample(data, t)
        self.rule_degree = 2 * degree + 2
        self._points, weights = ref.quadrature(self.rule_degree)
        if sampler.is_uniform:
            self.expression = fem.Constant(triangulation.mesh, np.zeros(shape))
        elif isinstance(sampler.data, Expr):
            self.expression = sampler.data
        else:
            element = basix.ufl.element("DG", "triangle", degree, basix.LagrangeVariant.gll_warped)
            blocked = basix.ufl.blocked_element(element, shape) if shape else element
            self.expression = fem.Function(fem.functionspace(triangulation.mesh, blocked))
            dofs = self.expression.function_space.dofmap.list
            # `_fit` takes values at Gauss points to those of their L² projection at the nodes.
            if sides is None:
                self._table = element.tabulate(0, self._points)[0]
                root = np.sqrt(weights)
                self._dofs = dofs[: triangulation.size]
            else:
                points = triangulation.reference_points(sides)
                root = np.sqrt(ref.EDGE_WEIGHTS)
                table = element.basix_element.tabulate(0, np.append(points, [0, 0]).reshape(-1, 2))
                table = table[0, :-1, :, 0].reshape(*points.shape[:2], element.dim)
                on_side = np.argsort(-np.abs(table).max(axis=1), axis=1)[:, : degree + 1]
                self._table = np.take_along_axis(table, on_side[:, None], axis=2)
                self._dofs = np.take_along_axis(dofs[cell_of(sides)], on_side, axis=1)
            self._fit = np.linalg.pinv(root[:, None] * self._table) * root
        self.read(data, t)

    def read(self, data: Data, t: float | None) -> None:
        """Give `expression` the data's values at time t."""
        if self.expression is self._first.data and self._given.is_made_of(data):
            return
        sampler = self._sample(data, t)
        if anywhere(self._triangulation.comm, not _is_same_kind(sampler, self._first)):
            raise ValueError(
                f"{self.name} has been replaced by data of another kind, or by other UFL, since "
                "the problem was made. Make a new problem, or change a Constant in place."
            )
        if sampler.is_uniform:
            self.expression.value = sampler.uniform()
        elif self._sides is None:
            values = sampler.in_cells(self._points)
            at_nodes = values @ self._fit.T
            if self._is_positive:
                at_nodes = self._limited(at_nodes, values)
            self._by_node[..., self._dofs] = at_nodes
        else:
            values = sampler.on_sides(self._sides)
            self.expression.x.array[self._dofs] = np.einsum("sdq,sq->sd", self._fit, values)

    def as_input(self, data: Data) -> Input:
        """Return the user's present data, with the way in which it is read."""
        copy = self.expression if self._first.is_uniform else None
        return Input(self.name, data, self._first.shape, self._sides, self.rule_degree, copy)

    def lowest(self) -> float:
        """Return the least value or eigenvalue of `expression` in the cells, on any rank."""
        comm = self._triangulation.comm
        values = self._in_cells()
        if self._shape:
            size = np.abs(values).max(axis=(0, 1))
            if anywhere(comm, np.abs(values[0, 1] - values[1, 0]) > _ROUND_OFF * size):
                raise ValueError(f"{self.name} must be a symmetric tensor, but it is not.")
        lowest = self._least(values).min(initial=np.inf)
        return lowest if self._first.is_uniform else min(comm.allgather(lowest))

    def means(self) -> FloatArray:
        """Return the mean of `expression` on each reference cell, or just one if it is uniform."""
        values = self._in_cells()
        weights = ref.quadrature(self.rule_degree)[1]
        return values[..., 0] if self._first.is_uniform else values @ weights / weights.sum()

    @property
    def _by_node(self) -> FloatArray:
        """A view of the polynomials' DOFs, shape (*shape, nodes)."""
        return np.moveaxis(self.expression.x.array.reshape(-1, *self._shape), 0, -1)

    def _in_cells(self) -> FloatArray:
        """Return the values of `expression`, shape (*shape, cells or 1, points or 1)."""
        if self._first.is_uniform:
            return self.expression.value[..., None, None]
        if self.expression is self._first.data:
            return self._first.in_cells(self._points)
        return self._by_node[..., self._dofs] @ self._table.T

    def _least(self, values: FloatArray) -> FloatArray:
        """Return scalars as they are, and the lower eigenvalues of tensors."""
        if not self._shape:
            return values
        (xx, xy), (_, yy) = values
        middle = (xx + yy) / 2
        lower = middle - np.hypot((xx - yy) / 2, xy)
        return np.where(np.abs(lower) > _ROUND_OFF * middle, lower, 0.0)

    def _limited(self, at_nodes: FloatArray, values: FloatArray) -> FloatArray:
        """Draw each polynomial towards its mean, until it is at least half its least sample.

        This is the limiter of Zhang and Shu (J. Comput. Phys. 229, 2010). It serves for a tensor's
        lower eigenvalue too, since that is a concave function.
        """
        weights = ref.quadrature(self.rule_degree)[1]
        means = (values @ weights / weights.sum())[..., None]
        fitted = np.concatenate([at_nodes, at_nodes @ self._table.T], axis=-1)
        room = self._least(means) - self._least(values).min(axis=1, keepdims=True) / 2
        needed = self._least(means) - self._least(fitted).min(axis=1, keepdims=True)
        shares = np.divide(room, needed, out=np.ones_like(room), where=needed > np.abs(room))
        return means + shares * (at_nodes - means)

    def _sample(self, data: Data, t: float | None) -> Sampler:
        return Sampler(self._triangulation, at_time(data, t, self.name), self._shape, self.name)


def _is_same_kind(new: Sampler, old: Sampler) -> bool:
    is_ufl = any(isinstance(sampler.data, Expr) for sampler in (new, old))
    return not is_ufl and new.is_uniform == old.is_uniform
