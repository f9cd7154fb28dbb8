"""What a run knows at one time. A step is a function from one such state to the next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dolfinx_el.arrays import FloatArray, combine

_CLOSEST = 0.2  # of a step: values that are closer in time would magnify each other's errors


class Node(NamedTuple):
    """A moment at which the equations were met.

    Attributes:
        age: How long before the present that was.
        x: The values.
        rate: ∂x/∂t.
        pressure: The DOFs of the pressure.
    """

    age: float
    x: FloatArray
    rate: FloatArray
    pressure: FloatArray


class State(NamedTuple):
    """The present values, and the past from which the next ones are predicted.

    Attributes:
        t: The time.
        x: The values.
        nodes: The last two nodes, newest first. At the start of a run there is just one.
        steps: How many steps have been taken.
        scales: Each field's largest size so far, against which a step's error is measured.
        longest: The longest step that has been tried.
    """

    t: float
    x: FloatArray
    nodes: Sequence[Node]
    steps: int
    scales: FloatArray
    longest: float

    @property
    def rate(self) -> FloatArray:
        """∂x/∂t now."""
        return self._now([node.rate for node in self.nodes])

    @property
    def pressure(self) -> FloatArray:
        """The pressure now."""
        return self._now([node.pressure for node in self.nodes])

    def has_past_for(self, length: float) -> bool:
        """Return whether there are two nodes, which are far enough apart for a step of a length."""
        return len(self.nodes) > 1 and self.nodes[1].age - self.nodes[0].age >= _CLOSEST * length

    def without_past(self) -> "State":
        """Return the state from which a scheme starts afresh."""
        return self._replace(nodes=[Node(0.0, self.x, self.rate, self.pressure)])

    def predict(self, ahead: float) -> FloatArray:
        """Return the parabola through both nodes, with the newer one's rate, at a time ahead."""
        newer, older = self.nodes
        distance = ahead + newer.age
        bend = (distance / (older.age - newer.age)) ** 2
        slope = distance + bend * (older.age - newer.age)
        return combine([1 - bend, slope, bend], [newer.x, newer.rate, older.x])

    def _now(self, values: Sequence[FloatArray]) -> FloatArray:
        if self.nodes[0].age == 0:
            return values[0]
        return interpolate([-node.age for node in self.nodes], values, 0.0)


def interpolate(times: Sequence[float], values: Sequence[FloatArray], t: float) -> FloatArray:
    """Return the polynomial through values at some distinct times, at the time t."""
    weights = [
        math.prod((t - other) / (own - other) for other in times if other != own) for own in times
    ]
    return combine(weights, values)
