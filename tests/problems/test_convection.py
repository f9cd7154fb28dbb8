"""The convection term's kernels, against UFL and against exact flows."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import VELOCITY_ELEMENTS, everywhere, left, top

import dolfinx_el as el
from dolfinx_el.problems.convection.forms import FORMS
from dolfinx_el.problems.convection.term import Convection
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector


def noise(V, seed):
    field = fem.Function(V)
    field.x.array[:] = V.dofs.forward(np.random.default_rng(seed).normal(size=V.dofs.size))
    return field


def term_of(V, boundary, convection, nu):
    return Convection(V, boundary, FORMS[convection], Fluid(V, boundary, nu, 1.0, False), None)


def applied_by(term, w, u):
    result = term.in_cells(w)(u)
    return term.edges.trace.add_penalty(term.edges.weights(w), u, result) if term.edges else result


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
    form = term.in_cells_as_ufl(w, u, v)
    if convection == "upwind":  # the textbook's flux
        speed, carrier = ufl.dot(w, ufl.FacetNormal(mesh))("+"), V.ufl_element()
        dS = ufl.dS(degree=2 * carrier.embedded_superdegree + carrier.embedded_subdegree)
        form += ufl.dot(ufl.jump(u), abs(speed) / 2 * ufl.jump(v) - speed * ufl.avg(v)) * dS
    assembled = assemble_carrier_vector(fem.form(form), V)
    applied = applied_by(term, w.x.array, u.x.array)
    size = np.sqrt(mesh.comm.allreduce(assembled @ assembled))
    np.testing.assert_allclose(V.dofs.sum(applied), assembled, atol=1e-12 * size)

    u = el.interpolate(u, V, walls, divergence_free=True)
    on_boundary = assemble_carrier_vector(fem.form(term.on_boundary(u, v)), V) * V.dofs.owned
    lost = mesh.comm.allreduce(u.x.array @ (applied_by(term, u.x.array, u.x.array) + on_boundary))
    lost /= size
    assert lost > 1e-4 if convection == "upwind" else abs(lost) < 1e-12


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
