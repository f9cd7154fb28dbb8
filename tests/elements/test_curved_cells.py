"""Flows and plates on quadratic triangles, against exact solutions."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from numpy.polynomial.polynomial import polyder, polyval2d
from scipy.signal import convolve2d
from scipy.special import jn_zeros
from support import (
    Smooth,
    divergence_ratio,
    error,
    everywhere,
    left,
    rate,
    sample,
    solve_by_both_methods,
)

import dolfinx_el as el


def disc(n, **options):
    return meshes.disc(n, middles=meshes.on_circles(1), **options)


def annulus(n, **options):
    return meshes.annulus(n, uneven=0.2, middles=meshes.on_circles(1, 2), **options)


def inner(x):
    return np.hypot(x[0], x[1]) < 1.01


def outer(x):
    return np.hypot(x[0], x[1]) > 1.99


def turning(x):
    return np.array([-x[1], x[0]])


def ellipse_errors(element, n):
    """The stream function is (1 − x²/1.5² − y²)² (1 + x/6 + y/4)⁶, and p = sin x eʸ."""
    mesh, psi = disc(n), np.ones((1, 1))
    mesh.geometry.x[:, 0] *= 1.5
    for factor in [[[1, 0, -1], [0, 0, 0], [-1 / 2.25, 0, 0]]] * 2 + [[[1, 1 / 4], [1 / 6, 0]]] * 6:
        psi = convolve2d(psi, factor)

    def velocity(x, i=0, j=0):
        """The velocity, differentiated i times by x and j times by y."""
        derivative = polyder(polyder(psi, i, axis=0), j, axis=1)
        d_dx, d_dy = (polyval2d(x[0], x[1], polyder(derivative, axis=axis)) for axis in (0, 1))
        return np.array([d_dy, -d_dx])

    def force(x):
        grad_p = np.exp(x[1]) * np.array([np.cos(x[0]), np.sin(x[0])])
        return grad_p - velocity(x, 2, 0) - velocity(x, 0, 2)

    u, p = el.StokesProblem(mesh, force, element=element).solve()
    assert divergence_ratio(u) < 1e-11
    return (
        error(u, velocity),
        error(u, lambda x: np.stack([velocity(x, 1, 0), velocity(x, 0, 1)], axis=1), ufl.grad),
        error(p, lambda x: np.sin(x[0]) * np.exp(x[1])),
    )


@pytest.mark.parametrize(
    ("element", "n", "orders"),
    [("EQ", 10, [2.9, 1.9, 1.9]), ("E3", 10, [3.9, 2.9, 2.9]), ("E5", 5, [3.8, 2.9, 2.9])],
)
def test_rates_in_an_ellipse(element, n, orders):
    """The wall is only where the quadratic edges put it, which limits E5."""
    assert np.all(rate(ellipse_errors(element, n), ellipse_errors(element, 2 * n)) > orders)


@pytest.mark.parametrize("element", ["EQ", "E3", "E5"])
def test_gradient_force_moves_nothing(element):
    mesh = meshes.square(4, middles=meshes.wavy)
    u, p = el.StokesProblem(mesh, Smooth.f(nu=0), element=element).solve()
    assert error(u) < 1e-14
    assert error(p, Smooth.p) < 0.05


def test_first_eigenvalue_of_the_disc():
    values, _ = el.StokesEigenproblem(disc(6), element="E3").solve(1)
    assert values[0] == pytest.approx(jn_zeros(1, 1)[0] ** 2, rel=1e-5)


def test_inf_sup_constant_is_bounded():
    coarse, fine = (el.inf_sup(disc(n), "E3")[0] for n in (3, 6))
    assert fine > 0.9 * coarse > 0.25


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
@pytest.mark.parametrize(("element", "torque", "shear"), [("EQ", 1e-3, 0.07), ("E3", 1e-4, 0.01)])
def test_couette_flow_on_any_partition(element, torque, shear, partition):
    mesh, mu = annulus(4, owners=meshes.PARTITIONS[partition]), 0.6
    bcs = [el.Velocity(inner, turning)]
    problem = el.StokesProblem(mesh, nu=0.2, rho=3.0, bcs=bcs, element=element)
    problem.solve()
    torques = [problem.torque(inner, (0, 0)), -problem.torque(outer, (3, 1))]
    assert torques == pytest.approx([-16 / 3 * np.pi * mu] * 2, rel=torque)
    circle = 1.0001 * np.column_stack([np.cos(np.arange(20)), np.sin(np.arange(20))])
    found = el.evaluate(problem.wall_shear(signed=True), circle)
    assert found == pytest.approx(np.full(20, 8 / 3 * mu), rel=shear)


def test_buoyancy_is_the_displaced_weight():
    problem = el.StokesProblem(annulus(2), (0, -1), element="E3")
    problem.solve()
    hole = -el.flux(el.interpolate(lambda x: (x[0], 0), problem.V), inner)
    assert hole == pytest.approx(np.pi, rel=1e-3)
    assert problem.force(inner) == pytest.approx([0, hole], abs=1e-12)


@pytest.mark.parametrize(("element", "order"), [("EQ", 2.7), ("E3", 3.5)])
def test_flow_along_a_slip_circle(element, order):
    def exact(x):  # has ∂u/∂r = 0 at r = 2
        return turning(x) * (0.2 + 0.8 / (x[0] ** 2 + x[1] ** 2))

    errors, bcs = [], [el.Velocity(inner, exact), el.Slip(outer)]
    for n in (3, 6):
        problem = el.StokesProblem(annulus(n), bcs=bcs, element=element, symmetric_gradient=False)
        u, _ = problem.solve()
        errors.append(error(u, exact))
        assert el.flux(u, outer) == pytest.approx(0, abs=1e-13)
    assert rate(*errors) > order


def test_forces_on_the_parts_of_a_circle_add_up():
    mesh = annulus(2)
    problem = el.StokesProblem(mesh, Smooth.f(), element="E3")
    problem.solve()
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, inner)
    is_left = dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 0] < 0.3
    parts = problem.force(facets[is_left]) + problem.force(facets[~is_left])
    assert parts == pytest.approx(problem.force(inner), rel=1e-11)


def test_a_torque_on_the_fluid_in_a_slip_circle_is_refused():
    bcs = [el.Slip(everywhere)]
    problem = el.StokesProblem(disc(3), lambda x: (-x[1], x[0]), bcs=bcs, element="E3")
    with pytest.raises(ValueError, match="rigid body"):
        problem.solve()


def test_a_traction_on_a_circle_drives_a_source_flow():
    def source(x):  # with p = 0, so that ∇u n = −u / 2 at r = 2
        return x[:2] / (x[0] ** 2 + x[1] ** 2)

    bcs = [el.Velocity(inner, source), el.Traction(outer, lambda x: -source(x) / 2)]
    errors = []
    for n in (3, 6):
        _, u, p = solve_by_both_methods(annulus(n), bcs=bcs, element="E3")
        errors.append([error(u, source), error(p)])
    assert np.all(rate(*errors) > [3.6, 2.7])
    assert el.flux(u, outer) == pytest.approx(2 * np.pi, rel=1e-12)


def test_a_curved_wall_inside_the_mesh_turns_the_fluid_within_it_rigidly():
    def ring(x):
        return np.isclose(np.hypot(x[0], x[1]), 0.5, atol=0.02)

    mesh = meshes.disc(6, middles=meshes.on_circles(0.5, 1))
    wall = dolfinx.mesh.locate_entities(mesh, 1, ring)
    problem = el.StokesProblem(mesh, bcs=[el.Velocity(wall, turning)], element="E3")
    u, _ = problem.solve()

    def exact(x):
        return turning(x) * np.minimum(1, (1 / (x[0] ** 2 + x[1] ** 2) - 1) / 3)

    assert error(u, exact) < 2e-4
    assert problem.torque(wall, (0, 0)) == pytest.approx(-4 / 3 * np.pi, rel=1e-3)


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_a_curved_seam_on_any_partition(partition):
    def bend(starts, ends):
        middles = (starts + ends) / 2
        return middles + np.outer(0.02 * np.sin(np.pi * middles[:, 1]), [1, 0])

    mesh = meshes.square(3, middles=bend, owners=meshes.PARTITIONS[partition])
    bcs = [el.Periodic(dolfinx.mesh.locate_entities_boundary(mesh, 1, left), (1, 0))]
    u, p = el.StokesProblem(mesh, (2, 0), bcs=bcs, element="E5").solve()
    assert error(u, lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]])) < 1e-7
    assert error(p) < 1e-5


def test_stream_function_has_the_velocity_as_its_curl():
    mesh = annulus(2)
    u, _ = el.StokesProblem(
        mesh, Smooth.f(), bcs=[el.Velocity(inner, turning)], element="E3"
    ).solve()
    assert error(el.stream_function(u), lambda x: sample(u, mesh)[2], ufl.curl) < 1e-11


@pytest.mark.parametrize(("element", "tolerance"), [("P3+", 3e-3), ("P4+", 1e-4)])
def test_discs_under_a_uniform_load(element, tolerance):
    mesh, options = disc(6), {"poisson_ratio": 0.3, "element": element}
    for bcs, centre in (([el.SimplySupported(everywhere)], 5.3 / (1.3 * 64)), ([], 1 / 64)):
        w = el.BiharmonicProblem(mesh, 1.0, bcs=bcs, **options).solve()
        assert el.evaluate(w, (0, 0)) == pytest.approx(centre, rel=tolerance)


@pytest.mark.parametrize("element", ["EL", "sBDFM", "MTW", "GN", "ZZZ", "P2+"])
def test_first_order_elements_are_refused_with_the_remedy(element):
    with pytest.raises(ValueError, match=r"needs straight triangles.*('E3'|'P4\+')"):
        el.functionspace(disc(2), element)


def test_a_tangled_cell_on_one_rank_is_refused_with_its_position():
    def fold(starts, ends):
        middles = (starts + ends) / 2
        middles[np.isclose(middles, [1 / 6, 0]).all(axis=1), 1] = 0.4
        return middles

    with pytest.raises(ValueError, match=r"vertices .*\[0.0, 0.0\].*changes sign"):
        el.functionspace(meshes.square(3, middles=fold), "E3")


def test_cubic_geometry_is_refused():
    element = basix.ufl.element(
        "Lagrange", "triangle", 3, basix.LagrangeVariant.equispaced, shape=(2,)
    )
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, np.arange(10)[None], element, element.basix_element.points
    )
    with pytest.raises(ValueError, match=r"degree 3.*curved=True"):
        el.functionspace(mesh, "E3")
