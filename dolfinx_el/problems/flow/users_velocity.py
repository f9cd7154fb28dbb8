"""The function in which users see a flow's velocity."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.axisymmetric import projected_space


class UsersVelocity:
    """In a plane flow, that is the unknown itself.

    Attributes:
        function: That function.
    """

    def __init__(self, u: fem.Function) -> None:
        self.function = u

    def update(self) -> None:
        """Have `function` show the unknown's present values."""

    def take_changes(self) -> None:
        """Give the unknown what the user has written into `function` since the last `update`."""

    def new_function(self, values: FloatArray) -> fem.Function:
        """Return what a user is to get of some values of the unknown."""
        u = self.function.copy()
        u.x.array[:] = values
        return u

    def by_unknown(self, by_function: FloatArray) -> FloatArray:
        """Turn a derivative by `function` into that by the unknown. Both are local vectors."""
        return by_function

    def in_unknown[T: (Expr, ufl.Form)](self, expression: T) -> T:
        """Return the same with the unknown in the place of `function`."""
        return expression


class ProjectedVelocity(UsersVelocity):
    """In an axisymmetric flow, it is the unknown's projection, which is finite on the axis."""

    def __init__(self, u: fem.Function) -> None:
        self._u = u
        self._space = projected_space(u.function_space)
        self.function = fem.Function(self._space, name=u.name)
        self._as_shown = self.function.x.array.copy()

    def update(self) -> None:
        """Project the unknown."""
        self._space.project(self._u.x.array, self.function)
        self._as_shown[:] = self.function.x.array

    def take_changes(self) -> None:
        """Recover the unknown, if `function` has been changed."""
        if anywhere(
            self._space.mesh.comm, not np.array_equal(self.function.x.array, self._as_shown)
        ):
            self._u.x.array[:] = self._space.recover(self.function)
            self.update()

    def new_function(self, values: FloatArray) -> fem.Function:
        """Return their projection."""
        u = self.function.copy()
        self._space.project(values, u)
        return u

    def by_unknown(self, by_function: FloatArray) -> FloatArray:
        """Apply the projection's transpose."""
        return self._space.project_transposed(by_function)

    def in_unknown[T: (Expr, ufl.Form)](self, expression: T) -> T:
        """Replace the projection by what it stands for."""
        return ufl.replace(expression, {self.function: self._u})


def users_velocity(u: fem.Function) -> UsersVelocity:
    """Return that of a flow's unknown."""
    return ProjectedVelocity(u) if u.function_space.is_revolved else UsersVelocity(u)
