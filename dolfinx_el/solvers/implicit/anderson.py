"""Anderson's acceleration of a fixed-point iteration.

On a linear problem it is equivalent to preconditioned GMRES (Walker and Ni, SIAM J. Numer. Anal.
49, 2011). Unlike PETSc's GMRES it works in L², so its iterates depend neither on the basis nor on
the partition.
"""

import numpy as np

from dolfinx_el.arrays import FloatArray, combine
from dolfinx_el.solvers.equations.equations import Equations

_DEPTH = 10  # iterates that are combined. More converge sooner, but each costs two vectors
_RIDGE = 1e-12  # for corrections that are nearly dependent


class Anderson:
    """The last few corrections, and the iterates that they have given."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._corrections: list[FloatArray] = []
        self._corrected: list[FloatArray] = []
        self._gram = np.zeros((len(equations.fields), 0, 0))  # of the corrections, in each field

    def add(self, x: FloatArray, correction: FloatArray) -> FloatArray:
        """Note an iterate's correction, and return its L² norm in each field."""
        self._corrections = [*self._corrections, correction][-_DEPTH:]
        self._corrected = [*self._corrected, x + correction][-_DEPTH:]
        products = self._equations.products(self._equations.moments(correction), self._corrections)
        count = len(self._corrections)
        dropped = self._gram.shape[1] + 1 - count
        gram = np.empty((len(products), count, count))
        gram[:, :-1, :-1] = self._gram[:, dropped:, dropped:]
        gram[:, -1] = products
        gram[:, :, -1] = products
        self._gram = gram
        return np.sqrt(np.abs(products[:, -1]))

    def next_iterate(self, units: FloatArray) -> FloatArray:
        """Return the mean of the corrected iterates whose weights give the least mean correction.

        Args:
            units: The size by which each field's corrections are divided.
        """
        gram = np.sum(self._gram / units[:, None, None] / units[:, None, None], axis=0)
        norms = np.sqrt(np.abs(gram.diagonal()))
        if len(norms) == 1 or not norms.all():
            return self._corrected[-1]
        cosines = gram / norms / norms[:, None] + _RIDGE * np.eye(len(norms))
        weights = np.linalg.solve(cosines, norms[-1] / norms) * norms[-1] / norms
        return combine(weights / weights.sum(), self._corrected)
