"""Error indicators at higher degree and on curved cells. Only `Corner` is in the weights' fit."""

import meshes
import numpy as np
import pytest
import ufl
from adaptive import size
from support import Smooth, bottom, error, everywhere, left

import dolfinx_el as el
from benchmarks import fit_estimator
from benchmarks.exact_flows import Corner, Waves
from dolfinx_el.problems.estimators.residual_estimate import WEIGHTS

DISC_EIGENVALUE = 14.681970642124  # the square of J₁'s first zero
OBLIQUE = Waves((1j, 1 + 1.5j, -1j), (0.5, -2j, 0.5 + 1j))


def estimate(problem, *mode):
    indicators = problem.error_indicators(*mode)
    values = indicators.x.array[: indicators.function_space.dofmap.index_map.size_local]
    return np.sqrt(problem.V.mesh.comm.allreduce(values @ values))


def assert_follows(problem, true_error):
    assert 0.5 < estimate(problem) / true_error < 2


def onto_circle(x):
    return x / np.hypot(x[0], x[1])


@pytest.mark.parametrize(("element", "middles"), [("EL", None), ("EQ", None), ("E3", meshes.wavy)])
def test_kovasznays_flow(element, middles):
    nu = 1 / 10
    rate = 1 / (2 * nu) - np.hypot(1 / (2 * nu), 2 * np.pi)
    wake = Waves((1j / (2 * np.pi), rate, 2j * np.pi))
    bcs = [el.Velocity(everywhere, lambda x: wake.u(x) + np.array([[1], [0]]))]
    problem = el.NavierStokesProblem(
        meshes.square(8, middles=middles), nu=nu, bcs=bcs, element=element
    )
    assert_follows(problem, np.sqrt(nu) * error(problem.solve()[0], wake.grad_u, ufl.grad))


@pytest.mark.parametrize("element", ["EQ", "E3", "E5"])
@pytest.mark.parametrize("seed", range(2))
def test_smooth_flow_in_a_curved_ring(element, seed):
    owners = meshes.PARTITIONS["scattered" if seed else "idle first rank"]
    mesh = meshes.annulus(2, seed, 0.2, owners=owners, middles=meshes.on_circles(1, 2))
    bcs = [el.Velocity(everywhere, OBLIQUE.u)]
    problem = el.StokesProblem(mesh, OBLIQUE.f, bcs=bcs, element=element)
    assert_follows(problem, error(problem.solve()[0], OBLIQUE.grad_u, ufl.grad))


def test_a_varying_viscosity_is_resolved_to_fifth_order():
    def nu(x):
        return np.exp(x[0] - x[1])

    def force(x):
        return nu(x) * (OBLIQUE.f(x) - np.einsum("ijn,j->in", OBLIQUE.grad_u(x), [1, -1]))

    bcs = [el.Velocity(everywhere, OBLIQUE.u)]
    problem = el.StokesProblem(
        meshes.square(4), force, nu=nu, bcs=bcs, element="E5", symmetric_gradient=False
    )
    assert_follows(problem, error(problem.solve()[0], OBLIQUE.grad_u, ufl.grad))  # ν is about 1


def test_a_gradient_changes_no_indicator_on_curved_cells_with_a_curved_outlet():
    def force(x):
        return Smooth.f()(x) + 1e4 * np.cos(x[0] + x[1] ** 2) * [1 + 0 * x[0], 2 * x[1]]

    mesh, results = meshes.disc(3, middles=meshes.on_circles(1, 2 / 3)), []
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    for f, traction in ((Smooth.f(), None), (force, -1e4 * ufl.sin(x[0] + x[1] ** 2) * n)):
        bcs = [el.Traction(lambda x: x[0] > 0, traction)]
        problem = el.StokesProblem(mesh, f, bcs=bcs, element="E3")
        problem.solve()
        results.append(problem.error_indicators().x.array)
    assert results[1] == pytest.approx(results[0], rel=1e-5)


@pytest.mark.parametrize(("element", "support"), [("P3+", True), ("P4+", True), ("P6+", False)])
def test_a_round_plate_under_even_load(element, support):
    """The deflection is (1 − r²)(a − r²), as in Timoshenko and Woinowsky-Krieger."""
    a = 5.3 / 1.3 if support else 1

    def hessian(x):
        return 8 * x[:, None] * x + (4 * (x[0] ** 2 + x[1] ** 2) - 2 - 2 * a) * np.eye(2)[..., None]

    mesh, bcs = (
        meshes.disc(4, middles=meshes.on_circles(1)),
        [el.SimplySupported(everywhere)] * support,
    )
    problem = el.BiharmonicProblem(mesh, 64.0, bcs=bcs, poisson_ratio=0.3, element=element)
    assert_follows(problem, error(problem.solve(), hessian, lambda w: ufl.grad(ufl.grad(w))))


@pytest.mark.serial
def test_corner_flow_in_a_curved_sector_converges_at_least_at_the_best_rate():
    angles = np.linspace(0, 1.5 * np.pi, 6)
    points = [[0, 0], *np.column_stack([np.cos(angles), np.sin(angles)])]
    cells = [[0, i, i + 1] for i in range(1, 6)]
    mesh, history = meshes.build(points, cells, middles=meshes.on_circles(1)), []
    while size(mesh) < 500:
        problem = el.StokesProblem(mesh, bcs=[el.Velocity(everywhere, Corner.u)], element="E3")
        history.append((size(mesh), error(problem.solve()[0], Corner.grad_u, ufl.grad)))
        assert_follows(problem, history[-1][1])
        mesh = el.refine(mesh, problem.error_indicators(), 0.7)
    assert -np.polyfit(*np.log(history[-5:]).T, 1)[0] > 1.5


def test_the_discs_eigenvalue_converges_only_if_refinement_follows_the_circle():
    errors = []
    for curve in (onto_circle, None):
        mesh = el.curve(meshes.disc(2), onto_circle)
        while True:
            problem = el.StokesEigenproblem(mesh, element="E3")
            (value,), _ = problem.solve(1)
            if size(mesh) > 300:
                break
            mesh = el.refine(mesh, problem.error_indicators(), 0.9, curve=curve)
        errors.append(abs(value / DISC_EIGENVALUE - 1))
    assert errors[0] < 1e-5 and errors[1] > 1e-4


def test_modes_of_a_torus_with_curved_cells():
    """Two uniform streams have no error, and four shear waves have λ = 4π²."""
    bcs = [el.Periodic(left, (1, 0)), el.Periodic(bottom, (0, 1))]
    problem = el.StokesEigenproblem(meshes.square(4, middles=meshes.wavy), bcs=bcs, element="E3")
    values, _ = problem.solve(6)
    assert estimate(problem, [0, 1]) < 1e-8
    assert 0.5 < estimate(problem, [2, 3, 4, 5]) ** 2 / np.abs(values[2:] - 4 * np.pi**2).sum() < 2


@pytest.mark.serial
def test_the_script_fits_the_weights_of_e3():
    _, cases = zip(*fit_estimator.samples("E3"), strict=True)
    assert fit_estimator.fit(cases) == pytest.approx(WEIGHTS[3], rel=0.1)
