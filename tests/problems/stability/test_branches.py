"""The onset of instability, and branches of steady flows, against published and exact values."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import bottom, distance, everywhere, left, right, top

import dolfinx_el as el
from benchmarks import published

pytestmark = pytest.mark.filterwarnings("error")


def layer(nx, ny, element, degree):
    """A layer that is heated from below, with the period of the first rolls."""
    period = 2 * np.pi / 3.116
    mesh = meshes.build(*meshes.grid(nx, ny, (period, 1)))
    rayleigh = fem.Constant(mesh, 1000.0)
    T = el.Scalar(mesh, 1.0, [(bottom, 1.0), (top, 0.0)], degree=degree)
    f, bcs = ufl.as_vector([0, rayleigh * T]), [el.Periodic(left, (period, 0))]
    return el.NavierStokesProblem(mesh, f, nu=1.0, bcs=bcs, element=element, scalars=[T]), rayleigh


def reactor(source, start, guess):
    """An insulated scalar at rest, whose uniform steady states are the roots of its source."""
    mesh = meshes.square(2, owners=meshes.PARTITIONS["idle first rank"])
    mu, T = fem.Constant(mesh, start), el.Scalar(mesh, 10.0, initial=guess, degree=1)
    T.source = source(T, mu)
    return el.NavierStokesProblem(mesh, nu=1.0, scalars=[T]), mu, T


def centre(T):
    return el.evaluate(T, [[0.5, 0.5]]).item()


def test_rolls_set_in_at_the_published_rayleigh_number():
    problem, rayleigh = layer(6, 4, "E5", 5)
    value, eigenvalue = problem.critical(rayleigh, (1000, 3000))
    assert value == pytest.approx(published.BENARD_ONSET, rel=1e-5)
    assert float(rayleigh) == value
    assert abs(eigenvalue) < 1e-6
    assert problem.eigenvalues(2)[0] == pytest.approx([0, 0], abs=1e-3)  # the sine and the cosine


@pytest.mark.serial
def test_a_branch_passes_a_bifurcation_and_the_mode_leads_to_the_other():
    mesh = meshes.square(4)
    rayleigh = fem.Constant(mesh, 0.0)
    T = el.Scalar(mesh, 1.0, [(bottom, 1.0), (top, 0.0)])
    f = ufl.as_vector([0, rayleigh * T])
    problem = el.NavierStokesProblem(mesh, f, nu=1.0, element="EQ", scalars=[T])
    onset, _ = problem.critical(rayleigh, (0, 4000))
    rayleigh.value = 0
    speeds = [el.norm(u) for u, _ in problem.follow(rayleigh, (0, 4000), 500, progress=False)]
    assert max(speeds) < 1e-9
    (value,), (mode,) = problem.eigenvalues()
    assert value.real > 0
    T.x.array[:] += mode.real.scalars[0].x.array * 5
    u, _ = problem.solve(guess=5 * mode.real.u)
    assert el.norm(u) > 1
    assert problem.eigenvalues()[0].real < 0
    # Followed back, the rolls fade at the onset, and return with the other sense.
    values = [float(rayleigh) for _ in problem.follow(rayleigh, (0, 4000), 500, progress=False)]
    assert min(values) == pytest.approx(onset, rel=1e-3)
    assert values[-1] == 4000


@pytest.mark.serial
def test_a_brusselator_starts_to_oscillate_where_it_should():
    mesh = meshes.square(2)
    b = fem.Constant(mesh, 6.0)
    X, Y = (el.Scalar(mesh, initial=value, degree=1) for value in (2.0, 3.0))
    X.source, Y.source = 2 - (b + 1) * X + X**2 * Y, b * X - X**2 * Y
    problem = el.NavierStokesProblem(mesh, nu=1.0, scalars=[X, Y])
    assert problem.critical(b, (3, 6)) == pytest.approx((5, 2j), rel=1e-7)


@pytest.mark.serial
def test_bratus_branch_lands_on_its_fold_and_turns_unstable():
    mesh = meshes.square(5)
    mu, T = fem.Constant(mesh, 0.0), el.Scalar(mesh, 1.0, [(everywhere, 0.0)], degree=5)
    T.source = mu * ufl.exp(T)
    problem = el.NavierStokesProblem(mesh, nu=1.0, scalars=[T])
    rows = []
    for _ in problem.follow(mu, (0, 10), step=1.0, progress=False):
        rows.append((float(mu), centre(T), problem.eigenvalues()[0][0].real))
        if centre(T) > 3:
            break
    values, heights, rates = np.transpose(rows)
    fold = values.argmax()
    assert values[fold] == pytest.approx(published.BRATU_FOLD, rel=1e-6)
    assert np.abs(np.diff(values)).max() <= 1 + 1e-9
    assert np.all(np.diff(heights) > 0)
    assert rates[:fold].max() < -1e-3 < rates[fold] < 1e-3 < rates[fold + 1 :].min()


@pytest.mark.serial
@pytest.mark.parametrize("step", [0.07, 0.5, 20.0])
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_both_folds_of_an_s_curve_are_landed_on(step, scale):
    problem, mu, T = reactor(lambda T, mu: mu / scale + T - T**3, -6.0 * scale, -2.0)
    flows = problem.follow(mu, (-6 * scale, 6 * scale), step * scale, progress=False)
    values, states = np.transpose([(float(mu) / scale, centre(T)) for _ in flows])
    assert states**3 - states == pytest.approx(values, abs=1e-9)
    turns = values[1:-1][np.diff(np.sign(np.diff(values))) != 0]
    assert turns == pytest.approx(np.array([2, -2]) / 27**0.5, rel=1e-8)
    assert np.abs(np.diff(values)).max() <= step * (1 + 1e-9)
    assert [values[0], values[-1]] == pytest.approx([-6, 6])


def test_a_closed_branch_is_followed_once_in_the_direction_of_the_step():
    problem, mu, _ = reactor(lambda T, mu: 1 - (T - 3) ** 2 - mu**2, 0.0, 4.0)
    values = np.array([float(mu) for _ in problem.follow(mu, (-2, 2), -0.3, progress=False)])
    assert values[1:-1][np.diff(np.sign(np.diff(values))) != 0] == pytest.approx([-1, 1])
    assert values[-1] == 0


@pytest.mark.serial
def test_a_branch_that_ends_raises_and_leaves_the_last_flow():
    problem, mu, T = reactor(lambda T, mu: ufl.sqrt(mu) + 1 - T, 1.0, 2.0)
    with pytest.raises(RuntimeError, match="cannot be followed"):
        list(problem.follow(mu, (-1, 1), 0.3, progress=False))
    assert centre(T) == pytest.approx(1 + float(mu) ** 0.5)
    assert problem.eigenvalues()[0] == pytest.approx([-1])


@pytest.mark.parametrize("place", ["viscosity", "inflow", "function"])
def test_each_flow_on_a_branch_is_that_of_a_solve(place):
    mesh = meshes.square(3, middles=meshes.wavy)
    mu = fem.Constant(mesh, 1.0)
    inflow = {
        "viscosity": (1, 0),
        "inflow": ufl.as_vector([mu, 0]),
        "function": lambda x: (mu.value * x[1], 0),
    }[place]
    bcs = [el.Velocity(left, inflow), el.Traction(right)]
    nu = 0.1 / mu if place == "viscosity" else 0.1
    problem, other = (el.NavierStokesProblem(mesh, nu=nu, bcs=bcs, element="EQ") for _ in range(2))
    for u, p in problem.follow(mu, (1, 3), 0.8, progress=False):
        other_u, other_p = other.solve()
        assert max(distance(u, other_u), distance(p, other_p)) < 1e-8
        assert problem.force(top) == pytest.approx(other.force(top), rel=1e-8)
    assert float(mu) == 3


def test_a_flow_on_a_branch_has_a_gradient():
    problem, mu, T = reactor(lambda T, mu: mu + T - T**3, 0.0, 1.0)
    list(problem.follow(mu, (0, 6), 3, progress=False))
    (slope,) = problem.gradient(lambda u, p: T * ufl.dx, [mu])
    assert slope == pytest.approx(1 / 11)  # 1 / (3 T² − 1), at T = 2


def test_bad_calls_are_refused():
    problem, mu, _ = reactor(lambda T, mu: mu + T - T**3, 6.0, 2.0)
    unused = fem.Constant(problem.V.mesh, 1.0)
    for call in problem.critical, lambda *arguments: problem.follow(*arguments, step=1):
        with pytest.raises(ValueError, match="does not use"):
            call(unused, (0, 2))
        with pytest.raises(TypeError, match="Constant"):
            call(1.0, (0, 2))
        for bounds in (2, 1), (0, np.inf), 3:
            with pytest.raises(ValueError, match="two finite numbers"):
                call(mu, bounds)
    assert float(unused) == 1
    with pytest.raises(ValueError, match="within the bounds"):
        problem.follow(mu, (0, 1), 0.1)
    with pytest.raises(ValueError, match="`step`"):
        problem.follow(mu, (0, 9), 0)
    with pytest.raises(ValueError, match="stable at both bounds"):
        problem.critical(mu, (1, 6))
    with pytest.warns(RuntimeWarning, match="iterated over"):
        problem.follow(mu, (0, 9), 1)
