"""The viscous term, for a viscosity that is constant or varies in space."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.elements import reference as ref
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace


class Viscosity:
    """A viscosity as a magnitude times a profile, which is kept at quadrature points.

    Attributes:
        magnitude: The mean viscosity, as a Constant.
        profile: The viscosity over its mean: 1, or a function at the points of `dx`.
        dx: The measure for integrals of the profile.
    """

    def __init__(self, space: FunctionSpace, nu: Data, symmetric_gradient: bool) -> None:
        self._triangulation, self.symmetric_gradient = space.triangulation(), symmetric_gradient
        self.magnitude = fem.Constant(space.mesh, 1.0)
        self.profile: fem.Function | float = 1.0
        self.dx = ufl.dx
        if not self._sample(nu).is_uniform:
            degree = 2 * space.family.element.embedded_superdegree
            self._points, _ = basix.make_quadrature(ref.TRIANGLE, degree)
            element = basix.ufl.quadrature_element("triangle", degree=degree)
            self.profile = fem.Function(fem.functionspace(space.mesh, element))
            self.dx = ufl.dx(degree=degree)
        self.update(nu)

    def update(self, nu: Data) -> None:
        """Read the current values."""
        sampler, comm = self._sample(nu), self._triangulation.comm
        if not isinstance(self.profile, fem.Function):
            if not sampler.is_uniform:
                raise ValueError("nu was constant, and now varies in space. Make a new problem.")
            lowest = mean = float(np.asarray(sampler.data))
        else:
            values = sampler.in_cells(self._points)
            lowest = min(comm.allgather(values.min(initial=np.inf)))
            mean = comm.allreduce(values.sum()) / comm.allreduce(values.size)
        if lowest <= 0:
            raise ValueError(
                f"The viscosity nu must be positive, but it takes the value {lowest:g}."
            )
        self.magnitude.value = mean
        if isinstance(self.profile, fem.Function):
            self.profile.x.array[self.profile.function_space.dofmap.list[: len(values)]] = (
                values / mean
            )

    def strain(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return the viscous stress over ν: ∇u, or 2 ε(u) for the symmetric gradient."""
        return 2 * ufl.sym(ufl.grad(u)) if self.symmetric_gradient else ufl.grad(u)

    def form(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the work of the viscous stress of u on v."""
        return self.magnitude * self.profile * ufl.inner(self.strain(u), ufl.grad(v)) * self.dx

    def _sample(self, nu: Data) -> Sampler:
        return Sampler(self._triangulation, nu, (), "The viscosity nu")
