"""Open boundaries by which fluid enters: `Pressure`, and `Traction` with its default term."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import Smooth, at, bottom, distance, error, everywhere, left, right, top

import dolfinx_el as el

pytestmark = pytest.mark.filterwarnings("error")  # a correct script gets no warning


def rectangle(nx, ny, size, **options):
    return meshes.build(*meshes.grid(nx, ny, size), **options)


class Womersley:
    """Blood in a 30 × 10 mm channel under an oscillating pressure drop, with a peak Re of 450."""

    length, width, nu, rho, omega, gradient = 0.03, 0.01, 3.3e-6, 1060.0, 2 * np.pi, 1000.0
    outlet, peak = staticmethod(at(0, length)), gradient / (omega * rho)

    @classmethod
    def u(cls, x, t):
        k = np.sqrt(1j * cls.omega / cls.nu)
        profile = 1 - np.cosh(k * (x[1] - cls.width / 2)) / np.cosh(k * cls.width / 2)
        return (-1j * cls.peak * profile * np.exp(1j * cls.omega * t)).real, 0

    @classmethod
    def p(cls, x, t):
        return cls.gradient * (cls.length - x[0]) * np.cos(cls.omega * t)

    @classmethod
    def worst_error(cls, bcs, element, t0=0.0, until=0.4):
        """The largest error of the velocity on the axis, over its peak."""
        flow = el.UnsteadyNavierStokesProblem(
            rectangle(12, 16, (cls.length, cls.width)),
            nu=cls.nu,
            rho=cls.rho,
            dt=0.01,
            bcs=bcs,
            element=element,
            t0=t0,
            u0=cls.u,
        )
        axis = np.array([[0.1, 0.5], [0.5, 0.5], [0.9, 0.5]]) * [cls.length, cls.width]
        gaps = [
            el.evaluate(flow.u, axis)[:, 0] - cls.u(axis.T, t)[0]
            for t in flow.run(until, progress=False)
        ]
        return np.abs(gaps).max() / cls.peak


@pytest.mark.parametrize(("element", "gap"), [("EL", 0.03), ("EQ", 0.005)])
@pytest.mark.parametrize("kind", ["Pressure", "Traction"])
def test_a_pulse_between_two_pressures(kind, element, gap):
    if kind == "Pressure":
        bcs = [el.Pressure(left, Womersley.p), el.Pressure(Womersley.outlet)]
    else:
        inlet = el.Traction(left, lambda x, t: (Womersley.p(x, t), 0))
        bcs = [inlet, el.Traction(Womersley.outlet)]
    assert Womersley.worst_error(bcs, element) < gap


@pytest.mark.parametrize(("element", "gap"), [("EL", 0.03), ("EQ", 0.005)])
def test_an_inflow_that_reverses_draws_fluid_in_by_the_outlet(element, gap):
    bcs = [el.Velocity(left, Womersley.u), el.Traction(Womersley.outlet)]
    assert Womersley.worst_error(bcs, element, t0=0.45, until=0.85) < gap


@pytest.mark.parametrize(("element", "n", "gap"), [("EL", 12, 0.01), ("EQ", 3, 1e-9)])
@pytest.mark.parametrize("kind", ["Pressure", "Traction"])
def test_a_steady_channel_between_two_pressures_at_re_200(kind, element, n, gap):
    inlet = el.Pressure(left, 0.12) if kind == "Pressure" else el.Traction(left, (0.12, 0))
    mesh, bcs = rectangle(3 * n, n, (3, 1)), [inlet, getattr(el, kind)(at(0, 3))]
    u, _ = el.NavierStokesProblem(mesh, nu=0.005, bcs=bcs, element=element).solve()
    assert el.flux(u, left) == pytest.approx(-2 / 3, rel=gap)


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("seed", range(3))
def test_a_slanted_stream_crosses_open_sides_unchanged(element, seed):
    rng = np.random.default_rng(seed)
    stream, nu = np.array([1, rng.uniform(0.1, 0.6)]), 10 ** rng.uniform(-2.5, -1.5)
    bcs = [el.Traction(everywhere), el.Velocity(left, stream)]
    mesh = meshes.build(*meshes.grid(9, 3, (3, 1), seed=seed))
    u, _ = el.NavierStokesProblem(mesh, nu=nu, bcs=bcs, element=element).solve()
    assert error(u, lambda x: stream[:, None]) < 1e-9


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize(
    "outlet", [el.Pressure(right), el.Traction(right), el.Traction(lambda x: x[0] > 0.55)]
)
def test_eddies_leave_without_gaining_energy(outlet, element):
    def eddies(x):
        offsets = x[:2, None] - np.array([[0.7, 0.7], [0.62, 0.38]])[..., None]
        spins = [[40], [-40]] * np.exp(-np.square(offsets).sum(axis=0) / 0.012)
        return 0.3 - (spins * offsets[1]).sum(axis=0), (spins * offsets[0]).sum(axis=0)

    bcs = [el.Slip(everywhere), el.Velocity(left, (0.3, 0)), outlet]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(10, seed=1), nu=1e-5, dt=0.02, u0=eddies, bcs=bcs, element=element
    )
    start = el.norm(flow.u)
    assert max(el.norm(flow.u) for _ in flow.run(0.8, progress=False)) < start
    assert el.norm(flow.u) < 0.8 * start


@pytest.mark.parametrize(("element", "n", "gap"), [("EL", 12, 0.02), ("EQ", 3, 1e-9)])
@pytest.mark.parametrize("lid", [(1, 0), lambda x: (1, 0)], ids=["numbers", "function"])
def test_developed_flow_enters_beside_a_sliding_wall(lid, element, n, gap):
    bcs = [el.Velocity(top, lid), el.Traction(left), el.Traction(right)]
    problem = el.NavierStokesProblem(
        meshes.square(n), (0.025, 0), nu=0.005, bcs=bcs, element=element
    )
    assert el.flux(problem.solve()[0], right) == pytest.approx(1 / 2 + 5 / 12, rel=gap)


def test_a_jet_draws_fluid_in_by_open_sides():
    """E3 gives the same norm."""

    def jet(x, t):
        return min(t, 1) * np.exp(-(((x[1] - 1.03) / 0.2) ** 2)), 0

    bcs = [el.Traction(everywhere), el.Velocity(left, jet)]
    flow = el.UnsteadyNavierStokesProblem(rectangle(16, 16, (2, 2)), nu=5e-4, dt=0.1, bcs=bcs)
    for until in (10, 25):
        list(flow.run(until, progress=False))
        assert el.norm(flow.u) == pytest.approx(0.71, abs=0.005)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_jet_from_a_nozzle_of_two_edges_keeps_its_momentum(element):
    """Its flux of momentum is 1/4 at each x, so ‖u‖² is about 1/2."""
    nozzle = el.Velocity(lambda x: left(x) & (abs(x[1] - 1) < 0.13), lambda x, t: (min(t, 1), 0))
    bcs, mesh = [el.Traction(everywhere), nozzle], rectangle(16, 16, (2, 2))
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=5e-4, dt=0.1, bcs=bcs, element=element)
    norms = np.array([el.norm(flow.u) for _ in flow.run(16, progress=False)])
    assert norms[120:] == pytest.approx(0.5**0.5, rel=0.1)


@pytest.mark.parametrize("element", ["EL", "EQ"])
@pytest.mark.parametrize("seed", range(2))
def test_a_disturbance_leaves_a_fast_slanted_stream(element, seed):
    stream = np.array([1, np.random.default_rng(seed).uniform(0.2, 0.7)])
    flow = el.UnsteadyNavierStokesProblem(
        meshes.build(*meshes.grid(12, 6, (2, 1), seed=seed)),
        nu=1e-4,
        dt=0.1,
        u0=lambda x: stream[:, None] + 0.01 * np.sin([9 * x[1], 7 * x[0]]),
        bcs=[el.Traction(everywhere), el.Velocity(left, stream)],
        element=element,
    )
    list(flow.run(15, progress=False))
    assert error(flow.u, lambda x: stream[:, None]) < 1e-5


def aerofoil_mesh(around, layers):
    """NACA 0012 of unit chord at 5°, within a circle of 15 chords about its nose."""
    angles = 2 * np.pi * np.arange(around) / around
    x = (1 + np.cos(angles)) / 2
    half = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    surface = x + 1j * half * np.sign(np.sin(angles))
    # The layers are circles under Joukowski's map, shifted to meet the section.
    radii = np.exp(np.log(60) * (np.arange(layers + 1) / layers) ** 1.6)[:, None]
    circles = radii * np.exp(1j * angles)
    points = (circles + 1 / circles) / 4 + 0.5 + (surface - x) / radii
    points = (points * np.exp(-1j * np.radians(5))).ravel()
    i, j = (index.ravel() for index in np.mgrid[:layers, :around])
    a, b = i * around + j, i * around + (j + 1) % around
    cells = np.vstack([np.c_[a, b, b + around], np.c_[a, b + around, a + around]])
    return meshes.build(np.c_[points.real, points.imag], cells)


@pytest.mark.parametrize(("element", "around", "layers"), [("EL", 96, 40), ("EQ", 48, 20)])
def test_an_aerofoil_between_open_sides_at_re_500(element, around, layers):
    """The coefficients are those of E3 on a finer mesh, with the stream given on the sides too."""

    def far(x):
        return np.hypot(x[0], x[1]) > 5

    bcs = [el.Traction(far), el.Velocity(lambda x: x[0] < -10, (1, 0))]
    mesh = aerofoil_mesh(around, layers)
    problem = el.NavierStokesProblem(mesh, nu=1 / 500, bcs=bcs, element=element)
    u, _ = problem.solve()
    assert el.evaluate(u, [(0, 14), (0, -14)]) == pytest.approx(
        np.array([[1, 0], [1, 0]]), abs=0.02
    )
    assert 2 * problem.force(lambda x: ~far(x)) == pytest.approx([0.181, 0.265], rel=0.02)


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_a_vortex_street_at_re_1000_leaves_a_short_channel(element):
    def is_fluid(x, y):
        return np.maximum(abs(x - 2), abs(y - 1.75)) > 0.5

    mesh = meshes.build(*meshes.grid(20, 16, (5, 4), keep=is_fluid))
    bcs = [
        el.Slip(lambda x: abs(x[1] - 2) > 1.99),
        el.Traction(at(0, 5)),
        el.Velocity(left, (1, 0)),
    ]
    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1e-3, dt=0.125, bcs=bcs, element=element)
    outlet = np.column_stack([np.full(21, 4.95), np.linspace(0.1, 3.9, 21)])
    u = np.array([el.evaluate(flow.u, outlet) for _ in flow.run(30, progress=False)])[120:]
    assert u[..., 1].std(axis=0).max() > 0.3  # as vortices pass
    assert np.linalg.norm(u, axis=2).max() < 3
    if element == "EQ":  # EL's vortices are too weak on this mesh
        assert u[..., 0].min() < 0  # so fluid has flowed back in


def test_the_default_term_leaves_a_resolved_flow_alone():
    def traction(x):
        return -0.5 * Smooth.grad_u(x)[:, 0] + [[1], [0]] * Smooth.p(x)

    def solve(backflow):
        bcs = [el.Velocity(everywhere, Smooth.u), el.Traction(left, traction, backflow=backflow)]
        problem = el.NavierStokesProblem(mesh, Smooth.f(0.5, 1), nu=0.5, bcs=bcs, element="EQ")
        return problem.solve()[0]

    mesh = meshes.square(4)
    assert distance(solve(None), solve(False)) < 1e-12


def test_backflow_true_costs_a_plug_flow_its_dynamic_pressure():
    """Between slip walls, Bernoulli's law gives the speed: p = ρ u² / 2."""
    bcs = [el.Slip(everywhere), el.Traction(left, (4.0, 0), backflow=True), el.Traction(right)]
    flow = el.UnsteadyNavierStokesProblem(meshes.square(2), nu=1.0, rho=2.0, dt=0.25, bcs=bcs)
    list(flow.run(10, progress=False))
    assert el.flux(flow.u, right) == pytest.approx(2, rel=1e-6)


def test_a_pressure_is_data_of_any_kind():
    mesh = meshes.square(3)
    x, field = ufl.SpatialCoordinate(mesh), fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    field.interpolate(lambda x: 12 - 5 * x[0])
    inlet = el.Pressure(left)
    problem = el.StokesProblem(mesh, bcs=[inlet, el.Pressure(right, -12)], element="EQ")
    for inlet.value in (12, fem.Constant(mesh, 12.0), lambda x: 12 + x[0], 12 + x[0], field):
        u, p = problem.solve()
        assert el.flux(u, right) == pytest.approx(2)
        assert error(p, lambda x: 12 - 24 * x[0]) < 1e-10
        assert problem.force(left) == pytest.approx([-12, 0])
    inlet.value = (12, 0)
    with pytest.raises(ValueError, match="The pressure has the wrong shape"):
        problem.solve()


def test_radial_flow_between_curved_openings():
    """The flow u = q / r has no viscous force, and the normal stress −ν q / r² − p."""
    mesh, q, nu = meshes.annulus(2, middles=meshes.on_circles(1, 2)), 0.5, 0.1

    def source(x):
        return q * x[:2] / (x[0] ** 2 + x[1] ** 2)

    def inside(x):
        return np.hypot(x[0], x[1]) < 1.01

    bcs = [
        el.Pressure(everywhere, lambda x: (nu * q - q**2 / 2) / (x[0] ** 2 + x[1] ** 2)),
        el.Velocity(inside, source),
    ]
    for q in (0.5, -0.5):  # noqa: B007, the functions above read it
        u, p = el.NavierStokesProblem(mesh, nu=nu, bcs=bcs, element="E3").solve()
        points = np.array([[1.3, 0.4], [-0.9, -1.5]])
        assert el.evaluate(u, points) == pytest.approx(source(points.T).T, abs=1e-3)
        assert el.evaluate(p, points) == pytest.approx(-0.125 / np.sum(points**2, 1), abs=1e-3)


@pytest.mark.parametrize(
    "inlet",
    [el.Pressure(left, 0.3), el.Traction(left, (0.3, 0)), el.Traction(left, backflow=True)],
)
def test_forces_balance_the_load_and_the_momentum_that_crosses_the_openings(inlet):
    mesh, rho = meshes.square(5), 2.0
    problem = el.NavierStokesProblem(
        mesh,
        lambda x: (0.6 * x[1], 1 - x[0] * x[1]),
        nu=0.02,
        rho=rho,
        bcs=[inlet, el.Pressure(right)],
    )
    u, _ = problem.solve()
    through = ufl.dot(u, ufl.FacetNormal(mesh))
    carried = [fem.assemble_scalar(fem.form(through * u[i] * ufl.ds)) for i in range(2)]
    forces = sum(problem.force(side) for side in (left, right, bottom, top))
    assert forces == pytest.approx([0.3, 0.75] - rho * mesh.comm.allreduce(np.array(carried)))
