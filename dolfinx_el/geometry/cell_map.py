"""The map from the reference triangle to each cell, which is affine or quadratic.

With corners aᵢ and barycentric coordinates λᵢ, it is x = Σ aᵢ λᵢ + Σ 4 bᵢ λⱼ λₖ. The *bulge* bᵢ
leads from the middle of edge i's chord to the middle of the edge itself, and is zero on a straight
edge. A velocity is mapped by Piola's transformation, u = J û / det J, and a scalar by composition.

Arrays have their components first, then an axis for the cells and one for the points. The Jacobian
of straight cells has just one point, which broadcasts against any number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref

type Cells = IntArray | slice

_ALL = slice(None)
_ROUND_OFF = 1e-11  # of an edge's length: a smaller bulge is only that of rounded coordinates
_SLOPES = np.array([[-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])  # ∂λᵢ/∂x̂ⱼ, with axes (j, i)
# The second derivatives of 4 λⱼ λₖ, with axes (direction, direction, edge).
_CURVATURES = 4 * _SLOPES[:, None, ref.EDGE_START] * _SLOPES[:, ref.EDGE_END]
_CURVATURES += _CURVATURES.swapaxes(0, 1)
_NEWTON_STEPS = 12
# A strongly curved cell's map takes a second point, outside it, to the same place. So Newton's
# method starts from the nearest of these points, and then from the next few if it ends outside.
_ATTEMPTS = 4
_STARTS = basix.create_lattice(ref.TRIANGLE, 6, basix.LatticeType.equispaced, True)


class CellMap:
    """The maps of some triangles.

    Args:
        x: The nodes' coordinates, shape (nodes, 2).
        nodes: Each cell's three corners, and then perhaps its edges' three middles.

    Attributes:
        is_quadratic: Whether the cells have nodes on their edges, as the whole mesh then has.
    """

    def __init__(self, x: FloatArray, nodes: IntArray) -> None:
        self._x = x
        self._nodes = nodes
        self.is_quadratic = nodes.shape[1] == 6
        self._original = b""  # the mesh's coordinates, if they are where `x` is from

    @classmethod
    def of(cls, mesh: Mesh, ghosts: bool = False) -> "CellMap":
        """Return the maps of a mesh's owned cells as they are now, and perhaps of its ghosts."""
        count = None if ghosts else mesh.topology.index_map(2).size_local
        x = mesh.geometry.x
        cell_map = cls(x[:, :2].copy(), mesh.geometry.dofmaps[0][:count])
        cell_map._original = x.tobytes()
        return cell_map

    @classmethod
    def from_nodes(cls, nodes: FloatArray) -> "CellMap":
        """Return the maps of separate cells, from an array as `nodes` returns it."""
        return cls(nodes.reshape(-1, 2), np.arange(nodes.size // 2).reshape(nodes.shape[:2]))

    def describes(self, mesh: Mesh) -> bool:
        """Return whether this rank's nodes are still where they were."""
        x = mesh.geometry.x
        if x.tobytes() == self._original:  # which is far quicker to find out
            return True
        return np.array_equal(self._x, x[:, :2])

    def nodes(self, cells: Cells = _ALL) -> FloatArray:
        """Return the corners and then any middles of the edges, shape (cells, 3 or 6, 2)."""
        return self._x.take(self._nodes[cells], axis=0)

    def quadratic_nodes(self) -> FloatArray:
        """Return the corners and the edges' middles, also of straight cells: (cells, 6, 2)."""
        return self.nodes() if self.is_quadratic else _with_middles(self.corners(), 0.0)

    def child_nodes(self, corners: FloatArray) -> FloatArray:
        """Return the six nodes of one child of each cell, which make it an exact part of that cell.

        The result's bits do not depend on the order of a cell's vertices. So neighbours agree, and
        a checkpoint finds its cells on any number of ranks.

        Args:
            corners: Those of the children before they are curved, shape (cells, 3, 2). Each is a
                corner of the cell or the middle of a chord.
        """
        straight = CellMap.from_nodes(self.corners())
        reference = [straight.pull_back(x, np.arange(len(x))) for x in corners.swapaxes(0, 1)]
        lam = ref.barycentric(np.rint(2 * np.stack(reference, axis=1)) / 2)
        steps = lam[..., ref.EDGE_END] - lam[..., ref.EDGE_START]

        def quadratic_part(lam: FloatArray) -> FloatArray:
            """Return Σ bᵢ λⱼ λₖ, summed in order of size."""
            weights = (lam[ref.EDGE_START] * lam[ref.EDGE_END])[..., None]
            return np.sort(weights * self.bulges().swapaxes(0, 1)[:, :, None], axis=0).sum(axis=0)

        return _with_middles(corners + 4 * quadratic_part(lam), -quadratic_part(steps))

    def corners(self, cells: Cells = _ALL) -> FloatArray:
        """Return the vertices, shape (cells, 3, 2)."""
        return self._x.take(self._nodes[cells, :3], axis=0)

    def chords(self, cells: Cells = _ALL) -> FloatArray:
        """Return the vector from each edge's start to its end, shape (cells, 3, 2)."""
        corners = self.corners(cells)
        return corners.take(ref.EDGE_END, axis=1) - corners.take(ref.EDGE_START, axis=1)

    def bulges(self, cells: Cells = _ALL) -> FloatArray:
        """Return each edge's bulge, shape (cells, 3, 2)."""
        if not self.is_quadratic:
            return np.zeros((*self._nodes[cells].shape, 2))
        return self._bulges[cells]

    @cached_property
    def is_curved(self) -> BoolArray:
        """Whether each cell has an edge with a bulge."""
        if not self.is_quadratic:
            return np.zeros(len(self._nodes), dtype=bool)
        return self._bulges.any(axis=(1, 2))

    @cached_property
    def curved(self) -> IntArray:
        """The cells that have an edge with a bulge."""
        return np.flatnonzero(self.is_curved)

    def points(self, reference: FloatArray, cells: Cells = _ALL) -> FloatArray:
        """Return the images of reference points, shape (2, cells, points).

        Args:
            reference: The same points in every cell, shape (points, 2), or each cell's own, shape
                (cells, points, 2).
            cells: The cells.
        """
        lam = ref.barycentric(reference)
        x = _combine(self.corners(cells), lam)
        if self._any_curved(cells):
            x += _combine(self.bulges(cells), 4 * lam[ref.EDGE_START] * lam[ref.EDGE_END])
        return x

    def jacobians(self, reference: FloatArray | None = None, cells: Cells = _ALL) -> FloatArray:
        """Return J = ∂xᵢ/∂x̂ⱼ at points, shape (2, 2, cells, points or 1).

        Args:
            reference: As for `points`. Without any, the result is that of the straight triangle
                with the same corners.
            cells: The cells.
        """
        corners = self.corners(cells).T
        affine = np.subtract(corners[:, 1:], corners[:, :1], order="C")[..., None]
        if reference is None or not self._any_curved(cells):
            return affine
        lam = ref.barycentric(reference)
        start = ref.EDGE_START
        end = ref.EDGE_END
        slopes = _SLOPES.reshape(2, 3, *[1] * (lam.ndim - 1))
        gradients = 4 * (slopes[:, start] * lam[end] + lam[start] * slopes[:, end])
        return affine + np.stack([_combine(self.bulges(cells), g) for g in gradients], axis=1)

    def second_derivatives(self, cells: Cells = _ALL) -> FloatArray:
        """Return ∂²xᵢ/∂x̂ⱼ∂x̂ₖ, which is constant in each cell, shape (2, 2, 2, cells, 1)."""
        return np.einsum("cei,jke->ijkc", self.bulges(cells), _CURVATURES)[..., None]

    def piola(self, reference: FloatArray | None = None, cells: Cells = _ALL) -> FloatArray:
        """Return J / det J, which takes û to u. Its inverse is `adjugate(jacobians)`."""
        jacobians = self.jacobians(reference, cells)
        return jacobians / determinant(jacobians)

    def piola_slopes(self, reference: FloatArray, cells: Cells = _ALL) -> FloatArray:
        """Return ∂Pᵢⱼ/∂x̂ₖ for P = `piola`, shape (2, 2, 2, cells, points or 1)."""
        jacobians = self.jacobians(reference, cells)
        second = self.second_derivatives(cells)
        det = determinant(jacobians)
        det_slopes = np.einsum("jicq,ijkc->kcq", adjugate(jacobians), second[..., 0])
        return (second - (jacobians / det)[:, :, None] * det_slopes) / det

    def metric(self, reference: FloatArray | None = None, cells: Cells = _ALL) -> FloatArray:
        """Return G = JᵀJ / |det J|, for which u·v dx = û·G v̂ dx̂."""
        jacobians = self.jacobians(reference, cells)
        products = apply(jacobians.swapaxes(0, 1)[:, :, None], jacobians)
        return products / np.abs(determinant(jacobians))

    def scales(self, reference: FloatArray | None = None, cells: Cells = _ALL) -> FloatArray:
        """Return |det J|, the ratio of areas, shape (cells, points or 1)."""
        return np.abs(determinant(self.jacobians(reference, cells)))

    @cached_property
    def determinants(self) -> FloatArray:
        """Twice the signed area of the straight triangle between each cell's corners."""
        return determinant(self.jacobians())[:, 0]

    @cached_property
    def orientations(self) -> IntArray:
        """+1 for each cell whose corners run counter-clockwise, and −1 for the others."""
        return np.sign(self.determinants).astype(np.int8)

    @cached_property
    def areas(self) -> FloatArray:
        """The area of each cell."""
        areas = np.abs(self.determinants) / 2
        points, weights = ref.quadrature(2)
        areas[self.curved] = np.sum(self.scales(points, self.curved) * weights, axis=1)
        return areas

    def least_scales(self) -> FloatArray:
        """Return about the least det J in each curved cell, over that of its straight triangle."""
        lattice = basix.create_lattice(ref.TRIANGLE, 16, basix.LatticeType.equispaced, True)
        values = determinant(self.jacobians(lattice, self.curved))
        return (values / self.determinants[self.curved, None]).min(axis=1)

    def pull_back(self, points: FloatArray, cells: IntArray) -> FloatArray:
        """Return the reference coordinates of one point for each cell, shape (cells, 2).

        Newton's method finds those in curved cells. Where it fails, which it may for a point far
        outside the cell, the result is NaN.
        """
        targets = points.T[..., None]
        offsets = targets - self.corners(cells).T[:, 0, :, None]
        reference = _solve(self.jacobians(None, cells), offsets)
        if self._any_curved(cells):
            todo = np.flatnonzero(self.is_curved[cells])
            distances = np.hypot(*(self.points(_STARTS, cells[todo]) - targets[:, todo]))
            starts = _STARTS[distances.argsort(axis=1)[:, :_ATTEMPTS]]
            reference[todo] = np.nan
            for attempt in range(_ATTEMPTS):
                found = self._newton(starts[:, attempt], targets[:, todo], cells[todo])
                inside = ref.barycentric(found).min(axis=0) > -1e-10
                better = inside | np.isnan(reference[todo, 0])
                reference[todo[better]] = found[better]
                todo, starts = todo[~inside], starts[~inside]
        return reference

    def _newton(self, start: FloatArray, targets: FloatArray, cells: IntArray) -> FloatArray:
        """Return the preimages that Newton's method reaches, or NaN where it does not converge."""
        found = start.copy()
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                gaps = targets - self.points(found[:, None], cells)
                step = _solve(self.jacobians(found[:, None], cells), gaps)
                found += step
                if not (np.abs(step) > 1e-9).any():
                    break
        return np.where(np.abs(step).max(axis=1)[:, None] < 1e-6, found, np.nan)

    def _any_curved(self, cells: Cells) -> bool:
        return self.is_quadratic and bool(self.is_curved[cells].any())

    @cached_property
    def _bulges(self) -> FloatArray:
        nodes = self.nodes()
        bulges = nodes[:, 3:] - (nodes[:, ref.EDGE_START] + nodes[:, ref.EDGE_END]) / 2
        lengths = np.linalg.norm(self.chords(), axis=2)
        noise = _ROUND_OFF * lengths + 1e-15 * np.abs(nodes[:, 3:]).max(axis=2, initial=0)
        return bulges * (np.linalg.norm(bulges, axis=2) > noise)[..., None]


@contextmanager
def straightened(mesh: Mesh, cells: Cells = _ALL) -> Iterator[None]:
    """Put the cells' edges onto their chords for the length of a block, and then back.

    A function keeps its DOFs. Within the block it is therefore a polynomial on each cell, also if
    Piola's transformation makes it rational on the curved one.
    """
    x, numbers = mesh.geometry.x, mesh.geometry.dofmaps[0][cells]
    if numbers.shape[1] == 3:
        yield
        return
    before = x[numbers]
    try:
        x[numbers, :2] = _with_middles(x[numbers[:, :3], :2], 0.0)
        yield
    finally:
        x[numbers] = before


def determinant(matrices: FloatArray) -> FloatArray:
    """Return the determinants of matrices of shape (2, 2, ...)."""
    (a, b), (c, d) = matrices
    return a * d - b * c


def adjugate(matrices: FloatArray) -> FloatArray:
    """Return the inverses of matrices of shape (2, 2, ...), times their determinants."""
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]])


def apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return the products of matrices of shape (2, 2, ...) and vectors of shape (2, ...)."""
    return matrices[:, 0] * vectors[0] + matrices[:, 1] * vectors[1]


def _solve(jacobians: FloatArray, gaps: FloatArray) -> FloatArray:
    """Return J⁻¹ times one vector in each cell, shape (cells, 2)."""
    return (apply(adjugate(jacobians), gaps) / determinant(jacobians))[..., 0].T


def _with_middles(corners: FloatArray, bulges: FloatArray | float) -> FloatArray:
    """Return the six nodes of cells, from their corners and their edges' bulges."""
    middles = (corners[:, ref.EDGE_START] + corners[:, ref.EDGE_END]) / 2 + bulges
    return np.concatenate([corners, middles], axis=1)


def _combine(vectors: FloatArray, weights: FloatArray) -> FloatArray:
    """Sum three vectors of each cell, by weights of shape (3, points) or (3, cells, points)."""
    if weights.ndim == 2:
        return np.ascontiguousarray(vectors.transpose(2, 0, 1)) @ weights
    return np.einsum("cnx,ncp->xcp", vectors, weights)
