"""A field's values in a few cells, from a linear function that is fitted to the cells around each.

This is the least-squares fit of Zienkiewicz and Zhu's patch recovery.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import concatenated, offset, total
from dolfinx_el.problems.forces.fans import number_fans
from dolfinx_el.problems.shape.gradient import ShapeGradient

_STEP = 1e-5  # of a cell's height. It balances the differences' round-off against their truncation
_RANK = 1e-10  # of the largest singular value: a slope that is smaller on a patch is left out


class Extrapolation:
    """Replaces a field in *target* cells by a fit to its means in *sources*, which touch them.

    A target without a source keeps its values. Targets are few, so every rank holds all sources.

    Args:
        triangulation: The mesh.
        is_target: Which cells are targets.
        cuts: The sides across which the field may jump.
        space: The discontinuous space of the fields.

    Attributes:
        cells: This rank's targets that have a source.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        is_target: BoolArray,
        cuts: IntArray,
        space: fem.FunctionSpace,
    ) -> None:
        self._comm = comm = triangulation.comm
        self._size = triangulation.size
        if triangulation.seam:  # beyond which the coordinates start again
            cuts = np.union1d(cuts, triangulation.seam.sides)
        fans, count = number_fans(triangulation, triangulation.cell_vertices[is_target], cuts)
        self._sources = np.flatnonzero((fans >= 0).any(axis=1) & ~is_target)
        source_fans = concatenated(comm, fans[self._sources])
        self._mine = offset(comm, len(self._sources)) + np.arange(len(self._sources))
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

        self._nodes = space.element.interpolation_points
        self._target_dofs = space.dofmap.list[self.cells]
        self._source_dofs = space.dofmap.list[self._sources]
        around = concatenated(comm, triangulation.map.corners(self._sources))[self._patches]
        self._geometry = np.concatenate([triangulation.map.corners(self.cells)[:, None], around], 1)
        self._matrices = self._fit(self._geometry)

    def apply(self, field: FloatArray) -> None:
        """Replace the targets' DOFs of a field."""
        field[self._target_dofs] = np.einsum("cns,cs->cn", self._matrices, self._around(field))

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the resulting DOFs into that by the given ones."""
        passed = np.einsum("cns,cn->cs", self._matrices, loads[self._target_dofs])
        loads[self._target_dofs] = 0
        loads[self._source_dofs] += self._sum_by_source(passed)[:, None] / len(self._nodes)

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the result) by the cells' corners to a gradient.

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
            slopes[:, *index] = np.einsum("cn,cns,cs->c", loads, change, around) / (2 * steps)
        result = np.zeros((self._size, 3, 2))
        result[self.cells] = slopes[:, 0]
        result[self._sources] = self._sum_by_source(slopes[:, 1:])
        gradient.add_at_corners(result)

    def _fit(self, geometry: FloatArray) -> FloatArray:
        """Return the maps from the sources' means, shape (targets, DOFs, sources).

        Args:
            geometry: The corners of each target and then its sources, shape (targets, cells, 3, 2).
        """
        at = CellMap.from_nodes(geometry[:, 0]).points(self._nodes).transpose(1, 2, 0)
        given = geometry[:, 1:].mean(axis=2)
        weights = (self._is_used / self._is_used.sum(axis=1, keepdims=True))[:, None]

        # In the target's own axes a thin patch is as round as any other.
        axes = np.linalg.inv(geometry[:, 0, 1:] - geometry[:, 0, :1])
        x = (np.concatenate([at, given], axis=1) - weights @ given) @ axes
        x /= np.abs(x).max(axis=1, keepdims=True)
        x -= weights @ x[:, len(self._nodes) :]  # again, so that round-off leaves no mean
        wanted, known = np.split(x, [len(self._nodes)], axis=1)
        roots = np.sqrt(weights)
        slopes = wanted @ np.linalg.pinv(roots.mT * known, _RANK) * roots
        return slopes + weights * (1 - slopes.sum(axis=2, keepdims=True))

    def _around(self, field: FloatArray) -> FloatArray:
        """Return the means in each target's sources, shape (targets, sources)."""
        values = np.zeros(self._source_count)
        values[self._mine] = field[self._source_dofs].mean(axis=1)
        return total(self._comm, values)[self._patches]

    def _sum_by_source(self, values: FloatArray) -> FloatArray:
        """Return for this rank's sources the sum of what all targets give for them."""
        sums = np.zeros((self._source_count, *values.shape[2:]))
        np.add.at(sums, self._patches, values)
        return total(self._comm, sums)[self._mine]
