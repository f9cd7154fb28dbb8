"""DOLFINx's own problems refuse this package's spaces, but may read its functions."""

import basix.ufl
import dolfinx.fem.petsc
import dolfinx.fem.problems
import meshes
import pytest
import ufl
from dolfinx import fem
from ufl import dx, inner

import dolfinx_el as el

# An object that was refused must also be destroyed without a complaint.
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
PREFIX = {"petsc_options_prefix": "theirs_"}


def mass(V):
    return inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx


@pytest.mark.parametrize("element", ["EL", "sBDFM", "E3", "P2+"])
def test_every_problem_of_dolfinx_names_ours(element):
    V = el.functionspace(meshes.square(2), element)
    u = fem.Function(V)
    a, L = mass(V), ufl.action(mass(V), u)
    with pytest.raises(TypeError, match=r"Use dolfinx_el\.LinearProblem"):
        dolfinx.fem.petsc.LinearProblem(a, L, **PREFIX)
    with pytest.raises(TypeError, match=r"Use dolfinx_el\.LinearProblem"):
        dolfinx.fem.problems.LinearProblem(a=a, L=L)
    with pytest.raises(TypeError, match=r"Use dolfinx_el\.NonlinearProblem"):
        dolfinx.fem.petsc.NonlinearProblem(L, u, **PREFIX)
    with pytest.raises(TypeError, match=r"Use dolfinx_el\.NonlinearProblem"):
        dolfinx.fem.petsc.NewtonSolverNonlinearProblem(L, u)


def test_a_later_block_and_a_part_of_a_mixed_element_are_refused_too():
    mesh = meshes.square(2)
    V, Q = el.functionspace(mesh), fem.functionspace(mesh, ("DG", 0))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([Q.ufl_element(), V.ufl_element()]))
    for a, L in [([[mass(Q), None], [None, mass(V)]], [None, None]), (mass(W), None)]:
        with pytest.raises(TypeError, match="sees only the carrier"):
            dolfinx.fem.petsc.LinearProblem(a, L, **PREFIX)


def test_forms_that_only_read_our_functions_are_solved():
    mesh = meshes.square(3)
    u = el.interpolate(lambda x: (x[1], -x[0]), el.functionspace(mesh))
    W = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    L = inner(u, ufl.TestFunction(W)) * dx
    options = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}, **PREFIX}
    linear = dolfinx.fem.petsc.LinearProblem(mass(W), L, **options).solve()
    w = fem.Function(W)
    dolfinx.fem.petsc.NonlinearProblem(ufl.action(mass(W), w) - L, w, **options).solve()
    assert el.norm(linear - u) < 1e-12
    assert el.norm(w - u) < 1e-12
