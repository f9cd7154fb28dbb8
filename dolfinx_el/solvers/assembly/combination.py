"""Linear combinations of long vectors, in one pass."""

from collections.abc import Sequence

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.assembly.c_module import load


def combine(weights: Sequence[float], vectors: Sequence[FloatArray]) -> FloatArray:
    """Return the sum of one or more contiguous vectors, each times its weight.

    Unlike BLAS, this rounds an entry alike wherever it lies, so ghosts stay equal to their owners.
    """
    module, result = load(), np.empty(len(vectors[0]))
    *arrays, out = [module.ffi.from_buffer("double[]", vector) for vector in (*vectors, result)]
    assert list(map(len, arrays)) == [len(result)] * len(weights)
    module.lib.combine(len(arrays), weights, arrays, len(result), out)
    return result
