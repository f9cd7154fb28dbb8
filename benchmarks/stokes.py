"""Time this package and its peers on Stokes flow in the unit square, and check how it scales.

    python benchmarks/stokes.py [--quick] [peers scaling periodic ranks iterations loop]

`make bench` runs it. With --quick the meshes are a quarter as fine, and the peers are not tuned.
"""

import argparse
import importlib.util
import json
import math
import time
from functools import cache
from itertools import pairwise, product
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from measure import measure

OURS, HDG = ["EL", "EQ"], "NGSolve HDG"
PAIRS = ["Taylor–Hood", "Crouzeix–Raviart", "BDM1", "Scott–Vogelius"]
PEERS = PAIRS + [f"{pair}, iterated penalty" for pair in PAIRS[1:]]
ORDERINGS = {4: "PORD", 2: "AMF", 3: "SCOTCH", 5: "METIS"}
COMPRESSION = (35, 2)  # MUMPS's block low-rank factorisation
ROUNDS = 3
QUICK = 64  # squares along a side
PHASES = ["set-up", "assembly", "factorisation", "solves", "total"]


def fastest(cases, rounds=1):
    """Return the fastest run of each case, which is a dictionary of `measure`'s arguments.

    The cases take turns, so that a slow spell of the machine does not fall on one of them alone.
    """
    runs = [[measure(**case) for case in cases] for _ in range(rounds)]
    return [
        min((case | run for run in own if run), key=lambda run: run["total"])
        for case, own in zip(cases, zip(*runs, strict=True), strict=True)
    ]


def rank_settings(solver, n, candidates):
    """Return the MUMPS settings under which a peer finishes, fastest first."""
    ranking, limit = [], None
    for mumps in candidates:
        start = time.perf_counter()
        if run := measure(solver, n, limit=limit, resolve=False, mumps=mumps):
            ranking.append((run["total"], mumps))
            # A bad setting can be a hundred times slower, so none may take much longer.
            limit = min(limit or math.inf, 1.3 * (time.perf_counter() - start))
    return [mumps for _, mumps in sorted(ranking)]


@cache
def best_settings(solver, n):
    """Return a peer's fastest ordering, pairing of pivots, and use of low-rank compression.

    A mesh a quarter as fine picks two finalists. Its fronts are too small to judge compression.
    """
    if solver not in PEERS:
        return {}
    if n <= QUICK:  # with paired pivots, Scott–Vogelius would take minutes
        return {"mumps": [(7, 2), (12, 1), (14, 100)]}
    pairings = (1, 2) if solver in PAIRS else (1,)
    plain = [[(7, order), (12, pairing), (14, 100)] for pairing in pairings for order in ORDERINGS]
    finalists = rank_settings(solver, n // 4, plain)[:2]
    candidates = [*([*mumps, COMPRESSION] for mumps in finalists), finalists[0]]
    return {"mumps": rank_settings(solver, n, candidates)[0]}


def describe(run):
    """Return the ordering that a run was given, and whether its factor was compressed."""
    if "mumps" not in run:
        return "default"
    return ORDERINGS[run["mumps"][0][1]] + ", compressed" * (COMPRESSION in run["mumps"])


def outside(run):
    """Return the time spent outside the factorisation."""
    return run["total"] - run["factorisation"]


def row(*cells):
    """Return a row of a Markdown table."""
    return f"| {' | '.join(map(str, cells))} |"


def verdict(label, value, least=0.0, most=math.inf):
    """Print a figure beside its target."""
    target = f"at least {least:.3g}" if least else f"at most {most:.3g}"
    print(
        f"  {label}: {value:.3g} (target {target}: {'met' if least <= value <= most else 'MISSED'})"
    )


def peers(n, folder):
    """Time, memory and errors beside the other solvers."""
    solvers = [*OURS, *PEERS]
    if importlib.util.find_spec("ngsolve"):
        solvers.append(HDG)
    else:
        print("NGSolve is left out: it comes with the `bench` extra.")
    columns = " | ".join([*PHASES, "MB", "error, ν = 1", "error, ν = 1e-6", "‖div u‖"])
    print(f"| {2 * n**2:,} cells | settings | unknowns | {columns} |\n|{'---|' * 12}")
    cases = [{"solver": solver, **best_settings(solver, n)} for solver in solvers]
    levels = [fastest([case | {"n": n // k} for case in cases]) for k in (8, 4, 2) if n // k >= 16]
    levels.append(fastest([case | {"n": n} for case in cases], ROUNDS if n > QUICK else 1))
    results = dict(zip(solvers, zip(*levels, strict=True), strict=True))
    for solver, run in zip(solvers, levels[-1], strict=True):
        errors = run["errors"][0], run["errors at 1e-6"][0], run["errors"][2]
        cells = [
            solver,
            describe(run),
            f"{run['unknowns']:,}",
            *(f"{run[phase]:.2f}" for phase in PHASES),
        ]
        cells += [f"{run['memory']:.0f}", *(f"{error:.1e}" for error in errors)]
        print(row(*cells), flush=True)
    (folder / "peers.json").write_text(json.dumps(results, indent=1))
    draw(results, folder / "error_against_time.png")

    last = {solver: runs[-1] for solver, runs in results.items()}
    linear, quadratic, taylor_hood = last.pop("EL"), last.pop("EQ"), last["Taylor–Hood"]
    verdict("EQ's speed-up over Taylor–Hood", taylor_hood["total"] / quadratic["total"], least=2)
    verdict("EQ's error over its", quadratic["errors"][0] / taylor_hood["errors"][0], most=2.5)
    for nu in ("1e-3", "1e-6"):
        key = f"errors at {nu}"
        leads = {
            solver: min(
                run["total"] / time_to(run[key][0], results["EQ"], key) for run in runs[-2:]
            )
            for solver, runs in results.items()
            if solver in last and runs[-1][key][0] < 1e-3
        }
        closest = min(leads, key=leads.get)
        verdict(
            f"at ν = {nu}, EQ's least lead to an error, over {closest}", leads[closest], least=1
        )
    verdict(
        "EL, other time over the factorisation's",
        outside(linear) / linear["factorisation"],
        most=0.6,
    )
    for name, run in (("EL", linear), ("EQ", quadratic)):
        verdict(f"{name}, second solve over first", run["second solve"] / run["total"], most=1 / 5)


def time_to(error, runs, key):
    """Return when a solver reaches an error, on the line through its two nearest runs."""
    if error > runs[0][key][0]:
        return runs[0]["total"]
    coarse, fine = next((pair for pair in pairwise(runs) if pair[1][key][0] <= error), runs[-2:])
    share = math.log(error / coarse[key][0]) / math.log(fine[key][0] / coarse[key][0])
    return coarse["total"] * (fine["total"] / coarse["total"]) ** share


def draw(results, path):
    """Plot each solver's velocity error against its time."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True)
    for ax, nu in zip(panels, ("1", "1e-3", "1e-6"), strict=True):
        key = "errors" if nu == "1" else f"errors at {nu}"
        for solver, runs in results.items():
            style = (
                {"color": {"EL": "tab:cyan"}.get(solver, "black"), "lw": 2.5, "zorder": 3}
                if solver in OURS
                else {}
            )
            points = [run["total"] for run in runs], [run[key][0] for run in runs]
            ax.loglog(*points, "o--" if "penalty" in solver else "o-", label=solver, ms=4, **style)
        ax.set(title=f"ν = {nu}", xlabel="seconds", ylabel="velocity error in L²")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def scaling(n, _):
    """Time, memory and round-off as the mesh grows."""
    print(f"| element | cells | {' | '.join(PHASES)} | MB | error | rate |\n|{'---|' * 10}")
    for solver, sizes, order in (("EL", (n, 2 * n, 4 * n), 2), ("EQ", (n // 2, n, 2 * n), 3)):
        runs = fastest([{"solver": solver, "n": size, "resolve": False} for size in sizes])
        rates = [math.log2(a["errors"][0] / b["errors"][0]) for a, b in pairwise(runs)]
        for run, rate in zip(runs, ["", *(f"{rate:.2f}" for rate in rates)], strict=True):
            times = (f"{run[phase]:.2f}" for phase in PHASES)
            figures = f"{run['memory']:.0f}", f"{run['errors'][0]:.3e}", rate
            print(row(solver, f"{run['cells']:,}", *times, *figures), flush=True)
        verdict(f"{solver}'s L² rate on the finest mesh", rates[-1], least=order - 0.05)


def periodic(n, _):
    """Periodic sides against walls, on one mesh with a plate in it."""
    for solver in OURS:
        case = {"solver": solver, "n": n, "plate": True, "resolve": False}
        rounds = [[measure(**case, periods=count) for count in range(3)] for _ in range(5)]
        for count in (1, 2):
            # The set-up is short, so one quick spell of the machine would decide a ratio of bests.
            ratios = {
                phase: median(runs[count][phase] / runs[0][phase] for runs in rounds)
                for phase in PHASES
            }
            shown = (f"{phase} {ratio:.2f}" for phase, ratio in ratios.items())
            print(f"  {solver}, {count} period(s), over walls:", *shown)
            verdict("building", ratios["set-up"], most=1.3)


def ranks(n, _):
    """Two ranks against one."""
    case = {"solver": "EL", "n": 2 * n, "resolve": False}
    one, two = fastest([case | {"ranks": count} for count in (1, 2)], ROUNDS)
    for count, run in enumerate((one, two), 1):
        print(
            f"  {count} rank(s), {run['cells']:,} cells:",
            *(f"{phase} {run[phase]:.2f}" for phase in PHASES),
        )
    print(f"  speed-up outside the factorisation: {outside(one) / outside(two):.2f}")


def iterations(n, _):
    """MINRES iterations as the mesh grows."""
    sizes = [n // 8, n // 4, n // 2]
    print(row("element", "mesh", "ranks", *(f"{2 * size**2:,} cells" for size in sizes), "seconds"))
    print(row(*["---"] * 7))
    for solver, graded in product(OURS, (False, True)):
        table = []
        for count in (1, 2):
            options = {"method": "iterative", "graded": graded, "ranks": count, "resolve": False}
            runs = fastest([{"solver": solver, "n": size, **options} for size in sizes])
            table.append([run["iterations"] for run in runs])
            kind = "graded" if graded else "uniform"
            print(row(solver, kind, count, *table[-1], f"{runs[-1]['total']:.1f}"), flush=True)
        verdict("most iterations over the first", max(map(max, table)) / table[0][0], most=1.25)


def loop(n, _):
    """Memory while problems are built and dropped on two ranks."""
    count = 1000 * n // 256
    for method in ("divergence-free", "saddle-point", "iterative"):
        memory = measure("loop", count, ranks=2, method=method)["memory"]
        print(f"  {method}, MB after each fifth of {count:,}:", *(f"{mb:.1f}" for mb in memory))
        verdict("last over first", memory[-1] / memory[0], most=1.02)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, scaling, periodic, ranks, iterations, loop)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=parts)
    parser.add_argument("--quick", "--small", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("output/bench"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.parts or parts:
        print(f"\n{parts[name].__doc__}\n", flush=True)
        parts[name](QUICK if args.quick else 256, args.output)
