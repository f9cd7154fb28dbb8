"""The convection term's kernels and Jacobians, against UFL and against differences."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import VELOCITY_ELEMENTS, bottom, everywhere, left, top

import dolfinx_el as el
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.problems.convection.forms import FORMS
from dolfinx_el.problems.convection.term import Convection
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, Unknowns, assemble_carrier_vector
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace


def noise(V, seed):
    field = fem.Function(V)
    field.x.array[:] = V.dofs.forward(np.random.default_rng(seed).normal(size=V.dofs.size))
    return field


def term_of(V, boundary, convection, nu):
    return Convection(V, boundary, FORMS[convection], Fluid(V, boundary, nu, 1.0, False))


def applied_by(term, w, u):
    return term.in_cells(w)(u, None, term.outside_cells(w)(u))


@pytest.mark.parametrize(
    ("element", "middles"), [*((e, None) for e in VELOCITY_ELEMENTS), ("E3", meshes.partly_curved)]
)
@pytest.mark.parametrize("convection", FORMS)
def test_quick_action_is_the_assembled_form_and_makes_no_energy(element, middles, convection):
    mesh = meshes.square(3, owners=meshes.PARTITIONS["idle last rank"], middles=middles)
    V = el.functionspace(mesh, element)
    term, v = term_of(V, Boundary(V, []), convection, 1.0), ufl.TestFunction(V)
    walls = [el.dirichletbc((0, 0), everywhere, V, "normal")]
    w, u = el.interpolate(noise(V, 0), V, walls, divergence_free=True), noise(V, 1)
    form = term.in_cells_as_ufl(w, u, v) + term.on_boundary(w, u, v)
    if convection == "upwind":  # the textbook's flux
        speed, carrier = ufl.dot(w, ufl.FacetNormal(mesh))("+"), V.ufl_element()
        dS = ufl.dS(degree=2 * carrier.embedded_superdegree + carrier.embedded_subdegree)
        form += ufl.dot(ufl.jump(u), abs(speed) / 2 * ufl.jump(v) - speed * ufl.avg(v)) * dS
    assembled = assemble_carrier_vector(fem.form(form), V)
    applied = applied_by(term, w.x.array, u.x.array)
    size = np.sqrt(mesh.comm.allreduce(assembled @ assembled))
    np.testing.assert_allclose(V.dofs.sum(applied), assembled, atol=1e-12 * size)

    u = el.interpolate(u, V, walls, divergence_free=True)
    lost = mesh.comm.allreduce(u.x.array @ applied_by(term, w.x.array, u.x.array)) / size
    assert lost > 1e-4 if convection == "upwind" else abs(lost) < 1e-12


@pytest.mark.parametrize(
    ("element", "middles", "convection"),
    [("EL", None, "upwind"), ("EQ", None, "rotational"), ("E3", meshes.partly_curved, "upwind")],
)
def test_matrices_fit_the_action_across_a_seam_and_on_every_boundary(element, middles, convection):
    mesh = meshes.square(4, owners=meshes.PARTITIONS["scattered"], ghosts=False, middles=middles)
    bcs = [
        el.Traction(top),
        el.Traction(lambda x: top(x) & (x[0] < 0.3), backflow=True),
        el.Pressure(lambda x: bottom(x) & (x[0] < 0.3)),
        el.Velocity(lambda x: bottom(x) & (x[0] > 0.4), (0.3, 1.0)),
        el.Periodic(left, (1, 0)),
    ]
    V, rho = el.functionspace(mesh, element), 0.3
    boundary = Boundary(V, bcs)
    term = term_of(V, boundary, convection, 0.01)
    subspace = DivergenceFreeSubspace(V, boundary.essential)
    boundary.update(), term.inflow.update(), subspace.update()
    subspace.impose_constraints(w := noise(V, 0))
    unknowns, change = Unknowns([subspace]), fem.Function(V)
    x, found, expected = (unknowns.create_vector() for _ in range(3))
    x.array[:] = np.random.default_rng(1).normal(size=len(x.array))
    unknowns.add(x, [change])

    def residual(step):
        u = w.x.array + step * change.x.array
        return applied_by(term, u, u) - term.source(u)

    du, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    whole = term.on_boundary(w, w, v) - term.inflow.carried_in(w, v)
    for newton, form, product in (
        (False, term.on_boundary(w, du, v), applied_by(term, w.x.array, change.x.array)),
        (True, ufl.derivative(whole, w), (residual(1e-6) - residual(-1e-6)) / 2e-6),
    ):
        compiled = quick_form(fem.Constant(mesh, rho) * form)
        extra = term.edge_matrix(w, newton, rho)
        in_cells = term.in_cells(rho * w.x.array, newton).matrices(subspace.used_dofs)
        ReducedForm(compiled, subspace, subspace, extra).assemble(in_cells).mult(x, found)
        unknowns.reduce([V.dofs.sum(rho * product)], expected)
        assert (found - expected).norm() < 1e-8 * expected.norm()


@pytest.mark.parametrize("element", ["E3", "E5"])
def test_a_polynomial_flow_of_the_elements_degree_is_exact(element):
    """A potential flow's convection is a gradient, which only an exact integral leaves to p."""
    k = int(element[1])

    def potential_flow(x):
        conjugate = (x[0] - 0.3 + 1j * (x[1] - 0.4)) ** k
        return np.array([conjugate.real, -conjugate.imag])

    bcs = [el.Velocity(everywhere, potential_flow)]
    u, _ = el.NavierStokesProblem(meshes.square(2), nu=0.01, bcs=bcs, element=element).solve()
    points = np.random.default_rng(0).random((20, 2))
    np.testing.assert_allclose(el.evaluate(u, points), potential_flow(points.T).T, atol=1e-10)


@pytest.mark.parametrize(("seed", "element"), [(0, "EL"), (1, "EQ"), (2, "E3")])
@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_the_term_in_a_few_cells_is_that_of_the_whole_mesh(seed, element, partition):
    """A force needs it only there, but its jumps reach across ranks and across the seam."""
    mesh = meshes.square(5, seed, owners=meshes.PARTITIONS[partition])
    V, rng = el.functionspace(mesh, element), np.random.default_rng([seed, mesh.comm.rank])
    boundary = Boundary(V, [el.Periodic(left, (1, 0))])
    edges = term_of(V, boundary, "upwind", 1.0).edges
    w, u = (noise(V, seed + i).x.array for i in range(2))
    for _ in range(4):
        is_chosen = rng.random(len(V.cell_dofs)) < 0.15
        whole, part = (
            V.dofs.sum(edges.action(w, patch)(u, np.zeros_like(u), patch))
            for patch in (None, Patch(boundary.triangulation, V.ufl_element().dim, is_chosen))
        )
        inside = ~V.dofs.mark(V.cell_dofs[~is_chosen])
        assert mesh.comm.allreduce(np.count_nonzero(whole[inside])) > 0
        np.testing.assert_allclose(part[inside], whole[inside], rtol=1e-12, atol=1e-12)


def test_steady_flow_across_a_seam_is_the_same_at_any_density():
    lid = el.Velocity(top, lambda x: (1 + 0.5 * np.sin(2 * np.pi * x[0]), 0))
    mesh, bcs = meshes.plain_square(6), [el.Periodic(left, (1, 0)), lid]
    norms = [
        el.norm(el.NavierStokesProblem(mesh, nu=0.005, rho=rho, bcs=bcs).solve()[0])
        for rho in (1, 0.1, 1000)
    ]
    assert norms == pytest.approx([norms[0]] * 3, rel=1e-8)


def test_own_forms_on_interior_facets_work_or_say_how_to_get_ghost_cells():
    V = el.functionspace(mesh := meshes.square(3, ghosts=False))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(u, v) * ufl.dx + ufl.dot(ufl.jump(u), ufl.jump(v)) * ufl.dS

    def solve():
        return el.LinearProblem(a, v[0] * ufl.dx, petsc_options_prefix="jumps_").solve()

    if mesh.comm.size == 1:
        assert el.evaluate(solve(), (0.4, 0.7)) == pytest.approx([1, 0], abs=1e-10)
    else:
        with pytest.raises(ValueError, match=r"GhostMode\.shared_facet"):
            solve()
