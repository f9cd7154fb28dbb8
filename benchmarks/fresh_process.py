"""The solves that are measured in processes of their own: for their memory, or as the first there.

python benchmarks/fresh_process.py [--quick] [large-steady first-solve]
"""

import argparse
import json
import subprocess
import sys

import cases
from measure import peak_memory
from ours import Ours
from race import header, row, target, timed
from taylor_hood import TaylorHood


def racer(degree, is_ours):
    """Return this package's element of a degree, or the Taylor–Hood pair."""
    return Ours(f"E{degree}") if is_ours else TaylorHood(degree)


def steady(degree, is_ours, edges):
    """Return the seconds and the MB of DFG 2D-1, and its drag."""
    solver = racer(degree, is_ours)
    solver.steady(cases.channel(10), cases.DFG_2D1)  # which loads the forms
    seconds, force = timed(solver.steady, cases.channel(edges), cases.DFG_2D1)
    return seconds, peak_memory(), cases.coefficients(force, 0.2)[0]


def stokes(degree, is_ours, n):
    """Return the seconds of a process's first Stokes solve, and the least of its later ones."""
    solver = racer(degree, is_ours)
    first, *later = (timed(solver.stokes, cases.square(n), 1.0)[0] for _ in range(8))
    return first, min(later)


def in_process(job, *arguments):
    """Return what one of those two returns in a new process."""
    command = [sys.executable, __file__, "--worker", json.dumps([job.__name__, *arguments])]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def large_steady(quick):
    """DFG 2D-1 on a large mesh, against Taylor–Hood of the same degree."""
    ratios = []
    yield header("Solver", "Cells", "Seconds", "MB", "Drag")
    for degree, edges, lead in (3, 160, 2.2), (5, 102, 4):
        edges, figures = 12 if quick else edges, []
        cells = f"{cases.cell_count(cases.channel(edges)):,}"
        for is_ours in True, False:
            figures.append(in_process(steady, degree, is_ours, edges))
            seconds, memory, drag = figures[-1]
            yield row(
                racer(degree, is_ours), cells, f"{seconds:.1f}", f"{memory:,.0f}", f"{drag:.6f}"
            )
        ours, peer = figures
        ratios.append(target(f"E{degree}: the peer's time over ours", peer[0] / ours[0], lead))
        ratios.append(target(f"E{degree}: its memory over ours", peer[1] / ours[1]))
    yield from ["", *ratios]


def first_solve(quick):
    """The Stokes race's solve on 162 cells, as the first in a process and as a later one."""
    yield header("Solver", "First, ms", "Later, ms", "Ratio")
    for is_ours in False, True:
        runs = [in_process(stokes, 5, is_ours, 9) for _ in range(1 if quick else 4)]
        first, later = map(min, zip(*runs, strict=True))
        yield row(
            racer(5, is_ours), f"{1e3 * first:.0f}", f"{1e3 * later:.0f}", f"{first / later:.1f}"
        )
    yield ""
    yield target("E5's first solve over its later ones", first / later, most=3)


if __name__ == "__main__":
    parts = {part.__name__.replace("_", "-"): part for part in (large_steady, first_solve)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="coarser meshes")
    parser.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        job, *arguments = options.worker
        print(json.dumps({"steady": steady, "stokes": stokes}[job](*arguments)))
    for name in [] if options.worker else options.parts or parts:
        print(f"\n{parts[name].__doc__}", flush=True)
        for line in parts[name](options.quick):
            print(line, flush=True)
