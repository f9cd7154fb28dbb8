"""The functions that a problem's solution may be: a space, with its boundary conditions."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.exchange import Numbering
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters
from dolfinx_el.spaces.basis.condensed import condensed
from dolfinx_el.spaces.basis.divergence import Divergence
from dolfinx_el.spaces.basis.nodal import nodal
from dolfinx_el.spaces.basis.ramps import Ramps, find_ramps
from dolfinx_el.spaces.basis.tied_dofs import TiedDofs
from dolfinx_el.spaces.basis.transformation import Layout, Transformation
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import Essential, dirichlet_among


class Subspace:
    """The functions u₀ + P x of an ordinary DOLFINx space that meet DOLFINx's conditions.

    The subclasses do the same for this package's spaces.

    Attributes:
        used_dofs: How many of a cell's DOFs, from its first on, the columns of P can touch.
    """

    def __init__(
        self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], seam: Seam | None = None
    ) -> None:
        self.space = space
        self.bcs = bcs
        self.comm = space.mesh.comm
        self._seam = seam
        self.used_dofs: int = space.dofmap.list.shape[1]

    @cached_property
    def dofs(self) -> TiedDofs:
        """The space's DOFs, tied along any seam."""
        return TiedDofs(self.space, self._seam)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """P, whose columns are the basis functions of the unknowns x."""
        return self.dofs.create_selection(~self.dofs.exchange.mark(self._fixed()))

    def assemble(self, local: FloatArray) -> FloatArray:
        """Return the sum of all ranks' contributions to a linear form, on every local DOF.

        On one rank, that is the same array.
        """
        return self.dofs.ghosts.sum(local, overwrite=self.comm.size == 1)

    @cached_property
    def has_given_dofs(self) -> bool:
        """Whether DOLFINx's conditions hold any DOF, on any rank."""
        return anywhere(self.comm, len(self._fixed()))

    def update(self, incompressible: bool = False) -> None:
        """Read the conditions' current values.

        Args:
            incompressible: Whether a velocity's data must carry no net flux into a closed piece.
        """

    def impose_constraints(self, u: fem.Function) -> None:
        """Move a function into the subspace. One that is already there stays as it is."""
        u.x.scatter_forward()
        u.x.array[:] = self.constrained(u.x.array)

    def constrained(self, values: FloatArray) -> FloatArray:
        """Return what `impose_constraints` makes of DOFs whose ghosts are up to date."""
        values = values.copy()
        for bc in self.bcs:
            bc.set(values)
        self.dofs.ghosts.forward(values, overwrite=True)
        if not self.dofs.is_tied:
            return values
        # A copy with a given value gives it to the others.
        dofs = self.dofs.exchange
        fixed = self._fixed()
        values = self.dofs.turn(values)
        given, counts = dofs.sum_at(fixed, values[fixed]), dofs.sum_at(fixed)
        return self.dofs.turn(np.divide(given, counts, out=dofs.forward(values), where=counts > 0))

    def _fixed(self) -> IntArray:
        return np.concatenate([np.zeros(0, dtype=int), *(bc.dof_indices()[0] for bc in self.bcs)])


class ConstrainedSubspace(Subspace):
    """The members of one of this package's spaces that meet its conditions.

    Args:
        space: The space.
        bcs: Its conditions.
        like: A subspace with the same conditions, whose transformation is to be reused.
        stacks: Whether to widen a first-order space in thin cells, so that it does not lock.
    """

    def __init__(
        self,
        space: FunctionSpace,
        bcs: Sequence[Essential],
        like: "ConstrainedSubspace | None" = None,
        stacks: bool = True,
    ) -> None:
        super().__init__(space, bcs)
        self.layout: Layout = like.layout if like else Layout(space, bcs, stacks)
        self.triangulation = self.layout.triangulation
        self.dofs = self.layout.dofs
        self.constraints = self.layout.constraints
        self.transformation: Transformation = like.transformation if like else self._transform()
        self.ramps: Ramps | None = like.ramps if like else find_ramps(self.layout)
        self.used_dofs = self.transformation.used_dofs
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
        return self.dofs.create_matrix(self.transformation.expand, self._unknowns())

    def reading_matrix(self) -> PETSc.Mat:
        """Return a left inverse of P."""
        return self.dofs.create_reader(self.transformation.read, self._unknowns())

    def test(self, residual: FloatArray) -> FloatArray:
        """Return an assembled linear form's value on the function of each parameter."""
        return self.layout.parameters.sum(self._transposed @ self.dofs.fold(residual))

    def normal_speeds(self, u: FloatArray) -> FloatArray:
        """Return the size of a velocity's flux through each side, over that side's length."""
        fluxes = u[self.layout.normal[:, 0]]
        return np.abs(fluxes) / self.triangulation.lengths(np.arange(len(fluxes)))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.transformation.expand.T

    def _unknowns(self) -> Numbering:
        return self.layout.parameters.number(self.transformation.free)

    def update(self, incompressible: bool = False) -> None:
        """Read the conditions' current values, with balanced fluxes if `incompressible`."""
        self._data = self._read(self.divergence if incompressible else None)

    def is_homogeneous(self) -> bool:
        """Return whether the conditions' current values are all zero."""
        return not anywhere(self.comm, self._read(None))

    def _read(self, divergence: Divergence | None) -> FloatArray:
        self.triangulation.require_unmoved()
        bcs = dirichlet_among(self.bcs)
        return boundary_parameters(self.layout, bcs, self.ramps, divergence)[self._given]

    def constrained(self, values: FloatArray, data: FloatArray | None = None) -> FloatArray:
        """Return what `impose_constraints` makes of DOFs whose ghosts are up to date.

        Args:
            values: Those DOFs.
            data: Parameters from `boundary_parameters`, in place of the conditions' own values.
        """
        return self.expand(self._parameters(values, data))

    def _parameters(self, values: FloatArray, data: FloatArray | None = None) -> FloatArray:
        read = self.transformation.read @ self.dofs.turn(values)
        parameters = self.layout.parameters.sum(read, overwrite=True)
        parameters[self._given] = self._data if data is None else data[self._given]
        return parameters

    def expand(self, parameters: FloatArray) -> FloatArray:
        """Return a function's DOFs, from its parameters."""
        values = self.transformation.expand @ parameters
        return self.dofs.turn(self.dofs.exchange.sum(values, overwrite=True))
