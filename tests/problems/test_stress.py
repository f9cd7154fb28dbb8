"""The stress is a real fluid's by default, and developed flow crosses an opening with any."""

import meshes
import numpy as np
import pytest
from basix.ufl import quadrature_element
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from support import bottom, distance, error, everywhere, left, right, solve_flow, top
from ufl import dx, grad, inner, sym

import dolfinx_el as el

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ["divergence-free", "saddle-point", "iterative", "steady", "unsteady"]


def turning(x):
    return np.array([-x[1], x[0]])


def outer(x):
    return np.hypot(x[0], x[1]) > 1.99


def layers(x):
    return np.where(x[1] < 0.5, 1.0, 3.0)


def layered_flow(x):
    """Between plates, for the viscosity `layers` and a pressure gradient of −48."""
    y = x[1]
    return np.array([np.where(y < 0.5, 18 * y - 24 * y**2, 6 * y - 8 * y**2 + 2), 0 * y])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_rigid_rotation_has_no_stress_whatever_the_viscosity(element, seed):
    a, b, c = np.random.default_rng(seed).uniform(-3, 3, 3)
    problem = el.StokesProblem(
        meshes.square(3, seed), bcs=[el.Velocity(everywhere, turning)], element=element
    )
    problem.nu = lambda x: np.exp(a * x[0] + b * np.sin(c * x[1]))
    assert error(problem.solve()[0], turning) < 1e-10
    assert problem.force(top) == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
@pytest.mark.parametrize(("element", "curved"), [("EL", False), ("EQ", True)])
def test_a_curved_slip_wall_lets_the_fluid_turn_rigidly(element, curved, partition):
    middles = meshes.on_circles(1, 2) if curved else None
    mesh = meshes.annulus(2, uneven=0.3, middles=middles, owners=meshes.PARTITIONS[partition])
    bcs = [el.Velocity(everywhere, turning), el.Slip(outer)]
    u, _ = el.StokesProblem(mesh, bcs=bcs, element=element).solve()
    assert error(u, turning) < (0.01 if curved else 1e-10)  # its norm is 4.9


def test_a_constant_viscosity_and_straight_slip_walls_keep_the_plain_gradient():
    points, cells = meshes.grid(4)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh = meshes.build((np.pi * points @ turn).astype(np.float32), cells)
    bcs = [el.Slip(lambda x: turn[1] @ x[:2] < 1e-3), el.Traction(lambda x: turn[0] @ x[:2] < 1e-3)]
    plain, _ = el.StokesProblem(mesh, turning, nu=2, bcs=bcs, symmetric_gradient=False).solve()
    problem = el.StokesProblem(mesh, turning, nu=lambda x: 1 + x[0] ** 2, bcs=bcs)
    problem.solve()
    for problem.nu in (2, 1 / fem.Constant(mesh, 0.5), lambda x: 2 + 0 * x[0]):
        assert distance(plain, problem.solve()[0]) < 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("symmetric", "bcs"),
    [
        (None, [el.Pressure(left, 48), el.Pressure(right)]),
        (None, [el.Traction(left, (48, 0)), el.Traction(right)]),
        (True, [el.Pressure(left, 48), el.Pressure(right)]),
    ],
)
def test_two_layers_cross_the_openings_unchanged(symmetric, bcs, kind):
    options = {"nu": lambda x: layers(x) / 2, "rho": 2.0, "symmetric_gradient": symmetric}
    options |= {"u0": layered_flow} if kind == "unsteady" else {}
    problem, u, p = solve_flow(
        kind, meshes.ruled(4), bcs=bcs, element="EQ", dt=0.01, until=0.03, **options
    )
    assert error(u, layered_flow) < 1e-7
    assert error(p, lambda x: 48 * (1 - x[0])) < 1e-6
    # The shear stress is 18 − 48 y, on the walls and on the openings alike.
    forces = [problem.force(side) for side in (bottom, top, left, right)]
    assert np.array(forces) == pytest.approx(np.array([[18, -24], [30, 24], [-48, -6], [0, 6]]))
    if kind != "unsteady":
        assert problem.error_indicators().x.array.max(initial=0) < 1e-6


def test_the_viscosity_may_come_to_vary_during_a_run_with_openings():
    mesh, bcs = meshes.square(3), [el.Pressure(left, 3), el.Traction(right)]
    given = {"nu": lambda x: 1 + x[0] * x[1], "bcs": bcs, "element": "EQ"}
    flow = el.UnsteadyNavierStokesProblem(mesh, dt=5.0, **given | {"nu": 1.0})
    flow.step()
    flow.nu = given["nu"]
    list(flow.run(60, progress=False))
    assert el.norm(flow.u - el.NavierStokesProblem(mesh, **given).solve()[0]) < 1e-9


@pytest.mark.parametrize("kind", ["divergence-free", "iterative", "steady"])
def test_the_viscosity_may_come_to_vary(kind):
    bcs = [el.Pressure(left, 48), el.Traction(right)]
    problem, *_ = solve_flow(kind, meshes.ruled(4), nu=2.0, bcs=bcs, element="EQ", dt=1, until=1)
    assert problem.force(bottom) == pytest.approx([24, -24])
    problem.nu = layers
    assert error(problem.solve()[0], layered_flow) < 1e-7
    assert problem.force(bottom) == pytest.approx([18, -24])


def test_a_viscosity_that_depends_on_a_temperature():
    """With ν = 1 + y, the flow u = y has the shear stress 1 + y, which a force balances."""
    mesh = meshes.square(3)
    T = el.Scalar(mesh, 1.0, values=[(bottom, 0.0), (top, 1.0)])
    bcs = [el.Velocity(top, (1, 0)), el.Pressure(left), el.Traction(right)]
    problem = el.NavierStokesProblem(mesh, (-1, 0), nu=1 + T, bcs=bcs, scalars=[T], element="EQ")
    assert error(problem.solve()[0], lambda x: np.array([x[1], 0 * x[1]])) < 1e-8


def test_the_slowest_mode_between_two_pressures_is_developed():
    """It solves −((1 + y)² u′)′ = λ u, which is Euler's equation."""
    bcs = [el.Pressure(left), el.Pressure(right)]
    problem = el.StokesEigenproblem(
        meshes.square(4), nu=lambda x: (1 + x[1]) ** 2, bcs=bcs, element="E3"
    )
    values, modes = problem.solve(3)
    assert values[0] == pytest.approx(1 / 4 + (np.pi / np.log(2)) ** 2, rel=1e-4)
    assert [el.norm(mode) for mode in modes] == pytest.approx([1, 1, 1])
    assert el.norm(modes[0][1]) < 1e-3
    assert error(problem.error_indicators()) < 0.01


def test_two_equal_channels_have_each_decay_rate_twice():
    points, cells = meshes.grid(3)
    both = np.vstack([points, points + np.array([0, 2])]), np.vstack([cells, cells + len(points)])
    options = {"bcs": [el.Pressure(left), el.Pressure(right)], "symmetric_gradient": True}
    once, _ = el.StokesEigenproblem(meshes.build(points, cells), **options).solve(3)
    twice, _ = el.StokesEigenproblem(meshes.build(*both), **options).solve(6)
    assert twice == pytest.approx(once.repeat(2))


def test_a_stiff_lump_that_cuts_the_cells_at_an_opening_comes_to_rest():
    def nu(x):
        return np.where(np.hypot(x[0] - 1, x[1] - 0.5) < 0.27, 1e3, 1)

    mesh, bcs = meshes.square(8), [el.Pressure(left), el.Pressure(right)]
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=nu, dt=1e-3, bcs=bcs, u0=turning, element="EQ")
    norms = [el.norm(flow.u) for _ in flow.run(0.05, progress=False)]
    assert np.all(np.diff(norms) < 0)


@pytest.mark.parametrize(("n", "symmetric"), [(0.5, None), (1.5, True)])
def test_a_power_law_fluid_between_two_pressures(n, symmetric):
    def power_law(u, v):
        strain = sym(grad(u))
        viscosity = (2 * inner(strain, strain) + 1e-6) ** ((n - 1) / 2)
        return 2 * viscosity * inner(strain, grad(v)) * dx(degree=8)

    problem = el.NavierStokesProblem(
        meshes.square(6),
        nu=1e-1,
        rho=1e-3,
        bcs=[el.Pressure(left, 4), el.Pressure(right)],
        element="EQ",
        symmetric_gradient=symmetric,
        terms=power_law,
    )
    u, _ = problem.solve(guess=lambda x: (x[1] * (1 - x[1]), 0))
    assert el.flux(u, right) == pytest.approx(n / (4 * n + 2) * 2 ** (1 / n), rel=5e-3)
    assert problem.force(bottom) == pytest.approx([2, -2], rel=5e-3)


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_a_stress_in_some_of_the_cells(partition):
    mesh = meshes.ruled(4, owners=meshes.PARTITIONS[partition])
    cells = locate_entities(mesh, 2, lambda x: x[1] > 0.499)
    upper = dx(1, subdomain_data=meshtags(mesh, 2, cells, 1))
    problem = el.StokesProblem(
        mesh,
        bcs=[el.Pressure(left, 48), el.Pressure(right)],
        element="EQ",
        symmetric_gradient=True,
        terms=lambda u, v: 4 * inner(sym(grad(u)), grad(v)) * upper,
    )
    assert error(problem.solve()[0], layered_flow) < 1e-9
    assert problem.force(right) == pytest.approx([0, 6], abs=1e-8)


def test_a_pressure_refuses_a_stress_that_has_no_values_on_it():
    mesh = meshes.square(2)
    mu = fem.Function(fem.functionspace(mesh, quadrature_element("triangle", degree=2)))
    with pytest.raises(ValueError, match=r"Pressure needs the stress.*quadrature element"):
        el.StokesProblem(
            mesh, bcs=[el.Pressure(left)], terms=lambda u, v: mu * inner(grad(u), grad(v)) * dx
        )
