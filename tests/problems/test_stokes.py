"""Convergence, robustness and the interface of StokesProblem."""

import gc
import weakref

from mpi4py import MPI
from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    VELOCITY_ELEMENTS,
    Smooth,
    bottom,
    distance,
    divergence_ratio,
    error,
    everywhere,
    left,
    rate,
    right,
    solve_by_both_methods,
    top,
)

import dolfinx_el as el
from dolfinx_el.solvers.petsc import garbage

GIVEN = [el.Velocity(everywhere, Smooth.u)]


@pytest.mark.parametrize("make_mesh", [meshes.refined_square, meshes.plain_square])
@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_convergence_rates(element, make_mesh):
    errors = []
    for n in (8, 32):
        u, p = el.StokesProblem(make_mesh(n), Smooth.f(), bcs=GIVEN, element=element).solve()
        errors.append([error(u, Smooth.u), error(u, Smooth.grad_u, ufl.grad), error(p, Smooth.p)])
        assert divergence_ratio(u) < 1e-10
    assert np.all(rate(*errors) / 2 > [1.85, 0.93, 0.93])


@pytest.mark.parametrize("make_mesh", [meshes.square, meshes.plain_square])
@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_velocity_error_does_not_depend_on_viscosity(element, make_mesh):
    mesh, errors = make_mesh(6), []
    for nu in (1.0, 1e-8):
        u, _ = el.StokesProblem(mesh, Smooth.f(nu), nu=nu, bcs=GIVEN, element=element).solve()
        errors.append(error(u, Smooth.u))
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)


@pytest.mark.parametrize("make_mesh", [meshes.square, meshes.plain_square])
@pytest.mark.parametrize("method", ["divergence-free", "saddle-point"])
def test_gradient_force_moves_nothing(method, make_mesh):
    u, p = el.StokesProblem(make_mesh(8), Smooth.f(nu=0), method=method).solve()
    assert error(u) < 1e-14
    assert error(p, Smooth.p) < 0.15


@pytest.mark.parametrize("make_mesh", [meshes.square, meshes.plain_square])
def test_el_and_sbdfm_give_one_velocity_and_one_mean_pressure(make_mesh):
    mesh = make_mesh(5)
    _, u, p = solve_by_both_methods(mesh, Smooth.f(), bcs=GIVEN)
    _, other_u, other_p = solve_by_both_methods(mesh, Smooth.f(), bcs=GIVEN, element="sBDFM")
    means = fem.Function(p.function_space)
    means.interpolate(other_p)
    assert distance(u, other_u) < 1e-8
    assert distance(p, means) < 1e-8


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_three_methods_agree_with_mixed_conditions(element):
    mesh, bcs = (
        meshes.square(5),
        [el.Velocity(left, Smooth.u), el.Slip(top), el.Traction(right, (1, 2))],
    )
    _, u, p = solve_by_both_methods(mesh, Smooth.f(), bcs=bcs, element=element)
    other_u, other_p = el.StokesProblem(
        mesh, Smooth.f(), bcs=bcs, element=element, method="iterative"
    ).solve()
    assert distance(u, other_u) < 1e-7
    assert distance(p, other_p) < 1e-6
    assert divergence_ratio(other_u) < 1e-10


def test_iteration_count_does_not_grow():
    counts = []
    for n in (24, 48):
        problem = el.StokesProblem(meshes.square(n), Smooth.f(), bcs=GIVEN, method="iterative")
        assert divergence_ratio(problem.solve()[0]) < 1e-10
        counts.append(problem.solver.getIterationNumber())
    assert 10 < counts[1] <= 1.25 * counts[0]


def test_iteration_count_on_a_graded_mesh_does_not_depend_on_the_ranks():
    points, cells = meshes.grid(24)
    points *= 0.01 + 0.99 * points.max(axis=1, keepdims=True)
    counts = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        mesh = meshes.build(points, cells, comm)
        problem = el.StokesProblem(mesh, Smooth.f(), method="iterative")
        problem.solve()
        counts.append(problem.solver.getIterationNumber())
    assert 10 < counts[1] <= 1.25 * counts[0]


def test_data_whose_derivatives_leave_plain_numbers():
    mesh = meshes.square(3)
    x = ufl.SpatialCoordinate(mesh)
    parabola = ufl.as_vector([x[1] * (1 - x[1]), 0])
    stream = ufl.curl(x[0] - 2 * x[1])
    f, nu = -2 * ufl.div(ufl.grad(parabola)), ufl.div(x)
    bcs = [el.Velocity(everywhere, parabola + stream), el.Velocity(bottom, stream)]
    u, p = el.StokesProblem(mesh, f, nu=nu, bcs=bcs, element="EQ").solve()
    assert el.norm(u - parabola - stream) + el.norm(p) < 1e-10


def test_every_kind_of_data_gives_the_same_flow():
    mesh = meshes.square(4)
    x = ufl.SpatialCoordinate(mesh)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    function.interpolate(lambda x: np.array([x[1], 1 + 0 * x[0]]))
    for kinds in (
        [lambda x: (x[1], 1), function, ufl.as_vector([x[1], 1]), (x[1], 1.0)],
        [(2, 1), np.array([2.0, 1.0]), fem.Constant(mesh, (2.0, 1.0)), ufl.as_vector([2, 1])],
    ):
        flows = [
            el.StokesProblem(mesh, g, bcs=[el.Velocity(left, g), el.Traction(right, g)]).solve()[0]
            for g in kinds
        ]
        assert max(distance(flows[0], u) for u in flows[1:]) < 1e-12


@pytest.mark.parametrize("method", ["divergence-free", "saddle-point"])
def test_second_solve_reads_new_data_and_reuses_the_factorisation(method):
    mesh = meshes.square(4)
    lid, nu = fem.Constant(mesh, (1.0, 0.0)), fem.Constant(mesh, 1.0)
    problem = el.StokesProblem(mesh, nu=nu, bcs=[el.Velocity(top, lid)], method=method)
    first, _ = problem.solve()
    matrices = problem.A, problem.solver.getPC().getFactorMatrix()
    states = [matrix.stateGet() for matrix in matrices]
    lid.value, problem.f = (-2.0, 0.0), Smooth.f()
    second, _ = problem.solve()
    assert [matrix.stateGet() for matrix in matrices] == states
    assert distance(first, second) > 1
    for _ in range(2):
        nu.value *= 3
        fresh = el.StokesProblem(mesh, Smooth.f(), nu=float(nu), bcs=[el.Velocity(top, (-2, 0))])
        assert max(map(distance, fresh.solve(), problem.solve())) < 1e-10


def test_later_condition_wins():
    mesh = meshes.square(4)
    overlapping = [
        el.Velocity(everywhere, (5, 5)),
        el.Traction(everywhere),
        el.Slip(bottom),
        el.Velocity(left, (1, 0)),
    ]
    plain = [el.Velocity(left, (1, 0)), el.Slip(bottom), el.Traction(top), el.Traction(right)]
    u, v = (el.StokesProblem(mesh, Smooth.f(), bcs=bcs).solve()[0] for bcs in (overlapping, plain))
    assert distance(u, v) < 1e-12


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
def test_force_in_couette_flow_is_exact_beside_corner_cells(element):
    bcs = [el.Velocity(everywhere, lambda x: (x[1], 0))]
    problem = el.StokesProblem(meshes.plain_square(4), nu=0.3, bcs=bcs, element=element)
    u, _ = problem.solve()
    assert error(u, lambda x: np.array([x[1], 0 * x[0]])) < 1e-13
    assert problem.force(top)[0] == pytest.approx(-0.3, abs=1e-12)
    assert problem.force(bottom)[0] == pytest.approx(0.3, abs=1e-12)


def test_forces_balance_the_load():
    bcs = [el.Velocity(left, (1, 0)), el.Slip(top), el.Traction(right, lambda x: (x[1], 2))]
    problem = el.StokesProblem(meshes.square(5), (3.0, -1.0), bcs=bcs)
    problem.solve()
    assert problem.force(right) == pytest.approx([-0.5, -2.0])
    assert problem.force(top)[0] == pytest.approx(0, abs=1e-12)
    assert sum(map(problem.force, (left, right, top, bottom))) == pytest.approx([3.0, -1.0])


def test_varying_viscosity_with_true_traction():
    def nu(x):
        return 1 + x[0] + 2 * x[1]

    def stress(x):
        gradient = Smooth.grad_u(x)
        return nu(x) * (gradient + gradient.transpose(1, 0, 2))

    def f(x):
        return Smooth.f(nu(x))(x) - np.einsum("ijn,j->in", stress(x), [1, 2]) / nu(x)

    traction = el.Traction(right, lambda x: stress(x)[:, 0] - np.outer([1, 0], Smooth.p(x)))
    errors = []
    for n in (6, 24):
        options = {"nu": nu, "bcs": [*GIVEN, traction], "symmetric_gradient": True}
        _, u, p = solve_by_both_methods(meshes.square(n), f, **options)
        errors.append([error(u, Smooth.u), error(p, Smooth.p)])
    assert np.all(rate(*errors) / 2 > [1.85, 0.93])


def test_petsc_options_reach_the_solver_and_leave_no_trace():
    mesh, before = meshes.square(4), PETSc.Options().getAll()
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    problem = el.StokesProblem(mesh, Smooth.f(), bcs=GIVEN, petsc_options=options)
    u, _ = problem.solve()
    assert problem.solver.getType() == "cg"
    assert problem.solver.getIterationNumber() > 5
    assert PETSc.Options().getAll() == before
    assert divergence_ratio(u) < 1e-10
    assert distance(u, el.StokesProblem(mesh, Smooth.f(), bcs=GIVEN).solve()[0]) < 1e-6


def test_mumps_is_retried_when_its_workspace_runs_out():
    mesh, options = meshes.square(24), {"mat_mumps_icntl_14": -60}  # less than the analysis asks
    problem = el.StokesProblem(
        mesh, Smooth.f(), bcs=GIVEN, method="saddle-point", petsc_options=options
    )
    u, _ = problem.solve()
    assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) >= 100
    assert error(u, Smooth.u) < 2e-3


@pytest.mark.serial
def test_compressed_factor_is_as_accurate_as_the_full_one():
    mesh = meshes.plain_square(256)  # coarser meshes have no front that MUMPS would compress
    x = mesh.geometry.x[:, :2]
    x *= 1e3 * x.max(axis=1, keepdims=True)
    compressed, full = (
        el.StokesProblem(mesh, lambda x: (x[1], 0), nu=1e-12, petsc_options=options)
        for options in ({}, {"mat_mumps_icntl_35": 0})
    )
    (u, p), (exact_u, exact_p) = compressed.solve(), full.solve()
    factor = compressed.solver.getPC().getFactorMatrix()
    assert factor.getMumpsInfog(35) < factor.getMumpsInfog(29)  # entries stored, and in all
    assert el.norm(u - exact_u) < 1e-11 * el.norm(exact_u)
    assert el.norm(p - exact_p) < 1e-9 * el.norm(exact_p)


def test_dropped_problems_free_their_meshes(monkeypatch):
    monkeypatch.setattr(garbage, "_MANY_CELLS", 1)
    gc.disable()  # as if the collector's turn had not come
    try:
        dropped = weakref.ref(el.StokesProblem(meshes.square(3)).V.mesh)
        el.StokesProblem(meshes.square(3))
        assert dropped() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("speed", "nu", "gravity", "power"),
    [(1e7, 1, 0, 1), (1, 1e21, 0, 1), (1e-2, 1e-3, 1e6, 1), (1, 1, 0, 2)],
    ids=["fast", "viscous", "heavy", "graded"],
)
def test_iterative_method_holds_at_extreme_scales(speed, nu, gravity, power):
    points, cells = meshes.grid(10, jitter=0)
    mesh, options = (
        meshes.build(points**power, cells),
        {"nu": nu, "bcs": [el.Velocity(top, (speed, 0))]},
    )
    direct, _ = el.StokesProblem(mesh, **options).solve()
    u, _ = el.StokesProblem(mesh, (0, -gravity), method="iterative", **options).solve()
    assert distance(direct, u) < 1e-5


@pytest.mark.serial
def test_iterative_method_says_so_when_needle_cells_defeat_it():
    points, cells = meshes.grid(10, jitter=0)
    problem = el.StokesProblem(
        meshes.build(points**5, cells), bcs=[el.Velocity(top, (1, 0))], method="iterative"
    )
    with pytest.raises(RuntimeError, match="use a direct solver"):
        problem.solve()
