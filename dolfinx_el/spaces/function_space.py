"""DOLFINx function spaces that know which subspace of their carrier they stand for."""

from functools import cached_property
from typing import NoReturn

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import FAMILIES, Family, find_family
from dolfinx_el.elements.revolved import revolved
from dolfinx_el.geometry.cell_map import apply
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.geometry.triangulation import Triangulation, cell_of, check_kind, local_edge
from dolfinx_el.parallel import anywhere

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


class FunctionSpace(fem.FunctionSpace):
    """The carrier space of a family. Create one with `functionspace`.

    Attributes:
        family: The space that is meant.
        dofs: The exchange of arrays over the carrier's local DOFs.
    """

    family: Family
    dofs: Exchange
    _triangulation: Triangulation
    _has_moved = False

    def triangulation(self) -> Triangulation:
        """Return the mesh's arrays, made anew if its vertices have moved. Collective."""
        if self._triangulation.has_moved():
            self._triangulation = Triangulation(self.mesh, self.is_revolved)
            self._has_moved = True
        return self._triangulation

    @property
    def is_revolved(self) -> bool:
        """Whether its DOFs are those of 2πr u, for an axisymmetric velocity u."""
        return self._triangulation.body.is_revolved

    def has_moved(self) -> bool:
        """Return whether the mesh's vertices have moved since this space was made. Collective."""
        return self._has_moved or self._triangulation.has_moved()

    @cached_property
    def cell_dofs(self) -> IntArray:
        """The local DOFs of each owned cell, shape (cells, DOFs)."""
        return self.dofmap.list[: self._triangulation.size]

    @cached_property
    def signs(self) -> IntArray:
        """The signs that turn the values at `cell_dofs` into the reference basis's coefficients."""
        return self.family.signs(self._triangulation.directions)

    def flux_out(self, sides: IntArray, weights: FloatArray | float = 1.0) -> FloatArray:
        """Return the functional Σ weight ∫ v·n over boundary sides, as a local vector."""
        local = np.zeros(self.dofs.size)
        local[self.edge_dofs(sides)[:, 0]] = weights * self.triangulation().outward.ravel()[sides]
        return local

    def edge_dofs(self, sides: IntArray) -> IntArray:
        """Return the local DOFs on the sides' edges, shape (sides, DOFs on an edge)."""
        return self.cell_dofs[cell_of(sides)[:, None], self.family.local_dofs(1)[local_edge(sides)]]

    def on_sides(
        self,
        u: FloatArray,
        triangulation: Triangulation,
        sides: IntArray,
        along: FloatArray = ref.EDGE_PARAMETERS,
    ) -> FloatArray:
        """Return a velocity times the depth along some sides, from its DOFs: (2, sides, points)."""
        cells = cell_of(sides)
        points = triangulation.reference_points(sides, along)
        dofs = u[self.cell_dofs[cells]] * self.signs[cells]
        shapes = self.family.velocities(points.reshape(-1, 2))
        shapes = shapes.reshape(2, len(sides), len(along), dofs.shape[1])
        return apply(triangulation.map.piola(points, cells), (shapes @ dofs[..., None])[..., 0])

    @cached_property
    def pressures(self) -> fem.FunctionSpace:
        """The discontinuous space that holds the divergence of these velocities."""
        return fem.functionspace(self.mesh, ("DG", self.family.pressure_degree))

    def sub(self, i: int) -> NoReturn:
        """Refuse, also for `Function.sub`: no DOF belongs to one component alone."""
        raise ValueError(
            f"The {self.family.name} space has no subspaces, since no DOF belongs to one component "
            f"alone. For a component of a velocity u, write u[{i}], which plot, write and evaluate "
            "take. To impose one, give dolfinx_el.dirichletbc part='normal' or 'tangential'."
        )

    def clone(self) -> "FunctionSpace":
        """Return a distinct space with the same DOF map, for another block of a system."""
        return _adopt(super().clone(), self.family, self._triangulation)


def functionspace(mesh: Mesh, element: str = "EL") -> FunctionSpace:
    """Create a function space for use in UFL forms.

    Args:
        mesh: A planar mesh of triangles. Only the last three elements of each kind take quadratic
            ones.
        element: "EL", "sBDFM", "MTW", "GN", "ZZZ", "EQ", "E3" or "E5" for a velocity; "P2+", "P3+",
            "P4+" or "P6+" for a scalar.

    Returns:
        A `dolfinx.fem.FunctionSpace` in which `ufl.grad` is the broken gradient. Only this
        package's problems and conditions restrict it to the space that was named.
    """
    return _create(mesh, find_family(element), axisymmetric=False)


def velocity_space(mesh: Mesh, element: str, axisymmetric: bool) -> FunctionSpace:
    """Create the space of a flow problem's unknown."""
    family = find_family(element, velocity=True)
    if axisymmetric and family.order == 1:
        raise ValueError(
            f"{family.name!r} does not converge in axisymmetric flow, since r u has a radial part "
            "of second degree at the axis. Choose element='EQ', 'E3' or 'E5'."
        )
    return _create(mesh, family, bool(axisymmetric))


def _create(mesh: Mesh, family: Family, axisymmetric: bool) -> FunctionSpace:
    check_kind(mesh)
    _check_geometry(mesh, family)
    _check_size(mesh, family)
    triangulation = Triangulation(mesh, axisymmetric)
    element = revolved(family.element) if axisymmetric else family.element
    return _adopt(fem.functionspace(mesh, element), family, triangulation)


def _check_geometry(mesh: Mesh, family: Family) -> None:
    """Refuse quadratic triangles to a family that needs straight ones."""
    if mesh.geometry.cmaps[0].degree > 1 and not family.takes_curved_cells:
        kin = (other for other in FAMILIES.values() if other.is_scalar == family.is_scalar)
        choices = ", ".join(repr(other.name) for other in kin if other.takes_curved_cells)
        raise ValueError(
            f"The mesh has curved geometry, but {family.name!r} needs straight triangles. Choose "
            f"one of the elements {choices}; or mesh at first order, or read the file by "
            "read_mesh without curved=True."
        )


def _check_size(mesh: Mesh, family: Family) -> None:
    """Refuse a mesh whose carrier matrix has more rows, or entries on a rank, than PETSc counts."""
    cells = mesh.topology.index_map(2)
    dofs = family.element.dim
    rows = cells.size_global * (dofs + family.local_dofs(2).size) // 2
    if rows > LARGEST_INDEX or anywhere(mesh.comm, cells.size_local * dofs**2 > LARGEST_INDEX):
        remedy = "" if rows > LARGEST_INDEX else "Use more MPI ranks, or: "
        raise ValueError(
            f"{family.name} on {cells.size_global:,} cells overflows PETSc's indices, which end at "
            f"{LARGEST_INDEX:,}. {remedy}Use a PETSc built with 64-bit indices."
        )


def _adopt(space: fem.FunctionSpace, family: Family, triangulation: Triangulation) -> FunctionSpace:
    space.__class__ = FunctionSpace  # DOLFINx has no public way to construct a subclass
    space.family = family
    space._triangulation = triangulation
    space.dofs = Exchange(space.mesh.comm, space.dofmap.index_map)
    return space


def require_ours(space: object, caller: str) -> None:
    """Raise TypeError unless the space came from `functionspace`."""
    if not isinstance(space, FunctionSpace):
        raise TypeError(
            f"{caller} needs a space made by dolfinx_el.functionspace. For an ordinary DOLFINx "
            "space, use DOLFINx's own function."
        )


def hides_carrier(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether the element of an ordinary space is, or contains, one of the carriers."""
    if element.sub_elements:
        return any(map(hides_carrier, element.sub_elements))
    return element.is_custom_element and any(element == f.element for f in FAMILIES.values())
