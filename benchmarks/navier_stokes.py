"""How quickly and how well Navier–Stokes flow is computed, beside tuned Taylor–Hood solvers.

    python benchmarks/navier_stokes.py [--quick] [steady step race order pump gresho ranks memory]

Run it on one rank; it needs the `mesh` extra. `make bench` runs it too. Times include
each solver's set-up, but not the mesh or the compilation of forms.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import cache, partial
from itertools import chain, islice, pairwise, product
from pathlib import Path

from measure import ONE_THREAD, OVERSUBSCRIBE

os.environ.update(ONE_THREAD)  # before NumPy loads

from mpi4py import MPI

import dolfinx
import flow_peers as peers
import matplotlib.pyplot as plt
import numpy as np
import published
import ufl
from cylinder import (
    FINE_WAKE,
    GRADED,
    NU,
    cell_count,
    channel,
    coefficients,
    conditions,
    rise_and_fall,
)
from dolfinx.fem import assemble_scalar
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.interpolate import CubicSpline

import dolfinx_el as el

COMM, SCHEMES, DT = MPI.COMM_WORLD, ("bdf2", "bdf3", "midpoint"), 1 / 160
STEP_MESH, LARGE_MESH = (0.0025, 0.012, 0.025, 0.07), (0.00125, 0.006, 0.0125, 0.035)
RACE_MESHES = [
    (0.005, 0.03, 0.05, 0.2),
    (0.004, 0.022, 0.04, 0.15),
    FINE_WAKE,
    GRADED,
]
RACERS = {  # with their settings on each of the race's meshes
    "EQ, BDF3": [
        partial(peers.ours, dt=1 / n, element="EQ", scheme="bdf3") for n in (128, 160, 160, 256)
    ],
    "Taylor–Hood, BDF3, kept LU": [
        partial(peers.semi_implicit_taylor_hood, dt=1 / n, keep=True) for n in (128, 160, 160, 256)
    ],
    "Taylor–Hood, IPCS": [
        partial(peers.pressure_correction, dt=1 / n) for n in (200, 400, 400, 640)
    ],
}
RACE_END, RACE_LIMIT = 5.9, 120  # both peaks have passed by then; seconds allowed for one run


def clock():
    """Return the time once all ranks have come."""
    COMM.barrier()
    return time.perf_counter()


def verdict(is_met, target):
    """Return a note on whether a target is met."""
    return f"({'meets' if is_met else 'MISSES'} {target})"


def percent_off(values, references):
    """Return the relative errors of drag and lift, in per cent."""
    return 100 * np.abs(np.divide(values, list(references.values())[:2]) - 1)


def steady(quick):
    """DFG 2D-1, by Newton's method."""
    data, small, times = channel(*GRADED), channel(), {}
    solvers = {
        "EQ": partial(peers.steady_ours, element="EQ"),
        "EL": partial(peers.steady_ours, element="EL"),
        "Taylor–Hood": partial(peers.steady_taylor_hood, keep=False),
        "Taylor–Hood, kept LU": partial(peers.steady_taylor_hood, keep=True),
    }
    yield f"{cell_count(data.mesh):,} cells"
    for name, solve in solvers.items():
        solve(small, 0.2)
        for _ in range(1 if quick else 3):
            start, force = clock(), solve(data, 0.2)
            times[name] = min(clock() - start, times.get(name, np.inf))
        drag, lift = percent_off(coefficients(force, 0.2), published.DFG_2D1)
        note = verdict(drag <= 0.025 and lift <= 0.3, "0.025% and 0.3%") * (name == "EQ")
        yield f"{name:28}{times[name]:6.2f} s, drag off {drag:.3f}%, lift off {lift:.2f}% {note}"
    plain, kept = (times[name] / times["EQ"] for name in list(solvers)[2:])
    yield f"EQ is {plain:.2f}× as fast as Taylor–Hood {verdict(plain >= 2, '2×')}"
    yield f"and {kept:.2f}× as fast as that with a kept LU"


@cache
def vortex_street():
    """Return a developed flow at Re 100 as a function of x, for meshes finer than the demos'."""
    data = channel()
    flow = el.UnsteadyNavierStokesProblem(
        data.mesh, nu=NU, dt=0.02, bcs=conditions(data, lambda t: 1.0), element="EQ"
    )
    list(flow.run(4.5, progress=False))

    def velocity(x):
        offsets = x[:2].T - 0.2  # points between the two meshes' polygons move onto the circle
        stretch = np.maximum(0.05 / np.linalg.norm(offsets, axis=1, keepdims=True), 1)
        return el.evaluate(flow.u, 0.2 + stretch * offsets).T

    return velocity


def time_per_step(solver, data, settling, timed):
    """Return the mean seconds of a step in the vortex street, new factorisations included."""
    steps = solver(data, lambda t: 1.0, DT, vortex_street())
    list(islice(steps, settling))
    start = clock()
    list(islice(steps, timed))
    return (clock() - start) / timed


def step(quick):
    """A step of the cylinder at Re 100. The peers' steps include the force, which is cheap."""
    data, counts = channel(*STEP_MESH), (10, 15) if quick else (30, 106)  # two periods
    yield f"{cell_count(data.mesh):,} cells, Δt = 1/{1 / DT:.0f}"
    base = time_per_step(peers.semi_implicit_taylor_hood, data, 3, 4 if quick else 10)
    yield f"{'Taylor–Hood, new LU':28}{1e3 * base:6.0f} ms"
    for name, solver, target in [
        ("EL", partial(peers.ours, element="EL", forces=False), 5),
        ("EQ", partial(peers.ours, element="EQ", forces=False), 4),
        ("EQ, with the force", partial(peers.ours, element="EQ"), None),
        ("Taylor–Hood, kept LU", partial(peers.semi_implicit_taylor_hood, keep=True), None),
        ("Taylor–Hood, IPCS", peers.pressure_correction, None),
    ]:
        seconds = time_per_step(solver, data, *counts)
        note = verdict(base / seconds >= target, f"{target}×") if target else ""
        yield f"{name:28}{1e3 * seconds:6.0f} ms, {base / seconds:.1f}× as fast {note}"


def peaks(solver, data):
    """Return the seconds for DFG 2D-3 and its peaks' errors, or None after `RACE_LIMIT`."""
    list(islice(solver(channel(), rise_and_fall), 4))  # compiles the forms
    start, history = clock(), []
    for t, force in solver(data, rise_and_fall):
        history.append([t, *coefficients(force)])
        if t > RACE_END:
            seconds, (times, *values) = clock() - start, np.transpose(history)
            curves = CubicSpline(times, values, axis=1)(np.linspace(3, RACE_END, 10_000))
            return seconds, *percent_off(curves.max(axis=1), published.DFG_2D3)
        if clock() - start > RACE_LIMIT:
            return None


def draw(results, path):
    """Plot each solver's errors of drag and lift against its time."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, runs in results.items():
        seconds, *errors = np.reshape(runs, (-1, 3)).T
        for ax, error in zip(axes, errors, strict=True):
            ax.loglog(seconds, error, "o-", label=name)
    for ax, quantity, target in zip(axes, ("drag", "lift"), (0.2, 1), strict=True):
        ax.axhline(target, color="grey", linestyle=":")
        ax.set(xlabel="seconds", ylabel=f"error of the peak {quantity}, %")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            axis.set_major_formatter("{x:g}")
    axes[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def race(quick, output):
    """DFG 2D-3 on finer meshes and steps, until drag is within 0.2% and lift within 1%."""
    meshes = [channel(*sizes) for sizes in RACE_MESHES[: 1 if quick else None]]
    results, finishes = {name: [] for name in RACERS}, {}
    for name, solvers in RACERS.items():
        for solver, data in zip(solvers, meshes, strict=False):
            label = f"{name:28}{cell_count(data.mesh):6,} cells"
            if not (result := peaks(solver, data)):
                yield f"{label}, stopped after {RACE_LIMIT} s"
                break
            results[name].append(result)
            yield "{}{:6.1f} s, peak drag off {:.3f}%, peak lift off {:.2f}%".format(label, *result)
            if result[1] <= 0.2 and result[2] <= 1:
                finishes[name] = result[0]
                break
    draw(results, path := output / "drag_and_lift_against_time.png")
    ours, *others = RACERS
    for name in others:
        if ours in finishes and name in finishes:
            ratio = finishes[name] / finishes[ours]
            yield f"EQ is there {ratio:.2f}× as soon as {name} {verdict(ratio >= 3, '3×')}"
    yield f"Not there: {', '.join(name for name in RACERS if name not in finishes) or 'none'}"
    yield f"The plot is {path}"


def square(n):
    """Return the unit square."""
    return dolfinx.mesh.create_unit_square(COMM, n, n)


def stirred(dt, **options):
    """Return a flow that starts smoothly, through an inlet and an outlet of a small square."""

    def inflow(x, t):
        return np.sin(2 * t) ** 4 * np.array([4 * x[1] * (1 - x[1]), 0.3 + 0 * x[1]])

    inlet, outlet = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 1))
    bcs = [el.Velocity(inlet, inflow), el.Traction(outlet)]
    return el.UnsteadyNavierStokesProblem(small_square(), nu=0.05, dt=dt, bcs=bcs, **options)


small_square = cache(partial(square, 6))


def order(quick):
    """The order in time, from the differences between runs whose steps halve."""
    for scheme in SCHEMES:
        for label, pattern in (("fixed", [1]), ("uneven", [1.15, 0.85, 0.95, 1.05])):
            flows = []
            for steps in np.multiply([24, 48, 96], 1 if quick else 2):
                flows.append(flow := stirred(1.0, scheme=scheme))
                for length in np.resize(pattern, steps):
                    flow.dt = 0.48 * length / steps
                    flow.step()
            gaps = [[el.norm(a.u - b.u), el.norm(a.p - b.p)] for a, b in pairwise(flows)]
            u, p = np.log2(np.divide(*gaps))
            wanted = 3 if scheme == "bdf3" else 2
            note = verdict(min(u, p) > wanted - 0.15, wanted)
            yield f"{scheme:9}{label:7}steps: u {u:.2f}, p {p:.2f} {note}"


def pump(quick):
    """Water in a microchannel, whose pressure is switched on at t = 0.51. Fluxes over 1e-9."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (4e-4, 1e-4)], (32, 16))
    inlet, outlet = (lambda x, at=at: np.abs(x[0] - at) < 1e-12 for at in (0, 4e-4))
    bcs = [el.Traction(inlet, lambda x, t: (4.8e-6 * (t > 0.51), 0)), el.Traction(outlet)]
    for scheme in SCHEMES:
        flow = el.UnsteadyNavierStokesProblem(mesh, nu=1e-6, dt=0.1, bcs=bcs, scheme=scheme)
        fluxes = [1e9 * el.flux(flow.u, outlet) for _ in flow.run(1.0, progress=False)][5:]
        note = verdict(abs(fluxes[1] - 1) <= 0.02, "2%") * (scheme != "midpoint")
        yield f"{scheme:9}{' '.join(f'{flux:.3f}' for flux in fluxes)} {note}"


def gresho(quick):
    """Gresho's vortex without viscosity, to t = 3, and the divergence at every step."""
    mesh, dt = square(8 if quick else 16), 0.04 if quick else 0.01
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5, 0.5])
    radius = ufl.sqrt(ufl.dot(offset, offset) + 1e-30)
    exact = ufl.max_value(0, ufl.min_value(5, 2 / radius - 5)) * ufl.perp(offset)
    given = {"nu": 1e-30, "dt": dt, "u0": exact, "bcs": [el.Slip(lambda x: x[0] > -1)]}
    divergence = 0.0
    yield f"{cell_count(mesh)} cells, Δt = {dt}"
    for element, convection, scheme in product(("EL", "EQ"), ("upwind", "rotational"), SCHEMES):
        flow = el.UnsteadyNavierStokesProblem(
            mesh, element=element, convection=convection, scheme=scheme, **given
        )
        fields = flow.u, ufl.div(flow.u), ufl.grad(flow.u)
        forms = [dolfinx.fem.form(ufl.inner(field, field) * ufl.dx) for field in fields]
        times = chain([0], flow.run(3.0, progress=False))
        energy, div, grad = np.transpose([list(map(assemble_scalar, forms)) for _ in times])
        divergence = max(divergence, np.sqrt(np.max(np.abs(div) / grad)))
        grows = np.diff(energy).max() > 1e-11 * energy[0]
        loss, gap = 1 - energy[-1] / energy[0], el.norm(flow.u - exact, 8) / el.norm(exact, 8)
        yield (
            f"{element} {convection:11}{scheme:9}loses {loss:8.3%} of the energy, which "
            f"{'GROWS at times' if grows else 'never grows'}; u is off {gap:.0%}"
        )
    yield f"‖div u‖ / ‖∇u‖ is at most {divergence:.1e} {verdict(divergence < 1e-12, 'round-off')}"


def in_own_process(ranks, job, quick):
    """Return what a function of `WORKERS` returns in a new process, or several."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, "--worker", job, *["--quick"] * quick]
    environment = os.environ | (OVERSUBSCRIBE if ranks > os.cpu_count() else {})
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def large_steps(quick):
    """Return the cells of a large mesh, and the seconds of a step with EL on it."""
    data = channel(*(STEP_MESH if quick else LARGE_MESH))
    solver = partial(peers.ours, forces=False)
    return cell_count(data.mesh), time_per_step(solver, data, *((6, 10) if quick else (12, 30)))


def many_steps(quick):
    """Return the memory after each fifth of a long adaptive run that also reads forces."""
    flow, memory = stirred(0.01, tolerance=1e-4), []
    for _ in range(5):
        for count in range(100 if quick else 1000):
            flow.step()
            if count % 10 == 0:
                flow.force(lambda x: np.isclose(x[1], 0))
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        memory.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)
    return memory


def ranks(quick):
    """A step of the cylinder at Re 100, on two ranks against one."""
    (cells, one), (_, two) = (in_own_process(count, "large_steps", quick) for count in (1, 2))
    note = verdict(one / two >= 1.5, "1.5×")
    yield f"{cells:,} cells: {1e3 * one:.0f} and {1e3 * two:.0f} ms, {one / two:.2f}× {note}"


def memory(quick):
    """The resident memory in MB, after each fifth of 5,000 steps, or of 500 if quick."""
    sizes = in_own_process(1, "many_steps", quick)
    note = verdict(sizes[-1] < 1.01 * sizes[0], "flat")
    yield f"{' '.join(f'{size:.1f}' for size in sizes)} {note}"


PARTS = {f.__name__: f for f in (steady, step, race, order, pump, gresho, ranks, memory)}
WORKERS = {f.__name__: f for f in (large_steps, many_steps)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="fewer steps and coarser meshes")
    parser.add_argument("--output", type=Path, default="output/bench", help="the plot's folder")
    parser.add_argument("--worker", choices=WORKERS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        figures = WORKERS[options.worker](options.quick)
        if COMM.rank == 0:
            print(json.dumps(figures))
    elif COMM.size > 1:
        parser.error("Run this on one rank. It starts more by itself.")
    else:
        for part in options.parts or PARTS:
            print(f"{part}: {PARTS[part].__doc__}", flush=True)
            for line in PARTS[part](options.quick, *[options.output] * (part == "race")):
                print(f"  {line}".rstrip(), flush=True)
