"""The convection term: its parts in the cells, between the cells, and on the boundary."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.problems.convection.forms import ConvectiveForm
from dolfinx_el.problems.convection.inflow import Inflow
from dolfinx_el.problems.convection.upwind_flux import upwind_flux
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.solvers.assembly.cell_kernel import CellForm, CellKernel
from dolfinx_el.spaces.function_space import FunctionSpace


class Convection:
    """The term (u·∇u, v) for a divergence-free u.

    Args:
        space: The velocity space.
        boundary: The flow's conditions.
        form: How it is written.
        fluid: The fluid.
        prediction: As for `Inflow`.

    Attributes:
        edges: The term on the edges between cells, if there is one. No UFL form holds it.
        inflow: The terms on fluid that enters the domain.
    """

    def __init__(
        self,
        space: FunctionSpace,
        boundary: Boundary,
        form: ConvectiveForm,
        fluid: Fluid,
        prediction: fem.Function | None,
    ) -> None:
        self._form = form
        self._body = boundary.triangulation.body
        degree = form.degree(space.family) if fluid.kernel.is_affine else fluid.degree
        self._kernel = fluid.kernel if fluid.degree == degree else CellKernel(space, degree)
        factors = form.on_edges
        self.edges = upwind_flux(space, boundary.triangulation, *factors) if factors else None
        self.inflow = Inflow(space, boundary, fluid.nu, prediction)

    def in_cells(self, w: FloatArray, scale: float = 1.0, linearised: bool = False) -> CellForm:
        """Return a multiple of (w·∇u, v). With `linearised`, add (u·∇w, v), as Newton does."""
        tensor = np.zeros((9, 7, 7))  # without ONE or PROFILE
        tensor[:7] = self._form.tensor
        if linearised:
            tensor[:7] += self._form.tensor.swapaxes(0, 1)
        return CellForm(self._kernel, scale * tensor, w)

    def in_cells_as_ufl(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """Return (w·∇u, v), for UFL to differentiate."""
        return self._form.integrand(w, u, v) * ufl.dx(degree=self._kernel.degree)

    def on_boundary(self, u: fem.Function, v: Expr) -> ufl.Form:
        """Return the part on the boundary."""
        form = self.inflow.form(u, u, v) - self.inflow.carried_in(u, v)
        if flux := self._form.boundary_flux:
            n = ufl.FacetNormal(u.function_space.mesh)
            form += ufl.dot(flux(u, u, v), n) * self.inflow.ds
        return self._body.weighted(form)
