"""What the flow problems do with their data: units, time, assignments and later changes."""

from dataclasses import dataclass
from functools import partial

import meshes
import numpy as np
import pytest
from dolfinx import fem
from support import Smooth, bottom, distance, everywhere, left, right, solve_flow, top

import dolfinx_el as el

solved = partial(solve_flow, dt=0.1, until=0.3)


KINDS = ["divergence-free", "steady", "unsteady"]


@pytest.mark.parametrize("kind", [*KINDS, "saddle-point", "iterative"])
def test_density_scales_loads_pressures_and_forces_and_not_the_velocity(kind):
    mesh, answers = meshes.square(4), []
    for rho in (1.0, 997.0):
        bcs = [el.Velocity(left, Smooth.u), el.Traction(right, (0.3 * rho, -0.1 * rho))]
        problem, u, p = solved(
            kind, mesh, lambda x, rho=rho: rho * Smooth.f()(x), nu=0.3, rho=rho, bcs=bcs
        )
        dynamic = [el.evaluate(p, (0.8, 0.1)), *problem.force(bottom), *problem.force(right)]
        answers.append([*el.evaluate(u, (0.2, 0.7)), *np.divide(dynamic, rho)])
    assert answers[1] == pytest.approx(answers[0], rel=1e-6)


def test_decay_rates_do_not_depend_on_the_density():
    mesh = meshes.square(4)
    light, heavy = (el.StokesEigenproblem(mesh, rho=rho).solve(2)[0] for rho in (1, 1e3))
    assert heavy == pytest.approx(light)


@pytest.mark.parametrize("rho", [0, -1.0, np.nan, lambda x: 1 + x[0]])
def test_density_must_be_one_positive_number(rho):
    with pytest.raises(ValueError, match="density rho"):
        el.StokesProblem(meshes.square(2), rho=rho)


def test_viscosity_that_is_negative_on_one_rank():
    mesh = meshes.square(3)
    nu = fem.Constant(mesh, 1.0)
    problem = el.StokesProblem(mesh, nu=nu)
    if mesh.comm.rank == mesh.comm.size - 1:
        nu.value = -1.0
    with pytest.raises(ValueError, match="must be positive"):
        problem.solve()


class Lid:
    def __call__(self, x, time=None):
        return time, 0


@dataclass
class UnhashableLid:
    gain: float

    def __call__(self, x, t):
        return self.gain * t, 0


@pytest.mark.parametrize(
    ("value", "speed"),
    [
        (lambda x, s: (s, 0), 0.3),
        (lambda x, t=0.0: (t, 0), 0.3),
        (lambda x, time=0.0: (time, 0), 0.3),
        (lambda x, *, t=0.0: (t, 0), 0.3),
        (lambda x, *, time: (time, 0), 0.3),
        (lambda x, gain=2, t=0: (gain * t, 0), 0.6),
        (Lid(), 0.3),
        (Lid().__call__, 0.3),
        (UnhashableLid(2), 0.6),
        (partial(lambda x, t, gain: (gain * t, 0), gain=2), 0.6),
        (partial(lambda x, t: (t, 0), t=5), 5),
        (lambda x, gain=2: (gain, 0), 2),
        (lambda x, time=(7,): (time[0], 0), 7),
    ],
)
def test_functions_are_given_the_time_if_they_ask_for_it(value, speed):
    _, u, _ = solved("unsteady", meshes.square(2), nu=1, bcs=[el.Velocity(everywhere, value)])
    assert el.flux(u, right) == pytest.approx(speed)


@pytest.mark.parametrize(
    "f", [lambda t, x: x[:2], lambda x, t, gain: x[:2], lambda x, *, tau: x[:2], lambda: (1, 0)]
)
def test_other_signatures_are_told_which_work(f):
    with pytest.raises(TypeError, match=r"f\(x, t\)"):
        solved("unsteady", meshes.square(2), f, nu=1)


def test_steady_problem_has_no_time_to_give():
    with pytest.raises(TypeError, match="steady problem has no time"):
        el.StokesProblem(meshes.square(2), lambda x, t: (t, 0))


@pytest.mark.parametrize("kind", [*KINDS, "modes"])
def test_assignments_take_effect_or_are_refused(kind):
    mesh, bcs = meshes.square(2), [el.Slip(top)]
    if kind == "modes":
        problem = el.StokesEigenproblem(mesh, bcs=bcs)
    else:
        problem, _, _ = solved(kind, mesh, nu=1, bcs=bcs)
    problem.label, problem.mesh, problem.bcs, problem.element = "mine", mesh, bcs, "EL"
    bcs.append(el.Slip(bottom))
    changes = {"bcs": bcs, "element": "MTW", "symmetric_gradient": True, "V": None}
    for name, value in (changes | {"petsc_options": {"ksp_type": "cg"}}).items():
        with pytest.raises(AttributeError, match=f"`{name}` is fixed.*new problem"):
            setattr(problem, name, value)


def test_assigned_data_takes_effect():
    mesh = meshes.square(3)
    problem, _, _ = solved("steady", mesh, (1, 2), nu=1)
    problem.f, problem.nu, problem.rho = Smooth.f(), 0.5, 3.0
    fresh = solved("steady", mesh, Smooth.f(), nu=0.5, rho=3.0)[1:]
    assert max(map(distance, fresh, problem.solve())) < 1e-8


def test_a_varying_viscosity_that_is_assigned_later_gives_a_fresh_problems_flow():
    def nu(x):
        return 0.05 * np.exp(2 * np.sin(7 * x[0]) * np.cos(5 * x[1]))

    mesh, bcs = meshes.square(4), [el.Velocity(top, (1, 0))]
    problem, _, _ = solved("steady", mesh, nu=0.1, bcs=bcs)
    problem.nu = nu
    assert distance(problem.solve()[0], solved("steady", mesh, nu=nu, bcs=bcs)[1]) < 1e-8


def test_a_list_of_a_constant_and_a_number_is_watched_too():
    mesh = meshes.square(2)
    value = [fem.Constant(mesh, 1.0), 0.0]
    problem, _, _ = solved("steady", mesh, nu=1, bcs=[el.Velocity(everywhere, value)])
    value[1] = 5.0
    with pytest.raises(RuntimeError, match="Solve again"):
        problem.error_indicators()


def test_a_density_and_a_force_that_change_between_steps_change_the_acceleration():
    bcs = [el.Periodic(left, (1, 0)), el.Slip(top), el.Slip(bottom)]
    flow = el.UnsteadyNavierStokesProblem(
        meshes.plain_square(3), (1, 0), nu=1, dt=0.1, bcs=bcs, scheme="midpoint"
    )
    speeds = []
    for flow.f, flow.rho in [((1, 0), 1), ((1, 0), 4), ((2, 0), 4), (None, 4), ((2, 0), 1)]:
        flow.step()
        speeds.append(el.flux(flow.u, right))
    assert np.diff(speeds, prepend=0) == pytest.approx([0.1, 0.025, 0.05, 0, 0.2], abs=1e-12)


def test_uniform_force_that_changes_in_place():
    mesh = meshes.square(2)
    f = fem.Constant(mesh, (1.0, 0.0))
    problem, _, _ = solved("divergence-free", mesh, f)
    f.value[:] = 2, 3
    problem.solve()
    assert problem.force(everywhere) == pytest.approx([2, 3])


def test_moving_a_condition_is_pointed_out():
    lid = el.Velocity(top, (1, 0))
    problem = el.StokesProblem(meshes.square(2), bcs=[lid])
    lid.where = bottom
    with pytest.warns(UserWarning, match="`where` of a Velocity"):
        problem.solve()


@pytest.mark.parametrize("kind", KINDS)
def test_force_belongs_to_the_last_solve_and_its_mesh(kind):
    mesh, push = meshes.plain_square(3), el.Traction(left, (1.0, 0.5))
    nu = fem.Constant(mesh, 1.0)
    problem, _, _ = solved(kind, mesh, (0, 1), nu=nu, bcs=[push, el.Traction(top)])
    before = [*problem.force(left), *problem.force(bottom)]
    push.value, problem.f, nu.value = (5, 5), (3, 3), 7.0
    assert [*problem.force(left), *problem.force(bottom)] == pytest.approx(before, rel=1e-12)
    assert before[:2] == pytest.approx([-1, -0.5])
    mesh.geometry.x[:, 0] *= 2
    with pytest.raises(ValueError, match="has moved"):
        problem.force(left)
