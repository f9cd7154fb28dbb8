"""The Stokes eigenproblem: −div(ρν ∇u) + ∇p = λ ρ u and div u = 0."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.elements.families import find_family
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.conditions import Condition
from dolfinx_el.problems.estimators.indicators import flow_mode_indicators
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Density, Fluid
from dolfinx_el.problems.modes import Eigenproblem
from dolfinx_el.solvers.eigen import NOT_HOMOGENEOUS, Eigensolver, NonsymmetricEigensolver
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import functionspace


@settable("nu", "rho")
class StokesEigenproblem(Eigenproblem):
    """The decay rates and modes of Stokes flow, in the divergence-free basis.

    The arguments are those of `StokesProblem`, and `petsc_options` go to SLEPc. The conditions'
    values must be zero. The density cancels, so the results do not depend on `rho`.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        nu: Data = 1.0,
        rho: Density = 1.0,
        bcs: Sequence[Condition] = (),
        element: str = "EL",
        symmetric_gradient: bool | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "stokes_modes_",
    ) -> None:
        self.nu = nu
        self.rho = rho
        self.V = V = functionspace(mesh, find_family(element, velocity=True).name)
        self._boundary = Boundary(V, bcs)
        self._fluid = Fluid(V, self._boundary, nu, rho, symmetric_gradient)
        self._subspace = DivergenceFreeSubspace(V, self._boundary.essential)
        self._settings = petsc_options_prefix, petsc_options
        self._create_solver()

    def solve(self, k: int = 6) -> tuple[FloatArray, list[fem.Function]]:
        """Return the k lowest eigenvalues, ascending, and their L²-orthonormal velocities.

        If an opening lets developed flow through with the symmetric stress, the problem is not
        self-adjoint, and the modes are only normalised. A complex pair then gives its decay rate
        twice, with the real and the imaginary part of its mode.
        """
        self._pairs = []
        self._boundary.update()
        if self._fluid.update(self.nu, self.rho):
            self._create_solver()
        if any(value for value, _ in self._boundary.resistances(None)):
            raise ValueError("StokesEigenproblem takes no `resistance` in a Pressure.")
        triangulation = self._boundary.triangulation
        for traction, sides in self._boundary.given_tractions():
            if anywhere(triangulation.comm, traction.on_sides(sides)):
                raise ValueError(NOT_HOMOGENEOUS)
        return self._solve(k, float(self._fluid.nu) / triangulation.area)

    def error_indicators(self, mode: int | Sequence[int] = 0) -> fem.Function:
        """Return one number for each cell, for `refine`, as a DG0 function.

        Their 2-norm estimates a mode's error ‖√ν ∇(u − uₕ)‖, whose square is about that of λ.

        Args:
            mode: An index into the last solve's modes, or several, whose squares then add up.
                Name all the modes of a multiple eigenvalue.
        """
        return flow_mode_indicators(self._subspace, self._chosen_pairs(mode), self._fluid)

    def _create_solver(self) -> None:
        fluid = self._fluid
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        if fluid.acts_on_openings:
            a = fluid.diffusion(u, v) + fluid.on_openings(u, v)
            self._eigensolver = NonsymmetricEigensolver(a, self._subspace, *self._settings)
            return
        self._eigensolver = Eigensolver(
            fluid.diffusion(u, v),
            self._subspace,
            *self._settings,
            in_cells=lambda: (fluid.in_cells(), fluid.mass),
        )
