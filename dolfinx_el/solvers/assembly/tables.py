"""Tables of a reference basis, factorised so that the C kernels apply them in half the operations.

The mirror that swaps x and y takes the reference triangle to itself. It also swaps, up to signs,
most basis functions in pairs, and a symmetric rule's points. A *butterfly* replaces two numbers by
their sum and their difference. Applied to those pairs it gives even and odd parts, and an even
function has no odd values, so half of the table that is left is zero. This is the even–odd
decomposition of spectral methods.

Butterflies can be undone whatever they pair. So a table without that symmetry is only slower.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray

ROWS = 4  # of a panel, as in lanes.c
_MIRRORED_JETS = np.array([1, 0, 5, 4, 3, 2])
_ROUND_OFF = 1e-13  # of a basis function's largest jet. An entry that is not zero exceeds 1e-8


class Table(NamedTuple):
    """A matrix as the product of three factors.

    Attributes:
        before: The pairs of the butterflies that are applied first, in their order.
        middle: The matrix that is applied next.
        after: The pairs of the butterflies that follow.
    """

    before: IntArray
    middle: FloatArray
    after: IntArray

    @property
    def transposed(self) -> "Table":
        """The same for the transposed matrix."""
        return Table(self.after[::-1], self.middle.T, self.before[::-1])

    def in_panels(self) -> dict[str, int | np.ndarray]:
        """Return the members of lanes.h's `Table`, which leaves out a panel's zero columns."""
        rows = _similar_rows(self.middle != 0)
        panels = self.middle[rows].swapaxes(1, 2)
        is_kept = panels.any(axis=2)
        indices = {
            "pairs": np.concatenate([self.before, self.after]),
            "rows": rows,
            "starts": np.append(0, is_kept.sum(axis=1).cumsum()),
            "columns": is_kept.nonzero()[1],
        }
        counts = {"before": len(self.before), "panels": len(rows), "after": len(self.after)}
        arrays = {name: array.astype(np.int32) for name, array in indices.items()}
        return {**counts, **arrays, "values": panels[is_kept]}


def factorise(basis: FloatArray, points: FloatArray) -> Table:
    """Return the matrix that takes a function's coefficients to its jets at some points.

    Args:
        basis: The jets of the basis functions, shape (DOFs, 2 or 6 jets, points).
        points: Their reference coordinates, shape (points, 2).
    """
    size, jets, count = basis.shape
    matrix = basis.reshape(size, -1).T.copy()
    noise = _ROUND_OFF * np.abs(matrix).max(axis=0)
    jet, point = np.divmod(np.arange(len(matrix)), count)
    image = np.square(points[:, None] - points[:, ::-1]).sum(axis=2).argmin(axis=1)[point]
    mirrored = count * _MIRRORED_JETS[jet] + image
    gaps = np.abs(np.abs(matrix[mirrored, :, None]) - np.abs(matrix[:, None])).max(axis=0)
    of_dofs = _pairs(np.where((gaps <= noise).any(axis=1), gaps.argmin(axis=1), -1))

    # Two jets at one point can add up to one that few functions have: the divergence, or the normal
    # component on the slanted edge. Such a sum is its own mirror image, and so is the difference.
    twin = count * _MIRRORED_JETS[:jets][jet] + point
    candidates = np.array([matrix, matrix[twin], matrix + matrix[twin], matrix - matrix[twin]])
    counts = np.count_nonzero(np.abs(candidates) > noise, axis=2)
    is_mixed = 2 * counts[2:].min(axis=0) < counts[:2].min(axis=0)
    of_rows = np.concatenate(
        [
            _pairs(np.where(is_mixed, twin, -1)),
            _pairs(np.where(is_mixed, count * jet + image, mirrored)),
        ]
    )
    for rows, pairs in ((matrix, of_rows), (matrix.T, of_dofs)):
        for i, j in pairs:
            rows[i], rows[j] = (rows[i] + rows[j]) / 2, (rows[i] - rows[j]) / 2
    return Table(of_dofs, np.where(np.abs(matrix) > noise, matrix, 0.0), of_rows[::-1])


def _pairs(partners: IntArray) -> IntArray:
    """Return the pairs of indices that are each other's partner, shape (pairs, 2)."""
    indices = np.arange(len(partners))
    first = np.flatnonzero((partners > indices) & (partners[partners] == indices))
    return np.column_stack([first, partners[first]])


def _similar_rows(pattern: BoolArray) -> IntArray:
    """Group rows with much the same pattern, shape (groups, ROWS). Some may be repeated."""
    left, groups = np.argsort(-pattern.sum(axis=1), kind="stable"), []
    while len(left):
        nearest = np.argsort((pattern[left] != pattern[left[0]]).sum(axis=1), kind="stable")
        groups.append(np.resize(left[nearest[:ROWS]], ROWS))
        left = np.delete(left, nearest[:ROWS])
    return np.array(groups)
