"""Evenly spaced streamlines, traced on the mesh itself.

Matplotlib's `streamplot` needs a uniform grid, which blurs small cells and steps over thin holes.
"""

from typing import Any

import numpy as np
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.plotting.gathered_field import GatheredField, subdivision

_MOST_STEPS = 2500  # of one line: more would follow spirals further, and take longer
_SEARCHED_PIECES = 2e4  # of a curved mesh: more follow its walls more closely, and take longer


def streamlines(field: GatheredField, box: FloatArray, spacing: float) -> list[FloatArray]:
    """Return lines about `spacing` apart within a box, each of shape (points, 2), downstream.

    Lines from many seeds are traced at once. Then, fastest first, each is kept as far as it stays
    clear of those kept before.
    """
    tracer = _Tracer(field, box, spacing)
    seeds = tracer.seeds()
    if not len(seeds):
        return []
    halves = tracer.trace(np.vstack([seeds, seeds]), np.repeat([1.0, -1.0], len(seeds)))

    lines: list[FloatArray] = []
    taken = KDTree(np.empty((0, 2)))
    gap = 0.3 * spacing
    for ahead, behind in zip(halves[: len(seeds)], halves[len(seeds) :], strict=True):
        is_eddy = _is_loop(ahead) and _arc_lengths(ahead)[-1] < 8 * spacing
        # A small closed line may start nearer to the others, so that eddies show.
        if taken.query(ahead[0])[0] < (0.4 if is_eddy else 0.8) * spacing:
            continue
        line = _until_near(ahead, taken, gap)
        if not _is_loop(line):
            line = _until_winding(line, gap)
            backwards = np.vstack([line[:0:-1], _until_near(behind, taken, gap)])
            line = _until_winding(backwards, gap)[::-1]
        if _arc_lengths(line)[-1] > 1.5 * spacing:
            lines.append(line)
            taken = KDTree(np.vstack(lines))
    return lines


class _Tracer:
    """Follows a field's direction by the midpoint rule, in steps that shrink with the cells."""

    def __init__(self, field: GatheredField, box: FloatArray, spacing: float) -> None:
        self._field = field
        self._box = box
        self._spacing = spacing
        self._locate = _Locator(field)
        heights = 2 * field.map.areas / np.linalg.norm(field.map.chords(), axis=2).max(axis=1)
        self._steps = np.clip(heights / 4, spacing / 16, spacing / 4)
        self._at_rest = 1e-11 * np.abs(field.values).max()

    def seeds(self) -> FloatArray:
        """Return the points of a grid at which the field moves, the fastest first."""
        counts = np.ceil(np.ptp(self._box, axis=0) / self._spacing).astype(int)
        fractions = (np.indices(counts.tolist()).reshape(2, -1).T + 0.5) / counts
        points = self._box[0] + fractions * np.ptp(self._box, axis=0)
        points = points[self._heading(points)[0].any(axis=1)]
        speeds = np.linalg.norm(self._field.at(*self._locate(points)), axis=1)
        return points[np.argsort(-speeds)]

    def trace(self, seeds: FloatArray, signs: FloatArray) -> list[FloatArray]:
        """Return each seed's line, until it leaves the mesh, comes to rest or closes."""
        paths = np.empty((_MOST_STEPS + 1, len(seeds), 2))
        paths[0] = seeds
        counts = np.ones(len(seeds), int)
        live = np.flatnonzero(counts)
        x = seeds
        farthest = np.zeros(len(seeds))
        heading, step = self._heading(x)
        for index in range(1, _MOST_STEPS + 1):
            stride = (signs[live] * step)[:, None]
            middle, _ = self._heading(x + stride * heading / 2)
            x = x + stride * middle
            heading, step = self._heading(x)
            # A line stops where its heading is zero or turns back, as at a wall or a sink.
            moved = (middle * heading).sum(axis=1) > 0

            distance = np.linalg.norm(x - seeds[live], axis=1)
            farthest[live] = np.maximum(farthest[live], distance)
            closed = distance < np.minimum(self._spacing / 6, farthest[live] / 3)
            paths[index, live] = np.where(closed[:, None], seeds[live], x)
            counts[live] += moved
            going = moved & ~closed
            live = live[going]
            x = x[going]
            heading = heading[going]
            step = step[going]
            if not len(live):
                break
        return [paths[:count, line] for line, count in enumerate(counts)]

    def _heading(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return unit directions, which are zero outside and at rest, and step lengths."""
        reference, cells = self._locate(points)
        velocity = self._field.at(reference, cells)
        speed = np.linalg.norm(velocity, axis=1)
        inside = (cells >= 0) & ((self._box[0] <= points) & (points <= self._box[1])).all(axis=1)
        divisor = np.where(inside & (speed > self._at_rest), speed, np.inf)
        return velocity / divisor[:, None], self._steps[cells]


class _Locator:
    """Finds points in a field's cells. Matplotlib searches straight pieces of the curved ones."""

    def __init__(self, field: GatheredField) -> None:
        most = 12 if field.map.curved.size else 1
        cuts = int(np.clip(np.ceil(np.sqrt(_SEARCHED_PIECES / len(field.nodes))), 1, most))
        reference, pieces = subdivision(cuts)
        points = field.map.points(reference).reshape(2, -1).T
        if cuts == 1:
            names = points @ [1, 1j]
        else:
            # Neighbours round a shared point differently, so name it by vertices and their weights.
            weights = np.rint(cuts * ref.barycentric(reference)).astype(int).T
            terms = np.where(weights, field.cell_vertices()[:, None] * cuts + weights, 0)
            names = np.sort(terms, axis=2).reshape(-1, 3)
        _, first, numbers = np.unique(names, axis=0, return_index=True, return_inverse=True)
        triangles = numbers.reshape(len(field.nodes), -1)[:, pieces].reshape(-1, 3)
        x, y = points[first].T
        self._find: Any = Triangulation(x, y, triangles).get_trifinder()
        self._pieces = CellMap(points[first], triangles)
        self._corners = reference[pieces]

    def __call__(self, points: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the points' reference coordinates, and their cells, which are −1 outside."""
        found = self._find(points[:, 0], points[:, 1])
        cells, pieces = np.divmod(found, len(self._corners))
        within = ref.barycentric(self._pieces.pull_back(points, found))
        return np.einsum("np,pnx->px", within, self._corners[pieces]), cells


def _is_loop(line: FloatArray) -> bool:
    return len(line) > 1 and np.array_equal(line[0], line[-1])


def _until_near(line: FloatArray, taken: KDTree, gap: float) -> FloatArray:
    near = np.isfinite(taken.query(line, distance_upper_bound=gap)[0])
    return line[: near.argmax()] if near.any() else line


def _until_winding(line: FloatArray, gap: float) -> FloatArray:
    """Cut a line where it comes back to itself, as a spiral or a loop that just misses does."""
    arc = _arc_lengths(line)
    _, marks = np.unique(arc // (gap / 2), return_index=True)
    earlier, later = marks[KDTree(line[marks]).query_pairs(gap, output_type="ndarray")].T
    return line[: later[arc[later] - arc[earlier] > 4 * gap].min(initial=len(line))]


def _arc_lengths(line: FloatArray) -> FloatArray:
    return np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1).cumsum()
