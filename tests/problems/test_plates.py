"""The biharmonic scheme, and the stream function."""

import meshes
import numpy as np
import pytest
import ufl
from support import (
    VELOCITY_ELEMENTS,
    Smooth,
    bottom,
    distance,
    error,
    everywhere,
    left,
    rate,
    right,
    sample,
    top,
)

import dolfinx_el as el
from benchmarks import published


def psi(x):
    """The stream function of `Smooth`, for which Δ²ψ = 9 ψ."""
    return np.sin(2 * x[0] + 0.3) * np.exp(x[1])


def hessian(x):
    gradient = Smooth.grad_u(x)
    return np.array([-gradient[1], gradient[0]])


def limit(quantity):
    return published.richardson(*(quantity(meshes.refined_square(n)) for n in (16, 32)))


@pytest.mark.parametrize("make_mesh", [meshes.square, meshes.plain_square])
def test_convergence_with_given_clamped_data(make_mesh):
    errors = []
    for n in (6, 24):
        w = el.BiharmonicProblem(
            make_mesh(n), lambda x: 9 * psi(x), bcs=[el.Clamped(everywhere, psi)]
        ).solve()
        errors.append([error(w, psi), error(w, hessian, lambda w: ufl.grad(ufl.grad(w)))])
    assert np.all(rate(*errors) / 2 > [1.8, 0.93])


def test_quadratics_are_reproduced_however_the_slope_is_given():
    def bowl(x):
        return 1 + x[0] ** 2 + 3 * x[0] * x[1] - x[1]

    mesh = meshes.annulus(2)
    expression = bowl(ufl.SpatialCoordinate(mesh))
    slope = ufl.dot(ufl.grad(expression), ufl.FacetNormal(mesh))
    for data in ([bowl], [expression], [bowl, slope]):
        w = el.BiharmonicProblem(mesh, 0.0, bcs=[el.Clamped(everywhere, *data)]).solve()
        assert error(w, bowl) < 1e-10


@pytest.mark.parametrize(
    ("bcs", "load", "expected"),
    [
        ([], {"g": 1.0}, published.CLAMPED_CENTRE),
        ([el.SimplySupported(everywhere)], {"g": 1.0}, published.SIMPLY_SUPPORTED_CENTRE),
    ],
)
def test_deflection_under_uniform_load(bcs, load, expected):
    def deflection(mesh):
        return el.evaluate(
            el.BiharmonicProblem(mesh, bcs=bcs, poisson_ratio=0.3, **load).solve(), (0.5, 0.5)
        )

    assert limit(deflection) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("point", [(0.5, 0.5), (0.313, 0.62)])
def test_point_load_against_naviers_series(point):
    m, n = np.pi * np.mgrid[1:200, 1:200]
    series = (
        4
        * np.sin(m * point[0])
        * np.sin(n * point[1])
        * np.sin(m * 0.75)
        * np.sin(n * 0.25)
        / (m**2 + n**2) ** 2
    )
    problem = el.BiharmonicProblem(
        meshes.plain_square(32), bcs=[el.SimplySupported(everywhere)], point_loads=[(point, 2.0)]
    )
    assert el.evaluate(problem.solve(), (0.75, 0.25)) == pytest.approx(2 * series.sum(), rel=5e-3)


def test_free_edges_against_levys_solution():
    # Under the load sin(πx), w = sin(πx) (1/π⁴ + A cosh s + B s sinh s), with s = π (y − 1/2).
    sigma, s = 0.3, np.pi / 2
    ch, sh = np.cosh(s), np.sinh(s)
    no_moment = [(1 - sigma) * ch, 2 * ch + (1 - sigma) * s * sh]
    no_shear = [(sigma - 1) * sh, (1 + sigma) * sh + (sigma - 1) * s * ch]
    a, b = np.linalg.solve([no_moment, no_shear], [sigma / np.pi**4, 0])
    bcs = [el.SimplySupported(everywhere), el.Free(top), el.Free(bottom)]

    def deflections(mesh):
        w = el.BiharmonicProblem(
            mesh, lambda x: np.sin(np.pi * x[0]), bcs=bcs, poisson_ratio=sigma
        ).solve()
        return el.evaluate(w, [(0.5, 0.5), (0.5, 1.0)])

    assert limit(deflections) == pytest.approx(
        np.pi**-4 + np.array([a, a * ch + b * s * sh]), rel=2e-4
    )


def test_cantilever_bends_like_a_beam():
    bcs = [el.Free(everywhere), el.Clamped(left)]
    tip = limit(
        lambda mesh: el.evaluate(el.BiharmonicProblem(mesh, 1.0, bcs=bcs).solve(), (1.0, 0.5))
    )
    assert tip == pytest.approx(1 / 8, rel=1e-4)


@pytest.mark.parametrize(
    ("bcs", "expected"),
    [
        ([], published.CLAMPED_EIGENVALUES),
        ([el.SimplySupported(everywhere)], np.pi**4 * np.array([4, 25, 25])),
    ],
)
def test_vibration_frequencies(bcs, expected):
    values = limit(lambda mesh: el.BiharmonicEigenproblem(mesh, bcs=bcs).solve(len(expected))[0])
    assert values == pytest.approx(expected, rel=1e-3)


def test_free_plate_has_three_rigid_modes():
    values, _ = el.BiharmonicEigenproblem(
        meshes.square(6), bcs=[el.Free(everywhere)], poisson_ratio=0.3
    ).solve(4)
    assert values[:3] == pytest.approx([0, 0, 0], abs=1e-6)
    assert values[3] > 100


def test_own_forms_on_p2_plus():
    mesh = meshes.square(5)
    V = el.functionspace(mesh, "P2+")
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(ufl.grad(w)), ufl.grad(ufl.grad(v))) * ufl.dx
    bcs = [el.dirichletbc(0.0, left, V, slope=0.2), el.dirichletbc(psi, right, V, "value")]
    own = el.LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="t_").solve()
    edges = [el.Free(everywhere), el.Clamped(left, 0.0, 0.2), el.SimplySupported(right, psi)]
    assert distance(own, el.BiharmonicProblem(mesh, 1.0, bcs=edges).solve()) < 1e-10
    assert el.evaluate(own, (1e-6, 0.5)) == pytest.approx(-0.2e-6, rel=0.2)


def test_stream_function_has_the_velocity_as_its_curl_around_a_hole():
    mesh = meshes.annulus(2)
    u, _ = el.StokesProblem(
        mesh, bcs=[el.Velocity(lambda x: np.hypot(*x[:2]) < 1.1, lambda x: (-x[1], x[0]))]
    ).solve()
    stream = el.stream_function(u)
    assert error(stream, lambda x: sample(u, mesh)[2], ufl.curl) < 1e-12
    assert el.evaluate(stream, (2.0, 0.0)) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_stream_function_and_vorticity_converge(element):
    u, _ = el.StokesProblem(
        meshes.square(16), Smooth.f(), bcs=[el.Velocity(everywhere, Smooth.u)], element=element
    ).solve()
    assert error(el.stream_function(u), lambda x: psi(x) - np.sin(0.3)) < 1e-3
    assert error(el.vorticity(u), lambda x: 3 * psi(x)) < 0.3


@pytest.mark.serial
def test_modes_that_round_off_spoils_on_stretched_cells_get_a_warning():
    def lowest(length):
        mesh = meshes.build(*meshes.grid(20, 3, size=(length, 1)))
        plate = el.BiharmonicEigenproblem(
            mesh, bcs=[el.Free(everywhere), el.Clamped(left)], element="P6+"
        )
        return plate.solve(2)[0][0] * length**4

    assert lowest(100) == pytest.approx(1.875104069**4, rel=1e-6)  # a cantilever beam's
    with pytest.warns(UserWarning, match="eigenvalues may be far off"):
        lowest(1000)
