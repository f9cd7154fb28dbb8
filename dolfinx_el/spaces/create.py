"""Subspaces from users' spaces and conditions, and the pieces for a solver of one's own."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_el.geometry.periodic import Periodic, find_seam
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import Triangulation, check_kind
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.function_space import FunctionSpace, hides_carrier, require_ours
from dolfinx_el.spaces.joined import ONLY_DIVERGENCE_FREE, Essential, seam_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace

type Condition = Essential | fem.DirichletBC | Periodic


def create_subspaces(
    spaces: Sequence[fem.FunctionSpace], bcs: Sequence[Condition], divergence_free: bool = False
) -> list[Subspace]:
    """Give each space its conditions. With `divergence_free`, the first is a velocity space."""
    bcs = list(bcs)  # the first of the loops below would use up an iterator
    seam = seam_among(bcs) or _find_seam(spaces[0], bcs)
    further = [bc for bc in bcs if type(bc) in ONLY_DIVERGENCE_FREE]
    bcs = [bc for bc in bcs if not isinstance(bc, (Periodic, Seam, *ONLY_DIVERGENCE_FREE))]
    for bc in bcs:
        if not isinstance(bc, DirichletBC | fem.DirichletBC):
            raise TypeError(
                "Expected conditions from dolfinx_el.dirichletbc, dolfinx.fem.dirichletbc or "
                f"Periodic, not {type(bc).__name__}. Velocity, Slip, Pressure and Traction are "
                "for the ready-made problems."
            )
        if not any(_holds_on(bc, space) for space in spaces):
            raise ValueError(
                "A boundary condition belongs to none of the problem's spaces. Create it with the "
                "very space object that the forms use."
            )
    if divergence_free and (not isinstance(spaces[0], FunctionSpace) or spaces[0].family.is_scalar):
        raise ValueError(
            "divergence_free=True needs the (first) unknown to be a velocity on a space from "
            "dolfinx_el.functionspace."
        )
    if further and not divergence_free:
        name = ONLY_DIVERGENCE_FREE[type(further[0])]
        raise ValueError(f"{name} only with the default method, 'divergence-free'.")
    subspaces: list[Subspace] = []
    for space in spaces:
        own: list[Any] = [bc for bc in bcs if _holds_on(bc, space)]
        own_seam = seam if space.mesh is spaces[0].mesh else None
        _refuse_bare_carrier(space, own)
        if isinstance(space, FunctionSpace):
            is_first = not subspaces
            kind = DivergenceFreeSubspace if divergence_free and is_first else ConstrainedSubspace
            subspaces.append(kind(space, own + [joint for joint in (own_seam, *further) if joint]))
        else:
            subspaces.append(Subspace(space, own, own_seam))
    return subspaces


def _find_seam(space: fem.FunctionSpace, bcs: Sequence[Condition]) -> Seam | None:
    """Return the seam on the first space's mesh."""
    if not any(isinstance(bc, Periodic) for bc in bcs):
        return None
    check_kind(space.mesh)
    mesh = space.triangulation() if isinstance(space, FunctionSpace) else Triangulation(space.mesh)
    ours = [
        bc
        for bc in bcs
        if isinstance(bc, Periodic)
        or (isinstance(bc, DirichletBC) and bc.function_space.mesh is space.mesh)
    ]
    return find_seam(mesh, [bc if isinstance(bc, Periodic) else bc.sides for bc in ours])


def _holds_on(bc: Condition, space: fem.FunctionSpace) -> bool:
    if isinstance(bc, DirichletBC):
        return bc.function_space is space
    # DOLFINx's conditions name compiled spaces, and only a compiled form hands those out.
    form = fem.form(ufl.ZeroBaseForm((ufl.TestFunction(space),)))
    return bool(fem.bcs_by_block(form.function_spaces, [bc])[0])


def _refuse_bare_carrier(space: fem.FunctionSpace, bcs: Sequence[Condition]) -> None:
    """Refuse a space or a condition of DOLFINx's that would take the carrier for the element."""
    if not isinstance(space, FunctionSpace) and hides_carrier(space.ufl_element()):
        raise TypeError(
            "This space holds only the carrier of a dolfinx_el element, and would give wrong "
            "results. Use dolfinx_el.functionspace, and block forms for a mixed element."
        )
    if isinstance(space, FunctionSpace) and not all(isinstance(bc, DirichletBC) for bc in bcs):
        raise TypeError(
            f"dolfinx.fem.dirichletbc sees only the carrier of the {space.family.name} space, and "
            "would give wrong results. Use dolfinx_el.dirichletbc."
        )


def transformation_matrix(
    V: FunctionSpace, bcs: Sequence[DirichletBC | Periodic] = (), *, divergence_free: bool = False
) -> PETSc.Mat:
    """Return the distributed matrix P whose columns are a basis of the space, in carrier DOFs.

    Args:
        V: A space from `functionspace`.
        bcs: Conditions whose homogeneous form the basis functions meet.
        divergence_free: Whether to span only the divergence-free velocities.
    """
    require_ours(V, "transformation_matrix")
    return create_subspaces([V], bcs, divergence_free)[0].matrix


def interpolate(
    value: Data,
    V: FunctionSpace,
    bcs: Sequence[DirichletBC | Periodic] = (),
    *,
    divergence_free: bool = False,
) -> fem.Function:
    """Return the member of a space that shares its unknowns with `value`.

    Args:
        value: The field. Linear ones are reproduced, and so is every member of the space.
        V: A space from `functionspace`.
        bcs: Conditions to impose. With a zero `value` the result is a lift of their data.
        divergence_free: Whether to cancel any divergence, along paths of single edges. That
            suits a lift, or a field that is divergence-free already; it is not a projection.
    """
    require_ours(V, "dolfinx_el.interpolate")
    (subspace,) = create_subspaces([V], bcs, divergence_free)
    u = fem.Function(V)
    interpolate_carrier(value, u, "The value")
    subspace.update()
    subspace.impose_constraints(u)
    return u


def interpolate_carrier(value: Data, u: fem.Function, name: str) -> None:
    """Interpolate any kind of data by the functionals of the carrier element."""
    V = u.function_space
    triangulation = V.triangulation()
    element = V.family.element.basix_element
    sampler = Sampler(triangulation, value, V.value_shape, name)
    weights = element.interpolation_matrix.reshape(element.dim, element.value_size, -1)
    weights = weights.reshape(-1, len(element.points)).T.copy()
    is_velocity = not V.family.is_scalar
    local = sampler.in_cells(element.points, weights, piola=is_velocity)
    if is_velocity:  # each component has been summed with the weights of both
        local = local[0, :, 0::2] + local[1, :, 1::2]
    dofs = V.cell_dofs
    local = V.signs * local
    u.x.array[:] = V.dofs.sum_at(dofs, local) / V.dofs.sum_at(dofs)
