"""The iteration that solves an equation with an old or approximate factorisation.

It is defect correction with Anderson's acceleration, which on a linear problem is equivalent to
preconditioned GMRES (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). Unlike PETSc's GMRES it takes
any inner product, so its iterates need not depend on the basis, nor on the partition. Newton's
method, time steps and adjoints all use it, and factorise anew when it stalls.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg.lapack import dgesv

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.assembly.combination import combine

_DEPTH = 10  # iterates that are combined. More converge sooner, but each costs two vectors
_RIDGE = 1e-12 * np.eye(_DEPTH)  # for corrections that are nearly dependent
_MOST_ITERATIONS = 60
_WINDOW = 3  # iterations over which the gain is averaged, since single ones are erratic
LEAST_GAIN = 1.5  # at a slower rate, a new factorisation is usually the cheaper way


class Iterate(NamedTuple):
    """One iteration.

    Attributes:
        x: The iterate.
        correction: The estimate of the solution less x.
        sizes: The norms of all the corrections so far, with this one's last.
    """

    x: FloatArray
    correction: FloatArray
    sizes: tuple[float, ...]

    @property
    def size(self) -> float:
        """The norm of the correction."""
        return self.sizes[-1]

    @property
    def gain(self) -> float:
        """The mean factor by which the last few iterations have each cut the correction."""
        recent = self.sizes[-_WINDOW - 1 :]
        return (recent[0] / self.size) ** (1 / max(len(recent) - 1, 1))


def accelerate(
    comm: MPI.Comm,
    correct: Callable[[FloatArray], FloatArray],
    x: FloatArray,
    weigh: Callable[[FloatArray], FloatArray] = lambda x: x,
    least_gain: float = LEAST_GAIN,
) -> Iterator[Iterate]:
    """Yield iterates that drive a correction to zero. They end when the iteration stalls.

    Args:
        comm: The ranks that share the vectors.
        correct: Returns an approximation to the solution less x, as a new array.
        x: The first iterate.
        weigh: Defines the inner product, as the sum over the ranks of a @ weigh(b).
        least_gain: The iteration has stalled if its `gain` falls below this, or if a correction is
            zero, or larger than the first.
    """
    # Each iteration takes a place in these, and from `_DEPTH` on that of the oldest.
    corrections: dict[int, FloatArray] = {}
    corrected: dict[int, FloatArray] = {}
    gram = np.empty((_DEPTH, _DEPTH))
    sizes: tuple[float, ...] = ()
    for index in range(_MOST_ITERATIONS):
        row, count = index % _DEPTH, min(index + 1, _DEPTH)
        corrections[row] = correction = correct(x)
        products = [*map(weigh(correction).dot, corrections.values())]
        gram[row, :count] = gram[:count, row] = total(comm, products)
        yield (last := Iterate(x, correction, sizes := (*sizes, math.sqrt(abs(gram[row, row])))))
        is_slow = len(sizes) > _WINDOW and last.size > 0 and last.gain < least_gain
        if is_slow or not 0 < last.size <= min(sizes[0], 1e300):
            return
        corrected[row] = x = x + correction
        if count > 1:  # The weights sum to one, and minimise that combination of the corrections.
            norms = np.sqrt(np.abs(gram.diagonal()[:count]))
            cosines = gram[:count, :count] / norms / norms[:, None] + _RIDGE[:count, :count]
            weights = dgesv(cosines, last.size / norms)[2] * last.size / norms
            x = combine((weights / weights.sum()).tolist(), [*corrected.values()])
