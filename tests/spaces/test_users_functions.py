"""Markers and functions of x do on any partition what they do in serial, or say why not."""

from functools import partial

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import at, bottom, distance, error, everywhere, left, right, top

import dolfinx_el as el
from dolfinx_el.geometry.markers import locate_sides
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.spaces import data

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error")
partitions = pytest.mark.parametrize("owners", meshes.PARTITIONS.values(), ids=meshes.PARTITIONS)


def linear(x):
    return np.array([1 + x[0] - 2 * x[1], 3 * x[0] - x[1]])


@pytest.fixture(scope="module")
def upstream():
    return el.interpolate(linear, el.functionspace(meshes.square(3, seed=1)))


@partitions
def test_each_rank_gets_the_values_at_its_own_points(owners):
    u = el.interpolate(linear, el.functionspace(meshes.square(4, owners=owners)))
    points = np.random.default_rng(COMM.rank).random((7 * (COMM.size - 1 - COMM.rank), 2))
    assert el.evaluate(u, points.tolist()) == pytest.approx(linear(points.T).T)
    vertices = u.function_space.mesh.geometry.x[:, :2]
    assert el.evaluate(u, vertices) == pytest.approx(linear(vertices.T).T)
    with pytest.raises(ValueError, match="outside the mesh"):
        el.evaluate(u, (2.0 if COMM.rank == 0 else 0.5, 0.5))
    with pytest.raises(ValueError, match="finite pairs"):
        el.evaluate(u, (0.5,) * (3 if COMM.rank == 0 else 2))


def test_evaluate_refuses_what_it_cannot_do(upstream):
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    with pytest.raises(ValueError, match="straight triangles"):
        el.evaluate(fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), (0.1, 0.1))
    with pytest.raises(TypeError, match="join components"):
        el.evaluate([upstream[0], upstream[1]], (0.1, 0.1))


def test_a_jump_has_its_mean_whoever_asks():
    mesh = meshes.build(*meshes.grid(4, jitter=0), owners=meshes.PARTITIONS["scattered"])
    p = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    p.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    assert el.evaluate(p, (0.5, 0.1 + 0.01 * COMM.rank)) == pytest.approx(0.5)


@partitions
def test_data_taken_from_another_solution(owners, upstream, monkeypatch):
    monkeypatch.setattr(data, "_POINTS_PER_BATCH", 500)  # so that ranks need unequal numbers
    mesh, sizes = meshes.square(4, owners=owners), []

    def borrowed(x):
        sizes.append(x.shape[1])
        return el.evaluate(upstream, x[:2].T).T

    def solve(field):
        bcs = [el.Velocity(left, field), el.Traction(right, field)]
        return el.StokesProblem(mesh, field, bcs=bcs).solve()[0]

    def bend(field):
        bcs = [el.Clamped(left, lambda x: field(x)[0])]
        return el.BiharmonicProblem(mesh, lambda x: field(x)[1], bcs=bcs).solve()

    assert distance(solve(linear), solve(borrowed)) < 1e-12
    assert min(sizes) > 0
    assert distance(bend(linear), bend(borrowed)) < 1e-10
    assert len(set(COMM.allgather(len(sizes)))) == 1


def test_function_that_fails_or_skips_evaluate_on_one_rank(upstream):
    V = el.functionspace(meshes.square(3))
    with pytest.raises(ZeroDivisionError):
        el.interpolate(lambda x: 1 / COMM.rank * el.evaluate(upstream, x[:2].T).T, V)
    if COMM.size > 1:
        with pytest.raises(RuntimeError, match="on some ranks only"):
            el.interpolate(lambda x: el.evaluate(upstream, x[:2].T).T if COMM.rank else x[:2], V)
    assert error(el.interpolate(linear, V), linear) < 1e-13


def test_numbers_that_differ_or_are_bad_on_one_rank():
    V = el.functionspace(mesh := meshes.square(3))
    x = ufl.SpatialCoordinate(mesh)
    for bad in (fem.Constant(mesh, (np.nan, 0.0)), x[0]):
        with pytest.raises(ValueError, match=r"not finite|wrong shape"):
            el.interpolate(bad if COMM.rank == 0 else (1, 0), V)
    el.interpolate((1 + 1e-15 * COMM.rank, 1e-17 * COMM.rank), V)
    if COMM.size > 1:
        for value in ((COMM.rank, 0), fem.Constant(mesh, float(COMM.rank)) * x):
            with pytest.warns(UserWarning, match="differs between ranks"):
                el.interpolate(value, V)


@partitions
@pytest.mark.parametrize("rows", [1, 2])
def test_marker_on_a_line_of_interior_facets(owners, rows):
    V = el.functionspace(
        meshes.build(*meshes.grid(8, rows, (2, 0.25), jitter=0), owners=owners), "P2+"
    )
    with pytest.warns(UserWarning, match=r"interior facets, as at \(1, .*locate_entities") as seen:
        el.dirichletbc(0.0, lambda x: np.isclose(x[0], np.round(x[0])), V)
    assert [warning.filename for warning in seen] == [__file__]
    with pytest.raises(ValueError, match=r"no boundary facet.*interior facets"):
        el.dirichletbc(0.0, at(0, 1), V)
    el.dirichletbc(0.0, lambda x: bottom(x) | at(1, 0.25)(x), V)


def test_marker_on_an_interior_circle():
    points, cells = meshes.grid(2, 16, jitter=0)
    radius, angle = 1 + points[:, :1], 3 * points[:, 1]
    mesh = meshes.build(radius * np.column_stack([np.cos(angle), np.sin(angle)]), cells)
    V = el.functionspace(mesh)
    with pytest.warns(UserWarning, match="interior facets"):
        el.dirichletbc((0, 0), lambda x: np.isin(np.hypot(*x[:2]).round(9), (1, 1.5)), V)
    el.dirichletbc((0, 0), lambda x: np.hypot(*x[:2]) > 1.499, V)


@pytest.mark.parametrize("seed", range(4))
def test_markers_of_regions_and_walls_get_no_warning(seed):
    locate = partial(locate_sides, Triangulation(meshes.square(3 + 2 * seed, seed)))

    def only_on_the_boundary(x):
        assert (left(x) | right(x) | top(x) | bottom(x)).all()
        return left(x)

    for marker in (everywhere, only_on_the_boundary, lambda x: left(x) | top(x) | bottom(x)):
        locate(marker)
    for a, b, r in np.random.default_rng(seed).random((20, 3)):
        locate(lambda x, a=a, b=b: a * x[0] + b * x[1] < 0.5 * (a + b))
        locate(lambda x, a=a, r=r: np.hypot(x[0] - a, x[1]) < 0.4 + r)
        locate(lambda x, a=a, b=b, r=r: np.hypot(x[0] - a, x[1] - b) > 0.2 + 0.3 * r)
