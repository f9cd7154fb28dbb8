"""The body force and the tractions that drive a flow."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.load import Load


class Forcing:
    """The loads on a fluid, as they were last read.

    Attributes:
        load: Their sum.
        on_sides: The given tractions' values on each boundary side, shape (2, sides, points).
    """

    def __init__(
        self,
        space: FunctionSpace,
        boundary: Boundary,
        f: Data | None,
        quadrature_degree: int | None,
        t: float | None = None,
    ) -> None:
        self.load, self._boundary = Load(space, quadrature_degree), boundary
        self.on_sides = np.zeros((2, len(boundary.triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        self._uniform: list[float] | None = None  # a body force that is all that `load` holds
        self._vector: tuple[float, FloatArray] | None = None  # the last call of `vector`
        self._last: tuple[Data | None, Sampler | None] = None, None
        if f is not None:
            boundary.sample(f, t, "The force f")

    def update(self, f: Data | None, t: float | None = None) -> None:
        """Read a body force and the tractions at time t."""
        self.set_body_force(f, t, "The force f")
        triangulation = self._boundary.triangulation
        self.on_sides[:] = 0
        for traction, sides in self._boundary.given_tractions(t):
            self._uniform = self._vector = None
            self.load.add_on_sides(traction, sides)
            self.on_sides[:, triangulation.select(sides)] = traction.on_sides(sides)

    def set_body_force(self, f: Data | None, t: float | None, name: str) -> None:
        """Make a body force the only load. A uniform one is integrated only when it changes."""
        given, body = self._last
        is_live = body and isinstance(body.data, Expr) and not isinstance(f, list)
        if not (f is given and is_live):  # or else its sampler has already compiled it
            body = None if f is None else self._boundary.sample(f, t, name)
            self._last = f, body
        uniform = None if body else [0.0, 0.0]
        if body and body.is_uniform:
            uniform = np.asarray(body.data).tolist()
        if anywhere(self._boundary.triangulation.comm, uniform is None or uniform != self._uniform):
            self._uniform = self._vector = None
            self.load.reset(body)
            self._uniform = uniform

    def work(self, v: Expr) -> ufl.Form:
        """Return the loads' work on v."""
        return ufl.inner(self.load.density, v) * ufl.dx

    def vector(self, rho: float) -> FloatArray:
        """Return that work over a density, as a local vector: the same, until either changes."""
        if not self._vector or self._vector[0] != rho:
            self._vector = rho, self.load.on_velocities() / rho
        return self._vector[1]
