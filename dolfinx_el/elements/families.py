"""The table of spaces, and what the transformations need to know of each on the reference cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.carrier import divergence_slopes
from dolfinx_el.elements.eq import create_eq
from dolfinx_el.elements.guzman_neilan import create_guzman_neilan
from dolfinx_el.elements.mardal_tai_winther import create_mardal_tai_winther
from dolfinx_el.elements.p2_plus import create_p2_plus
from dolfinx_el.elements.p3_plus import create_p3_plus
from dolfinx_el.elements.sbdfm import create_sbdfm
from dolfinx_el.elements.zeng_zhang_zhang import create_zeng_zhang_zhang


@dataclass(frozen=True)
class Family:
    """A finite element space that lives inside the DOLFINx space of a carrier element.

    Attributes:
        name: What users pass as `element`.
        create: Makes the carrier element.
        pressure_degree: The degree of the divergence, or None for a scalar space.
        nodal: Whether the space has a nodal basis. If not, it has a condensed one.
        at_vertices: Whether the velocity, or the scalar's gradient, has one value at each vertex.
        curls: For a scalar space, the velocity space whose divergence-free members are its curls.
    """

    name: str
    create: Callable[[], ufl.AbstractFiniteElement]
    pressure_degree: int | None
    nodal: bool = True
    at_vertices: bool = False
    curls: str | None = None

    @cached_property
    def element(self) -> ufl.AbstractFiniteElement:
        """The carrier element."""
        return self.create()

    @property
    def is_scalar(self) -> bool:
        """Whether this is a space of stream functions and not of velocities."""
        return self.pressure_degree is None

    @cached_property
    def condensable(self) -> bool:
        """Whether the first cell DOF is the c that a condensed basis keeps as an unknown."""
        return not self.at_vertices and (self.is_scalar or self.has_slopes)

    @cached_property
    def has_slopes(self) -> bool:
        """Whether the carrier's divergence is linear. Its slopes are then the last two DOFs."""
        return not self.is_scalar and bool(divergence_slopes(self.element).any())

    @cached_property
    def odd_dofs(self) -> IntArray:
        """The DOFs that change sign with their edge's direction, F and q, shape (3, DOFs)."""
        return self.local_dofs(1)[:, int(self.is_scalar) :: 2]

    def local_dofs(self, dim: int) -> IntArray:
        """Return the local DOFs on each vertex, edge or cell, shape (entities, DOFs on each)."""
        return np.array(self.element.entity_dofs[dim], dtype=np.int32)

    @cached_property
    def edge_integrals(self) -> FloatArray:
        """∫ v·n and ∫ v·t of each basis function (of its curl, if scalar), shape (2, 3, DOFs)."""
        table = self.element.basix_element.tabulate(1, ref.EDGE_POINTS.reshape(-1, 2))
        values = np.concatenate([table[2], -table[1]], axis=-1) if self.is_scalar else table[0]
        values = values.reshape(3, len(ref.EDGE_WEIGHTS), -1, 2)
        frames = np.array([ref.clockwise(ref.TANGENTS), ref.TANGENTS])
        integrals = np.einsum("q,eqdc,kec->ked", ref.EDGE_WEIGHTS, values, frames)
        return np.where(np.abs(integrals) < 1e-12, 0.0, integrals)


FAMILIES = {
    family.name: family
    for family in (
        Family("EL", create_sbdfm, pressure_degree=0, nodal=False),
        Family("sBDFM", create_sbdfm, pressure_degree=1),
        Family("MTW", create_mardal_tai_winther, pressure_degree=0),
        Family("GN", create_guzman_neilan, pressure_degree=0),
        Family("ZZZ", create_zeng_zhang_zhang, pressure_degree=1),
        Family("EQ", create_eq, pressure_degree=1, at_vertices=True),
        Family("P2+", create_p2_plus, pressure_degree=None, nodal=False, curls="EL"),
        Family("P3+", create_p3_plus, pressure_degree=None, at_vertices=True, curls="EQ"),
    )
}


def find_family(name: str, velocity: bool | None = None) -> Family:
    """Return the family of that name: of velocities, of scalars, or by default of either."""
    known = [key for key, family in FAMILIES.items() if velocity != family.is_scalar]
    if name not in known:
        kind = {True: "velocity ", False: "plate ", None: ""}[velocity]
        hint = "" if velocity is False else " The unstable 'V1' serves only in inf_sup."
        raise ValueError(
            f"Unknown {kind}element {name!r}. Choose one of {', '.join(map(repr, known))}.{hint}"
        )
    return FAMILIES[name]


def stream_family(velocities: Family) -> Family:
    """Return the scalar family whose curls have the order of a family of velocities."""
    return next(f for f in FAMILIES.values() if f.curls and f.at_vertices == velocities.at_vertices)
