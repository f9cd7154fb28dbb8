"""Scalars that are stepped in time with a flow."""

from itertools import pairwise

from mpi4py import MPI

import heat
import meshes
import numpy as np
import pytest
import ufl
from support import bottom, error, everywhere, left, rate, right, sample, top

import dolfinx_el as el


def amount(T):
    mesh = T.function_space.mesh
    _, weights, values = sample(T, mesh)
    return mesh.comm.allreduce(values @ weights)


def finish(flow, until):
    list(flow.run(until, progress=False))
    return flow


def heated(mesh, dt, **options):
    """A flow that starts smoothly, with buoyancy, a drag that holds T, and a reaction."""
    T = el.Scalar(mesh, 0.05, values=[(left, lambda x, t: np.sin(3 * t) ** 4 * (1 + x[1]))])
    T.source = -T * T
    lid = el.Velocity(top, lambda x, t: (4 * np.sin(3 * t) ** 4 * x[0] * (1 - x[0]), 0))
    options |= {"nu": 0.05, "dt": dt, "bcs": [lid], "scalars": [T]}
    flow = el.UnsteadyNavierStokesProblem(
        mesh, (0, 5 * T), terms=lambda u, v: (1 + T) * ufl.dot(u, v) * ufl.dx, **options
    )
    return flow, T


@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("esdirk4", 4), ("midpoint", 2)])
def test_all_fields_have_the_order_of_the_scheme(scheme, order):
    mesh, results = meshes.square(3), []
    for steps in (20, 40, 80):
        flow, T = heated(mesh, 0.4 / steps, scheme=scheme)
        results.append((finish(flow, 0.4).u, flow.p, T))
    gaps = [[el.norm(a - b) for a, b in zip(*pair, strict=True)] for pair in pairwise(results)]
    # The lid's own acceleration, which sets the pressure, is of second order in every scheme.
    assert np.all(rate(*gaps) > np.array([order, 2, order]) - 0.25)


def test_rolls_grow_at_the_exact_rate_across_a_periodic_seam():
    mesh = meshes.build(*meshes.grid(12, 6, (2.0, 1.0)))
    computed, exact = heat.growth_rates(mesh, 2000, 0.005)
    assert computed == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("dt", [0.02, 0.4, 0.41, 0.5])
def test_a_stratified_fluid_over_a_curved_bump_stays_at_rest(dt):
    """At the longer steps, a buoyancy that is only predicted would blow up from round-off."""
    flow, T = heat.stratified(heat.over_a_bump(4), 10, dt)
    for _ in range(30):
        flow.step()
        assert el.norm(flow.u) < 1e-12
    assert error(T, lambda x: x[1]) < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_stirred_box_keeps_a_total_and_a_uniform_scalar(seed):
    owners = list(meshes.PARTITIONS.values())[seed + 1]
    mesh = meshes.square(4, seed, middles=meshes.wavy, owners=owners, ghosts=bool(seed % 2))
    blob = el.Scalar(mesh, 0.0, initial=lambda x: 1.0 * (x[0] + x[1] < 0.8))
    even, before = el.Scalar(mesh, 0.0, initial=3.0), amount(blob)
    bcs = [el.Velocity(top, lambda x: (4 * x[0] * (1 - x[0]), 0))]
    options = {"nu": 0.01, "dt": 0.05, "bcs": bcs, "element": "EQ", "scalars": [blob, even]}
    flow = el.UnsteadyNavierStokesProblem(mesh, heat.buoyancy(blob, 3), **options)
    for flow.dt in np.random.default_rng(seed).uniform(0.03, 0.06, 12):
        flow.step()
    assert error(flow.u) > 0.05
    assert amount(blob) == pytest.approx(before, rel=1e-12)
    assert error(even, lambda x: 3.0) < 1e-12


def test_a_seam_is_like_any_other_edge():
    """A sharp front is carried alike, wherever the periodic mesh is cut open."""
    points, cells = meshes.grid(4, jitter=0)
    is_left = points[cells, 0].mean(axis=1) < 0.5
    doubled = np.vstack([points, np.add(points, [1, 0])])
    cut = np.where(is_left[:, None], cells + len(points), cells)
    doubled, numbers = np.unique(doubled, axis=0, return_inverse=True)
    probes, results = np.random.default_rng(0).uniform(0.5, 1, (10, 2)), []
    for mesh, start in (meshes.build(points, cells), 0), (meshes.build(doubled, numbers[cut]), 0.5):
        T = el.Scalar(mesh, 0.0, initial=lambda x: np.sin(2 * np.pi * x[0] + x[1]) ** 9)
        bcs = [el.Velocity(bottom, (1, 0)), el.Velocity(top, (1, 0))]
        bcs.append(el.Periodic(lambda x, start=start: np.isclose(x[0], start), (1, 0)))
        options = {"nu": 1.0, "dt": 0.2, "bcs": bcs, "u0": (1, 0), "scalars": [T]}
        finish(el.UnsteadyNavierStokesProblem(mesh, **options), 1.0)
        results.append(el.evaluate(T, probes))
    np.testing.assert_allclose(*results, atol=1e-9)


def test_fluid_may_enter_where_no_value_is_given():
    mesh = meshes.square(5)
    T = el.Scalar(mesh, 0.0, initial=lambda x: np.sin(9 * x[0] + 5 * x[1]))
    options = {"nu": 1.0, "dt": 0.1, "u0": (1, 0), "scalars": [T]}
    flow = el.UnsteadyNavierStokesProblem(mesh, bcs=[el.Velocity(everywhere, (1, 0))], **options)
    assert max(error(T) for _ in flow.run(6.0, progress=False)) < 1


def test_fluxes_balance_the_change_of_the_total():
    mesh = meshes.square(4)
    T = el.Scalar(mesh, 0.05, values=[(left, lambda x, t: t)], fluxes=[(top, -0.3)], source=0.5)
    options = {"nu": 1.0, "dt": 0.02, "u0": (1, 0), "scalars": [T]}
    flow = el.UnsteadyNavierStokesProblem(mesh, bcs=[el.Velocity(everywhere, (1, 0))], **options)
    totals = [amount(T) for _ in flow.run(0.3, progress=False)]
    change = np.dot([0.5, -2, 1.5], totals[-3:]) / 0.02
    assert T.flux(top) == pytest.approx(-0.3, abs=1e-12)
    assert change + T.flux(left) + T.flux(right) + T.flux(top) == pytest.approx(0.5, abs=1e-6)


def test_the_tolerance_follows_a_scalar_in_a_fluid_at_rest():
    mesh, errors = meshes.square(3), []
    for tolerance in (1e-3, 1e-6):
        T = el.Scalar(mesh, initial=1e-9, source=lambda x, t: -1e-8 * np.sin(10 * t))
        options = {"nu": 1.0, "dt": 0.5, "tolerance": tolerance, "scalars": [T]}
        finish(el.UnsteadyNavierStokesProblem(mesh, **options), 0.5)
        errors.append(error(T, lambda x: 1e-9 * np.cos(5)) / 1e-9)
    assert errors[0] < 0.03
    assert errors[1] < errors[0] / 30


def test_a_restart_on_another_rank_count_gives_the_unbroken_run(folder):
    flow, T = heated(meshes.square(3), 0.02, tolerance=1e-3)
    finish(flow, 0.2)
    el.write_checkpoint(folder / "run", flow)
    alone = meshes.build(*meshes.grid(3), MPI.COMM_SELF, seed=1)
    again, other = heated(alone, 0.02, tolerance=1e-3)
    el.read_checkpoint(folder / "run", again)
    assert other.flux(left) == pytest.approx(T.flux(left), rel=1e-10)
    probes = np.random.default_rng(0).random((10, 2))
    np.testing.assert_allclose(
        el.evaluate(again.p, probes), el.evaluate(flow.p, probes), atol=1e-12
    )
    finish(flow, 0.3), finish(again, 0.3)
    for whole, resumed in (flow.u, again.u), (T, other):
        np.testing.assert_allclose(
            el.evaluate(resumed, probes), el.evaluate(whole, probes), atol=1e-5
        )
    with pytest.raises(ValueError, match="other fields"):
        el.read_checkpoint(folder / "run", el.UnsteadyNavierStokesProblem(alone, nu=1.0, dt=0.1))
