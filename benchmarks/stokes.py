"""Time this package and its peers on Stokes flow in the unit square, and check how it scales.

    make bench                      everything, in about 40 minutes
    make bench ARGS="peers ranks"   some of the parts
    make bench ARGS=--small         everything on meshes an eighth as fine, to try it out

Run it on an idle machine, and compare times only within one run.
"""

import argparse
import importlib.util
import json
import math
import time
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure
from measure import measure

OURS, HDG = ["EL", "EQ"], "NGSolve HDG"
PAIRS = ["Taylor–Hood", "Crouzeix–Raviart", "BDM1", "Scott–Vogelius"]
PEERS = PAIRS + [f"{pair}, iterated penalty" for pair in PAIRS[1:]]
ORDERINGS = {4: "PORD", 2: "AMF", 3: "SCOTCH", 5: "METIS"}
COMPRESSION = (35, 2)  # MUMPS's block low-rank factorisation
ROUNDS = 3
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

    A mesh half as fine picks two finalists. Its fronts are too small to tell about compression.
    """
    if solver not in PEERS:
        return {}
    pairings = (1, 2) if solver in PAIRS else (1,)
    plain = [[(7, order), (12, pairing), (14, 100)] for pairing in pairings for order in ORDERINGS]
    finalists = rank_settings(solver, n // 2, plain)[:2]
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
    levels = [fastest([case | {"n": n // k} for case in cases]) for k in (8, 4, 2)]
    levels.append(fastest([case | {"n": n} for case in cases], ROUNDS))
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
    ours = last.pop(OURS)
    for solver in ("Taylor–Hood", "BDM1", "BDM1, iterated penalty"):
        verdict(f"speed-up over {solver}", last[solver]["total"] / ours["total"], least=6)
    rivals = [run for solver, run in last.items() if solver.startswith(("BDM1", "Scott", "NG"))]
    for figure in ("total", "memory"):
        best = min(run[figure] for run in rivals)
        verdict(f"best divergence-free peer's {figure} over ours", best / ours[figure], least=1)
    verdict("second solve over first", ours["second solve"] / ours["total"], most=1 / 5)


def draw(results, path):
    """Plot each solver's velocity error against its time."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True)
    for ax, key, nu in zip(panels, ("errors", "errors at 1e-6"), ("1", "1e-6"), strict=True):
        for solver, runs in results.items():
            style = {"color": {"EL": "grey"}.get(solver, "black"), "lw": 2.5, "zorder": 3} if solver in OURS else {}
            points = [run["total"] for run in runs], [run[key][0] for run in runs]
            ax.loglog(*points, "o--" if "penalty" in solver else "o-", label=solver, ms=4, **style)
        ax.set(title=f"ν = {nu}", xlabel="seconds", ylabel="velocity error in L²")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def scaling(n, _):
    """Time, memory and round-off as the mesh grows."""
    sizes = [round(2 * n / math.sqrt(10)), 2 * n, 4 * n]
    cases = [{"solver": OURS, "n": size, "resolve": False} for size in sizes]
    small, large = fastest(cases[:2], ROUNDS)
    plain = best_settings("Taylor–Hood", n)["mumps"][:3]
    rival = cases[1] | {"solver": "Taylor–Hood"}
    huge, *rivals = fastest(
        [cases[2], rival | {"mumps": plain}, rival | {"mumps": [*plain, COMPRESSION]}]
    )
    print(f"| solver | settings | cells | {' | '.join(PHASES)} | MB | error |\n|{'---|' * 10}")
    for run in (small, large, huge, *rivals):
        times = " | ".join(f"{run[phase]:.2f}" for phase in PHASES)
        print(
            row(
                run["solver"],
                describe(run),
                f"{run['cells']:,}",
                times,
                f"{run['memory']:.0f}",
                f"{run['errors'][0]:.3e}",
            )
        )
    for run in rivals:
        label = f"memory over Taylor–Hood's ({describe(run)})"
        verdict(label, large["memory"] / run["memory"], most=1 / 3)
    verdict(
        "10× the cells, time outside the factorisation", outside(large) / outside(small), most=12
    )
    verdict("10× the cells, memory", large["memory"] / small["memory"], most=12)
    verdict("GB on the finest mesh", huge["memory"] / 1024, most=12)
    verdict(
        "L² rate on the finest mesh", math.log2(large["errors"][0] / huge["errors"][0]), least=1.99
    )


def ranks(n, _):
    """Two ranks against one."""
    case = {"solver": OURS, "n": 2 * n, "resolve": False}
    one, two = fastest([case | {"ranks": count} for count in (1, 2)], ROUNDS)
    for count, run in enumerate((one, two), 1):
        print(
            f"  {count} rank(s), {run['cells']:,} cells:",
            *(f"{phase} {run[phase]:.2f}" for phase in PHASES),
        )
    verdict("speed-up outside the factorisation", outside(one) / outside(two), least=1.6)


def iterations(n, _):
    """MINRES iterations as the mesh grows."""
    sizes = [n // 8, n // 2, 2 * n]
    print(
        row("mesh", "ranks", *(f"{2 * size**2:,} cells" for size in sizes), "seconds", "MB"),
        row(*["---"] * 7),
        sep="\n",
    )
    growth = 0.0
    for graded in (False, True):
        table = []
        for count in (1, 2, 3, 4):
            options = {"method": "iterative", "graded": graded, "ranks": count, "resolve": False}
            runs = fastest([{"solver": OURS, "n": size, **options} for size in sizes])
            table.append([run["iterations"] for run in runs])
            cost = (f"{runs[-1][figure]:.0f}" for figure in ("total", "memory"))
            print(row("graded" if graded else "uniform", count, *table[-1], *cost), flush=True)
        growth = max(growth, max(map(max, table)) / table[0][0])
    verdict("most iterations over those of the coarsest mesh on one rank", growth, most=1.25)


def loop(n, _):
    """Memory while problems are built and dropped on two ranks."""
    count = 1000 * n // 256
    for method in ("divergence-free", "saddle-point", "iterative"):
        memory = measure("loop", count, ranks=2, method=method)["memory"]
        print(f"  {method}, MB after each fifth of {count:,}:", *(f"{mb:.1f}" for mb in memory))
        verdict("last over first", memory[-1] / memory[0], most=1.02)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, scaling, ranks, iterations, loop)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=parts)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("output/bench"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.parts or parts:
        print(f"\n{parts[name].__doc__}\n", flush=True)
        parts[name](32 if args.small else 256, args.output)
