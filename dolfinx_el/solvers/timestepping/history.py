"""Polynomials in time through a function's last few values."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.anderson import combine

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

    def weights(self, ahead: float) -> list[float]:
        """Return each value's weight in their polynomial, at a time ahead of the present."""
        return [
            math.prod((ahead + other) / (other - own) for other in self.ages if other != own)
            for own in self.ages
        ]

    def predict(self, ahead: float) -> FloatArray:
        """Return the value of their polynomial at a time ahead of the present."""
        return combine(self.weights(ahead), self.values)

    def present(self) -> FloatArray:
        """Return the value of their polynomial now."""
        return self.predict(0.0) if self.ages[0] else self.values[0]

    def predict_cautiously(
        self, ahead: float, inner: Callable[[FloatArray, FloatArray], float]
    ) -> FloatArray:
        """Predict, but leave out the highest degrees if their terms are larger than those below.

        That happens where the steps do not resolve the function, and they would only magnify noise.
        """
        if (count := len(self.ages)) < 3:
            return self.predict(ahead)
        higher, middle = (self.newest(n).predict(ahead) for n in (count, count - 1))
        for n in range(count - 2, 0, -1):
            added, added_below = higher - middle, middle - (lower := self.newest(n).predict(ahead))
            # ‖a‖² − ‖b‖² = (a − b, a + b), which takes one product with the mass and not two.
            if inner(added - added_below, added + added_below) <= 0:
                return higher
            higher, middle = middle, lower
        return self.values[0].copy()


def store(values: Sequence[FloatArray], functions: Sequence[fem.Function]) -> None:
    """Copy arrays into functions, the last first, since each may be a view of an earlier one."""
    for index in reversed(range(len(values))):
        functions[index].x.array[:] = values[index]
