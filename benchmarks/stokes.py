"""How the time and memory of a Stokes solve scale.

    python benchmarks/stokes.py [--quick] [set-up scaling periodic stokes-ranks iterations loop]

With --quick the meshes are a quarter as fine.
"""

import argparse
import math
from itertools import product
from statistics import median

from measure import measure
from race import header, row, target

OURS, ROUNDS, SET_UP_ROUNDS = ["EL", "EQ"], 3, 7
PHASES = ["set-up", "factorisation", "the rest", "total"]
COLUMNS = header("Element", "Cells", *map(str.capitalize, PHASES), "MB", "Error")


def fastest(cases, rounds=1):
    """Return the fastest run of each case, which is a dictionary of `measure`'s arguments.

    The cases take turns, so that a slow spell of the machine does not fall on one of them alone.
    """
    runs = [[measure(**case) for case in cases] for _ in range(rounds)]
    return [
        min((case | run for run in own), key=lambda run: run["total"])
        for case, own in zip(cases, zip(*runs, strict=True), strict=True)
    ]


def outside(run):
    """Return the time spent outside the factorisation."""
    return run["total"] - run["factorisation"]


def verdict(*arguments, **bounds):
    """Print a figure beside its target."""
    print(target(*arguments, **bounds), flush=True)


def figures(run):
    """Return a run's row under `COLUMNS`."""
    times = (f"{run[phase]:.2f}" for phase in PHASES)
    return row(
        run["element"], f"{run['cells']:,}", *times, f"{run['MB']:.0f}", f"{run['error']:.3e}"
    )


def set_up(n):
    """The seconds of a large solve, outside the factorisation and in it; each one's best of 7."""
    runs = []
    for element in OURS:
        rounds = [measure(element, n) for _ in range(SET_UP_ROUNDS)]
        best = {phase: min(run[phase] for run in rounds) for phase in PHASES[:-1]}
        runs.append(rounds[0] | best | {"element": element, "total": sum(best.values())})
        ratios = sorted(outside(run) / run["factorisation"] for run in rounds)
        print(f"{element}'s ratios in single runs: {', '.join(f'{r:.2f}' for r in ratios)}")
    print(COLUMNS, *map(figures, runs), "", sep="\n")
    verdict(
        "EL, all other time over the factorisation's",
        outside(runs[0]) / runs[0]["factorisation"],
        most=0.9,
    )


def scaling(n):
    """Time, memory and round-off as the mesh grows."""
    for element, sizes, order in (("EL", (n, 2 * n, 4 * n), 2), ("EQ", (n // 2, n, 2 * n), 3)):
        runs = fastest([{"element": element, "n": size} for size in sizes])
        print(COLUMNS, *map(figures, runs), "", sep="\n")
        rate = math.log2(runs[-2]["error"] / runs[-1]["error"])
        verdict(f"{element}'s L² rate on the finest mesh", rate, least=order - 0.05)


def periodic(n):
    """Periodic sides against walls, on one mesh with a plate in it."""
    for element in OURS:
        case = {"element": element, "n": n, "plate": True}
        rounds = [[measure(**case, periods=count) for count in range(3)] for _ in range(5)]
        for count in (1, 2):
            # The set-up is short, so one quick spell of the machine would decide a ratio of bests.
            ratios = {
                phase: median(runs[count][phase] / runs[0][phase] for runs in rounds)
                for phase in PHASES
            }
            shown = (f"{phase} {ratio:.2f}" for phase, ratio in ratios.items())
            print(f"  {element}, {count} period(s), over walls:", *shown)
            verdict("building", ratios["set-up"], most=1.3)


def stokes_ranks(n):
    """Two ranks against one."""
    case = {"element": "EL", "n": 2 * n}
    one, two = fastest([case | {"ranks": count} for count in (1, 2)], ROUNDS)
    for count, run in enumerate((one, two), 1):
        print(
            f"  {count} rank(s), {run['cells']:,} cells:",
            *(f"{phase} {run[phase]:.2f}" for phase in PHASES),
        )
    print(f"  speed-up outside the factorisation: {outside(one) / outside(two):.2f}")


def iterations(n):
    """MINRES iterations as the mesh grows."""
    sizes = [n // 8, n // 4, n // 2]
    print(row("element", "mesh", "ranks", *(f"{2 * size**2:,} cells" for size in sizes), "seconds"))
    print(row(*["---"] * 7))
    for element, graded in product(OURS, (False, True)):
        table = []
        for count in (1, 2):
            options = {"method": "iterative", "graded": graded, "ranks": count}
            runs = fastest([{"element": element, "n": size, **options} for size in sizes])
            table.append([run["iterations"] for run in runs])
            kind = "graded" if graded else "uniform"
            print(row(element, kind, count, *table[-1], f"{runs[-1]['total']:.1f}"), flush=True)
        verdict("most iterations over the first", max(map(max, table)) / table[0][0], most=1.25)


def loop(n):
    """Memory while problems are built and dropped on two ranks."""
    count = 1000 * n // 256
    for method in ("divergence-free", "saddle-point", "iterative"):
        memory = measure("loop", count, ranks=2, method=method)["memory"]
        print(f"  {method}, MB after each fifth of {count:,}:", *(f"{mb:.1f}" for mb in memory))
        verdict("last over first", memory[-1] / memory[0], most=1.02)


if __name__ == "__main__":
    parts = [set_up, scaling, periodic, stokes_ranks, iterations, loop]
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=parts)
    parser.add_argument("--quick", "--small", action="store_true")
    args = parser.parse_args()
    for name in args.parts or parts:
        print(f"\n{parts[name].__doc__}\n", flush=True)
        parts[name](64 if args.quick else 256)
