"""Continuation in a parameter, for problems that Newton's method cannot solve from the start."""

from collections.abc import Callable

from dolfinx import fem

_MOST_SOLVES = 40
_LARGEST_FACTOR = 1e9
_SMALLEST_STEP = 1.02


def continue_to_one(solve_at: Callable[[float], None], u: fem.Function, parameter: str) -> None:
    """Call `solve_at(1)`, and if that fails, work down to it from larger factors, which are easier.

    Args:
        solve_at: Solves from the guess in `u`, or raises RuntimeError.
        u: The solution. After a failure it holds the last one that was found.
        parameter: What the factor multiplies, for the error message.
    """
    guess, reached = u.x.array.copy(), None
    factor, step = 1.0, 4.0
    for _ in range(_MOST_SOLVES):
        try:
            solve_at(factor)
        except RuntimeError as error:
            failure, u.x.array[:] = error, guess
            step = 1.5 * step if reached is None else (reached / factor) ** 0.5
            if step < _SMALLEST_STEP or factor > _LARGEST_FACTOR:
                break
        else:
            if factor == 1:
                return
            guess, step = u.x.array.copy(), min(step**1.25, 4.0)
            reached = factor
        factor = factor * step if reached is None else max(reached / step, 1.0)
    progress = (
        "found no solution" if reached is None else f"stopped at {reached:.3g} times its value"
    )
    raise RuntimeError(
        f"Continuation in {parameter} {progress}. There may be no steady solution: try a finer "
        f"mesh, or time stepping. The last failure: {failure}"
    ) from failure
