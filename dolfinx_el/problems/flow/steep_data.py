"""Refuses a wall's speed that changes faster than the thin cells beside it can follow.

If its part across the layer changes by Δ from one short side to the next, the fluid must run along
the cells at about Δ times their aspect ratio, since no polynomial can confine that to their ends.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import THIN, cell_of
from dolfinx_el.parallel import anywhere, concatenated, largest, total
from dolfinx_el.spaces.subspace import ConstrainedSubspace

# Of the flow's speed, for a first-order element. A step in the wall's speed then drives a local
# flow that is some four times too fast. Polynomials of degree k are k (k + 1) / 2 times as steep.
_LIMIT = 2 * THIN


def require_gentle_data(subspace: ConstrainedSubspace, u: fem.Function) -> None:
    """Raise ValueError if that speed exceeds a solution's own by too much."""
    triangulation, space = subspace.triangulation, subspace.space
    comm, boundary = triangulation.comm, triangulation.boundary
    is_short = subspace.constraints.held & triangulation.select(triangulation.short_sides)
    if not anywhere(comm, is_short):
        return
    means = (space.on_sides(u.x.array, triangulation, boundary) @ ref.EDGE_WEIGHTS).T
    sides, vertices = boundary[is_short & ~triangulation.is_inner], triangulation.vertices
    own = means[triangulation.select(sides), None]
    ends = triangulation.end_vertices(sides)
    changes = vertices.sum_at(ends)[ends, None] * own - vertices.sum_at(ends, own)[ends]
    # From a side's middle to the far corner of its cell. A flow in that direction may vary freely.
    middles = triangulation.end_points(sides).mean(axis=1)
    axes = 3 * (triangulation.map.corners(cell_of(sides)).mean(axis=1) - middles)
    driven = np.abs(np.einsum("sec,sc->se", changes, ref.clockwise(axes)))
    driven /= triangulation.lengths(sides)[:, None]

    order = space.family.order
    limit = _LIMIT * order * (order + 1) / 2
    if largest(comm, driven) <= limit * largest(comm, means):
        return
    # The data may be nothing but round-off, beside a flow that a force drives.
    speeds = subspace.normal_speeds(u.x.array)
    mean_speed = total(comm, triangulation.areas @ speeds.reshape(-1, 3).max(axis=1, initial=0))
    bound = limit * max(largest(comm, means), mean_speed / triangulation.area)
    places = concatenated(comm, triangulation.end_points(sides)[driven > bound])
    if len(places):
        x, y = min(places.tolist())
        raise ValueError(
            f"The given velocity along the boundary changes too sharply at ({x:.4g}, {y:.4g}) for "
            "the thin cells that end there, and would drive a false flow along them. Shorten "
            "those cells, or spread the change over a distance as great as their length."
        )
