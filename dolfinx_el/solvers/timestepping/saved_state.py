"""A run's state in the functions and numbers that a checkpoint holds, under the format's names.

Those names are fixed by files that exist. They call a node a "stage".
"""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.timestepping.state import Node, State

_NODES = 2
_SAME = 1e-10  # of a field's largest value: a checkpoint restores it no less exactly than this


class SavedState:
    """The state between two steps. The user and a checkpoint may both write to its functions.

    Args:
        equations: The equations, whose fields' functions hold the present values.
        pressure: The function that takes the present pressure.
        t: The initial time.

    Attributes:
        fields: The functions, by name.
    """

    def __init__(self, equations: Equations, pressure: fem.Function, t: float) -> None:
        self._equations = equations
        self.fields = {"pressure": pressure}  # and copies: a new Function would take communicators
        factor = "2πr " * equations.fields[0].function.function_space.is_revolved
        self._names = {
            "x": [f"{factor}velocity"],
            "rate": [f"{factor}acceleration"],
            "pressure": ["pressure"],
        }
        for index in range(1, len(equations.fields)):
            self._names["x"].append(f"field {index}")
            self._names["rate"].append(f"rate {index}")
        for field, name, rate in zip(
            equations.fields, self._names["x"], self._names["rate"], strict=True
        ):
            self.fields[name] = field.function
            self.fields[rate] = field.function.copy()
        for name, now in list(self.fields.items()):
            for index in range(_NODES):
                self.fields[f"{name} at stage {index}"] = now.copy()

        x = equations.values()
        start = Node(0.0, x, np.zeros_like(x), np.zeros_like(pressure.x.array))
        self.store(State(t, x, [start], 0, np.zeros(len(equations.fields)), 0.0))

    def store(self, state: State) -> None:
        """Make a state the present one. A single node is stored twice."""
        nodes = state.nodes[0], state.nodes[-1]
        self._equations.assign(state.x)
        self._write("rate", "", state.rate)
        for index, node in enumerate(nodes):
            for kind in self._names:
                self._write(kind, f" at stage {index}", getattr(node, kind))
        self._ages = [node.age for node in nodes]
        self._steps = state.steps
        self._scales = state.scales
        self._longest = state.longest

    def load(self, t: float) -> State:
        """Return the present state, at a time. If the user has changed a field, it has no past."""
        equations = self._equations
        nodes = [
            Node(age, *(self._read(kind, f" at stage {index}") for kind in self._names))
            for index, age in enumerate(sorted(set(self._ages)))
        ]
        x = equations.values()
        state = State(t, x, nodes, self._steps, self._scales, self._longest)
        reached = nodes[0].x + nodes[0].age * nodes[0].rate
        if equations.exceeds(x - reached, x, _SAME):
            state = state.without_past()
        if len(state.nodes) < _NODES or not self._scales.all():
            sizes = equations.norms(equations.deviations(x))
            state = state._replace(scales=np.maximum(state.scales, sizes))
        return state

    def clock(self, t: float) -> dict[str, float]:
        """Return the state's numbers, by name."""
        numbers = {"time": t, "steps": self._steps, "optional longest": self._longest}
        for index, age in enumerate(self._ages):
            numbers[f"stage {index}"] = t - age
            numbers[f"optional age {index}"] = age  # which that time holds only roughly
        for index, scale in enumerate(self._scales):
            numbers[f"optional scale {index}"] = scale
        return numbers

    def set_clock(self, numbers: Mapping[str, float]) -> None:
        """Take the state's numbers from a checkpoint, which may lack the optional ones."""
        self._ages = [
            numbers.get(f"optional age {index}", numbers["time"] - numbers[f"stage {index}"])
            for index in range(_NODES)
        ]
        self._steps = int(numbers["steps"])
        indices = range(len(self._scales))
        self._scales = np.array([numbers.get(f"optional scale {i}", 0.0) for i in indices])
        self._longest = numbers.get("optional longest", 0.0)

    def _read(self, kind: str, suffix: str) -> FloatArray:
        return np.concatenate([self.fields[name + suffix].x.array for name in self._names[kind]])

    def _write(self, kind: str, suffix: str, values: FloatArray) -> None:
        parts = [values] if kind == "pressure" else self._equations.split(values)
        for name, part in zip(self._names[kind], parts, strict=True):
            self.fields[name + suffix].x.array[:] = part
