"""The Stokes eigenproblem: −div(ν ∇u) + ∇p = λ u and div u = 0."""

from collections.abc import Sequence

from slepc4py import SLEPc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.conditions import BoundaryCondition
from dolfinx_el.problems.fluid import Fluid
from dolfinx_el.solvers.eigen import NOT_HOMOGENEOUS, Eigensolver
from dolfinx_el.solvers.options import Settings
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace


class StokesEigenproblem(Fluid):
    """The decay rates and modes of Stokes flow, in the divergence-free basis.

    The arguments are those of `StokesProblem`, and `petsc_options` go to SLEPc. The conditions'
    values must be zero.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        nu: Data = 1.0,
        bcs: Sequence[BoundaryCondition] = (),
        element: str = "EL",
        symmetric_gradient: bool = False,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "stokes_modes_",
    ) -> None:
        super().__init__(mesh, nu, bcs, element, symmetric_gradient)
        self._eigensolver = Eigensolver(
            self._viscosity.form(ufl.TrialFunction(self.V), ufl.TestFunction(self.V)),
            DivergenceFreeSubspace(self.V, self._essential),
            petsc_options_prefix,
            petsc_options,
        )

    @property
    def solver(self) -> SLEPc.EPS:
        """The eigensolver."""
        return self._eigensolver.solver

    def solve(self, k: int = 6) -> tuple[FloatArray, list[fem.Function]]:
        """Return the k lowest eigenvalues, ascending, and their L²-orthonormal velocities."""
        self._viscosity.update(self.nu)
        self._read_velocities()
        for bc, selected in self._tractions:
            if bc.value is not None:
                sides = self._triangulation.boundary[selected]
                if anywhere(
                    self.V.mesh.comm, self._sample(bc.value, "The traction").on_sides(sides)
                ):
                    raise ValueError(NOT_HOMOGENEOUS)
        return self._eigensolver.solve(
            k, float(self._viscosity.magnitude) / self._triangulation.area
        )
