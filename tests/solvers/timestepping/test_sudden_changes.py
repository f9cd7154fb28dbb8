"""Data that jumps, and what a user may change between steps, against flows in closed form."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import bottom, distance, error, left, right, top

import dolfinx_el as el

SCHEMES = ["bdf2", "esdirk4", "midpoint"]
PERIODIC = el.Periodic(left, (1, 0))


def stream(mesh, **options):
    """A uniform stream of speed 1 between slip walls, which only a force can change."""
    options = {"nu": 0.01, "dt": 0.1, "u0": (1, 0), "element": "EQ"} | options
    bcs = [PERIODIC, el.Slip(top), el.Slip(bottom)]
    return el.UnsteadyNavierStokesProblem(mesh, bcs=bcs, **options)


def finish(flow, until):
    """Run to a time, and return the flux there."""
    list(flow.run(until, progress=False))
    return el.flux(flow.u, right)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_force_switches_on_at_its_own_time_wherever_that_falls_in_a_step(scheme):
    mesh = meshes.square(2)
    for moment in [0.0, 0.03, 0.07, *np.random.default_rng(0).uniform(0.2, 1.5, 4)]:

        def f(x, t, moment=moment):
            return 1.0 * (t > moment), 0

        flow = stream(mesh, f=f, scheme=scheme, tolerance=1e-5)
        assert finish(flow, 2.0) == pytest.approx(3 - moment, abs=2e-4)


@pytest.mark.parametrize(
    ("scheme", "moment"), [("bdf2", 0.03), ("esdirk4", 0.4), ("midpoint", 0.65)]
)
class TestOtherDataThatSwitchesOnBetweenTheStages:
    def test_a_drag(self, scheme, moment):
        time = fem.Constant(mesh := meshes.square(2), 0.0)

        def drag(u, v):
            return ufl.conditional(ufl.gt(time, moment), 0.1, 0) * ufl.dot(u, v) * ufl.dx

        flow = stream(mesh, terms=drag, time=time, scheme=scheme, tolerance=1e-5)
        assert finish(flow, 0.8) == pytest.approx(np.exp(-0.1 * (0.8 - moment)), abs=2e-4)

    def test_a_source_of_heat_on_any_ranks(self, scheme, moment):
        T = el.Scalar(mesh := meshes.square(2), source=lambda x, t: 1.0 * (t > moment), initial=1)
        finish(stream(mesh, scalars=[T], scheme=scheme, tolerance=1e-5), 0.8)
        assert el.evaluate(T, (0.3, 0.6)) == pytest.approx(1.8 - moment, abs=2e-4)

    def test_a_viscosity(self, scheme, moment):
        def shear(x):
            return np.array([np.cos(np.pi * x[1]), 0 * x[1]])

        def nu(x, t):
            return 1e-9 + 0.01 * (t > moment)

        options = {"element": "E5", "scheme": scheme, "tolerance": 1e-5}
        finish(flow := stream(meshes.square(3), nu=nu, u0=shear, **options), 0.8)
        decay = np.exp(-0.01 * np.pi**2 * (0.8 - moment))
        assert error(flow.u, lambda x: decay * shear(x)) < 2e-4


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("settled", "more"), [(1e3, 1.0), (1e5, 0.01)])
def test_a_force_that_is_doubled_after_very_long_steps_is_followed(scheme, settled, more):
    flow = el.UnsteadyNavierStokesProblem(
        meshes.square(3),
        (1, 0),
        nu=0.1,
        dt=0.1,
        bcs=[PERIODIC],
        element="E3",
        scheme=scheme,
        tolerance=1e-3,
    )
    assert finish(flow, settled) == pytest.approx(1 / 1.2, rel=2e-3)
    flow.f, k = (2, 0), np.pi * np.arange(1, 999, 2)
    exact = 2 / 1.2 - np.sum(80 / k**4 * np.exp(-0.1 * k**2 * more))  # Poiseuille flow's start
    assert finish(flow, settled + more) == pytest.approx(exact, rel=3e-3)
    assert flow.t == settled + more


def test_a_late_clock_keeps_time_with_the_flow():
    flow = stream(meshes.square(2), f=(1, 0), t0=1.7e9, dt=1 / 3000)
    assert finish(flow, 1.7e9 + 0.01) == pytest.approx(1 + (flow.t - 1.7e9), abs=1e-9)


def test_a_constant_is_refused_as_the_time_step():
    with pytest.raises(ValueError, match="time step dt must be a positive, finite number"):
        stream(mesh := meshes.square(2), dt=fem.Constant(mesh, 0.1))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("when", ["before writing", "after reading"])
def test_fields_that_are_overwritten_next_to_a_checkpoint_on_any_ranks(folder, scheme, when):
    def warm_stream():
        T = el.Scalar(mesh, source=1.0)
        return stream(mesh, f=(1, 0), scalars=[T], scheme=scheme), T

    mesh = meshes.square(2)
    for field in range(2):
        (flow, T), (resumed, resumed_T) = warm_stream(), warm_stream()
        finish(flow, 0.5)
        if when == "before writing":
            (flow.u, T)[field].x.array[:] *= 3
        el.write_checkpoint(folder / "flow.checkpoint", flow)
        el.read_checkpoint(folder / "flow.checkpoint", resumed)
        if when == "after reading":
            (resumed.u, resumed_T)[field].x.array[:] *= 3
        found = finish(resumed, 1.0), el.evaluate(resumed_T, (0.3, 0.6))
        assert found == pytest.approx([(5, 1), (2, 2)][field], rel=1e-3)


def loads(problem):
    shear = el.norm(problem.wall_shear())
    return [*problem.force(left), *problem.force(right), problem.torque(top, (0, 0)), shear]


def test_forces_after_a_failed_step_are_those_of_the_last_step_on_any_ranks():
    mesh = meshes.square(3)
    rho, weight = fem.Constant(mesh, 2.0), np.array([0.0, -1.0])
    bcs = [el.Velocity(left, lambda x: (x[1] * (1 - x[1]), 0.2)), el.Pressure(right, 1.0)]
    flow = el.UnsteadyNavierStokesProblem(mesh, weight, nu=0.05, rho=rho, dt=0.1, bcs=bcs)
    finish(flow, 0.3)
    expected, u = loads(flow), flow.u.copy()
    flow.nu, rho.value, weight[1], bcs[0].value, bcs[1].value = -1, 3.0, -5, (1, 1), 7.0
    with pytest.raises(RuntimeError, match="viscosity"):
        flow.step()
    assert loads(flow) == pytest.approx(expected, rel=1e-12)
    assert (flow.nu, rho.value, weight[1], bcs[0].value, bcs[1].value) == (-1, 3, -5, (1, 1), 7)
    assert distance(u, flow.u) == 0


@pytest.mark.parametrize("kind", ["Stokes", "NavierStokes", "UnsteadyNavierStokes"])
def test_forces_keep_the_terms_coefficients_that_they_were_solved_with(kind):
    mesh = meshes.square(3)
    c, k = fem.Constant(mesh, 1.0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 2
    options = {"dt": 0.1} if kind.startswith("Unsteady") else {}
    problem = getattr(el, f"{kind}Problem")(
        mesh,
        nu=0.1,
        bcs=[el.Velocity(left, (1, 0)), el.Traction(right)],
        terms=lambda u, v: c * k * ufl.dot(u, v) * ufl.dx,
        **options,
    )
    advance = problem.step if options else problem.solve
    advance()
    expected = loads(problem)
    c.value, k.x.array[:] = 10, 20
    assert loads(problem) == expected
    advance()
    assert abs(problem.force(left)[0]) > 5 * abs(expected[0])
