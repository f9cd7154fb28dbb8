"""Periodic conditions, and the matching of the sides that they tie.

Every rank holds a list of the seam's edges, and nothing larger.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.forest import LocalForest
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import (
    anywhere,
    concatenated,
    is_same_everywhere,
    offset,
    total,
)

_TOLERANCE = 1e-4  # of an edge's length


@dataclass(frozen=True, eq=False)
class Periodic:
    """The solution on the boundary facets `where` equals that on the facets at x + `shift`.

    It serves the ready-made problems, and every space of one's own forms. The vertices on the two
    sides must match.

    Attributes:
        flux: In a flow problem, the net flow through `where` in the direction of `shift`: a number,
            a Constant, or a function of t. A mean pressure gradient then drives just that flow.
    """

    where: Where
    shift: Sequence[float] | FloatArray
    flux: Any = None


def match_sides(triangulation: Triangulation, conditions: Sequence[Periodic]) -> Seam:
    """Return the seam of some periodic conditions."""
    boundary = triangulation.boundary
    first = offset(triangulation.comm, len(boundary))  # the global number of this rank's first side

    def mine(numbers: IntArray) -> BoolArray:
        return (numbers >= first) & (numbers < first + len(boundary))

    matches = [_match(triangulation, condition, first) for condition in conditions]
    numbers, ends, shifts = map(np.concatenate, zip(*matches, strict=True))
    _, distinct = np.unique(np.sort(numbers), axis=0, return_index=True)
    numbers = numbers[distinct]
    ends = ends[distinct]
    shifts = shifts[distinct]
    if len(np.unique(numbers)) < numbers.size:
        raise ValueError(
            "Periodic conditions contradict each other: they tie one facet to two others. "
            "Give one condition for each direction."
        )
    vertices, links = np.unique(ends, return_inverse=True)
    vertex_sets = LocalForest(len(vertices), *links.reshape(-1, 2).T)

    pairs, members = np.argwhere(mine(numbers))[numbers[mine(numbers)].argsort()].T
    sides = boundary[numbers[pairs, members] - first]
    own_ends = triangulation.global_ends(sides)
    return Seam(
        sides=sides,
        shifts=shifts[pairs] * (1 - 2 * members)[:, None],
        pairs=pairs,
        flipped=own_ends[:, 0] != ends[pairs, 0, members],
        vertex_sets=vertex_sets.labels[np.searchsorted(vertices, own_ends)],
        pair_count=len(numbers),
        vertex_set_count=vertex_sets.count,
        by_condition=[boundary[tied[mine(tied)] - first] for tied, _, _ in matches],
    )


def find_seam(
    triangulation: Triangulation,
    conditions: Sequence[Periodic | IntArray],
    takes_flux: bool = False,
) -> Seam | None:
    """Return the seam of a list of periodic conditions and of the sides of others, if it has one.

    A periodic condition overrides a part of an earlier one. Any other overlap is refused.
    """
    periodic = [condition for condition in conditions if isinstance(condition, Periodic)]
    if not periodic:
        return None
    if not takes_flux and any(condition.flux is not None for condition in periodic):
        raise ValueError(
            "Periodic takes a `flux` only in StokesProblem and the Navier–Stokes problems. In your "
            "own forms, drive the flow by a body force."
        )
    seam = match_sides(triangulation, periodic)
    comm = triangulation.comm
    tied = seam.sides[:0]
    remaining = iter(seam.by_condition)
    for sides in conditions:
        if isinstance(sides, Periodic):
            tied = np.append(tied, next(remaining))
            continue
        is_all_overridden = not anywhere(comm, ~np.isin(sides, seam.sides))
        if is_all_overridden or anywhere(comm, np.isin(sides, tied)):
            raise ValueError(
                "A Periodic condition and another one contradict each other on the same facets. "
                "Remove one. If the other is meant for the rest of the boundary, list it first."
            )
    return seam


def _match(triangulation: Triangulation, bc: Periodic, first: int) -> tuple[np.ndarray, ...]:
    """Return on every rank a condition's pairs: global sides, their global ends, and shifts.

    The ends have the shape (pairs, 2 ends, 2 sides), with the vertices that correspond in one row.
    """
    comm, boundary = triangulation.comm, triangulation.boundary
    shift = _checked_shift(comm, bc.shift)
    sides = locate_sides(triangulation, bc.where)
    if anywhere(comm, ~np.isin(sides, boundary)):
        raise ValueError("Periodic ties boundary facets, but `where` names interior ones.")

    # A row for each boundary side: its global number, and those of its ends.
    rows = np.column_stack([first + np.arange(len(boundary)), triangulation.global_ends(boundary)])
    sources = concatenated(comm, rows[triangulation.select(sides)])
    outward = concatenated(comm, triangulation.normals(sides))
    images = concatenated(comm, triangulation.end_points(sides)) + shift
    bulges = concatenated(comm, triangulation.bulges(sides))
    tolerances = _TOLERANCE * np.linalg.norm(outward, axis=1)

    ends = triangulation.end_points(boundary)
    _, nearest = KDTree(images.mean(axis=1)).query(ends.mean(axis=1))
    facing = np.sum(triangulation.normals(boundary) * outward[nearest], axis=1) < 0
    partners = np.full(sources.shape, -1)
    for points, labels in ((ends, rows), (ends[:, ::-1], rows[:, [0, 2, 1]])):  # either way round
        gaps = np.linalg.norm(points - images[nearest], axis=2).max(axis=1)
        found = facing & (gaps <= tolerances[nearest])
        partners[nearest[found]] = labels[found]
    partners = total(comm, partners, MPI.MAX)
    if (lonely := np.flatnonzero(partners[:, 0] < 0)).size:
        image, tolerance = images[lonely[0]], tolerances[lonely[0]]
        reason = _explain(comm, ends.reshape(-1, 2), image, shift, tolerance)
        raise ValueError(
            f"The two sides of a Periodic condition do not match: {reason}. Check the shift, and "
            "mesh both sides alike, as Gmsh does with Periodic Curve or setPeriodic."
        )
    is_partner = np.isin(rows[:, 0], partners[:, 0])
    gaps = np.linalg.norm(triangulation.bulges(boundary) - bulges[nearest], axis=1)
    unlike = concatenated(comm, ends[is_partner & (gaps > tolerances[nearest])])
    if len(unlike):
        raise ValueError(
            f"The two sides of a Periodic condition do not match: the facet near "
            f"{_point(unlike[0].mean(axis=0))} is not curved as its partner is. Curve both alike."
        )
    pairs = np.stack([sources, partners], axis=2)
    return pairs[:, 0], pairs[:, 1:], np.tile(shift, (len(pairs), 1))


def _explain(
    comm: MPI.Comm, vertices: FloatArray, image: FloatArray, shift: FloatArray, tolerance: float
) -> str:
    """Name a vertex without a partner, given the ends of an edge's image that is no edge."""
    points = np.vstack([image, image.mean(axis=0)])
    distances = np.linalg.norm(vertices[:, None] - points, axis=2)
    near = concatenated(comm, vertices[distances.argmin(axis=0)] if len(vertices) else vertices)
    distances = np.linalg.norm(near[:, None] - points, axis=2)
    gaps = distances.min(axis=0)
    between = near[distances[:, 2].argmin()]
    if gaps[:2].max() > tolerance:
        vertex = image[gaps[:2].argmax()] - shift
        missing = image[gaps[:2].argmax()]
    elif np.linalg.norm(image - between, axis=1).min() > tolerance:
        vertex = between
        missing = between - shift
    else:
        return f"the facet at the vertex {_point(image[0] - shift)} has none that faces it"
    return f"the vertex {_point(vertex)} has no partner at {_point(missing)}"


def _point(x: FloatArray) -> str:
    x = np.where(np.abs(x) < 1e-14 * np.abs(x).max(), 0.0, x)
    return f"({x[0]:.9g}, {x[1]:.9g})"


def _checked_shift(comm: MPI.Comm, given: Sequence[float] | FloatArray) -> FloatArray:
    shift = np.asarray(given if is_same_everywhere(comm, given) else ())
    if shift.shape == (3,) and shift[2] == 0:
        shift = shift[:2]
    if not (
        shift.shape == (2,)
        and shift.dtype.kind in "iuf"
        and np.isfinite(shift).all()
        and shift.any()
    ):
        raise ValueError(
            "The shift of a Periodic condition must be a vector (dx, dy) that is not zero, and the "
            f"same on every rank, not {given!r}."
        )
    return shift.astype(float)
