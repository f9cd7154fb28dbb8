"""Continuation in a parameter, for problems that Newton's method cannot solve from the start."""

from collections.abc import Callable

from dolfinx_el.solvers.implicit.stage import ConvergenceError

_MOST_SOLVES = 40
_LARGEST_FACTOR = 1e9
_SMALLEST_STEP = 1.02  # the ratio of two factors below which the search gives up


def solve_by_continuation[Result](solve: Callable[[float], Result], name: str) -> Result:
    """Solve, and if that fails, raise a parameter until it succeeds, and then work back down.

    Args:
        solve: Solves for a multiple of a parameter, whose larger values make the problem easier. It
            starts from its last solution, and keeps that if it raises ConvergenceError.
        name: What the error message calls the parameter.
    """
    factor = 1.0  # the multiple to try next
    reached = None  # the last one that was solved
    step = 4.0  # their ratio
    for _ in range(_MOST_SOLVES):
        try:
            result = solve(factor)
        except ConvergenceError as error:
            failure = str(error)  # the error itself would keep the problem alive, by its traceback
            step = 1.5 * step if reached is None else (reached / factor) ** 0.5
            if step < _SMALLEST_STEP or factor > _LARGEST_FACTOR:
                break
        else:
            if factor == 1:
                return result
            reached = factor
            step = min(step**1.25, 4.0)
        factor = factor * step if reached is None else max(reached / step, 1.0)
    progress = f"stopped at {reached:.3g} times its value" if reached else "found no solution"
    raise ConvergenceError(
        f"Continuation in {name} {progress}. There may be no steady solution: try a finer "
        f"mesh, or time stepping. The last failure: {failure}"
    )
