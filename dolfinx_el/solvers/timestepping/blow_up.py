"""The warning of a solution that blows up without overflowing."""

from dolfinx_el.parallel import warn
from dolfinx_el.solvers.implicit.stages import StageSolver
from dolfinx_el.solvers.timestepping.state import State

# A step is erratic if its prediction misses by more than this many times the largest norm so far.
# Monotone growth of any speed misses by less than 1.
_ERRATIC = 1.05
# A jump in the data makes up to three such steps. Fewer would warn sooner, but of such jumps too.
_MANY = 4


class BlowUpMonitor:
    """Warns once if a velocity grows and jumps erratically under fixed steps.

    Such a flow seldom overflows, since the implicit convection damps it at some huge size.
    """

    def __init__(self, solver: StageSolver) -> None:
        self._solver = solver
        self._before = 0.0  # the largest norm before the present spell of growth
        self._erratic = 0  # steps in that spell
        self._calm = _MANY  # steps since the last erratic one
        self._has_warned = False

    def observe(self, old: State, new: State) -> None:
        """Look at the states before and after a step."""
        largest, length = new.scales[0], new.t - old.t
        if self._calm >= _MANY:
            if self._has_warned or largest <= _ERRATIC * old.scales[0]:
                return
            self._before = old.scales[0]
            self._erratic = 0
            self._calm = 0
        equations, node = self._solver.equations, new.nodes[0]
        predicted = old.predict(length - node.age) if old.has_past_for(length) else old.x
        miss = equations.norms(node.x - predicted)[0]
        if miss > _ERRATIC * largest and miss > self._solver.round_off(new.x)[0]:
            self._erratic += 1
            self._calm = 0
        else:
            self._calm += 1
        if self._erratic >= _MANY and largest > 2 * self._before:
            self._calm = _MANY
            self._has_warned = True
            warn(
                equations.comm,
                f"The flow seems to blow up by t = {new.t:.6g}: its norm has grown from "
                f"{self._before:.3g} to {largest:.3g}, and it jumps erratically from step to step. "
                "Take shorter steps, and check any opening with backflow=False.",
            )
