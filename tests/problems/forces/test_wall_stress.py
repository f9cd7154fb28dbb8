"""Torques and wall shear, against exact flows."""

from itertools import product

import meshes
import numpy as np
import pytest
from support import Smooth, bottom, everywhere, left, rate, right, top

import dolfinx_el as el


def inner(x):
    return np.hypot(x[0], x[1]) < 1.01


@pytest.mark.parametrize(
    ("element", "symmetric"), [*product(["EL", "EQ"], [True, False]), ("E3", False)]
)
def test_couette_flow_between_cylinders(element, symmetric):
    mu, omega, errors = 0.6, 2.0, []
    options = {"nu": 0.2, "rho": 3.0, "element": element, "symmetric_gradient": symmetric}
    for n in (8, 16):
        bcs = [el.Velocity(inner, lambda x: omega * np.array([-x[1], x[0]]))]
        problem = el.StokesProblem(meshes.annulus(n, uneven=0.2), bcs=bcs, **options)
        problem.solve()
        torques = [problem.torque(inner, (0, 0)), -problem.torque(lambda x: ~inner(x), (3, 1))]
        errors.append(np.abs(np.divide(torques, -16 / 3 * np.pi * mu * omega) - 1).max())
    assert errors[1] < 2e-3
    assert rate(*errors) > 1.8
    circle = np.column_stack([np.cos(np.arange(20)), np.sin(np.arange(20))])
    shear = el.evaluate(problem.wall_shear(signed=True), circle)
    assert shear == pytest.approx(np.full(20, 8 / 3 * mu * omega), rel=0.01)


@pytest.mark.parametrize("element", ["EL", "EQ", "MTW"])
@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_wall_shear_in_a_channel(partition, element):
    mesh = meshes.square(16, owners=meshes.PARTITIONS[partition])
    problem = el.StokesProblem(mesh, (3, 0), bcs=[el.Periodic(left, (1, 0))], element=element)
    problem.solve()
    walls = [(x, y) for x in np.linspace(0, 1, 11) for y in (0, 1)]
    assert el.evaluate(problem.wall_shear(), walls) == pytest.approx([1.5] * 22, rel=0.01)
    signed = el.evaluate(problem.wall_shear(signed=True), [*walls, (0, 0.5)])
    assert signed == pytest.approx([1.5, -1.5] * 11 + [0], rel=0.01)


@pytest.mark.parametrize(("element", "order"), [("EL", 0.9), ("EQ", 1.85), ("E3", 2.85)])
def test_wall_shear_converges_up_to_the_corners(element, order):
    x, errors = np.array([np.linspace(0, 1, 200), np.zeros(200)]), []
    exact = Smooth.grad_u(x)[0, 1] + Smooth.grad_u(x)[1, 0]
    for n in (8, 32):
        bcs = [el.Velocity(everywhere, Smooth.u)]
        problem = el.StokesProblem(meshes.plain_square(n), Smooth.f(), bcs=bcs, element=element)
        problem.solve()
        errors.append(np.abs(el.evaluate(problem.wall_shear(), x.T) - np.abs(exact)).max())
    assert rate(*errors) / 2 > order


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_torques_balance_the_loads(element):
    bcs = [el.Velocity(left, (1, 0)), el.Slip(top), el.Traction(right, lambda x: (x[1], 2))]
    options = {"bcs": bcs, "element": element, "symmetric_gradient": True}
    problem = el.StokesProblem(meshes.square(5), (3.0, -1.0), **options)
    problem.solve()
    assert problem.torque(right, (0, 0)) == pytest.approx(1 / 3 - 2)
    assert sum(
        problem.torque(side, (0, 0)) for side in (left, right, top, bottom)
    ) == pytest.approx(-2)
    with pytest.raises(ValueError, match="centre"):
        problem.torque(top, 0.5)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_force_does_not_depend_on_those_asked_for_before(element):
    mesh = meshes.square(5)
    pieces = [lambda x, i=i: (x[0] < 1e-9) & (abs(x[1] - i / 5) < 0.31) for i in range(1, 5)]
    kept = el.StokesProblem(mesh, Smooth.f(), element=element)
    kept.solve()
    earlier = [kept.force(piece) for piece in pieces]
    kept.f = Smooth.f(nu=3)
    kept.solve()
    for piece, stale in zip(pieces, earlier, strict=True):
        fresh = el.StokesProblem(mesh, kept.f, element=element)
        fresh.solve()
        assert kept.force(piece) == pytest.approx(fresh.force(piece), rel=1e-10)
        assert kept.force(piece) != pytest.approx(stale, rel=0.01)


def test_a_tilted_wall_with_rounded_coordinates_counts_as_straight():
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])

    def u(x):  # the curl of y⁴ + x² y², in the wall's own axes
        s, t = turn @ x[:2]
        return turn.T @ [4 * t**3 + 2 * s**2 * t, -2 * s * t**2]

    def f(x):
        s, t = turn @ x[:2]
        return turn.T @ [-28 * t, 4 * s]

    points, cells = meshes.grid(5)
    mesh = meshes.build((points @ turn).round(6), cells)
    problem = el.StokesProblem(mesh, f, bcs=[el.Velocity(everywhere, u)], element="E3")
    problem.solve()
    along = np.linspace(0.05, 0.95, 10)
    shear = el.evaluate(problem.wall_shear(), np.column_stack([along, 0 * along + 2e-6]) @ turn)
    assert shear == pytest.approx(2 * along**2, abs=1e-4)
