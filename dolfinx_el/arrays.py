"""The array types that the package passes around, and sums of arrays."""

from collections.abc import Iterable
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


def combine(weights: Iterable[float], arrays: Iterable[FloatArray]) -> FloatArray:
    """Return a weighted sum. Unlike BLAS, this rounds a ghost's entry just as its owner's."""
    terms = (weight * array for weight, array in zip(weights, arrays, strict=True))
    result = next(terms)
    for term in terms:
        result += term
    return result


def sum_by_index(indices: IntArray, values: np.ndarray, size: int) -> FloatArray:
    """Return `np.bincount`, which by itself gives integers on a rank that has no values."""
    return np.bincount(indices, values, size).astype(float, copy=False)
