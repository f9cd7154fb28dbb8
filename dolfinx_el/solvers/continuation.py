"""Continuation in a parameter, for problems that Newton's method cannot solve from the start."""

from collections.abc import Callable, Sequence

from dolfinx import fem

# Give up after this many solves, at this factor, or when it changes by less than this ratio.
_MOST_SOLVES, _LARGEST_FACTOR, _SMALLEST_STEP = 40, 1e9, 1.02


def solve_or_restore(solve: Callable[[], None], unknowns: Sequence[fem.Function]) -> None:
    """Solve from the guess in the unknowns. If that fails, put the guess back and raise."""
    guesses = [u.x.array.copy() for u in unknowns]
    try:
        solve()
    except RuntimeError:
        for u, guess in zip(unknowns, guesses, strict=True):
            u.x.array[:] = guess
        raise


def solve_by_continuation(solve: Callable[[], None], parameter: fem.Constant, name: str) -> None:
    """Solve, and if that fails, raise a parameter until it succeeds, and then work back down.

    Args:
        solve: Solves from the last solution, or raises RuntimeError and keeps that.
        parameter: A number such as the viscosity, whose larger values make the problem easier.
        name: What the error message calls it.
    """
    target = float(parameter)
    # The multiple of the target to try next, the last one that was solved, and their ratio.
    factor, reached, step = 1.0, None, 4.0
    for _ in range(_MOST_SOLVES):
        parameter.value = factor * target
        try:
            solve()
        except RuntimeError as error:
            failure = error
            step = 1.5 * step if reached is None else (reached / factor) ** 0.5
            if step < _SMALLEST_STEP or factor > _LARGEST_FACTOR:
                break
        else:
            if factor == 1:
                return
            reached, step = factor, min(step**1.25, 4.0)
        factor = factor * step if reached is None else max(reached / step, 1.0)
    parameter.value = target
    progress = f"stopped at {reached:.3g} times its value" if reached else "found no solution"
    raise RuntimeError(
        f"Continuation in {name} {progress}. There may be no steady solution: try a finer "
        f"mesh, or time stepping. The last failure: {failure}"
    ) from failure
