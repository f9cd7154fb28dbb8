"""A scalar's capacity, tensor diffusivity and terms, and its flux across interior lines."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from support import at, bottom, distance, error, everywhere, left, rate, right, solve_flow, top
from ufl import dot, dx, grad, inner, sym

import dolfinx_el as el

STREAM = [el.Velocity(everywhere, (1.0, 0.5))]


def integral(expression, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * dx(mesh))))


def solve(T, **options):
    return el.NavierStokesProblem(T.function_space.mesh, nu=1.0, scalars=[T], **options).solve()


@pytest.mark.parametrize("scheme", [None, "bdf2", "esdirk4", "midpoint"])
def test_viscous_heating_in_couette_flow_is_exact(scheme):
    """In time, the walls warm at the rate that the rest of the heat gives the fluid."""
    mesh, mu, speed, kappa, capacity = meshes.square(3), 0.5, 2.0, 0.25, 4.0
    warming = 0.3 if scheme else 0.0
    conducted = mu * speed**2 - capacity * warming

    def exact(x, t=0.0):
        return conducted / (2 * kappa) * x[1] * (1 - x[1]) + warming * t

    def heating(T, s, u):
        return -2 * mu * inner(sym(grad(u)), sym(grad(u))) * s * dx

    T = el.Scalar(mesh, kappa, [(bottom, exact), (top, exact)], capacity=capacity, terms=heating)
    options = {"nu": mu, "bcs": [el.Velocity(top, (speed, 0)), el.Periodic(left, (1, 0))]}
    if scheme:
        T.interpolate(exact)
        options |= {"scheme": scheme, "u0": lambda x: (speed * x[1], 0)}
    kind = "unsteady" if scheme else "steady"
    solve_flow(kind, mesh, dt=0.1, until=0.4, element="EQ", scalars=[T], **options)
    assert error(T, lambda x: exact(x, 0.4)) < 1e-9
    assert [T.flux(top), T.flux(bottom)] == pytest.approx([conducted / 2] * 2, rel=1e-8)


@pytest.mark.parametrize("kind", ["numbers", "constant", "function", "ufl", "terms", "by region"])
def test_a_parabola_is_exact_under_a_tensor_and_dispersion_is_such_a_tensor(kind):
    mesh = meshes.ruled(4)
    tensor = 0.1 * np.eye(2) + np.outer([1, 0.5], [1, 0.5])
    x = ufl.SpatialCoordinate(mesh)
    exact = x[0] ** 2 + 3 * x[0] * x[1] - x[1]
    total_flux = 2 * exact * ufl.as_vector([1, 0.5]) - ufl.as_matrix(tensor) * grad(exact)
    cells = locate_entities(mesh, 2, everywhere)
    marks = np.isin(cells, locate_entities(mesh, 2, lambda x: x[1] < 0.51)).astype(np.int32)
    halves = dx(subdomain_data=meshtags(mesh, 2, cells, marks))

    def dispersion(T, s, u):
        integrand = dot(u, grad(T)) * dot(u, grad(s))
        return integrand * dx if kind == "terms" else integrand * halves(0) + integrand * halves(1)

    tensors = {
        "numbers": tensor.tolist(),
        "constant": fem.Constant(mesh, tensor),
        "function": lambda x: [[1.1 + 0 * x[0], 0.5], [0.5, 0.35]],
        "ufl": [[1 + fem.Constant(mesh, 0.1), 0.5], [0.5, 0.35]],
    }
    terms = None if kind in tensors else dispersion
    values, source = [(everywhere, exact)], ufl.div(total_flux)
    T = el.Scalar(mesh, tensors.get(kind, 0.1), values, source=source, capacity=2, terms=terms)
    solve(T, bcs=STREAM)
    assert el.norm(T - exact) < 1e-10
    assert T.flux(everywhere) == pytest.approx(integral(source, mesh))
    assert T.flux(top) == pytest.approx(5 / 6 - 2.175)
    assert T.flux(meshes.facets(mesh, at(1, 0.5))) == pytest.approx(7 / 12 - 1.425)


def test_terms_on_the_boundary_fix_the_level_and_count_in_the_flux():
    mesh = meshes.square(3)
    lid = ufl.ds(1, subdomain_data=meshtags(mesh, 1, meshes.facets(mesh, top), 1))
    T = el.Scalar(mesh, source=1.0, terms=lambda T, s, u: 4 * T * s * lid)
    solve(T)
    assert error(T, lambda x: 0.75 - x[1] ** 2 / 2) < 1e-10
    assert [T.flux(top), T.flux(left)] == pytest.approx([1, 0], abs=1e-10)


@pytest.mark.parametrize("factor", [1e-6, 4e6])
def test_a_common_factor_of_capacity_and_diffusivity_changes_only_the_fluxes(factor):
    """The mesh does not resolve this front, so the stabilisation has to scale too."""
    mesh, results = meshes.square(4), []
    for scale, capacity in (1, 1), (factor, factor), (factor, lambda x: factor):
        T = el.Scalar(mesh, 1e-4 * scale, [(left, 1.0), (bottom, 0.0)], capacity=capacity)
        solve(T, bcs=STREAM)
        results.append((T, T.flux(right) / scale))
    for T, flux in results[1:]:
        assert distance(T, results[0][0]) < 1e-9
        assert flux == pytest.approx(results[0][1], rel=1e-9)


def by_material(mesh, solid, fluid):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[1] < 0.5, solid, fluid))
    return function


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4", "midpoint"])
def test_two_materials_in_a_closed_box_conserve_their_heat(scheme):
    mesh = meshes.ruled(4, owners=meshes.PARTITIONS["scattered"])
    capacity, kappa = by_material(mesh, 30.0, 2.0), by_material(mesh, 5.0, 0.02)
    T = el.Scalar(mesh, kappa, initial=lambda x: 2 + x[0] - x[1], capacity=capacity)
    bcs = [el.Velocity(top, (1, 0)), el.Velocity(meshes.facets(mesh, at(1, 0.5)), (0, 0))]
    flow = el.UnsteadyNavierStokesProblem(
        mesh, nu=0.1, dt=0.05, bcs=bcs, scalars=[T], scheme=scheme
    )
    start, heat = T.copy(), integral(capacity * T, mesh)
    for _ in flow.run(0.5, progress=False):
        assert integral(capacity * T, mesh) == pytest.approx(heat, rel=1e-7)
    assert distance(start, T) > 0.01

    capacity.x.array[:] += 10
    heat = integral(capacity * T, mesh)
    T.x.array[:] *= 2  # which also makes the scheme forget its past
    flow.step()
    assert integral(capacity * T, mesh) == pytest.approx(2 * heat, rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("has_wall", [False, True])
def test_the_flux_between_two_materials_converges_at_the_elements_rate(degree, has_wall):
    """With the same κ / c in both, the slowest mode of a closed box decays as exp(−π²t)."""

    def mode(x):
        return np.cos(np.pi * x[1]) * np.where(x[1] < 0.5, 0.2, 1.0)

    errors = []
    for n in 4, 16:
        mesh = meshes.ruled(n)
        interface, material = meshes.facets(mesh, at(1, 0.5)), by_material(mesh, 5.0, 1.0)
        T = el.Scalar(mesh, material, initial=mode, degree=degree, capacity=material)
        options = {"bcs": [el.Velocity(interface, (0, 0))] * has_wall, "scheme": "esdirk4"}
        solve_flow("unsteady", mesh, nu=1, dt=0.005, until=0.02, scalars=[T], **options)
        errors.append(abs(T.flux(interface) - np.pi * np.exp(-0.02 * np.pi**2)))
    assert rate(*errors) / 2 > degree - 0.2


def test_the_flux_across_a_line_has_the_direction_of_the_flows():
    lines = [(axis, value) for axis in (0, 1) for value in (0.25, 0.75)]
    mesh = meshes.ruled(4, lines=lines, owners=meshes.PARTITIONS["scattered"])
    T = el.Scalar(mesh, 1.0, [(everywhere, 3.0)], capacity=2.0)
    u, _ = solve(T, bcs=[el.Velocity(everywhere, (-1.0, 0.5))])
    for line in lines:
        facets = meshes.facets(mesh, at(*line))
        assert T.flux(facets) == pytest.approx(6 * el.flux(u, facets))

    T = el.Scalar(mesh, 1.0, [(everywhere, lambda x: -(x[0] ** 2))], source=2.0)
    solve(T)
    loop = meshes.facets(mesh, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.25))
    assert T.flux(loop) == pytest.approx(0.5)


def test_bad_materials_and_terms_are_refused():
    mesh = meshes.square(2, owners=meshes.PARTITIONS["idle first rank"])
    time, other = fem.Constant(mesh, 0.0), el.Scalar(mesh, initial=1.0)
    cases = [
        ("capacity must be positive", {"capacity": -1}),
        ("capacity must be positive", {"capacity": 0}),
        ("capacity must be positive", {"capacity": lambda x: x[0] - 0.2}),
        ("cannot depend", {"capacity": lambda x, t: 1 + t}),
        ("cannot depend", {"capacity": 1 + time}),
        ("cannot depend", {"capacity": other}),
        ("positive definite.*-1", {"diffusivity": [[1, 2], [2, 1]]}),
        ("positive definite", {"diffusivity": lambda x: [[1, 2 * x[0]], [2 * x[0], 1]]}),
        ("symmetric", {"diffusivity": np.array([[1, 0.1], [0, 1]])}),
        ("wrong shape", {"diffusivity": (1, 2)}),
        ("linear in s", {"terms": lambda T, s, u: T * dx}),
        ("must return integrals", {"terms": lambda T, s, u: T * s}),
        ("function of T, s and u", {"terms": 1.0}),
    ]
    for message, data in cases:
        scalars = [el.Scalar(mesh, **data), other]
        with pytest.raises((ValueError, TypeError), match=message):
            el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=1, time=time, scalars=scalars)

    flow = el.UnsteadyNavierStokesProblem(mesh, nu=1, dt=1, scalars=[other])
    other.terms = lambda T, s, u: T * s * dx
    with pytest.raises(RuntimeError, match="replaced"):
        flow.step()
