"""Terms on the edges between cells that penalise the jump of a trace.

A *trace* is one component of a vector field along each side of each cell, such as a velocity's
tangential part or a scalar's normal derivative. Its sign follows the cell, so the traces of an
edge's two cells add up to the jump. No UFL form holds these terms. So an edge between two ranks or
on a periodic seam is like any other, and needs no ghost cell.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_el.arrays import DenseBlocks, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.side_points import SidePoints
from dolfinx_el.solvers.assembly.kernel import Kernel
from dolfinx_el.spaces.function_space import FunctionSpace

_ENTRIES_PER_BATCH = 2**18  # of a matrix: more would only take memory


class Trace(Kernel):
    """The trace d·û of the functions of a space. Its values have the shape (cells, 3, points).

    Args:
        sides: The points.
        dofs: Each owned cell's local DOFs, shape (cells, DOFs).
        signs: By which they differ from the coefficients of the reference basis.
        table: The field û of each reference basis function, shape (2, 3 × points, DOFs).
        directions: The vectors d, shape (cells, 3, points or 1, 2).
        leading: That of a `Kernel`. By default, all the DOFs.
    """

    def __init__(
        self,
        sides: SidePoints,
        dofs: IntArray,
        signs: IntArray,
        table: FloatArray,
        directions: FloatArray,
        leading: int | None = None,
    ) -> None:
        basis = table.transpose(2, 0, 1)
        super().__init__(sides.triangulation, dofs, signs, basis, leading or dofs.shape[1], {})
        self.points = sides
        self._dofs = dofs
        self._signs = signs
        self._table = table
        self._directions = np.ascontiguousarray(directions)
        count = 3 * directions.shape[2]
        offsets = 2 * np.arange(count, dtype=np.int64).repeat(table.shape[1] // count)
        members = {"stride": 2 * count, "offsets": offsets, "directions": self._directions}
        self._sides = self.struct("Sides", {"rule": self.rule, **members})
        self._slots = self.pointer(sides.numbers, np.int32)

    @classmethod
    def of_velocity(
        cls, space: FunctionSpace, sides: SidePoints, directions: FloatArray
    ) -> "Trace":
        """Return a trace of a space's reference velocities."""
        table = space.family.velocities(sides.reference.reshape(-1, 2))
        leading = table.shape[2] - space.family.divergence_dofs
        return cls(sides, space.cell_dofs, space.signs, table, directions, leading)

    @classmethod
    def outflow(cls, space: FunctionSpace, sides: SidePoints) -> "Trace":
        """Return the outward normal velocity, times the side's length."""
        normals = space.triangulation().map.orientations[:, None, None] * ref.OUTWARD_NORMALS
        return cls.of_velocity(space, sides, normals[:, :, None])

    def __call__(self, u: FloatArray) -> FloatArray:
        """Return the trace of a function's DOFs."""
        values = np.zeros(self.points.numbers.shape)
        self.lib.add_traces(self._sides, self.ffi.NULL, self.pointer(u), self.output(values))
        return values

    def jump(self, u: FloatArray) -> FloatArray:
        """Return the jump of the trace, or on the boundary the trace itself."""
        return self.points.of_both_sides(self(u))

    def add_tested(self, values: FloatArray, result: FloatArray) -> FloatArray:
        """Add the sums of values times each test function's trace to a local vector."""
        arrays = self.ffi.NULL, self.pointer(values), self.ffi.NULL, self.output(result)
        self.lib.add_tested(self._sides, *arrays)
        return result

    def add_penalty(self, weights: FloatArray, u: FloatArray, result: FloatArray) -> FloatArray:
        """Do as `add_tested(weights * jump(u), result)` does, but sooner."""
        exchange = self.points.exchange
        jumps = np.zeros(exchange.size)
        self.lib.add_traces(self._sides, self._slots, self.pointer(u), self.output(jumps))
        jumps = exchange.sum(jumps, overwrite=True)
        arrays = self.pointer(weights), self.pointer(jumps), self.output(result)
        self.lib.add_tested(self._sides, self._slots, *arrays)
        return result

    def product_matrix(
        self, weights: FloatArray, rows: IntArray, trial: "Trace", columns: IntArray
    ) -> Iterator[DenseBlocks]:
        """Yield the matrix of `add_tested(weights * trial(u))`, which couples no cells.

        `rows` and `columns` number the local DOFs of the two spaces, as in `penalty_matrix`.
        """
        for cells in self._batches():
            tests = self._of_basis(cells) * weights[cells, ..., None]
            values: FloatArray = (tests.mT @ trial._of_basis(cells)).sum(axis=1, dtype=float)
            yield DenseBlocks(rows[self._dofs[cells]], columns[trial._dofs[cells]], values)

    def penalty_matrix(self, weights: FloatArray, numbers: IntArray) -> Iterator[DenseBlocks]:
        """Yield the matrix of `add_penalty`. A cell's block has its neighbours' columns too.

        Args:
            weights: Those of the penalty.
            numbers: The global number of each local DOF, or −1 to leave it out.
        """
        rows, size = numbers[self._dofs], self._dofs.shape[1]

        def across(values: np.ndarray) -> FloatArray:
            values = np.broadcast_to(values, weights.shape)
            return self.points.of_both_sides(values) - values

        # What each side needs of its neighbour: DOFs with their signs, directions, and table rows.
        # A side without one gets negative columns, which PETSc skips.
        signed = (self._signs * (rows + 2)).T[..., None, None]
        coded = np.stack([across(dof)[..., 0].copy() for dof in signed], axis=2)
        columns = np.hstack([rows, (np.abs(coded) - 2).reshape(-1, 3 * size)]).astype(rows.dtype)
        directions = np.array([across(self._directions[..., i]) for i in range(2)])
        points = across(np.arange(self._table.shape[1]).reshape(3, -1)).astype(int)

        for cells in self._batches():
            own = self._of_basis(cells)
            factors = weights[cells, ..., None]
            other = np.sum(self._table[:, points[cells]] * directions[:, cells, ..., None], axis=0)
            other *= factors * np.sign(coded[cells, :, None])
            flat = len(own), -1, size
            diagonal = own.reshape(flat).mT @ (factors * own).reshape(flat)
            coupling = (own.mT @ other).swapaxes(0, 1)
            yield DenseBlocks(rows[cells], columns[cells], np.concatenate([diagonal, *coupling], 2))

    def _batches(self) -> list[slice]:
        count, size = self._dofs.shape
        step = _ENTRIES_PER_BATCH // (4 * size**2)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _of_basis(self, cells: slice) -> FloatArray:
        """Return the traces of some cells' basis functions, shape (cells, 3, points, DOFs)."""
        table = self._table.reshape(2, 3, -1, self._table.shape[2])
        traces = np.einsum("xeqd,ceqx->ceqd", table, self._directions[cells])
        return traces * self._signs[cells, None, None]
