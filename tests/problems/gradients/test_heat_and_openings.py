"""Gradients by flow rates, resistances and a scalar's materials, against central differences."""

import meshes
import pytest
import ufl
from dolfinx import fem
from support import everywhere, left, right, top

import dolfinx_el as el


def check(problem, goal, controls):
    def value():
        return problem.V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(goal(*problem.solve()))))

    value()
    for control, found in zip(controls, problem.gradient(goal, controls), strict=True):
        start, values = float(control), []
        for control.value in start + 1e-4, start - 1e-4:
            values.append(value())
        control.value = start
        assert found == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-5)


def flow_goal(u, p):
    return (ufl.dot(u, u) + p * p) * ufl.dx


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_flow_rate_and_a_resistance(element):
    mesh = meshes.square(3, owners=meshes.PARTITIONS["scattered"])
    rate, resistance, rho = (fem.Constant(mesh, value) for value in (-0.8, 3.0, 2.0))
    bcs = [
        el.FlowRate(left, rate),
        el.Pressure(right, 1, resistance**2),
        el.Pressure(top, 0, resistance),
    ]
    problem = el.StokesProblem(mesh, rho=rho, bcs=bcs, element=element)
    check(problem, flow_goal, [rate, resistance, rho])


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_flow_rates_that_balance_a_velocity(element):
    mesh = meshes.square(3)
    rate, share = fem.Constant(mesh, 0.8), fem.Constant(mesh, 0.3)
    y = ufl.SpatialCoordinate(mesh)[1]
    bcs = [
        el.Velocity(left, (6 * rate * y * (1 - y), 0)),
        el.FlowRate(right, share * rate),
        el.FlowRate(top, (1 - share) * rate),
    ]
    check(el.StokesProblem(mesh, (0, y * y), bcs=bcs, element=element), flow_goal, [rate, share])


def test_a_force_in_a_ring_with_slip_walls():
    mesh = meshes.annulus(2)
    size, x = fem.Constant(mesh, 3.0), ufl.SpatialCoordinate(mesh)
    problem = el.StokesProblem(mesh, (size * x[0] + x[1]) * x, bcs=[el.Slip(everywhere)])
    check(problem, lambda u, p: (u[0] + x[1]) ** 2 * ufl.dx, [size])


@pytest.mark.parametrize("varies", [False, True])
def test_a_capacity_a_tensor_and_terms(varies):
    mesh = meshes.square(3, owners=meshes.PARTITIONS["scattered"])
    c, k, heating = (fem.Constant(mesh, value) for value in (2.0, 0.5, 0.7))
    T = el.Scalar(
        mesh,
        0.05 * ufl.as_matrix([[1, k], [k, 1]]),
        [(left, 1.0), (top, 0.0)],
        degree=1,
        capacity=1 + c * ufl.SpatialCoordinate(mesh)[1] if varies else c,
        terms=lambda T, s, u: -heating * ufl.dot(u, u) * s * ufl.dx,
    )
    bcs = [el.FlowRate(left, -1.0), el.Pressure(right)]
    problem = el.NavierStokesProblem(mesh, (0, T), nu=1, bcs=bcs, scalars=[T], inertia=False)
    check(problem, lambda u, p: T**2 * ufl.dx, [c, k, heating])
