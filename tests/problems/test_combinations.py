"""What must hold however the features are combined.

To explore, add forms and seeds to `STEADY` and `IN_TIME`. Compiling new forms is the main cost.
"""

import gc
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from combinations import Case, Flow, Forms, Units
from dolfinx import fem
from support import divergence_ratio
from ufl import dot

import dolfinx_el as el
from dolfinx_el.solvers.timestepping import stepper

# A fault between two features shows when both are present, so each of these has nearly all.
STRAIGHT = Forms("EL", inertia="upwind", varying_nu=True, symmetric=True, terms=True, scalar=1)
CURVED = Forms("EQ", curved=True, inertia="rotational", varying_nu=True, terms=True, scalar=2)
REVOLVED = CURVED._replace(inertia="upwind", axisymmetric=True)
STOKES = Forms("E3", curved=True, symmetric=True, terms=True)
STEADY = {STRAIGHT: (2, 12), STOKES: (3, 4, 5, 6)}
IN_TIME = {STRAIGHT: (4, 11), CURVED: (5, 6), REVOLVED: (4, 6)}
SMALL_AND_FAST = Units(length=2e-3, speed=30.0, density=800.0, temperature=1e-5)
WITHOUT_PRESSURE = ("u", "T", "heat", "gradient")


PIPED = replace(
    Case.draw(STRAIGHT, 8),
    sides={"left": "inlet", "right": "pressure", "bottom": "slip", "top": "pressure"},
    resistance=3.0,
    capacity=2.5,
)


def each(seeds):
    cases = [PIPED, *(Case.draw(forms, seed) for forms in seeds for seed in seeds[forms])]
    return pytest.mark.parametrize(
        "case",
        cases,
        ids=lambda c: f"{c.forms.element}{'-revolved' * c.forms.axisymmetric}-{c.seed}",
    )


@pytest.fixture(autouse=True)
def unoptimised_kernels(monkeypatch):
    """These forms are large and the meshes tiny, so optimising would take most of the time."""
    options, flags = dolfinx.jit.get_options, {"cffi_extra_compile_args": ["-O0", "-g0"]}
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda *given: options(*given) | flags)


def assert_same(flow, expected, names=None, tolerance=1e-7):
    for name, values in flow.results().items():
        if names is None or name in names:
            np.testing.assert_allclose(values, expected[name], rtol=0, atol=tolerance, err_msg=name)


def momentum_left_for_the_boundary(flow):
    """Return the loads in the fluid, less the drag there and the momentum that is carried out."""
    mesh, u, n = flow.mesh, flow.u, ufl.FacetNormal(flow.mesh)
    axis, gradient = flow.constant((0, 0)), flow.constant(flow.problem.pressure_gradient())
    forms = [dot(flow.f - gradient, axis) * ufl.dx(degree=10)]
    if flow.case.forms.terms:
        forms[0] -= flow.drag(u, axis)
    for name, kind in flow.case.sides.items() if flow.case.forms.inertia else ():
        # Fluid that enters by an inlet has the given tangential velocity, which u only nears.
        jump = flow.constant(kind == "inlet") * (flow.constant(flow.velocity(name)) - u)
        carried = u + ufl.conditional(dot(u, n) < 0, dot(jump, ufl.perp(n)), 0) * ufl.perp(n)
        ds = ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, flow.where[name], 1))
        forms.append(-flow.constant(flow.rho) * dot(u, n) * dot(carried, axis) * ds(degree=15))
    compiled, sums = [fem.form(form) for form in forms], []
    for axis.value in np.eye(2):
        sums.append(mesh.comm.allreduce(sum(map(fem.assemble_scalar, compiled))))
    return sums


def jacobian_misfit(flow):
    """Return the relative gap between the Jacobian and differences, in a random direction."""
    snes, step = flow.problem.solver, 1e-8
    x, jacobian = snes.getSolution(), snes.getJacobian()[0]
    direction, after, before, product = (x.duplicate() for _ in range(4))
    direction.array[:] = np.random.default_rng(0).normal(size=len(direction.array))
    jacobian.mult(direction, product)
    snes.computeFunction(x + step * direction, after)
    snes.computeFunction(x - step * direction, before)
    return ((after - before) / (2 * step) - product).norm() / product.norm()


@each(STEADY)
def test_a_steady_flow_balances_and_depends_on_nothing_that_it_should_not(case):
    flow = Flow(case).steady()
    results = flow.results()
    assert np.abs(results["u"]).max() > 0.01
    assert divergence_ratio(flow.u) < 1e-12
    if case.forms.inertia != "rotational":  # which conserves energy in place of momentum
        force = flow.problem.force(np.concatenate(list(flow.where.values())))
        assert force == pytest.approx(momentum_left_for_the_boundary(flow), abs=1e-8)
    if case.forms.scalar:
        assert results["heat"].sum() == pytest.approx(flow.source, abs=1e-9)  # the area is 1

    assert_same(Flow(case, MPI.COMM_SELF, SMALL_AND_FAST).steady(), results)
    other = Flow(case, gradient=50.0, level=1e4).steady()
    assert_same(other, results, WITHOUT_PRESSURE)
    if case.forms.inertia:
        assert jacobian_misfit(other) < 1e-6
        assert_same(flow.unsteady(u0=flow.u, pace=0.0).step(4), results)  # it stays steady


def test_eigenvalues_depend_on_neither_the_units_nor_a_gradient_nor_the_ranks():
    flows = Flow(PIPED), Flow(PIPED, MPI.COMM_SELF, SMALL_AND_FAST), Flow(PIPED, gradient=50.0)
    first, *others = (flow.steady().problem.eigenvalues(2)[0] * flow.period for flow in flows)
    for values in others:
        assert values == pytest.approx(first, rel=1e-6)


def test_a_gradient_matches_differences_of_whole_solves():
    def goal(u, p):
        return (dot(u, u) * flow.T + p) * ufl.dx(degree=4)

    flow, sums = Flow(PIPED).steady(), []
    (slope,) = flow.problem.gradient(goal, [flow.porosity])
    for flow.porosity.value in 2 + 1e-3, 2 - 1e-3:
        form = fem.form(goal(*flow.problem.solve()))
        sums.append(flow.mesh.comm.allreduce(fem.assemble_scalar(form)))
    assert slope == pytest.approx((sums[0] - sums[1]) / 2e-3, rel=1e-5)


@each(IN_TIME)
def test_a_run_depends_on_nothing_that_it_should_not_and_restarts(case, folder):
    flow = Flow(case).unsteady().step(3)
    el.write_checkpoint(folder / "flow", flow.problem)
    results = flow.step(2).results()
    if case.forms.axisymmetric:  # where the velocity is a projection
        sides = [facets for name, facets in flow.where.items() if name != "baffle"]
        assert abs(sum(el.flux(flow.u, facets) for facets in sides)) < 1e-11
    else:
        assert divergence_ratio(flow.u) < 1e-12

    assert_same(Flow(case, MPI.COMM_SELF, SMALL_AND_FAST).unsteady().step(5), results)
    restarted = Flow(case, MPI.COMM_SELF).unsteady()
    el.read_checkpoint(folder / "flow", restarted.problem)
    assert_same(restarted.step(2), results, ("u", "T"), tolerance=solves_error(case))


def solves_error(case):
    """The most that the solves of a few steps may leave in a field of size 1."""
    if case.tolerance:
        return case.tolerance / 20
    return {"bdf2": 1e-5, "esdirk4": 5e-6, "midpoint": 1e-10}[case.scheme]


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("scheme", stepper.SCHEMES)
class TestEveryScheme:
    @pytest.fixture
    def case(self, scheme, tolerance):
        return replace(Case.draw(STRAIGHT, 4), scheme=scheme, tolerance=tolerance)

    def test_ignores_a_gradient_the_pressures_level_a_scalars_zero_and_the_units(self, case):
        results = Flow(case).unsteady().step(4).results()
        for other in (
            Flow(case, gradient=1e4, level=1e5),
            Flow(case, zero=300.0),
            Flow(case, units=SMALL_AND_FAST),
        ):
            assert_same(other.unsteady().step(4), results, ("u", "T"))

    def test_agrees_with_far_tighter_solves_as_a_stiff_term_comes_and_goes(self, case, monkeypatch):
        def history():
            flow = Flow(case).unsteady()
            for until, flow.porosity.value in (0.06, 2.0), (0.12, 1e7), (0.18, 2.0):
                yield flow.run(until)

        loose = [flow.results() for flow in history()]
        monkeypatch.setattr(stepper, "_SOLVE_FRACTION", 1e-7)
        monkeypatch.setattr(stepper.SCHEMES[case.scheme], "solve_tolerance", 1e-12)
        for flow, results in zip(history(), loose, strict=True):
            assert_same(flow, results, ("u", "T"), tolerance=max(solves_error(case), 1e-7))


def test_a_loop_over_many_small_problems_runs_out_of_communicators_on_no_rank():
    """A scalar whose flux holds itself is a reference cycle, which only the collector frees."""
    gc.disable()
    try:
        times = [Flow(PIPED).unsteady().step(1).problem.t for _ in range(25)]
    finally:
        gc.enable()
    assert times == [0.02] * 25
