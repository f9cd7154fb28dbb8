"""A long run: a dipole that hits a wall at Re 1250, by E5 and by coupled Taylor–Hood P5–P4.

    python benchmarks/dipole.py [--quick]

The error is that of the whole velocity at t = 0.4, in L² and relative to a finer run's. Each
solver tries a few meshes and steps, and its soonest run that is accurate enough counts.
"""

import argparse
from itertools import islice

import cases
import numpy as np
from ours import Ours
from race import header, row, target, timed
from taylor_hood import TaylorHood

import dolfinx_el as el

END = 0.4


def ours(n, tolerance):
    """Return the final velocity, with the default settings but for the element and a tolerance."""
    flow = el.UnsteadyNavierStokesProblem(
        cases.box(n),
        nu=cases.DIPOLE.nu,
        dt=1e-3,
        u0=cases.DIPOLE.velocity,
        element="E5",
        tolerance=tolerance,
    )
    list(flow.run(END, progress=False))
    return flow.u


def peer(n, steps, suits_own_lu):
    """Return the final velocity of P5–P4, after so many steps of BDF3."""
    flow = cases.DIPOLE._replace(suits_own_lu=suits_own_lu)
    *_, u = islice(TaylorHood(5).steps(cases.box(n), flow, END / steps), steps)
    return u


def race(quick):
    """Yield a table of the runs, and the ratio of the two solvers' soonest accurate ones."""
    goal, finest, runs = GOAL, REFERENCE, RUNS
    if quick:
        goal, finest, runs = 10, (6, 1e-2), [(ours, 4, 1e-2), (peer, 4, 200, False)]
    ours(2, 1.0), peer(2, 200, False)  # which compiles the forms
    centres = (np.arange(400) + 0.5) / 200 - 1
    points = np.stack(np.meshgrid(centres, centres), axis=2).reshape(-1, 2)
    reference = el.evaluate(ours(*finest), points)

    best = {ours: np.inf, peer: np.inf}
    yield header("Solver", "Cells", "Steps", "Seconds", "Error")
    for solver, n, *settings in runs:
        seconds, u = timed(solver, n, *settings)
        error = np.linalg.norm(el.evaluate(u, points) - reference) / np.linalg.norm(reference)
        if error <= goal:
            best[solver] = min(best[solver], seconds)
        if solver is ours:
            name, steps = Ours("E5"), f"tolerance {settings[0]:g}"
        else:
            name, steps = TaylorHood(5), f"{settings[0]}, {'PETSc' if settings[1] else 'MUMPS'}"
        yield row(name, f"{2 * n**2:,}", steps, f"{seconds:.0f}", f"{error:.1e}")
    yield ""
    yield target(f"to {goal:g}, the time of P5–P4 over ours", best[peer] / best[ours], least=4.5)


GOAL, REFERENCE = 1.2e-2, (56, 1e-4)
RUNS = [
    (ours, 32, 1e-3),
    (ours, 34, 1e-3),
    (peer, 32, 800, False),
    (peer, 32, 800, True),
    (peer, 32, 550, False),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["dipole"], help=argparse.SUPPRESS)
    parser.add_argument("--quick", action="store_true", help="coarse meshes, to try the script")
    for line in race(parser.parse_args().quick):
        print(line, flush=True)
