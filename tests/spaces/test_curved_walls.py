"""Slip walls and simple supports on meshed curves, and on true polygons."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from support import VELOCITY_ELEMENTS, distance, error, everywhere, rate, solve_by_both_methods

import dolfinx_el as el
from benchmarks import published


def turning(x):
    return np.array([-x[1], x[0]])


def outer(x):
    return np.hypot(x[0], x[1]) > 1.99


TURNING_CYLINDER = [el.Velocity(everywhere, turning), el.Slip(outer)]


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_fluid_in_a_slip_circle_turns_rigidly(element):
    options = {"bcs": TURNING_CYLINDER, "element": element}
    problem, u, _ = solve_by_both_methods(meshes.annulus(3, uneven=0.3), **options)
    assert error(u, turning) < 1e-11
    assert problem.force(outer) == pytest.approx([0, 0], abs=1e-10)


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_plain_gradient_converges_on_any_partition(element, partition):
    def exact(x):  # has ∂u/∂r = 0 at r = 2
        return turning(x) * (0.2 + 0.8 / (x[0] ** 2 + x[1] ** 2))

    errors = []
    for n in (6, 12):
        mesh = meshes.annulus(n, uneven=0.2, owners=meshes.PARTITIONS[partition])
        options = {"element": element, "symmetric_gradient": False}
        u, _ = el.StokesProblem(mesh, bcs=TURNING_CYLINDER, **options).solve()
        errors.append(error(u, exact))
    assert rate(*errors) > 1.8


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_normal_data_on_a_curve_may_be_any_vector(element):
    def spiral(x):  # has no shear stress on circles
        return turning(x) + x[:2] / (x[0] ** 2 + x[1] ** 2)

    errors = []
    for n in (3, 9):
        V = el.functionspace(meshes.annulus(n, uneven=0.2), element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [
            el.dirichletbc(spiral, lambda x: ~outer(x), V),
            el.dirichletbc(lambda x: spiral(x) + 5 * turning(x), outer, V, "normal"),
        ]
        a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
        options = {"bcs": bcs, "petsc_options_prefix": "t_", "divergence_free": True}
        errors.append(error(el.LinearProblem(a, ufl.ZeroBaseForm((v,)), **options).solve(), spiral))
    assert rate(*errors) / np.log2(3) > 1.75


@pytest.mark.parametrize("element", ["P2+", "P3+"])
def test_simply_supported_disc(element):
    def tilted(x):
        return 0.1 * x[0] + (1 - x[0] ** 2 - x[1] ** 2)  # the second term is zero on the circle

    mesh, options = meshes.disc(8), {"poisson_ratio": 0.3, "element": element}
    w = el.BiharmonicProblem(mesh, 1.0, bcs=[el.SimplySupported(everywhere)], **options).solve()
    assert el.evaluate(w, (0, 0)) == pytest.approx(5.3 / (1.3 * 64), rel=4e-3)
    bcs = [el.SimplySupported(everywhere, tilted)]
    other = el.BiharmonicProblem(mesh, 1.0, bcs=bcs, **options).solve()
    assert error(other, lambda x: 0.1 * x[0], lambda other: other - w) < 1e-9


@pytest.mark.parametrize(("flow", "plate"), [("EL", "P2+"), ("EQ", "P3+")])
@pytest.mark.parametrize("sides", [6, 12])
def test_a_true_polygon_keeps_its_corners(sides, flow, plate):
    angles, around = 2 * np.pi * np.arange(sides) / sides, np.arange(sides)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [[0.1, 0.05]]])
    fan = np.column_stack([around, np.roll(around, 1), np.full(sides, sides)])
    mesh = meshes.build(*published.quarter(points, fan))

    def solve(**angle):
        slip, support = el.Slip(everywhere, **angle), el.SimplySupported(everywhere, **angle)
        u, _ = el.StokesProblem(
            mesh, turning, bcs=[slip], element=flow, symmetric_gradient=False
        ).solve()
        return u, el.BiharmonicProblem(mesh, 1.0, bcs=[support], element=plate).solve()

    literal = solve(corner_angle=0)
    assert max(map(distance, literal, solve())) < 1e-11
    assert min(map(distance, literal, solve(corner_angle=70))) > 0.01


@pytest.mark.parametrize("angle", [-1, 180, np.nan, "30", None])
def test_bad_corner_angle_on_one_rank(angle):
    mesh, angle = meshes.square(2), angle if MPI.COMM_WORLD.rank == 0 else 30
    with pytest.raises(ValueError, match="corner_angle"):
        el.BiharmonicProblem(mesh, 1.0, bcs=[el.SimplySupported(everywhere, corner_angle=angle)])
    with pytest.raises(ValueError, match="corner_angle"):
        el.StokesProblem(mesh, bcs=[el.Slip(everywhere, corner_angle=angle)])


def test_a_torque_on_the_fluid_in_a_slip_circle_is_refused():
    problem = el.StokesProblem(meshes.disc(4), lambda x: (-x[1], x[0]), bcs=[el.Slip(everywhere)])
    with pytest.raises(ValueError, match="rigid body"):
        problem.solve()
