"""The direction in which a line of interior facets is crossed."""

import numpy as np

from dolfinx_el.arrays import IntArray, sum_by_index
from dolfinx_el.geometry.forest import LocalForest
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import concatenated, offset


def upstream_sides(triangulation: Triangulation, sides: IntArray) -> IntArray:
    """Given both sides of some edges, return for each the one that a positive flux leaves.

    That is the inside of a loop. An open line is crossed towards larger x, or else larger y, by
    the normal of the segment between its ends. Every rank holds the whole line.
    """
    comm = triangulation.comm
    outward = triangulation.outward.ravel()[sides]
    once = sides[outward > 0]
    edges = triangulation.cell_edges.ravel()
    ends = concatenated(comm, triangulation.global_ends(once)).ravel()
    points = concatenated(comm, triangulation.end_points(once))
    if np.unique(ends, return_counts=True)[1].max() > 2:
        raise ValueError("The line of interior facets branches. Ask for each branch's flux apart.")

    # Give each line one direction. Two edges that both start, or both end, at one vertex run
    # against each other.
    order = np.argsort(ends)
    meet = np.flatnonzero(np.diff(ends[order]) == 0)
    tails, tail_ends = np.divmod(order[meet], 2)
    heads, head_ends = np.divmod(order[meet + 1], 2)
    lines = LocalForest(len(points), tails, heads)
    signs = 1 - 2 * (lines.integrate(1.0 * (tail_ends == head_ends)) % 2)

    # Reverse it unless it leads up, or else left, or else counter-clockwise around a loop.
    starts = points[:, 0] - points[0, 0]
    steps = points[:, 1] - points[:, 0]
    swept = starts[:, 0] * steps[:, 1] - starts[:, 1] * steps[:, 0]
    dx, dy, area = (sum_by_index(lines.labels, signs * v, lines.count) for v in (*steps.T, swept))
    noise = 1e-6 * sum_by_index(lines.labels, np.linalg.norm(steps, axis=1), lines.count)
    signs *= np.sign(np.select([abs(dy) > noise, abs(dx) > noise], [dy, -dx], area))[lines.labels]
    first = offset(comm, len(once))
    on_edges = triangulation.edges.sum_at(edges[once], signs[first : first + len(once)])
    return sides[outward == on_edges[edges[sides]]]
