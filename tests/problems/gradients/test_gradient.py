"""A gradient is that of the discrete problem: central differences of whole solves."""

import basix.ufl
import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import Smooth, bottom, everywhere, left, right, top
from ufl import dot, dx, grad, inner

import dolfinx_el as el
from dolfinx_el.solvers.assembly.compiler import with_fixed_degrees
from dolfinx_el.solvers.assembly.reduced import integrate

both_elements = pytest.mark.parametrize("element", ["EL", "EQ"])


def goal(u, p):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return (inner(grad(u), grad(u)) / 10 + u[0] * x[1] + p * (1 + x[0] * x[1]) + p**2 / 10) * dx


def constants(mesh, *values):
    return [fem.Constant(mesh, np.array(value, dtype=float)) for value in values]


def function(mesh, element, formula):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(formula)
    return result


def errors(problem, controls, goal=goal, step=1e-4, seed=0):
    """Each derivative's relative error in a random direction, by differences of fourth order."""
    rng, found = np.random.default_rng(seed), []
    problem.solve()
    for control, derivative in zip(controls, problem.gradient(goal, controls), strict=True):
        if isinstance(control, fem.Constant):
            values, direction = control.value, rng.uniform(0.5, 1.5, control.ufl_shape)
            assert derivative.shape == control.ufl_shape
            slope = np.sum(derivative * direction)
        else:
            change = fem.Function(control.function_space).x
            change.array[:] = np.random.default_rng(seed).uniform(-0.5, 1.5, len(change.array))
            change.scatter_forward()
            values, direction = control.x.array, change.array
            slope = derivative.x.petsc_vec.dot(change.petsc_vec)
        kept, goals = values.copy(), []
        for multiple in (-2, -1, 1, 2):
            values[...] = kept + multiple * step * direction
            goals.append(integrate(goal(*problem.solve())))
        values[...] = kept
        found.append(abs(slope / (np.dot(goals, [1, -8, 8, -1]) / (12 * step)) - 1))
    return found


def check(*arguments, **options):
    found = errors(*arguments, **options)
    print("ERRORS", " ".join(f"{e:.0e}" for e in found))
    assert np.all(np.array(found) < 1e-6), found


def navier_stokes(*arguments, **options):
    return el.NavierStokesProblem(*arguments, petsc_options={"snes_rtol": 1e-13}, **options)


@pytest.mark.parametrize("element", ["EL", "EQ", "E3", "MTW", "GN"])
def test_closed_stokes_flow_with_corner_cells(element):
    """The control in the boundary data upsets its balance, which the problem restores."""
    mesh = meshes.refined_square(4)
    x = ufl.SpatialCoordinate(mesh)
    nu, rho, speeds = constants(mesh, 0.7, 1.3, (1.0, 1.0))
    f = function(mesh, ("Lagrange", 1, (2,)), lambda x: (np.sin(3 * x[1]), x[0] ** 2))
    wall = speeds[0] * (x[0] + x[1] ** 2), -speeds[1] * x[1]
    bcs = [el.Velocity(everywhere, wall)]
    problem = el.StokesProblem(mesh, f, nu=nu, rho=rho, bcs=bcs, element=element)
    check(problem, [nu, rho, speeds, f])


@both_elements
@pytest.mark.parametrize("partition", ["scattered", "idle first rank"])
def test_pressure_of_thin_cells(element, partition):
    mesh = meshes.layered_square(4, 12, owners=meshes.PARTITIONS[partition])
    nu, force, lid = constants(mesh, 0.7, (1.0, 2.0), 1.0)
    bcs = [el.Velocity(top, (lid, 0)), el.Traction(right)]
    check(el.StokesProblem(mesh, force, nu=nu, bcs=bcs, element=element), [nu, force, lid])


@pytest.mark.parametrize("element", ["EL", "ZZZ", "EQ"])
@pytest.mark.parametrize("partition", ["scattered", "idle first rank"])
def test_data_that_jumps_at_the_corners_of_a_layer(element, partition):
    mesh = meshes.layered_square(4, 12, owners=meshes.PARTITIONS[partition])
    x = ufl.SpatialCoordinate(mesh)
    inflow, belt = constants(mesh, (0.3, 1.0), (1.0, 0.2))
    bcs = [el.Velocity(left, inflow), el.Velocity(bottom, belt * (1 + x[0] ** 2)), el.Traction(top)]
    check(el.StokesProblem(mesh, bcs=bcs, element=element), [inflow, belt])


@pytest.mark.parametrize("method", ["saddle-point", "iterative"])
def test_other_methods(method):
    mesh, options = meshes.square(4), {"ksp_rtol": 1e-13} if method == "iterative" else None
    nu, inflow = constants(mesh, 0.7, (1.0, 0.3))
    bcs = [el.Velocity(left, inflow), el.Traction(right)]
    problem = el.StokesProblem(mesh, nu=nu, bcs=bcs, method=method, petsc_options=options)
    check(problem, [nu, inflow], step=1e-3)


@pytest.mark.parametrize(
    ("element", "convection", "middles"),
    [("EL", "upwind", None), ("EQ", "upwind", meshes.wavy), ("EQ", "rotational", None)],
)
def test_open_flow_with_a_slanted_inlet_and_slip(element, convection, middles):
    mesh = meshes.square(4, middles=middles)
    x = ufl.SpatialCoordinate(mesh)
    nu, rho, level, pull = constants(mesh, 0.03, 1.3, 0.4, (0.1, -0.2))
    inflow = function(mesh, ("Lagrange", 2, (2,)), lambda x: (1 + x[1], 0.3 + np.sin(4 * x[1])))
    bcs = [
        el.Velocity(left, inflow),
        el.Slip(bottom),
        el.Pressure(right, level * x[1]),
        el.Traction(top, pull),
    ]
    options = {"element": element, "convection": convection}
    problem = navier_stokes(mesh, (level**2, x[0]), nu=nu, rho=rho, bcs=bcs, **options)
    check(problem, [nu, rho, level, pull, inflow])


@pytest.mark.parametrize("kind", [el.StokesProblem, navier_stokes])
def test_varying_viscosity_at_openings(kind):
    """Fluid enters by the opening so fast that the viscosity's mean matters there."""
    mesh = meshes.square(4)
    scale, rho = constants(mesh, 0.01, 2.0)
    field = function(mesh, ("Lagrange", 1), lambda x: np.sin(2 * x[0] + x[1]))
    bcs = [el.Velocity(left, lambda x: (-4 * x[1] * (1 - x[1]), 0)), el.Pressure(right)]
    problem = kind(mesh, nu=scale * ufl.exp(field), rho=rho, bcs=bcs)
    check(problem, [scale, field, rho], step=1e-5)


@pytest.mark.parametrize("middles", [None, meshes.wavy])
def test_nonlinear_terms_keep_their_quadrature(middles):
    mesh = meshes.square(3, middles=middles)
    (power,) = constants(mesh, 0.3)
    porosity = function(mesh, ("Lagrange", 1), lambda x: np.sin(5 * x[0] + 3 * x[1]))

    def terms(u, v):
        drag = ufl.exp(3 * porosity) * (0.1 + dot(u, u)) ** power
        return drag * dot(u, v) * dx + power * dot(u, v) * ufl.ds

    def cost(u, p):
        return goal(u, p) + ufl.sin(4 * porosity * u[0]) * power * dx

    bcs = [el.Velocity(left, (1, 0)), el.Traction(right)]
    element = "EQ" if middles else "EL"
    problem = navier_stokes(mesh, nu=0.1, bcs=bcs, terms=terms, element=element)
    check(problem, [power, porosity], cost)


@pytest.mark.parametrize("middles", [None, meshes.wavy])
def test_fixed_degrees_change_no_integral(middles):
    mesh = meshes.square(2, middles=middles)
    x = ufl.SpatialCoordinate(mesh)
    wave = ufl.sin(9 * x[0])
    form = wave * dx + x[1] ** 5 * dx + wave * dx(degree=1) + wave * ufl.ds
    assert integrate(with_fixed_degrees(form)) == pytest.approx(integrate(form), rel=1e-14)


def test_cavity_that_needs_continuation():
    mesh = meshes.square(6)
    nu, lid = constants(mesh, 5e-4, 1.0)
    check(navier_stokes(mesh, nu=nu, bcs=[el.Velocity(top, (lid, 0))]), [nu, lid], step=1e-7)


def test_controls_on_interior_facets_and_of_other_elements():
    mesh = meshes.square(3)
    weight, drag = constants(mesh, 0.5, [[2.0, 0.5], [0.1, 1.0]])
    smooth = function(mesh, ("Lagrange", 1), lambda x: 1 + x[0])
    inflow = function(mesh, ("RT", 2), lambda x: (1 + x[1], x[1] ** 2))
    stored = fem.Function(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=6))
    )
    stored.x.array[:] = 1

    def terms(u, v):
        screens = weight * smooth * dot(ufl.avg(u), ufl.avg(v)) * ufl.dS
        return screens + stored * dot(drag * u, v) * dx

    bcs = [el.Velocity(left, inflow), el.Traction(right)]
    check(el.StokesProblem(mesh, bcs=bcs, terms=terms), [weight, drag, smooth, inflow, stored])


@pytest.mark.parametrize("kind", [el.StokesProblem, navier_stokes])
@both_elements
def test_periodic_flux_with_suction(kind, element):
    mesh = meshes.square(4)
    x = ufl.SpatialCoordinate(mesh)
    nu, flux, suction, force = constants(mesh, 0.2, 0.8, 0.3, 1.0)
    through = 0.1, suction * (1 + ufl.sin(2 * np.pi * x[0] + 1))
    bcs = [
        el.Periodic(left, (1, 0), flux=flux * nu),
        el.Velocity(bottom, through),
        el.Velocity(top, (0, suction)),
    ]
    problem = kind(mesh, (force * x[1] * x[0], 0), nu=nu, bcs=bcs, element=element)
    check(problem, [nu, flux, suction, force])


def test_fluxes_on_a_torus_with_an_inner_wall():
    mesh = meshes.ruled(4)
    plate = meshes.facets(mesh, lambda x: np.isclose(x[1], 0.5) & (abs(x[0] - 0.5) < 0.35))
    along, across, speed = constants(mesh, 0.8, 0.3, (0.2, 0.1))
    bcs = [
        el.Periodic(left, (1, 0), flux=along),
        el.Periodic(bottom, (0, 1), flux=across),
        el.Velocity(plate, speed),
    ]
    check(el.StokesProblem(mesh, bcs=bcs, element="EQ"), [along, across, speed])


@both_elements
def test_jet_that_starts_from_rest(element):
    """At the slot's ends the wall prevails over any jet, however weak."""
    mesh = meshes.square(4)
    jet, belt = constants(mesh, 0.0, 0.0)
    slot = meshes.facets(mesh, lambda x: bottom(x) & (abs(x[0] - 0.5) < 0.26))
    patch = meshes.facets(mesh, lambda x: top(x) & (abs(x[0] - 0.5) < 0.26))
    bcs = [el.Velocity(left, (1, 0)), el.Traction(right)]
    bcs += [el.Velocity(slot, (0, jet)), el.Velocity(patch, (belt, 0))]
    check(el.StokesProblem(mesh, bcs=bcs, element=element), [jet, belt])


def test_curved_slip_wall():
    mesh = meshes.annulus(2, middles=meshes.on_circles(1, 2))
    x = ufl.SpatialCoordinate(mesh)
    nu, spin, force = constants(mesh, 0.5, 1.0, 0.5)
    bcs = [
        el.Velocity(lambda x: np.hypot(x[0], x[1]) < 1.1, spin * ufl.perp(x)),
        el.Slip(lambda x: np.hypot(x[0], x[1]) > 1.9),
    ]
    problem = el.StokesProblem(mesh, (force * x[1] ** 2, 0), nu=nu, bcs=bcs, element="EQ")
    check(problem, [nu, spin, force])


@pytest.mark.parametrize("acts_back", [False, True])
def test_scalars(acts_back):
    mesh = meshes.square(4)
    kappa, hot, loss, rate, lift, nu, speed = constants(mesh, 0.1, 1.0, 0.3, 0.7, 2.0, 0.2, 1.0)
    heating = function(mesh, ("DG", 0), lambda x: x[0] + x[1])
    T = el.Scalar(mesh, kappa, values=[(left, hot)], fluxes=[(top, loss)], source=heating)
    C = el.Scalar(mesh, values=[(left, lambda x: x[1])], degree=1)
    C.diffusivity = kappa * (1 + T**2)
    C.source = -rate * T * C
    f, viscosity = ((0, lift * T), nu * ufl.exp(-T / 2)) if acts_back else ((0, lift), nu)
    bcs = [el.Velocity(left, (speed, 0.2)), el.Pressure(right)]
    problem = navier_stokes(mesh, f, nu=viscosity, bcs=bcs, scalars=[T, C])

    def cost(u, p):
        return (T * C + hot * C**2) * dx(degree=4) + T * p * ufl.ds

    check(problem, [kappa, hot, loss, rate, lift, nu, speed, heating], cost)


def test_poiseuille_flow_has_the_exact_derivatives():
    """The flux is Δp / (12 ρ ν), and EQ holds the parabola."""
    mesh = meshes.square(3)
    drop, nu, rho = constants(mesh, 3.0, 0.5, 2.0)
    bcs = [el.Pressure(left, drop), el.Pressure(right)]
    problem = el.StokesProblem(mesh, nu=nu, rho=rho, bcs=bcs, element="EQ")
    problem.solve()
    found = problem.gradient(lambda u, p: u[0] * dx, [drop, nu, rho])
    assert found == pytest.approx([1 / 12, -0.5, -0.125], rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_scaling_laws_of_stokes_flow(seed):
    """The dissipation is quadratic in the data that drives the flow, on any mesh."""
    rng = np.random.default_rng(seed)
    mesh = meshes.square(3 + seed % 2, seed=seed)
    controls = force, inflow, pull = constants(mesh, *rng.normal(size=(3, 2)))
    problem = el.StokesProblem(mesh, force, bcs=[el.Velocity(left, inflow), el.Traction(top, pull)])

    def dissipation(u, p):
        return (inner(grad(u), grad(u)) + p**2) * dx

    for _ in range(2):  # the second time with what has been kept
        inflow.value = rng.normal(size=2)
        value = integrate(dissipation(*problem.solve()))
        slopes = problem.gradient(dissipation, controls)
        euler = sum(slope @ c.value for slope, c in zip(slopes, controls, strict=True))
        assert euler == pytest.approx(2 * value, rel=1e-9)


def test_goals_that_differ_only_in_their_facets_or_data():
    mesh = meshes.square(3)
    speed, *weights = constants(mesh, 1.0, 1.0, 2.0)
    problem = el.StokesProblem(mesh, bcs=[el.Velocity(left, (speed, 0)), el.Traction(right)])
    problem.solve()
    for where, outflow in (left, -1), (right, 1):
        tags = dolfinx.mesh.meshtags(mesh, 1, meshes.facets(mesh, where), 1)
        ds, n = ufl.ds(1, subdomain_data=tags), ufl.FacetNormal(mesh)
        for w in weights:
            (slope,) = problem.gradient(lambda u, p, w=w, ds=ds, n=n: w * dot(u, n) * ds, [speed])
            assert slope == pytest.approx(outflow * float(w), rel=1e-9)


def test_refusals():
    mesh = meshes.square(3)
    nu, speed, unused = constants(mesh, 1.0, 1.0, 1.0)
    T = el.Scalar(mesh, values=[(left, 1.0)])
    problem = el.NavierStokesProblem(mesh, nu=nu, bcs=[el.Velocity(top, (speed, 0))], scalars=[T])
    with pytest.raises(RuntimeError, match="no flow yet"):
        problem.gradient(goal, [nu])
    problem.solve()
    vector = function(mesh, ("Lagrange", 1, (2,)), Smooth.u)
    for controls, error, message in [
        (nu, TypeError, "must be a list"),
        ([nu, 1.0], TypeError, r"controls\[1\] must be"),
        ([2 * nu], TypeError, "Constant or Function"),
        ([nu, unused], ValueError, r"uses controls\[1\]"),
        ([T], ValueError, "solved for"),
        ([vector.sub(0)], ValueError, "part of another"),
    ]:
        with pytest.raises(error, match=message):
            problem.gradient(goal, controls)
    with pytest.raises(TypeError, match="must return an integral"):
        problem.gradient(lambda u, p: p, [nu])
    with pytest.raises(ValueError, match="not finite"):
        problem.gradient(lambda u, p: ufl.sqrt(unused - 1) * p * dx, [unused])
    for change in (
        lambda: speed.value.fill(2),
        lambda: T.x.array.fill(0),
        lambda: setattr(T, "diffusivity", 2.0),
        lambda: setattr(problem, "rho", 2.0),
    ):
        change()
        with pytest.raises(RuntimeError, match="Solve again"):
            problem.gradient(goal, [nu])
        problem.solve()


@pytest.mark.parametrize("place", ["f", "nu", "wall", "view", "traction", "source", "goal", "copy"])
def test_control_that_python_reads_is_refused(place):
    """It also occurs in UFL, so that a part of its derivative would be missing."""
    mesh = meshes.square(3)
    other, c = constants(mesh, 1.0, 0.5)

    def hidden(x):
        return float(c) * (x[0] > 0.8)  # which some ranks do not see

    def pick(name, hiding, plain):
        return hiding if place == name else plain

    T = el.Scalar(mesh, other, values=[(left, 1.0)], source=pick("source", hidden, lambda x: x[0]))
    lid = pick("wall", lambda x: (hidden(x), 0), pick("view", (c.value, 0), (1, 0)))
    bcs = [el.Velocity(top, lid), el.Pressure(right, pick("traction", hidden, 0))]
    f, nu = pick("f", lambda x: (0, hidden(x)), None), pick("nu", lambda x: 1 + hidden(x), 1)
    problem = el.NavierStokesProblem(mesh, f, nu=nu, rho=c, bcs=bcs, scalars=[T])
    problem.solve()

    def cost(u, p):
        return pick("goal", float(c), pick("copy", fem.Constant(mesh, float(c)), c)) * p * dx

    with pytest.raises(ValueError, match=r"reads the values of controls\[1\] in Python"):
        problem.gradient(cost, [other, c])
    assert (float(other), float(c)) == (1.0, 0.5)
    assert problem.gradient(cost, [other]) == pytest.approx([0], abs=1e-12)


def test_stokes_takes_terms_without_u():
    mesh = meshes.square(3)
    x = ufl.SpatialCoordinate(mesh)
    (c,) = constants(mesh, 2.0)
    problem = el.StokesProblem(mesh, terms=lambda u, v: -c * x[1] * v[0] * dx)
    u, _ = problem.solve()
    expected, _ = el.StokesProblem(mesh, (c * x[1], 0)).solve()
    assert el.norm(u - expected) < 1e-12 * el.norm(expected)
    check(problem, [c])
