"""The eigenvalues of steady flows: against published values, dense solves and time steps."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import scipy.linalg
import stability_cases
import ufl
from dolfinx import fem
from stability import Peer
from support import bottom, divergence_ratio, everywhere, left, right, top

import dolfinx_el as el
from benchmarks import published
from dolfinx_el.solvers.assembly.reduced import integrate
from dolfinx_el.solvers.stability import search


def dense_eigenvalues(problem):
    """All eigenvalues with Im λ ≥ 0, rightmost first, from differences of the residual itself."""
    equations = problem._equations
    x, comm = equations.values(), equations.comm
    counts = comm.allgather(len(equations.row_weights))
    start = sum(counts[: comm.rank])
    J, M = [], []
    for unit in np.eye(sum(counts))[:, start : start + counts[comm.rank]]:
        v = equations.expand(unit * equations.row_weights)
        change = (equations.left_side(x + 1e-6 * v) - equations.left_side(x - 1e-6 * v)) / 2e-6
        for matrix, local in (J, change), (M, equations.mass(v)):
            matrix.append(np.concatenate(comm.allgather(equations.reduce(local))))
    equations.move_to(x, 0.0)
    values = scipy.linalg.eigvals(-np.array(J), np.array(M))
    values = values[np.isfinite(values) & (values.imag > -1e-7 * abs(values))]
    return values[np.argsort(-values.real)]


def random_flow(seed, partition="strips"):
    """A stirred, buoyant flow with a growth term, on curved cells or between periodic sides."""
    rng = np.random.default_rng(seed)
    middles = meshes.wavy if seed % 2 else None
    mesh = meshes.square(3, seed, middles=middles, owners=meshes.PARTITIONS[partition])
    nu, kappa = (fem.Constant(mesh, value) for value in 10 ** rng.uniform(-2, -0.5, 2))
    gravity = fem.Constant(mesh, rng.normal(size=2))
    drag = fem.Constant(mesh, rng.normal(size=(2, 2)))
    T = el.Scalar(mesh, kappa, [(bottom, 1.0), (top, 0.0)])
    bcs = [el.Velocity(top, (1, 0))] if seed % 2 else [el.Periodic(left, (1, 0))]
    problem = el.NavierStokesProblem(
        mesh,
        gravity * T,
        nu=nu,
        rho=rng.uniform(0.5, 2),
        bcs=bcs,
        element="EQ",
        scalars=[T],
        terms=lambda u, v: ufl.dot(drag * u, v) * ufl.dx,
    )
    problem.solve()
    return problem


def product(a, b, rho):
    """∫ ρ ū·u + T̄ T of two modes."""

    def real(a, b):
        return integrate((rho * ufl.dot(a.u, b.u) + a.scalars[0] * b.scalars[0]) * ufl.dx)

    parts = np.array([[real(first, second) for second in b] for first in a])
    return np.array([1, -1j]) @ parts @ np.array([1, 1j])


def test_poiseuille_flow_has_orr_and_sommerfelds_eigenvalue():
    problem = stability_cases.poiseuille(6, 16)
    problem.solve()
    (value,), (mode,) = problem.eigenvalues()
    assert abs(value - published.POISEUILLE_EIGENVALUE) < 1e-6
    assert max(divergence_ratio(mode.real.u), divergence_ratio(mode.imag.u)) < 1e-10


@pytest.mark.parametrize("seed", range(8))
def test_no_eigenvalue_of_a_random_flow_is_missed(seed):
    problem = random_flow(seed, list(meshes.PARTITIONS)[seed // 2])
    exact = dense_eigenvalues(problem)
    for k in 1, 3 + seed:
        assert problem.eigenvalues(k)[0] == pytest.approx(exact[:k], rel=1e-5)
    for near in 0, -3 + 2j, exact[2]:
        nearest = exact[np.argsort(abs(exact - near))[:3]]
        assert problem.eigenvalues(3, near=near)[0] == pytest.approx(nearest, rel=1e-5)


@pytest.mark.parametrize("frequency", [0, 1e2, 1e5])
def test_a_fast_unstable_mode_behind_many_slow_stable_ones_is_found(frequency):
    """Two scalars that turn into each other have the eigenvalues 20 − 2π² ± iω."""
    mesh = meshes.square(6)
    a, b = (el.Scalar(mesh, 1.0, [(everywhere, 0.0)], degree=3) for _ in range(2))
    omega = fem.Constant(mesh, float(frequency))
    a.source, b.source = 20 * a + omega * b, 20 * b - omega * a
    problem = el.NavierStokesProblem(mesh, nu=1e-4, scalars=[a, b])
    problem.solve()
    (value,), _ = problem.eigenvalues()
    assert value == pytest.approx(20 - 2 * np.pi**2 + 1j * frequency, abs=1e-3)


@pytest.mark.parametrize("near", [None, 1j])
def test_a_multiple_eigenvalue_comes_as_often_as_it_has_modes(near):
    mesh = meshes.square(4)
    scalars = [el.Scalar(mesh, 1.0, [(everywhere, 0.0)]) for _ in range(3)]
    problem = el.NavierStokesProblem(mesh, nu=10.0, scalars=scalars)
    problem.solve()
    values, modes = problem.eigenvalues(4, near=near)
    assert values / np.pi**2 == pytest.approx([-2, -2, -2, -5], rel=0.03)
    centres = [[el.evaluate(T, [[0.5, 0.5]])[0] for T in mode.real.scalars] for mode in modes[:3]]
    assert np.linalg.cond(np.squeeze(centres)) < 100


@pytest.mark.parametrize(("time", "degree"), [(1e-6, 1e8), (1e5, 1e-8)])
def test_the_units_of_time_and_temperature_do_not_matter(time, degree):
    def eigenvalues(time, degree):
        mesh = meshes.square(4)
        T = el.Scalar(mesh, 0.02 * time, [(left, degree), (right, 0.0)])
        f = fem.Constant(mesh, (0.0, time**2 / degree)) * T
        problem = el.NavierStokesProblem(mesh, f, nu=0.01 * time, element="EQ", scalars=[T])
        problem.solve()
        return problem.eigenvalues(4)[0] / time

    assert eigenvalues(time, degree) == pytest.approx(eigenvalues(1.0, 1.0), rel=1e-7)


def test_a_slow_scalar_in_a_viscous_fluid_is_resolved():
    mesh = meshes.square(8)
    T = el.Scalar(mesh, 1e-7, [(everywhere, 0.0)])
    problem = el.NavierStokesProblem(mesh, nu=1.0, element="EQ", scalars=[T])
    problem.solve()
    assert problem.eigenvalues()[0] == pytest.approx([-2e-7 * np.pi**2], rel=1e-3)


def test_a_tiny_problem_gives_all_its_eigenvalues_and_no_more():
    problem = el.NavierStokesProblem(meshes.square(2), nu=0.01, bcs=[el.Velocity(top, (1, 0))])
    problem.solve()
    exact = dense_eigenvalues(problem)
    assert problem.eigenvalues(len(exact))[0] == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match=r"has only|from 1 to"):
        problem.eigenvalues(len(exact) + 1)


@pytest.mark.parametrize("near", [None, -1 + 1j])
def test_adjoint_modes_are_biorthonormal_to_the_direct_ones(near):
    problem = random_flow(3)
    values, modes = problem.eigenvalues(4, near)
    same, adjoints = problem.eigenvalues(3, near, adjoint=True)
    assert same == pytest.approx(values[:3])
    assert values.imag.any()
    rho = fem.Constant(problem.V.mesh, problem.rho)
    products = np.array([[product(z, x, rho) for x in modes] for z in adjoints])
    assert products == pytest.approx(np.eye(3, 4), abs=1e-5)
    assert product(modes[0], modes[0], rho) == pytest.approx(1, rel=1e-5)


def test_a_mode_evolves_in_time_as_its_eigenvalue_says_with_its_pressure():
    mesh = meshes.square(4)
    settings = {"nu": 0.01, "rho": 2.0, "bcs": [el.Velocity(top, (1, 0))], "element": "EQ"}
    problem = el.NavierStokesProblem(mesh, **settings)
    u, p = problem.solve()
    force = problem.force(top)
    values, modes = problem.eigenvalues(4)
    assert problem.force(top) == pytest.approx(force, rel=1e-14)
    index = np.flatnonzero(values.imag)[0]
    value, (real, imag) = values[index], modes[index]
    flow = el.UnsteadyNavierStokesProblem(
        mesh, dt=0.05, u0=u + 1e-5 * real.u, scheme="esdirk4", **settings
    )
    list(flow.run(1.0, progress=False))
    a, b = (fem.Constant(mesh, part) for part in (np.exp(value).real, np.exp(value).imag))
    for change, parts in (flow.u - u, (real.u, imag.u)), (flow.p - p, (real.p, imag.p)):
        expected = 1e-5 * (a * parts[0] - b * parts[1])
        assert el.norm(change - expected) < 1e-3 * el.norm(expected)


def test_a_search_that_is_cut_short_raises_and_gives_no_verdict(monkeypatch):
    monkeypatch.setattr(search, "_MOST_VECTORS", 15)
    with pytest.raises(RuntimeError, match="not settled"):
        random_flow(0).eigenvalues(8)


def test_bad_calls_are_refused():
    mesh = meshes.square(3)
    drag, nu = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    problem = el.NavierStokesProblem(mesh, nu=nu, terms=lambda u, v: drag * ufl.dot(u, v) * ufl.dx)
    with pytest.raises(RuntimeError, match="no flow yet"):
        problem.eigenvalues()
    problem.solve()
    for k in 0, 1.5, 10**6:
        with pytest.raises(ValueError, match="must be an integer"):
            problem.eigenvalues(k)
    for near in "1j", np.nan:
        with pytest.raises(ValueError, match="finite"):
            problem.eigenvalues(near=near)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="between ranks"):
            problem.eigenvalues(1 + MPI.COMM_WORLD.rank)
    for constant in drag, nu:
        constant.value = 2.0
        with pytest.raises(RuntimeError, match="Solve again"):
            problem.eigenvalues()
        constant.value = 1.0


@pytest.mark.serial
def test_the_cylinders_unstable_mode_is_found_behind_its_slow_wake():
    """Taylor–Hood elements find it from a hint. Dozens of stable modes converge before it shows."""
    mesh = stability_cases.cylinder_mesh(10)
    problem, reynolds = stability_cases.cylinder(mesh)
    reynolds.value = 55
    problem.solve()
    outlet = stability_cases.at(0, stability_cases.DOWNSTREAM)
    peer = Peer(mesh, 4, stability_cases.stream, outlet)
    peer.solve(55)
    (value,), _ = problem.eigenvalues()
    assert value.real > 0
    assert value == pytest.approx(peer.eigenpair(0.74j)[0], abs=5e-3)
