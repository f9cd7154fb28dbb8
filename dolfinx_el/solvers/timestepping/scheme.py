"""What every time scheme is: a rule that takes one step by solving some stages."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.stages import StageSolver
from dolfinx_el.solvers.timestepping.state import Node, State


class Evolution(Protocol):
    """What a scheme needs of the equations, beyond what their solver does."""

    def read(
        self, t: float, x: FloatArray, conditions: bool = True, flows: FloatArray | None = None
    ) -> None:
        """Read the data at a time, which sees the values x. The conditions may stay as they are."""

    def given_flows(self, t: float) -> FloatArray:
        """Return the flow rates at a time, for which `read` may be given other `flows`."""

    def consistent(self, t: float, x: FloatArray) -> FloatArray:
        """Read the data at a time, and return x with its fields that have no mass solved for."""

    def pressure(self, residual: FloatArray) -> FloatArray:
        """Return the DOFs of the pressure that balances a local vector."""


class Step(NamedTuple):
    """A step that is to be taken.

    Attributes:
        source: That of the equations' data and of their pressure.
        solver: The solver of the stages.
        start: The state before it.
        end: The time after it.
        length: Its length.
        accuracy: That of its solves.
        measure: Gives each field's norm of an error, unless the step's is not to be estimated.
        flows: The flow rates of the present stage, if they are not those of its time.
    """

    source: Evolution
    solver: StageSolver
    start: State
    end: float
    length: float
    accuracy: Accuracy
    measure: Callable[[FloatArray], FloatArray] | None
    flows: FloatArray | None = None


class Result(NamedTuple):
    """A step that has been taken, and may yet be rejected.

    Attributes:
        x: The values at its end.
        nodes: The next state's.
        residual: That of the equations at its end, as a local vector, if a stage lies there.
        errors: The estimate of each field's error, if that was asked for.
    """

    x: FloatArray
    nodes: Sequence[Node]
    residual: FloatArray | None
    errors: FloatArray | None


class Scheme(Protocol):
    """A rule for steps of any lengths. Afterwards, the equations have the data of the step's end.

    Attributes:
        error_order: The power of the step's length with which its error's estimate falls.
        growth: The largest ratio of successive steps that a tolerance may choose.
        first_steps: How many of a run's first steps it leaves to a scheme that needs no past.
        solve_tolerance: The most that a solve may leave in a fixed step, over a field's size. More
            saves iterations in long steps, but adds to the scheme's error.
    """

    error_order: int
    growth: float
    first_steps: int
    solve_tolerance: float

    def take(self, step: Step) -> Result:
        """Take a step, or raise ConvergenceError."""


def after(step: Step, node: Node) -> list[Node]:
    """Return the nodes after a step that has added one."""
    last = step.start.nodes[0]
    return [node, last._replace(age=last.age + step.length)]
