"""Openings with a given flow rate or a resistance, against exact flows and Taylor–Hood."""

from mpi4py import MPI

import basix.ufl
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from scipy.sparse.linalg import splu
from support import (
    at,
    bottom,
    distance,
    divergence_ratio,
    error,
    everywhere,
    left,
    rate,
    right,
    solve_flow,
    top,
)

import dolfinx_el as el
from benchmarks.published import quarter

NU, RHO = 0.1, 2.0
DROP = 12 * RHO * NU  # of the pressure along the unit square, for a unit flow


def poiseuille(flow):
    return lambda x: np.array([6 * flow * x[1] * (1 - x[1]), 0 * x[1]])


@pytest.mark.parametrize("kind", ["auto", "steady", "unsteady"])
@pytest.mark.parametrize(
    ("bcs", "flow", "outlet"),
    [
        ([el.FlowRate(left, -0.7), el.Pressure(right, 3.0)], 0.7, 3.0),
        ([el.FlowRate(left, -0.7), el.FlowRate(right, 0.7)], 0.7, -0.35 * DROP),
        ([el.Velocity(left, poiseuille(0.7)), el.FlowRate(right, 0.7)], 0.7, -0.35 * DROP),
        ([el.FlowRate(left, -0.7), el.Pressure(right, 3.0, resistance=1e6)], 0.7, 3 + 0.7e6),
        ([el.Pressure(left, 1e6 + DROP), el.Pressure(right, resistance=1e6)], 1.0, 1e6),
        ([el.Pressure(left, 5 + DROP, resistance=5.0), el.Pressure(right)], 1.0, 0.0),
    ],
)
def test_poiseuille_flow_is_exact_with_its_pressure_and_forces(kind, bcs, flow, outlet):
    mesh = meshes.square(3, owners=meshes.PARTITIONS["scattered"])
    start = {"u0": poiseuille(flow)} if kind == "unsteady" else {}
    problem, u, p = solve_flow(
        kind, mesh, nu=NU, rho=RHO, bcs=bcs, element="EQ", dt=0.1, until=0.3, **start
    )
    round_off = 1e-9 + 1e-13 * abs(outlet)
    assert error(u, poiseuille(flow)) < round_off
    assert error(p, lambda x: outlet + flow * DROP * (1 - x[0])) < 10 * round_off
    forces = [problem.force(side)[0] for side in (left, right, top)]
    expected = [-outlet - flow * DROP, outlet, flow * DROP / 2]
    assert forces == pytest.approx(expected, abs=100 * round_off)


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4", "midpoint"])
def test_a_flow_rate_and_a_stiff_resistance_follow_the_time(scheme):
    """The force supplies the acceleration, so that the profile stays a parabola."""
    mesh = meshes.square(3)
    time = fem.Constant(mesh, 0.0)
    bcs = [el.FlowRate(left, lambda t: -1 - t), el.Pressure(right, resistance=1e6 * (1 + time))]
    options = {"element": "EQ", "time": time, "scheme": scheme, "u0": poiseuille(1)}
    flow = el.UnsteadyNavierStokesProblem(mesh, poiseuille(1), nu=NU, dt=0.1, bcs=bcs, **options)
    list(flow.run(0.5, progress=False))
    assert error(flow.u, poiseuille(1.5)) < 1e-7
    # The midpoint rule extrapolates its pressure along a line, and this one is a parabola in time.
    tolerance = 1e4 if scheme == "midpoint" else 1e-5
    assert error(flow.p, lambda x: 1.5 * (1.5e6 + 12 * NU * (1 - x[0]))) < tolerance


@pytest.mark.serial
@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("midpoint", 2), ("esdirk4", 4)])
def test_womersley_flow_at_a_given_rate_converges_at_the_schemes_order(scheme, order):
    omega, nu = 2 * np.pi, 0.05
    k = np.sqrt(1j * omega / nu)

    def exact(x, t):
        profile = (1 - np.cosh(k * (x[1] - 0.5)) / np.cosh(k / 2)) / (1 - 2 / k * np.tanh(k / 2))
        return np.array([(profile * np.exp(1j * omega * t)).real, 0 * x[1]])

    mesh, errors = meshes.build(*meshes.grid(2, 24)), []
    bcs = [el.FlowRate(left, lambda t: -np.cos(omega * t)), el.Pressure(right)]
    for steps in (4, 8) if order == 4 else (10, 20):
        flow = el.UnsteadyNavierStokesProblem(
            mesh, nu=nu, dt=0.4 / steps, bcs=bcs, u0=exact, element="E5", scheme=scheme
        )
        for t in flow.run(0.4, progress=False):
            assert el.flux(flow.u, right) == pytest.approx(np.cos(omega * t), abs=1e-12)
        errors.append(error(flow.u, lambda x: exact(x, 0.4)))
    assert rate(*errors) > order - 0.3


def test_a_flow_rate_balances_a_given_velocity_in_every_stage():
    bcs = [
        el.Velocity(left, lambda x, t: poiseuille(np.sin(5 * t) + (t > 0.3))(x)),
        el.FlowRate(right, lambda t: np.sin(5 * t) + (t > 0.3)),
    ]
    _, u, _ = solve_flow(
        "unsteady", meshes.square(3), nu=1, bcs=bcs, scheme="esdirk4", dt=0.25, until=0.5
    )
    assert el.flux(u, right) == pytest.approx(np.sin(2.5) + 1, rel=1e-12)


@pytest.mark.serial
def test_adaptive_steps_cross_a_jump_in_a_flow_rate():
    bcs = [el.FlowRate(left, lambda t: -1.0 - (t > 0.33)), el.Pressure(right, resistance=100)]
    options = {"element": "EQ", "u0": poiseuille(1), "tolerance": 1e-3}
    _, u, _ = solve_flow("unsteady", meshes.square(3), nu=1, bcs=bcs, dt=0.1, until=1, **options)
    assert error(u, poiseuille(2)) < 2e-3


def junction(refinements, **options):
    """A channel from left to right, with a branch to the top."""
    points, cells = meshes.grid(
        6, 4, (3, 2), keep=lambda x, y: (y < 1) | (np.abs(x - 1.5) < 0.5), jitter=0.15
    )
    for _ in range(refinements):
        points, cells = quarter(points, cells)
    return meshes.build(points, cells, **options)


def taylor_hood_flows(mesh, openings, resistances):
    """The flows out, for a unit pressure at the first opening, by superposing plain solutions."""
    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((3, (2,)), (2, ()))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    facets = [locate_entities_boundary(mesh, 1, where) for where in openings]
    walls = np.setdiff1d(locate_entities_boundary(mesh, 1, everywhere), np.concatenate(facets))
    free = np.ones(W.dofmap.index_map.size_local, dtype=bool)
    free[fem.locate_dofs_topological(W.sub(0), 1, walls)] = False
    outflow = ufl.dot(v, ufl.FacetNormal(mesh))
    forms = [outflow * ufl.ds(1, subdomain_data=meshtags(mesh, 1, f, 1)) for f in facets]
    fluxes = np.array([fem.assemble_vector(fem.form(form)).array[free] for form in forms])
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy()[free][:, free]
    by_pressures = -fluxes @ splu(matrix.tocsc()).solve(fluxes.T)
    return np.linalg.solve(np.eye(3) - by_pressures * resistances, by_pressures[:, 0])


@pytest.mark.serial
def test_a_flow_splits_between_two_resistances_as_with_taylor_hood():
    openings = left, at(0, 3), at(1, 2)
    flows = taylor_hood_flows(junction(2, comm=MPI.COMM_SELF), openings, [0, 10, 40])
    bcs = [
        el.FlowRate(left, -1.0),
        el.Pressure(openings[1], resistance=10),
        el.Pressure(openings[2], resistance=40),
    ]
    u, _ = el.StokesProblem(junction(2), bcs=bcs, element="E3").solve()
    found = [el.flux(u, where) for where in openings]
    assert found == pytest.approx(flows / -flows[0], rel=1e-3)


@pytest.mark.parametrize("element", ["EL", "EQ", "GN"])
@pytest.mark.parametrize("seed", range(4))
def test_the_flows_of_any_pressures_give_those_pressures_back(element, seed):
    """The openings touch each other, and one is the whole rim of a hole."""
    rng = np.random.default_rng(seed)
    points, cells = meshes.grid(5, keep=lambda x, y: np.hypot(x - 0.5, y - 0.5) > 0.1, seed=seed)
    mesh = meshes.build(points, cells, seed=seed, owners=[*meshes.PARTITIONS.values()][seed])
    openings = [
        lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2,
        lambda x: left(x) & (x[1] < 0.41),
        lambda x: left(x) & (x[1] > 0.39),
        lambda x: top(x) | right(x),
    ]
    pressures = rng.normal(size=4)
    plain = el.StokesProblem(mesh, bcs=map(el.Pressure, openings, pressures), element=element)
    u, p = plain.solve()

    bcs, is_level_fixed = [], False
    for where, pressure in zip(openings, pressures, strict=True):
        flow, resistance = el.flux(u, where), rng.uniform(0, 100)
        if seed and rng.random() < 0.4:
            bcs.append(el.Pressure(where, pressure - resistance * flow, resistance))
            is_level_fixed = True
        else:
            bcs.append(el.FlowRate(where, flow))
    other = el.StokesProblem(mesh, bcs=bcs, element=element)
    other_u, other_p = other.solve()
    assert distance(u, other_u) < 1e-9
    assert divergence_ratio(other_u) < 1e-11
    mean = mesh.comm.allreduce(fem.assemble_scalar(fem.form(p * ufl.dx))) / 0.96
    p.x.array[:] -= 0 if is_level_fixed else mean
    assert distance(p, other_p) < 1e-9
    assert other.force(everywhere) == pytest.approx([0, 0], abs=1e-9)
    estimates = [el.norm(problem.error_indicators()) for problem in (plain, other)]
    assert estimates[1] == pytest.approx(estimates[0], rel=1e-7)


@pytest.mark.parametrize("kind", [el.StokesProblem, el.NavierStokesProblem])
def test_rates_and_resistances_are_read_anew(kind):
    mesh = meshes.square(3)
    bcs = inlet, outlet = el.FlowRate(left, -1.0), el.Pressure(right)
    problem = kind(mesh, nu=NU, rho=RHO, bcs=bcs, element="EQ")
    for flow, outlet.resistance in (1, 0), (2, 50), (0.5, 7), (1, 0):
        inlet.value = -flow
        _, p = problem.solve()
        assert error(p, lambda x, q=flow: q * (outlet.resistance + DROP * (1 - x[0]))) < 1e-8


@pytest.mark.parametrize("outlet", [el.FlowRate(right, 0.5), el.Pressure(right, resistance=4)])
def test_either_holds_a_stream_between_slip_walls(outlet):
    bcs = [el.Slip(everywhere), el.Pressure(left, 2.0), outlet]
    u, p = el.StokesProblem(meshes.square(3), bcs=bcs).solve()
    assert error(u, lambda x: np.array([[0.5], [0]])) + error(p, lambda x: 2.0) < 1e-10


def test_what_cannot_be_solved_is_refused():
    mesh = meshes.ruled(4, owners=meshes.PARTITIONS["idle first rank"])
    inlet, outlet = el.FlowRate(left, -1.0), el.Pressure(right, resistance=1.0)
    divider = el.Velocity(meshes.facets(mesh, at(1, 0.5)), (0, 0))
    cases = {
        "net inflow of 1 ": {"bcs": [inlet]},
        "net inflow of 0.1 .*flow rates": {"bcs": [inlet, el.FlowRate(right, 0.9)]},
        "cannot be negative": {"bcs": [inlet, el.Pressure(right, resistance=-1)]},
        "one number": {"bcs": [el.FlowRate(left, ufl.SpatialCoordinate(mesh)[1]), outlet]},
        "override": {"bcs": [inlet, el.Pressure(left)]},
        "several pieces": {"bcs": [inlet, outlet, divider]},
        "FlowRate, since": {"bcs": [inlet, el.Periodic(bottom, (0, 1), 1.0)]},
        "FlowRate.*default method": {"bcs": [inlet, el.Pressure(right)], "method": "iterative"},
        "resistance.*default method": {"bcs": [outlet], "method": "saddle-point"},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            el.StokesProblem(mesh, **options).solve()
    with pytest.raises(ValueError, match="resistance"):
        el.StokesEigenproblem(mesh, bcs=[outlet]).solve(1)
    problem = el.StokesProblem(mesh, bcs=[inlet, outlet])
    problem.solve()
    with pytest.raises(ValueError, match="FlowRate"):
        problem.shape_derivative(lambda u, p: p * ufl.dx)
