"""Warnings for own forms that treat the pressure as one would for Taylor–Hood elements."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, largest, total, warn
from dolfinx_el.solvers.assembly.reduced import ReducedBlocks
from dolfinx_el.solvers.pressure_nullspace import is_scalar_beside
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace

_REMEDY = (
    "To give a pressure p₀ on a boundary, leave the velocity's normal part free there and impose "
    "the traction −p₀ n: add -p0 * dot(n, v) * ds to L, or use dolfinx_el.Traction. In a closed "
    "domain the pressure needs no pin and gets mean zero; for another level, shift it afterwards."
)


def check_conditions(subspace: Subspace) -> None:
    """Warn of a condition of DOLFINx's that holds no DOF."""
    theirs = [bc for bc in subspace.bcs if isinstance(bc, fem.DirichletBC)]
    if not all(anywhere(subspace.comm, len(bc.dof_indices()[0])) for bc in theirs):
        warn(
            subspace.comm,
            "A dolfinx.fem.dirichletbc holds no DOF on any rank, and has no effect. Check its "
            f"marker or facets. A discontinuous pressure has no DOFs on the boundary. {_REMEDY}",
        )


def check_pair(operator: ReducedBlocks, subspaces: Sequence[Subspace]) -> None:
    """Warn of a discontinuous pressure that its velocity cannot determine."""
    for j, pressures in enumerate(subspaces):
        element = pressures.space.ufl_element()
        coupled = [subspaces[i] for i, row in enumerate(operator.forms) if row[j] is not None]
        if len(coupled) != 1 or not isinstance(velocities := coupled[0], ConstrainedSubspace):
            continue
        family = velocities.space.family
        is_pressure = is_scalar_beside(pressures, velocities) and element.discontinuous
        if family.is_scalar or not is_pressure:
            continue
        if isinstance(velocities, DivergenceFreeSubspace):
            warn(
                pressures.comm,
                "With divergence_free=True the pressure drops out, so these forms are singular. "
                "Leave it and the continuity equation out, and call pressure() after the solve.",
            )
        elif element.embedded_superdegree > family.pressure_degree:
            warn(
                pressures.comm,
                f"This pressure space is too large for {family.name}, so the forms are singular. "
                f"Use ('DG', {family.pressure_degree}).",
            )


def check_pins(
    operator: ReducedBlocks,
    subspaces: Sequence[Subspace],
    solution: Sequence[fem.Function],
    residuals: Callable[[], list[FloatArray]],
) -> None:
    """Warn if a solution breaks a continuity equation whose place a pinned pressure has taken.

    One pin in each closed piece only sets the level, provided that the boundary's fluxes balance.
    """
    for j, pressures in enumerate(subspaces):
        is_multiplier = type(pressures) is Subspace and operator.forms[j][j] is None
        if not is_multiplier or not pressures.has_given_dofs:
            continue
        flux = sum(  # a bound on that through a cell's edges
            block.norm(PETSc.NormType.INFINITY) * largest(pressures.comm, u.x.array)
            for block, subspace, u in zip(operator.blocks[j], subspaces, solution, strict=True)
            if block and isinstance(subspace, ConstrainedSubspace)
        )
        if not flux:
            continue
        dofmap = pressures.space.dofmap
        defects = np.abs(residuals()[j][: dofmap.index_map.size_local * dofmap.index_map_bs])
        given = np.concatenate([bc.dof_indices()[0] for bc in pressures.bcs])
        pinned = np.isin(np.arange(len(defects)), given)
        lost, noise = total(pressures.comm, [defects[pinned].sum(), defects[~pinned].sum()])
        if lost > 1e-8 * flux + 10 * noise:
            warn(
                pressures.comm,
                "A dolfinx.fem.dirichletbc on the pressure replaces the continuity equation in "
                f"its cells, where the flow now has a source or sink of {lost:.3g}. Remove it. "
                + _REMEDY,
            )
