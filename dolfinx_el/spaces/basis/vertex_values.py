"""A velocity, or a scalar's curl, at the vertices, and what the conditions say about it there."""

from collections.abc import Iterator

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere
from dolfinx_el.spaces.basis.curves import Curves
from dolfinx_el.spaces.conditions import CORNER_ANGLE, Constraints

_PARALLEL = 1e-12  # directions count as one if the square of their angle is less than this


class VertexValues:
    """Two parameters for each vertex: the vector's components along two axes, times a length.

    The length is that of the cells around it, so that these are fluxes like all other parameters.

    Attributes:
        axes: The vector that each parameter stands for, shape (vertices, parameters, 2).
        given: Which parameters the conditions give, shape (vertices, 2).
    """

    def __init__(self, triangulation: Triangulation, constraints: Constraints, curves: Curves):
        self._vertices = triangulation.vertices
        # Each side constrains a normal and a tangential component at each end. Axes: side, end,
        # part, component. A part that is not given has a zero direction.
        self._ends = triangulation.end_vertices(triangulation.boundary)
        self._directions = np.stack([ref.clockwise(curves.tangents), curves.tangents], axis=2)
        self._directions *= np.column_stack(constraints)[:, None, :, None]

        gram = self._gram(self._directions)
        self._touched = np.flatnonzero(gram.any(axis=(1, 2)))
        sizes, vectors = np.linalg.eigh(gram[self._touched])
        self.given: BoolArray = np.zeros((self._vertices.size, 2), dtype=bool)
        self.given[self._touched] = sizes > _PARALLEL
        self.axes: FloatArray = np.tile(np.eye(2), (self._vertices.size, 1, 1))
        turned = sizes[:, 0] <= _PARALLEL
        self.axes[self._touched[turned]] = vectors[turned].mT
        cells = triangulation.cell_vertices
        areas = self._vertices.sum_at(cells, triangulation.areas[:, None])
        scales = np.sqrt(self._vertices.sum_at(cells) / np.where(areas, areas, 1))
        self.axes *= scales[:, None, None]

        normals = self._gram(self._directions[:, :, :1])[self._ends]
        least = np.sin(np.radians(CORNER_ANGLE)) * np.trace(normals, axis1=2, axis2=3) / 2
        self._at_corner = np.linalg.det(normals) > least**2 + 1e-9
        self._first = np.zeros(0, dtype=bool)  # the constraints that came first in the last call
        self._stages: list[tuple[FloatArray, FloatArray]] = []

    def reconcile(self, limits: FloatArray, average_at_vertices: bool = False) -> FloatArray:
        """Return the parameters, shape (vertices, 2), for data that may jump between sides.

        Walls stay watertight. At a corner each side has its own normal component. Elsewhere the
        side with the smaller normal component prevails, and equal ones meet in the middle.

        Args:
            limits: The vector that gives each part at each end, shape (sides, ends, parts, 2).
            average_at_vertices: Whether no side prevails. The result is then linear in the data.
        """
        wanted = np.sum(self._directions * limits, axis=3)
        vectors = np.zeros((self._vertices.size, 2))
        touched = self._touched
        for directions, inverse in self._stages_for(wanted, average_at_vertices):
            gaps = wanted - np.einsum("sepc,sec->sep", directions, vectors[self._ends])
            pulls = self._vertices.sum_at(self._ends, np.einsum("sepc,sep->sec", directions, gaps))
            vectors[touched] += np.einsum("vij,vj->vi", inverse, pulls[touched])
        axes = self.axes[touched]
        parameters = np.zeros_like(vectors)
        parameters[touched] = np.sum(axes * vectors[touched, None], 2) / np.square(axes).sum(axis=2)
        return parameters

    def reconcile_transposed(self, by_parameters: FloatArray, limits: FloatArray) -> FloatArray:
        """Turn a derivative by the result of `reconcile` into that by its `limits`."""
        stages = self._stages_for(np.sum(self._directions * limits, axis=3), False)
        by_vectors = np.einsum(
            "vp,vpc->vc", by_parameters / np.square(self.axes).sum(axis=2), self.axes
        )
        by_wanted = np.zeros(limits.shape[:3])
        touched = self._touched
        for directions, inverse in reversed(stages):
            by_pulls = np.zeros_like(by_vectors)
            by_pulls[touched] = np.einsum("vij,vi->vj", inverse, by_vectors[touched])
            by_gaps = np.einsum("sepc,sec->sep", directions, by_pulls[self._ends])
            by_wanted += by_gaps
            at_ends = np.einsum("sepc,sep->sec", directions, by_gaps)
            by_vectors -= self._vertices.sum_at(self._ends, at_ends)
        return self._directions * by_wanted[..., None]

    def _stages_for(
        self, wanted: FloatArray, average_at_vertices: bool
    ) -> list[tuple[FloatArray, FloatArray]]:
        """Return least squares for the constraints that come first, and then for the rest."""
        has_normal = self._directions[:, :, 0].any(axis=2)
        crossing = np.abs(wanted[:, :, 0])
        speed = np.linalg.norm(wanted, axis=2)
        terms = np.stack([has_normal, crossing + 1e-9 * speed], axis=2)
        count, bound = np.moveaxis(self._vertices.sum_at(self._ends, terms)[self._ends], 2, 0)
        prevails = has_normal & (average_at_vertices | (count * crossing <= bound))
        first = np.where(self._at_corner[..., None], [True, False], prevails[..., None])
        if anywhere(self._vertices.comm, not np.array_equal(first, self._first)):
            self._first, self._stages = first, list(self._invert(first))
        return self._stages

    def _invert(self, first: BoolArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield each stage's directions, and the pseudo-inverse of its normal equations."""
        left = np.eye(2)  # projects onto what the stages before have not fixed
        for directions in (self._directions * first[..., None], self._directions):
            sizes, axes = np.linalg.eigh(left @ self._gram(directions)[self._touched] @ left)
            yield directions, (axes / np.where(sizes > _PARALLEL, sizes, np.inf)[:, None]) @ axes.mT
            left = left - (axes * (sizes > _PARALLEL)[:, None]) @ axes.mT

    def _gram(self, directions: FloatArray) -> FloatArray:
        """Return Σ d dᵀ over the directions at each vertex, shape (vertices, 2, 2)."""
        return self._vertices.sum_at(self._ends, directions.mT @ directions)
