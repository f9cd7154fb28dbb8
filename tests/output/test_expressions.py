"""`evaluate`, `write` and `plot` take UFL expressions."""

from mpi4py import MPI

import basix.ufl
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from paraview_files import read_index, read_step

import dolfinx_el as el
from dolfinx_el.geometry.cell_map import CellMap

COMM = MPI.COMM_WORLD


def swirl(mesh):
    """The velocity (y², x²), which EQ holds on straight cells."""
    return el.interpolate(lambda x: (x[1] ** 2, x[0] ** 2), el.functionspace(mesh, "EQ"))


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
def test_values_of_a_formula_that_is_no_polynomial_are_exact_on_any_partition(partition):
    mesh = meshes.square(3, owners=meshes.PARTITIONS[partition])
    u, X, c = swirl(mesh), ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 7.0)
    step = ufl.conditional(X[0] > 0.41, 1, 0)
    field = ufl.as_vector([ufl.sin(c * u[0]), abs(ufl.curl(u)), step, ufl.div(ufl.grad(u))[1]])
    points = np.random.default_rng(COMM.rank).random((40 * (COMM.rank != 1), 2))
    x, y = points.T
    for c.value in (7.0, 20.0):
        exact = np.column_stack([np.sin(c.value * y**2), abs(2 * x - 2 * y), x > 0.41, 2 + 0 * x])
        assert el.evaluate(field, points) == pytest.approx(exact, abs=1e-10)


def test_shapes_points_outside_and_expressions_without_a_function():
    mesh = meshes.square(3)
    u, X = swirl(mesh), ufl.SpatialCoordinate(mesh)
    assert el.evaluate(u[0], (0.3, 0.5)) == pytest.approx(0.25)
    assert el.evaluate(X[0] * X[1], (0.3, 0.5)) == pytest.approx(0.15)
    inside, outside = el.evaluate(ufl.grad(u), [(0.3, 0.5), (2, 2)], outside=np.nan)
    assert inside == pytest.approx(np.array([[0, 1], [0.6, 0]]), abs=1e-12)
    assert np.isnan(outside).all()


@pytest.mark.parametrize("element", ["EQ", "E5"])
def test_a_gradient_in_curved_cells_is_that_of_a_compiled_expression(element):
    mesh = meshes.annulus(1, uneven=0.1, middles=meshes.on_circles(1, 2))
    u = fem.Function(el.functionspace(mesh, element))
    u.x.array[:] = np.random.default_rng(COMM.rank).uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    field, reference = ufl.grad(u) * u, np.array([[0.13, 0.29], [0.7, 0.21]])
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    expected = fem.Expression(field, reference).eval(mesh, cells).reshape(-1, 2)
    points = CellMap.of(mesh).points(reference).reshape(2, -1).T
    assert el.evaluate(field, points) == pytest.approx(expected, rel=1e-8)


def test_points_are_found_after_the_mesh_has_moved():
    mesh = meshes.square(3)
    x = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    x.interpolate(lambda x: x[0])
    assert el.evaluate(x, (0.25, 0.5)) == pytest.approx(0.25)
    mesh.geometry.x[:, 0] += 5
    assert el.evaluate(x, (5.25, 0.5)) == pytest.approx(0.25)


def test_a_series_holds_polynomial_expressions_exactly_and_follows_their_functions(folder):
    u = swirl(meshes.square(3))
    named = {"energy": ufl.dot(u, u) / 2, "strain": ufl.sym(ufl.grad(u))}
    with el.TimeSeries(folder / "a.pvd", u[1], **named) as series:
        series.write(1)
        u.x.array[:] *= 2
        series.write(2)
    for scale, header in read_index(series.path):
        points, fields = read_step(header)
        x, y = points.T
        assert fields["f"][:, 0] == pytest.approx(scale * x**2, abs=1e-10)
        assert fields["energy"][:, 0] == pytest.approx(scale**2 * (x**4 + y**4) / 2, abs=1e-10)
        assert fields["strain"][:, 1] == pytest.approx(scale * (x + y), abs=1e-10)


def test_a_component_is_drawn_and_a_subspace_is_refused_in_its_favour():
    u = swirl(meshes.square(3))
    with pytest.raises(ValueError, match=r"write u\[0\]"):
        u.sub(0)
    ax = Figure().subplots()
    el.plot(u[0] + 1, ax=ax)
    limits = [artist.get_clim() for artist in ax.collections if artist.get_gid() == "colours"]
    assert COMM.bcast(limits) == [pytest.approx((1, 2))]


def test_expressions_without_values_in_a_cell_are_refused(folder):
    mesh = meshes.square(2)
    u = swirl(mesh)
    at_points = fem.Function(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    for field, message in [
        (ufl.TestFunction(u.function_space)[0], "test or trial function"),
        (u[ufl.i], "free index"),
        (u[0] > 0, "bare condition"),
        (ufl.dot(u, ufl.FacetNormal(mesh)), "only on facets"),
        (ufl.jump(u), "only on facets"),
        (u + swirl(meshes.square(2)), "lies on 2"),
        (ufl.div(ufl.SpatialCoordinate(mesh)), "lies on no mesh"),
        (2 * at_points, "quadrature element"),
    ]:
        with pytest.raises(ValueError, match=message):
            el.evaluate(field, (0.5, 0.5))
        with pytest.raises(ValueError, match=message):
            el.write(folder / "a.pvd", field)
        with pytest.raises(ValueError, match=message):
            el.plot(field)
