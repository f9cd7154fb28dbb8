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
from cases import DFG_2D1, DFG_2D3, cell_count, coefficients
from ours import conditions
from scipy.interpolate import CubicSpline

import dolfinx_el as el

COMM, DEMOS = MPI.COMM_WORLD, Path(__file__).parents[1] / "demos"
NU, FRONT_AND_BACK = 1e-3, [(0.15, 0.2), (0.25, 0.2)]
# Edge lengths on the cylinder, in its wake and far away, and their growth with distance.
GRADED = 0.0022, 0.02, 0.04, 0.118
FINE_WAKE = 0.005, 0.018, 0.05, 0.1


def channel(*sizes):
    """Return Gmsh's mesh of the channel, with the sizes that `make_channel` takes."""
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder) / "channel.msh")
        if COMM.rank == 0:
            runpy.run_path(str(DEMOS / "meshes/make_channel.py"))["make_channel"](path, *sizes)
        return el.read_mesh(path, COMM)


def divergence_ratio(u):
    """Return ‖div u‖ / ‖∇u‖."""
    return el.norm(ufl.div(u)) / el.norm(ufl.grad(u))


def dfg_2d1():
    """Steady flow past the cylinder at Re 20."""
    data = channel(*GRADED)
    bcs = conditions(DFG_2D1)
    problem = el.NavierStokesProblem(data.mesh, nu=NU, bcs=bcs, element="EQ")
    u, p = problem.solve()
    front, back = el.evaluate(p, FRONT_AND_BACK)
    values = *coefficients(problem.force(data.boundary("cylinder")), 0.2), front - back
    return data.mesh, values, published.DFG_2D1, (0.025, 0.3, 1), divergence_ratio(u)


def dfg_2d3():
    """Flow past the cylinder as the inflow rises to Re 100 and falls again."""
    data = channel(*FINE_WAKE)
    bcs, cylinder = conditions(DFG_2D3), data.boundary("cylinder")
    flow = el.UnsteadyNavierStokesProblem(
        data.mesh, nu=NU, dt=1 / 64, bcs=bcs, element="EQ", scheme="esdirk4"
    )
    history = [[*coefficients(flow.force(cylinder)), divergence_ratio(flow.u)] for _ in flow.run(8)]
    curves = CubicSpline(np.arange(1, len(history) + 1) / 64, history)
    drag, lift, _ = curves(np.linspace(3, 7, 10_000)).max(axis=0)
    divergence = np.max(history, axis=0)[2]
    front, back = el.evaluate(flow.p, FRONT_AND_BACK)
    return data.mesh, (drag, lift, front - back), published.DFG_2D3, (0.2, 1, np.inf), divergence


def cavity():
    """The lid-driven cavity at Re 1000, from rest and with default settings."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 48, 48)
    lid = el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))
    u, _ = el.NavierStokesProblem(mesh, nu=1e-3, bcs=[lid], element="EQ").solve()
    across = np.column_stack([np.linspace(0, 1, 4001), np.full(4001, 0.5)])
    horizontal, vertical = el.evaluate(u, across[:, ::-1])[:, 0], el.evaluate(u, across)[:, 1]
    psi = el.evaluate(el.stream_function(u), (0.5308, 0.5652))
    values = horizontal.min(), vertical.max(), vertical.min(), psi
    return mesh, values, published.CAVITY, (0.2, 0.5, 0.5, np.inf), divergence_ratio(u)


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
        cells, seconds = cell_count(mesh), time.perf_counter() - start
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
