"""Schäfer and Turek's cylinder on the second-order Gmsh mesh of the demo."""

from mpi4py import MPI

import numpy as np
import pytest
from paths import ROOT

import dolfinx_el as el
from benchmarks.published import DFG_2D1

WAKE = [(0.3, 0.2), (0.4, 0.23), (0.2, 0.2501)]


def channel(mean_speed, comm=MPI.COMM_WORLD):
    def inflow(x):
        return 6 * mean_speed * x[1] * (0.41 - x[1]) / 0.41**2, 0

    data = el.read_mesh(ROOT / "demos/meshes/channel_curved.msh", comm, curved=True)
    return data, [el.Velocity(data.boundary("inlet"), inflow), el.Traction(data.boundary("outlet"))]


def test_e5_has_the_published_drag_and_lift_on_465_cells():
    data, bcs = channel(0.2)
    assert data.mesh.topology.index_map(2).size_global == 465
    problem = el.NavierStokesProblem(data.mesh, nu=1e-3, bcs=bcs, element="E5")
    front, back = el.evaluate(problem.solve()[1], [(0.15, 0.2), (0.25, 0.2)])
    drag, lift = 2 * problem.force(data.boundary("cylinder")) / (0.2**2 * 0.1)
    assert drag == pytest.approx(DFG_2D1["drag"], rel=2e-5)
    assert lift == pytest.approx(DFG_2D1["lift"], rel=3e-4)
    assert front - back == pytest.approx(DFG_2D1["pressure drop"], rel=3e-4)


def test_a_run_with_e3_resumes_on_another_rank_count(folder):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        data, bcs = channel(1.0, comm)
        flow = el.UnsteadyNavierStokesProblem(data.mesh, nu=1e-3, dt=0.002, bcs=bcs, element="E3")
        if results:
            el.read_checkpoint(folder / "run", flow)
        else:
            list(flow.run(until=0.008))
            el.write_checkpoint(folder / "run", flow)
        assert len(list(flow.run(until=0.014))) == 3
        results.append(np.append(el.evaluate(flow.u, WAKE), flow.force(data.boundary("cylinder"))))
    # The restart has another LU, and BDF2's solves may each leave 1e-5 of the velocity's size.
    assert results[1] == pytest.approx(results[0], abs=1e-5 * np.abs(results[0]).max())
