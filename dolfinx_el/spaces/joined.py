"""A mesh as a problem's conditions see it: glued along a seam, and with walls inside."""

from collections.abc import Sequence

import numpy as np

from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.spaces.conditions import (
    Constraints,
    DirichletBC,
    GivenFluxes,
    GivenOutflows,
    Multipliers,
)
from dolfinx_el.spaces.function_space import FunctionSpace

type Essential = DirichletBC | Seam | GivenFluxes | GivenOutflows | Multipliers

# What only the divergence-free basis can impose, by the names that users know.
ONLY_DIVERGENCE_FREE = {
    GivenFluxes: "Periodic takes a `flux`",
    GivenOutflows: "A FlowRate is taken",
    Multipliers: "Slip all round a disc or a ring is taken",
}


def join(space: FunctionSpace, conditions: Sequence[Essential]) -> Triangulation:
    """Return the triangulation on which a space's conditions all lie on the boundary."""
    mesh = space.triangulation()
    bcs = dirichlet_among(conditions)
    inner = np.setdiff1d(np.concatenate([mesh.boundary, *(bc.sides for bc in bcs)]), mesh.boundary)
    return mesh.joined(seam_among(conditions), inner, inner[Constraints.on(inner, bcs).held])


def values_among(bcs: Sequence[Essential]) -> list[object]:
    """Return the values and the slopes of the conditions on sides."""
    return [(bc.value, bc.slope) for bc in dirichlet_among(bcs)]


def dirichlet_among(conditions: Sequence[Essential]) -> list[DirichletBC]:
    """Return the conditions without the seam and its fluxes."""
    return [bc for bc in conditions if isinstance(bc, DirichletBC)]


def seam_among(conditions: Sequence[object]) -> Seam | None:
    """Return the seam, if there is one."""
    return next((bc for bc in conditions if isinstance(bc, Seam)), None)


def outflows_among(conditions: Sequence[object]) -> GivenOutflows | None:
    """Return the given flows through openings, if there are any."""
    return next((bc for bc in conditions if isinstance(bc, GivenOutflows)), None)


def fluxes_among(conditions: Sequence[object]) -> GivenFluxes | None:
    """Return the given fluxes through the seam, if there are any."""
    return next((bc for bc in conditions if isinstance(bc, GivenFluxes)), None)
