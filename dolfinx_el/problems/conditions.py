"""The boundary conditions of the ready-made problems."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields

from mpi4py import MPI

import numpy as np

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.periodic import Periodic, find_seam
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere, warn
from dolfinx_el.snapshot import Snapshot
from dolfinx_el.spaces.conditions import CORNER_ANGLE
from dolfinx_el.spaces.data import Data


@dataclass(eq=False)
class BoundaryCondition:
    """A condition on the facets `where`: local indices, or a marker function of x."""

    where: Where


type Condition = BoundaryCondition | Periodic


@dataclass(eq=False)
class Velocity(BoundaryCondition):
    """The fluid's velocity is `value`: an inflow, or a wall, which may lie inside the mesh."""

    value: Data


@dataclass(eq=False)
class Slip(BoundaryCondition):
    """No fluid crosses the boundary, and it exerts no shear.

    Attributes:
        corner_angle: Where the boundary turns by fewer degrees than this, it stands for a smooth
            curve. With 0 the polygon is taken literally.
    """

    corner_angle: float = CORNER_ANGLE


@dataclass(eq=False)
class Pressure(BoundaryCondition):
    """An opening at the pressure `value`, by which fluid enters at right angles and leaves freely.

    The normal stress is −value, and the shear is that of fully developed flow, whatever the
    stress. In Navier–Stokes flow, fluid that enters is also kept from moving along the opening.

    Attributes:
        resistance: The pressure is `value` plus this times the net flow out through the opening.
            It is one number, which may depend on time, and cannot be negative.
    """

    value: Data = 0.0
    resistance: Data = 0.0


@dataclass(eq=False)
class FlowRate(BoundaryCondition):
    """An opening whose net flow out of the domain is `value`: one number, which may depend on time.

    It acts as a `Pressure` whose uniform value is whatever gives that flow. So the profile is free.
    """

    value: Data


@dataclass(eq=False)
class Traction(BoundaryCondition):
    """The traction σn is `value`. Without a value this is an outflow.

    Fully developed flow crosses it unchanged, unless the problem has `symmetric_gradient=True` or a
    stress in its `terms`. So where the default stress is the symmetric one, `value` leaves out
    that flow's shear.

    Attributes:
        backflow: What to do about Navier–Stokes flow that enters here. By default it is kept
            smooth, and held back where the mesh does not resolve it, by terms that vanish on a
            uniform stream and on developed flow. True keeps it from bringing in any energy, by
            adding ρ (u·n) u / 2 to the traction. False adds nothing.
    """

    value: Data | None = None
    _: KW_ONLY
    backflow: bool | None = None


@dataclass(eq=False)
class Clamped(BoundaryCondition):
    """A plate's deflection is `value`, and its outward slope is `slope` or that of `value`."""

    value: Data = 0.0
    slope: Data | None = None


@dataclass(eq=False)
class SimplySupported(BoundaryCondition):
    """A plate's deflection is `value`, and it bears no bending moment.

    Attributes:
        corner_angle: As for `Slip`.
    """

    value: Data = 0.0
    corner_angle: float = CORNER_ANGLE


@dataclass(eq=False)
class Free(BoundaryCondition):
    """A plate's edge bears neither moment nor force."""


class FixedSettings:
    """The attributes of conditions that a problem reads only when it is made."""

    def __init__(self, bcs: Sequence[BoundaryCondition]) -> None:
        self._seen = [
            (bc, field.name, Snapshot(getattr(bc, field.name)))
            for bc in bcs
            for field in fields(bc)
            if field.name not in ("value", "slope", "resistance")
        ]

    def warn_if_changed(self, comm: MPI.Comm) -> None:
        """Warn on all ranks if one has been given another value since."""
        changes = (
            f"`{name}` of a {type(bc).__name__} has changed since the problem was made, which "
            "has no effect on it. Only `value` is read anew: make a new problem."
            for bc, name, setting in self._seen
            if not setting.is_made_of(getattr(bc, name))
        )
        warn(comm, next(changes, None))


def divide_boundary(
    triangulation: Triangulation, bcs: Sequence[Condition], kinds: tuple[type, ...]
) -> tuple[IntArray, list[tuple[BoundaryCondition, IntArray]], Seam | None]:
    """Return the boundary sides that no condition names, each one with its sides, and the seam.

    Where conditions overlap, the later one wins. None holds on the axis.
    """
    if isinstance(bcs, BoundaryCondition | Periodic):
        raise TypeError(f"`bcs` must be a list, as in bcs=[{type(bcs).__name__}(...)].")
    listed: list[Periodic | IntArray] = []
    named: list[tuple[BoundaryCondition, IntArray]] = []
    for bc in bcs:
        if isinstance(bc, Periodic):
            listed.append(bc)
            continue
        if not isinstance(bc, kinds):
            raise TypeError(
                f"This problem takes {', '.join(kind.__name__ for kind in kinds)} and Periodic "
                f"conditions, not {type(bc).__name__}."
            )
        sides = np.setdiff1d(locate_sides(triangulation, bc.where), triangulation.body.axis)
        may_be_empty = isinstance(bc, Slip) or not triangulation.body.is_revolved
        if not (may_be_empty or anywhere(triangulation.comm, len(sides))):
            raise ValueError(
                f"A {type(bc).__name__} names only facets on the axis, which has no area and needs "
                "no condition. Leave it out."
            )
        inside = anywhere(triangulation.comm, ~np.isin(sides, triangulation.boundary))
        if inside and not isinstance(bc, Velocity | Clamped | SimplySupported):
            raise ValueError(
                f"{type(bc).__name__} holds only on boundary facets, but `where` selects interior "
                "facets. Intersect it with dolfinx.mesh.exterior_facet_indices(mesh.topology)."
            )
        listed.append(sides)
        named.append((bc, sides))
    seam = find_seam(triangulation, listed, takes_flux=Velocity in kinds)
    if seam and triangulation.body.is_revolved:
        along, across = np.abs(seam.shifts).T
        if anywhere(triangulation.comm, across > 1e-8 * along):
            raise ValueError(
                "An axisymmetric flow can be periodic only along its axis, by a shift (length, 0)."
            )
    taken, won = seam.sides if seam else triangulation.boundary[:0], []
    for condition, sides in reversed(named):
        won.append((condition, np.setdiff1d(sides, taken)))
        taken = np.union1d(taken, sides)
    return np.setdiff1d(triangulation.boundary, taken), won[::-1], seam
