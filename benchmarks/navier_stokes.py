"""How well the time steps keep their order, energy and memory, and how they share among ranks.

    python benchmarks/navier_stokes.py [--quick] [ranks order pump gresho memory]

Run it on one rank. It starts more by itself.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from functools import cache, partial
from itertools import chain, pairwise, product
from pathlib import Path

from measure import ONE_THREAD, OVERSUBSCRIBE

os.environ.update(ONE_THREAD)  # before NumPy loads

from mpi4py import MPI

import cases
import dolfinx
import numpy as np
import shares
import ufl
from cases import cell_count, square
from dolfinx.fem import assemble_scalar
from ours import Ours
from race import target

import dolfinx_el as el

COMM, SCHEMES = MPI.COMM_WORLD, ("bdf2", "esdirk4", "midpoint")


def clock():
    """Return the time once all ranks have come."""
    COMM.barrier()
    return time.perf_counter()


def verdict(is_met, target):
    """Return a note on whether a target is met."""
    return f"({'meets' if is_met else 'MISSES'} {target})"


def vortex_street():
    """Return a developed flow past the cylinder at Re 100, as a function of x."""
    flow = Ours("E3").unsteady(cases.channel(16, comm=MPI.COMM_SELF), cases.DFG_2D2, 0.0125)
    list(flow.run(4.5, progress=False))

    def velocity(x):
        offsets = x[:2].T - 0.2  # points between the two meshes' cylinders move out of both
        stretch = np.maximum(0.0501 / np.linalg.norm(offsets, axis=1, keepdims=True), 1)
        return el.evaluate(flow.u, 0.2 + stretch * offsets).T

    return velocity


def stirred(dt, **options):
    """Return a flow that starts smoothly, through an inlet and an outlet of a small square."""

    def inflow(x, t):
        return np.sin(2 * t) ** 4 * np.array([4 * x[1] * (1 - x[1]), 0.3 + 0 * x[1]])

    inlet, outlet = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 1))
    bcs = [el.Velocity(inlet, inflow), el.Traction(outlet)]
    return el.UnsteadyNavierStokesProblem(small_square(), nu=0.05, dt=dt, bcs=bcs, **options)


small_square = cache(partial(square, 6))


def forced(dt, **options):
    """Return a flow that a force starts smoothly in that square, whose walls are at rest."""

    def f(x, t):
        return 0, 9 * np.sin(2 * t) ** 4 * x[0]

    return el.UnsteadyNavierStokesProblem(small_square(), f, nu=0.05, dt=dt, **options)


def order(quick):
    """The order in time, from the differences between runs whose steps halve."""
    kinds = [
        ("walls at rest", forced, "upwind"),
        ("varying inflow", stirred, "upwind"),
        ("the same, rotational", stirred, "rotational"),
    ]
    for scheme, (label, create, convection) in product(SCHEMES, kinds):
        results = []
        for steps in np.multiply([24, 48, 96], 1 if quick else 2):
            T = el.Scalar(small_square(), 0.05, initial=0.0, source=lambda x, t: t**4 * x[1])
            flow = create(0.48 / steps, scheme=scheme, convection=convection, scalars=[T])
            list(flow.run(0.48, progress=False))
            results.append((flow.u, T, flow.p, flow.force(lambda x: x[1] < 1e-9)))
        gaps = [
            [*(el.norm(x - y) for x, y in zip(a[:3], b[:3], strict=True)), np.hypot(*a[3] - b[3])]
            for a, b in pairwise(results)
        ]
        u, T, p, force = np.log2(np.divide(*gaps))
        yield f"{scheme:9}{label:22}u {u:.2f}, T {T:.2f}, p {p:.2f}, force {force:.2f}"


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
    """Return a large mesh's cells, and for one rank and for all, the seconds and parts of a step.

    Each rank also has the whole problem to itself. The problems take turns, step by step, so that
    the machine's slow spells fall on all alike.
    """
    edges, counts, street = 24 if quick else 200, (6, 4) if quick else (8, 20), vortex_street()
    own, shared = (
        Ours("E3").unsteady(cases.channel(edges, comm=comm), cases.DFG_2D2, 1 / 320, u0=street)
        for comm in (MPI.COMM_SELF, COMM)
    )
    for count in counts:  # the first steps let the flow settle on its new mesh
        seconds, parts = np.zeros(COMM.size + 1), [Counter() for _ in range(COMM.size + 1)]
        for _, turn in product(range(count), range(COMM.size + 1)):
            with shares.clocked() as in_step:
                start = clock()
                if turn in (COMM.rank, COMM.size):
                    (own if turn == COMM.rank else shared).step()
                seconds[turn] += (clock() - start) / count
            parts[turn].update({part: spent / count for part, spent in in_step.items()})
    alone, together = (
        {part: COMM.allreduce(parts[turn][part]) / COMM.size for part in shares.PARTS}
        for turn in (COMM.rank, COMM.size)
    )
    return cell_count(shared.V.mesh), (alone, seconds[:-1].mean()), (together, seconds[-1])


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
    """A step with E3 in the vortex street at Re 100, two ranks against one."""
    cells, *columns = in_own_process(2, "large_steps", quick)
    (_, one), (_, two) = columns
    yield f"{cells:,} cells: {1e3 * one:.0f} ms on one rank, and {1e3 * two:.0f} ms on two"
    yield target("the speed of two ranks over that of one", one / two, least=1.6)
    yield from shares.table(dict(zip(("One rank", "Two ranks"), columns, strict=True)))


def memory(quick):
    """The resident memory in MB, after each fifth of 5,000 steps, or of 500 if quick."""
    sizes = in_own_process(1, "many_steps", quick)
    note = verdict(sizes[-1] < 1.01 * sizes[0], "flat")
    yield f"{' '.join(f'{size:.1f}' for size in sizes)} {note}"


PARTS = {f.__name__: f for f in (ranks, order, pump, gresho, memory)}
WORKERS = {f.__name__: f for f in (large_steps, many_steps)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="fewer steps and coarser meshes")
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
            print(f"\n{PARTS[part].__doc__}\n", flush=True)
            for line in PARTS[part](options.quick):
                print(line, flush=True)
