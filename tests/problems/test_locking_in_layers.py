"""A layer of thin cells does not lock, whether its wall bends, slides or lets fluid through."""

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from layer_flows import ThroughFloor, half_floor, inner_wall, quarter, worst
from support import VELOCITY_ELEMENTS, bottom, distance, everywhere, left, right, top

import dolfinx_el as el

FLOOR = np.array([np.linspace(0.001, 0.999, 101), np.zeros(101)])
SHEAR = 8 / 3


def around_cylinder(x):
    """Couette flow between a wall at rest at r = 1 and one that turns at r = 2."""
    return 4 / 3 * (1 - 1 / (x[0] ** 2 + x[1] ** 2)) * np.array([-x[1], x[0]])


def outer_wall(x):
    return np.hypot(x[0], x[1]) > 1.5


def errors_on_cylinder(mesh, element):
    """The relative ones of the shear at the wall's vertices, and of the force on a quarter."""
    problem = el.StokesProblem(
        mesh, bcs=[el.Velocity(outer_wall, around_cylinder)], element=element
    )
    problem.solve()
    nodes = np.vstack(mesh.comm.allgather(mesh.geometry.x[:, :2]))
    shear = el.evaluate(problem.wall_shear(), nodes[inner_wall(nodes.T)])
    force = problem.force(quarter) / [-SHEAR, SHEAR]
    return np.abs(shear / SHEAR - 1).max(), np.abs(force - 1).max()


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "E3"])
@pytest.mark.parametrize("ratio", [30, 1000])
def test_a_polygon_at_rest_has_the_shear_of_its_cylinder(element, ratio):
    shear, force = errors_on_cylinder(meshes.layered_ring(64, ratio, curved=False), element)
    assert shear < (0.05 if element in ("EQ", "E3") else 0.01)
    assert force < 0.01


@pytest.mark.parametrize("element", ["EQ", "E3", "E5"])
def test_so_have_cells_that_bulge_by_many_times_their_thickness(element):
    assert max(errors_on_cylinder(meshes.layered_ring(32, 1000, curved=True), element)) < 0.005


@pytest.mark.parametrize("rows", [1, 3])
def test_so_has_a_layer_that_ends_abruptly(rows):
    first = 2 * np.pi / 64 / 30
    levels = np.append(first * np.arange(rows), np.linspace(first * rows, 1, 11))
    assert max(errors_on_cylinder(meshes.layered_ring(64, 30, False, levels=levels), "EL")) < 0.02


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_round_off_spares_a_layer_on_a_wall_whose_stream_function_is_unknown(element):
    half = meshes.layers(2e-5, 0.2) / 2
    levels = np.append(half[:-1], 1 - half[::-1])  # with a layer on both walls
    assert (
        max(errors_on_cylinder(meshes.layered_ring(512, 1, False, levels=levels), element)) < 0.02
    )


def with_inner_cylinder(element, first):
    """The shear just outside the vertices of a wall at r = 1, which has a layer on each side."""
    levels = meshes.layers(first, 0.1)
    mesh = meshes.layered_ring(64, 100, False, levels=np.append(-levels[:0:-1] / 2, levels))

    def on_circle(x):
        return np.isclose(np.hypot(x[0], x[1]), 1, rtol=0, atol=1e-9)

    wall = el.Velocity(dolfinx.mesh.locate_entities(mesh, 1, on_circle), (0, 0))
    bcs = [el.Velocity(outer_wall, around_cylinder), wall]
    problem = el.StokesProblem(mesh, bcs=bcs, element=element)
    problem.solve()
    nodes = np.vstack(mesh.comm.allgather(mesh.geometry.x[:, :2]))
    return el.evaluate(problem.wall_shear(), nodes[on_circle(nodes.T)] * (1 + 1e-5))


def test_an_inner_wall_has_that_shear_too_or_refuses_to_give_one():
    for element, first in ("EL", 1e-3), ("EQ", 3e-3), ("E3", 3e-3):
        assert np.abs(with_inner_cylinder(element, first) / SHEAR - 1).max() < 0.06
    with pytest.raises(ValueError, match="inner wall that bends"):
        with_inner_cylinder("EQ", 1e-3)


def errors_through_floor(mesh, element):
    """Those of the velocity, of the shear on the floor, and of two forces."""
    flow = ThroughFloor
    problem = el.StokesProblem(mesh, flow.f, bcs=[el.Velocity(everywhere, flow.u)], element=element)
    u, _ = problem.solve()
    shear = el.evaluate(problem.wall_shear(), FLOOR.T) - np.abs(flow.shear(FLOOR))
    forces = [
        problem.force(half_floor) - flow.force(1, 0.5),
        problem.force(left) - flow.force(0, 1),
    ]
    return np.array([worst(u, flow.u), np.abs(shear).max(), np.abs(forces).max()])


@pytest.mark.parametrize("element", ["EL", "sBDFM", "MTW", "GN", "ZZZ"])
def test_uneven_flow_through_a_layer_has_errors_like_those_of_well_shaped_cells(element):
    plain, *layered = (
        np.max([errors_through_floor(meshes.layered_square(8, r, s), element) for s in range(4)], 0)
        for r in (1, 30, 1000)
    )
    assert np.all(np.array(layered) < [7, 3, 3] * plain)


@pytest.mark.parametrize(
    ("element", "bounds"), [("EQ", (2e-3, 0.15, 0.03)), ("E3", (1e-4, 0.03, 2e-3))]
)
@pytest.mark.parametrize("ratio", [30, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_with_vertex_values_its_errors_do_not_grow_with_the_ratio(element, bounds, ratio, seed):
    assert np.all(errors_through_floor(meshes.layered_square(8, ratio, seed), element) < bounds)


def test_nor_do_els_on_a_stretched_square():
    plain, stretched = (
        errors_through_floor(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, n), "EL")
        for n in (8, 960)
    )
    assert np.all(stretched < 1.5 * plain)


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("partition", ["scattered", "idle first rank", "idle last rank"])
def test_none_of_that_depends_on_the_partition(element, partition):
    one, other = (
        [
            *errors_through_floor(meshes.layered_square(8, 50, owners=owners), element),
            *errors_on_cylinder(meshes.layered_ring(16, 50, False, owners=owners), element),
        ]
        for owners in (None, meshes.PARTITIONS[partition])
    )
    assert one == pytest.approx(other, rel=1e-6)


@pytest.mark.parametrize("element", ["EL", "EQ", "E3"])
@pytest.mark.parametrize(("wall", "speed"), [(left, (0, 1)), (bottom, (1, 0))])
def test_a_cavity_has_the_same_flow_with_a_layer_at_its_lids_corners(element, wall, speed):
    bcs, inside, on_floor = [el.Velocity(wall, speed)], [(0.3, 0.3), (0.6, 0.5)], [(0.5, 0)]
    fine = el.StokesProblem(meshes.plain_square(16), bcs=bcs, element="E3")
    layered = el.StokesProblem(meshes.layered_square(12, 1000), bcs=bcs, element=element)
    (exact, _), (u, _) = fine.solve(), layered.solve()
    assert worst(u, lambda x: 0) < (10 if element == "EL" else 2.5)
    assert el.evaluate(u, inside) == pytest.approx(el.evaluate(exact, inside), abs=0.02)
    shear = el.evaluate(layered.wall_shear(), on_floor)
    assert shear == pytest.approx(el.evaluate(fine.wall_shear(), on_floor), rel=0.15)
    assert [el.flux(u, side) for side in (left, right, bottom, top)] == pytest.approx(
        np.zeros(4), abs=1e-12
    )


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "E3"])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_flow_is_exact_in_a_sheared_and_turned_layer(element, seed):
    rng = np.random.default_rng(seed)
    levels = meshes.layers(rng.uniform(1e-3, 1e-2), 0.25, rng.uniform(1.2, 3))
    points, cells = meshes.layered_points(4, 1, 1, seed, levels)
    z = (points @ [1, rng.uniform(-0.7, 0.7) + 1j]) * np.exp(2j * np.pi * rng.random())
    mesh = meshes.build(np.column_stack([z.real, z.imag]), cells, seed=seed)
    a, b, c, d, e = rng.normal(size=5)

    def linear(x):
        return np.array([a * x[0] + b * x[1] + d, c * x[0] - a * x[1] + e])

    options = {"element": element, "symmetric_gradient": bool(seed % 2)}
    u, _ = el.StokesProblem(
        mesh, rng.normal(size=2), bcs=[el.Velocity(everywhere, linear)], **options
    ).solve()
    assert worst(u, linear) < 1e-8


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("seed", range(2))
def test_a_plate_that_starts_at_a_uniform_inflow_has_blasiuss_drag(element, seed):
    nu = 1e-4
    mesh = meshes.layered_square(32, 300, seed, meshes.layers(1e-4, 1 / 32, 1.3))
    bcs = [el.Velocity(left, (1, 0)), el.Traction(right), el.Traction(top)]
    problem = el.NavierStokesProblem(mesh, nu=nu, bcs=bcs, element=element)
    problem.solve()
    # The inlet's own singularity speeds the flow up, which adds about a fifth.
    assert 1 < problem.force(bottom)[0] / (0.664 * np.sqrt(nu)) < 1.4
    x = np.linspace(0.2, 0.9, 8)
    shear = el.evaluate(problem.wall_shear(), np.column_stack([x, 0 * x]))
    assert shear / (0.332 * np.sqrt(nu / x)) == pytest.approx(np.full(8, 1.15), abs=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_newtons_method_finds_the_flow_past_a_plates_leading_edge(seed):
    nu = 1e-4
    mesh = meshes.layered_square(16, 100, seed, meshes.layers(1 / 1600, 1 / 16, 1.3))
    ahead = el.Slip(lambda x: bottom(x) & (x[0] < 0.26))
    bcs = [el.Velocity(left, (1, 0)), el.Traction(right), el.Traction(top), ahead]
    problem = el.NavierStokesProblem(mesh, nu=nu, bcs=bcs)
    problem.solve()
    assert problem.force(bottom)[0] == pytest.approx(0.664 * np.sqrt(0.75 * nu), rel=0.12)


def test_a_clamped_polygon_with_a_layer_bends_as_one_without():
    plain, layered = (
        el.norm(el.BiharmonicProblem(meshes.layered_ring(64, ratio, False), 1.0).solve())
        for ratio in (1, 300)
    )
    assert layered == pytest.approx(plain, rel=0.03)


def test_uneven_suction_through_a_periodic_layer():
    x = ufl.SpatialCoordinate
    errors = []
    for ratio in 1, 1000:
        mesh = meshes.layered_square(16, ratio)
        psi = ufl.sin(2 * np.pi * x(mesh)[0] + 1) * ufl.exp(-2 * np.pi * x(mesh)[1])
        exact = ufl.as_vector([psi.dx(1), -psi.dx(0)]) / (2 * np.pi)  # a potential flow
        bcs = [el.Velocity(bottom, exact), el.Velocity(top, exact), el.Periodic(left, (1, 0))]
        u, _ = el.StokesProblem(mesh, bcs=bcs).solve()
        errors.append(el.norm(ufl.grad(u - exact)))
    assert errors[1] < errors[0]


def test_a_slip_wall_on_a_layered_polygon_lets_the_fluid_turn():
    mesh = meshes.layered_ring(32, 1000, curved=False)

    def turning(x):
        return np.array([-x[1], x[0]])

    u, _ = el.StokesProblem(
        mesh, bcs=[el.Velocity(outer_wall, turning), el.Slip(inner_wall)]
    ).solve()
    assert worst(u, turning) < 0.03


@pytest.mark.parametrize("element", ["EL", "MTW"])
def test_all_solvers_find_the_same_flow_in_a_layer_on_a_polygon(element):
    mesh = meshes.layered_ring(16, 30, curved=False)
    options = {"bcs": [el.Velocity(outer_wall, around_cylinder)], "element": element}
    stokes, _ = el.StokesProblem(mesh, **options).solve()
    assert (
        distance(el.StokesProblem(mesh, method="saddle-point", **options).solve()[0], stokes) < 1e-8
    )
    steady, _ = el.NavierStokesProblem(mesh, nu=1.0, **options).solve()
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1.0, u0=steady, dt=0.1, **options)
    list(flow.run(0.3, progress=False))
    assert el.norm(ufl.grad(flow.u - steady)) < 1e-5


def test_a_checkpoint_keeps_the_jumps_in_the_stacks(tmp_path):
    mesh = meshes.layered_ring(16, 100, curved=False)
    path = mesh.comm.bcast(tmp_path / "flow.checkpoint")
    options = {"nu": 0.1, "bcs": [el.Velocity(outer_wall, around_cylinder)], "dt": 0.1}
    first, second = (el.UnsteadyNavierStokesProblem(mesh, **options) for _ in range(2))
    list(first.run(0.5, progress=False))
    el.write_checkpoint(path, first)
    el.read_checkpoint(path, second)
    assert el.norm(ufl.grad(first.u - second.u)) < 1e-10
    for flow in first, second:
        list(flow.run(0.8, progress=False))
    assert distance(first.u, second.u) < 1e-4


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_step_in_a_walls_speed_is_refused_where_thin_cells_end_on_it(element):
    belt = el.Velocity(lambda x: left(x) & (x[1] > 0.499), (0, 1))
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 160)
    with pytest.raises(ValueError, match=r"changes too sharply at \(0, 0.5\)"):
        el.StokesProblem(mesh, bcs=[belt], element=element).solve()


def stirred_box(mesh, element):
    """The velocity's relative error."""
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.curl((ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2)
    u, _ = el.StokesProblem(mesh, -ufl.div(ufl.grad(exact)), element=element).solve()
    return el.norm(u - exact) / el.norm(exact)


def stretched_square(columns, rows, diagonal):
    kind = getattr(dolfinx.mesh.DiagonalType, diagonal)
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, columns, rows, diagonal=kind)


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
@pytest.mark.parametrize("diagonal", ["right", "left_right", "crossed"])
@pytest.mark.parametrize("rows", [40, 100, 400])
def test_a_stretched_square_gives_about_the_right_flow_or_none(rows, diagonal, element):
    mesh = stretched_square(8, rows, diagonal)
    must_solve = diagonal == "right" or element in ("ZZZ", "EQ")
    try:
        assert stirred_box(mesh, element) < (0.05 if must_solve else 0.15)
    except ValueError as error:
        if must_solve or "locks on this mesh" not in str(error):
            raise


@pytest.mark.parametrize("partition", ["scattered", "idle first rank"])
def test_a_locked_flow_is_refused_on_every_rank(partition):
    levels = np.linspace(0, 1, 321)
    mesh = meshes.layered_square(8, 1, levels=levels, owners=meshes.PARTITIONS[partition])
    with pytest.raises(ValueError, match=r"EL locks on this mesh.*element='EQ'"):
        el.NavierStokesProblem(mesh, nu=0.1, bcs=[el.Velocity(top, (1, 0))]).solve()


@pytest.mark.parametrize("diagonal", ["left_right", "crossed"])
def test_flows_that_do_not_vary_along_such_cells_are_not_refused(diagonal):
    mesh = stretched_square(4, 400, diagonal)
    for f, bcs, exact in (
        ((1, 2), [], lambda x: 0),
        (None, [el.Velocity(everywhere, (1, 1))], lambda x: 1),
        ((2, 0), [el.Periodic(left, (1, 0))], lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]])),
    ):
        assert worst(el.StokesProblem(mesh, f, bcs=bcs).solve()[0], exact) < 0.005


@pytest.mark.parametrize("diagonal", ["left_right", "crossed"])
def test_nor_is_a_cavity_whose_cells_are_thin_only_near_two_walls(diagonal):
    mesh = stretched_square(24, 72, diagonal)
    mesh.geometry.x[:, 1] = (1 + np.tanh(6 * mesh.geometry.x[:, 1] - 3) / np.tanh(3)) / 2
    u, _ = el.StokesProblem(mesh, bcs=[el.Velocity(top, (1, 0))]).solve()
    assert el.evaluate(u, [(0.5, 0.5)])[0] == pytest.approx([-0.205, 0], abs=0.005)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_steep_profile_may_enter_along_a_layer_by_a_slanted_inlet(element):
    points, cells = meshes.layered_points(8, 1, 1, 0, meshes.layers(1 / 8000, 1 / 8, 1.3))
    mesh = meshes.build(points @ [[1, 0], [0.5, 1]], cells)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([1 - ufl.exp(-200 * x[1]), 0])
    f, bcs = -ufl.div(ufl.grad(exact)), [el.Velocity(everywhere, exact)]
    u, _ = el.StokesProblem(mesh, f, bcs=bcs, element=element).solve()
    assert el.norm(u - exact) < (1e-2 if element == "EL" else 2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_profile_keeps_its_shape_along_a_layer(seed):
    mesh = meshes.layered_square(8, 1000, seed, meshes.layers(1 / 8000, 1 / 8, 1.25))
    exact = ufl.as_vector([1 - ufl.exp(-40 * ufl.SpatialCoordinate(mesh)[1]), 0])
    bcs = [el.Velocity(everywhere, exact)]
    problem = el.StokesProblem(mesh, -ufl.div(ufl.grad(exact)), bcs=bcs)
    u, _ = problem.solve()
    assert worst(u, lambda x: np.array([1 - np.exp(-40 * x[1]), 0 * x[0]])) < 0.06
    assert el.evaluate(problem.wall_shear(), FLOOR.T) == pytest.approx(np.full(101, 40), rel=0.04)


def test_round_off_in_a_walls_speed_is_not_refused():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 160)
    noise = el.Velocity(
        left, lambda x: (0 * x[1], 1e-16 * np.sin(1e4 * x[1]) * (abs(x[1] - 0.5) < 0.3))
    )
    u, quiet = (
        el.StokesProblem(mesh, lambda x: (x[1], 0), bcs=bcs).solve()[0] for bcs in ([noise], [])
    )
    assert distance(u, quiet) < 1e-10
