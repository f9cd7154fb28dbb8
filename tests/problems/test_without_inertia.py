"""Stokes flow at each instant, a viscosity wholly in `terms`, and slip all round a ring."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial
from support import bottom, distance, error, everywhere, left, rate, right, solve_flow, top

import dolfinx_el as el


def integral(expression, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(mesh))))


def roll(x):
    return 1 - x[1] + 0.2 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("contrast", "n", "nusselt", "speed"),
    [(1, 4, 4.884409, 42.864947), (1e3, 10, 10.0660, 480.4334)],
)
def test_blankenbachs_cases_1a_and_2a(contrast, n, nusselt, speed):
    """Blankenbach et al., Geophys. J. Int. 98 (1989), in their SI units.

    Pure conduction is a steady state too, so the viscosity's contrast is raised in stages.
    """
    height, density, heat_capacity, conductivity = 1e6, 4e3, 1.25e3, 5.0
    gravity, expansion, difference, nu = 10.0, 2.5e-5, 1e3, 2.5e19
    points, cells = meshes.grid(n)
    mesh = meshes.build(height * (points - 0.1 * np.sin(2 * np.pi * points)), cells)

    def surface(x):
        return x[1] > 0.999999 * height

    T = el.Scalar(
        mesh,
        conductivity,
        [(surface, 0.0), (lambda x: x[1] < 1, difference)],
        initial=lambda x: difference * roll(x / height),
        degree=3,
        capacity=density * heat_capacity,
    )
    exponent = fem.Constant(mesh, 0.0)
    problem = el.NavierStokesProblem(
        mesh,
        (0, -density * gravity * (1 - expansion * T)),
        nu=nu * ufl.exp(-exponent * T / difference),
        rho=density,
        bcs=[el.Slip(everywhere)],
        element="E3",
        scalars=[T],
        inertia=False,
    )
    for exponent.value in np.unique(np.linspace(0, np.log(contrast), 5)):
        u, _ = problem.solve()
    assert T.flux(surface) / (conductivity * difference) == pytest.approx(nusselt, rel=1e-3)
    assert error(u) * density * heat_capacity / conductivity == pytest.approx(speed, rel=1e-2)


def convection(mesh, rayleigh, **options):
    T = el.Scalar(mesh, 1.0, [(bottom, 1.0), (top, 0.0)], initial=roll)
    bcs = [el.Slip(everywhere)]
    return T, el.UnsteadyNavierStokesProblem(
        mesh, (0, rayleigh * T), nu=1.0, bcs=bcs, scalars=[T], inertia=False, **options
    )


@pytest.mark.parametrize("options", [{}, {"scheme": "esdirk4"}, {"tolerance": 1e-3}])
def test_the_velocity_is_the_stokes_flow_from_the_start_and_after_a_jump(options):
    mesh = meshes.square(4)
    rayleigh = fem.Constant(mesh, 2e3)
    T, flow = convection(mesh, rayleigh, dt=2e-3, u0=(1.0, 2.0), **options)
    stokes = el.StokesProblem(mesh, (0, rayleigh * T.copy()), bcs=[el.Slip(everywhere)])
    assert distance(stokes.solve()[0], flow.u) < 1e-9
    for rayleigh.value in 2e3, 2e3, -1e3, 3e3:
        flow.step()
        stokes.f = 0, rayleigh * T.copy()
        u, p = stokes.solve()
        assert max(distance(u, flow.u), distance(p, flow.p)) < 1e-4
    assert flow.t > 1e-3


@pytest.mark.serial
@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("esdirk4", 4)])
def test_convection_converges_at_the_schemes_order(scheme, order):
    """The force is switched on only after the problem is made, so the first velocity is stale."""
    mesh, results = meshes.square(4), []
    for steps in (16, 32, 64) if order == 2 else (4, 8, 16):
        rayleigh = fem.Constant(mesh, 0.0)
        T, flow = convection(mesh, rayleigh, dt=0.05 / steps, scheme=scheme)
        rayleigh.value = 2e3
        list(flow.run(0.05, progress=False))
        results.append(T)
    assert rate(distance(*results[:2]), distance(*results[1:])) > order - 0.4


@pytest.mark.parametrize("kind", ["auto", "steady", "unsteady"])
def test_terms_may_supply_the_whole_viscosity(kind):
    def viscous(u, v):
        return 6 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx

    options = {"nu": 0, "terms": viscous, "element": "EQ", "dt": 0.1, "until": 0.1}
    options |= {} if kind == "auto" else {"inertia": False}
    bcs = [el.FlowRate(left, -1.0), el.Pressure(right)]
    problem, u, p = solve_flow(kind, meshes.square(3), bcs=bcs, **options)
    assert error(u, lambda x: np.array([6 * x[1] * (1 - x[1]), 0 * x[1]])) < 1e-9
    assert error(p, lambda x: 36 * (1 - x[0])) < 1e-8
    assert problem.force(top)[0] == pytest.approx(18)


def test_what_has_no_meaning_without_inertia_is_refused():
    mesh = meshes.square(2)
    cases = {
        "midpoint": {"scheme": "midpoint"},
        "rigid body": {"bcs": [el.Traction(everywhere)]},
        "must be positive": {"nu": 0, "terms": lambda u, v: ufl.dot(u, v) * ufl.dx},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            el.UnsteadyNavierStokesProblem(mesh, **{"nu": 1, "dt": 1, "inertia": False} | options)


def ring_flow(mesh):
    """A swirl without angular momentum and two pairs of cells, free of shear at r = 1 and 2."""
    s = Polynomial([0, 1])
    terms = [(s - 1) * (2 - s) * s**i for i in range(3)]
    shears = np.array([(s * f.deriv(2) - f.deriv())([1, 2]) for f in terms]).T
    cells = terms[2] - np.linalg.solve(shears[:, :2], shears[:, 2]) @ np.array(terms[:2])
    swirl = ((s - 1) * (2 - s)).integ()
    swirl -= (s**3 * swirl).integ(lbnd=1)(2) / (s**3).integ(lbnd=1)(2)

    x = ufl.SpatialCoordinate(mesh)
    r = ufl.sqrt(ufl.dot(x, x))
    cells, swirl = (sum(float(c) * r**i for i, c in enumerate(f.coef)) for f in (cells, swirl))
    u = ufl.perp(ufl.grad(0.1 * cells * x[0] * x[1] / r**2)) + 5 * swirl * ufl.perp(x)
    return u, x[0] * x[1]


@pytest.mark.parametrize(("element", "order"), [("EL", 1), ("EQ", 2), ("E3", 3)])
def test_stokes_flow_in_a_ring_with_slip_walls_converges_at_the_elements_rates(element, order):
    errors = []
    for n in 4, 8:
        mesh = meshes.annulus(n, uneven=0.2, middles=meshes.on_circles(1, 2) if order > 1 else None)
        exact, pressure = ring_flow(mesh)
        f = ufl.grad(pressure) - ufl.div(ufl.grad(exact))
        u, p = el.StokesProblem(mesh, f, bcs=[el.Slip(everywhere)], element=element).solve()
        errors.append([el.norm(e, 8) for e in (u - exact, ufl.grad(u - exact), p - pressure)])
        assert (
            abs(integral(ufl.dot(u, ufl.perp(ufl.SpatialCoordinate(mesh))), mesh))
            < 1e-3 * errors[-1][0]
        )
    assert np.all(rate(*errors) > np.array([order + 1, order, order]) - 0.35)


@pytest.mark.parametrize("kind", ["auto", "steady", "unsteady"])
@pytest.mark.parametrize("unit", [1.0, 1e20])
def test_a_disc_anywhere_gets_no_spin_and_refuses_a_torque(kind, unit):
    mesh = meshes.disc(4, owners=meshes.PARTITIONS["scattered"])
    mesh.geometry.x[:, :2] += [3, -1]
    x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([3, -1])
    options = {"nu": unit, "bcs": [el.Slip(everywhere)], "dt": 0.1, "until": 0.2}
    options |= {"inertia": False} if kind == "unsteady" else {}
    size, torque = fem.Constant(mesh, unit), fem.Constant(mesh, 0.0)
    f = size * (20 * (x[0] + x[0] * x[1]) * x + torque * ufl.perp(x))
    _, u, _ = solve_flow(kind, mesh, f, **options)
    assert error(u) > 0.05
    assert abs(integral(ufl.dot(u, ufl.perp(x)), mesh)) < 1e-7 * error(u)
    torque.value = 5.0
    with pytest.raises(ValueError, match="net torque"):
        solve_flow(kind, mesh, f, **options)


def test_gravity_is_no_torque_on_an_uneven_ring():
    mesh = meshes.annulus(3, uneven=0.3)
    assert error(el.StokesProblem(mesh, (0, -1), bcs=[el.Slip(everywhere)]).solve()[0]) < 1e-14


def test_a_mantle_in_a_ring_convects_without_spinning():
    mesh = meshes.annulus(3, uneven=0.2)
    x = ufl.SpatialCoordinate(mesh)
    values = [(everywhere, 0.0), (lambda x: np.hypot(*x[:2]) < 1.1, 1.0)]
    T = el.Scalar(mesh, 1.0, values, initial=lambda x: 0.5 + 0.1 * np.sin(3 * x[0] + x[1] ** 2))
    flow = el.UnsteadyNavierStokesProblem(
        mesh,
        1e3 * T * x,
        nu=ufl.exp(-2 * T),
        dt=2e-3,
        bcs=[el.Slip(everywhere)],
        scalars=[T],
        inertia=False,
    )
    for _ in flow.run(0.01, progress=False):  # The spring is 10⁶ times as stiff as the fluid.
        assert abs(integral(ufl.dot(flow.u, ufl.perp(x)), mesh)) < 1e-6 * error(flow.u)
    assert error(flow.u) > 10
