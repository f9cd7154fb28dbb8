"""Flows on which a loose test of convergence, or a field that is solved in its turn, goes wrong."""

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import at, bottom, distance, error, everywhere, left, right, top

import dolfinx_el as el

pytestmark = pytest.mark.filterwarnings("error")


def finish(flow, until):
    return list(flow.run(until, progress=False))


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4"])
def test_an_old_factorisation_does_not_outlive_a_gate_that_is_drawn_out(scheme):
    def flux(penalty):
        bcs = [el.Pressure(left, 2), el.Pressure(right, 0)]
        flow = el.UnsteadyNavierStokesProblem(
            mesh,
            nu=0.05,
            dt=0.04,
            bcs=bcs,
            scheme=scheme,
            terms=lambda u, v: drag * u[0] * v[0] * ufl.dx,
        )
        for _ in range(30):
            drag.interpolate(lambda x: penalty * ((abs(x[0] - 0.5) < 0.13) & (x[1] > flow.t)))
            flow.step()
        return el.flux(flow.u, right)

    mesh = meshes.square(8)
    drag = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    assert flux(1e9) == pytest.approx(soft := flux(1e6), rel=1e-3)
    assert soft > 0.5


def test_ice_on_a_slope_flows_at_the_speed_of_glens_law():
    H, rho, slope, A = 200.0, 910.0, 0.05, 2.4e-24
    mesh = meshes.build(*meshes.grid(3, 6, size=(400, H)))

    def glen(u, v):
        e = ufl.sym(ufl.grad(u))
        viscosity = (A * (ufl.inner(e, e) / 2 + 1e-22)) ** (-1 / 3)
        return viscosity * ufl.inner(e, ufl.grad(v)) * ufl.dx(degree=8)

    flow = el.UnsteadyNavierStokesProblem(
        mesh,
        9.81 * rho * np.array([np.sin(slope), -np.cos(slope)]),
        nu=1e6,
        rho=rho,
        dt=86400,
        bcs=[el.Periodic(left, (400, 0)), el.Traction(at(1, H))],
        element="EQ",
        symmetric_gradient=True,
        terms=glen,
    )
    exact = A / 2 * (9.81 * rho * np.sin(slope)) ** 3 * H**4
    for _ in flow.run(5 * 86400, progress=False):
        assert el.evaluate(flow.u, (200, H))[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("gravity", [0, 9.81])
def test_gravity_does_not_hide_the_error_of_a_slow_current(gravity):
    H, year, nu = 1e3, 3e7, 1e-2
    k = np.sqrt(2j * np.pi / year / nu)

    def exact(x, t=0.0):
        return 1e-3 * (np.sinh(k * x[1]) / np.sinh(k * H) * np.exp(2j * np.pi * t / year)).imag, 0

    flow = el.UnsteadyNavierStokesProblem(
        meshes.build(*meshes.grid(3, 6, size=(H, H))),
        (0, -1e3 * gravity),
        rho=1e3,
        nu=nu,
        dt=1e5,
        tolerance=1e-5,
        element="E3",
        bcs=[el.Periodic(left, (H, 0)), el.Velocity(at(1, H), exact)],
        u0=exact,
    )
    finish(flow, year)
    point = (0.5 * H, 0.7 * H)
    assert el.evaluate(flow.u, point)[0] == pytest.approx(exact(point, year)[0], rel=1e-3)


def test_a_pressure_level_that_varies_neither_moves_a_fluid_nor_shortens_the_steps():
    bcs = [el.Pressure(top, lambda x, t: 1e5 * np.sin(t))]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3), nu=1e-3, dt=0.1, bcs=bcs, tolerance=1e-6
    )
    assert len(finish(flow, 20.0)) < 10
    assert error(flow.u) < 1e-7


def test_the_pressures_level_does_not_reach_a_dye_in_a_microchannel():
    W, L = 1e-4, 2e-3
    mesh = meshes.build(*meshes.grid(12, 6, size=(L, W)))
    inlet, outlet, dyes = (lambda x: x[0] < 1e-12), (lambda x: x[0] > L - 1e-12), []
    for level in 0.0, 101325.0:
        dyes.append(el.Scalar(mesh, 1e-11, values=[(inlet, lambda x: 1e-3 * (x[1] > W / 2))]))
        inflow = el.Velocity(inlet, lambda x: (6e-3 * x[1] * (W - x[1]) / W**2, 0))
        options = {"element": "EQ", "scalars": dyes[-1:], "continuation": False}
        el.NavierStokesProblem(
            mesh, nu=1e-6, rho=1000, bcs=[inflow, el.Pressure(outlet, level)], **options
        ).solve()
    assert distance(*dyes) < 1e-7


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_two_temperatures_that_exchange_heat_quickly_lose_none(rate):
    mesh = meshes.square(3)
    fluid, solid = el.Scalar(mesh, 0.2, initial=1.0), el.Scalar(mesh, 0.01, initial=0.0)
    rate = fem.Constant(mesh, rate)
    fluid.source, solid.source = rate * (solid - fluid), rate * (fluid - solid)
    finish(el.UnsteadyNavierStokesProblem(mesh, nu=1.0, dt=0.01, scalars=[fluid, solid]), 0.5)
    assert max(error(T, lambda x: 0.5) for T in (fluid, solid)) < 1e-7


@pytest.mark.parametrize("kind", ["steady", "bdf2", "esdirk4"])
@pytest.mark.parametrize("initial", [0.0, 1.0])
def test_a_conductivity_that_depends_on_the_temperature_gives_its_integral(kind, initial):
    mesh = meshes.square(8)
    slope, growth = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    for slope.value, growth.value, exact in (3, 0, 2.5), (1, 0, 1.5), (0, 1, np.e - 1):
        T = el.Scalar(mesh, values=[(left, 0.0), (right, 1.0)], initial=initial)
        T.diffusivity = slope * T + ufl.exp(growth * T)
        if kind == "steady":
            el.NavierStokesProblem(mesh, nu=1.0, scalars=[T]).solve()
        else:
            finish(
                el.UnsteadyNavierStokesProblem(mesh, nu=1.0, dt=0.2, scalars=[T], scheme=kind), 3
            )
        assert -T.flux(right) == pytest.approx(exact, rel=1e-4)


def test_a_conductivity_may_rise_steeply_within_a_cell():
    def kappa(x):
        return 51 + 50 * np.tanh((x[0] - 0.45) / 0.02)

    T = el.Scalar(mesh := meshes.square(8), kappa, values=[(left, 1.0), (right, 0.0)])
    el.NavierStokesProblem(mesh, nu=1.0, scalars=[T]).solve()
    assert T.flux(right) == pytest.approx(1 / np.mean(1 / kappa([np.linspace(0, 1, 999)])), rel=0.1)


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4"])
def test_a_tolerance_does_not_depend_on_a_temperatures_zero(scheme):
    mesh, runs = meshes.square(5), []
    for level in 0, 300:
        T = el.Scalar(
            mesh, 0.05, initial=lambda x, a=level: a + 0.1 * np.cos(np.pi * x[0]), degree=3
        )
        options = {"tolerance": 1e-5, "scheme": scheme, "scalars": [T]}
        runs.append(finish(el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=0.01, **options), 4))
        exact = 0.1 * np.exp(-0.2 * np.pi**2)
        assert el.evaluate(T, (0, 0.5)) - level == pytest.approx(exact, rel=0.01)
    assert runs[0] == runs[1]


def test_a_solve_that_cannot_move_does_not_return_the_last_flow():
    mesh = meshes.square(4)
    push = fem.Constant(mesh, 5.0)
    problem = el.NavierStokesProblem(
        mesh,
        push * ufl.perp(ufl.SpatialCoordinate(mesh)),
        nu=0.03,
        terms=lambda u, v: ufl.dot(u, v) / ufl.sqrt(1 - ufl.dot(u, u)) * ufl.dx(degree=4),
        petsc_options={"snes_stol": 1e-4, "snes_max_it": 8},
        continuation=False,
    )
    problem.solve()
    push.value = 1e4
    with pytest.raises(RuntimeError, match="Newton's method failed with DIVERGED"):
        problem.solve()


def test_the_line_search_finds_a_bingham_fluids_only_flow():
    mesh = meshes.square(6)
    smoothing = fem.Constant(mesh, 1.0)

    def yielding(u, v):
        e = ufl.sym(ufl.grad(u))
        rate = ufl.sqrt(2 * ufl.inner(e, e) + smoothing**2)
        return 40 * ufl.inner(e, ufl.grad(v)) / rate * ufl.dx(degree=8)

    options = {"nu": 1e3, "rho": 1e-3, "element": "EQ", "symmetric_gradient": True}
    options |= {"bcs": [el.Velocity(top, (1, 0))], "terms": yielding, "continuation": False}
    problem = el.NavierStokesProblem(mesh, **options)
    for smoothing.value in 1e-1, 1e-2, 1e-3:
        u, _ = problem.solve()
    assert distance(u, el.NavierStokesProblem(mesh, **options).solve()[0]) < 1e-8


def test_a_steady_solve_keeps_the_roll_whose_temperature_it_starts_from():
    mesh = meshes.square(8)
    T = el.Scalar(mesh, values=[(bottom, 1.0), (top, 0.0)])
    T.interpolate(lambda x: 1 - x[1] + 0.1 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
    data = {"f": ufl.as_vector([0, 0.71e4 * T]), "nu": 0.71, "element": "EQ", "scalars": [T]}
    finish(el.UnsteadyNavierStokesProblem(mesh, dt=0.02, **data), 1)
    in_time = T.flux(top)
    el.NavierStokesProblem(mesh, **data).solve()
    assert T.flux(top) == pytest.approx(in_time, rel=1e-4)
    assert in_time == pytest.approx(2.156, rel=0.01)


def test_a_heat_flux_belongs_to_the_last_step():
    mesh = meshes.square(3)
    rise = fem.Constant(mesh, 0.0)
    T = el.Scalar(mesh, values=[(left, 1 + rise), (right, 0.0)], initial=lambda x: 1 - x[0])
    el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=0.01, scalars=[T]).step()
    rise.value = 0.01
    assert T.flux(left) == pytest.approx(-1, abs=1e-10)


def test_a_surface_stress_that_follows_a_temperature_drives_a_layer():
    mesh = meshes.build(*meshes.grid(16, 3, size=(10, 1)))
    facets = meshes.facets(mesh, top)
    surface = ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, facets, 1))
    T = el.Scalar(mesh, 1e4, values=[(left, 10.0), (at(0, 10), 0.0)], initial=lambda x: 10 - x[0])
    options = {"element": "EQ", "bcs": [el.Slip(facets)], "scalars": [T]}
    flow = el.UnsteadyNavierStokesProblem(
        mesh, nu=1.0, dt=0.1, terms=lambda u, v: T.dx(0) * v[0] * surface, **options
    )
    finish(flow, 2)
    assert el.evaluate(flow.u, (5.1, 1))[0] == pytest.approx(0.25, rel=1e-3)


def test_a_fixed_step_whose_solve_fails_is_taken_as_two_halves():
    """From T = 1, T′ = T² has no backward Euler step of 0.3, and no solution beyond t = 1."""
    T = el.Scalar(mesh := meshes.square(2), initial=1.0, degree=1)
    T.source = T * T
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1.0, dt=0.6, scalars=[T])
    assert finish(flow, 0.6) == [0.6]
    halves = el.Scalar(mesh, initial=1.0, degree=1)
    halves.source = halves * halves
    finish(el.UnsteadyNavierStokesProblem(mesh, nu=1.0, dt=0.3, scalars=[halves]), 0.6)
    assert distance(T, halves) < 1e-5
    with pytest.raises(RuntimeError, match=r"from t = 0\.6 to t = 1\.2 failed"):
        flow.step()
    assert flow.t == 0.6


def test_a_method_that_never_tests_for_convergence_is_refused():
    options = {"petsc_options": {"snes_type": "ksponly"}, "continuation": False}
    problem = el.NavierStokesProblem(meshes.square(2), lambda x: (x[1], 0), nu=0.1, **options)
    with pytest.raises(RuntimeError, match="Newton's method failed"):
        problem.solve()


def test_the_solvers_jacobian_is_that_of_the_last_solve():
    def image(problem):
        jacobian = problem.solver.getJacobian()[0]
        x, y = jacobian.createVecs()
        x.set(1)
        jacobian.mult(x, y)
        return y

    mesh, bcs = meshes.square(4), [el.Velocity(top, (1, 0))]
    warm, fresh = (el.NavierStokesProblem(mesh, nu=nu, bcs=bcs) for nu in (0.02, 0.021))
    warm.solve(), fresh.solve()
    warm.nu = fresh.nu
    warm.solve()
    assert (image(warm) - image(fresh)).norm() < 1e-8 * image(fresh).norm()


@pytest.mark.parametrize("kind", ["terms", "condition", "other scalar"])
def test_a_scalar_that_is_left_out_of_scalars_is_pointed_out(kind):
    T = el.Scalar(mesh := meshes.square(2), name="forgotten")
    options = {
        "terms": {"terms": lambda u, v: T * v[1] * ufl.dx},
        "condition": {"bcs": [el.Pressure(top, T)]},
        "other scalar": {"scalars": [el.Scalar(mesh, values=[(everywhere, 0.0)], source=T)]},
    }[kind]
    with pytest.warns(UserWarning, match="'forgotten' is not in `scalars`"):
        el.NavierStokesProblem(mesh, nu=1.0, **options)
