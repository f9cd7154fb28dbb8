"""The smooth curves that the sides of a polygon stand for.

Give the normal velocity on two sides that meet at an angle, however small, and the fluid rests
between them. A meshed circle would then act as a no-slip wall, and a simply supported disc as
another plate: Babuška's paradox. So where only one part of the trace is given, a vertex with a
small turn is taken as a point of a curve, and the condition holds in that curve's directions.
Quadratic edges meet at far smaller angles, but still at some, and get the same treatment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.conditions import Constraints, DirichletBC

_ROUND_OFF = 1e-9  # in radians


class Curves(NamedTuple):
    """The curve along each boundary side. A side with both parts given is its own curve.

    Attributes:
        tangents: Unit tangents at the side's start and end, shape (sides, 2, 2).
        bends: The κ for which a velocity along the curve has m = κ T. It is zero on a side that
            is straight, or has no given normal part.
    """

    tangents: FloatArray
    bends: FloatArray

    @classmethod
    def of(cls, triangulation: Triangulation, bcs: Sequence[DirichletBC]) -> "Curves":
        """Return the curves along which conditions give just one part."""
        sides = triangulation.boundary
        given = Constraints.on(triangulation.boundary, bcs)
        limits = np.zeros(len(sides))
        for bc in bcs:
            limits[triangulation.select(bc.sides)] = np.radians(bc.corner_angle)
        own = _unit(triangulation.tangents_along(sides, ref.EDGE_ENDS).transpose(1, 2, 0))
        tangents = own.copy()
        for part in given:
            alone = part & ~given.held
            if anywhere(triangulation.comm, alone):
                tangents[alone] = _tangents(triangulation, sides[alone], limits[alone])
        slopes = _slopes(tangents, own)
        slopes[np.abs(slopes) < _ROUND_OFF / 1e4] = 0
        return cls(tangents, given.normal * (slopes[:, 0] - slopes[:, 1]) / 2)


def _tangents(triangulation: Triangulation, sides: IntArray, limits: FloatArray) -> FloatArray:
    """Return the curve's unit tangents at each side's two ends, shape (sides, 2, 2).

    The circle through a vertex and its two neighbours has as its tangent the sum of both sides'
    unit tangents, each over its length. Where a curve ends, its last side is an arc too. A curved
    side counts as the arc through its own three nodes, so that a circle is again exact.
    """
    ends = triangulation.end_vertices(sides)
    lengths = triangulation.lengths(sides)[:, None, None]
    chords = triangulation.tangents(sides) @ [1, 1j]
    bulges = triangulation.bulges(sides) @ [1, 1j]
    turn = (chords + 2 * bulges) / (chords - 2 * bulges)
    arcs = chords[:, None] * np.column_stack([turn, 1 / turn])
    arcs = _unit(np.stack([arcs.real, arcs.imag], axis=2))
    away = arcs * [[1], [-1]]

    shares = np.where(triangulation.is_interior[triangulation.cell_edges.ravel()[sides]], 0.5, 1)

    def both(values: np.ndarray) -> FloatArray:
        return triangulation.vertices.sum_at(ends, (shares * values.T).T)[ends]

    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(both(away), axis=2) / 2, 1))
    smooth = (both(np.ones(ends.shape)) == 2) & (both(turns < limits[:, None] - _ROUND_OFF) == 2)
    blended = 2 * away / lengths - both(away / lengths)
    slopes = _slopes(np.where((smooth & (turns > _ROUND_OFF))[..., None], blended, away), away)
    slopes = np.where(smooth | (bulges != 0)[:, None], slopes, -slopes[:, ::-1])
    return _unit(arcs + slopes[..., None] * ref.clockwise(arcs))


def _slopes(vectors: FloatArray, axes: FloatArray) -> FloatArray:
    """Return the tangent of the clockwise angle from each axis to its vector."""
    return np.sum(vectors * ref.clockwise(axes), axis=-1) / np.sum(vectors * axes, axis=-1)


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
