"""A gradient force drives no flow along a curved slip wall, though u·n has only mean zero there."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import VELOCITY_ELEMENTS, error, everywhere

import dolfinx_el as el


def outer(x):
    return np.hypot(x[0], x[1]) > 1.5


def gradient(x):  # of exp(x / 2) sin y
    return np.exp(x[0] / 2) * np.array([np.sin(x[1]) / 2, np.cos(x[1])])


def ring(curved=False, seed=0):
    owners = meshes.PARTITIONS["scattered" if seed else "idle first rank"]
    middles = meshes.on_circles(1, 2) if curved else None
    return meshes.annulus(2, seed, 0.2, owners=owners, middles=middles)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize(
    ("element", "curved"), [*((name, False) for name in VELOCITY_ELEMENTS), ("E3", True)]
)
def test_any_gradient_leaves_the_fluid_at_rest_on_any_partition(element, curved):
    mesh, bcs = ring(curved, seed=len(element) % 2), [el.Slip(outer)]
    u, _ = el.StokesProblem(mesh, gradient, bcs=bcs, element=element).solve()
    assert error(u) < 1e-12


@pytest.mark.parametrize("method", ["divergence-free", "saddle-point", "iterative"])
@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_the_walls_bear_the_fluids_weight_and_its_torque(element, method):
    mesh, weight = ring(), np.array([0.3, -1.0])
    problem = el.StokesProblem(mesh, weight, bcs=[el.Slip(outer)], element=element, method=method)
    assert error(problem.solve()[0]) < 1e-10
    x = ufl.SpatialCoordinate(mesh)
    area, arm = integral(1 * ufl.dx(mesh)), [integral((x[i] - 3) * ufl.dx) for i in range(2)]
    assert problem.force(everywhere) == pytest.approx(area * weight, abs=1e-8)
    torque = arm[0] * weight[1] - arm[1] * weight[0]
    assert problem.torque(everywhere, (3, 3)) == pytest.approx(torque, abs=1e-8)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_stratified_fluid_stays_at_rest_on_any_partition(element):
    mesh = ring(seed=1)
    T = el.Scalar(mesh, 1e-3, values=[(everywhere, lambda x: 300 + x[1])])
    given = {"nu": 1e-3, "bcs": [el.Slip(outer)], "element": element, "scalars": [T]}
    T.interpolate(lambda x: 300 + x[1])
    flow = el.UnsteadyNavierStokesProblem(mesh, ufl.as_vector([0, T]), dt=0.1, **given)
    list(flow.run(0.5))
    assert error(flow.u) < 1e-10
    torque = integral((ufl.SpatialCoordinate(mesh)[0] - 3) * T * ufl.dx)
    assert flow.torque(everywhere, (3, 0)) == pytest.approx(torque, rel=1e-9)


def test_the_temperatures_zero_changes_neither_an_eigenvalue_nor_a_gradient():
    mesh, results = ring(), []
    for zero in 0.0, 300.0:
        warmth = fem.Constant(mesh, 5.0)
        T = el.Scalar(mesh, 1.0, values=[(everywhere, lambda x, z=zero: z + x[0])])
        f = ufl.as_vector([0, warmth * T])
        problem = el.NavierStokesProblem(mesh, f, nu=1, bcs=[el.Slip(outer)], scalars=[T])
        problem.solve()
        results.append(problem.eigenvalues(2)[0])
    assert results[1] == pytest.approx(results[0], rel=1e-7)

    def goal(u, _):
        return ufl.dot(u, u) * ufl.dx

    (slope,), sums = problem.gradient(goal, [warmth]), []
    for warmth.value in 5.001, 4.999:
        sums.append(integral(goal(*problem.solve())))
    assert slope == pytest.approx((sums[0] - sums[1]) / 0.002, rel=1e-6)
