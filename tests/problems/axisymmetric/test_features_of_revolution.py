"""Axisymmetric flow together with the other features, and what it refuses."""

from types import SimpleNamespace

from mpi4py import MPI

import dolfinx.fem.petsc
import meshes
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from support import bottom, distance, everywhere, left, right, top
from ufl import dot, grad, inner

import dolfinx_el as el

POINTS = np.array([[0.3, 0], [0.77, 1e-8], [0.1, 0.02], [0.6, 0.5], [0.2, 0.93]])
JET = el.Velocity(left, lambda x: ((1 - x[1] ** 2) ** 2, 0.3 * x[1] * (1 - x[1])))
OPEN = [JET, el.Traction(right)]
EQ = {"element": "EQ", "axisymmetric": True}


def on_sphere(x):
    return np.isclose(np.hypot(x[0], x[1]), 1)


def upstream(x):
    return (np.hypot(x[0], x[1]) > 19.9) & (x[0] < 10.1)


def taylor_hood_sphere(mesh, nu):
    """Return the drag and the pressure of P3–P2, for a unit stream."""
    W = fem.functionspace(
        mesh, mixed_element([element("P", "triangle", 3, shape=(2,)), element("P", "triangle", 2)])
    )
    w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    (u, p), r, viscosity = ufl.split(w), ufl.SpatialCoordinate(mesh)[1], fem.Constant(mesh, nu)
    F = (
        (
            viscosity * (inner(grad(u), grad(v)) + u[1] * v[1] / r**2)
            + dot(grad(u) * u, v)
            - p * (ufl.div(v) + v[1] / r)
            - q * (ufl.div(u) + u[1] / r)
        )
        * 2
        * np.pi
        * r
        * ufl.dx(degree=9)
    )

    def dofs(where, i):
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, where)
        return fem.locate_dofs_topological(W.sub(0).sub(i), 1, facets)

    given = (on_sphere, 0, 0), (on_sphere, 1, 0), (upstream, 0, 1), (upstream, 1, 0), (bottom, 1, 0)
    bcs = [fem.dirichletbc(float(g), dofs(where, i), W.sub(0).sub(i)) for where, i, g in given]
    options = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "snes_linesearch_type": "none",
    }
    problem = dolfinx.fem.petsc.NonlinearProblem(
        F, w, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options
    )
    for viscosity.value in 10 * nu, 3 * nu, nu:
        problem.solve()
    drag = -fem.assemble_vector(problem.F).array[dofs(on_sphere, 0)].sum()
    return drag, w.sub(1).collapse()


@pytest.mark.serial
def test_a_sphere_at_re_100_has_the_drag_and_the_pressure_of_taylor_hood():
    def downstream(x):
        return np.hypot(x[0], x[1]) > 19.9

    bcs = [el.Traction(downstream, backflow=False), el.Velocity(upstream, (1, 0))]
    problem = el.NavierStokesProblem(
        meshes.around_sphere(32, 36, far=20), nu=0.02, bcs=bcs, element="E3", axisymmetric=True
    )
    _, p = problem.solve()
    drag, pressure = taylor_hood_sphere(meshes.around_sphere(40, 48, far=20, seed=1), 0.02)
    angles = np.linspace(0, np.pi, 91)
    surface = np.column_stack([np.cos(angles), np.sin(angles)])
    gap = np.abs(el.evaluate(p, surface) - el.evaluate(pressure, surface))
    assert problem.force(on_sphere)[0] == pytest.approx(drag, rel=2e-3)
    assert gap.max() < 0.02 * 0.5


def heated(mesh):
    T = el.Scalar(mesh, 0.05, values=[(top, 1.0), (left, 0.0)])
    return T, {"f": (T, 0), "nu": 0.05, "scalars": [T], **EQ}


@pytest.mark.parametrize("is_closed", [False, True])
def test_gradients_match_differences_on_any_partition(is_closed):
    mesh = meshes.square(3, middles=meshes.partly_curved, owners=meshes.PARTITIONS["scattered"])
    z, r = ufl.SpatialCoordinate(mesh)
    controls = [fem.Constant(mesh, value) for value in (1.0, 0.2, 0.5, 0.3, 0.4)]
    speed, nu, buoyancy, drag, rate = controls
    T = el.Scalar(mesh, nu, values=[(top, 1.0), (left, 0.0)], source=buoyancy)
    jet = el.Velocity(left, (speed * (1 - r**2), speed * r * (1 - r)))
    if is_closed:
        bcs = [jet, el.FlowRate(right, speed * np.pi / 2)]
    else:
        bcs = [jet, el.FlowRate(top, rate), el.Pressure(right, drag * r, resistance=rate)]
    problem = el.NavierStokesProblem(
        mesh,
        (buoyancy * T, 0),
        nu=nu * (1 + z),
        bcs=bcs,
        terms=lambda u, v: drag * dot(u, v) * ufl.dx,
        scalars=[T],
        **EQ,
    )

    def goal(u, p):
        return (dot(u, u) * T + p * z + u[1].dx(1) ** 2 + rate) * r * ufl.dx(degree=4)

    problem.solve()
    for control, slope in zip(controls, problem.gradient(goal, controls), strict=True):
        middle, sums = float(control), []
        for control.value in middle + 1e-4, middle - 1e-4:
            sums.append(mesh.comm.allreduce(fem.assemble_scalar(fem.form(goal(*problem.solve())))))
        control.value = middle
        assert slope == pytest.approx((sums[0] - sums[1]) / 2e-4, rel=1e-5)


def start(mesh, **settings):
    T, common = heated(mesh)
    return el.UnsteadyNavierStokesProblem(mesh, dt=0.05, bcs=OPEN, **common | settings), T


def results(flow, T):
    numbers = [*flow.force(top), T.flux(top), el.flux(flow.u, right)]
    return np.concatenate([el.evaluate(flow.u, POINTS).ravel(), el.evaluate(T, POINTS), numbers])


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4", "midpoint"])
def test_a_run_restarts_on_another_rank_count(scheme, folder):
    flow, T = start(meshes.square(3, middles=meshes.partly_curved), scheme=scheme)
    list(flow.run(0.15))
    el.write_checkpoint(folder / "flow", flow)
    list(flow.run(0.3))
    alone = meshes.square(3, middles=meshes.partly_curved, comm=MPI.COMM_SELF)
    restarted, other = start(alone, scheme=scheme)
    el.read_checkpoint(folder / "flow", restarted)
    list(restarted.run(0.3))
    assert results(restarted, other) == pytest.approx(results(flow, T), abs=1e-4)
    with pytest.raises(ValueError, match=r"other fields: .*2πr velocity"):
        el.read_checkpoint(folder / "flow", start(alone, axisymmetric=False)[0])


def test_a_steady_flow_is_the_end_of_a_run_and_a_guess_for_another_mesh():
    mesh = meshes.square(3)
    flow, T = start(mesh)
    flow.dt = 1.0
    list(flow.run(60))
    expected = results(flow, T)
    T, common = heated(mesh)
    problem = el.NavierStokesProblem(mesh, bcs=OPEN, **common)
    u, _ = problem.solve(guess=flow.u)
    assert problem.solver.getIterationNumber() <= 6
    steady = SimpleNamespace(u=u, force=problem.force)
    assert results(steady, T) == pytest.approx(expected, abs=1e-3)
    finer, _ = start(meshes.square(6), u0=u)
    assert el.evaluate(finer.u, POINTS) == pytest.approx(el.evaluate(u, POINTS), abs=0.1)


def test_a_disturbance_decays_in_time_at_its_eigenvalue():
    mesh = meshes.square(3)
    settings = {"nu": 0.05, "bcs": [el.Velocity(top, (1, 0))], **EQ}
    problem = el.NavierStokesProblem(mesh, **settings)
    u, _ = problem.solve()
    (value,), (mode,) = problem.eigenvalues(1)
    runs = [
        el.UnsteadyNavierStokesProblem(
            mesh, dt=0.05, u0=u + size * mode.real.u, scheme="esdirk4", **settings
        )
        for size in (1e-3, -1e-3)
    ]
    for flow in runs:
        list(flow.run(0.5))
    growth = complex(np.exp(0.5 * value))
    expected = growth.real * mode.real.u - growth.imag * mode.imag.u
    assert el.norm((runs[0].u - runs[1].u) / 2e-3 - expected) < 5e-3 * el.norm(expected)


@pytest.mark.parametrize(("element", "n"), [("EQ", 8), ("E3", 6), ("E5", 4)])
def test_an_unresolved_vortex_ring_gains_no_energy(element, n):
    """The plain convective form blows up on the axis here, with E3 and E5."""

    def ring(x):
        z, r = x[0] - 0.4, x[1]
        return np.exp(-50 * (z**2 + r**2)) * np.array([2 - 100 * r**2, 100 * r * z])

    mesh, bcs = meshes.square(n), [el.Periodic(left, (1, 0)), el.Slip(top)]
    flow = el.UnsteadyNavierStokesProblem(
        mesh, nu=1e-7, dt=0.02, u0=ring, bcs=bcs, element=element, axisymmetric=True
    )
    root = ufl.sqrt(ufl.SpatialCoordinate(mesh)[1])
    sizes = [el.norm(root * flow.u) for step, _ in enumerate(flow.run(1)) if step % 10 == 0]
    assert np.all(np.diff(sizes) < 0)


def test_data_may_hold_the_flows_own_velocity():
    """A stiff drag, and a viscosity that depends on the speed, do as they do in `terms`."""
    mesh = meshes.square(4)
    settings = {"nu": 0.1, "dt": 0.1, "bcs": OPEN, "symmetric_gradient": True, **EQ}
    r = ufl.SpatialCoordinate(mesh)[1]

    def terms(u, v):
        stress = 2 * (inner(ufl.sym(grad(u)), grad(v)) + u[1] * v[1] / r**2)
        return (100 * dot(u, v) + 0.1 * dot(u, u) * stress) * ufl.dx(degree=10)

    by_terms = el.UnsteadyNavierStokesProblem(mesh, terms=terms, **settings)
    by_data = el.UnsteadyNavierStokesProblem(mesh, **settings)
    by_data.f = -100 * by_data.u
    by_data.nu = 0.1 + 0.1 * dot(by_data.u, by_data.u)
    for flow in by_terms, by_data:
        list(flow.run(0.4))
    assert distance(by_terms.u, by_data.u) < 1e-3


def test_what_a_user_writes_into_the_velocity_is_stepped_on_from(folder):
    def profile(x):
        return np.array([1 - x[1] ** 2, 0 * x[1]])

    settings = {"nu": 0.1, "dt": 0.1, "bcs": [el.Periodic(left, (1, 0))], "axisymmetric": True}
    mesh = meshes.square(3)
    given = el.UnsteadyNavierStokesProblem(mesh, u0=profile, element="E3", **settings)
    written, restarted = (
        el.UnsteadyNavierStokesProblem(mesh, element="E3", **settings) for _ in range(2)
    )
    written.u.interpolate(profile)
    el.write_checkpoint(folder / "flow", written)
    el.read_checkpoint(folder / "flow", restarted)
    for flow in given, written, restarted:
        flow.step()
    assert distance(given.u, written.u) < 1e-9
    assert distance(given.u, restarted.u) < 1e-9


def test_files_and_pictures_show_the_physical_velocity(folder):
    problem = el.StokesProblem(meshes.square(3), bcs=OPEN, **EQ)
    u, p = problem.solve()
    el.write(folder / "flow.pvd", u, p, axial=u[0])
    el.plot(u, p, el.stream_function(u), path=folder / "flow.png")
    el.write_checkpoint(folder / "u", SimpleNamespace(fields={"u": u}, clock={}))
    again = fem.Function(problem.V)
    el.read_checkpoint(folder / "u", SimpleNamespace(fields={"u": again}, clock={}))
    assert el.evaluate(again, [[0, 0.5]])[0, 0] == pytest.approx(9 / 16, abs=0.02)
    assert el.flux(again, right) == pytest.approx(np.pi / 3, rel=1e-12)


def test_a_field_with_a_divergence_has_its_own_flux_on_every_rank():
    field = fem.Function(stokes().V)
    field.interpolate(lambda x: (x[0], x[1] ** 2))
    fluxes = [el.flux(field, side) for side in (left, right, top, bottom)]
    assert fluxes == pytest.approx([0, np.pi, 2 * np.pi, 0], abs=1e-12)
    with pytest.raises(ValueError, match="not divergence-free"):
        el.stream_function(field)


@pytest.mark.parametrize("seed", range(3))
def test_the_flow_depends_on_neither_the_units_nor_a_shift_along_the_axis(seed):
    rng = np.random.default_rng(seed)
    length, speed, shift = 10 ** rng.uniform(-4, 3), 10 ** rng.uniform(-3, 3), rng.normal() * 10

    def solve(length, speed, shift):
        points, cells = meshes.grid(3, seed=seed)
        origin = np.array([shift, 0])
        mesh = meshes.build(length * (points + origin), cells, seed=seed)
        inlet, outlet = ((lambda x, z=z: np.isclose(x[0] / length, z + shift)) for z in (0, 1))
        jet = el.Velocity(inlet, lambda x: (speed * (1 - x[1] / length), 0))
        problem = el.NavierStokesProblem(
            mesh, nu=0.02 * length * speed, bcs=[jet, el.Traction(outlet)], **EQ
        )
        u, _ = problem.solve()
        found = el.evaluate(u, length * (POINTS + origin)).ravel() / speed
        return [*found, problem.force(inlet)[0] / (speed * length) ** 2]

    assert solve(length, speed, shift) == pytest.approx(solve(1, 1, 0), abs=1e-7)


def stokes(mesh=None, **settings):
    problem = el.StokesProblem(mesh or meshes.square(2), (1, 0), **EQ | settings)
    problem.solve()
    return problem


def below_the_axis():
    points, cells = meshes.grid(2)
    return meshes.build(points - np.array([0, 0.1]), cells)


def ring():
    points, cells = meshes.grid(3)
    return meshes.build(points + np.array([0, 1]), cells)


def value_on_the_axis():
    mesh = meshes.square(2)
    el.NavierStokesProblem(mesh, nu=1, scalars=[el.Scalar(mesh, values=[(bottom, 1)])], **EQ)


REFUSALS = {
    "Choose element='EQ', 'E3' or 'E5'": lambda: stokes(element="EL"),
    "reaches y = -0.1": lambda: stokes(below_the_axis()),
    "only with the default method": lambda: stokes(method="saddle-point"),
    "A Velocity names only facets on the axis": lambda: stokes(bcs=[el.Velocity(bottom, (1, 0))]),
    "value names only facets on the axis": value_on_the_axis,
    "periodic only along its axis": lambda: stokes(
        ring(), bcs=[el.Periodic(lambda x: np.isclose(x[1], 1), (0, 1))]
    ),
    "not unique": lambda: stokes(bcs=[el.Slip(everywhere), el.Periodic(left, (1, 0))]),
    "exerts no torque": lambda: stokes().torque(top, (0, 0)),
    "error_indicators.. cannot account for `axisymmetric`": lambda: stokes().error_indicators(),
    "shape_derivative.. cannot account for `axisymmetric`": lambda: stokes().shape_derivative(
        lambda u, p: p * ufl.dx
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_every_rank_refuses_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
