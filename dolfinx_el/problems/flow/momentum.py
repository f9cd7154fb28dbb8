"""The momentum equation over the density, as the time stepper sees it."""

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, sum_by_index
from dolfinx_el.problems.convection.term import Convection
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.solvers.assembly.cell_kernel import Action, PatchAction
from dolfinx_el.solvers.assembly.reduced import BetweenCells, ReducedForm
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.subspace import Subspace


class Momentum:
    """The `Operator` of a velocity: its mass, the viscous term and the convection."""

    def __init__(self, space: FunctionSpace, fluid: Fluid, convection: Convection) -> None:
        self._space, self._fluid, self._convection = space, fluid, convection
        self.has_edge_terms = convection.edges is not None
        self.mass: PatchAction = fluid.mass
        self.source: Action = convection.source

    def mass_diagonal(self) -> FloatArray:
        """Return the diagonal of M."""
        dofs = self._space.cell_dofs
        diagonals = self._fluid.mass.matrices(dofs.shape[1]).diagonal(axis1=1, axis2=2)
        return sum_by_index(dofs.ravel(), diagonals.ravel(), self._space.dofs.size)

    def mass_matrix(self, subspace: Subspace) -> PETSc.Mat:
        """Return M on a subspace's unknowns."""
        return ReducedForm(None, subspace, subspace).assemble(
            self._fluid.mass.matrices(subspace.used_dofs)
        )

    def has_changed(self) -> bool:
        """Take the viscosity as it is now, and return whether it has changed."""
        return self._fluid.has_changed()

    def action(self, mass_factor: float, w: FloatArray, edges: bool) -> PatchAction:
        """Return mass_factor M + K + C(w) as a function."""
        in_cells = self._fluid.in_cells(mass_factor).plus(self._convection.in_cells(w))
        outside_cells = self._convection.outside_cells(w, edges)
        return lambda u, patch=None: in_cells(u, patch, outside_cells(u, patch))

    def form(self, mass_factor: fem.Constant, w: fem.Function) -> ufl.Form:
        """Return the operator's part on the boundary."""
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        return self._convection.on_boundary(w, u, v)

    def edge_matrix(self, w: fem.Function) -> BetweenCells | None:
        """Return the operator's part between the cells."""
        return self._convection.edge_matrix(w)

    def cell_matrices(self, mass_factor: float, w: FloatArray, size: int) -> FloatArray:
        """Return the operator's part in the cells."""
        linear = self._fluid.in_cells(mass_factor).matrices(size)
        return self._convection.in_cells(w).matrices(size, linear)
