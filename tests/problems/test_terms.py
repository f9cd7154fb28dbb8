"""Users' own terms in the momentum equation, and data that reads the flow's own velocity."""

from functools import partial

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    Smooth,
    at,
    bottom,
    distance,
    error,
    everywhere,
    left,
    rate,
    right,
    solve_flow,
    top,
)
from ufl import dot, dx, grad, inner, perp

import dolfinx_el as el
from dolfinx_el.solvers.assembly.reduced import integrate

pytestmark = pytest.mark.filterwarnings("error")

ORDERS = {"bdf2": 2, "esdirk4": 4, "midpoint": 2}
CHANNEL, TORUS = (
    [el.Periodic(left, (1, 0))],
    [el.Periodic(left, (1, 0)), el.Periodic(bottom, (0, 1))],
)


def marked(kind, mesh, where):
    dim = 2 if kind == "dx" else 1
    entities = dolfinx.mesh.locate_entities(mesh, dim, where)
    return ufl.Measure(kind, mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, dim, entities, 1))(1)


solved = partial(solve_flow, dt=20.0, until=400)


def forchheimer(u, v):
    return (1 + 3 * ufl.sqrt(dot(u, u) + 1e-20)) * dot(u, v) * dx(degree=4)


@pytest.mark.parametrize("kind", ["divergence-free", "saddle-point", "steady", "unsteady"])
def test_navier_slip_gives_the_exact_profile_and_friction(kind):
    """The marker 1 is also one of those that the convection has on the boundary."""
    mesh, mu, beta = meshes.square(3), 0.5 * 3.0, 4.0
    ds = marked("ds", mesh, lambda x: top(x) | bottom(x))
    problem, u, _ = solved(
        kind,
        mesh,
        (2, 0),
        nu=0.5,
        rho=3.0,
        bcs=[*CHANNEL, el.Slip(top), el.Slip(bottom)],
        element="EQ",
        terms=lambda u, v: beta * dot(u, v) * ds,
    )
    assert error(u, lambda x: np.array([x[1] * (1 - x[1]) / mu + 1 / beta, 0 * x[1]])) < 1e-9
    assert problem.force(top)[0] == pytest.approx(1)


def test_navier_slip_on_a_curved_wall_takes_the_torque():
    """With a slip length of 1 at r = 2, the flow around a turning cylinder has the speed 1/r."""

    def inner_wall(x):
        return np.hypot(x[0], x[1]) < 1.001

    def outer_wall(x):
        return np.hypot(x[0], x[1]) > 1.999

    mesh = meshes.annulus(4, middles=meshes.on_circles(1, 2))
    ds = marked("ds", mesh, outer_wall)
    bcs = [el.Velocity(inner_wall, lambda x: (-x[1], x[0])), el.Slip(outer_wall)]
    problem = el.StokesProblem(
        mesh, bcs=bcs, element="EQ", symmetric_gradient=True, terms=lambda u, v: dot(u, v) * ds
    )
    problem.solve()
    torques = [-problem.torque(inner_wall, (0, 0)), problem.torque(outer_wall, (0, 0))]
    assert torques == pytest.approx([4 * np.pi] * 2, rel=2e-3)


@pytest.mark.parametrize("kind", ["divergence-free", "saddle-point"])
def test_drag_rotation_and_a_load_converge_to_the_exact_flow(kind):
    def f(x):
        u = Smooth.u(x)
        return Smooth.f()(x) + 5 * u + 20 * np.array([-u[1], u[0]]) + [[1], [0]]

    def terms(u, v):
        return (dot(5 * u + 20 * perp(u), v) + v[0]) * dx

    errors, bcs = [], [el.Velocity(everywhere, Smooth.u)]
    for n in (8, 16):
        _, u, p = solved(kind, meshes.refined_square(n), f, bcs=bcs, terms=terms)
        errors.append([error(u, Smooth.u), error(p, Smooth.p)])
    assert np.all(rate(*errors) > [1.8, 0.9])


@pytest.mark.parametrize("kind", ["steady", "unsteady"])
def test_forchheimer_drag_balances_a_strong_force_in_a_periodic_box(kind):
    _, u, _ = solved(kind, meshes.square(3), (310, 0), nu=1, bcs=TORUS, terms=forchheimer)
    assert error(u, lambda x: np.array([[10.0], [0.0]])) < 1e-8


@pytest.mark.parametrize("seed", range(2))
def test_forces_balance_the_load_less_the_terms_in_the_fluid(seed):
    mesh = meshes.build(*meshes.grid(4), seed=seed)
    porous, sticky = marked("dx", mesh, lambda x: x[1] < 0.7), marked("ds", mesh, top)

    def in_fluid(u, v):
        return (1 + dot(u, u)) * dot(u, v) * porous(1, degree=4)

    problem = el.NavierStokesProblem(
        mesh,
        lambda x: (9 * x[1], -1),
        nu=0.1,
        rho=2.0,
        bcs=[el.Slip(top)],
        terms=lambda u, v: in_fluid(u, v) + 0.3 * dot(u, v) * sticky,
    )
    u, _ = problem.solve()
    drag = np.array([integrate(in_fluid(u, fem.Constant(mesh, e))) for e in np.eye(2)])
    assert abs(drag[0]) > 0.01
    assert problem.force(everywhere) == pytest.approx([4.5, -1] - drag, rel=1e-8)


def test_a_screen_on_interior_facets_takes_its_pressure_drop():
    mesh = meshes.plain_square(4)
    dS = marked("dS", mesh, at(0, 0.5))
    bcs = [el.Slip(everywhere), el.Velocity(left, (2, 0)), el.Traction(right)]
    _, u, p = solved(
        "unsteady", mesh, nu=1, bcs=bcs, terms=lambda u, v: 7 * (u[0] * v[0])("+") * dS
    )
    assert error(u, lambda x: np.array([[2.0], [0.0]])) < 1e-9
    assert error(p, lambda x: 14 * (x[0] < 0.5)) < 1e-8


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_gravity_among_the_terms_leaves_the_fluid_at_rest(tolerance):
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3), nu=1e-6, dt=0.1, tolerance=tolerance, terms=lambda u, v: 9.81 * v[1] * dx
    )
    assert len(list(flow.run(1.0, progress=False))) <= 10
    assert error(flow.u) < 1e-13
    assert flow.force(everywhere) == pytest.approx([0, -9.81])


def carreau(u):
    return 0.01 + 0.2 * (1 + 4 * inner(grad(u), grad(u))) ** -0.25


def driven(mesh, dt, **options):
    def f(x, t):
        return 8 * np.sin(3 * t) ** 4 * x[1] ** 2, 0

    return el.UnsteadyNavierStokesProblem(mesh, f, dt=dt, rho=2.0, **options)


def thinning_terms(u, v):
    return 2 * (carreau(u) - 0.01) * inner(grad(u), grad(v)) * dx(degree=4)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ORDERS)
def test_nonlinear_terms_keep_the_schemes_order(scheme):
    mesh, counts = meshes.square(3), (16, 32, 64)
    flows = [driven(mesh, 0.5 / n, nu=0.01, scheme=scheme, terms=thinning_terms) for n in counts]
    for flow in flows:
        list(flow.run(0.5, progress=False))
    gaps = [
        [distance(a.u, b.u), distance(a.p, b.p), np.linalg.norm(a.force(top) - b.force(top))]
        for a, b in (flows[:2], flows[1:])
    ]
    assert np.all(rate(*gaps) > ORDERS[scheme] - 0.2)


@pytest.mark.parametrize("scheme", ["esdirk4", "midpoint"])
def test_a_viscosity_that_reads_the_velocity_is_as_implicit_as_terms(scheme):
    mesh = meshes.square(3)
    by_terms = driven(mesh, 0.05, nu=0.01, scheme=scheme, terms=thinning_terms)
    by_data = driven(mesh, 0.05, nu=0.01, scheme=scheme, symmetric_gradient=False)
    by_data.nu = carreau(by_data.u)
    for flow in (by_terms, by_data):
        list(flow.run(0.5, progress=False))
    assert distance(by_terms.u, by_data.u) < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("by", ["ufl", "function"])
def test_a_force_that_reads_the_velocity_has_the_schemes_order(scheme, by):
    """A Coriolis force turns a uniform stream at a unit rate."""

    def miss(**options):
        flow = el.UnsteadyNavierStokesProblem(
            meshes.square(3), nu=0.1, u0=(1, 0), bcs=TORUS, scheme=scheme, **options
        )
        if by == "ufl":
            flow.f = -perp(flow.u)
        else:
            flow.f = lambda x: tuple(el.evaluate(flow.u, (0.3, 0.4))[::-1] * [1, -1])
        steps = len(list(flow.run(1.0, progress=False)))
        return error(flow.u, lambda x: np.array([[np.cos(1)], [-np.sin(1)]])), steps

    assert rate(miss(dt=1 / 24)[0], miss(dt=1 / 48)[0]) > ORDERS[scheme] - 0.2
    gap, steps = miss(dt=0.5, tolerance=1e-4)
    assert gap < steps * 1e-4


def test_a_run_with_terms_restarts_on_other_ranks(folder):
    flow = driven(meshes.square(3), 0.05, nu=0.01, terms=thinning_terms)
    list(flow.run(0.3, progress=False))
    el.write_checkpoint(folder / "flow.checkpoint", flow)
    other = driven(meshes.square(3, comm=MPI.COMM_SELF), 0.05, nu=0.01, terms=thinning_terms)
    el.read_checkpoint(folder / "flow.checkpoint", other)
    ours, theirs = ([*run.run(0.5, progress=False), *run.force(top)] for run in (flow, other))
    assert ours == pytest.approx(theirs, abs=1e-5)  # what a solve may leave


@pytest.mark.parametrize("kind", [el.StokesProblem, el.NavierStokesProblem, el.StokesEigenproblem])
def test_a_constant_viscosity_may_come_to_vary(kind):
    def answer(problem):
        if kind is el.StokesEigenproblem:
            return problem.solve(2)[0]
        return [error(problem.solve()[0]), *problem.force(top)]

    mesh, bcs = (
        meshes.square(3),
        [] if kind is el.StokesEigenproblem else [el.Velocity(top, (1, 0))],
    )
    changed, fresh = kind(mesh, nu=1, bcs=bcs), kind(mesh, nu=lambda x: 1 + x[0], bcs=bcs)
    answer(changed)
    changed.nu = fresh.nu
    assert answer(changed) == pytest.approx(answer(fresh), rel=1e-8)


@pytest.mark.parametrize(
    ("terms", "kind", "message"),
    [
        (3.0, TypeError, "function of u and v"),
        (lambda u, v: dot(u, v), TypeError, "must return integrals"),
        (lambda u, v: dot(u, u) * dx, ValueError, "linear in v"),
        (lambda u, v: dot(v, v) * dx, ValueError, "linear in v"),
        (lambda u, v: (dot(u, v) + u[0]) * dx, ValueError, "linear in v"),
        (lambda u, v: dot(u, v) * dx + u[0] * dx, ValueError, "linear in v"),
        (lambda u, v: ufl.sin(v[0]) * dx, ValueError, "linear in v"),
        (lambda u, v: dot(ufl.TrialFunction(u.function_space), v) * dx, ValueError, "linear in v"),
        (lambda u, v: dot(u, v) * dx(1), ValueError, "has no tags"),
        (lambda u, v: dot(u, v) * dx(meshes.square(1)), ValueError, "another mesh"),
        (lambda u, v: dot(u, v) * ufl.ds, ValueError, "Periodic"),
        (forchheimer, ValueError, "linear in u"),
        (lambda u, v: dot(grad(u) * u, v) * dx, ValueError, "linear in u"),
        (lambda u, v: ufl.conditional(u[0] > 0, 1, 2) * v[0] * dx, ValueError, "linear in u"),
    ],
)
def test_unusable_terms_are_named(terms, kind, message):
    with pytest.raises(kind, match=message):
        el.StokesProblem(meshes.square(3), bcs=CHANNEL, terms=terms)


def test_what_cannot_account_for_terms_refuses_them():
    mesh, drag = meshes.square(3), lambda u, v: dot(u, v) * dx
    with pytest.raises(ValueError, match="'iterative' takes no `terms`"):
        el.StokesProblem(mesh, method="iterative", terms=drag)
    with pytest.raises(ValueError, match="unique"):
        el.NavierStokesProblem(mesh, nu=1, bcs=TORUS, terms=thinning_terms)
    for problem in (
        el.StokesProblem(mesh, terms=drag),
        el.NavierStokesProblem(mesh, nu=1, terms=drag),
    ):
        with pytest.raises(ValueError, match=r"error_indicators\(\) cannot account for `terms`"):
            problem.error_indicators()
        with pytest.raises(ValueError, match=r"shape_derivative\(\) cannot account for `terms`"):
            problem.shape_derivative(lambda u, p: dot(u, u) * dx)


def test_a_coriolis_force_does_not_fix_the_mean_flow_between_slip_walls():
    def coriolis(u, v):
        return dot(perp(u), v) * dx

    mesh, walls = meshes.square(3), el.Slip(everywhere)
    with pytest.raises(ValueError, match="not unique"):
        el.StokesProblem(mesh, (0, 1), bcs=[walls, *CHANNEL], terms=coriolis)
    bcs = [walls, el.Periodic(left, (1, 0), flux=0.5)]
    u, _ = el.StokesProblem(mesh, (0, 1), bcs=bcs, terms=coriolis).solve()
    assert error(u, lambda x: [[0.5], [0]]) < 1e-12


@pytest.mark.parametrize(
    ("element", "middles"), [("EL", None), ("EQ", None), ("EQ", meshes.partly_curved), ("E3", None)]
)
def test_a_viscosity_among_the_terms_loads_the_walls_as_nu_does_on_any_ranks(element, middles):
    def viscous(u, v):  # in two parts, of which one has a marker and a term without ∇v
        stress = inner(2 * ufl.sym(grad(u)), grad(v))
        return 0.04 * stress * dx(degree=8) + (0.05 * stress + dot(u, v)) * all_cells(degree=8)

    mesh, loads = meshes.square(4, middles=middles), []
    all_cells = marked("dx", mesh, everywhere)
    given = {"bcs": [el.Velocity(everywhere, Smooth.u)], "symmetric_gradient": True}
    for nu, terms in [(0.1, lambda u, v: dot(u, v) * dx(degree=8)), (0.01, viscous)]:
        problem = el.StokesProblem(mesh, nu=nu, terms=terms, element=element, **given)
        problem.solve()
        shear = problem.wall_shear(signed=True).x.array
        loads.append([*problem.force(bottom), problem.torque(bottom, (0, 1)), *shear])
    assert loads[1] == pytest.approx(loads[0], rel=1e-8, abs=1e-10)


def test_a_stress_in_some_cells_counts_only_on_their_walls():
    mesh = meshes.plain_square(4)
    lower = marked("dx", mesh, lambda x: x[1] < 0.501)
    bcs = [*CHANNEL, el.Velocity(top, (1, 0))]
    problem = el.StokesProblem(
        mesh, bcs=bcs, element="E3", terms=lambda u, v: 2 * inner(grad(u), grad(v)) * lower
    )
    problem.solve()  # Couette flow in two layers, with the viscosities 3 and 1
    assert el.evaluate(problem.wall_shear(), [(0.3, 0), (0.3, 1)]) == pytest.approx([1.5, 1.5])
