"""The interior penalty, which is made of compiled traces, against DOLFINx's assembly of it."""

import dolfinx.fem.petsc
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_el as el
from dolfinx_el.problems.scalars.interior_penalty import interior_penalty
from dolfinx_el.solvers.assembly.carrier_matrix import global_numbers
from dolfinx_el.solvers.assembly.reduced import ReducedForm, assemble_carrier_vector
from dolfinx_el.spaces.subspace import Subspace


@pytest.mark.parametrize(("seed", "partition"), list(enumerate(meshes.PARTITIONS)))
@pytest.mark.parametrize(("element", "k"), [("EL", 1), ("EQ", 3)])
def test_penalty_and_its_matrix_are_those_of_the_form(element, k, seed, partition):
    mesh = meshes.square(3, seed=seed, owners=meshes.PARTITIONS[partition])
    V, S = el.functionspace(mesh, element), fem.functionspace(mesh, ("Lagrange", k))
    w, T, rng = fem.Function(V), fem.Function(S), np.random.default_rng(seed)
    for function in (w, T):
        function.x.array[:] = rng.normal(size=len(function.x.array))
        function.x.scatter_forward()
    n, h = ufl.FacetNormal(mesh), ufl.avg(2 * ufl.CellVolume(mesh) / ufl.FacetArea(mesh))
    trial, test = (ufl.jump(ufl.grad(kind(S)), n) for kind in (ufl.TrialFunction, ufl.TestFunction))
    gamma = 0.1 / k**3.5
    form = gamma * h**2 * abs(ufl.dot(w, n)("+")) * trial * test * ufl.dS(degree=2 * k - 1)

    triangulation, subspace = V.triangulation(), Subspace(S, [])
    on_boundary = ~triangulation.is_interior[triangulation.cell_edges]
    penalty = interior_penalty(S, V, triangulation, on_boundary)
    slope, weights = penalty.trace, penalty.weights(w.x.array)
    expected = assemble_carrier_vector(fem.form(ufl.action(form, T)), S)
    for local in (
        slope.add_penalty(weights, T.x.array, np.zeros_like(expected)),
        slope.add_tested(weights * slope.jump(T.x.array), np.zeros_like(expected)),
    ):
        np.testing.assert_allclose(subspace.assemble(local), expected, atol=1e-12)

    nothing = fem.form(
        fem.Constant(mesh, 0.0) * ufl.TrialFunction(S) * ufl.TestFunction(S) * ufl.dx
    )
    entries = slope.penalty_matrix(weights, global_numbers(subspace))
    found = ReducedForm(nothing, subspace, subspace, neighbours=True).assemble(entries=entries)
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    assert (found - matrix).norm() < 1e-13 * matrix.norm()
