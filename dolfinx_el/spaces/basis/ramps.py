"""The change of a given velocity near a corner where a layer of thin cells ends.

There a long side meets a run of short ones, and its two sides are the corner's *legs*. Thin cells
cannot confine a disagreement of the legs' data to the corner, and would turn it into stresses or
speeds that grow with their aspect ratio. So two changes are made, which vanish for a flow that the
element can follow, and change no flux.

1. A *ramp* is added to the velocity along the short sides, to make it continuous at the corner.
2. A first-order element is linear across the first cells. So the long leg gets the *slip* that
   makes the velocity divergence-free at the corner, as the fluid just above it has in any case.

ZZZ also loses the long leg's quadratic moment, which a corner cell's third side does not share.

Vectors are complex numbers here. Let a and b be the tangents of the short and the long leg, and g
and φ the velocities on them. The ramp's height is a times (φ − g) × b / (a × b), at the corner. The
slip is b times (a × (g − the mean of φ) − g′ × b / 2) / (a × b).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import THIN, Triangulation
from dolfinx_el.parallel import anywhere, concatenated, total
from dolfinx_el.spaces.basis.transformation import Layout
from dolfinx_el.spaces.conditions import CORNER_ANGLE

type Vectors = NDArray[np.complex128]

_CORNER = np.radians(CORNER_ANGLE)
# From values at the Gauss points, the derivative at each end, in the direction away from it.
_SLOPES = ref.EDGE_LIMITS @ ref.EDGE_DERIVATIVE * [[1], [-1]]


class Ramps(NamedTuple):
    """A linear map of the boundary data, by way of *amplitudes*: all heights, and then all slips.

    Attributes:
        by_parameters: This rank's part of the amplitudes, from the parameters.
        by_samples: Its part from the samples, which have the axes (part, component, side, point).
        changes: This rank's part of the change in the parameters, from the amplitudes.
        dropped: Which parameters become zero.
        at_stops: Which boundary sides meet a vertex at which a wall turns or ends. The change on a
            side depends on no others.
    """

    by_parameters: sparse.csr_array
    by_samples: sparse.csr_array
    changes: sparse.csr_array
    dropped: BoolArray
    at_stops: BoolArray

    def add(self, layout: Layout, parameters: FloatArray, samples: FloatArray) -> None:
        """Add the changes to the parameters, in place."""
        parameters[self.dropped] = 0
        amplitudes = self.by_parameters @ parameters + self.by_samples @ samples.ravel()
        amplitudes = total(layout.triangulation.comm, amplitudes)
        parameters += layout.parameters.sum(self.changes @ amplitudes)

    def transposed(self, layout: Layout, by_result: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the changes' part of a derivative by the parameters, and that by the samples."""
        by_amplitudes = total(layout.triangulation.comm, by_result @ self.changes)
        by_samples = (by_amplitudes @ self.by_samples).reshape(2, 2, -1, len(ref.EDGE_WEIGHTS))
        by_parameters = layout.parameters.sum(by_amplitudes @ self.by_parameters)
        return np.where(self.dropped, -by_result, by_parameters), by_samples


class _Corners(NamedTuple):
    """Those of all ranks, in the order of their numbers.

    Attributes:
        numbers: The number of each boundary side's two ends, or −1, shape (sides, 2).
        points: Where they lie.
        short: The tangent a of each, pointing away.
        long: Its tangent b.
    """

    numbers: IntArray
    points: Vectors
    short: Vectors
    long: Vectors

    def legs(self, selected: BoolArray) -> tuple[IntArray, IntArray, IntArray]:
        """Return the legs among some boundary sides, their ends at a corner, and its number."""
        places, ends = np.nonzero(selected[:, None] & (self.numbers >= 0))
        return places, ends, self.numbers[places, ends]

    def amplitudes(
        self, at: IntArray, columns: IntArray, products: FloatArray, size: int
    ) -> sparse.csr_array:
        """Return the matrix of some corners' amplitudes times a × b, given as (2, legs, inputs)."""
        count = len(self.points)
        rows = np.array([at, count + at])[..., None]
        entries = products / _cross(self.short, self.long)[at, None]
        return scatter_matrix(rows, columns, entries, (2 * count, size))


def find_ramps(layout: Layout) -> Ramps | None:
    """Return the ramps of a velocity's data, if any rank has one."""
    triangulation, held = layout.triangulation, layout.constraints.held
    vertices, sides = triangulation.vertices, triangulation.boundary
    is_short = triangulation.select(triangulation.short_sides) & held
    if layout.space.family.is_scalar or not anywhere(triangulation.comm, is_short):
        return None
    is_long = layout.constraints.normal & ~is_short
    ends = triangulation.end_vertices(sides)
    away = _complex(triangulation.tangents_along(sides, ref.EDGE_ENDS)) * [1, -1]

    def sum_at_ends(selected: BoolArray, values: Vectors) -> Vectors:
        return vertices.sum_at(ends[selected], _pairs(values[selected])) @ [1, 1j]

    a, b = sum_at_ends(is_short, away), sum_at_ends(is_long, away)
    turns = np.abs(_cross(a, b)) > np.sin(_CORNER) * np.abs(a * b)
    is_corner = (vertices.sum_at(ends) == 2) & turns & (np.abs(b) > THIN * np.abs(a))
    if not anywhere(triangulation.comm, is_corner):
        return None
    is_stop = np.abs(sum_at_ends(held, away / np.abs(away))) > 2 * np.sin(_CORNER / 2)
    points = triangulation.end_points(sides) @ [1, 1j]
    geometry = (_gathered(triangulation, is_corner, v) for v in (points, a[ends], b[ends]))
    corners = _Corners(vertices.number(is_corner).numbers[ends], *geometry)
    changes = _ramps(layout, corners, _gathered(triangulation, is_stop, points))
    dropped = layout.normal[:0]
    if not layout.vertex_values:
        changes += _slips(layout, corners, is_long & held)
        dropped = layout.normal[sides[corners.legs(is_long & held)[0]], 2:]
    return Ramps(
        _from_long_legs(layout, corners, is_long),
        _from_short_legs(triangulation, corners, is_short),
        changes,
        layout.parameters.mark(dropped),
        is_stop[ends].any(axis=1),
    )


def _from_long_legs(layout: Layout, corners: _Corners, is_long: BoolArray) -> sparse.csr_array:
    """Return φ's part of the amplitudes."""
    triangulation = layout.triangulation
    places, ends, at = corners.legs(is_long)
    if layout.vertex_values:
        vertices = triangulation.end_vertices(triangulation.boundary)[places, ends]
        columns = layout.at_vertices[vertices]
        values = layout.vertex_values.axes[vertices] @ [1, 1j]
        means = np.zeros_like(values)
    else:
        # Along a side with the tangent z, the velocity is (T − iF − i m P₁ − ...) / z̄.
        sides = triangulation.boundary[places]
        columns = np.hstack([layout.tangential[sides], layout.normal[sides]])
        degrees = np.append(0, np.arange(layout.normal.shape[1]))
        factors = np.append(1, np.full(layout.normal.shape[1], -1j))
        factors = factors / (triangulation.tangents(sides) @ [[1], [-1j]])
        values = factors * (-1) ** np.outer(ends, degrees)
        means = factors * (degrees == 0)
    a, b = corners.short[at, None], corners.long[at, None]
    products = np.array([_cross(values, b), -_cross(a, means)])
    return corners.amplitudes(at, columns, products, layout.shape[1])


def _from_short_legs(
    triangulation: Triangulation, corners: _Corners, is_short: BoolArray
) -> sparse.csr_array:
    """Return g's part of the amplitudes. One kind of sample gives g·n, and the other g·t."""
    places, ends, at = corners.legs(is_short)
    tangents = _complex(triangulation.tangents_along(triangulation.boundary[places]))
    parts = np.array([1j * tangents, tangents]) / np.abs(tangents)
    velocities = parts[:, None] * np.stack([parts.real, parts.imag], axis=1)
    values, slopes = velocities * ref.EDGE_LIMITS[ends], velocities * _SLOPES[ends]
    a, b = corners.short[at, None], corners.long[at, None]
    products = [-_cross(values, b), _cross(a, values) - _cross(slopes, b) / 2]
    samples = np.arange(4 * len(is_short) * len(ref.EDGE_WEIGHTS))
    columns = samples.reshape(2, 2, len(is_short), len(ref.EDGE_WEIGHTS))[:, :, places]
    columns, *products = (np.hstack([*normal, *along]) for normal, along in (columns, *products))
    return corners.amplitudes(at, columns, np.array(products), len(samples))


def _slips(layout: Layout, corners: _Corners, is_long: BoolArray) -> sparse.csr_array:
    """Return the matrix from the amplitudes to the long legs' T.

    They keep as much of the disagreement as makes the same stress as in cells that are not thin.
    """
    places, ends, at = corners.legs(is_long)
    a, b = np.abs(corners.short[at]), np.abs(corners.long[at])
    shares = (1 - THIN * a / b) / np.count_nonzero(corners.numbers[places] >= 0, axis=1)
    rows = layout.tangential[layout.triangulation.boundary[places], 0]
    count = len(corners.points)
    return scatter_matrix(
        rows, count + at, shares * b**2 * (-1) ** ends, (layout.shape[1], 2 * count)
    )


def _ramps(layout: Layout, corners: _Corners, stops: Vectors) -> sparse.csr_array:
    """Return the matrix from the amplitudes to the held sides' moments and vertex values.

    A ramp's length is that over which the element's polynomials can fall from 1 to 0 at the end of
    the long leg. But it goes at most half of the way to another of the `stops`.
    """
    triangulation, order = layout.triangulation, layout.space.family.order
    room = KDTree(_pairs(stops)).query(_pairs(corners.points), [2])[0][:, 0] / 2
    lengths = np.minimum(2 * np.abs(corners.long) / (order * (order + 1)), room)

    sides = triangulation.boundary[layout.constraints.held]
    along = np.append(ref.EDGE_ENDS, ref.EDGE_PARAMETERS)
    points = _complex(triangulation.points_along(sides, along))
    tangents = _complex(triangulation.tangents_along(sides, along))
    nearest = KDTree(_pairs(corners.points)).query(_pairs(points))[1]
    offsets = points - corners.points[nearest]
    s = np.abs(offsets) / lengths[nearest]
    is_ahead = np.abs(np.angle(offsets / corners.short[nearest])) < _CORNER
    # This quintic has no second derivative at either end, where it would show in the shear.
    profile = (1 - s) ** 3 * (1 + 3 * s + 6 * s**2) * (is_ahead & (s > 1e-9) & (s < 1))
    speeds = profile * np.abs(corners.short[nearest]) * np.sign(np.real(offsets / tangents))

    shape = layout.shape[1], 2 * len(lengths)
    rows = layout.tangential[sides, :, None]
    moments = (speeds * np.abs(tangents))[:, None, 2:] * ref.EDGE_MOMENTS[: rows.shape[1]]
    changes = scatter_matrix(rows, nearest[:, None, 2:], moments, shape)
    if layout.vertex_values:  # of which each of two sides gives half
        ends = triangulation.end_vertices(sides)
        axes = layout.vertex_values.axes[ends] @ [1, 1j]
        values = np.real((speeds * tangents / np.abs(tangents))[:, :2, None] / axes) / 2
        changes += scatter_matrix(layout.at_vertices[ends], nearest[:, :2, None], values, shape)
    return changes


def _gathered(triangulation: Triangulation, selected: BoolArray, at_ends: Vectors) -> Vectors:
    """Return on every rank one value for each selected vertex, from those at the sides' ends."""
    numbers = triangulation.vertices.number(selected).numbers
    numbers = numbers[triangulation.end_vertices(triangulation.boundary)]
    _, once = np.unique(concatenated(triangulation.comm, numbers[numbers >= 0]), return_index=True)
    return concatenated(triangulation.comm, at_ends[numbers >= 0])[once]


def _complex(components: FloatArray) -> Vectors:
    return components[0] + 1j * components[1]


def _pairs(vectors: Vectors) -> FloatArray:
    return np.stack([vectors.real, vectors.imag], axis=-1)


def _cross(u: Vectors, v: Vectors) -> FloatArray:
    return np.imag(u.conj() * v)
