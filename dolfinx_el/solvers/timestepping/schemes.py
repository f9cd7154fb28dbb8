"""Time schemes. Each says where in a step the equation holds, and what ∂u/∂t is there."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.timestepping.history import History

# An error estimate counts no age as more than this many times what it is with even steps. Else it
# would vanish for a short step after long ones, even if the data has changed in between.
_STALEST = 2


class Formula(NamedTuple):
    """If u is y at a step's stage, then ∂u/∂t there is mass_factor y − Σ weights × values."""

    mass_factor: float
    weights: Sequence[float]
    values: Sequence[FloatArray]


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A rule for steps of any lengths, each of which is one solve.

    The equation holds at one time in each step, the *stage*. The step ends on the straight line
    from its start through the value there.

    Attributes:
        order: The order of convergence.
        fraction: How far through a step the stage is.
        growth: The ratio of successive steps up to which the rule is stable.
        damped_steps: How many of the first steps are each taken as two backward Euler steps.
        damped_nodes: The number of values from which those steps extrapolate the wind.
        conserves_energy: Whether the rule conserves it, for which its solves must be exact.
        loosest: The largest correction, over ‖u‖, at which a solve may stop. It counts in long
            steps, where more saves iterations, but would add a fifth to BDF2's error.
    """

    order: int
    fraction: float = 1.0
    growth: float = 2.0
    damped_steps: int = 1
    damped_nodes: int = 1
    conserves_energy: bool = False
    loosest: float = 1e-4

    @abstractmethod
    def nodes(self, u: FloatArray, stages: History) -> History:
        """Return the values from which to predict, given the present one and the last stages."""

    @abstractmethod
    def formula(self, u: FloatArray, nodes: History, length: float) -> Formula:
        """Return the formula for the next step."""

    @abstractmethod
    def error(
        self, nodes: History, rates: History, length: float, y: FloatArray, rate: FloatArray
    ) -> FloatArray:
        """Estimate a step's error from u and ∂u/∂t at its stage, and their values before."""


class Step(NamedTuple):
    """One step of a scheme.

    Attributes:
        tolerance: The relative error that is aimed at, if any.
        is_exact: Whether to solve to round-off, and not just well below the scheme's error.
    """

    scheme: Scheme
    end: float
    length: float
    tolerance: float | None
    is_exact: bool

    @property
    def ahead(self) -> float:
        """The time from the step's start to its stage."""
        return self.scheme.fraction * self.length

    @property
    def stage_time(self) -> float:
        """The time at which the equation holds."""
        return self.end - (self.length - self.ahead)

    def extend(self, start: FloatArray, y: FloatArray) -> FloatArray:
        """Return the value at the step's end, from those at its start and its stage."""
        return y if self.scheme.fraction == 1 else start + (y - start) / self.scheme.fraction


@dataclass(frozen=True, kw_only=True)
class BackwardDifferences(Scheme):
    """Differentiates the polynomial through the step's end and the last values. It damps.

    Attributes:
        blend: The share of the next higher order's formula that is mixed in. It takes away that
            share of the error, and some of the stability.
    """

    blend: float = 0.0

    def nodes(self, u: FloatArray, stages: History) -> History:
        """Return the present value, and the stages before it."""
        first = int(stages.ages[0] == 0)
        return History([0.0, *stages.ages[first:]], [u, *stages.values[first:]])

    def formula(self, u: FloatArray, nodes: History, length: float) -> Formula:
        """Return the formula of the scheme's order, or of the highest that the nodes allow."""
        own = nodes.newest(self.order)
        slopes = [1 / (length + age) for age in own.ages]
        mass_factor, weights = sum(slopes), [*map(mul, slopes, own.weights(length))]
        if not (more := self._slope_of_miss(nodes, length)):
            return Formula(mass_factor, weights, own.values)
        pairs = zip([*weights, 0.0], nodes.weights(length), strict=True)
        return Formula(mass_factor + more, [a + more * b for a, b in pairs], nodes.values)

    def error(
        self, nodes: History, rates: History, length: float, y: FloatArray, rate: FloatArray
    ) -> FloatArray:
        """Scale the prediction's error, which is a multiple of the same derivative of u."""
        mass_factor = sum(1 / (length + age) for age in nodes.ages[: self.order])
        oldest = min(nodes.ages[-1], _STALEST * (len(nodes.ages) - 1) * length)
        more = self._slope_of_miss(nodes, length)
        left = 1 - self.blend if more else 1
        return left * (y - nodes.predict(length)) / ((mass_factor + more) * (length + oldest))

    def _slope_of_miss(self, nodes: History, length: float) -> float:
        """Return the multiple of y less its prediction that `blend` adds to ∂u/∂t."""
        return self.blend / (length + nodes.ages[-1]) if len(nodes.ages) > self.order else 0.0


class Midpoint(Scheme):
    """Imposes the equation halfway. It damps nothing, so unresolved modes oscillate for ever."""

    def nodes(self, u: FloatArray, stages: History) -> History:
        """Return the stages, which do not oscillate as the steps' ends do."""
        return stages

    def formula(self, u: FloatArray, nodes: History, length: float) -> Formula:
        """Return the central difference."""
        return Formula(2 / length, [2 / length], [u])

    def error(
        self, nodes: History, rates: History, length: float, y: FloatArray, rate: FloatArray
    ) -> FloatArray:
        """Return u‴ length³ / 12 from the rates. The stages themselves depend on the length."""
        ages = (min(age / length, _STALEST * (i + 0.5)) for i, age in enumerate(rates.ages))
        gaps = math.prod(1 / (0.5 + age) for age in ages)
        return (rate - rates.predict(length / 2)) * length * gaps / 6


BACKWARD_EULER = BackwardDifferences(order=1)
SCHEMES = {
    "bdf2": BackwardDifferences(order=2),
    "bdf3": BackwardDifferences(order=3, growth=1.5),
    # Shampine and Reichelt's κ = −0.0823, times −(k + 1)(1 + 1/2 + 1/3) at the order k = 3.
    "ndf3": BackwardDifferences(order=3, growth=1.3, blend=0.0823 * 22 / 3, loosest=1e-2),
    "midpoint": Midpoint(
        order=2, fraction=0.5, damped_steps=2, damped_nodes=2, conserves_energy=True
    ),
}


def find_scheme(name: str) -> Scheme:
    """Return the scheme of that name."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise ValueError(f"Unknown scheme {name!r}. Choose one of {', '.join(map(repr, SCHEMES))}.")
    return SCHEMES[name]
