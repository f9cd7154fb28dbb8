"""Essential boundary conditions, and the edge moments that they prescribe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import collective
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace, require_ours
from dolfinx_el.spaces.triangulation import Triangulation, Where

# The curl of a scalar has a normal part given by its value, and a tangential one by its slope.
_VECTOR_PARTS, _SCALAR_PARTS = ("all", "normal", "tangential"), ("all", "value", "slope")


@dataclass(eq=False)
class DirichletBC:
    """An essential condition, read anew at each solve. Create one with `dirichletbc`.

    Attributes:
        selected: Which of the triangulation's boundary sides it holds on.
    """

    value: Data
    selected: BoolArray
    function_space: FunctionSpace
    part: str = "all"
    slope: Data | None = None

    @property
    def fixes_normal(self) -> bool:
        """Whether it gives a velocity's normal trace, or a scalar's value."""
        return self.part not in ("tangential", "slope")

    @property
    def fixes_tangential(self) -> bool:
        """Whether it gives a velocity's tangential mean, or a scalar's mean normal derivative."""
        return self.part not in ("normal", "value")


def dirichletbc(
    value: Data, where: Where, V: FunctionSpace, part: str = "all", *, slope: Data | None = None
) -> DirichletBC:
    """Create an essential boundary condition. Where two give the same part, the later one wins.

    Args:
        value: The whole vector, whichever part is imposed; for "P2+", a scalar.
        where: Local indices of boundary facets, or a marker function of x.
        V: A space from `functionspace`.
        part: "all", "normal" or "tangential"; for "P2+", "all", "value" or "slope".
        slope: For "P2+", the outward normal derivative. By default it is that of `value`.
    """
    require_ours(V, "dolfinx_el.dirichletbc")
    parts = _SCALAR_PARTS if V.family.is_scalar else _VECTOR_PARTS
    if part not in parts:
        raise ValueError(f"Unknown part {part!r}. For {V.family.name}, choose one of {parts}.")
    if slope is not None and not V.family.is_scalar:
        raise ValueError("Only 'P2+' takes a slope. For a velocity, give the vector as `value`.")
    triangulation = V.triangulation()
    bc = DirichletBC(value, triangulation.locate(where), V, part, slope)
    boundary_data(V, triangulation, [bc])  # bad data is best reported on the line that gives it
    return bc


class Constraints(NamedTuple):
    """Which boundary sides have their normal part given, and which their tangential part."""

    normal: BoolArray
    tangential: BoolArray

    @property
    def held(self) -> BoolArray:
        """Which have both: a given velocity, or a clamped edge."""
        return self.normal & self.tangential

    @classmethod
    def of(cls, triangulation: Triangulation, bcs: Sequence[DirichletBC]) -> "Constraints":
        """Return the union of the conditions."""
        normal, tangential = np.zeros((2, len(triangulation.boundary)), dtype=bool)
        for bc in bcs:
            normal |= bc.selected & bc.fixes_normal
            tangential |= bc.selected & bc.fixes_tangential
        return cls(normal, tangential)


class BoundaryData(NamedTuple):
    """What conditions prescribe on each boundary side, in the direction of its edge.

    Attributes:
        normal: The edge's DOFs, shape (sides, DOFs on an edge). A velocity's first is its flux.
        tangential: ∫ v·t, where v is the velocity or the scalar's curl.
        flux_error: How far quadrature and interpolation may have moved the flux.
        flux_scale: The side's length times the speed on it.
        vertex_values: A scalar's value at each local vertex.
    """

    normal: FloatArray
    tangential: FloatArray
    flux_error: FloatArray
    flux_scale: FloatArray
    vertex_values: FloatArray


def boundary_data(
    space: FunctionSpace, triangulation: Triangulation, bcs: Sequence[DirichletBC]
) -> BoundaryData:
    """Evaluate the conditions in order, so that later ones overwrite earlier ones."""
    count, family = len(triangulation.boundary), space.family
    data = BoundaryData(
        np.zeros((count, family.local_dofs(1).shape[1])),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(triangulation.vertices.size if family.is_scalar else 0),
    )
    for bc in bcs:
        value = Sampler(triangulation, bc.value, space.value_shape, "The boundary value")
        (_record_scalar if family.is_scalar else _record_vector)(data, bc, value)
    return data


def _record_vector(data: BoundaryData, bc: DirichletBC, value: Sampler) -> None:
    sides = value.triangulation.boundary[bc.selected]
    tangents = value.triangulation.tangents(sides)
    values = value.on_sides(sides)
    normal = np.einsum("csq,sc->sq", values, ref.clockwise(tangents)) @ ref.EDGE_MOMENTS.T
    if bc.fixes_tangential:
        data.tangential[bc.selected] = np.einsum("csq,sc,q->s", values, tangents, ref.EDGE_WEIGHTS)
    if bc.fixes_normal:
        data.normal[bc.selected] = normal[:, : data.normal.shape[1]]
        lengths = np.linalg.norm(tangents, axis=1)
        data.flux_scale[bc.selected] = lengths * (np.linalg.norm(values, axis=0) @ ref.EDGE_WEIGHTS)
        error = np.abs(normal[:, -2:]).sum(axis=1)
        if order := value.interpolation_order:
            # An interpolant's error, guessed from a power of its relative change along the edge.
            speed = max(value.triangulation.comm.allgather(np.abs(values).max(initial=1e-300)))
            change = np.linalg.norm(values[..., -1] - values[..., 0], axis=0) / speed
            error += lengths * speed * (change / order) ** order
        data.flux_error[bc.selected] = error


def _record_scalar(data: BoundaryData, bc: DirichletBC, value: Sampler) -> None:
    triangulation = value.triangulation
    sides = triangulation.boundary[bc.selected]
    if bc.fixes_normal:
        at_ends, vertices = value.on_sides(sides, np.arange(2.0)), triangulation.end_vertices(sides)
        means = value.on_sides(sides) @ ref.EDGE_WEIGHTS
        data.normal[bc.selected, 0] = 6 * (means - at_ends.mean(axis=1))
        counts = triangulation.vertices.sum_at(vertices)
        sums = triangulation.vertices.sum_at(vertices, at_ends)
        np.divide(sums, counts, out=data.vertex_values, where=counts > 0)
    if bc.fixes_tangential:
        slope = _normal_derivative(value, sides) if bc.slope is None else bc.slope
        means = Sampler(triangulation, slope, (), "The slope").on_sides(sides) @ ref.EDGE_WEIGHTS
        lengths = triangulation.lengths(sides)
        data.tangential[bc.selected] = -triangulation.outward.ravel()[sides] * lengths * means


def _normal_derivative(value: Sampler, sides: IntArray) -> Data:
    """Differentiate scalar data. A function of x is first interpolated on the sides' cells."""
    mesh, field = value.triangulation.mesh, value.data
    if value.is_uniform:
        return 0.0
    if not isinstance(field, ufl.core.expr.Expr):
        field = fem.Function(fem.functionspace(mesh, ("DG", 5)))
        with collective(mesh.comm):
            field.interpolate(value.at, np.unique(sides // 3).astype(np.int32))
    return ufl.dot(ufl.grad(field), ufl.FacetNormal(mesh))
