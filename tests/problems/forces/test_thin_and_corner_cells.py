"""The pressure, the wall shear and forces in boundary layers and corner cells."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from layer_flows import OverFloor, couette, half_floor, quarter, worst
from support import (
    VELOCITY_ELEMENTS,
    at,
    bottom,
    distance,
    everywhere,
    left,
    rate,
    right,
    sample,
    top,
)

import dolfinx_el as el

ALONG = np.linspace(0.001, 0.999, 101)
FLOOR = np.array([ALONG, 0 * ALONG])
LAYERS = pytest.mark.parametrize("layers", [meshes.layered_square, meshes.crossed_layers])


def errors_over_floor(mesh, element):
    """Those of the pressure, of the shear on the floor and on a side, and of two forces."""
    problem, p = OverFloor.solve(mesh, element)
    heights = np.geomspace(1e-5, 0.9, 40)
    walls = np.hstack([FLOOR, [0 * heights, heights]])
    shear = el.evaluate(problem.wall_shear(), walls.T) - np.abs(OverFloor.shear(walls))
    forces = [problem.force(half_floor), problem.force(left)]
    forces = np.subtract(forces, [OverFloor.force(1, 0.5), OverFloor.force(0, 1)])
    return np.array([worst(p, OverFloor.p), np.abs(shear).max(), np.abs(forces).max()])


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "E3"])
def test_a_boundary_layer_is_about_as_accurate_as_well_shaped_cells(element):
    plain, *layered = (
        np.max([errors_over_floor(meshes.layered_square(8, r, s), element) for s in range(6)], 0)
        for r in (1, 30, 1000)
    )
    assert np.all(np.array(layered) < 3 * plain)


@pytest.mark.parametrize("element", ["EL", "sBDFM", "MTW", "GN", "ZZZ"])
@pytest.mark.parametrize("seed", range(2))
def test_a_layer_of_crossed_cells_is_about_as_accurate_as_well_shaped_ones(element, seed):
    plain, *layered = (
        errors_over_floor(meshes.crossed_layers(8, ratio, seed), element) for ratio in (1, 30, 1000)
    )
    assert np.all(np.array(layered) < 3 * plain)


def test_a_stretched_rectangle_has_as_good_a_pressure_with_four_triangles_as_with_two():
    errors = []
    for diagonal in dolfinx.mesh.DiagonalType.right, dolfinx.mesh.DiagonalType.crossed:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 120, diagonal=diagonal)
        errors.append(worst(OverFloor.solve(mesh, "EL")[1], OverFloor.p))
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize(("element", "order"), [("EL", 1), ("EQ", 2)])
def test_errors_in_a_boundary_layer_fall_at_the_order_of_the_element(element, order):
    coarse, fine = (errors_over_floor(meshes.layered_square(n, 1000), element) for n in (4, 16))
    assert np.all(rate(coarse, fine) / 2 > 0.75 * order)


def test_a_flow_in_time_settles_on_the_steady_pressure_of_a_layer():
    mesh = meshes.layered_square(4, 300)
    options = {"nu": 1.0, "bcs": [el.Velocity(everywhere, OverFloor.u)], "element": "EQ"}
    _, steady = el.NavierStokesProblem(mesh, OverFloor.f, **options).solve()
    flow = el.UnsteadyNavierStokesProblem(mesh, OverFloor.f, dt=0.05, **options)
    list(flow.run(2.0, progress=False))
    assert el.evaluate(flow.p, FLOOR.T) == pytest.approx(el.evaluate(steady, FLOOR.T), abs=1e-3)


def turning_ring(ratio, element, curved, n=64):
    mesh = meshes.layered_ring(n, ratio, curved)
    return el.StokesProblem(mesh, bcs=[el.Velocity(everywhere, couette)], element=element)


def circle(radius):
    return radius * np.column_stack([np.cos(np.arange(300)), np.sin(np.arange(300))])


@pytest.mark.parametrize(
    ("element", "curved"), [("EQ", True), ("E3", True), ("E5", True), ("E3", False)]
)
def test_couette_flow_has_no_pressure_on_a_layered_cylinder(element, curved):
    problem, shear = turning_ring(1000, element, curved), 8 / 3
    _, p = problem.solve()
    assert np.abs(el.evaluate(p, circle(1 + 1e-5))).max() < 0.01 * shear
    if curved:
        found = el.evaluate(problem.wall_shear(signed=True), circle(1 + 1e-6))
        assert found == pytest.approx(np.full(300, shear), rel=0.01)
    assert problem.force(quarter) == pytest.approx([5 / 3, -5 / 3], rel=0.01)


def test_el_on_a_layered_polygon():
    problem = turning_ring(10, "EL", curved=False)
    _, p = problem.solve()
    assert worst(p, lambda x: 0) < 0.25
    assert problem.force(quarter) == pytest.approx([5 / 3, -5 / 3], rel=0.02)
    vertices = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    assert el.evaluate(problem.wall_shear(), vertices) == pytest.approx([8 / 3] * 4, rel=0.03)


def test_the_pressure_on_a_layered_cylinder_is_that_of_taylor_hood():
    mesh = meshes.layered_ring(64, 500, curved=True)
    x = ufl.SpatialCoordinate(mesh)
    f = ufl.as_vector([10 * x[1] ** 2, 3 * x[0]])
    _, p = el.StokesProblem(mesh, f, element="E3").solve()

    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((3, (2,)), (2, ()))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, q), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) - q * ufl.div(v) - r * ufl.div(u) - 1e-8 * q * r
    V = W.sub(0).collapse()[0]
    walls = fem.locate_dofs_topological(
        (W.sub(0), V), 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    w = LinearProblem(
        a * ufl.dx(degree=6),
        ufl.dot(f, v) * ufl.dx(degree=6),
        bcs=[fem.dirichletbc(fem.Function(V), walls, W.sub(0))],
        petsc_options_prefix="taylor_hood_",
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    ours, theirs = (el.evaluate(field, circle(1 + 1e-5)) for field in (p, w.sub(1).collapse()))
    assert np.ptp(ours - theirs) < 2e-3 * np.ptp(theirs)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_forces_on_the_parts_of_a_layered_wall_balance_the_load(element):
    bcs = [el.Velocity(left, lambda x: (x[1], 0)), el.Slip(top), el.Traction(right, (0, 0))]
    problem = el.StokesProblem(meshes.layered_square(4, 100), (3, -1), bcs=bcs, element=element)
    problem.solve()
    parts = half_floor, lambda x: bottom(x) & (x[0] > 0.5 - 1e-9), left, right, top
    assert sum(map(problem.force, parts)) == pytest.approx([3, -1])


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("partition", ["scattered", "idle first rank", "idle last rank"])
@LAYERS
def test_a_layer_does_not_depend_on_the_partition(layers, element, partition):
    owners = None, meshes.PARTITIONS[partition]
    one, other = (errors_over_floor(layers(4, 50, owners=o), element) for o in owners)
    assert one == pytest.approx(other, rel=1e-6)


def test_a_periodic_layer_has_the_exact_stresses_of_a_channel():
    mesh = meshes.layered_square(4, 1000)
    problem = el.StokesProblem(mesh, (3, -2), bcs=[el.Periodic(left, (1, 0))], element="EQ")
    assert worst(problem.solve()[1], lambda x: 1 - 2 * x[1]) < 1e-6
    assert el.evaluate(problem.wall_shear(), FLOOR.T) == pytest.approx([1.5] * 101)
    assert problem.force(half_floor) == pytest.approx([0.75, -0.5])


LEVEL = meshes.layers(1 / 400, 1 / 4)[3]  # inside the layer of `layered_square(4, 100)`
INTERFACES = pytest.mark.parametrize(("axis", "place"), [(0, 0.5), (1, LEVEL)])


def side_of(mesh, axis, place):
    """The function that is 0 before a line and 1 beyond it."""
    beyond = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    beyond.interpolate(lambda x: 1.0 * (x[axis] > place))
    return beyond


def stepped(axis, place, height):
    return lambda x: height * ((x[axis] > place) - (1 - place))


@INTERFACES
@pytest.mark.parametrize("element", ["EL", "EQ"])
@LAYERS
def test_the_jump_at_a_change_of_viscosity_stays_sharp(layers, element, axis, place):
    mesh = layers(4, 100)
    bcs = [el.Velocity(everywhere, lambda x: (x[0], -x[1]))]
    problem = el.StokesProblem(mesh, bcs=bcs, element=element, symmetric_gradient=True)
    assert worst(problem.solve()[1], lambda x: 0) < 1e-7
    problem.nu = 1 + 4 * side_of(mesh, axis, place)
    assert worst(problem.solve()[1], stepped(axis, place, 8 - 16 * axis)) < 1e-6


@INTERFACES
@pytest.mark.parametrize("by", ["marker", "coefficient"])
def test_the_jump_at_a_force_on_facets_stays_sharp(by, axis, place):
    mesh = meshes.layered_square(4, 100)
    facets = meshes.facets(mesh, at(axis, place))
    dS = ufl.dS(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 1))
    beyond = side_of(mesh, axis, place)

    def terms(u, v):
        if by == "marker":
            return ufl.dot(u, v) * ufl.dx - ufl.avg(v)[axis] * dS(1)
        return (ufl.dot(u, v) + beyond * ufl.div(v)) * ufl.dx

    _, p = el.StokesProblem(mesh, element="EQ", terms=terms).solve()
    assert worst(p, stepped(axis, place, 1)) < 1e-7


@INTERFACES
def test_the_jump_at_an_inner_wall_stays_sharp(axis, place):
    mesh = meshes.layered_square(4, 100)
    before, after = ((left, right), (bottom, top))[axis]
    wall = el.Velocity(meshes.facets(mesh, at(axis, place)), (0, 0))
    bcs = [wall, el.Pressure(before, 1.0), el.Pressure(after, 3.0)]
    _, p = el.StokesProblem(mesh, bcs=bcs, element="EQ").solve()
    assert worst(p, lambda x: 1 + 2 * (x[axis] > place)) < 1e-7


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_well_shaped_cells_keep_the_pressure_of_the_pair(element):
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 3, 5, diagonal=dolfinx.mesh.DiagonalType.crossed
    )
    V = el.functionspace(mesh, element)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    f = ufl.as_vector([x[1] ** 2, x[0] * x[1]])
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.dot(f, v) * ufl.dx
    own = el.LinearProblem(
        *forms,
        bcs=[el.dirichletbc((0, 0), everywhere, V)],
        divergence_free=True,
        petsc_options_prefix="own_",
    )
    own.solve()
    assert distance(own.pressure(), el.StokesProblem(mesh, f, element=element).solve()[1]) < 1e-10


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_corner_cells_are_like_the_others(element):
    errors = []
    for n in (16, 64):
        problem, p = OverFloor.solve(meshes.plain_square(n), element)
        floor = np.array([(np.arange(n) + 0.5) / n, np.zeros(n)])  # which ends in a corner cell
        shear = el.evaluate(problem.wall_shear(signed=True), floor.T) - OverFloor.shear(floor)
        assert abs(shear[-1]) < 3 * np.abs(shear[:-1]).max()
        x, _, values = sample(p, p.function_space.mesh)
        gaps, in_corner = np.abs(values - OverFloor.p(x)), np.abs(x[0] - x[1]) > 1 - 1 / n
        here = [gaps[cells].max(initial=0) for cells in (in_corner, ~in_corner)]
        corners, others = np.max(MPI.COMM_WORLD.allgather(here), axis=0)
        assert corners < 3 * others
        errors.append([worst(p, OverFloor.p), np.abs(shear).max()])
    assert np.all(rate(*errors) / 2 > 0.75)


@pytest.mark.parametrize("element", ["EL", "sBDFM", "ZZZ"])
@pytest.mark.parametrize("seed", range(3))
def test_corner_cells_have_the_pressure_of_a_linear_flow_under_gravity(element, seed):
    mesh = meshes.refined_square(4, seed=seed)
    a, b, c, *g = np.random.default_rng(seed).normal(size=5)
    bcs = [el.Velocity(everywhere, lambda x: (a * x[0] + b * x[1], c * x[0] - a * x[1]))]
    _, p = el.StokesProblem(mesh, g, bcs=bcs, element=element).solve()
    exact = fem.Function(p.function_space)
    exact.interpolate(lambda x: g @ (x[:2] - 0.5))
    assert distance(exact, p) < 1e-9


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
@pytest.mark.parametrize("seed", range(4))
def test_the_force_of_a_linear_flow_is_exact_between_a_corner_and_thin_cells(element, seed):
    points, cells = meshes.grid(3, 3, (3, 3), seed=seed, jitter=0)
    mesh = meshes.build(points ** [2, 1] / [1.5, 3], cells, seed=seed)
    a, b, c = np.random.default_rng(seed).normal(size=3)
    bcs = [el.Velocity(everywhere, lambda x: (a * x[0] + b * x[1], c * x[0] - a * x[1]))]
    problem = el.StokesProblem(mesh, bcs=bcs, element=element)
    problem.solve()
    force = problem.force(lambda x: bottom(x) & (x[0] < 0.7))
    assert force == pytest.approx(np.array([b, -a]) / 1.5, abs=1e-8)


def test_a_mesh_of_corner_cells_alone_is_solved():
    _, p = el.StokesProblem(meshes.plain_square(1), (0, -3)).solve()
    assert el.evaluate(p, [(0.7, 0.3), (0.3, 0.7)]) == pytest.approx([0.5, -0.5])


@pytest.mark.serial  # in parallel, the linear solver may be the first to refuse
def test_what_round_off_spoils_is_refused():
    problem = turning_ring(1.5e4, "EQ", curved=True, n=32)
    _, p = problem.solve()
    assert worst(p, lambda x: 0) < 0.25
    with pytest.raises(RuntimeError, match="Round-off spoils the wall shear"):
        problem.wall_shear()
    with pytest.raises(RuntimeError, match="Round-off spoils the forces"):
        problem.force(quarter)
    with pytest.raises(RuntimeError, match=r"Round-off spoils the pressure|large residual"):
        turning_ring(1e6, "EQ", curved=True, n=32).solve()
