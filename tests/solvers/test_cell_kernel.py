"""The C kernel, against DOLFINx's assembly of the same forms."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_el as el
from dolfinx_el.solvers.assembly import c_module
from dolfinx_el.solvers.assembly.cell_kernel import CellForm, CellKernel
from dolfinx_el.solvers.assembly.reduced import local_vector
from dolfinx_el.spaces.function_space import velocity_space

DEGREE = 4


def jets(u):
    hoop = u.ufl_function_space().triangulation().body.hoop(u)
    return ufl.as_vector([u[0], u[1], u[0].dx(0), u[0].dx(1), u[1].dx(0), u[1].dx(1), hoop])


def times_matrices(form, V, u):
    products = np.einsum("cji,cj->ci", form.matrices(V.ufl_element().dim), u.x.array[V.cell_dofs])
    return np.bincount(V.cell_dofs.ravel(), products.ravel(), V.dofs.size)


def check_a_random_form(element, middles, seed, axisymmetric=False):
    """Its tensor is a sum of two products, so that it has every entry and a short UFL form."""
    rng = np.random.default_rng(seed)
    owners = meshes.PARTITIONS["idle last rank"]
    mesh = meshes.square(3, seed=seed, owners=owners, middles=middles)
    V = velocity_space(mesh, element, axisymmetric)
    parts = [rng.normal(size=(2, n)) for n in (9, 7, 7)]
    w, u = fem.Function(V), fem.Function(V)
    w.x.array[:], u.x.array[:] = rng.normal(size=(2, V.dofs.size))
    x = ufl.SpatialCoordinate(mesh)
    factors = ufl.as_vector([*jets(w), 1, x[0] * x[1]])
    a, b, c = (
        fem.Constant(mesh, part) * vector
        for part, vector in zip(parts, (factors, jets(u), jets(ufl.TestFunction(V))), strict=True)
    )
    integral = (a[0] * b[0] * c[0] + a[1] * b[1] * c[1]) * ufl.dx(degree=DEGREE)
    integral = V.triangulation().body.weighted(integral)
    expected = local_vector(fem.form(integral), V.dofs.size)

    points, _ = el.elements.reference.quadrature(DEGREE)
    profile = V.triangulation().map.points(points).prod(axis=0)
    tensor = np.einsum("ta,tb,tc->abc", *parts)
    form = CellForm(CellKernel(V, DEGREE), tensor, w.x.array, profile)
    some = rng.random(V.triangulation().size) < 0.4
    constant = CellForm(form.kernel, tensor * (np.arange(9) >= 7)[:, None, None])
    by_points = constant(u.x.array)  # whereas its matrices in straight cells take no quadrature
    noise = 1e-12 * np.abs(by_points).max(initial=0)
    np.testing.assert_allclose(times_matrices(constant, V, u), by_points, atol=noise)
    by_transpose = np.einsum(
        "cij,cj->ci", form.transposed().matrices(len(V.signs.T)), u.x.array[V.cell_dofs]
    )
    by_transpose = np.bincount(V.cell_dofs.ravel(), by_transpose.ravel(), V.dofs.size)
    for found in (form(u.x.array), times_matrices(form, V, u), by_transpose):
        np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max(initial=0))

    # The kernel has shorter ways without the divergence's DOFs, and for a wind that is u itself.
    leading = V.ufl_element().dim - V.family.divergence_dofs
    w.x.array[V.cell_dofs[~some, leading:]] = 0
    u.x.array[:] = w.x.array
    expected = local_vector(fem.form(integral), V.dofs.size)
    for values in (u.x.array, w.x.array):
        found = form(values)
        np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("element", "middles"), [("EL", None), ("E3", meshes.partly_curved), ("E5", None)]
)
def test_any_tensor_gives_what_dolfinx_assembles_on_every_rank(element, middles, seed):
    check_a_random_form(element, middles, seed)


@pytest.mark.parametrize("middles", [None, meshes.partly_curved])
def test_so_does_one_in_a_body_of_revolution_on_every_rank(middles):
    check_a_random_form("EQ", middles, 3, axisymmetric=True)


@pytest.mark.parametrize("degree", [7, 8, 11])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("middles", [None, meshes.partly_curved])
def test_two_forms_in_one_pass_keep_their_own_rules_on_every_rank(degree, varies, middles):
    V = el.functionspace(meshes.square(3, middles=middles), "EQ")
    rng, kernel = np.random.default_rng(degree), CellKernel(V, 8)
    (w, u), tensor = rng.normal(size=(2, V.dofs.size)), rng.normal(size=(9, 7, 7))
    profile = rng.random((V.triangulation().size, kernel.rule.points)) if varies else None
    has_wind = (np.arange(9) < 7)[:, None, None]
    first = CellForm(kernel, tensor * ~has_wind, None, profile)
    second = CellForm(CellKernel(V, degree), tensor * has_wind, w)
    expected = first(u, second(u))
    found = sum(form(u) for form in first.plus(second))
    np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max(initial=0))


@pytest.mark.serial
@pytest.mark.parametrize("lanes", [2, 8])
def test_the_kernel_is_right_with_registers_of_other_widths(lanes, monkeypatch):
    monkeypatch.setattr(c_module, "c_flags", lambda widest: ["-O1", f"-DWIDTH={lanes}"])
    monkeypatch.setattr(c_module, "load", c_module.load.__wrapped__)
    check_a_random_form("E3", meshes.partly_curved, 0)


@pytest.mark.serial
def test_a_result_that_the_kernel_could_only_copy_is_refused():
    V = el.functionspace(meshes.square(2))
    form, u = CellForm(CellKernel(V, DEGREE), np.zeros((9, 7, 7))), np.ones(V.dofs.size)
    for result in (np.zeros(2 * len(u))[::2], np.zeros(len(u), dtype=np.float32)):
        with pytest.raises(ValueError, match="contiguous arrays of float64"):
            form(u, result)
