"""Steady Navier–Stokes flow, and the forms of convection."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from paths import ROOT
from support import (
    Smooth,
    bottom,
    distance,
    divergence_ratio,
    error,
    everywhere,
    factorisations,
    left,
    rate,
    right,
    top,
)

import dolfinx_el as el
from benchmarks import published


@pytest.mark.parametrize("element", ["EL", "MTW"])
def test_steady_convergence_with_inflow_data(element):
    errors, bcs = [], [el.Velocity(everywhere, Smooth.u)]
    for n in (8, 32):
        u, p = el.NavierStokesProblem(
            meshes.refined_square(n), Smooth.f(0.05, 1), nu=0.05, bcs=bcs, element=element
        ).solve()
        errors.append([error(u, Smooth.u), error(p, Smooth.p)])
        assert divergence_ratio(u) < 1e-10
    assert np.all(rate(*errors) / 2 > [1.8, 0.93])


def test_rigid_rotation_is_exact_at_any_reynolds_number():
    def rotation(x):
        return np.array([-x[1], x[0]])

    u, _ = el.NavierStokesProblem(
        meshes.annulus(2), nu=1e-4, bcs=[el.Velocity(everywhere, rotation)]
    ).solve()
    assert error(u, rotation) < 1e-10


def test_pressure_driven_channel_keeps_poiseuilles_profile():
    bcs = [el.Traction(left, (0.4, 0.0)), el.Traction(right)]
    problem = el.NavierStokesProblem(meshes.square(16), nu=0.05, bcs=bcs)
    u, _ = problem.solve()
    assert error(u, lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]])) < 5e-3
    assert problem.force(bottom)[0] == pytest.approx(0.2, rel=0.01)


def test_continuation_rescues_newton():
    mesh, options = meshes.square(10), {"nu": 1 / 3000, "bcs": [el.Velocity(top, (1, 0))]}
    options["petsc_options"] = {"snes_max_it": 6}
    with pytest.raises(RuntimeError, match="Residual history"):
        el.NavierStokesProblem(mesh, continuation=False, **options).solve()
    problem = el.NavierStokesProblem(mesh, **options)
    u, _ = problem.solve()
    assert distance(u, problem.solve()[0]) < 1e-8
    assert problem.solver.getIterationNumber() <= 1


def test_hopeless_continuation_says_what_to_try():
    problem = el.NavierStokesProblem(
        meshes.square(3), Smooth.f(), nu=1e-3, petsc_options={"snes_max_it": 0}
    )
    with pytest.raises(RuntimeError, match=r"time stepping.*Residual history"):
        problem.solve()


def test_steady_answer_does_not_depend_on_the_ranks():
    def answer(comm, **options):
        bcs = [el.Velocity(left, Smooth.u), el.Slip(top), el.Traction(right)]
        problem = el.NavierStokesProblem(
            meshes.square(6, comm=comm, **options), Smooth.f(), nu=0.05, bcs=bcs
        )
        u, p = problem.solve()
        return [*el.evaluate(u, (0.2, 0.7)), el.evaluate(p, (0.8, 0.1)), *problem.force(bottom)]

    for options in ({"ghosts": False}, {"owners": lambda x: (x[:, 0] > 0.5).astype(int)}):
        assert answer(MPI.COMM_WORLD, **options) == pytest.approx(answer(MPI.COMM_SELF), rel=1e-9)


@pytest.mark.parametrize(("element", "orders"), [("EL", [1.8, 0.93]), ("EQ", [2.8, 1.7])])
def test_rotational_form_converges_and_gives_the_static_pressure(element, orders):
    errors, bcs = [], [el.Velocity(everywhere, Smooth.u)]
    for n in (8, 16):
        mesh = meshes.refined_square(n, ghosts=False)
        u, p = el.NavierStokesProblem(
            mesh, Smooth.f(0.5, 1), nu=0.5, bcs=bcs, element=element, convection="rotational"
        ).solve()
        errors.append([error(u, Smooth.u), error(p, Smooth.p)])
    assert np.all(rate(*errors) > orders)


def test_unknown_convection():
    with pytest.raises(ValueError, match="'upwind', 'rotational'"):
        el.NavierStokesProblem(meshes.square(2), nu=1, convection="central")


@pytest.mark.parametrize(("element", "gap"), [("EL", 0.02), ("EQ", 1e-6)])
def test_fluid_enters_an_open_channel_unresisted(element, gap):
    def flux(**options):
        bcs = [el.Traction(left, **options), el.Traction(right, **options)]
        problem = el.NavierStokesProblem(
            meshes.square(8), (1.2, 0), nu=0.1, bcs=bcs, element=element
        )
        return el.flux(problem.solve()[0], right)

    assert flux() == pytest.approx(1, rel=gap)
    assert flux() == pytest.approx(flux(backflow=False), rel=5e-4)


def test_cavity_at_re_1000_with_eq():
    lid = el.Velocity(top, (1, 0))
    u, _ = el.NavierStokesProblem(meshes.plain_square(48), nu=1e-3, bcs=[lid], element="EQ").solve()
    line = np.column_stack([np.full(201, 0.5), np.linspace(0.15, 0.2, 201)])
    assert el.evaluate(u, line)[:, 0].min() == pytest.approx(published.CAVITY["u min"], rel=2e-3)


def test_dfg_cylinder_with_eq_needs_few_factorisations():
    data = el.read_mesh(ROOT / "demos/meshes/channel.msh")
    inflow = el.Velocity(
        data.boundary("inlet"), lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0)
    )
    bcs = [inflow, el.Traction(data.boundary("outlet"))]
    problem = el.NavierStokesProblem(data.mesh, nu=1e-3, bcs=bcs, element="EQ")
    before = factorisations()
    problem.solve()
    drag, lift = problem.force(data.boundary("cylinder")) / 0.002
    # The 40-gon that stands for the cylinder here has less drag than the circle.
    assert drag == pytest.approx(published.DFG_2D1["drag"], rel=3e-3)
    assert lift == pytest.approx(published.DFG_2D1["lift"], rel=0.05)
    assert factorisations() - before <= 4

    problem.nu, before = 1.02e-3, factorisations()
    problem.solve()
    assert factorisations() == before


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "ksp_rtol": 1e-12},
        {"snes_linesearch_type": "bt"},
        {"snes_type": "newtontr", "snes_max_it": 50},
        {"snes_lag_jacobian": 2},
    ],
)
def test_other_solvers_find_the_same_flow(options):
    mesh, given = meshes.square(5), {"nu": 0.02, "bcs": [el.Velocity(top, (1, 0))]}
    ours = el.NavierStokesProblem(mesh, **given).solve()
    theirs = el.NavierStokesProblem(mesh, petsc_options=options, **given).solve()
    assert max(map(distance, ours, theirs)) < 1e-7


def test_nonlinear_problem_works_again_after_a_singular_jacobian():
    V = el.functionspace(mesh := meshes.square(3))
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)
    F = (c * (1 + ufl.dot(u, u)) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v[0]) * ufl.dx
    bcs = [el.dirichletbc((0, 0), everywhere, V)]
    problem = el.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="again_")
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    c.value = 1.0
    again = problem.solve().copy()
    u.x.array[:] = 0
    fresh = el.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="fresh_")
    assert distance(again, fresh.solve()) < 1e-10
    with pytest.raises(AttributeError, match="`bcs` is fixed"):
        problem.bcs = []


def cavity(mesh, **options):
    lid = el.Velocity(top, lambda x: (16 * (x[0] * (1 - x[0])) ** 2, 0))
    return el.NavierStokesProblem(mesh, **{"nu": 0.01, "bcs": [lid], "element": "E3"} | options)


@pytest.mark.parametrize("options", [None, {"snes_lag_jacobian": 1}], ids=["lagged", "PETSc's"])
def test_a_huge_drag_that_is_switched_on_gives_a_fresh_problems_flow_on_any_ranks(options):
    mesh = meshes.square(5)
    drag = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    given = {"terms": lambda u, v: drag * ufl.dot(u, v) * ufl.dx, "petsc_options": options}
    (warm := cavity(mesh, **given)).solve()
    drag.interpolate(lambda x: 1e12 * (np.hypot(x[0] - 0.5, x[1] - 0.4) < 0.2))
    assert distance(warm.solve()[0], cavity(mesh, **given).solve()[0]) < 1e-9


def test_a_flow_that_all_but_stops_keeps_its_relative_accuracy():
    def f(x):
        return x[1], 0

    (warm := cavity(mesh := meshes.square(4), f=f, bcs=[])).solve()
    warm.nu = 1e12
    creeping = el.StokesProblem(mesh, f, nu=1e12, element="E3").solve()
    assert max(map(distance, creeping, warm.solve())) < 1e-8


def test_a_failed_solve_without_continuation_leaves_the_last_solution_as_the_guess():
    problem = cavity(meshes.square(6), continuation=False)
    u, _ = problem.solve()
    problem.nu = 1e-7
    with pytest.raises(RuntimeError, match="Newton's method failed"):
        problem.solve()
    problem.nu = 0.01
    assert distance(problem.solve()[0], u) < 1e-10
