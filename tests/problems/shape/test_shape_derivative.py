"""The shape derivative is that of the discrete problem: central differences of whole solves."""

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import VELOCITY_ELEMENTS, Smooth, bottom, everywhere, left, right, top
from ufl import dx, grad, inner

import dolfinx_el as el
from dolfinx_el.solvers.assembly.reduced import integrate

both_elements = pytest.mark.parametrize("element", ["EL", "EQ"])
both_forms = pytest.mark.parametrize(
    ("element", "convection"), [("EL", "upwind"), ("EQ", "upwind"), ("EQ", "rotational")]
)


# Each kind of fluid needs its own forms for each element, so the tests share this one.
UNEVEN_FLUID = {"nu": lambda x: 2 + np.sin(x[0] * x[1]), "rho": 2.0, "symmetric_gradient": True}


def goal(u, p):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return (inner(grad(u), grad(u)) + u[0] * x[1] + p * (1 + x[0] * x[1]) + p**2 / 10) * dx


def random_direction(space, seed=0, scale=lambda x: 1.0):
    """A rough displacement that is periodic on the unit square, and the same on any ranks."""
    waves = 2 * np.pi * np.random.default_rng(seed).integers(-40, 40, (6, 2, 2))
    direction = fem.Function(space)
    direction.interpolate(
        lambda x: scale(x) * np.sin(waves @ x[:2] + waves[..., :1] / 7).mean(axis=0)
    )
    return direction


def value_after(make, mesh, direction, step, goal=goal):
    nodes, rest = mesh.geometry.dofmaps[0], mesh.geometry.x.copy()
    moves = direction.x.array.reshape(-1, 2)[direction.function_space.dofmap.list]
    mesh.geometry.x[nodes, :2] += step * moves
    try:
        return integrate(goal(*make().solve()))
    finally:
        mesh.geometry.x[:] = rest


def slope(gradient, direction):
    owned = 2 * gradient.function_space.dofmap.index_map.size_local
    comm = gradient.function_space.mesh.comm
    return comm.allreduce(gradient.x.array[:owned] @ direction.x.array[:owned])


def check(mesh, make, goal=goal, scale=lambda x: 1.0, step=2e-6):
    problem, rest = make(), mesh.geometry.x.copy()
    problem.solve()
    gradient = problem.shape_derivative(goal)
    assert np.array_equal(mesh.geometry.x, rest)
    direction = random_direction(gradient.function_space, scale=scale)
    forth, back = (value_after(make, mesh, direction, s, goal) for s in (step, -step))
    assert slope(gradient, direction) == pytest.approx((forth - back) / (2 * step), rel=1e-6)
    return problem, gradient


def swirl(x):
    return np.sin(3 * x[1]) + x[0], np.cos(2 * x[0]) * x[1]


def smooth_stokes(mesh, **options):
    bcs = [el.Velocity(everywhere, Smooth.u)]
    return lambda: el.StokesProblem(mesh, swirl, bcs=bcs, **options)


def sides(mesh):
    """The left, right, bottom and top facets, which a marker would lose as they move."""
    return [meshes.facets(mesh, marker) for marker in (left, right, bottom, top)]


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "E5"])
def test_closed_domain_with_corner_cells(element):
    mesh = meshes.refined_square(4)
    check(mesh, smooth_stokes(mesh, element=element))


@both_elements
@pytest.mark.parametrize("partition", ["strips", "scattered"])
@pytest.mark.parametrize(
    ("layers", "ratio"), [(meshes.layered_square, 12), (meshes.crossed_layers, 13)]
)
def test_goal_in_the_pressure_of_thin_cells(layers, ratio, element, partition):
    mesh = layers(4, ratio, owners=meshes.PARTITIONS[partition])
    check(mesh, smooth_stokes(mesh, element=element), step=1e-5)


@pytest.mark.parametrize("element", ["EQ", "E3"])
@pytest.mark.parametrize("is_open", [False, True])
def test_goal_in_the_pressure_where_all_cells_are_thin(element, is_open):
    levels = np.linspace(0, 1, 41)
    mesh = meshes.layered_square(4, 1, levels=levels, owners=meshes.PARTITIONS["scattered"])
    _, outlet, _, ceiling = sides(mesh)
    bcs = [el.Traction(outlet), el.Slip(ceiling)] if is_open else []

    def force(x):
        return 100 * np.sin(9 * x[0] * x[1]), 100 * np.cos(7 * x[0])

    def make():
        return el.StokesProblem(mesh, force, bcs=bcs, element=element)

    check(mesh, make, scale=lambda x: np.array([[1], [0.1]]), step=3e-6)


@pytest.mark.parametrize("element", ["EL", "ZZZ", "EQ"])
@pytest.mark.parametrize("partition", ["strips", "scattered"])
def test_data_that_jumps_at_the_corners_of_a_layer(element, partition):
    mesh = meshes.layered_square(4, 12, owners=meshes.PARTITIONS[partition])
    inlet, outlet, floor, _ = sides(mesh)
    bcs = [
        el.Velocity(inlet, (0.3, 1)),
        el.Velocity(floor, lambda x: (1 + x[0], 0.15 + 0.3 * x[0] * (1 - x[0]))),
        el.Velocity(outlet, (0.5, 0)),
    ]
    check(mesh, lambda: el.StokesProblem(mesh, swirl, bcs=bcs, element=element), step=1e-5)


@pytest.mark.parametrize("element", ["EL", "MTW"])
def test_a_layer_on_a_polygon(element):
    mesh = meshes.layered_ring(12, 40, curved=False, owners=meshes.PARTITIONS["scattered"])
    check(mesh, lambda: el.StokesProblem(mesh, swirl, element=element), step=1e-5)


@both_elements
@pytest.mark.parametrize("method", ["saddle-point", "iterative"])
def test_other_methods(element, method):
    mesh, options = meshes.square(4), {"ksp_rtol": 1e-13} if method == "iterative" else None
    check(mesh, smooth_stokes(mesh, element=element, method=method, petsc_options=options))


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
@pytest.mark.parametrize("element", ["EL", "EQ", "E3"])
def test_every_condition_and_coefficient_at_once(element, partition):
    mesh = meshes.ruled(4, owners=meshes.PARTITIONS[partition])
    inlet, outlet, floor, _ = sides(mesh)
    plate = meshes.facets(mesh, lambda x: np.isclose(x[1], 0.5) & (abs(x[0] - 0.5) < 0.31))
    bcs = [
        el.Velocity(inlet, lambda x: (1 + x[1] ** 2, 0.3 * x[1])),
        el.Traction(outlet, swirl),
        el.Slip(floor),
        el.Velocity(plate, lambda x: (0.2 * x[0], 0.1)),
    ]
    check(mesh, lambda: el.StokesProblem(mesh, swirl, bcs=bcs, element=element, **UNEVEN_FLUID))


@pytest.mark.parametrize("method", ["divergence-free", "saddle-point"])
def test_openings_that_bear_the_shear_of_a_varying_viscosity(method):
    mesh = meshes.square(4)
    inlet, outlet, *_ = sides(mesh)
    bcs = [el.Pressure(inlet, 3), el.Traction(outlet)]

    def nu(x):  # which jumps within some of the outlet's cells
        return 2 + np.sin(x[0] * x[1]) + 40 * (x[0] * x[1] > 0.6)

    check(mesh, lambda: el.StokesProblem(mesh, swirl, nu=nu, rho=2.0, bcs=bcs, method=method))


@pytest.mark.parametrize("element", ["EL", "EQ", "E3", "MTW"])
def test_curved_slip_wall(element):
    mesh = meshes.annulus(2, uneven=0.2)
    outer = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.hypot(*x[:2]) > 1.5)
    options = {"bcs": [el.Slip(outer)], **(UNEVEN_FLUID if element == "E3" else {})}
    check(mesh, lambda: el.StokesProblem(mesh, swirl, element=element, **options))


@both_elements
def test_periodic_channel_with_a_slip_wall(element):
    mesh = meshes.square(4)
    inlet, _, floor, _ = sides(mesh)
    bcs = [el.Periodic(inlet, (1, 0)), el.Slip(floor)]
    _, gradient = check(mesh, lambda: el.StokesProblem(mesh, swirl, bcs=bcs, element=element))
    ends = el.evaluate(gradient, [(0, 0), (0, 0.25), (1, 0), (1, 0.25)])
    assert ends[:2] == pytest.approx(ends[2:], rel=1e-10)


@pytest.mark.parametrize("element", ["EL", "E3"])
def test_inner_wall_that_ends_on_a_seam(element):
    mesh = meshes.ruled(4)
    inlet, _, floor, lid = sides(mesh)
    plate = meshes.facets(mesh, lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.51))
    bcs = [
        el.Periodic(inlet, (1, 0)),
        el.Slip(floor),
        el.Pressure(lid, lambda x: np.sin(2 * np.pi * x[0])),
        el.Velocity(plate, (0.2, 0.1)),
    ]
    check(mesh, lambda: el.StokesProblem(mesh, swirl, bcs=bcs, element=element, **UNEVEN_FLUID))


@both_elements
def test_data_in_ufl_moves_as_ufl_says(element):
    mesh = meshes.square(3)
    inlet, outlet, *_ = sides(mesh)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    carried = el.interpolate(Smooth.u, el.functionspace(mesh, "EL"))
    bcs = [el.Velocity(inlet, carried - x[1] * n), el.Traction(outlet, -x[1] * n)]
    options = {**UNEVEN_FLUID, "nu": 1 + carried[0] ** 2, "bcs": bcs, "element": element}
    check(mesh, lambda: el.StokesProblem(mesh, x[1] * carried, **options))


@both_elements
def test_data_that_jumps_or_is_rescaled_to_balance(element):
    mesh = meshes.square(4)
    inlet, outlet, _, lid = sides(mesh)
    bcs = [el.Velocity(inlet, (1, 0)), el.Velocity(outlet, (1.0004, 0)), el.Velocity(lid, (2, 0))]
    check(
        mesh, lambda: el.StokesProblem(mesh, bcs=bcs, element=element), scale=lambda x: x[1] < 0.99
    )


@both_forms
def test_navier_stokes_with_backflow(element, convection):
    mesh = meshes.square(4)
    inlet, outlet, floor, _ = sides(mesh)
    bcs = [
        el.Velocity(inlet, lambda x: (0.3 + x[1] ** 2, 0.3)),
        el.Traction(outlet),
        el.Slip(floor),
    ]
    options = {"nu": 0.05, "rho": 2.0, "bcs": bcs, "element": element, "convection": convection}

    def stirring(x):
        return 12 * (x[1] - 0.5) * x[0], 0

    check(mesh, lambda: el.NavierStokesProblem(mesh, stirring, **options))


@pytest.mark.parametrize("kind", ["Pressure", "Traction"])
def test_navier_stokes_that_enters_by_an_opening(kind):
    mesh = meshes.square(4)
    inlet, outlet, floor, _ = sides(mesh)
    if kind == "Pressure":
        bcs = [el.Pressure(inlet, lambda x: 0.3 + 0.05 * x[1]), el.Traction(outlet)]
    else:
        slanted = el.Velocity(inlet, lambda x: (1, 0.8 + x[1] / 2))
        bcs = [el.Traction(everywhere), slanted, el.Traction(floor, (0.02, 0))]
    options = {"nu": lambda x: 0.01 + 0.03 * x[0] ** 2, "rho": 2.0, "bcs": bcs, "element": "EQ"}
    check(
        mesh,
        lambda: el.NavierStokesProblem(mesh, **options),
        step=2e-5 if kind == "Traction" else 2e-6,
    )


@both_forms
def test_navier_stokes_across_a_seam(element, convection):
    mesh = meshes.square(4)
    inlet, _, floor, lid = sides(mesh)
    bcs = [el.Periodic(inlet, (1, 0))]
    if convection == "rotational":  # which then has the same forms as with backflow
        bcs += [el.Velocity(floor, (1, 0.3)), el.Traction(lid)]
    options = {"nu": 0.05, "bcs": bcs, "element": element, "convection": convection}
    check(mesh, lambda: el.NavierStokesProblem(mesh, swirl, **options))


def test_navier_stokes_without_a_factorisation_to_reuse():
    mesh = meshes.square(3)
    options = {"pc_type": "jacobi", "ksp_gmres_restart": 100, "ksp_rtol": 1e-12}
    check(mesh, lambda: el.NavierStokesProblem(mesh, swirl, nu=0.05, petsc_options=options))


@both_elements
def test_taylor_remainder_has_order_two(element):
    mesh = meshes.square(4, seed=1)
    make = smooth_stokes(mesh, element=element)
    problem = make()
    value, gradient = integrate(goal(*problem.solve())), problem.shape_derivative(goal)
    direction, steps = random_direction(gradient.function_space, 1), 2e-3 / 2 ** np.arange(4)
    values = np.array([value_after(make, mesh, direction, step) for step in steps])
    remainders = np.abs(values - value - steps * slope(gradient, direction))
    assert -np.diff(np.log2(remainders)) == pytest.approx(2, abs=0.05)


def test_goal_on_facets_that_is_no_polynomial():
    mesh = meshes.square(3)
    walls = sides(mesh)[2]
    ds = ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, walls, 7))

    def rough(u, p):
        jumps = inner(ufl.jump(u), ufl.jump(u)) * ufl.dS
        return ufl.sin(9 * u[0]) * dx + ufl.cos(p) * u[1] * ds(7) + u[0] ** 2 * ds + jumps

    check(mesh, smooth_stokes(mesh), rough)


def test_goals_that_the_flow_cannot_change():
    mesh = meshes.square(3)
    check(mesh, smooth_stokes(mesh), lambda u, p: 1 * dx(domain=mesh), lambda x: x[0])
    check(mesh, smooth_stokes(mesh), lambda u, p: u[0] * dx)


def test_the_factorisation_is_reused_and_the_solution_kept(monkeypatch):
    mesh = meshes.square(6)
    lid = el.Velocity(top, lambda x: (4 * x[0] * (1 - x[0]), 0))
    for problem in (
        el.StokesProblem(mesh, bcs=[lid]),
        el.NavierStokesProblem(mesh, nu=0.02, bcs=[lid]),
    ):
        problem.solve()
        with monkeypatch.context() as patch:
            patch.delattr("dolfinx_el.solvers.assembly.reduced.ReducedForm.assemble")
            force, first = problem.force(top), problem.shape_derivative(goal)
            assert problem.shape_derivative(goal).x.array == pytest.approx(first.x.array)
            assert problem.force(top) == pytest.approx(force, rel=1e-14)


def test_what_has_no_derivative_is_refused():
    mesh = meshes.square(3)
    speed = fem.Constant(mesh, (1.0, 0.0))
    problem = el.StokesProblem(mesh, bcs=[el.Velocity(top, speed)])
    with pytest.raises(RuntimeError, match="Solve"):
        problem.shape_derivative(goal)
    u, p = problem.solve()
    for bad in (
        goal(u, p),
        lambda u, p: inner(u, u),
        lambda u, p: p * ufl.TestFunction(p.function_space) * dx,
    ):
        with pytest.raises(TypeError, match="The goal must"):
            problem.shape_derivative(bad)
    with pytest.raises(ValueError, match="another mesh"):
        problem.shape_derivative(lambda u, p: 1 * dx(domain=meshes.square(2)))
    floor, lid = (
        ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, facets, 1))
        for facets in sides(mesh)[2:]
    )
    with pytest.raises(ValueError, match="different subdomain_data"):
        problem.shape_derivative(lambda u, p: p * floor(1) + p * lid(1))
    speed.value = 2, 0
    with pytest.raises(RuntimeError, match="data has changed"):
        problem.shape_derivative(goal)
    problem = el.StokesProblem(mesh, swirl, bcs=[el.Slip(top, corner_angle=0)], element="EQ")
    problem.solve()
    with pytest.raises(ValueError, match="corner_angle"):
        problem.shape_derivative(goal)


def test_curved_cells_are_refused():
    problem = el.StokesProblem(meshes.square(2, middles=meshes.wavy), swirl, element="EQ")
    problem.solve()
    with pytest.raises(ValueError, match="shape_derivative needs straight triangles"):
        problem.shape_derivative(goal)
