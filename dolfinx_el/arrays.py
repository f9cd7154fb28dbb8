"""The array types that the package passes around, and sums by index."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

type FloatArray = npt.NDArray[np.float64]
type IntArray = npt.NDArray[np.integer]
type BoolArray = npt.NDArray[np.bool_]


class DenseBlocks(NamedTuple):
    """Parts of a matrix, of shape (blocks, m, n), with their global rows and columns."""

    rows: IntArray
    columns: IntArray
    values: FloatArray


def sum_by_index(indices: IntArray, values: np.ndarray, size: int) -> FloatArray:
    """Return `np.bincount`, which by itself gives integers on a rank that has no values."""
    return np.bincount(indices, values, size).astype(float, copy=False)
