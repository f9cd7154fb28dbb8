"""Axisymmetric flows against exact ones. Here (x, y) = (z, r)."""

import meshes
import numpy as np
import pytest
import ufl
from scipy.special import i0, i1, j0, j1, jn_zeros, jv
from support import at, bottom, everywhere, left, rate, right, sample, top

import dolfinx_el as el

PIPE = {"element": "E3", "axisymmetric": True}
POINTS = np.array([[0.3, 0], [0.5, 0], [0.77, 1e-8], [0.1, 0.02], [0.6, 0.5], [0.2, 0.93]])


class Bessel:
    """The flow whose Stokes stream function is r J₁(3r) sin(2z + 0.3)."""

    @staticmethod
    def u(x):
        phase = 2 * x[0] + 0.3
        return np.array([3 * j0(3 * x[1]) * np.sin(phase), -2 * j1(3 * x[1]) * np.cos(phase)])

    @staticmethod
    def grad_u(x):
        sin, cos, s = np.sin(2 * x[0] + 0.3), np.cos(2 * x[0] + 0.3), 3 * x[1]
        slope = (j0(s) - jv(2, s)) / 2
        return np.array([[6 * j0(s) * cos, -9 * j1(s) * sin], [4 * j1(s) * sin, -6 * slope * cos]])

    @staticmethod
    def p(x):
        return np.cos(np.pi * x[0]) * np.cos(x[1]) + x[1] ** 2 - 0.5  # of mean zero in the body

    @classmethod
    def f(cls, x):
        """With ν = 1, and inertia."""
        z, r = np.pi * x[0], x[1]
        grad_p = np.array([-np.pi * np.sin(z) * np.cos(r), 2 * r - np.cos(z) * np.sin(r)])
        return 13 * cls.u(x) + grad_p + np.einsum("ijn,jn->in", cls.grad_u(x), cls.u(x))


def weighted_error(field, exact, mesh):
    x, weights, values = sample(field, mesh)
    return np.sqrt(mesh.comm.allreduce(np.sum((values - exact(x)) ** 2 * weights * x[1])))


@pytest.mark.parametrize(
    ("element", "k", "n", "middles", "convection"),
    [
        ("EQ", 2, 8, None, "upwind"),
        ("E3", 3, 8, None, "upwind"),
        ("E3", 3, 8, meshes.wavy, "rotational"),
        ("E5", 5, 8, None, "upwind"),
    ],
)
def test_the_rates_are_those_of_the_plane(element, k, n, middles, convection):
    errors, axis = [], np.column_stack([np.linspace(0, 1, 101), np.zeros(101)])
    for cells in n, 2 * n:
        mesh = meshes.square(cells, middles=middles)
        u, p = el.NavierStokesProblem(
            mesh,
            Bessel.f,
            nu=1,
            bcs=[el.Velocity(everywhere, Bessel.u)],
            element=element,
            convection=convection,
            axisymmetric=True,
        ).solve()
        pairs = (u, Bessel.u), (ufl.grad(u), Bessel.grad_u), (p, Bessel.p)
        on_axis = np.abs(el.evaluate(u, axis) - Bessel.u(axis.T).T).max()
        errors.append([*(weighted_error(*pair, mesh) for pair in pairs), on_axis])
    assert np.all(rate(*errors) > np.array([k + 1, k, k, k - 0.4]) - 0.3)
    psi = el.evaluate(el.stream_function(u), POINTS)
    z, r = POINTS.T
    assert psi == pytest.approx(r * j1(3 * r) * np.sin(2 * z + 0.3), abs=errors[1][0])


def poiseuille(x):
    return np.array([1 - x[1] ** 2, 0 * x[1]])


DRIVES = {
    "pressures": [el.Pressure(left, 4.0), el.Pressure(right)],
    "inflow": [el.Velocity(left, poiseuille), el.Traction(right), el.Slip(bottom)],
    "flow rate": [el.FlowRate(left, -np.pi / 2), el.Pressure(right)],
    "resistance": [el.Pressure(left, 4.0), el.Pressure(right, -np.pi / 2, resistance=1.0)],
    "periodic": [el.Periodic(left, (1, 0), flux=np.pi / 2)],
}


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("kind", [el.StokesProblem, el.NavierStokesProblem])
def test_hagen_poiseuille_flow_is_exact_on_any_partition(kind, drive):
    mesh = meshes.square(3, owners=meshes.PARTITIONS["scattered"])
    problem = kind(mesh, nu=0.5, rho=2, bcs=DRIVES[drive], **PIPE)
    u, p = problem.solve()
    z, r = POINTS.T
    assert el.evaluate(u, POINTS) == pytest.approx(poiseuille(POINTS.T).T, abs=1e-9)
    pressures = el.evaluate(p, POINTS) + problem.pressure_gradient()[0] * (z - 1)
    assert pressures == pytest.approx(4 * (1 - z), abs=1e-7)
    assert el.flux(u, right) == pytest.approx(np.pi / 2, abs=1e-9)
    assert problem.force(top) == pytest.approx([4 * np.pi, 0], abs=1e-8)
    assert problem.force(bottom) == pytest.approx([0, 0], abs=1e-8)
    shear = el.evaluate(problem.wall_shear(), [[0.4, 1], [0.5, 0]])
    assert shear == pytest.approx([2, 0], abs=1e-7)
    assert el.evaluate(el.stream_function(u), POINTS) == pytest.approx(
        r**2 / 2 - r**4 / 4, abs=1e-9
    )
    assert el.evaluate(el.vorticity(u), POINTS) == pytest.approx(2 * r, abs=1e-7)


@pytest.mark.parametrize("owners", meshes.PARTITIONS.values(), ids=meshes.PARTITIONS)
def test_mass_is_conserved_exactly_on_any_partition(owners):
    """Even on a coarse, curved mesh with a hole, where the projection is far from solenoidal."""
    points, cells = meshes.grid(5, keep=lambda x, y: np.hypot(x - 0.5, y - 0.5) > 0.1)
    mesh = meshes.build(points, cells, owners=owners, middles=meshes.wavy)
    jet = el.Velocity(left, lambda x: (np.cos(np.pi * x[1] / 2) ** 2, 0))
    bcs = [jet, el.Traction(right), el.Pressure(top, 0.2)]
    u, _ = el.StokesProblem(mesh, nu=0.1, bcs=bcs, element="EQ", axisymmetric=True).solve()
    fluxes = [el.flux(u.copy(), side) for side in (left, right, top)]
    assert fluxes[0] == pytest.approx(2 / np.pi - np.pi / 2, rel=1e-12)
    assert abs(sum(fluxes)) < 1e-13


def on_sphere(x):
    return np.isclose(np.hypot(x[0], x[1]), 1)


@pytest.mark.parametrize("wall", [[], [el.Slip(on_sphere)]], ids=["no slip", "slip"])
def test_a_gradient_force_moves_nothing(wall):
    def force(x):
        return 1e4 * np.array([np.cos(x[0]) * x[1] ** 2, 2 * np.sin(x[0]) * x[1] - 1])

    mesh = meshes.around_sphere(3, 8, far=2)
    u, _ = el.StokesProblem(mesh, force, bcs=wall, **PIPE).solve()
    assert el.norm(u) < 1e-9


def test_a_sphere_in_water_bears_its_buoyancy():
    problem = el.StokesProblem(meshes.around_sphere(3, 16, far=2), (-1, 0), **PIPE)
    problem.solve()
    assert problem.force(on_sphere) == pytest.approx([4 * np.pi / 3, 0], rel=1e-4)


def past_sphere(stokeslet, dipole):
    def velocity(x):
        z, r, d = x[0], x[1], np.hypot(x[0], x[1])
        radial = z * (3 * dipole / d**5 - stokeslet / d**3)
        return np.array([1 - stokeslet / d - dipole / d**3 + radial * z, radial * r])

    return velocity


@pytest.mark.parametrize("element", ["EQ", "E3"])
def test_a_sphere_has_stokes_drag_and_shear(element):
    mesh, exact = meshes.around_sphere(12, 32, far=4), past_sphere(3 / 4, 1 / 4)
    bcs = [el.Velocity(lambda x: np.hypot(x[0], x[1]) > 3.9, exact)]
    problem = el.StokesProblem(mesh, bcs=bcs, element=element, axisymmetric=True)
    u, _ = problem.solve()
    angles = np.linspace(0, np.pi, 33)
    surface = np.column_stack([np.cos(angles), np.sin(angles)])
    shear = el.evaluate(problem.wall_shear(), surface)
    beside = np.array([[2, 1e-8], [-2, 0], [1.1, 1e-4]])
    drag, speed, stress = (1e-6, 5e-4, 0.02) if element == "E3" else (3e-4, 0.02, 0.08)
    assert problem.force(on_sphere) == pytest.approx([6 * np.pi, 0], rel=drag)
    assert el.evaluate(u, beside) == pytest.approx(exact(beside.T).T, abs=speed)
    assert shear == pytest.approx(1.5 * np.sin(angles), abs=stress)
    # The pressure and the shear give each half of the sphere half of the drag.
    front = problem.force(lambda x: on_sphere(x) & (x[0] < 1e-9))
    assert front == pytest.approx([3 * np.pi, 0], rel=1e-3)


def test_a_bubble_has_hadamards_drag():
    bcs = [el.Velocity(everywhere, past_sphere(1 / 2, 0)), el.Slip(on_sphere)]
    problem = el.StokesProblem(meshes.around_sphere(8, 24, far=4), bcs=bcs, **PIPE)
    problem.solve()
    assert problem.force(on_sphere) == pytest.approx([4 * np.pi, 0], rel=1e-4)


def womersley(r, t, nu=0.05):
    """The flow under the pressure gradient −cos t."""
    alpha = np.sqrt(-1j / nu)
    return (-1j * (1 - jv(0, alpha * r) / jv(0, alpha)) * np.exp(1j * t)).real


@pytest.mark.parametrize(
    ("scheme", "dt", "tolerance"),
    [("bdf2", 0.02, None), ("midpoint", 0.04, None), ("esdirk4", 0.1, 1e-5)],
)
def test_womersley_flow(scheme, dt, tolerance):
    flow = el.UnsteadyNavierStokesProblem(
        meshes.build(*meshes.grid(3, 8)),
        nu=0.05,
        dt=dt,
        bcs=[el.Pressure(left, lambda x, t: np.cos(t) + 0 * x[0]), el.Pressure(right)],
        u0=lambda x: (womersley(x[1], 0), 0),
        scheme=scheme,
        tolerance=tolerance,
        **PIPE,
    )
    list(flow.run(2))
    exact = np.column_stack([womersley(POINTS[:, 1], 2), 0 * POINTS[:, 1]])
    assert el.evaluate(flow.u, POINTS) == pytest.approx(exact, abs=1e-3)


def test_a_uniformly_heated_pipe_has_the_nusselt_number_48_over_11():
    mesh, kappa = meshes.square(6), 0.1
    inflow = [(left, lambda x: x[1] ** 2 / kappa * (1 - x[1] ** 2 / 4))]
    # The wall gives a unit flux, so that T rises by 4 along the pipe and conducts heat back.
    fluxes = [(top, -1.0), (right, -4 * kappa), (bottom, 0.0)]
    T = el.Scalar(mesh, kappa, values=inflow, fluxes=fluxes)
    el.NavierStokesProblem(mesh, nu=1, bcs=DRIVES["inflow"], scalars=[T], **PIPE).solve()
    bulk = (T.flux(right) + 4 * np.pi * kappa) / (np.pi / 2)
    nusselt = 2 / kappa / (el.evaluate(T, [[1, 1]])[0] - bulk)
    assert nusselt == pytest.approx(48 / 11, rel=1e-3)
    assert T.flux(top) == pytest.approx(-2 * np.pi, rel=1e-12)
    assert abs(T.flux(everywhere)) < 1e-9


def test_viscous_heating_and_a_source_fill_the_body():
    mesh = meshes.square(3)

    def heating(T, s, u):
        return -ufl.inner(ufl.grad(u), ufl.grad(u)) * s * ufl.dx

    T = el.Scalar(mesh, values=[(top, 0.0)], source=4.0, degree=4, terms=heating)
    el.NavierStokesProblem(mesh, nu=1, bcs=DRIVES["periodic"], scalars=[T], **PIPE).solve()
    r = POINTS[:, 1]
    assert el.evaluate(T, POINTS) == pytest.approx((1 - r**4) / 4 + 1 - r**2, abs=1e-8)
    assert T.flux(top) == pytest.approx(6 * np.pi, rel=1e-9)


@pytest.mark.parametrize("kind", [el.StokesProblem, el.NavierStokesProblem])
def test_terms_are_integrals_over_the_body(kind):
    """A porous pipe with friction on a slip wall. The measure ds takes in the axis too."""

    def terms(u, v):
        return 4 * ufl.dot(u, v) * ufl.dx + 3 * ufl.dot(u, v) * ufl.ds(degree=10) + ends(u, v)

    def ends(u, v):
        return -3 * ufl.dot(u, v) * ufl.FacetNormal(mesh)[0] ** 2 * ufl.ds(degree=10)

    mesh = meshes.square(5)
    bcs = [el.Pressure(left, 4.0), el.Pressure(right), el.Slip(top)]
    problem = kind(mesh, nu=1, bcs=bcs, terms=terms, **PIPE)
    u, _ = problem.solve()
    exact = 1 - 3 * i0(2 * POINTS[:, 1]) / (3 * i0(2) + 2 * i1(2))
    assert el.evaluate(u, POINTS)[:, 0] == pytest.approx(exact, abs=3e-4)
    friction = 3 * (1 - 3 * i0(2) / (3 * i0(2) + 2 * i1(2)))
    assert problem.force(top) == pytest.approx([2 * np.pi * friction, 0], rel=1e-4)


def test_a_power_law_fluid_has_its_flow_rate():
    mesh = meshes.square(5)
    r = ufl.SpatialCoordinate(mesh)[1]

    def stress(u, v):
        strain, hoop = ufl.sym(ufl.grad(u)), u[1] / r
        viscosity = (2 * ufl.inner(strain, strain) + 2 * hoop**2 + 1e-8) ** -0.25
        return 2 * viscosity * (ufl.inner(strain, ufl.grad(v)) + hoop * v[1] / r) * ufl.dx

    bcs = [el.Pressure(left, 2.0), el.Pressure(right)]
    problem = el.NavierStokesProblem(mesh, nu=0, bcs=bcs, terms=stress, inertia=False, **PIPE)
    u, _ = problem.solve()
    assert el.flux(u, right) == pytest.approx(np.pi / 5, rel=1e-3)
    assert problem.force(top)[0] == pytest.approx(2 * np.pi, rel=1e-3)
    assert el.evaluate(problem.wall_shear(), [[0.5, 1]]) == pytest.approx(1, rel=1e-2)


def test_a_stretched_thread_has_troutons_stress_with_a_varying_viscosity():
    """The flow (2z, −r) is exact under the force that cancels the viscosity's gradient."""
    mesh = meshes.square(3)
    z, r = ufl.SpatialCoordinate(mesh)
    nu = 1 + z + r**2
    bcs = [el.Velocity(everywhere, (2 * z, -r)), el.Traction(top, (0, -2 * nu))]
    problem = el.StokesProblem(mesh, (-4, 4 * r), nu=nu, bcs=bcs, **PIPE)
    u, p = problem.solve()
    assert el.evaluate(u, POINTS) == pytest.approx(POINTS * [2, -1], abs=1e-10)
    assert el.evaluate(p, POINTS) == pytest.approx(0, abs=1e-8)
    assert problem.force(right) == pytest.approx([-10 * np.pi, 0], abs=1e-8)


def test_flow_between_two_cylinders_needs_no_axis():
    points, cells = meshes.grid(3, 6)
    mesh = meshes.build(points + np.array([0, 1]), cells)
    u, _ = el.StokesProblem(mesh, (4, 0), bcs=[el.Periodic(left, (1, 0))], **PIPE).solve()
    assert el.flux(u, right) == pytest.approx(np.pi / 2 * (15 - 9 / np.log(2)), rel=1e-6)


def test_a_pipes_slowest_disturbance_is_a_bessel_function():
    mesh = meshes.square(4)
    problem = el.NavierStokesProblem(
        mesh, (0.4, 0), nu=0.1, bcs=[el.Periodic(left, (1, 0))], **PIPE
    )
    problem.solve()
    values, modes = problem.eigenvalues(1)
    root = jn_zeros(0, 1)[0]
    assert values == pytest.approx([-0.1 * root**2], rel=1e-5)
    shape = j0(root * POINTS[:, 1]) / (np.sqrt(np.pi) * j1(root))
    assert np.abs(el.evaluate(modes[0].real.u, POINTS)[:, 0]) == pytest.approx(shape, abs=2e-3)


def test_a_thin_boundary_layer_gives_the_walls_shear_and_pressure():
    points, cells = meshes.layered_points(16, 200, 1, 0)
    mesh = meshes.build(points * [1, -1] + [0, 1], cells)
    bcs = [el.Velocity(everywhere, Bessel.u)]
    problem = el.NavierStokesProblem(mesh, Bessel.f, nu=1, bcs=bcs, symmetric_gradient=True, **PIPE)
    _, p = problem.solve()
    wall = np.column_stack([np.linspace(0.1, 0.9, 9), np.ones(9)])
    gradient = Bessel.grad_u(wall.T)
    shear = np.abs(gradient[0, 1] + gradient[1, 0])
    assert el.evaluate(problem.wall_shear(), wall) == pytest.approx(shear, abs=5e-3)
    assert el.evaluate(p, wall) == pytest.approx(Bessel.p(wall.T), abs=2e-2)
    pull = 2 * np.pi * 5 * j1(3) * (np.cos(0.3) - np.cos(1.3)) / 2
    part = problem.force(lambda x: at(1, 1)(x) & (x[0] < 0.5 + 1e-9))
    assert part[0] == pytest.approx(pull, rel=1e-3)
