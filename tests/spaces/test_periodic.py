"""Periodic flows and plates, against exact solutions and against a dense null space."""

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from definition import BrokenSpace, rank, same_span
from dolfinx import fem
from scipy.linalg import null_space
from support import (
    VELOCITY_ELEMENTS,
    at,
    bottom,
    distance,
    divergence_ratio,
    error,
    everywhere,
    left,
    rate,
    right,
    sample,
    solve_by_both_methods,
    top,
)

import dolfinx_el as el

ALONG = el.Periodic(left, (1, 0))
TORUS = [ALONG, el.Periodic(top, (0, -1))]
K = 2 * np.pi


def parabola(x):
    return np.array([x[1] * (1 - x[1]) / 2, 0 * x[1]])


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_body_force_drives_a_channel(element):
    options = {"nu": 0.25, "rho": 2.0, "bcs": [ALONG], "element": element}
    problem, u, _ = solve_by_both_methods(meshes.square(16), (3.0, 0.0), **options)
    assert el.flux(u, right) == pytest.approx(3 / (12 * 0.5), rel=0.01)
    assert el.flux(u, left) == pytest.approx(-el.flux(u, right), rel=1e-12)
    assert problem.force(everywhere) == pytest.approx([3, 0], abs=1e-10)
    rise = np.diff(el.evaluate(el.stream_function(u), [(0.3, 0), (0.3, 1)]))
    assert rise == pytest.approx(el.flux(u, right))


@pytest.mark.parametrize(("element", "orders"), [("EL", [1.85, 0.9]), ("EQ", [2.8, 1.8])])
@pytest.mark.parametrize("method", ["divergence-free", "iterative"])
def test_rates_of_a_wave_along_the_period(method, element, orders):
    def exact(x):
        return np.exp(x[1]) * np.array([np.sin(K * x[0] + 1), -K * np.cos(K * x[0] + 1)])

    def pressure(x):
        return np.cos(K * x[0]) * x[1]

    def force(x):
        return (K**2 - 1) * exact(x) + [-K * np.sin(K * x[0]) * x[1], np.cos(K * x[0])]

    errors, bcs = [], [el.Velocity(everywhere, exact), ALONG]
    for n in (8, 32):
        options = {"bcs": bcs, "element": element, "method": method}
        u, p = el.StokesProblem(meshes.square(n), force, **options).solve()
        errors.append([error(u, exact), error(p, pressure)])
    assert np.all(rate(*errors) / 2 > orders)


@pytest.mark.serial
@pytest.mark.parametrize("element", ["EL", "EQ", "MTW"])
@pytest.mark.parametrize("n", [1, 3])
def test_bases_on_a_torus_span_the_null_spaces_that_define_them(n, element):
    broken = BrokenSpace(meshes.square(n, seed=n))
    V, space = el.functionspace(broken.mesh, element), broken.space(element, walls=False)
    space = space @ null_space(broken.seam_jumps(element == "EQ") @ space, rcond=1e-10)
    kernel = space @ null_space(broken.divergence() @ space, rcond=1e-10)
    for free, expected in ((False, space), (True, kernel)):
        basis = broken.basis(V, TORUS, divergence_free=free)
        assert rank(basis) == basis.shape[1]
        assert same_span(basis, expected)


def random_cell(seed, n=6):
    """A unit cell with squares knocked out, alike along opposite sides, and some walls inside."""
    rng = np.random.default_rng(seed)
    kept = rng.random((n, n)) < rng.uniform(0.7, 1.1)
    kept[-1], kept[:, -1] = kept[0], kept[:, 0]
    kept[0, 2] = kept[-1, 2] = kept[2, 0] = kept[2, -1] = True
    return meshes.grid(n, keep=lambda x, y: kept.ravel(), seed=seed)


def brinkman(mesh, element, seed, divergence_free):
    def kind(x):  # of a facet, by its midpoint
        return np.floor(1e3 * np.abs(np.sin(seed + 7 * x[0] + 13 * x[1]))) % 10

    V = el.functionspace(mesh, element)
    facets = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    kinds = kind(dolfinx.mesh.compute_midpoints(mesh, 1, facets).T)
    outer = np.isin(facets, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    walls = np.where(outer, kinds < 7 + seed % 4, kinds < seed % 3)
    bcs = [el.dirichletbc((0, 0), facets[walls], V), *TORUS[: 1 + seed % 2]]
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    L = ufl.inner(ufl.as_vector([x[1] ** 2, x[0]]), v) * ufl.dx
    if divergence_free:
        problem = el.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="t_", divergence_free=True)
        return problem.solve(), problem.pressure()
    Q = fem.functionspace(mesh, ("DG", int(element == "EQ")))
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    blocks = [[a, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]]
    return el.LinearProblem(blocks, [L, None], bcs=bcs, petsc_options_prefix="t_").solve()


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("seed", range(12))
def test_random_cells_on_any_partition_agree_with_a_serial_saddle_point_solve(seed, element):
    points, cells = random_cell(seed)
    probes, owners = points[cells].mean(axis=1), list(meshes.PARTITIONS.values())[seed // 3]
    expected = brinkman(meshes.build(points, cells, MPI.COMM_SELF), element, seed, False)
    mesh = meshes.build(points, cells, seed=seed + 1, ghosts=seed % 5 > 0, owners=owners)
    found = brinkman(mesh, element, seed, True)
    assert divergence_ratio(found[0]) < 1e-10
    for w, other in zip(found, expected, strict=True):
        values = el.evaluate(other, probes)
        assert np.abs(el.evaluate(w, probes) - values).max() < 1e-8 * np.abs(values).max()


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_flow_past_obstacles_does_not_depend_on_where_the_cell_is_cut(element):
    def solve(offset):
        def keep(x, y):
            return np.maximum(*(abs((c + offset) % 1 - 0.5) for c in (x, y))) > 0.25

        points, _ = meshes.grid(8, jitter=0)
        i, j = np.mgrid[:8, :8].reshape(2, -1)
        squares = (9 * i + j)[keep((i + 0.5) / 8, (j + 0.5) / 8), None] + [0, 9, 10, 1]
        mesh = meshes.build(points, np.vstack([squares[:, [0, 1, 2]], squares[:, [0, 2, 3]]]))
        problem = el.StokesProblem(mesh, (1.0, 0.3), bcs=TORUS, element=element)
        probe = (np.array([0.11, 0.83]) - offset) % 1
        fields = [el.evaluate(w, probe) for w in problem.solve()]
        shear = el.evaluate(problem.wall_shear(), (np.array([0.5, 0.75]) - offset) % 1)
        return np.hstack([*fields, problem.force(everywhere), shear])

    assert solve(0.5) == pytest.approx(solve(0), rel=1e-9)
    assert solve(0)[3:5] == pytest.approx([0.75, 0.225])


@pytest.mark.parametrize(("element", "tolerance"), [("EL", 0.04), ("EQ", 1e-3)])
def test_eigenvalues_of_a_torus(element, tolerance):
    values, _ = el.StokesEigenproblem(meshes.square(14), bcs=TORUS, element=element).solve(7)
    assert values[:2] == pytest.approx([0, 0], abs=1e-8)
    assert values[2:] == pytest.approx(K**2 * np.array([1, 1, 1, 1, 2]), rel=tolerance)


@pytest.mark.parametrize(("element", "tolerance"), [("P2+", 0.02), ("P3+", 1e-3)])
def test_periodic_plate(element, tolerance):
    def exact(x):
        return np.sin(np.pi * x[1]) * np.cos(K * x[0] + 1)

    bcs = [el.SimplySupported(everywhere), ALONG]
    problem = el.BiharmonicProblem(
        meshes.square(24), lambda x: 25 * np.pi**4 * exact(x), bcs=bcs, element=element
    )
    assert error(problem.solve(), exact) < tolerance / 2


@pytest.mark.parametrize("family", [("Lagrange", 3, (2,)), ("BDM", 2)])
def test_ordinary_spaces_are_tied_too(family):
    def wave(x):
        return np.array([np.sin(K * x[0] + 1) + x[0], np.cos(K * x[1]) * x[0]])

    W = fem.functionspace(meshes.square(4), family)
    u, v, g = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    g.interpolate(wave)
    forms = ufl.inner(u, v) * ufl.dx, ufl.inner(g, v) * ufl.dx
    w = el.LinearProblem(*forms, bcs=TORUS, petsc_options_prefix="t_").solve()
    along = np.linspace(0.03, 0.97, 8)
    for axis in (0, 1):
        sides = [el.evaluate(w, np.roll([end + 0 * along, along], axis, 0).T) for end in (0, 1)]
        assert sides[0][:, axis] == pytest.approx(sides[1][:, axis], abs=1e-11)
    assert 1e-3 < distance(g, w) < 0.2


def test_temperature_keeps_its_given_values_at_the_seam():
    mesh = meshes.square(4)
    W = fem.functionspace(mesh, ("Lagrange", 2))
    T, s = ufl.TrialFunction(W), ufl.TestFunction(W)
    walls = fem.locate_dofs_geometrical(W, lambda x: bottom(x) | top(x))
    forms = ufl.inner(ufl.grad(T), ufl.grad(s)) * ufl.dx, s * ufl.dx
    bcs = [fem.dirichletbc(2.0, walls, W), ALONG]
    found = el.LinearProblem(*forms, bcs=bcs, petsc_options_prefix="t_").solve()
    assert error(found, lambda x: 2 + parabola(x)[0]) < 1e-12


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        (TORUS, "not unique.*Periodic"),
        ([el.Slip(everywhere), ALONG], "not unique.*Periodic"),
        ([ALONG, el.Velocity(right, (1, 0))], "contradict"),
        ([el.Traction(left), ALONG], "contradict"),
        ([ALONG, el.Slip(everywhere)], "list it first"),
        ([el.Periodic(left, (0.9, 0))], r"vertex \(0, .*no partner at \(0.9, "),
        ([el.Periodic(left, (0, 0))], "shift"),
        ([el.Periodic(left, 1.0)], "shift"),
        ([el.Periodic(lambda x: left(x) & (x[1] < 0.6), (0, 0.5))], "none that faces it"),
    ],
)
def test_refusals(bcs, message):
    with pytest.raises(ValueError, match=message):
        el.StokesProblem(meshes.square(4), bcs=bcs)


def test_a_vertex_without_a_partner_is_named():
    points, cells = meshes.grid(4)
    points[-2, 1] = 0.7
    with pytest.raises(ValueError, match=r"\(0, 0.75\) has no partner at \(1, 0.75\)"):
        el.StokesProblem(meshes.build(points, cells), bcs=[ALONG])


def test_a_pair_may_be_named_from_both_sides():
    bcs = [ALONG, el.Periodic(right, (-1, 0))]
    u, _ = el.StokesProblem(meshes.square(3), (1, 0), bcs=bcs, element="EQ").solve()
    assert error(u, parabola) < 1e-13


def carried_vortex(nu):
    def flow(x, t=0.0):
        a, b = K * (x[0] - t), K * (x[1] - 0.5 * t)
        swirl = np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)])
        return [[1], [0.5]] + np.exp(-2 * K**2 * nu * t) * swirl

    return flow


def mean(u):
    _, weights, values = sample(u, u.function_space.mesh)
    return u.function_space.mesh.comm.allreduce(values @ weights)


@pytest.mark.parametrize(("element", "order"), [("EL", 1.8), ("EQ", 2.7)])
def test_taylor_green_vortex_carried_across_the_seam(element, order):
    exact, errors = carried_vortex(0.01), []
    for n in (10, 20):
        options = {"nu": 0.01, "dt": 0.25 / n, "scheme": "esdirk4", "element": element}
        flow = el.UnsteadyNavierStokesProblem(meshes.square(n), bcs=TORUS, u0=exact, **options)
        list(flow.run(0.25, progress=False))
        errors.append(error(flow.u, lambda x: exact(x, 0.25)))
        assert mean(flow.u) == pytest.approx([1, 0.5], abs=1e-10)
    assert rate(*errors) > order
    assert errors[1] < 0.01


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("convection", ["upwind", "rotational"])
def test_no_flow_can_tell_where_the_seam_is(convection, element):
    """Compare with the same periodic mesh, cut along another line."""

    def answers(cut, owners=None):
        points, cells = meshes.grid(6)
        straight, _ = meshes.grid(6, jitter=0)
        points[:, 0] = np.where(np.isclose(straight[:, 0], 0.5), 0.5, points[:, 0])
        corners = points[cells]
        corners[corners[..., 0].mean(axis=1) < cut, :, 0] += 1
        points, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
        mesh = meshes.build(points, cells, seed=int(4 * cut), owners=owners)

        def wavy(x):
            return 1 + 0.5 * np.sin(K * x[0]), 0

        bcs = [el.Periodic(at(0, cut), (1, 0)), el.Velocity(top, wavy)]
        options = {"bcs": bcs, "element": element, "convection": convection}
        steady = el.NavierStokesProblem(mesh, nu=0.005, **options)
        options |= {"nu": 1e-5, "dt": 0.3, "scheme": "midpoint"}  # which solves to round-off
        flow = el.UnsteadyNavierStokesProblem(mesh, u0=carried_vortex(0), **options)
        for _ in range(2):
            flow.step()
        probes = [(0.52, 0.8), (0.97, 0.3)]
        fields = [el.evaluate(w, probes).ravel() for w in (*steady.solve(), flow.u, flow.p)]
        return np.hstack([*fields, steady.force(top), flow.force(top)])

    assert answers(0.5, meshes.PARTITIONS["scattered"]) == pytest.approx(answers(0), abs=1e-7)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_long_steps_keep_the_stream_in_a_channel_without_friction(element):
    options = {"bcs": [el.Slip(everywhere), ALONG], "u0": carried_vortex(0), "element": element}
    flow = el.UnsteadyNavierStokesProblem(meshes.square(16), nu=1e-6, dt=2.0, **options)
    for _ in range(4):
        flow.step()
        assert mean(flow.u) == pytest.approx([1, 0], abs=1e-12)


def test_own_facet_terms_are_warned_of():
    W = fem.functionspace(meshes.square(3), ("DG", 0))
    c, s = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = c * s * ufl.dx + ufl.jump(c) * ufl.jump(s) * ufl.dS
    with pytest.warns(UserWarning, match="no dS across a Periodic"):
        el.LinearProblem(a, s * ufl.dx, bcs=[ALONG], petsc_options_prefix="t_")
