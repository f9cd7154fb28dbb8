"""Navier–Stokes flow in time: schemes, adaptive steps, the kept factorisation and restarts."""

import sys
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from paths import DATA
from support import (
    at,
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
from dolfinx_el.solvers.timestepping import stepper

MUMPS = {"pc_factor_mat_solver_type": "mumps"}
ORDERS = {"bdf2": 2, "esdirk4": 4, "midpoint": 2}
# The upwind term has a kink where the flow through an edge turns, which hides the fourth order.
SMOOTH = {"bdf2": {}, "esdirk4": {"convection": "rotational"}, "midpoint": {}}


def vortex(x, t=0.0, nu=0.05):
    """Taylor and Green's decaying vortex, carried along by a uniform stream."""
    a, b = np.pi * (x[0] - t), np.pi * x[1]
    return np.exp(-2 * np.pi**2 * nu * t) * np.array(
        [np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)]
    ) + [[1], [0]]


def moving_vortex(mesh, dt, **options):
    bcs = [el.Velocity(everywhere, vortex), el.Slip(top), el.Slip(bottom)]
    return el.UnsteadyNavierStokesProblem(mesh, nu=0.05, dt=dt, bcs=bcs, u0=vortex, **options)


def stirred(mesh, dt, **options):
    """A flow that is smooth in time from its very start, with changing data of every kind."""

    def ramp(t):
        return np.sin(2 * t) ** 4

    bcs = [
        el.Velocity(left, lambda x, t: (4 * x[1] * (1 - x[1]) * ramp(t), 0.3 * ramp(t))),
        el.Traction(right, lambda x, t: (ramp(t) * x[1], 0)),
    ]
    return el.UnsteadyNavierStokesProblem(
        mesh, lambda x, t: (0, 3 * ramp(t) * x[0]), nu=0.05, dt=dt, bcs=bcs, **options
    )


def finish(flow, until):
    """Run to a time, and return the times of the steps."""
    return list(flow.run(until, progress=False))


def probe(flow):
    return [*el.evaluate(flow.u, (0.3, 0.6)), el.evaluate(flow.p, (0.3, 0.6)), *flow.force(left)]


def rates(flows):
    """The orders of u, p and a force, from three flows whose steps halve."""
    gaps = [
        [distance(a.u, b.u), distance(a.p, b.p), np.linalg.norm(a.force(left) - b.force(left))]
        for a, b in (flows[:2], flows[1:])
    ]
    return rate(*gaps)


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("pattern", [[1], [1.15, 0.85, 0.95, 1.05]], ids=["even", "uneven"])
def test_velocity_pressure_and_force_have_the_schemes_order(scheme, pattern):
    mesh, flows = meshes.square(4), []
    for steps in (24, 48, 96):
        flows.append(flow := stirred(mesh, 1.0, scheme=scheme, **SMOOTH[scheme]))
        for length in np.resize(pattern, steps):
            flow.dt = 0.48 * length / steps
            flow.step()
    # A boundary's own acceleration, which sets the pressure, is of second order in every scheme.
    assert np.all(rates(flows) > np.array([ORDERS[scheme], 2, 2]) - 0.2)


@pytest.mark.parametrize("scheme", ORDERS)
def test_with_steady_boundary_data_pressure_and_force_have_the_whole_order(scheme):
    def f(x, t):
        return 0, 9 * np.sin(2 * t) ** 4 * x[0]

    mesh = meshes.square(4)
    flows = [
        el.UnsteadyNavierStokesProblem(mesh, f, nu=0.05, dt=0.48 / steps, scheme=scheme)
        for steps in (24, 48, 96)
    ]
    for flow in flows:
        finish(flow, 0.48)
    assert np.all(rates(flows) > ORDERS[scheme] - 0.2)


@pytest.mark.parametrize("scheme", ORDERS)
def test_start_from_a_moving_fluid_keeps_the_order(scheme):
    mesh = meshes.square(4)
    flows = [
        moving_vortex(mesh, 0.2 / steps, scheme=scheme, **SMOOTH[scheme]) for steps in (32, 64, 128)
    ]
    assert [len(finish(flow, 0.2)) for flow in flows] == [32, 64, 128]
    assert np.all(rates(flows) > np.array([ORDERS[scheme], 2, 2]) - 0.2)


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("dt", [0.03, 0.3])
def test_a_uniform_stream_on_a_torus_stays_uniform(scheme, dt):
    """E5 carries weakly damped waves, which a scheme that is not A-stable would amplify."""
    bcs = [el.Periodic(left, (1, 0)), el.Periodic(bottom, (0, 1))]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3), nu=1e-4, dt=dt, element="E5", scheme=scheme, u0=(0.8, 0.6), bcs=bcs
    )
    finish(flow, 150 * dt)
    assert error(flow.u, lambda x: np.array([[0.8], [0.6]])) < 1e-9


def test_the_default_scheme_is_esdirk4_only_with_a_tolerance():
    for tolerance, scheme in (None, "bdf2"), (1e-3, "esdirk4"):
        mesh = meshes.square(2)
        flows = [stirred(mesh, 0.1, tolerance=tolerance, **o) for o in ({}, {"scheme": scheme})]
        assert finish(flows[0], 0.4) == finish(flows[1], 0.4)
        assert distance(flows[0].u, flows[1].u) == 0


@pytest.mark.parametrize(
    ("element", "convection", "gap"),
    [("EL", "upwind", 0.02), ("EQ", "upwind", 2e-3), ("EQ", "rotational", 2e-3)],
)
def test_decaying_vortex_is_followed_without_divergence(element, convection, gap):
    flow = moving_vortex(meshes.square(8), 0.0125, element=element, convection=convection)
    assert max(divergence_ratio(flow.u) for _ in flow.run(0.4, progress=False)) < 1e-13
    assert error(flow.u, lambda x: vortex(x, 0.4)) < gap


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_long_steps_end_at_the_steady_flow(element):
    mesh = meshes.square(6)
    given = {"nu": 0.01, "bcs": [el.Velocity(top, (1, 0))], "element": element}
    steady = el.NavierStokesProblem(mesh, **given)
    flow = el.UnsteadyNavierStokesProblem(mesh, dt=5.0, **given)
    finish(flow, 200)
    assert max(map(distance, steady.solve(), (flow.u, flow.p))) < 1e-8
    assert flow.force(top) == pytest.approx(steady.force(top), rel=1e-7)


def pump(**options):
    """Water in a microchannel, whose pressure is switched on at t = 0.51. The flux is then 1e-9."""
    mesh = meshes.build(*meshes.grid(8, 4, size=(4e-4, 1e-4)))
    bcs = [el.Traction(left, lambda x, t: (4.8e-6 * (t > 0.51), 0)), el.Traction(at(0, 4e-4))]
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1e-6, dt=0.1, bcs=bcs, element="EQ", **options)
    return np.array([(t, -1e9 * el.flux(flow.u, left)) for t in flow.run(1.2, progress=False)]).T


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4"])
def test_a_sudden_pressure_does_not_ring(scheme):
    _, fluxes = pump(scheme=scheme)
    assert fluxes == pytest.approx([0] * 5 + [1] * 7, abs=0.02)


def test_adaptive_steps_find_a_switch_and_resolve_what_follows():
    times, fluxes = pump(tolerance=1e-4)
    k, elapsed = np.pi * np.arange(1, 99, 2)[:, None], np.maximum(times - 0.51, 0)
    exact = np.sum(96 / k**4 * (1 - np.exp(-100 * k**2 * elapsed)), axis=0)
    assert fluxes == pytest.approx(exact, abs=5e-3)
    assert times[-1] == 1.2
    assert len(times) < 150


@pytest.mark.parametrize("scheme", ORDERS)
def test_error_follows_the_tolerance(scheme):
    mesh = meshes.square(4)
    finish(exact := stirred(mesh, 5e-3, scheme="esdirk4", **SMOOTH[scheme]), 1.0)
    errors, counts = [], []
    for tolerance in (1e-3, 1e-5):
        flow = stirred(mesh, 0.5, scheme=scheme, tolerance=tolerance, **SMOOTH[scheme])
        times = finish(flow, 1.0)
        assert times[-1] == flow.t == 1.0
        errors.append(distance(exact.u, flow.u))
        counts.append(len(times))
        assert errors[-1] < len(times) * tolerance
    assert errors[1] < errors[0] / 8
    assert counts[0] < counts[1] < 6 * counts[0]


def test_rejected_steps_leave_no_trace():
    mesh = meshes.square(4)
    adaptive, replay = (
        moving_vortex(mesh, 0.2, tolerance=1e-5),
        moving_vortex(mesh, 1.0, scheme="esdirk4"),
    )
    times = finish(adaptive, 0.3)
    assert times[0] < 0.1
    for t in times:
        replay.dt = t - replay.t
        replay.step()
    assert probe(replay) == pytest.approx(probe(adaptive), rel=1e-4)


def test_adaptive_steps_cross_a_jump_in_a_boundary_velocity():
    lid = el.Velocity(top, lambda x, t: (1.0 + (t > 0.33), 0))
    mesh = meshes.square(3)
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=0.1, bcs=[lid], tolerance=1e-3)
    assert len(finish(flow, 2.0)) < 200
    steady, _ = el.NavierStokesProblem(mesh, nu=1, bcs=[el.Velocity(top, (2, 0))]).solve()
    assert distance(steady, flow.u) < 1e-4


@pytest.mark.parametrize("scheme", ORDERS)
def test_adaptive_steps_cross_a_jump_wherever_it_falls(scheme):
    """Steps that only ever end just short of the jump would shrink until they collapse."""
    for moment in np.random.default_rng(0).uniform(0.2, 0.5, 8):
        lid = el.Velocity(top, lambda x, t, moment=moment: (1.0 + (t > moment), 0))
        flow = el.UnsteadyNavierStokesProblem(
            meshes.square(3), nu=1, dt=0.1, bcs=[lid], tolerance=1e-3, scheme=scheme
        )
        finish(flow, 0.15)
        assert np.diff(finish(flow, 0.55)).min() > 1e-7


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_fluid_under_gravity_stays_at_rest(tolerance):
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(4), (0, -9.81), nu=1e-6, dt=0.1, tolerance=tolerance
    )
    assert len(finish(flow, 1.0)) <= 10
    assert error(flow.u) < 1e-13
    assert flow.force(everywhere) == pytest.approx([0, -9.81])


@pytest.mark.parametrize("scheme", ORDERS)
def test_a_uniform_stream_passes_through_open_sides_at_any_angle(scheme):
    """The guesses are exact, and the LU of the fluid at rest soon amplifies their round-off."""
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3), (1, 2), nu=0.1, dt=0.1, bcs=[el.Traction(everywhere)], scheme=scheme
    )
    finish(flow, 1.0)
    assert error(flow.u, lambda x: np.array([[1.0], [2.0]])) < 1e-10


def test_eddies_leave_through_an_outflow_without_feeding_on_it():
    def eddies(x):
        offsets = x[:2, None] - np.array([[0.7, 0.7], [0.62, 0.38]])[..., None]
        spins = [[40], [-40]] * np.exp(-np.square(offsets).sum(axis=0) / 0.012)
        return 0.3 - (spins * offsets[1]).sum(axis=0), (spins * offsets[0]).sum(axis=0)

    def growth(backflow):
        bcs = [
            el.Slip(everywhere),
            el.Velocity(left, (0.3, 0)),
            el.Traction(right, backflow=backflow),
        ]
        flow = el.UnsteadyNavierStokesProblem(
            meshes.square(10), nu=1e-5, dt=0.02, u0=eddies, bcs=bcs
        )
        start = error(flow.u)
        return max(error(flow.u) for _ in flow.run(1.2, progress=False)) / start

    assert growth(None) < 1
    with pytest.raises(RuntimeError, match="blow up"):
        growth(False)


def test_fixed_steps_stop_at_a_flow_that_blows_up():
    """Fluid enters by an open side that does not resist it."""
    bcs = [el.Traction(left, (1, 0), backflow=False), el.Traction(right, backflow=False)]
    flow = el.UnsteadyNavierStokesProblem(meshes.square(6), nu=1e-4, dt=0.1, bcs=bcs)
    with pytest.raises(RuntimeError, match="seems to blow up by t = "):
        finish(flow, 5.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize(
    "speed",
    [
        lambda t: np.exp(-((t - 2) ** 2) / 0.05),
        lambda t: 0.1 if t < 0.95 else -1.0,
        lambda t: 0.01 + (0.95 < t < 1.15),
    ],
    ids=["steep rise", "reversal", "short pulse"],
)
def test_sudden_data_is_not_taken_for_a_blow_up(scheme, speed):
    lid = el.Velocity(top, lambda x, t: (speed(t), 0))
    flow = el.UnsteadyNavierStokesProblem(meshes.square(3), nu=1, dt=0.1, bcs=[lid], scheme=scheme)
    assert len(finish(flow, 2.2)) == 22


def test_a_step_that_shrinks_without_being_rejected_collapses_too():
    bcs = [el.Traction(everywhere), el.Slip(top), el.Slip(bottom)]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(2), nu=1, dt=0.1, bcs=bcs, t0=1e3, tolerance=0.02
    )
    flow.step()
    flow.dt = 1e-14
    with pytest.raises(RuntimeError, match="collapsed"):
        flow.step()


@pytest.mark.parametrize("scheme", ["bdf2", "midpoint"])
def test_a_failed_step_leaves_the_pressure_that_a_form_holds(scheme):
    mesh = meshes.square(3)
    early, late = (stirred(mesh, 0.05, scheme=scheme) for _ in range(2))
    held = fem.form(early.p**2 * ufl.dx)  # which reads it without asking the flow
    for flow in (early, late):
        finish(flow, 0.3)
        flow.rho = 2.0
        flow.step()
        flow.rho, flow.f = 3.0, (np.nan, 0)
        with pytest.raises(RuntimeError, match="not finite"):
            flow.step()
    square = mesh.comm.allreduce(fem.assemble_scalar(held))
    assert square > 0.01
    assert error(late.p) ** 2 == pytest.approx(square, rel=1e-12)


def test_a_step_that_collapses_leaves_the_last_good_state():
    def f(x, t):
        return 1 / (0.55 - t) ** 2, 0

    bcs = [el.Traction(everywhere), el.Slip(top), el.Slip(bottom)]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(2), f, nu=1e3, dt=0.1, bcs=bcs, tolerance=0.02
    )
    with pytest.raises(RuntimeError, match=r"collapsed .* at t = 0\.5[45]"):
        for t in flow.run(1.0, progress=False):
            last = t, flow.u.copy(), flow.force(top)
    assert (flow.t, distance(last[1], flow.u)) == (last[0], 0)
    assert flow.force(top) == pytest.approx(last[2])


@pytest.mark.parametrize("dt", [0.02, 5.0])
@pytest.mark.parametrize("scheme", ["bdf2", "midpoint"])
@pytest.mark.parametrize("sides", [[], [right, top]], ids=["closed", "backflow"])
def test_kinetic_energy_never_grows(sides, scheme, dt):
    bcs = [el.Traction(side, backflow=True) for side in sides]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(6), nu=1e-7, dt=dt, bcs=bcs, u0=lambda x: 3 * vortex(2 * x) - 5, scheme=scheme
    )
    energies = [error(flow.u)]
    for _ in flow.run(12 * dt, progress=False):
        energies.append(error(flow.u))
        assert divergence_ratio(flow.u) < 1e-10
    assert energies[-1] > 0
    assert np.all(np.diff(energies) <= 0)


def test_midpoint_rule_with_the_rotational_form_conserves_energy():
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(5),
        nu=1e-30,
        dt=0.02,
        bcs=[el.Slip(everywhere)],
        u0=lambda x: vortex(2 * x),
        scheme="midpoint",
        convection="rotational",
    )
    norms = [error(flow.u) for _ in flow.run(0.5, progress=False)][1:]
    assert norms == pytest.approx([norms[0]] * 24, rel=1e-11)


def test_a_loose_krylov_solver_costs_no_mass():
    mesh, options = meshes.square(4), {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    direct, loose = moving_vortex(mesh, 0.02), moving_vortex(mesh, 0.02, petsc_options=options)
    assert max(divergence_ratio(loose.u) for _ in loose.run(0.2, progress=False)) < 1e-13
    finish(direct, 0.2)
    assert probe(loose) == pytest.approx(probe(direct), rel=1e-3)


def test_steps_rarely_factorise():
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatLUFactorNum", "MatSolve")]
    flow = moving_vortex(meshes.square(6), 0.005)
    before = [event.getPerfInfo()["count"] for event in events]
    finish(flow, 0.5)
    factorisations, solves = np.subtract([e.getPerfInfo()["count"] for e in events], before)
    assert 1 <= factorisations <= 4
    assert solves <= 350


@pytest.mark.parametrize("scheme", ORDERS)
def test_a_sliver_of_a_step_does_no_harm(scheme):
    mesh = meshes.square(4)
    whole, broken = (stirred(mesh, 0.01, scheme=scheme) for _ in range(2))
    finish(whole, 0.4)
    finish(broken, 0.2 + 1e-7)
    finish(broken, 0.4)
    assert probe(broken) == pytest.approx(probe(whole), rel=1e-3)


def test_a_velocity_that_the_user_overwrites_starts_a_new_run():
    mesh = meshes.square(4)
    fresh, reused = moving_vortex(mesh, 0.05), moving_vortex(mesh, 0.05)
    finish(reused, 0.3)
    reused.t, reused.u.x.array[:] = 0.0, fresh.u.x.array
    assert finish(fresh, 0.2) == finish(reused, 0.2)
    assert probe(reused) == pytest.approx(probe(fresh), rel=1e-4)


def test_an_earlier_stage_that_the_user_overwrites_counts_as_if_it_had_been_restored():
    written, restored, untouched = flows = [moving_vortex(meshes.square(3), 0.05) for _ in range(3)]
    for flow in flows:
        finish(flow, 0.2)
    for flow in (written, restored):
        flow.fields["velocity at stage 1"].x.array[:] *= 0.5
    restored.clock = restored.clock
    for flow in flows:
        flow.step()
    assert probe(written) == pytest.approx(probe(restored), rel=1e-9)
    assert probe(written) != pytest.approx(probe(untouched), rel=1e-3)


@pytest.mark.parametrize("owners", meshes.PARTITIONS.values(), ids=list(meshes.PARTITIONS))
def test_ghosts_equal_their_owners_on_every_rank_so_a_scatter_overwrites_nothing(owners):
    flow = stirred(meshes.square(5, owners=owners), 0.1, element="EQ", scheme="esdirk4")
    for _ in flow.run(0.8, progress=False):
        before = flow.u.x.array.copy()
        flow.u.x.scatter_forward()
        assert flow.V.mesh.comm.allreduce(np.count_nonzero(flow.u.x.array != before)) == 0


def test_viscosity_that_changes_in_time():
    mesh = meshes.square(6)
    flow = el.UnsteadyNavierStokesProblem(
        mesh,
        nu=lambda x, t: 0.1 * t + 0.01 + 0 * x[0],
        dt=0.02,
        bcs=[el.Slip(everywhere)],
        u0=lambda x: vortex(x) - [[1], [0]],
        element="EQ",
    )
    before = error(flow.u)
    finish(flow, 0.5)
    assert error(flow.u) / before == pytest.approx(np.exp(-2 * np.pi**2 * 0.0175), rel=2e-3)


def test_a_run_that_is_not_iterated_over_says_so():
    flow = moving_vortex(meshes.square(2), 0.1)
    with pytest.warns(RuntimeWarning, match="No step was taken.*for t in"):
        flow.run(until=1)
    steps = flow.run(until=1, progress=False)
    assert (flow.t, next(steps), next(iter(steps))) == (0, 0.1, 0.2)
    steps.close()


@pytest.mark.parametrize(
    "options", [{"scheme": "bdf3"}, {"tolerance": 0}, {"tolerance": -1}, {"tolerance": np.nan}]
)
def test_bad_schemes_and_tolerances(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        moving_vortex(meshes.square(2), 0.1, **options)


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
    flow = moving_vortex(meshes.square(4), 0.01, petsc_options=MUMPS)
    handles = {
        (flow.solver.getOperators()[0].id, flow.solver.getPC().getFactorMatrix().id)
        for _ in flow.run(0.05, progress=False)
    }
    assert len(handles) == 1


@pytest.mark.serial
@pytest.mark.parametrize("density", [1.0, 1e-20])
def test_a_long_run_changes_to_petscs_own_lu_and_keeps_its_result(density):
    mesh, lid = meshes.square(6), el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))
    flows = [
        el.UnsteadyNavierStokesProblem(
            mesh, nu=0.01, rho=density, dt=0.05, bcs=[lid], element="EQ", petsc_options=options
        )
        for options in (None, MUMPS)
    ]
    for flow in flows:
        list(flow.run(1.0))
    assert [flow.solver.getPC().getFactorSolverType() for flow in flows] == ["petsc", "mumps"]
    assert el.norm(flows[0].u - flows[1].u) < 1e-12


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


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_bar_shows_on_the_first_rank(progress, is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    list(moving_vortex(meshes.square(2), 0.1).run(0.2, progress))
    is_shown = (is_terminal if progress is None else progress) and MPI.COMM_WORLD.rank == 0
    assert ("t = 0.2 of 0.2" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize("wrap", [lambda u: u, lambda u: 2 * u])
def test_a_velocity_is_not_carried_across_a_movement_of_its_mesh(wrap):
    mesh = meshes.square(2)
    flow = moving_vortex(mesh, 0.1)
    mesh.geometry.x[:, 0] *= 1.1
    for _ in range(2):
        with pytest.raises(ValueError, match="Moving meshes are not supported"):
            el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=0.1, u0=wrap(flow.u))
        flow.V.triangulation()  # as `evaluate` and others do


def test_a_scalar_that_fails_is_named():
    mesh = meshes.square(2)
    T = el.Scalar(mesh, 1.0, values=[(everywhere, 0.0)], name="heat")
    T.source = 100 * ufl.exp(T)  # far beyond Bratu's fold
    with pytest.raises(RuntimeError, match=r"the diffusivities.*The solve for 'heat' failed"):
        el.NavierStokesProblem(mesh, nu=1.0, scalars=[T]).solve()


def test_failed_step_leaves_the_flow_as_it_was():
    lid = el.Velocity(top, lambda x, t: (1.0 if t < 0.07 else np.nan, 0))
    flow = el.UnsteadyNavierStokesProblem(meshes.square(3), nu=1, dt=0.1, bcs=[lid])
    before = flow.u.copy()
    with pytest.raises(RuntimeError, match=r"from t = 0 to t = 0\.1 .*not finite"):
        flow.step()
    assert flow.t == 0
    assert distance(before, flow.u) == 0


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3, "element": "EQ"}], ids=["EL", "EQ"])
def test_resumed_run_equals_an_unbroken_one(folder, scheme, options):
    flow = moving_vortex(meshes.square(4), 0.05, scheme=scheme, **options)
    finish(flow, 0.3)
    el.write_checkpoint(folder / "flow.checkpoint", flow)
    other_mesh = meshes.build(*meshes.grid(4), MPI.COMM_SELF, seed=5)
    resumed = moving_vortex(other_mesh, 0.05, scheme=scheme, **options)
    el.read_checkpoint(folder / "flow.checkpoint", resumed)
    ours, theirs = ([*probe(run), *finish(run, 0.6), *probe(run)] for run in (resumed, flow))
    assert ours[:3] == pytest.approx(theirs[:3], rel=1e-10)
    # Each run has its own LU, so they agree only as far as their solves do. The pressure and the
    # force, which come last, hold that error over the step's length.
    solves = options.get("tolerance", 1e-4) / 10
    assert ours[:-3] == pytest.approx(theirs[:-3], abs=solves)
    assert ours[-3:] == pytest.approx(theirs[-3:], abs=solves / 0.05)


@pytest.mark.parametrize("owners", ["scattered", "idle first rank"])
def test_run_does_not_depend_on_the_ranks(owners):
    answers = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        flow = stirred(meshes.square(4, comm=comm, owners=meshes.PARTITIONS[owners]), 0.05)
        answers.append([*finish(flow, 0.6), *probe(flow)])
    assert answers[0] == pytest.approx(answers[1], rel=1e-9)


@pytest.mark.parametrize("element", ["EL", "EQ", "E5"])
@pytest.mark.parametrize("squares", [(1, 1), (2, 1), (5, 1)])
def test_ranks_can_share_a_step_with_hardly_any_unknowns(element, squares):
    """On several ranks a graph partitioner orders the matrix, which here has few or no entries."""
    answers = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = meshes.build(*meshes.grid(*squares), comm)
        flow = el.UnsteadyNavierStokesProblem(
            mesh, lambda x: (x[1], 0), nu=0.1, dt=0.1, element=element
        )
        finish(flow, 0.3)
        answers.append(probe(flow))
    assert answers[0] == pytest.approx(answers[1], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("frequency", [0.1, 0.2, 0.4, 1.0])
def test_an_inflow_that_is_predicted_almost_exactly_is_met_alike_on_any_ranks(frequency):
    """What the prediction lacks is led along a tree, which depends on the partition."""

    def inflow(x, t=0.0):
        return 4 * x[1] * (1 - x[1]) * np.cos(frequency * t), 0

    answers, bcs = [], [el.Velocity(left, inflow), el.Traction(right)]
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = meshes.square(5, comm=comm, owners=meshes.PARTITIONS["scattered"])
        flow = el.UnsteadyNavierStokesProblem(
            mesh, nu=0.05, dt=0.02, bcs=bcs, u0=inflow, scheme="esdirk4", element="E3"
        )
        finish(flow, 0.6)
        assert el.flux(flow.u, right) == pytest.approx(2 / 3 * np.cos(0.6 * frequency), abs=1e-14)
        answers.append(probe(flow))
    assert answers[0] == pytest.approx(answers[1], rel=0, abs=1e-9)


def test_an_inlet_that_is_square_again_leaves_no_slant_behind():
    def inflow(x, t=np.inf):
        return 4 * x[1] * (1 - x[1]), 0.5 * (t < 10)

    mesh, bcs = meshes.square(4), [el.Velocity(left, inflow), el.Traction(right)]
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=0.05, dt=2.0, bcs=bcs)
    finish(flow, 100)
    steady = el.NavierStokesProblem(mesh, nu=0.05, bcs=bcs)
    assert distance(steady.solve()[0], flow.u) < 1e-8
    assert flow.force(left) == pytest.approx(steady.force(left), abs=1e-8)


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4"])
@pytest.mark.parametrize("dt", [0.02, 0.1])
@pytest.mark.parametrize("element", ["EL", "E3", "E5"])
def test_loose_solves_add_little_to_the_schemes_error(element, scheme, dt, monkeypatch):
    def final(dt):
        finish(flow := stirred(mesh, dt, element=element, scheme=scheme), 0.6)
        return flow.u

    mesh = meshes.square(3)
    loose = final(dt)
    monkeypatch.setattr(stepper.SCHEMES[scheme], "solve_tolerance", 1e-12)
    tight, finer = final(dt), final(dt / 4)
    assert 0 < distance(loose, tight) < 0.1 * distance(tight, finer)


@pytest.mark.parametrize("name", ["vortex_version_1", "vortex_optional_names"])
def test_kept_checkpoints_of_a_run_still_resume(name):
    """The files hold `moving_vortex(meshes.plain_square(2), 0.05)` at t = 0.2.

    They must never be written anew. Release 0.1 wrote the first, and 0.2 the second with BDF3.
    """
    mesh = meshes.plain_square(2)
    for scheme in ORDERS:
        fresh, resumed = (moving_vortex(mesh, 0.05, scheme=scheme) for _ in range(2))
        state = SimpleNamespace(fields=resumed.fields, clock=resumed.clock)
        el.read_checkpoint(DATA / f"{name}.checkpoint", state)
        resumed.clock = state.clock
        assert [len(finish(flow, 0.3)) for flow in (fresh, resumed)] == [6, 2]
        assert distance(fresh.u, resumed.u) < 5e-3


def warm_vortex(scheme="bdf2"):
    mesh = meshes.plain_square(2)
    T = el.Scalar(mesh, 0.1, values=[(left, 1.0)], initial=lambda x: 1 - x[0])
    options = {
        "f": ufl.as_vector([0, T]),
        "scalars": [T],
        "terms": lambda u, v: u[0] * v[1] * ufl.dx,
    }
    return moving_vortex(mesh, 0.05, element="E3", scheme=scheme, **options), T


@pytest.mark.parametrize(("name", "scheme"), [("warm_vortex", "bdf2"), ("release_0_4", "esdirk4")])
def test_kept_checkpoint_with_a_scalar_still_resumes(name, scheme):
    """Releases 0.3 and 0.4 wrote these, from `warm_vortex` at t = 0.2. Never write them anew."""
    (fresh, T), (resumed, resumed_T) = warm_vortex(scheme), warm_vortex(scheme)
    el.read_checkpoint(DATA / f"{name}.checkpoint", resumed)
    assert resumed.t == 0.2
    for until, steps in (0.2, [4, 0]), (0.3, [2, 2]):
        assert [len(finish(flow, until)) for flow in (fresh, resumed)] == steps
        gaps = map(distance, (fresh.u, fresh.p, T), (resumed.u, resumed.p, resumed_T))
        assert np.all(
            np.array([*gaps]) < [5e-3, 2e-2, 5e-3]
        )  # the scheme's error, as in the test above


def test_a_checkpoint_holds_no_counter_of_the_solver():
    flow = moving_vortex(meshes.square(2), 0.05)
    finish(flow, 0.2)
    names = {name.removeprefix("optional ").rstrip(" 01") for name in flow.clock}
    assert names == {"time", "steps", "stage", "age", "dt", "longest", "scale"}


def test_a_run_goes_on_on_another_mesh():
    def run(mesh, t0, u0, initial):
        T = el.Scalar(mesh, 0.1, values=[(left, 1.0)], initial=initial, degree=4)
        bcs = [el.Velocity(everywhere, vortex), el.Slip(top), el.Slip(bottom)]
        options = {"element": "E3", "scheme": "esdirk4", "scalars": [T]}
        flow = el.UnsteadyNavierStokesProblem(
            mesh, nu=0.05, dt=0.05, t0=t0, bcs=bcs, u0=u0, **options
        )
        finish(flow, t0 + 0.1)
        return flow.u, T

    first = run(meshes.square(5), 0.0, vortex, lambda x: 1 - x[0] ** 2)
    u, T = run(meshes.square(6, seed=3), 0.1, *first)
    _, unmoved = run(first[0].function_space.mesh, 0.1, *first)
    points = np.random.default_rng(0).random((10, 2))
    assert error(u, lambda x: vortex(x, 0.2)) < 1e-3
    np.testing.assert_allclose(el.evaluate(T, points), el.evaluate(unmoved, points), atol=2e-3)
    with pytest.raises(ValueError, match="must be a scalar"):
        el.Scalar(meshes.square(2), initial=u)
