"""The table of spaces, and what the transformations need to know of each on the reference cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.carrier import divergence_slopes
from dolfinx_el.elements.enriched_quadratic import create_enriched_quadratic
from dolfinx_el.elements.guzman_neilan import create_guzman_neilan
from dolfinx_el.elements.mardal_tai_winther import create_mardal_tai_winther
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
    """

    name: str
    create: Callable[[], ufl.AbstractFiniteElement]
    pressure_degree: int | None
    nodal: bool = True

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
        return self.is_scalar or bool(divergence_slopes(self.element).any())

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
        Family("P2+", create_enriched_quadratic, pressure_degree=None, nodal=False),
    )
}


def find_family(name: str, velocity: bool = False) -> Family:
    """Return the family of that name, which must be one of velocities if `velocity` is set."""
    known = [key for key, family in FAMILIES.items() if not (velocity and family.is_scalar)]
    if name not in known:
        raise ValueError(
            f"Unknown {'velocity ' if velocity else ''}element {name!r}. Choose one of "
            f"{', '.join(map(repr, known))}. The unstable 'V1' serves only in inf_sup."
        )
    return FAMILIES[name]
