"""LinearProblem, NonlinearProblem and the pieces for solvers of one's own."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    VELOCITY_ELEMENTS,
    Smooth,
    at,
    distance,
    divergence_ratio,
    error,
    everywhere,
    left,
    right,
    top,
)
from ufl import div, dx, grad, inner

import dolfinx_el as el

PREFIX = {"petsc_options_prefix": "t_"}


def without_corner_cells():
    """A mesh on which the pressure of a StokesProblem is the pair's own."""
    return meshes.square(5, seed=33)


def stokes_forms(mesh, pressure=("DG", 0)):
    V, Q = el.functionspace(mesh), fem.functionspace(mesh, pressure)
    u, v, p, q = (make(space) for space in (V, Q) for make in (ufl.TrialFunction, ufl.TestFunction))
    a = [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-q * div(u) * dx, None]]
    x = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([x[1] ** 2, x[0]])
    reference = el.StokesProblem(mesh, force, bcs=[el.Velocity(everywhere, Smooth.u)]).solve()
    L = [inner(force, v) * dx, ufl.ZeroBaseForm((q,))]
    return a, L, [el.dirichletbc(Smooth.u, everywhere, V)], reference, p * q * dx


@pytest.mark.parametrize("zero_block", [False, True])
def test_block_stokes_has_a_pressure_of_mean_zero(zero_block):
    mesh = without_corner_cells()
    a, L, bcs, reference, mass = stokes_forms(mesh)
    a[1][1] = fem.Constant(mesh, 0.0) * mass if zero_block else None
    assert max(map(distance, reference, el.LinearProblem(a, L, bcs=bcs, **PREFIX).solve())) < 1e-10


def test_nested_matrix_with_a_field_split_preconditioner():
    a, L, bcs, reference, mass = stokes_forms(without_corner_cells())
    options = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-12,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
    }
    options |= {"fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "jacobi"}
    P = [[a[0][0], None], [None, mass]]
    problem = el.LinearProblem(a, L, bcs=bcs, P=P, kind="nest", petsc_options=options, **PREFIX)
    assert max(map(distance, reference, problem.solve())) < 1e-8
    assert problem.A.getType() == "nest"
    splits = problem.solver.getPC().getFieldSplitSubKSP()
    assert [ksp.getPC().getType() for ksp in splits] == ["lu", "jacobi"]


def test_divergence_free_basis_recovers_the_pressure():
    a, L, bcs, reference, _ = stokes_forms(without_corner_cells())
    problem = el.LinearProblem(a[0][0], L[0], bcs=bcs, divergence_free=True, **PREFIX)
    assert max(map(distance, reference, (problem.solve(), problem.pressure()))) < 1e-10


def test_solver_of_ones_own_from_the_transformation_matrix():
    a, L, bcs, (expected, _), _ = stokes_forms(meshes.square(5))
    V = bcs[0].function_space
    Z, u = (
        el.transformation_matrix(V, bcs, divergence_free=True),
        el.interpolate((0, 0), V, bcs, divergence_free=True),
    )
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a[0][0]))
    A.assemble()
    b = dolfinx.fem.petsc.assemble_vector(fem.form(L[0] - ufl.action(a[0][0], u)))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    x, reduced = Z.createVecRight(), Z.createVecRight()
    Z.multTranspose(b, reduced)
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setOperators(A.ptap(Z))
    ksp.setTolerances(1e-13)
    ksp.solve(reduced, x)
    u.x.array[: b.getLocalSize()] += (Z @ x).array
    u.x.scatter_forward()
    assert distance(expected, u) < 1e-8

    problem = el.LinearProblem(a[0][0], L[0], bcs=bcs, divergence_free=True, **PREFIX)
    matrix, vector = problem.assemble()
    assert (matrix - A.ptap(Z)).norm() < 1e-12 * matrix.norm()
    assert (vector - reduced).norm() < 1e-12 * vector.norm()
    assert distance(expected, problem.expand(x)) < 1e-8


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "P2+", "P3+"])
def test_interpolation_is_a_projection_that_keeps_linear_fields(element):
    def linear(x):
        field = np.array([1 + x[0] - 2 * x[1], 3 * x[0] + x[1]])
        return field if V.value_shape else field[0]

    V = el.functionspace(meshes.square(4), element)
    assert error(el.interpolate(linear, V), linear) < 1e-13
    u = el.interpolate(smooth := Smooth.u if V.value_shape else Smooth.p, V)
    assert error(u, smooth) < 0.1
    assert distance(u, el.interpolate(u, V)) < 1e-13


def test_ordinary_spaces_and_conditions_match_dolfinx():
    mesh = meshes.square(4)
    W = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, left)
    bc = fem.dirichletbc(0.5, fem.locate_dofs_topological(W.sub(1), 1, facets), W.sub(1))
    forms = (inner(grad(u), grad(v)) + inner(u, v)) * dx, v[0] * dx
    options = {"bcs": [bc], "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}, **PREFIX}
    theirs = dolfinx.fem.petsc.LinearProblem(*forms, **options).solve()
    assert distance(theirs, el.LinearProblem(*forms, **options).solve()) < 1e-12


def test_changed_coefficient_is_assembled_again_even_if_it_is_the_solution():
    V = el.functionspace(meshes.square(3))
    w, u, v = el.interpolate((1, 0), V), ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = el.LinearProblem((1 + w[0]) * inner(u, v) * dx, v[0] * dx, u=w, **PREFIX)
    for expected in (1 / 2, 2 / 3, 3 / 5, 5 / 8):
        assert el.evaluate(problem.solve(), (0.3, 0.4)) == pytest.approx([expected, 0])


def test_normal_and_tangential_parts_combine():
    mesh = meshes.square(4)
    a, L, (bc,), _, _ = stokes_forms(mesh)
    V = bc.function_space
    whole = [el.dirichletbc((1, 2), left, V)]
    parts = [
        el.dirichletbc((7, 7), left, V),
        el.dirichletbc((1, 9), left, V, "normal"),
        el.dirichletbc((9, 2), left, V, "tangential"),
    ]
    u, w = (el.LinearProblem(a[0][0], L[0], bcs=bcs, **PREFIX).solve() for bcs in (whole, parts))
    assert distance(u, w) < 1e-12


def test_compressible_form_takes_a_net_flux_and_a_source_must_match_it():
    mesh = meshes.square(4)
    a, L, (bc,), _, _ = stokes_forms(mesh)
    bcs, (q,) = [el.dirichletbc(lambda x: x[:2], everywhere, bc.function_space)], L[1].arguments()
    source = fem.Constant(mesh, 2.0)
    assert error(el.LinearProblem(a[0][0], None, bcs=bcs, **PREFIX).solve(), lambda x: x) < 0.01
    problem = el.LinearProblem(a, [None, -source * q * dx], bcs=bcs, **PREFIX)
    assert error(problem.solve()[0], lambda x: x) < 1e-12
    source.value = 1.0
    with pytest.raises(ValueError, match="differ by 1"):
        problem.solve()


def shear_thinning(u, v):
    return (1 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v)) * dx


@pytest.mark.parametrize("outlet", [False, True])
def test_nonlinear_block_form_and_divergence_free_basis_agree(outlet):
    mesh = meshes.square(5)
    V, Q = el.functionspace(mesh), fem.functionspace(mesh, ("DG", 0))
    u, w, p, v, q = (
        fem.Function(V),
        fem.Function(V),
        fem.Function(Q),
        ufl.TestFunction(V),
        ufl.TestFunction(Q),
    )
    bcs = [
        el.dirichletbc(
            lambda x: Smooth.u(x) / 4, (lambda x: x[0] < 0.9) if outlet else everywhere, V
        )
    ]
    F = [shear_thinning(u, v) - p * div(v) * dx, -q * div(u) * dx]
    el.NonlinearProblem(F, [u, p], bcs=bcs, **PREFIX).solve()
    problem = el.NonlinearProblem(shear_thinning(w, v), w, bcs=bcs, divergence_free=True, **PREFIX)
    assert distance(u, problem.solve()) < 1e-8
    assert distance(p, problem.pressure()) < 1e-7
    assert 1 < problem.solver.getIterationNumber() < 10
    assert distance(u, problem.solve()) < 1e-8
    assert problem.solver.getIterationNumber() <= 1
    assert max(divergence_ratio(u), divergence_ratio(w)) < 1e-10


def test_every_iterate_lies_in_the_constrained_space():
    V = el.functionspace(meshes.square(4))
    u, bcs = fem.Function(V), [el.dirichletbc((1, 0), top, V), el.dirichletbc((0, 0), at(1, 0), V)]
    u.x.array[:] = 0.01 * np.random.default_rng(0).normal(size=len(u.x.array))
    problem, gaps = (
        el.NonlinearProblem(shear_thinning(u, ufl.TestFunction(V)), u, bcs=bcs, **PREFIX),
        [],
    )
    problem.solver.setMonitor(lambda *_: gaps.append(distance(u, el.interpolate(u, V, bcs))))
    problem.solve()
    assert len(gaps) > 2
    assert max(gaps) < 1e-12


def test_newton_failure_reports_its_history():
    V = el.functionspace(meshes.square(3))
    u = fem.Function(V)
    bcs = [el.dirichletbc((9, 0), top, V), el.dirichletbc((0, 0), right, V)]
    problem = el.NonlinearProblem(
        shear_thinning(u, ufl.TestFunction(V)),
        u,
        bcs=bcs,
        petsc_options={"snes_max_it": 1},
        **PREFIX,
    )
    with pytest.raises(RuntimeError, match=r"DIVERGED_MAX_IT.*history: \[\S+, \S+\].*Try"):
        problem.solve()


def test_weighted_divergence_is_not_held_to_the_plain_flux():
    mesh = meshes.square(8)
    a, _, (bc,), _, mass = stokes_forms(mesh)
    (v, u), (q, p), r = a[0][0].arguments(), mass.arguments(), 1 + ufl.SpatialCoordinate(mesh)[0]
    blocks = [[a[0][0], -p * div(r * v) * dx], [-q * div(r * u) * dx, None]]
    bcs = [el.dirichletbc(lambda x: (1 / (1 + x[0]), 0), everywhere, bc.function_space)]
    flow, _ = el.LinearProblem(blocks, [None, None], bcs=bcs, **PREFIX).solve()
    assert error(flow, lambda x: np.array([1 / (1 + x[0]), 0 * x[0]])) < 5e-3


def test_continuity_load_of_round_off_is_accepted():
    a, L, (bc,), _, _ = stokes_forms(meshes.square(4))
    V, (q,) = bc.function_space, L[1].arguments()
    options = {"bcs": [el.dirichletbc((0, 0), everywhere, V)], **PREFIX}
    first, _ = el.LinearProblem(a, L, **options).solve()
    assert (
        distance(first, el.LinearProblem(a, [L[0], q * div(first) * dx], **options).solve()[0])
        < 1e-10
    )


@pytest.mark.parametrize("divergence_free", [False, True])
def test_net_inflow_is_refused_beside_a_scalar_without_conditions(divergence_free):
    mesh = meshes.square(4)
    a, _, (bc,), _, _ = stokes_forms(mesh)
    V, S = bc.function_space, fem.functionspace(mesh, ("Lagrange", 1))
    heat = ufl.TrialFunction(S) * ufl.TestFunction(S) * dx
    blocks = (
        [[a[0][0], None], [None, heat]]
        if divergence_free
        else [[*a[0], None], [*a[1], None], [None, None, heat]]
    )
    bcs = [el.dirichletbc((0, 0), everywhere, V), el.dirichletbc((1, 0), left, V)]
    problem = el.LinearProblem(
        blocks, [None] * len(blocks), bcs=bcs, divergence_free=divergence_free, **PREFIX
    )
    with pytest.raises(ValueError, match="net inflow of 1 "):
        problem.solve()


def test_ordinary_spaces_follow_a_moving_mesh():
    S = fem.functionspace(mesh := meshes.square(3), ("Lagrange", 1))
    t, s = ufl.TrialFunction(S), ufl.TestFunction(S)
    problem = el.LinearProblem(t * s * dx, s * dx, **PREFIX)
    problem.solve()
    mesh.geometry.x[:] *= 3
    assert error(problem.solve(), lambda x: 1.0) < 1e-12
