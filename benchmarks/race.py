"""A race to an accuracy, in which each solver climbs a ladder of ever finer meshes and steps."""

import gc
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

SHORT = 0.5  # seconds: a run that is shorter is repeated, and its best time counts
REPEATS = 3
FINAL_SECONDS, FEWEST_ROUNDS, MOST_ROUNDS = 4, 5, 40


class TooSlow(Exception):
    """A run was cut off, because it could not end within its limit."""


class Run(NamedTuple):
    """One rung's description, time, and errors over those allowed."""

    rung: str
    seconds: float
    errors: tuple[float, ...]

    @property
    def is_accurate(self):
        """Whether all the errors are small enough."""
        return all(error <= 1 for error in self.errors)


class Finish(NamedTuple):
    """A solver's time, which is only a lower bound unless the next rung confirms its accuracy."""

    seconds: float
    run: Run | None = None
    finer: Run | None = None
    again: Callable[[], Run] | None = None

    def __str__(self):
        return f"{'' if self.finer else '≥ '}{self.seconds:.3g}"


def timed(function, *arguments):
    """Return the seconds of a call, and its result."""
    gc.collect()
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def climb(run: Callable[[object, float], Run], rungs: Iterable, limit: float) -> Finish:
    """Return the first rung that is accurate, if the next one is so too.

    Args:
        run: Runs a rung, and may raise TooSlow if that would take longer than a limit.
        rungs: The ladder.
        limit: The time of a run at which to give up.
    """
    candidate, last, again = None, None, None
    for rung in rungs:
        try:
            last = run(rung, math.inf if candidate else limit)
        except TooSlow:
            return Finish(limit, last)
        if last.is_accurate and candidate:
            return Finish(candidate.seconds, candidate, last, again)
        candidate = None
        if last.is_accurate or last.seconds > limit:  # so that no hiccup puts a solver out
            again = partial(run, rung, math.inf)
            repeats = [again() for _ in range(REPEATS - 1) if last.seconds < SHORT]
            last = min([last, *repeats], key=lambda run: run.seconds)
            candidate = last if last.is_accurate else None
        if last.seconds > limit:
            break
    return Finish(last.seconds if last else 0.0, last)


def final(finishes: dict[object, Finish]) -> dict[object, Finish]:
    """Time the winning runs again in turns, so that no slow spell falls on just one."""
    winners = {solver: finish for solver, finish in finishes.items() if finish.again}
    count = FINAL_SECONDS / max(sum(finish.seconds for finish in winners.values()), 1e-3)
    count = min(max(round(count), FEWEST_ROUNDS), MOST_ROUNDS)
    rounds = [[finish.again().seconds for finish in winners.values()] for _ in range(count)]
    pairs = zip(winners.items(), zip(*rounds, strict=True), strict=True)
    return finishes | {solver: f._replace(seconds=min(times)) for (solver, f), times in pairs}


def row(*cells):
    """Return a row of a Markdown table."""
    return f"| {' | '.join(map(str, cells))} |"


def header(*names):
    """Return the first two rows of a Markdown table."""
    return f"\n{row(*names)}\n{row(*['---'] * len(names))}"


def target(label, value, least=0.0, most=math.inf, sign=""):
    """Return a ratio beside its target. With the sign "≥" or "≤", it is only a bound."""
    is_met = least <= value <= most
    is_known = not sign or is_met == ((sign == "≥") == (most == math.inf))
    verdict = ("met" if is_met else "MISSED") if is_known else "undecided"
    wanted = f"at least {least:g}" if least else f"at most {most:g}"
    note = f" (target {wanted}: {verdict})" if least or most < math.inf else ""
    return f"- {label}: {sign} {value:.2f}{note}".replace("  ", " ")
