"""A scalar's diffusivity and capacity, with the checks that they make sense."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere, collective, concatenated
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.problems.scalars.coefficient import Coefficient
from dolfinx_el.problems.scalars.scalar import Scalar
from dolfinx_el.snapshot import Snapshot, holds
from dolfinx_el.spaces.data import Data

_DIFFUSIVITY = "The diffusivity"
_CAPACITY = "The capacity"


class Material:
    """Those two, as they were last read.

    Args:
        scalar: The scalar.
        triangulation: Its mesh.
        unknowns: The velocity and all the scalars.
        time: The Constant that holds the time, unless the flow is steady.
        has_own_diffusion: Whether the scalar's `terms` have a flux, which may stand in for κ's.

    Attributes:
        diffusivity: κ, a scalar or a tensor.
        capacity: c.
        capacities: The mean of c in each cell. It is another array whenever c has changed.
    """

    def __init__(
        self,
        scalar: Scalar,
        triangulation: Triangulation,
        unknowns: Sequence[fem.Function],
        time: fem.Constant | None,
        has_own_diffusion: bool,
    ) -> None:
        t = None if time is None else float(time)
        k = scalar.ufl_element().degree
        self._scalar = scalar
        self._comm = triangulation.comm
        self._is_steady = time is None
        self._may_vanish = has_own_diffusion or not self._is_steady
        self._variables = [*unknowns] if time is None else [*unknowns, time]
        shape = _shape_of(at_time(scalar.diffusivity, t, _DIFFUSIVITY), triangulation)
        self.diffusivity = Coefficient(
            triangulation, scalar.diffusivity, t, _DIFFUSIVITY, k, is_positive=True, shape=shape
        )
        self._is_unknown = holds(self.diffusivity.expression, unknowns)
        capacity = self._steady_capacity(t)
        self.capacity = Coefficient(triangulation, capacity, t, _CAPACITY, k, is_positive=True)
        self.capacities: FloatArray = np.zeros(0)
        self._as_checked: Snapshot | None = None  # the capacity

    def read(self, t: float | None) -> None:
        """Read both at a time."""
        self.diffusivity.read(self._scalar.diffusivity, t)
        if not self._is_unknown:  # or else only a solution need make it positive
            self._require_positive_diffusivity()
        self.capacity.read(self._steady_capacity(t), t)
        if self._as_checked and not anywhere(self._comm, self._as_checked.has_changed()):
            return
        lowest = self.capacity.lowest()
        if lowest < 0 or (lowest == 0 and not self._is_steady):
            raise ValueError(
                "The capacity must be positive, or in a steady flow at least zero, but it takes "
                f"the value {lowest:g}."
            )
        self.capacities = self.capacity.means()
        self._as_checked = Snapshot(self.capacity.expression)

    def check_solution(self) -> None:
        """Raise ValueError if the unknowns' present values make the diffusivity unusable."""
        if self._is_unknown:
            self._require_positive_diffusivity()

    def _require_positive_diffusivity(self) -> None:
        lowest = self.diffusivity.lowest()
        if lowest > 0 or (lowest == 0 and self._may_vanish):
            return
        if self.diffusivity.expression.ufl_shape:
            raise ValueError(
                "The diffusivity must be positive definite, or in time at least semidefinite, but "
                f"it has the eigenvalue {lowest:g}."
            )
        raise ValueError(
            f"The diffusivity must be positive, or in time at least zero, but it takes the "
            f"value {lowest:g}."
        )

    def _steady_capacity(self, t: float | None) -> Data:
        """Return the user's capacity, unless it could change within a time step."""
        capacity = self._scalar.capacity
        if holds(capacity, self._variables) or at_time(capacity, t, _CAPACITY) is not capacity:
            raise ValueError(
                "The capacity may vary in space, but cannot depend on the time or on a scalar. "
                "Give it as a Constant or a Function, and change that between steps."
            )
        return capacity


def _shape_of(data: Data, triangulation: Triangulation) -> tuple[int, ...]:
    """Return (2, 2) for data that has two rows at a point, and otherwise ()."""
    if isinstance(data, Expr):
        return (2, 2) if data.ufl_shape == (2, 2) else ()
    value: Any = data
    if callable(data):
        centres = triangulation.map.corners(np.arange(triangulation.size)[:1]).mean(axis=1)
        x = np.append(concatenated(triangulation.comm, centres)[0], 0.0)
        with collective(triangulation.comm):
            value = data(x[:, None].repeat(4, axis=1))
    return (2, 2) if _is_pair(value) and _is_pair(value[0]) else ()


def _is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] == (2,)
    return isinstance(value, list | tuple) and len(value) == 2
