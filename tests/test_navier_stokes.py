"""Steady and unsteady Navier–Stokes flow."""

from pathlib import Path

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    Smooth,
    bottom,
    distance,
    divergence_ratio,
    error,
    everywhere,
    left,
    rate,
    right,
    top,
)

import dolfinx_el as el


@pytest.mark.parametrize("element", ["EL", "MTW"])
def test_steady_convergence_with_inflow_data(element):
    errors, bcs = [], [el.Velocity(everywhere, Smooth.u)]
    for n in (8, 32):
        u, p = el.NavierStokesProblem(
            meshes.refined_square(n), Smooth.f(0.05, 1), nu=0.05, bcs=bcs, element=element
        ).solve()
        errors.append([error(u, Smooth.u), error(p, Smooth.p)])
        assert divergence_ratio(u) < 1e-10
    assert np.all(rate(*errors) / 2 > [1.8, 0.93])


def test_rigid_rotation_is_exact_at_any_reynolds_number():
    def rotation(x):
        return np.array([-x[1], x[0]])

    u, _ = el.NavierStokesProblem(
        meshes.annulus(2), nu=1e-4, bcs=[el.Velocity(everywhere, rotation)]
    ).solve()
    assert error(u, rotation) < 1e-10


def test_pressure_driven_channel_keeps_poiseuilles_profile():
    bcs = [el.Traction(left, (0.4, 0.0)), el.Traction(right)]
    problem = el.NavierStokesProblem(meshes.square(16), nu=0.05, bcs=bcs)
    u, _ = problem.solve()
    assert error(u, lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]])) < 5e-3
    assert problem.force(bottom)[0] == pytest.approx(0.2, rel=0.01)


def test_continuation_rescues_newton():
    mesh, options = meshes.square(10), {"nu": 1 / 3000, "bcs": [el.Velocity(top, (1, 0))]}
    options["petsc_options"] = {"snes_max_it": 6}
    with pytest.raises(RuntimeError, match="Residual history"):
        el.NavierStokesProblem(mesh, continuation=False, **options).solve()
    problem = el.NavierStokesProblem(mesh, **options)
    u, _ = problem.solve()
    assert distance(u, problem.solve()[0]) < 1e-8
    assert problem.solver.getIterationNumber() <= 1


def test_hopeless_continuation_says_what_to_try():
    problem = el.NavierStokesProblem(
        meshes.square(3), Smooth.f(), nu=1e-3, petsc_options={"snes_max_it": 0}
    )
    with pytest.raises(RuntimeError, match=r"time stepping.*Residual history"):
        problem.solve()


def test_steady_answer_does_not_depend_on_the_ranks():
    def answer(comm, **options):
        bcs = [el.Velocity(left, Smooth.u), el.Slip(top), el.Traction(right)]
        problem = el.NavierStokesProblem(
            meshes.square(6, comm=comm, **options), Smooth.f(), nu=0.05, bcs=bcs
        )
        u, p = problem.solve()
        return [*el.evaluate(u, (0.2, 0.7)), el.evaluate(p, (0.8, 0.1)), *problem.force(bottom)]

    for owners in (None, lambda x: (x[:, 0] > 0.5).astype(int)):
        assert answer(MPI.COMM_WORLD, owners=owners) == pytest.approx(
            answer(MPI.COMM_SELF), rel=1e-9
        )


def test_mesh_without_ghost_cells_works_or_says_how_to_get_them():
    mesh = meshes.square(3, ghosts=False)
    if mesh.comm.size == 1:
        assert error(el.NavierStokesProblem(mesh, (0, 1), nu=1).solve()[0]) < 1e-14
    else:
        with pytest.raises(ValueError, match=r"GhostMode\.shared_facet"):
            el.NavierStokesProblem(mesh, nu=1)


def vortex(x, t=0.0, nu=0.05):
    """Taylor and Green's decaying vortex, carried along by a uniform stream."""
    a, b = np.pi * (x[0] - t), np.pi * x[1]
    return np.exp(-2 * np.pi**2 * nu * t) * np.array(
        [np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)]
    ) + [[1], [0]]


def moving_vortex(mesh, dt):
    bcs = [el.Velocity(everywhere, vortex), el.Slip(top), el.Slip(bottom)]
    return el.UnsteadyNavierStokesProblem(mesh, nu=0.05, dt=dt, bcs=bcs, u0=vortex)


def test_decaying_vortex_is_second_order_in_time():
    mesh, flows = meshes.square(8), []
    for steps in (16, 32, 64):
        flow = moving_vortex(mesh, 0.4 / steps)
        assert len(list(flow.run(0.4, progress=False))) == steps
        flows.append((flow.u, flow.p, flow.force(left)))
    differences = [
        [distance(a[0], b[0]), distance(a[1], b[1]), np.linalg.norm(a[2] - b[2])]
        for a, b in (flows[:2], flows[1:])
    ]
    assert np.all(rate(*differences) > 1.8)
    assert error(flow.u, lambda x: vortex(x, 0.4)) < 0.02


@pytest.mark.parametrize("dt", [0.02, 5.0])
@pytest.mark.parametrize(
    "bcs", [[], [el.Traction(right), el.Traction(top)]], ids=["closed", "backflow"]
)
def test_kinetic_energy_never_grows(bcs, dt):
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(6), nu=1e-7, dt=dt, bcs=bcs, u0=lambda x: 3 * vortex(2 * x) - 5
    )
    energies = [error(flow.u)]
    for _ in flow.run(12 * dt, progress=False):
        energies.append(error(flow.u))
        assert divergence_ratio(flow.u) < 1e-10
    assert energies[-1] > 0
    assert np.all(np.diff(energies) <= 0)


def test_time_enters_through_a_constant_and_accelerates_the_fluid():
    mesh = meshes.square(3)
    t = fem.Constant(mesh, 0.0)
    bcs = [el.Velocity(everywhere, ufl.as_vector([t, 0]))]
    flow = el.UnsteadyNavierStokesProblem(
        mesh, lambda x, t: (0, t), nu=1, dt=0.3, bcs=bcs, t0=1, time=t, u0=(1, 0)
    )
    assert list(flow.run(2.0, progress=False)) == pytest.approx([1.3, 1.6, 1.9, 2.0])
    assert error(flow.u, lambda x: np.array([[2.0], [0.0]])) < 1e-12
    assert flow.force(everywhere) == pytest.approx([-1, 2])


def test_steps_reuse_the_matrix_and_its_symbolic_factorisation():
    flow = moving_vortex(meshes.square(4), 0.01)
    handles = {
        (flow.solver.getOperators()[0].id, flow.solver.getPC().getFactorMatrix().id)
        for _ in flow.run(0.05, progress=False)
    }
    assert len(handles) == 1


def test_resumed_run_equals_an_unbroken_one(folder):
    flow = moving_vortex(meshes.square(4), 0.05)
    list(flow.run(0.2, progress=False))
    el.write_checkpoint(folder / "flow.checkpoint", flow)
    resumed = moving_vortex(meshes.build(*meshes.grid(4), MPI.COMM_SELF, seed=5), 0.05)
    el.read_checkpoint(folder / "flow.checkpoint", resumed)

    def answer(run):
        force = run.force(left)
        list(run.run(0.3, progress=False))
        return [
            *force,
            *el.evaluate(run.u, (0.3, 0.6)),
            el.evaluate(run.p, (0.3, 0.6)),
            *run.force(left),
        ]

    assert answer(resumed) == pytest.approx(answer(flow), rel=1e-9)


def test_run_that_stops_being_finite_names_the_time():
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3), lambda x, t: (1e200 * x[1] * (t > 0.3), 0), nu=1, dt=0.1
    )
    with pytest.raises(RuntimeError, match=r"from t = 0\.[34] to"), np.errstate(all="ignore"):
        list(flow.run(1.0, progress=False))
    assert np.isfinite(flow.u.x.array).all()


@pytest.mark.parametrize("dt", [0.0, -0.1, np.nan, np.inf])
def test_time_step_must_be_positive(dt):
    with pytest.raises(ValueError, match="time step"):
        el.UnsteadyNavierStokesProblem(meshes.square(2), nu=1, dt=dt)


def test_progress_bar_shows_on_the_first_rank(capsys):
    list(moving_vortex(meshes.square(2), 0.1).run(0.2))
    assert ("t = 0.2 of 0.2" in capsys.readouterr().err) == (MPI.COMM_WORLD.rank == 0)


def test_failed_step_leaves_the_flow_as_it_was():
    lid = el.Velocity(top, lambda x, t: (1.0 if t < 0.07 else np.nan, 0))
    flow = el.UnsteadyNavierStokesProblem(meshes.square(3), nu=1, dt=0.1, bcs=[lid])
    before = flow.u.copy()
    with pytest.raises(RuntimeError, match=r"from t = 0 to t = 0\.1 .*not finite"):
        flow.step()
    assert flow.t == 0
    assert distance(before, flow.u) == 0


def test_version_1_checkpoint_of_a_run_still_resumes():
    """The file holds `moving_vortex(meshes.plain_square(2), 0.05)` at t = 0.2."""
    fresh, resumed = (moving_vortex(mesh, 0.05) for mesh in [meshes.plain_square(2)] * 2)
    el.read_checkpoint(Path(__file__).parent / "data/vortex_version_1.checkpoint", resumed)
    assert [len(list(flow.run(0.3, progress=False))) for flow in (fresh, resumed)] == [6, 2]
    assert max(distance(fresh.u, resumed.u), distance(fresh.p, resumed.p)) < 1e-10
