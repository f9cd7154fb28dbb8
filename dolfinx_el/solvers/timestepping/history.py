"""Polynomials in time through a function's last few values."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.assembly.combination import combine

_CLOSEST = 0.2  # of a step: values that are closer in time would magnify each other's errors


class History(NamedTuple):
    """Values, newest first, and how long before the present each held."""

    ages: Sequence[float]
    values: Sequence[FloatArray]

    def newest(self, count: int) -> "History":
        """Return the first few."""
        return History(self.ages[:count], self.values[:count])

    def spaced_for(self, length: float) -> "History":
        """Return the newest, and those others that are far enough apart for a step of a length."""
        kept = [0]
        for index, age in enumerate(self.ages):
            if age - self.ages[kept[-1]] >= _CLOSEST * length:
                kept.append(index)
        return History([self.ages[i] for i in kept], [self.values[i] for i in kept])

    def weights(self, ahead: float) -> Sequence[float]:
        """Return each value's weight in their polynomial, at a time ahead of the present."""
        return _weights(tuple(self.ages), ahead)

    def predict(self, ahead: float) -> FloatArray:
        """Return the value of their polynomial at a time ahead of the present."""
        return combine(self.weights(ahead), self.values)

    def present(self) -> FloatArray:
        """Return the value of their polynomial now."""
        return self.predict(0.0) if self.ages[0] else self.values[0]

    def predict_cautiously(
        self, ahead: float, comm: MPI.Comm, weigh: Callable[[FloatArray], FloatArray]
    ) -> FloatArray:
        """Predict, but leave out the highest degrees if their terms are larger than those below.

        That happens where the steps do not resolve the function, and they would only magnify noise.

        Args:
            ahead: The time ahead of the present.
            comm: The ranks that share the values.
            weigh: Defines the inner product, as the sum over the ranks of a @ weigh(b). It is
                called only with the values themselves.
        """
        if len(self.ages) < 3:
            return self.predict(ahead)
        for count in range(len(self.ages), 2, -1):
            ages, values = some = self.newest(count)
            difference, both = _last_terms(tuple(ages), ahead)  # ‖a‖² − ‖b‖² = (a − b, a + b)
            if total(comm, combine(difference, values) @ combine(both, [*map(weigh, values)])) <= 0:
                return some.predict(ahead)
        return self.values[0].copy()


class Moments:
    """M v for the values v of a history, which must not change. Several steps need each one."""

    def __init__(self, mass: Callable[[FloatArray], FloatArray]) -> None:
        self._mass = mass
        self._known: dict[int, tuple[FloatArray, FloatArray]] = {}  # v and M v, by the id of v

    def __call__(self, values: FloatArray) -> FloatArray:
        """Return M v, as a local vector."""
        if id(values) not in self._known:
            self._known[id(values)] = values, self._mass(values)
        return self._known[id(values)][1]

    def keep_only(self, *values: FloatArray) -> None:
        """Forget those of all other values."""
        self._known = {key: self._known[key] for key in map(id, values) if key in self._known}


@lru_cache(maxsize=16)  # since steps of one length all have the same ages
def _weights(ages: tuple[float, ...], ahead: float) -> tuple[float, ...]:
    return tuple(
        math.prod((ahead + other) / (other - own) for other in ages if other != own) for own in ages
    )


@lru_cache(maxsize=16)
def _last_terms(ages: tuple[float, ...], ahead: float) -> tuple[list[float], list[float]]:
    """Return the weights of a − b and of a + b, where a and b are what the last two values add."""
    high, middle, low = (
        np.array(_weights(ages[: len(ages) - n], ahead) + (0,) * n) for n in range(3)
    )
    return (high - 2 * middle + low).tolist(), (high - low).tolist()


def store(values: Sequence[FloatArray], arrays: Sequence[FloatArray]) -> None:
    """Copy values into as many arrays."""
    for value, array in zip(values, arrays, strict=False):
        array[:] = value
