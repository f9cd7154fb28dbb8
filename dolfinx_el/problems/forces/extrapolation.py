"""A field's values in a few cells, from a polynomial that is fitted to the cells around each.

This is the least-squares fit of Zienkiewicz and Zhu's patch recovery.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import concatenated, offset, total
from dolfinx_el.problems.forces.fans import number_fans
from dolfinx_el.problems.shape.gradient import ShapeGradient

_STEP = 1e-5  # of a cell's height. It balances the differences' round-off against their truncation
_RANK = 1e-10  # of the largest singular value: a polynomial that is smaller on a patch is left out


class Extrapolation:
    """Replaces a field in *target* cells by a fit to their *sources*: the others that touch them.

    A target without a source keeps its values. Targets are few, so every rank holds all sources.

    Args:
        triangulation: The mesh.
        is_target: Which cells are targets.
        cuts: The sides across which the field may jump.
        space: The discontinuous space of the fields.
        degree: Up to which degree a source's moments count. The fit has it too, but at least 1.

    Attributes:
        cells: This rank's targets that have a source.
        sources: This rank's sources.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        is_target: BoolArray,
        cuts: IntArray,
        space: fem.FunctionSpace,
        degree: int,
    ) -> None:
        self._comm = comm = triangulation.comm
        self._size = triangulation.size
        if triangulation.seam:  # beyond which the coordinates start again
            cuts = np.union1d(cuts, triangulation.seam.sides)
        fans, count = number_fans(triangulation, triangulation.cell_vertices[is_target], cuts)
        self.sources = np.flatnonzero((fans >= 0).any(axis=1) & ~is_target)
        source_fans = concatenated(comm, fans[self.sources])
        self._mine = offset(comm, len(self.sources)) + np.arange(len(self.sources))
        self._source_count = len(source_fans)

        # Each target's sources, in a row that is filled up with repeats that have no weight.
        targets = np.flatnonzero(is_target)
        rows = np.arange(len(targets))[:, None]
        in_fans = scatter_matrix(rows, fans[targets], 1.0, (len(targets), count))
        source, corner = np.nonzero(source_fans >= 0)
        members = scatter_matrix(
            source_fans[source, corner], source, 1.0, (count, len(source_fans))
        )
        touching = in_fans @ members
        counts = np.diff(touching.indptr)
        self.cells = targets[counts > 0]
        starts = touching.indptr[:-1][counts > 0, None]
        slots = np.arange(counts.max(initial=1))
        self._is_used = slots < counts[counts > 0, None]
        self._patches = touching.indices[starts + slots * self._is_used]

        self._degree = max(degree, 1)
        self._nodes = space.element.interpolation_points
        self._points, self._weights = ref.quadrature(2 * degree)
        self._to_points = space.ufl_element().tabulate(0, self._points)[0]
        self._target_dofs = space.dofmap.list[self.cells]
        self._source_dofs = space.dofmap.list[self.sources]
        around = concatenated(comm, triangulation.map.nodes(self.sources))[self._patches]
        self._geometry = np.concatenate([triangulation.map.nodes(self.cells)[:, None], around], 1)
        self._matrices = self._fit(self._geometry)

    def apply(self, field: FloatArray) -> None:
        """Replace the targets' DOFs of a field."""
        field[self._target_dofs] = np.einsum("cnsm,csm->cn", self._matrices, self._around(field))

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the resulting DOFs into that by the given ones."""
        passed = np.einsum("cnsm,cn->csm", self._matrices, loads[self._target_dofs])
        loads[self._target_dofs] = 0
        loads[self._source_dofs] += self._sum_by_source(passed)

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the result) by straight cells' corners to a gradient.

        It is found by central differences, in all patches at once.
        """
        geometry = self._geometry
        around = self._around(field)
        loads = loads[self._target_dofs]
        own = CellMap.from_nodes(geometry[:, 0])
        steps = _STEP * np.abs(own.determinants) / np.linalg.norm(own.chords(), axis=2).max(axis=1)
        slopes = np.zeros_like(geometry)
        for index in np.ndindex(geometry.shape[1:]):
            move = np.zeros_like(geometry)
            move[:, *index] = steps
            change = self._fit(geometry + move) - self._fit(geometry - move)
            slopes[:, *index] = np.einsum("cn,cnsm,csm->c", loads, change, around) / (2 * steps)
        result = np.zeros((self._size, 3, 2))
        result[self.cells] = slopes[:, 0]
        result[self.sources] = self._sum_by_source(slopes[:, 1:])
        gradient.add_at_corners(result)

    def _fit(self, geometry: FloatArray) -> FloatArray:
        """Return the maps from the sources' DOFs, shape (targets, DOFs, sources, DOFs).

        Args:
            geometry: The nodes of each target and then of its sources, shape (targets, cells,
                nodes, 2).
        """
        count, slots = self._patches.shape
        size = slots * len(self._points)
        targets = CellMap.from_nodes(geometry[:, 0])
        sources = CellMap.from_nodes(geometry[:, 1:].reshape(-1, *geometry.shape[2:]))
        at = targets.points(self._nodes).transpose(1, 2, 0)
        given = sources.points(self._points).reshape(2, count, size).transpose(1, 2, 0)
        weights = (self._is_used[..., None] * self._weights).reshape(count, 1, size)
        weights /= weights.sum(axis=2, keepdims=True)

        # In the target's own axes a thin patch is as round as any other.
        axes = np.linalg.inv(geometry[:, 0, 1:3] - geometry[:, 0, :1])
        x = (np.concatenate([at, given], axis=1) - weights @ given) @ axes
        x /= np.abs(x).max(axis=1, keepdims=True)
        powers = [(i, n - i) for n in range(1, self._degree + 1) for i in range(n + 1)]
        monomials = np.prod(x[:, :, None] ** np.array(powers), axis=3)
        monomials -= weights @ monomials[:, len(self._nodes) :]  # so the mean is fitted apart
        wanted, known = np.split(monomials, [len(self._nodes)], axis=1)
        roots = np.sqrt(weights)
        slopes = wanted @ np.linalg.pinv(roots.mT * known, _RANK) * roots
        from_points = slopes + weights * (1 - slopes.sum(axis=2, keepdims=True))
        return from_points.reshape(*at.shape[:2], slots, len(self._points)) @ self._to_points

    def _around(self, field: FloatArray) -> FloatArray:
        """Return the DOFs of each target's sources, shape (targets, sources, DOFs)."""
        values = np.zeros((self._source_count, len(self._nodes)))
        values[self._mine] = field[self._source_dofs]
        return total(self._comm, values)[self._patches]

    def _sum_by_source(self, values: FloatArray) -> FloatArray:
        """Return for this rank's sources the sum of what all targets give for them."""
        sums = np.zeros((self._source_count, *values.shape[2:]))
        np.add.at(sums, self._patches, values)
        return total(self._comm, sums)[self._mine]
