"""Kirchhoff plates on the stream functions' spaces: deflections under load, and vibration modes."""

from collections.abc import Sequence
from typing import cast

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.elements.families import find_family
from dolfinx_el.parallel import anywhere, collective, warn_if_ranks_differ
from dolfinx_el.problems.conditions import (
    Clamped,
    Condition,
    FixedSettings,
    Free,
    SimplySupported,
    divide_boundary,
)
from dolfinx_el.problems.estimators.indicators import plate_indicators
from dolfinx_el.problems.modes import Eigenproblem
from dolfinx_el.problems.rigid_motions import require_support
from dolfinx_el.snapshot import Snapshot, require_unchanged
from dolfinx_el.solvers.eigen import Eigensolver
from dolfinx_el.solvers.linear import DefiniteProblem
from dolfinx_el.solvers.petsc.options import Settings
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.joined import Essential, join, values_among
from dolfinx_el.spaces.load import Load
from dolfinx_el.spaces.points import share_among_cells
from dolfinx_el.spaces.subspace import ConstrainedSubspace


class Plate:
    """A plate of unit stiffness, with its edge conditions.

    Attributes:
        V: The space of deflections.
    """

    def __init__(
        self, mesh: Mesh, bcs: Sequence[Condition], poisson_ratio: float, element: str
    ) -> None:
        if not -1 < poisson_ratio < 1:
            raise ValueError(f"poisson_ratio must lie between -1 and 1, but is {poisson_ratio}.")
        self.V = functionspace(mesh, find_family(element, velocity=False).name)
        self._triangulation = self.V.triangulation()
        kinds = Clamped, SimplySupported, Free
        unnamed, named, seam = divide_boundary(self._triangulation, bcs, kinds)
        self._settings = FixedSettings([bc for bc, _ in named])
        self._supports = {
            bc: DirichletBC(0.0, sides, self.V)
            if isinstance(bc, Clamped)
            else DirichletBC(0.0, sides, self.V, "value", corner_angle=bc.corner_angle)
            for bc, sides in named
            if isinstance(bc, Clamped | SimplySupported)
        }
        self._essential: list[Essential] = [DirichletBC(0.0, unnamed, self.V)]
        self._essential += self._supports.values()
        self._essential += [seam] if seam else []

        w, v = (ufl.grad(ufl.grad(a(self.V))) for a in (ufl.TrialFunction, ufl.TestFunction))
        self._sigma = sigma = fem.Constant(mesh, float(poisson_ratio))
        self._bending = ((1 - sigma) * ufl.inner(w, v) + sigma * ufl.tr(w) * ufl.tr(v)) * ufl.dx

    def _read_supports(self) -> None:
        self._settings.warn_if_changed(self.V.mesh.comm)
        for given, essential in self._supports.items():
            essential.value = given.value
            essential.slope = given.slope if isinstance(given, Clamped) else None


@settable("g", "point_loads")
class BiharmonicProblem(Plate):
    """The problem Δ²w = g. An edge that no condition names is clamped.

    Args:
        mesh: A planar mesh of triangles, which may be quadratic for all elements but P2+.
        g: The load per unit area, over the plate's stiffness.
        bcs: `Clamped`, `SimplySupported`, `Free` and `Periodic` edges. Where they overlap, the
            later one wins.
        element: "P2+", "P3+", "P4+" or "P6+". Their bending moments converge at orders 1, 2, 3
            and 5.
        poisson_ratio: Poisson's ratio. The exact deflection depends on it only through free
            edges, and simply supported ones that are curved or have given data.
        point_loads: Pairs of a point (x, y) and the force at it, the same on every rank.
        quadrature_degree: The degree to which `g` is integrated.
        petsc_options: Options for the solver, without the prefix.
        petsc_options_prefix: The prefix of the solver's options on the command line.

    Attributes:
        g: The load. Like `point_loads` and the conditions' values, it is read at each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        g: Data | None = None,
        *,
        bcs: Sequence[Condition] = (),
        element: str = "P2+",
        poisson_ratio: float = 0.0,
        point_loads: Sequence[tuple[Sequence[float], float]] = (),
        quadrature_degree: int | None = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "biharmonic_",
    ) -> None:
        super().__init__(mesh, bcs, poisson_ratio, element)
        require_support(join(self.V, self._essential), self._essential)
        self._conditions: Snapshot | None = None  # as they were in the last solve, if it succeeded
        self.g = g
        self.point_loads = point_loads
        self._load = Load(self.V, quadrature_degree)
        self._linear = DefiniteProblem(
            self._bending,
            self._load.density * ufl.TestFunction(self.V) * ufl.dx,
            u=fem.Function(self.V, name="deflection"),
            bcs=self._essential,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )

    @property
    def solver(self) -> PETSc.KSP:
        """The linear solver."""
        return self._linear.solver

    def solve(self) -> fem.Function:
        """Return a new function with the deflection under the current loads."""
        comm = self.V.mesh.comm
        self._conditions = None
        self._read_supports()
        self._load.reset(
            None if self.g is None else Sampler(self._triangulation, self.g, (), "The load g")
        )
        if anywhere(comm, len(self.point_loads)):
            with collective(comm):
                points = np.array([point for point, _ in self.point_loads], dtype=float)
                forces = np.array([force for _, force in self.point_loads], dtype=float)
                if forces.ndim != 1 or not forces.size or not np.isfinite(forces).all():
                    raise ValueError(
                        "Give every rank the same point loads, as finite ((x, y), force)."
                    )
            warn_if_ranks_differ(comm, "A point load", [forces])
            self._load.add_at_points(*share_among_cells(self.V.mesh, points, forces))
        deflection = self._linear.solve()
        self._conditions = Snapshot(values_among(self._essential))
        return deflection.copy()

    def error_indicators(self) -> fem.Function:
        """Return one number for each cell, for `refine`, as a DG0 function.

        Their 2-norm estimates the error of the last solve's second derivatives, ‖∇²(w − wₕ)‖.
        """
        if not self._conditions:
            raise RuntimeError("There is no deflection yet. Solve first.")
        require_unchanged(self.V.mesh.comm, self._conditions)
        subspace = cast(ConstrainedSubspace, self._linear.subspaces[0])
        pairs = [(0.0, self._linear.u)]
        return plate_indicators(subspace, pairs, float(self._sigma), self._load.density)


@settable()
class BiharmonicEigenproblem(Plate, Eigenproblem):
    """The vibration problem Δ²w = λ w, with λ = ω² ρ h / D. A free plate has three zero λ.

    The arguments are those of `BiharmonicProblem`, and `petsc_options` go to SLEPc.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        bcs: Sequence[Condition] = (),
        element: str = "P2+",
        poisson_ratio: float = 0.0,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str = "plate_modes_",
    ) -> None:
        super().__init__(mesh, bcs, poisson_ratio, element)
        self._subspace = subspace = ConstrainedSubspace(self.V, self._essential)
        self._eigensolver = Eigensolver(
            self._bending, subspace, petsc_options_prefix, petsc_options
        )

    def solve(self, k: int = 6) -> tuple[FloatArray, list[fem.Function]]:
        """Return the k lowest eigenvalues, ascending, and their L²-orthonormal modes."""
        self._pairs = []
        self._read_supports()
        return self._solve(k, self._triangulation.area**-2)

    def error_indicators(self, mode: int | Sequence[int] = 0) -> fem.Function:
        """Return one number for each cell, for `refine`, as `StokesEigenproblem` does."""
        return plate_indicators(self._subspace, self._chosen_pairs(mode), float(self._sigma))
