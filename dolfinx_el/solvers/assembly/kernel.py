"""What the C kernels in the cells and on the edges share: a space's DOFs, and its basis."""

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.solvers.assembly.c_module import CModule

ROWS = 4  # of a panel, as in lanes.c


class Kernel(CModule):
    """The C code, for the owned cells of a space.

    Args:
        triangulation: The cells.
        dofs: Each cell's local DOFs, shape (cells, DOFs).
        signs: By which they differ from the coefficients of the reference basis.
        basis: Its values and perhaps its derivatives, shape (DOFs, 2 or 6, points).
        leading: How many of the DOFs, from the first on, a divergence-free function has.
        more: Further members of the `rule`.

    Attributes:
        rule: What the kernel needs of the cells, as lanes.h describes it.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        dofs: IntArray,
        signs: IntArray,
        basis: FloatArray,
        leading: int,
        more: dict[str, np.ndarray],
    ) -> None:
        super().__init__(triangulation.comm)
        size, jets, points = basis.shape
        members = {
            "cells": triangulation.size,
            "dofs": size,
            "leading": leading,
            "points": points,
            "jets": jets,
            "table": _in_panels(basis.reshape(size, -1).T),
            "transposed": _in_panels(basis.reshape(size, -1)),
            # The curved cells come last, so that they slow few others down.
            "order": np.argsort(triangulation.map.is_curved, kind="stable").astype(np.int32),
            "cell_dofs": dofs.astype(np.int32, copy=False),
            "signs": signs,
        }
        self.rule = self.struct("Rule", members | more)


def _in_panels(matrix: FloatArray) -> FloatArray:
    """Return a matrix with its rows in groups, shape (panels, columns, ROWS)."""
    padded = np.pad(matrix, [(0, -len(matrix) % ROWS), (0, 0)])
    return padded.reshape(-1, ROWS, matrix.shape[1]).mT.copy()
