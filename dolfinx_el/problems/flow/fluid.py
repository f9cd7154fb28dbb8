"""A fluid's density, its viscosity, which is constant or varies in space, and its stress.

A real fluid has the viscous stress 2ρν ε(u). The plain ρν ∇u gives the same flow if the viscosity
is constant and no slip wall is curved. It also lets fully developed flow cross an opening that
bears only a pressure. For the real stress to do so, the opening must also bear that flow's shear,
ρν n·∂u/∂t, where t is the tangent.
"""

from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere, total, warn_if_ranks_differ
from dolfinx_el.problems.conditions import Pressure, Traction
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.solvers.assembly.cell_kernel import (
    GRADIENT,
    HOOP,
    ONE,
    PROFILE,
    VALUE,
    CellForm,
    CellKernel,
)
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace

type Density = float | fem.Constant

_MASS = np.einsum("w,iu,iv->wuv", ONE, VALUE, VALUE)
_STRETCHING = np.einsum("w,u,v->wuv", PROFILE, HOOP, HOOP)
_PLAIN = np.einsum("w,iju,ijv->wuv", PROFILE, GRADIENT, GRADIENT) + _STRETCHING
_TRANSPOSED = np.einsum("w,jiu,ijv->wuv", PROFILE, GRADIENT, GRADIENT) + _STRETCHING
_DIFFUSION = {False: _PLAIN, True: _PLAIN + _TRANSPOSED}  # by whether the gradient is symmetric
_JUMP = 10  # a ratio within one cell that counts as a jump. One of 1,000 can be unstable
_ROUND_OFF = 1e-12  # a viscosity that varies by a smaller fraction is constant


class Fluid:
    """The properties of a fluid, as they were last read.

    The arguments are those of `StokesProblem`, with its conditions as `boundary`. If the flow's
    `terms` have a stress, the viscosity `may_vanish`. Where no quadrature rule is exact, it takes
    at least the `convection_degree`, so that one pass over the cells serves both.

    Attributes:
        symmetric_gradient: Whether the stress is now 2ρν ε(u).
        rho: The density, as a Constant.
        nu: The mean kinematic viscosity, as a Constant.
        profile: The viscosity over its mean: 1, or a function at the points of `dx`.
        dx: The measure for integrals of the profile.
        degree: The degree of the quadrature rule for the mass and the viscous term.
    """

    def __init__(
        self,
        space: FunctionSpace,
        boundary: Boundary,
        nu: Data,
        rho: Density,
        symmetric_gradient: bool | None,
        t: float | None = None,
        may_vanish: bool = False,
        convection_degree: int = 0,
    ) -> None:
        self._may_vanish = may_vanish
        self._space = space
        self._triangulation = space.triangulation()
        self._boundary = boundary
        is_automatic = symmetric_gradient is None
        self.symmetric_gradient = (
            boundary.has_curved_slip_wall() if is_automatic else bool(symmetric_gradient)
        )
        self._follows_viscosity = is_automatic and not self.symmetric_gradient
        # A Traction gives the symmetric stress's own traction only if the user has chosen it.
        self._openings = boundary.openings((Pressure, Traction) if is_automatic else (Pressure,))
        self._has_openings = anywhere(space.mesh.comm, len(self._openings))
        self._ds = boundary.ds(self._openings)
        self._traction: tuple[fem.Function, Sampler] | None = None  # for the last velocity
        self.rho = fem.Constant(space.mesh, 1.0)
        self.nu = fem.Constant(space.mesh, 1.0)
        self.profile: fem.Function | float = 1.0
        self._last: Sampler | None = None
        self._body = body = self._triangulation.body
        self.degree = 2 * space.family.element.embedded_superdegree + 2 * body.is_revolved
        # No rule is exact on curved cells or with 1 / r, and UFL would choose one by the other
        # terms of each form. The forces would then come from another equation than was solved.
        is_exact = self._triangulation.is_affine
        self.degree = self.degree if is_exact else max(self.degree, convection_degree)
        self.dx = ufl.dx if is_exact else ufl.dx(degree=self.degree)
        self._profile_values: np.ndarray | None = None  # shape (owned cells, points)
        self.update(nu, rho, t)

    def update(self, nu: Data, rho: Density, t: float | None = None) -> bool:
        """Read the viscosity at time t, and the density.

        Returns:
            Whether forms must be made anew, since the viscosity has come to vary or has ceased to.
        """
        density = Sampler(self._triangulation, rho, (), "The density rho")
        if not density.is_uniform:
            raise ValueError("The density rho must be a number or a Constant: it cannot vary.")
        self.rho.value = self._positive_mean(density, False)[0]
        viscosity = self._sample(nu, t)
        was_uniform = not isinstance(self.profile, fem.Function)
        if was_uniform and viscosity.is_uniform:
            self.nu.value = self._positive_mean(viscosity, self._may_vanish)[0]
            return False
        points = ref.quadrature(self.degree)[0]
        self.nu.value, values = self._positive_mean(viscosity, self._may_vanish, points)
        if not isinstance(self.profile, fem.Function):
            element = basix.ufl.quadrature_element("triangle", degree=self.degree)
            self.profile = fem.Function(fem.functionspace(self._triangulation.mesh, element))
            self.dx = ufl.dx(degree=self.degree)
        dofs = self.profile.function_space.dofmap.list[: len(values)]
        self._profile_values = values / self.nu.value if self.nu.value else np.ones_like(values)
        self.profile.x.array[dofs] = self._profile_values
        if self._has_openings:
            cells, projections = self.projections_at_openings()
            dofs = self.profile_at_openings.function_space.dofmap.list[cells]
            moments = np.einsum("cp,cpd->cd", self._profile_values[cells], projections)
            self.profile_at_openings.x.array[dofs] = moments

        was_symmetric = self.symmetric_gradient
        if self._follows_viscosity:
            self.symmetric_gradient = self._varies(viscosity)
        if was_uniform or self.symmetric_gradient != was_symmetric:
            self._traction = None
            return True
        return False

    @property
    def forms(self) -> tuple[bool, fem.Function | float]:
        """What the forms depend on. They must be made anew if either is replaced."""
        return self.symmetric_gradient, self.profile

    def strain(self, u: Expr) -> Expr:
        """Return the viscous stress over ρν: ∇u, or 2 ε(u) for the symmetric gradient."""
        return 2 * ufl.sym(ufl.grad(u)) if self.symmetric_gradient else ufl.grad(u)

    def diffusion(self, u: Expr, v: Expr, nu: Expr | None = None) -> ufl.Form:
        """Return (ν ∇u, ∇v): the work of the viscous stress of u on v, over the density.

        An expression `nu` takes the place of the viscosity's samples.
        """
        nu = self.nu * self.profile if nu is None else nu
        stretching = (1 + self.symmetric_gradient) * self._body.hoop(u) * self._body.hoop(v)
        work = ufl.inner(self.strain(u), ufl.grad(v)) + stretching
        return self._body.weighted(nu * work * self.dx)

    def in_cells(self, mass: float = 0.0, viscosity: float = 1.0) -> CellForm:
        """Return mass × (u, v) + viscosity × `diffusion` for the kernel, as they are now."""
        tensor = mass * _MASS + viscosity * float(self.nu) * _DIFFUSION[self.symmetric_gradient]
        return CellForm(self.kernel, tensor, None, self._profile_values)

    @property
    def acts_on_openings(self) -> bool:
        """Whether there is a term `on_openings`. It makes the viscous term nonsymmetric."""
        return self.symmetric_gradient and self._has_openings

    def on_openings(self, u: Expr, v: Expr, nu: Expr | None = None) -> ufl.Form | int:
        """Return the rest of the viscous term, beside `diffusion`: −∫ ν (n·∂u/∂t) v·t on openings.

        It is 0 unless the fluid `acts_on_openings`. An expression `nu` takes the place of the
        viscosity's samples, for UFL to differentiate.
        """
        if not self.acts_on_openings:
            return 0
        return self._body.weighted(-ufl.dot(self._shear(u, nu), v) * self._ds)

    def tractions(self, u: fem.Function) -> FloatArray:
        """Return the traction that this term stands for, shape (2, boundary sides, points)."""
        triangulation = self._boundary.triangulation
        values = np.zeros((2, len(triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        if self.acts_on_openings:
            if self._traction is None or self._traction[0] is not u:
                self._traction = u, Sampler(triangulation, self._shear(u), (2,), "The stress")
            selected = triangulation.select(self._openings)
            values[:, selected] = self._traction[1].on_sides(triangulation.boundary[selected])
        return float(self.rho) * values

    def dynamic_viscosity(self) -> Data:
        """Return ρν as data that has values on the boundary too."""
        mean = float(self.rho) * float(self.nu)
        if not isinstance(self.profile, fem.Function):
            return mean
        field = self._piecewise_polynomial
        cells = slice(self._triangulation.size)
        values = mean * self.profile.x.array[self.profile.function_space.dofmap.list[cells]]
        field.x.array[field.function_space.dofmap.list[cells]] = values @ self._projection
        return field

    def projections_at_openings(self) -> tuple[IntArray, FloatArray]:
        """Return the cells at openings, and their matrices from `profile` to `profile_at_openings`.

        A polynomial would overshoot a jump within a cell, and the opening would then drive the
        flow. So such a cell takes its least value.

        Returns:
            The cells, and an array of the shape (cells, points, DOFs).
        """
        assert self._profile_values is not None
        cells = np.unique(cell_of(self._openings))
        values, projection = self._profile_values[cells], self._projection
        least = np.eye(len(projection))[values.argmin(axis=1), :, None] * projection.sum(axis=0)
        has_jump = values.max(axis=1) > _JUMP * values.min(axis=1)
        return cells, np.where(has_jump[:, None, None], least, projection)

    @cached_property
    def profile_at_openings(self) -> fem.Function:
        """A `profile` that varies, as a polynomial in each cell at an opening."""
        return fem.Function(self._piecewise_polynomial.function_space)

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

    @cached_property
    def _projection(self) -> FloatArray:
        """The matrix from a cell's values of `profile` to the DOFs of such a function."""
        points, weights = ref.quadrature(self.degree)
        degree = self._piecewise_polynomial.ufl_element().degree
        return (ref.orthonormal(degree, points) * weights).T

    def _shear(self, u: Expr, nu: Expr | None = None) -> Expr:
        """Return the traction ν (n·∂u/∂t) t."""
        if nu is None:
            nu = self.nu if self._profile_values is None else self.nu * self.profile_at_openings
        n = ufl.FacetNormal(self._space.mesh)
        return nu * ufl.dot(ufl.grad(u) * ufl.perp(n), n) * ufl.perp(n)

    def _varies(self, viscosity: Sampler) -> bool:
        """Return whether the viscosity that was just read varies in space.

        UFL counts by what it holds and not by its values, since those may change within a solve.
        """
        if isinstance(viscosity.data, Expr):
            fields = ufl.Coefficient | ufl.classes.GeometricQuantity
            return any(isinstance(t, fields) for t in traverse_unique_terminals(viscosity.data))
        assert self._profile_values is not None
        return anywhere(self._triangulation.comm, np.abs(self._profile_values - 1) > _ROUND_OFF)

    def _sample(self, nu: Data, t: float | None) -> Sampler:
        """Return the viscosity. That of a UFL expression is kept, since it has been compiled."""
        if self._last is None or self._last.data is not nu or not isinstance(nu, Expr):
            name = "The viscosity nu"
            self._last = Sampler(self._triangulation, at_time(nu, t, name), (), name)
        return self._last

    def _positive_mean(
        self, sampler: Sampler, may_vanish: bool, points: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Return the mean and the values of data at `points` in the cells, or of a number."""
        comm = self._triangulation.comm
        values = np.asarray(sampler.data) if points is None else sampler.in_cells(points)
        lowest = total(comm, values.min(initial=np.inf), MPI.MIN)
        if lowest < 0 or (lowest == 0 and not may_vanish):
            raise ValueError(f"{sampler.name} must be positive, but it takes the value {lowest:g}.")
        if points is None:
            warn_if_ranks_differ(comm, sampler.name, [values])
            return float(values), values
        return comm.allreduce(values.sum()) / comm.allreduce(values.size), values
