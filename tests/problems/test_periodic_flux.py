"""A given net flow through periodic sides, and the mean pressure gradient that it takes."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import bottom, distance, error, everywhere, left, right, top

import dolfinx_el as el


def poiseuille(x):
    return np.array([6 * x[1] * (1 - x[1]), 0 * x[1]])


@pytest.mark.parametrize(
    ("kind", "element"), [(el.StokesProblem, "E3"), (el.NavierStokesProblem, "EQ")]
)
def test_poiseuille_flow_has_its_flux_and_its_exact_gradient(kind, element):
    mesh, nu, rho = meshes.square(3, owners=meshes.PARTITIONS["idle first rank"]), 0.05, 2.0
    flux = fem.Constant(mesh, 0.0)
    bcs = [el.Periodic(right, (-1, 0), flux=flux)]
    problem = kind(mesh, nu=nu, rho=rho, bcs=bcs, element=element)
    for flux.value in (-1.0, 0.3):
        u, p = problem.solve()
        q = -float(flux)
        assert el.flux(u, right) == pytest.approx(q, rel=1e-13)
        assert error(u, lambda x, q=q: q * poiseuille(x)) + error(p) < 1e-10
        assert problem.pressure_gradient() == pytest.approx([-12 * rho * nu * q, 0], rel=1e-10)
        assert problem.force(bottom) == pytest.approx([6 * rho * nu * q, 0], abs=1e-10)
    assert el.norm(problem.error_indicators()) < 1e-8


@pytest.mark.parametrize(
    ("element", "seed"), [("EL", 0), ("EL", 1), ("EL", 2), ("EQ", 3), ("EQ", 1), ("sBDFM", 2)]
)
def test_a_given_flux_is_the_flow_that_its_gradient_drives(element, seed):
    """A channel or a torus with random obstacles, one of which the seam may cut."""
    rng = np.random.default_rng(seed)
    holes = np.array([(2, 2), (rng.choice([0, 4]), 4)])
    holes = np.vstack([holes, holes[holes[:, 0] == 0] + (5, 0)])

    def keep(x, y):
        return np.abs(np.column_stack([x, y])[:, None] * 6 - 0.5 - holes).max(axis=2).min(1) > 0.1

    points, cells = meshes.grid(6, keep=keep, seed=seed)
    mesh = meshes.build(points, cells, seed=seed, owners=meshes.PARTITIONS["scattered"])
    fluxes = [[0.3], [0.3, -0.2], [None, 0.4]][seed % 3]
    sides = list(zip([left, bottom], [(1, 0), (0, 1)], fluxes, strict=False))

    def force(x, gradient=(0, 0)):
        return np.sin(2 * np.pi * x[1]) - gradient[0], x[0] - gradient[1]

    given = el.StokesProblem(mesh, force, bcs=[el.Periodic(*s) for s in sides], element=element)
    u, p = given.solve()
    for where, _, flux in sides:
        assert flux is None or el.flux(u, where) == pytest.approx(-flux, rel=1e-12)
    gradient, free = given.pressure_gradient(), [el.Periodic(*s[:2]) for s in sides]
    driven = el.StokesProblem(mesh, lambda x: force(x, gradient), bcs=free, element=element)
    assert max(map(distance, (u, p), driven.solve())) < 1e-9

    def obstacle(x):
        return np.abs(x[:2] - 2.5 / 6).max(axis=0) < 0.1

    assert given.force(obstacle) == pytest.approx(driven.force(obstacle), rel=1e-8)


def test_curved_cells_keep_the_flux_and_balance_the_gradient():
    mesh = meshes.square(3, middles=meshes.wavy)
    problem = el.StokesProblem(mesh, bcs=[el.Periodic(left, (1, 0), flux=1)], element="E3")
    u, _ = problem.solve()
    assert el.flux(u, right) == pytest.approx(1, rel=1e-13)
    assert problem.pressure_gradient() == pytest.approx([-12, 0], rel=1e-3)
    walls = problem.force(bottom) + problem.force(top)
    assert walls == pytest.approx(-problem.pressure_gradient(), abs=1e-9)


def test_a_flux_makes_the_flow_between_slip_walls_unique():
    bcs = [el.Slip(everywhere), el.Periodic(left, (1, 0), flux=0.3)]
    problem = el.StokesProblem(meshes.square(3), (2.0, 0), bcs=bcs)
    assert error(problem.solve()[0], lambda x: np.array([[0.3], [0]])) < 1e-12
    assert problem.pressure_gradient() == pytest.approx([2, 0])


@pytest.mark.parametrize("scheme", ["bdf2", "midpoint"])
def test_a_plug_flow_that_varies_in_time_takes_its_acceleration(scheme):
    mesh = meshes.square(3)
    time = fem.Constant(mesh, 0.0)
    for flux in (np.sin, lambda x, t: np.sin(t), ufl.sin(time)):
        bcs = [el.Slip(everywhere), el.Periodic(left, (1, 0), flux=flux)]
        flow = el.UnsteadyNavierStokesProblem(
            mesh, nu=0.1, rho=2.0, dt=0.05, bcs=bcs, scheme=scheme, time=time
        )
        for t in flow.run(0.6, progress=False):
            assert el.flux(flow.u, right) == pytest.approx(np.sin(t), rel=1e-12)
        assert flow.pressure_gradient() == pytest.approx([-2 * np.cos(0.6), 0], rel=2e-3)
        assert error(flow.p) < 1e-9


def test_a_restart_keeps_the_flux_and_the_gradient(tmp_path):
    mesh = meshes.square(3)
    path = mesh.comm.bcast(tmp_path) / "flux.checkpoint"

    def make():
        bcs = [el.Periodic(left, (1, 0), flux=lambda t: 1 + t)]
        return el.UnsteadyNavierStokesProblem(mesh, nu=0.05, dt=0.05, bcs=bcs, element="EQ")

    first, second = make(), make()
    assert el.flux(first.u, right) == pytest.approx(1, rel=1e-12)
    list(first.run(0.2, progress=False))
    el.write_checkpoint(path, first)
    el.read_checkpoint(path, second)
    assert second.pressure_gradient() == pytest.approx(first.pressure_gradient(), rel=1e-8)
    first.step(), second.step()
    assert el.flux(second.u, right) == pytest.approx(1.25, rel=1e-12)
    # The restart has another LU, so the runs differ by the solves' tolerance, and ∇p by that / dt.
    assert distance(first.u, second.u) < 1e-5
    assert second.pressure_gradient() == pytest.approx(first.pressure_gradient(), abs=1e-5 / 0.05)


def test_what_a_flux_cannot_do_is_refused_by_name():
    mesh = meshes.ruled(4, lines=[(0, 0.5)])
    dam = el.Velocity(meshes.facets(mesh, lambda x: np.isclose(x[0], 0.5)), (0, 0))
    given = el.Periodic(left, (1, 0), flux=1.0)
    for message, options in {
        "Walls block": {"bcs": [dam, given]},
        "beside a Pressure or Traction": {"bcs": [given, el.Traction(top)]},
        "one Periodic condition for each": {"bcs": [given, el.Periodic(right, (-1, 0))]},
        "only with the default method": {"bcs": [given], "method": "saddle-point"},
        "one number": {"bcs": [el.Periodic(left, (1, 0), ufl.SpatialCoordinate(mesh)[1])]},
        "must be a scalar": {"bcs": [el.Periodic(left, (1, 0), (1, 0))]},
        "has no time": {"bcs": [el.Periodic(left, (1, 0), lambda t: t)]},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            el.StokesProblem(mesh, **options).solve()
    with pytest.raises(ValueError, match="`flux` only in StokesProblem"):
        el.BiharmonicProblem(mesh, 1.0, bcs=[given])
    with pytest.raises(ValueError, match="zero"):
        el.StokesEigenproblem(mesh, bcs=[given]).solve(1)
    (problem := el.StokesProblem(mesh, bcs=[given])).solve()
    with pytest.raises(ValueError, match="shape_derivative cannot account for the `flux`"):
        problem.shape_derivative(lambda u, p: p * ufl.dx)


def test_two_separate_slip_channels_follow_their_flux_in_time():
    mesh = meshes.build(*meshes.grid(4, 5, keep=lambda x, y: abs(y - 0.5) > 0.05))
    bcs = [el.Slip(everywhere), el.Periodic(left, (1, 0), flux=lambda t: 1 + t)]
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=0.1, dt=0.1, bcs=bcs)
    for t in flow.run(0.3, progress=False):
        assert el.evaluate(flow.u, (0.3, 0.2)) == pytest.approx([(1 + t) / 0.8, 0], abs=1e-8)
    with pytest.raises(ValueError, match="not unique"):
        el.StokesProblem(mesh, bcs=[bcs[0], el.Periodic(left, (1, 0), flux=1.0)])


@pytest.mark.parametrize("owners", meshes.PARTITIONS)
def test_the_gradient_in_time_does_not_depend_on_the_partition(owners):
    answers = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = meshes.square(3, comm=comm, owners=meshes.PARTITIONS[owners])
        bcs = [el.Periodic(left, (1, 0), flux=0.3)]
        flow = el.UnsteadyNavierStokesProblem(
            mesh, lambda x, t: (t * x[1], np.sin(2 * np.pi * x[0])), nu=0.02, dt=0.05, bcs=bcs
        )
        answers.append(
            [[*flow.pressure_gradient(), *flow.force(top)] for _ in flow.run(0.3, False)]
        )
    assert np.abs(answers[0]).max() > 0.01
    np.testing.assert_allclose(*answers, atol=1e-10)
