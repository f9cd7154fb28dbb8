"""A velocity's values at quadrature points, by matrix products over many cells at once.

A time step applies the convection term several times. This is far less work than assembling it
with DOLFINx, whose kernels take one cell or facet at a time and apply the Piola map at each point.
"""

from collections.abc import Iterator

import basix
import numpy as np
from scipy import sparse

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.parallel import total
from dolfinx_el.spaces.exchange import Exchange, scatter_matrix
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.periodic import Seam

_POINTS_PER_BATCH = 2**13  # keeps the temporaries in the processor's cache


class CellTables:
    """The reference fields û of velocities u = J û / det J, in batches of owned cells.

    Attributes:
        values: The reference basis, shape (component, point, DOF).
        gradients: Its derivatives, shape (direction, component, point, DOF).
        metrics: For each batch, JᵀJ / (det J |det J|), shape (2, 2, cells). That is the only
            geometry in an integral of three velocities and one derivative.
    """

    def __init__(self, space: FunctionSpace, degree: int) -> None:
        triangulation, self._size = space.triangulation(), space.dofs.size
        points, self._weights = basix.make_quadrature(ref.TRIANGLE, degree)
        table = space.family.element.basix_element.tabulate(1, points).transpose(0, 3, 1, 2).copy()
        self.values, self.gradients = table[0], table[1:]

        step = _POINTS_PER_BATCH // len(points)
        cuts = range(step, triangulation.size, step)
        dofs, signs = _cell_dofs(space)
        self._dofs = [batch.T.copy() for batch in np.split(dofs, cuts)]
        self._signs = [batch.T.copy() for batch in np.split(signs, cuts)]
        self._all_dofs = np.concatenate([batch.ravel() for batch in self._dofs])
        columns, det = triangulation.side_vectors()[:, :0:-1], triangulation.determinants
        metric = np.einsum("cix,cjx->ijc", columns, columns) / (det * np.abs(det))
        self.metrics = [batch.copy() for batch in np.split(metric, cuts, axis=2)]

    def gather(self, u: FloatArray) -> Iterator[FloatArray]:
        """Yield each batch's reference coefficients, shape (DOFs, cells)."""
        return (u.take(dofs) * signs for dofs, signs in zip(self._dofs, self._signs, strict=True))

    def at_points(self, table: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return the values of a table of shape (..., point, DOF), shape (..., point, cells)."""
        values = table.reshape(-1, table.shape[-1]) @ coefficients
        return values.reshape(*table.shape[:-1], coefficients.shape[1])

    def test(self, table: FloatArray, values: FloatArray) -> FloatArray:
        """Integrate values against a table. This is the weighted transpose of `at_points`."""
        weighted = (table * self._weights[:, None]).reshape(-1, table.shape[-1])
        return weighted.T @ values.reshape(len(weighted), values.shape[-1])

    def scatter(self, tested: list[FloatArray]) -> FloatArray:
        """Return this rank's part of the vector that all batches' results of `test` add up to."""
        signed = [(a * signs).ravel() for a, signs in zip(tested, self._signs, strict=True)]
        return sum_by_index(self._all_dofs, np.concatenate(signed), self._size)


class Traces:
    """A velocity at the Gauss points of both sides of some edges, or of a seam, as flat arrays."""

    def __init__(
        self, space: FunctionSpace, degree: int, sides: IntArray, seam: Seam | None
    ) -> None:
        triangulation, family = space.triangulation(), space.family
        gauss, weights = basix.make_quadrature(basix.CellType.interval, degree)
        weights, gauss = weights[gauss[:, 0].argsort()], np.sort(gauss, axis=0)
        points = ref.VERTICES[ref.EDGE_START, None] + gauss * ref.TANGENTS[:, None]
        table = family.element.basix_element.tabulate(0, points.reshape(-1, 2))[0]
        table = table.reshape(3, len(gauss), -1, 2)

        cells, local = np.divmod(sides, 3)
        dofs, signs = _cell_dofs(space)
        dofs, signs = dofs[cells, None], signs[cells, None]
        rows = np.arange(len(sides) * len(gauss)).reshape(-1, len(gauss), 1)

        def component(directions: FloatArray) -> sparse.csr_array:
            """Return the map to û·d, for a reference direction d on each side."""
            values = np.einsum("sqdx,sx->sqd", table[local], directions)
            values[np.abs(values) < 1e-13 * np.abs(directions).max(axis=1)[:, None, None]] = 0
            matrix = scatter_matrix(rows, dofs, values * signs, (rows.size, space.dofs.size))
            matrix.eliminate_zeros()
            return matrix

        # Tangents run counter-clockwise, so an edge's two traces add up to their jump.
        vectors, det = triangulation.side_vectors(), triangulation.determinants[cells, None]
        tangents = vectors[cells, local] * ref.COUNTER_CLOCKWISE[local, None]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) * np.abs(det)
        self._tangential = component(np.einsum("six,sx->si", vectors[cells, :0:-1], tangents))
        normals = ref.clockwise(ref.TANGENTS) * ref.COUNTER_CLOCKWISE[:, None]
        self._normal = component(normals[local] * np.sign(det))
        self._weights = np.tile(weights, len(sides))

        along = np.arange(len(gauss))
        order = np.where(triangulation.directions.ravel()[sides, None] > 0, along, along[::-1])
        self._points = (len(gauss) * triangulation.cell_edges.ravel()[sides, None] + order).ravel()
        edges = space.mesh.topology.index_map(1)
        self._edges = Exchange(triangulation.comm, edges, block_size=len(gauss))
        if seam:
            own = len(gauss) * triangulation.cell_edges.ravel()[seam.sides, None] + along
            shared = (
                np.where(seam.flipped[:, None], along[::-1], along)
                + len(gauss) * seam.pairs[:, None]
            )
            self._edges = self._edges.tied(own, shared, len(gauss) * seam.pair_count)

    def outflow(self, u: FloatArray) -> FloatArray:
        """Return the flux out of the side's cell, as shared among the points by their weights."""
        return self._weights * (self._normal @ u)

    def jump(self, u: FloatArray) -> FloatArray:
        """Return the tangential velocity, less that of the cell across the edge."""
        return self._edges.sum_at(self._points, self._tangential @ u).take(self._points)

    def test(self, values: FloatArray) -> FloatArray:
        """Return this rank's part of the sum of values times the tangential test functions."""
        return self._tangential.T @ values


class SeamTraces(Traces):
    """The traces on a seam, across which DOLFINx couples no cells."""

    def __init__(self, space: FunctionSpace, degree: int, seam: Seam) -> None:
        super().__init__(space, degree, seam.sides, seam)
        self._seam, self._comm = seam, space.mesh.comm
        self._dofs = space.dofmap.list[seam.sides // 3]
        # Each side's table, shape (sides, points, DOFs), with the points in its pair's order.
        places = self._edges.sets[self._points].reshape(-1, degree // 2 + 1)
        self._order = np.argsort(places, axis=1) + places.shape[1] * np.arange(len(places))[:, None]
        rows, columns = np.broadcast_arrays(self._order[..., None], self._dofs[:, None])
        self._tables = np.zeros(rows.shape)
        if rows.size:
            self._tables.flat = self._tangential[rows.ravel(), columns.ravel()]

    def blocks(self, weights: FloatArray, numbers: IntArray) -> DenseBlocks:
        """Return the matrix of `test(weights * jump(u))`, given the DOFs' global numbers."""
        seam, rows = self._seam, numbers[self._dofs]

        def of_both(values: np.ndarray) -> np.ndarray:
            both = np.zeros((seam.pair_count, 2, *values.shape[1:]), values.dtype)
            both[seam.pairs, seam.members] = values
            return np.concatenate(total(self._comm, both)[seam.pairs].swapaxes(0, 1), axis=-1)

        tested = (weights[self._order, None] * self._tables).mT
        return DenseBlocks(rows, of_both(rows), tested @ of_both(self._tables))


def _cell_dofs(space: FunctionSpace) -> tuple[IntArray, FloatArray]:
    """Return the owned cells' DOFs, and −1 where one changes sign with a reflected edge, else 1."""
    triangulation = space.triangulation()
    dofs = space.dofmap.list[: triangulation.size].astype(np.intp)
    signs = np.ones(dofs.shape)
    signs[:, space.family.odd_dofs] = triangulation.directions[..., None]
    return dofs, signs
