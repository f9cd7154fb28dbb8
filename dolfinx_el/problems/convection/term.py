"""The convection term: its parts in the cells, between the cells, and on the boundary."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.problems.convection.forms import ConvectiveForm
from dolfinx_el.problems.convection.inflow import Inflow
from dolfinx_el.problems.convection.upwind_flux import UpwindFlux
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.solvers.assembly.cell_kernel import CellForm, CellKernel, PatchAction
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import BetweenCells, local_vector
from dolfinx_el.spaces.function_space import FunctionSpace


class Convection:
    """The term (w·∇u, v) for a divergence-free wind w.

    Args:
        space: The velocity space.
        boundary: The flow's conditions.
        form: How it is written.
        fluid: The fluid.

    Attributes:
        edges: The term on the edges between cells, if there is one. No UFL form holds it. It
            doubles a matrix's entries, so a preconditioner does without it where it can.
        inflow: The terms on fluid that enters the domain.
    """

    def __init__(
        self, space: FunctionSpace, boundary: Boundary, form: ConvectiveForm, fluid: Fluid
    ) -> None:
        self._space, self._form, self._degree = space, form, form.degree(space.family)
        self._kernel = (
            fluid.kernel if fluid.degree == self._degree else CellKernel(space, self._degree)
        )
        self._tensor = np.pad(self._form.tensor, [(0, 2), (0, 0), (0, 0)])  # no ONE or PROFILE
        self.edges = UpwindFlux(space, boundary.triangulation) if self._form.is_upwinded else None
        self.inflow = Inflow(space, boundary, fluid.nu)
        has_terms = self.inflow.has_terms | bool(form.boundary_flux)
        self._boundary_cells = cell_of(boundary.triangulation.boundary[has_terms])

    def in_cells(self, w: FloatArray, newton: bool = False) -> CellForm:
        """Return the part in the cells. With `newton`, add its derivative by the wind at u = w."""
        if not newton:
            return CellForm(self._kernel, self._tensor, w)
        tensor = self._tensor.copy()
        tensor[:6] += self._form.tensor.swapaxes(0, 1)
        return CellForm(self._kernel, tensor, w)

    def in_cells_as_ufl(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """Return the same part, for UFL to differentiate."""
        return self._form.integrand(w, u, v) * ufl.dx(degree=self._degree)

    def on_boundary(self, w: fem.Function, u: Expr, v: Expr) -> ufl.Form:
        """Return the part on the boundary that is linear in u. The rest is `inflow.carried_in`."""
        form = self.inflow.form(w, u, v)
        if flux := self._form.boundary_flux:
            form += ufl.dot(flux(w, u, v), ufl.FacetNormal(self._space.mesh)) * self.inflow.ds
        return form

    def edge_matrix(
        self, w: fem.Function, newton: bool = False, scale: float | fem.Constant = 1.0
    ) -> BetweenCells | None:
        """Return the matrix of the part between the cells, with `newton` as for `in_cells`.

        The wind and the scale are read at each assembly.
        """
        if not (edges := self.edges):
            return None

        def blocks(numbers: IntArray) -> Iterator[DenseBlocks]:
            for block in edges.matrix(w.x.array, numbers, newton):
                yield block._replace(values=float(scale) * block.values)

        return blocks

    def outside_cells(self, w: FloatArray, with_edges: bool = True) -> PatchAction:
        """Return `on_boundary` and perhaps the part between the cells, as a function of u.

        The wind's array must not change while that function is in use.
        """
        wind, velocity, on_boundary, _ = self._compiled
        dofs, constants = self._boundary_dofs, fem.pack_constants(on_boundary)
        add_edges = self.edges.action(w) if self.edges and with_edges else None

        def apply(u: FloatArray, patch: Patch | None = None) -> FloatArray:
            result = np.zeros(len(u))
            if self.has_boundary_terms_in(patch):
                wind[dofs], velocity[dofs] = w[dofs], u[dofs]
                fem.assemble_vector(result, on_boundary, constants)
            return add_edges(u, result, patch) if add_edges else result

        return apply

    def source(self, w: FloatArray) -> FloatArray:
        """Return the momentum that a wind carries in from the inlets' data."""
        (wind, _, _, carried_in), dofs = self._compiled, self._boundary_dofs
        if self.inflow.enters_squarely:
            return np.zeros(len(w))
        wind[dofs] = w[dofs]
        return local_vector(carried_in, len(w))

    def has_boundary_terms_in(self, patch: Patch | None) -> bool:
        """Return whether this rank may have terms on the boundary within a patch."""
        if patch is None or patch.selected is None:
            return True
        return bool(patch.selected[self._boundary_cells].any())

    @cached_property
    def _boundary_dofs(self) -> IntArray:
        return np.unique(self._space.cell_dofs[self._boundary_cells]).astype(np.intp)

    @cached_property
    def _compiled(self) -> tuple[FloatArray, FloatArray, fem.Form, fem.Form]:
        """The DOFs of a wind and a velocity, and the two forms on the boundary that read them."""
        w, u = fem.Function(self._space), fem.Function(self._space)
        v = ufl.TestFunction(self._space)
        forms = self.on_boundary(w, u, v), self.inflow.carried_in(w, v)
        return w.x.array, u.x.array, *map(quick_form, forms)
