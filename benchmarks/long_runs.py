"""The runs that users wait for, each to an accuracy in a whole field or a whole history.

    python benchmarks/long_runs.py [--quick] [dipole wake heated]

Each solver runs once, with the soonest mesh and pace that a search by hand has found to be accurate
enough. The errors are measured again here, against a finer run of E5 that is kept in the output.
A peer with explicit convection is mostly given steps that are too long, and then only has a lower
bound: it would take longer still with stable ones.
"""

import argparse
import importlib.util
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cases
import numpy as np
from matplotlib.figure import Figure
from ours import Ours
from race import header, row, target
from scipy.interpolate import make_interp_spline
from taylor_hood import TaylorHood

E5 = Ours("E5", is_adaptive=True)
FIXED = Ours("E5", scheme="esdirk4")
CENTRES = (np.arange(400) + 0.5) / 200 - 1
POINTS = np.stack(np.meshgrid(CENTRES, CENTRES), axis=2).reshape(-1, 2)


class Case(NamedTuple):
    """A flow, and the race on it.

    Attributes:
        title: Its name in the picture.
        flow: The flow.
        mesh: Makes the mesh of some fineness.
        until: The final time.
        goal: The error that is allowed: in L² over the final velocity's norm, or else the largest
            in a history over that history's peak.
        lead: How many times as soon as any peer this package is to be.
        reference: The fineness and the pace of the reference run, which is the first solver's.
        runs: Each solver with its fineness and its pace, ours first.
    """

    title: str
    flow: cases.Flow
    mesh: Callable
    until: float
    goal: float
    lead: float
    reference: tuple[int, float]
    runs: list[tuple[object, int, float]]


class Run(NamedTuple):
    """A run's figures. If it has blown up, its seconds are those that it would have taken."""

    seconds: float
    cells: int
    steps: int
    result: np.ndarray | None


def coupled(scheme, pivoting=False):
    """Return P5–P4 with a scheme."""
    return TaylorHood(5, scheme=scheme, pivoting=pivoting)


def hdg(n, pace):
    """Return the run of NGSolve's method of order 5, if that is installed."""
    if not importlib.util.find_spec("ngsolve"):
        return []
    return [(importlib.import_module("hdg").Hdg(5), n, pace)]


CASES = {
    "dipole": Case(
        "A dipole hits a wall at Re 1250",
        cases.DIPOLE,
        cases.box,
        until=0.4,
        goal=2e-3,
        lead=3,
        reference=(38, 1e-5),
        runs=[
            (E5, 26, 7e-5),
            (coupled("adaptive ESDIRK4", pivoting=True), 26, 7e-5),
            (coupled("BDF3"), 26, 4e-4),
            (coupled("split"), 26, 4e-5),
            *hdg(26, 8e-5),
        ],
    ),
    "wake": Case(
        "The wake of a cylinder, DFG 2D-3",
        cases.DFG_2D3,
        cases.channel,
        until=8,
        goal=1e-3,
        lead=2,
        reference=(56, 1 / 72),
        runs=[
            (FIXED, 20, 1 / 48),
            (E5, 20, 3e-8),
            (coupled("ESDIRK4"), 20, 1 / 54),
            (coupled("BDF3"), 20, 1 / 480),
            (coupled("split"), 20, 1 / 3200),
            *hdg(20, 1 / 2000),
        ],
    ),
    "heated": Case(
        "A heated cavity at Ra 10⁷",
        cases.HEATED,
        cases.graded_square,
        until=40,
        goal=1e-3,
        lead=2,
        reference=(26, 3e-6),
        runs=[
            (E5, 14, 8e-5),
            (coupled("BDF3"), 14, 40 / 880),
            (coupled("adaptive ESDIRK4"), 14, 8e-5),
            (coupled("split"), 14, 1 / 250),
        ],
    ),
}


@np.errstate(all="ignore")
def run(case, solver, n, pace):
    """Run a solver on the mesh of some fineness."""
    mesh, times, readings = case.mesh(n), [], []
    converted, cells, start = solver.convert(mesh), cases.cell_count(mesh), time.perf_counter()
    for t, reading in solver.steps(converted, case.flow, pace, case.until):
        times.append(t)
        readings.append(reading)
        if len(times) % 200 == 0:
            sample = solver.evaluate(reading, POINTS[::997]) if case.flow.is_exact else reading
            if not np.abs(sample).max() < 1e6:
                share = t / case.until
                return Run(
                    (time.perf_counter() - start) / share, cells, round(len(times) / share), None
                )
    seconds = time.perf_counter() - start
    if case.flow.is_exact:
        return Run(seconds, cells, len(times), solver.evaluate(readings[-1], POINTS))
    # The history counts from a fiftieth of the time on, since no scheme has a reading at the start.
    spline = make_interp_spline(times, readings, k=5, check_finite=False)
    return Run(seconds, cells, len(times), spline(np.linspace(case.until / 50, case.until, 4000)))


def error(case, result, reference):
    """Return the error of which `Case.goal` is the bound."""
    if case.flow.is_exact:
        return np.linalg.norm(result - reference) / np.linalg.norm(reference)
    return np.max(np.abs(result - reference) / np.abs(reference).max(axis=0))


def name_of(solver):
    """Describe a solver with its scheme."""
    if isinstance(solver, Ours):
        return f"{solver}, {'with a tolerance' if solver.is_adaptive else 'fixed ESDIRK4'}"
    return f"{solver}, {solver.scheme}" if isinstance(solver, TaylorHood) else str(solver)


def race(name, quick, folder):
    """Yield a case's table and ratios, and keep its seconds for the picture."""
    case = CASES[name]
    if quick:
        runs = [(solver, 8, pace) for solver, _, pace in case.runs]
        case = case._replace(until=case.until / 20, reference=(12, case.reference[1]), runs=runs)
    for solver, _, pace in case.runs:  # which compiles the forms
        next(solver.steps(solver.convert(case.mesh(8)), case.flow, pace, case.until))
    kept = folder / f"{name}_{case.until:g}_{case.reference[0]}.npy"
    if not kept.exists():
        np.save(kept, run(case, case.runs[0][0], *case.reference).result)

    finishes = {}
    yield header("Solver", "Cells", "Steps", "Seconds", "Error")
    for solver, n, pace in case.runs:
        seconds, cells, steps, result = run(case, solver, n, pace)
        gap = math.inf if result is None else error(case, result, np.load(kept))
        finishes[name_of(solver)] = seconds, sign = seconds, "" if gap <= case.goal else "≥"
        verdict = f"{gap:.1e}" if gap < 1 else "unstable"
        yield row(
            name_of(solver), f"{cells:,}", f"{steps:,}", f"{sign} {seconds:.1f}".strip(), verdict
        )

    yield ""
    ours = [name_of(solver) for solver, *_ in case.runs if isinstance(solver, Ours)]
    peer = min(finishes.keys() - ours, key=finishes.get)
    for solver in ours:
        ratio, sign = finishes[peer][0] / finishes[solver][0], finishes[peer][1]
        if finishes[solver][1]:
            yield f"- {solver} is not accurate enough: MISSED"
        else:
            yield target(f"the time of {peer} over that of {solver}", ratio, case.lead, sign=sign)
    (folder / f"{name}.json").write_text(json.dumps(finishes))


def draw(folder):
    """Draw the seconds of the cases that have been run, as bars."""
    done = [name for name in CASES if (folder / f"{name}.json").exists()]
    figure = Figure(figsize=(8, 1.9 * len(done)), layout="constrained")
    for ax, name in zip(figure.subplots(len(done), squeeze=False)[:, 0], done, strict=True):
        finishes = json.loads((folder / f"{name}.json").read_text())
        solvers = sorted(finishes, key=finishes.get, reverse=True)
        labels = [solver.replace("**E5**", "dolfinx_el E5") for solver in solvers]
        colours = ["tab:blue" if "**" in solver else "silver" for solver in solvers]
        bars = ax.barh(labels, [finishes[solver][0] for solver in solvers], color=colours)
        ax.bar_label(bars, [f" {finishes[s][1]} {finishes[s][0]:.0f} s" for s in solvers])
        ax.set_title(CASES[name].title, loc="left", fontweight="bold", fontsize=11)
        ax.set(xticks=[], frame_on=False, xmargin=0.12)
        ax.tick_params(length=0)
    figure.savefig(folder / "long_runs.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=CASES, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="short runs, to try the script")
    parser.add_argument("--output", type=Path, default="output/bench")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.parts or CASES:
        print(f"\n{CASES[name].title}, to {CASES[name].goal:g}.", flush=True)
        for line in race(name, options.quick, options.output):
            print(line, flush=True)
    draw(options.output)
