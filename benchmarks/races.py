"""Which solver reaches an accuracy soonest: this package, Taylor–Hood, or NGSolve's HDG.

    python benchmarks/races.py [--quick] [stokes dfg-2d1 lattice fixed-cost]

A time runs from an existing mesh to the result, with compiled forms cached. With --quick the
accuracies are loose, which serves to compile every form and to try the script.
"""

import argparse
import contextlib
import importlib.util
import math
import time
from functools import partial
from itertools import islice, product

import cases
import numpy as np
import published
from ours import Ours
from race import Run, TooSlow, climb, final, header, row, target, timed
from taylor_hood import TaylorHood

SQUARES = [*range(2, 10), *range(10, 24, 2), 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192]
EDGES = [8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128]  # on the cylinder


def racers(gamma, rotational=False):
    """Return our solvers and then the peers, each with those first that are likely to win."""
    forms = ["upwind"] + ["rotational"] * rotational
    solvers = [Ours(element, form) for element in ("E5", "E3") for form in forms]
    solvers += [Ours("EQ"), Ours("EL")]
    solvers += [TaylorHood(degree, g) for degree in (4, 5, 3, 2) for g in (0.0, gamma)]
    if importlib.util.find_spec("ngsolve"):
        from hdg import Hdg

        solvers += [Hdg(degree) for degree in (4, 3, 2, 1)]
    return solvers


def race(solvers, run, ladder, allowed, patience, longest, targets):
    """Yield a table of each solver's finish, and then the ratios.

    Args:
        solvers: Those of `racers`.
        run: From a solver, a rung and a limit, gives the rung's description, time and errors.
        ladder: Gives a solver's rungs.
        allowed: The largest error of each quantity, by name.
        patience: A solver gives up at so many times the best time of its side, or ours if less.
        longest: The time at which it gives up in any case.
        targets: 0 if none is set, 1 to be the soonest, and 2 to be twice as soon as P2–P1 too.
    """

    def scaled(solver, rung, limit):
        label, seconds, errors = run(solver, rung, limit)
        return Run(label, seconds, tuple(np.divide(errors, list(allowed.values()))))

    def errors_of(run):
        pairs = zip(run.errors, allowed.values(), strict=True) if run else ()
        return ", ".join(f"{share * bound:.1e}" for share, bound in pairs)

    yield header("Solver", "Seconds", "Last or winning run", f"Error: {', '.join(allowed)}", "Next")
    finishes, best = {}, {True: math.inf, False: math.inf}  # by whether the solver is ours
    quadratic = [s for s in solvers if isinstance(s, TaylorHood) and s.degree == 2]
    for solver in solvers:
        is_ours = isinstance(solver, Ours)
        limit = min(patience * (best[True] if is_ours else min(best.values())), longest)
        if solver in quadratic and targets == 2:  # which must run long enough to decide its target
            limit = max(limit, min(4 * best[True], longest))
        finish = finishes[solver] = climb(partial(scaled, solver), ladder(solver), limit)
        if finish.finer:
            best[is_ours] = min(best[is_ours], finish.seconds)

    finishes = final(finishes)
    for solver, finish in finishes.items():
        rung = finish.run.rung if finish.run else "cut off"
        yield row(solver, finish, rung, errors_of(finish.run), errors_of(finish.finer))

    yield ""
    if best[True] == math.inf:
        yield f"- None of our solvers is there within {longest} s: MISSED"
        return
    ours = min(f.seconds for solver, f in finishes.items() if f.finer and isinstance(solver, Ours))
    peers = [solver for solver in solvers if not isinstance(solver, Ours)]
    for rivals, least in [(peers, min(targets, 1)), (quadratic, 2)][: max(targets, 1)]:
        solver = min(rivals, key=lambda rival: finishes[rival].seconds)
        finish, label = finishes[solver], f"the time of {solver} over our best"
        yield target(label, finish.seconds / ours, least, sign="" if finish.finer else "≥")


def cells(mesh):
    """Describe a mesh."""
    return f"{cases.cell_count(mesh):,} cells"


def stokes(quick):
    """Stokes flow: the polynomial vortex, to an error of the velocity in L²."""
    solvers = racers(gamma=1.0)
    for solver in solvers:
        solver.stokes(solver.convert(cases.square(2)), 1.0)  # compiles the forms

    def run(nu, solver, n, _):
        mesh = cases.square(n)
        seconds, u = timed(solver.stokes, solver.convert(mesh), nu)
        error = solver.error(u, lambda x, y, _: cases.vortex(x, y)[0])
        return cells(mesh), seconds, [error]

    for nu, error in product((1.0, 1e-6), [1e-4] if quick else [1e-8, 1e-10]):
        yield f"\n**ν = {nu:g}, to {error:g}**"
        yield from race(
            solvers, partial(run, nu), lambda _: SQUARES, {"u": error}, 3, 10, targets=1
        )


def relative_errors(values, references):
    """Return the relative errors of drag and lift."""
    return np.abs(np.divide(values, list(references.values())[:2]) - 1)


def run_2d1(solver, edges, _=None):
    """Solve DFG 2D-1."""
    mesh = cases.channel(edges, solver.takes_curved_cells)
    try:
        seconds, force = timed(solver.steady, solver.convert(mesh), cases.DFG_2D1)
    except RuntimeError:
        return cells(mesh), 0.0, [math.inf] * 2
    return cells(mesh), seconds, relative_errors(cases.coefficients(force, 0.2), published.DFG_2D1)


def dfg_2d1(quick):
    """DFG 2D-1: the drag and lift of a cylinder at Re 20."""
    solvers = racers(gamma=0.01, rotational=True)
    for solver in solvers:
        run_2d1(solver, 10)  # compiles the forms
    allowed = {"drag": 0.1, "lift": 10} if quick else {"drag": 2e-4, "lift": 2e-3}
    yield from race(solvers, run_2d1, lambda _: EDGES, allowed, 3, 10, targets=2)


def march(solver, mesh, flow, rate, until, limit=math.inf, read=lambda result: result):
    """Return the seconds to reach a time at `rate` steps a unit, and a reading of each step.

    If the steps fail, the readings are None.

    Raises:
        TooSlow: If the steps so far, at their pace, show that the limit cannot be kept.
    """
    steps, readings = round(rate * until), []
    mesh, marks = solver.convert(mesh), [time.perf_counter()]
    try:
        with np.errstate(all="ignore"):
            for _, result in solver.steps(mesh, flow, 1 / rate, until):
                marks.append(time.perf_counter())
                readings.append(read(result))
                if isinstance(result, np.ndarray) and not np.abs(result).max() < 1e6:
                    raise RuntimeError("The flow blows up.")
                # The median leaves out the factorisations, so this underestimates.
                rest = np.median(np.diff(marks)) * (steps - 50) if len(readings) == 50 else 0
                if marks[-1] - marks[0] + rest > limit:
                    raise TooSlow
    except (RuntimeError, np.linalg.LinAlgError):
        readings = None
    return marks[-1] - marks[0], readings


def lattice(quick):
    """The planar lattice flow at ν = 1e-5 on irregular meshes: the velocity's error in L²."""

    def rate(solver, n):  # the flow hardly changes, so only explicit convection needs short steps
        return n * (solver.degree + 1) * (solver.degree + 2) if solver.is_explicit else 50

    def error(solver, u, t):
        factor = solver.constant(u, cases.LATTICE.amplitude(t))
        return solver.error(u, lambda *x: tuple(factor * part for part in cases.lattice(*x)))

    def run(solver, n, limit):
        mesh, steps = cases.square(n, jitter=0.2), rate(solver, n)
        seconds, u = march(solver, mesh, cases.LATTICE, steps, end, limit)
        gap = error(solver, u[-1], end) if u else math.inf
        return f"{cells(mesh)}, Δt = 1/{steps}", seconds, [gap]

    def history(solver, n):
        mesh = solver.convert(cases.square(n, 0.2))
        steps = solver.steps(mesh, cases.LATTICE, 1 / rate(solver, n), times[-1])
        every, errors = rate(solver, n) // 2, np.full(len(times), math.inf)
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            for index, (_, u) in zip(
                range(len(times)), islice(steps, every - 1, None, every), strict=False
            ):
                errors[index] = error(solver, u, times[index])
                if not errors[index] < 1:
                    break
        return errors

    solvers, end = racers(gamma=0.1), 0.1 if quick else 2
    for solver in solvers:  # compiles the forms
        march(solver, cases.square(2), cases.LATTICE, 100, 0.05)
    yield f"\n**To {(goal := 0.1 if quick else 1e-4):g} at t = {end:g}**"
    allowed = {"u": goal}
    yield from race(solvers, run, lambda _: SQUARES, allowed, 2.5, 15, targets=0)

    n, times = 4 if quick else 12, np.arange(1, 3 if quick else 9) / 2
    yield f"\n**The error against time, on {2 * n**2} cells**"
    yield header("Solver", *(f"t = {t:g}" for t in times[1::2]))
    for solver in solvers:
        errors = history(solver, n)
        yield row(solver, *(f"{e:.1e}" if e < 1 else "lost" for e in errors[1::2]))


def fixed_cost(quick):
    """The fixed cost: DFG 2D-1 and its force on a mesh so coarse that little else counts."""
    solvers = Ours("EQ"), TaylorHood(2)
    rounds = [[run_2d1(solver, 14) for solver in solvers] for _ in range(2 if quick else 10)]
    ours, peer = np.min([[seconds for _, seconds, _ in runs] for runs in rounds], axis=0)
    yield f"\n{rounds[0][0][0]}: EQ takes {ours:.3f} s, and {solvers[1]} {peer:.3f} s.\n"
    yield target(f"the time of EQ over that of {solvers[1]}", ours / peer, most=3)


if __name__ == "__main__":
    parts = [stokes, dfg_2d1, lattice, fixed_cost]
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="by default, all of them")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}", flush=True)
        for line in parts[name](options.quick):
            print(line, flush=True)
