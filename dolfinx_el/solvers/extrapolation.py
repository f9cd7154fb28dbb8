"""A function's last few values in time, and what they predict."""

import math
from collections.abc import Sequence

from dolfinx import fem

from dolfinx_el.arrays import FloatArray


class History:
    """The last values of a function, newest first. Their times are kept by the caller.

    Attributes:
        values: One function for each remembered time.
    """

    def __init__(self, space: fem.FunctionSpace, length: int) -> None:
        self.values = [fem.Function(space) for _ in range(length)]

    def record(self, dofs: FloatArray) -> None:
        """Remember a new value, and forget the oldest."""
        for older, newer in zip(self.values[:0:-1], self.values[-2::-1], strict=True):
            older.x.array[:] = newer.x.array
        self.values[0].x.array[:] = dofs

    def predict(self, times: Sequence[float], t: float, out: fem.Function) -> None:
        """Evaluate at t the polynomial through the newest values, one for each of `times`."""
        times = times[: len(self.values)]
        out.x.array[:] = 0
        for own, value in zip(times, self.values, strict=False):
            weight = math.prod((t - other) / (own - other) for other in times if other != own)
            out.x.array[:] += weight * value.x.array
