"""Essential boundary conditions, and which parts of the trace they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.parallel import anywhere, is_same_everywhere
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace, require_ours

# The curl of a scalar has a normal part given by its value, and a tangential one by its slope.
_VECTOR_PARTS, _SCALAR_PARTS = ("all", "normal", "tangential"), ("all", "value", "slope")
CORNER_ANGLE = 30.0


@dataclass(eq=False)
class DirichletBC:
    """An essential condition, read anew at each solve. Create one with `dirichletbc`.

    Attributes:
        sides: The sides on which it holds. An interior facet has two.
        corner_angle: The least turn, in degrees, that makes a vertex a corner of those sides.
    """

    value: Data
    sides: IntArray
    function_space: FunctionSpace
    part: str = "all"
    slope: Data | None = None
    corner_angle: float = CORNER_ANGLE

    def __post_init__(self) -> None:
        comm, angle = self.function_space.mesh.comm, self.corner_angle
        if not (
            is_same_everywhere(comm, angle) and isinstance(angle, Real) and 0 <= float(angle) <= 90
        ):
            raise ValueError(
                "corner_angle must be a number of degrees from 0 to 90, the same on every rank, "
                f"not {angle!r}. A smaller turn of the boundary counts as a smooth curve."
            )

    @property
    def g(self) -> Data:
        """DOLFINx's name for `value`."""
        return self.value

    @g.setter
    def g(self, value: Data) -> None:
        self.value = value

    @property
    def fixes_normal(self) -> bool:
        """Whether it gives a velocity's normal trace, or a scalar's value."""
        return self.part not in ("tangential", "slope")

    @property
    def fixes_tangential(self) -> bool:
        """Whether it gives a velocity's tangential part, or a scalar's normal derivative."""
        return self.part not in ("normal", "value")


def dirichletbc(
    value: Data,
    where: Where,
    V: FunctionSpace,
    part: str = "all",
    *,
    slope: Data | None = None,
    corner_angle: float = CORNER_ANGLE,
) -> DirichletBC:
    """Create an essential boundary condition. Where two give the same part, the later one wins.

    Args:
        value: The whole vector, whichever part is imposed; for a plate element, a scalar.
        where: Local facet indices, or a marker function of x for boundary facets. An interior
            facet takes the part "all", or a scalar's "value".
        V: A space from `functionspace`.
        part: "all", "normal" or "tangential"; for a plate element, "all", "value" or "slope".
        slope: For a plate element, the outward normal derivative. By default that of `value`.
        corner_angle: Where only one part is given, a boundary that turns by fewer degrees than
            this stands for a smooth curve, whose normal and tangent are meant.
    """
    require_ours(V, "dolfinx_el.dirichletbc")
    parts = _SCALAR_PARTS if V.family.is_scalar else _VECTOR_PARTS
    if part not in parts:
        raise ValueError(f"Unknown part {part!r}. For {V.family.name}, choose one of {parts}.")
    if slope is not None and not V.family.is_scalar:
        raise ValueError("Only a plate element takes a slope. Give a velocity's vector as `value`.")
    triangulation = V.triangulation()
    bc = DirichletBC(value, locate_sides(triangulation, where), V, part, slope, corner_angle)
    # Bad data is best reported on the line that gives it.
    sides = bc.sides
    is_interior = ~np.isin(bc.sides, triangulation.boundary)
    if part not in ("all", "value") and anywhere(V.mesh.comm, is_interior):
        raise ValueError(
            f"The part {part!r} holds only on boundary facets, but `where` selects interior "
            "facets. Give the whole value there, or leave them out."
        )
    Sampler(triangulation, value, V.value_shape, "The boundary value").on_sides(sides)
    if slope is not None:
        Sampler(triangulation, slope, (), "The slope").on_sides(sides)
    return bc


@dataclass(eq=False)
class GivenFluxes:
    """The net flows through periodic sides, in one or two directions. They are read at each solve.

    Attributes:
        entrances: For each, the sides by which it enters.
        gradients: For each, the gradient of a pressure that rises by 1 over its period, and not
            at all over the other, shape (fluxes, 2).
        values: The flows.
    """

    entrances: list[IntArray]
    gradients: FloatArray
    values: FloatArray


@dataclass(eq=False)
class GivenOutflows:
    """The net flows out through some openings, each a set of sides. They are read at each solve."""

    openings: list[IntArray]
    values: FloatArray


@dataclass(eq=False)
class Multipliers:
    """Unknowns without a basis function, which come last, and are there to border a matrix."""

    count: int


class Constraints(NamedTuple):
    """Which of some sides have their normal part given, and which their tangential part."""

    normal: BoolArray
    tangential: BoolArray

    @property
    def held(self) -> BoolArray:
        """Which have both: a given velocity, or a clamped edge."""
        return self.normal & self.tangential

    @classmethod
    def on(cls, sides: IntArray, bcs: Sequence[DirichletBC]) -> "Constraints":
        """Return the union of the conditions."""
        normal, tangential = np.zeros((2, len(sides)), dtype=bool)
        for bc in bcs:
            selected = np.isin(sides, bc.sides)
            normal |= selected & bc.fixes_normal
            tangential |= selected & bc.fixes_tangential
        return cls(normal, tangential)
