"""The Navier–Stokes and elasticity benchmarks at full size, beside their published values.

    python benchmarks/flows.py [dfg-2d1] [cavity] [cook] [dfg-2d3]

The cylinder's meshes need the `mesh` extra. The exit status is non-zero if a target is missed.
"""

import argparse
import runpy
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import published
import ufl

import dolfinx_el as el

COMM, DEMOS = MPI.COMM_WORLD, Path(__file__).parents[1] / "demos"
FRONT_AND_BACK = [(0.15, 0.2), (0.25, 0.2)]


def divergence_ratio(u):
    """Return ‖div u‖ / ‖∇u‖."""
    return el.norm(ufl.div(u)) / el.norm(ufl.grad(u))


def channel(inflow, *sizes):
    """Return the mesh, the cylinder's facets and the conditions for a mean speed of inflow."""
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder) / "channel.msh")
        if COMM.rank == 0:
            runpy.run_path(str(DEMOS / "meshes/make_channel.py"))["make_channel"](path, *sizes)
        data = el.read_mesh(path, COMM)
    bcs = [el.Velocity(data.boundary("inlet"), inflow), el.Traction(data.boundary("outlet"))]
    return data.mesh, data.boundary("cylinder"), bcs


def parabola(x, mean):
    """Return the inflow of a mean speed."""
    return 6 * mean * x[1] * (0.41 - x[1]) / 0.41**2, 0


def dfg_2d1():
    """Steady flow past the cylinder at Re 20."""
    mesh, cylinder, bcs = channel(lambda x: parabola(x, 0.2), 0.0008, 0.025, 0.025, 0.032)
    problem = el.NavierStokesProblem(mesh, nu=1e-3, bcs=bcs)
    u, p = problem.solve()
    front, back = el.evaluate(p, FRONT_AND_BACK)
    values = *(2 * problem.force(cylinder) / (0.2**2 * 0.1)), front - back
    return mesh, values, published.DFG_2D1, (0.05, 0.5, 1), divergence_ratio(u)


def dfg_2d3():
    """Flow past the cylinder as the inflow rises to Re 100 and falls again."""
    sizes = 0.0025, 0.012, 0.025, 0.07
    mesh, cylinder, bcs = channel(lambda x, t: parabola(x, np.sin(np.pi * t / 8)), *sizes)
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1e-3, dt=1 / 160, bcs=bcs)
    history = [[*(2 * flow.force(cylinder) / 0.1), divergence_ratio(flow.u)] for _ in flow.run(8.0)]
    drag, lift, divergence = np.max(history, axis=0)
    front, back = el.evaluate(flow.p, FRONT_AND_BACK)
    return mesh, (drag, lift, front - back), published.DFG_2D3, (1, 5, np.inf), divergence


def cavity():
    """The lid-driven cavity at Re 1000, from rest and with default settings."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 128, 128)
    lid = el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))
    u, _ = el.NavierStokesProblem(mesh, nu=1e-3, bcs=[lid]).solve()
    across = np.column_stack([np.linspace(0, 1, 4001), np.full(4001, 0.5)])
    horizontal, vertical = el.evaluate(u, across[:, ::-1])[:, 0], el.evaluate(u, across)[:, 1]
    psi = el.evaluate(el.stream_function(u), (0.5308, 0.5652))
    values = horizontal.min(), vertical.max(), vertical.min(), psi
    return mesh, values, published.CAVITY, (0.5, 0.5, 0.5, np.inf), divergence_ratio(u)


def cook():
    """Cook's membrane, as in its demo."""
    demo = runpy.run_path(str(DEMOS / "cooks_membrane.py"))
    return demo["mesh"], [demo["rise"]], {"rise": published.COOKS_MEMBRANE}, [1], None


CASES = {"dfg-2d1": dfg_2d1, "cavity": cavity, "cook": cook, "dfg-2d3": dfg_2d3}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=CASES, help="by default, all of them")
    missed = False
    for name in parser.parse_args().cases or CASES:
        start = time.perf_counter()
        mesh, values, references, targets, divergence = CASES[name]()
        cells, seconds = mesh.topology.index_map(2).size_global, time.perf_counter() - start
        lines = [f"{name}: {cells:,} cells, {seconds:.0f} s on {COMM.size} rank(s)"]
        for value, (label, reference), target in zip(
            values, references.items(), targets, strict=True
        ):
            gap = 100 * abs(value / reference - 1)
            verdict = (
                ""
                if np.isinf(target)
                else f" ({'within' if gap <= target else 'MISSES'} {target}%)"
            )
            lines.append(
                f"  {label:20}{value:10.6f}, published {reference:9.6f}, off {gap:.3f}%{verdict}"
            )
            missed |= not gap <= target
        if divergence is not None:
            lines.append(f"  ‖div u‖ / ‖∇u‖ at most {divergence:.1e}")
            missed |= not divergence <= 1e-10
        if COMM.rank == 0:
            print(*lines, sep="\n", flush=True)
    raise SystemExit(int(missed))
