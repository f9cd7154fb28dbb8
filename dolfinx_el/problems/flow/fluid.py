"""A fluid's density, and its viscosity, which is constant or varies in space."""

from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import anywhere, total, warn_if_ranks_differ
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.solvers.assembly.cell_kernel import (
    GRADIENT,
    ONE,
    PROFILE,
    VALUE,
    CellForm,
    CellKernel,
)
from dolfinx_el.solvers.assembly.watched import Watch
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace

type Density = float | fem.Constant

_MASS = np.einsum("w,iu,iv->wuv", ONE, VALUE, VALUE)


class Fluid:
    """The properties of a fluid, as they were last read.

    Attributes:
        rho: The density, as a Constant.
        nu: The mean kinematic viscosity, as a Constant.
        profile: The viscosity over its mean: 1, or a function at the points of `dx`.
        dx: The measure for integrals of the profile.
        degree: The degree of the quadrature rule for the mass and the viscous term.
    """

    def __init__(
        self,
        space: FunctionSpace,
        nu: Data,
        rho: Density,
        symmetric_gradient: bool,
        t: float | None = None,
    ) -> None:
        self._space, self._triangulation = space, space.triangulation()
        self.symmetric_gradient = bool(symmetric_gradient)
        strain = GRADIENT + self.symmetric_gradient * GRADIENT.swapaxes(0, 1)
        self._diffusion = np.einsum("w,iju,ijv->wuv", PROFILE, strain, GRADIENT)
        self.rho, self.nu = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
        self.profile: fem.Function | float = 1.0
        self._last: Sampler | None = None
        self.degree = 2 * space.family.element.embedded_superdegree
        # No rule is exact on curved cells, and UFL would choose one by the other terms of each
        # form. The forces would then come from another equation than the one that was solved.
        self.dx = ufl.dx(degree=self.degree) if self._triangulation.map.is_quadratic else ufl.dx
        self._profile_values: np.ndarray | None = None  # shape (owned cells, points)
        self._watch = Watch(space.mesh.comm, self.nu)
        self.update(nu, rho, t)

    def update(self, nu: Data, rho: Density, t: float | None = None) -> bool:
        """Read the viscosity at time t, and the density.

        Returns:
            Whether a constant viscosity has come to vary, so that forms must be made anew.
        """
        held, are_numbers = (self.nu.value, self.rho.value), {type(nu), type(rho)} <= {int, float}
        is_same = are_numbers and self._profile_values is None and (nu, rho) == held
        if not anywhere(self._triangulation.comm, not is_same):
            return False
        density = Sampler(self._triangulation, rho, (), "The density rho")
        if not density.is_uniform:
            raise ValueError("The density rho must be a number or a Constant: it cannot vary.")
        self.rho.value = self._positive_mean(density)[0]
        viscosity = self._sample(nu, t)
        was_uniform = not isinstance(self.profile, fem.Function)
        if was_uniform and viscosity.is_uniform:
            self.nu.value = self._positive_mean(viscosity)[0]
            return False
        self.nu.value, values = self._positive_mean(viscosity, ref.quadrature(self.degree)[0])
        if not isinstance(self.profile, fem.Function):
            element = basix.ufl.quadrature_element("triangle", degree=self.degree)
            self.profile = fem.Function(fem.functionspace(self._triangulation.mesh, element))
            self.dx = ufl.dx(degree=self.degree)
            self._watch = Watch(self._triangulation.comm, self.nu, self.profile)
        dofs = self.profile.function_space.dofmap.list[: len(values)]
        self.profile.x.array[dofs] = self._profile_values = values / self.nu.value
        return was_uniform

    def has_changed(self) -> bool:
        """Return whether the viscosity has changed since the last call."""
        if changed := self._watch.has_changed():
            self._watch.remember()
        return changed

    def strain(self, u: Expr) -> Expr:
        """Return the viscous stress over ρν: ∇u, or 2 ε(u) for the symmetric gradient."""
        return 2 * ufl.sym(ufl.grad(u)) if self.symmetric_gradient else ufl.grad(u)

    def diffusion(self, u: Expr, v: Expr) -> ufl.Form:
        """Return (ν ∇u, ∇v): the work of the viscous stress of u on v, over the density."""
        return self.nu * self.profile * ufl.inner(self.strain(u), ufl.grad(v)) * self.dx

    def in_cells(self, mass: float = 0.0, viscosity: float = 1.0) -> CellForm:
        """Return mass × (u, v) + viscosity × `diffusion` for the kernel, as they are now."""
        tensor = mass * _MASS + viscosity * float(self.nu) * self._diffusion
        return CellForm(self.kernel, tensor, None, self._profile_values)

    def dynamic_viscosity(self) -> Data:
        """Return ρν as data that has values on the boundary too."""
        mean = float(self.rho) * float(self.nu)
        if self._profile_values is None:
            return mean
        field, values = self._piecewise_polynomial, mean * self._profile_values
        points, weights = ref.quadrature(self.degree)
        moments = values @ (ref.orthonormal(field.ufl_element().degree, points) * weights).T
        field.x.array[field.function_space.dofmap.list[: len(values)]] = moments
        return field

    @cached_property
    def mass(self) -> CellForm:
        """(u, v), for the kernel."""
        return CellForm(self.kernel, _MASS)

    @cached_property
    def kernel(self) -> CellKernel:
        """The cells, with the quadrature rule of `degree`."""
        self._triangulation.require_unmoved()  # or it would keep the moved cells for good
        return CellKernel(self._space, self.degree)

    @cached_property
    def _piecewise_polynomial(self) -> fem.Function:
        """A function of the element's order, whose error is then smaller than the flow's."""
        degree = max(self._space.family.order, 2)
        element = basix.ufl.element("DG", "triangle", degree, basix.LagrangeVariant.legendre)
        return fem.Function(fem.functionspace(self._triangulation.mesh, element))

    def _sample(self, nu: Data, t: float | None) -> Sampler:
        """Return the viscosity. That of a UFL expression is kept, since it has been compiled."""
        if self._last is None or self._last.data is not nu or not isinstance(nu, Expr):
            name = "The viscosity nu"
            self._last = Sampler(self._triangulation, at_time(nu, t, name), (), name)
        return self._last

    def _positive_mean(
        self, sampler: Sampler, points: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Return the mean and the values of data at `points` in the cells, or of a number."""
        comm = self._triangulation.comm
        values = np.asarray(sampler.data) if points is None else sampler.in_cells(points)
        if (lowest := total(comm, values.min(initial=np.inf), MPI.MIN)) <= 0:
            raise ValueError(f"{sampler.name} must be positive, but it takes the value {lowest:g}.")
        if points is None:
            warn_if_ranks_differ(comm, sampler.name, [values])
            return float(values), values
        return comm.allreduce(values.sum()) / comm.allreduce(values.size), values
