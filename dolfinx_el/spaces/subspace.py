"""The functions that a problem's solution may be: a space, with its boundary conditions."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.boundary_data import boundary_parameters
from dolfinx_el.spaces.condensed import condensed
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.divergence import Divergence
from dolfinx_el.spaces.exchange import Exchange, Numbering, distribute, selection_matrix
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.nodal import nodal
from dolfinx_el.spaces.transformation import Layout, Transformation


class Subspace:
    """The functions u₀ + P x of an ordinary DOLFINx space that meet DOLFINx's conditions.

    The subclasses do the same for this package's spaces.

    Attributes:
        used_dofs: How many of a cell's DOFs, from its first on, the columns of P can touch.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        self.space, self.bcs, self.comm = space, bcs, space.mesh.comm
        self.used_dofs: int = space.dofmap.list.shape[1]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """P, whose columns are the basis functions of the unknowns x."""
        dofs = Exchange(
            self.comm, self.space.dofmap.index_map, block_size=self.space.dofmap.index_map_bs
        )
        fixed = [np.zeros(0, dtype=int), *(bc.dof_indices()[0] for bc in self.bcs)]
        return selection_matrix(dofs, dofs.sum_at(np.concatenate(fixed)) == 0)

    def update(self) -> None:
        """Read the conditions' current values."""

    def admit(self, u: fem.Function) -> None:
        """Move a function into the subspace. One that is already there stays as it is."""
        for bc in self.bcs:
            bc.set(u.x.array)
        u.x.scatter_forward()


class ConstrainedSubspace(Subspace):
    """The members of one of this package's spaces that meet its conditions.

    Attributes:
        incompressible: Whether the boundary data must carry no net flux into a closed piece.
        impartial: Whether data that jumps at a vertex meets in the middle, whatever it is.
    """

    def __init__(self, space: FunctionSpace, bcs: Sequence[DirichletBC]) -> None:
        super().__init__(space, bcs)
        self.triangulation = space.triangulation()
        self.layout = Layout(space, self.triangulation, bcs)
        self.constraints = self.layout.constraints
        self.transformation = self._transform()
        self.used_dofs = self.transformation.used_dofs
        self.incompressible = self.impartial = False
        self._given = np.flatnonzero(self.layout.given)
        self._data = np.zeros(len(self._given))

    def _transform(self) -> Transformation:
        return (nodal if self.space.family.nodal else condensed)(self.layout)

    @cached_property
    def divergence(self) -> Divergence:
        """The divergence of the fluxes that are not given."""
        return Divergence(self.triangulation, self.constraints.normal)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """P, whose columns are the basis functions of the unknowns x."""
        return distribute(self.comm, self.transformation.expand, self._rows(), self._unknowns())

    def reading_matrix(self) -> PETSc.Mat:
        """Return a left inverse of P."""
        return distribute(self.comm, self.transformation.read, self._unknowns(), self._rows())

    def _rows(self) -> Numbering:
        return self.space.dofs.number(self.space.dofs.owned)

    def _unknowns(self) -> Numbering:
        return self.layout.parameters.number(self.transformation.free)

    def update(self) -> None:
        """Read the conditions' current values."""
        if self.triangulation.has_moved():
            raise ValueError("The mesh has moved since this problem was made. Make a new problem.")
        divergence = self.divergence if self.incompressible else None
        self._data = boundary_parameters(self.layout, self.bcs, divergence, self.impartial)[
            self._given
        ]

    def is_homogeneous(self) -> bool:
        """Return whether the values last read are all zero."""
        return not anywhere(self.comm, self._data)

    def admit(self, u: fem.Function) -> None:
        """Move a function into the subspace. One that is already there stays as it is."""
        u.x.scatter_forward()
        self._expand(self._parameters(u), u)

    def _parameters(self, u: fem.Function) -> FloatArray:
        parameters = self.layout.parameters.sum(self.transformation.read @ u.x.array)
        parameters[self._given] = self._data
        return parameters

    def _expand(self, parameters: FloatArray, u: fem.Function) -> None:
        u.x.array[:] = self.space.dofs.sum(self.transformation.expand @ parameters)

    def remove_divergence(self, u: fem.Function) -> None:
        """Admit a velocity, and change its free fluxes so that no cell has a net outflow."""
        u.x.scatter_forward()
        parameters, triangulation = self._parameters(u), self.triangulation
        fluxes = self.layout.normal[:, 0].reshape(-1, 3)
        outflows = np.einsum("ci,ci->c", parameters[fluxes], triangulation.outward)
        if anywhere(self.comm, outflows):
            parameters[fluxes] += self.divergence.correction(outflows)[triangulation.cell_edges]
        self._expand(self.layout.parameters.forward(parameters), u)
