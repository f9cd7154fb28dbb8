"""Reduced matrices against the product of P with a matrix that DOLFINx lays out in full."""

import dolfinx.fem.petsc
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import left, top
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import dolfinx_el as el
from dolfinx_el.solvers.assembly.cell_kernel import GRADIENT, ONE, VALUE, CellForm, CellKernel
from dolfinx_el.solvers.assembly.reduced import ReducedForm
from dolfinx_el.spaces.create import create_subspaces


def product(form, rows, columns, **options):
    full = dolfinx.fem.petsc.assemble_matrix(fem.form(form, **options))
    full.assemble()
    return rows.matrix.transposeMatMult(full.matMult(columns.matrix))


def assert_is_the_product(form, rows, columns, **options):
    expected = product(form, rows, columns, **options)
    reduced = ReducedForm(fem.form(form, **options), rows, columns)
    for _ in range(3):  # the carrier's matrix is made and freed, made and kept, then reused
        assert (reduced.assemble() - expected).norm() < 1e-13 * expected.norm()


@pytest.mark.parametrize(("seed", "partition"), list(enumerate([*meshes.PARTITIONS] * 2)))
@pytest.mark.parametrize(
    ("element", "divergence_free"), [("EL", False), ("EL", True), ("sBDFM", True), ("sBDFM", False)]
)
def test_forms_on_cells_and_facets(element, divergence_free, seed, partition):
    grid = meshes.grid(*np.random.default_rng(seed).integers(2, 7, 2), seed=seed)
    mesh = meshes.build(*grid, seed=seed, owners=meshes.PARTITIONS[partition])
    V, W = el.functionspace(mesh, element), fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    bcs = [el.dirichletbc((0, 0), left, V), el.dirichletbc((0, 0), top, V, part="tangential")]
    ours, blocked = create_subspaces([V, W], bcs, divergence_free)
    for rows, columns in ((ours, ours), (ours, blocked), (blocked, ours)):
        u, v = ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space)
        local = inner(grad(u), grad(v)) * dx + u[0] * v[1] * ds
        assert_is_the_product(local + inner(avg(u), jump(v)) * dS, rows, columns)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert_is_the_product(inner(u, v) * dx, ours, ours)


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_form_without_the_dofs_of_the_divergence(partition):
    V = el.functionspace(meshes.square(3, owners=meshes.PARTITIONS[partition]), "E3")
    (ours,) = create_subspaces([V], [el.dirichletbc((0, 0), left, V)], divergence_free=True)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert ours.used_dofs == 18
    assert_is_the_product(inner(u, v) * dx + avg(u[0]) * jump(v[1]) * dS, ours, ours)


@pytest.mark.parametrize(("seed", "partition"), list(enumerate(meshes.PARTITIONS)))
@pytest.mark.parametrize("element", ["EL", "E3"])
def test_matrices_of_cells_are_reduced_alone_or_with_a_form(element, seed, partition):
    """The seam gives P a column with entries all along it."""
    mesh = meshes.square(3 + seed % 3, seed, owners=meshes.PARTITIONS[partition])
    V = el.functionspace(mesh, element)
    (ours,) = create_subspaces(
        [V], [el.dirichletbc((0, 0), top, V), el.Periodic(left, (1, 0))], True
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tensor = np.einsum("w,u,v->wuv", ONE, GRADIENT[0, 1], VALUE[1])
    in_cells = CellForm(CellKernel(V, 2 * V.ufl_element().embedded_superdegree), tensor).matrices(
        V.ufl_element().dim
    )
    for rest in (0, u[0] * v[1] * ds, avg(u[0]) * jump(v[1]) * dS):
        expected = product(u[0].dx(1) * v[1] * dx + rest, ours, ours)
        reduced = ReducedForm(fem.form(rest) if rest else None, ours, ours)
        for _ in range(3):
            assert (reduced.assemble(in_cells) - expected).norm() < 1e-13 * expected.norm()


def test_form_that_couples_a_submesh():
    mesh = meshes.square(4)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.7)
    part, to_mesh, *_ = dolfinx.mesh.create_submesh(mesh, 2, cells)
    V, Q = el.functionspace(mesh), fem.functionspace(part, ("Lagrange", 1))
    velocities, pressures = create_subspaces([V, Q], [])
    coupling = ufl.TestFunction(Q) * div(ufl.TrialFunction(V)) * dx(part)
    assert_is_the_product(coupling, pressures, velocities, entity_maps=[to_mesh])
