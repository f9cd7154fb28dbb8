"""Pictures, checked through what Matplotlib is given to draw."""

import io
import subprocess
import sys
from types import SimpleNamespace

from mpi4py import MPI

import meshes
import numpy as np
import pytest
from dolfinx import fem
from matplotlib import pyplot
from matplotlib.figure import Figure
from paths import ROOT

import dolfinx_el as el
from dolfinx_el import plot

COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def function(mesh, element, value, name=None):
    u = fem.Function(fem.functionspace(mesh, element), name=name)
    u.interpolate(value)
    return u


def drawn(*things, **options):
    """Draw the things, and describe the first panel on every rank."""
    figure = plot(*things, **options)
    assert (figure is None) == (COMM.rank > 0)
    return COMM.bcast(figure and describe(figure.axes[0]))


def describe(ax):
    artists = {artist.get_gid(): artist for artist in ax.collections}
    found = {"view": (*ax.get_xlim(), *ax.get_ylim()), "title": ax.get_title()}
    for name in artists.keys() & {"edges", "boundary", "streamlines"}:
        found[name] = artists[name].get_segments()
    if colours := artists.get("colours"):
        found["values"], found["limits"] = np.array(colours.get_array()), colours.get_clim()
        found["cmap"] = colours.get_cmap().name
    if arrows := artists.get("arrows"):
        found["arrows"] = np.column_stack([arrows.X, arrows.Y, arrows.U, arrows.V])
    return found


def test_streamlines_of_a_rotation_are_circles_that_run_its_way():
    u = function(meshes.annulus(3), ("BDM", 2), lambda x: (-x[1], x[0]), "velocity")
    picture = drawn(u)
    assert picture["title"] == "velocity"
    assert picture["limits"] == pytest.approx((0, 2))
    lines = [line @ [1, 1j] for line in picture["streamlines"]]
    assert sum(z[0] == z[-1] for z in lines) >= 4
    for z in lines:
        assert np.ptp(np.abs(z)) < 1e-3
        turns = np.angle(z[1:] / z[:-1])
        assert (turns[:-1] > 0).all() and turns.sum() < 2 * np.pi + 1e-9


def test_streamlines_stop_at_a_thin_hole_in_a_graded_mesh():
    points, cells = meshes.grid(13, 4, keep=lambda x, y: abs(x - 0.5) + abs(y - 0.5) // 0.25 > 0.01)
    points[:, 0] = np.sinh(6 * points[:, 0] - 3) / 20
    half_width = np.sinh(3 / 13) / 20
    u = function(meshes.build(points, cells), ("BDM", 1), lambda x: (1 + 0 * x[0], 0 * x[0]))
    lines = drawn(u)["streamlines"]
    blocked = [line[:, 0] for line in lines if abs(line[0, 1] - 0.5) < 0.25]
    assert len(blocked) > 10
    assert all((x <= -half_width).all() or (x >= half_width).all() for x in blocked)
    assert all(np.ptp(line[:, 0]) > 0.95 for line in lines if abs(line[0, 1] - 0.5) > 0.25)


def test_a_spiral_is_not_drawn_over_itself():
    u = function(meshes.annulus(2), ("BDM", 1), lambda x: (x[0] / 999 - x[1], x[0] + x[1] / 999))
    lines = [line @ [1, 1j] for line in drawn(u)["streamlines"]]
    assert max(np.angle(z[1:] / z[:-1]).sum() for z in lines) < 2.1 * np.pi


def test_a_piecewise_constant_has_one_colour_for_each_cell():
    points, cells = meshes.grid(4)
    p = function(meshes.build(points, cells), ("DG", 0), lambda x: x[0] - 0.3)
    picture, expected = drawn(p), np.sort(points[cells, 0].mean(axis=1)) - 0.3
    np.testing.assert_allclose(np.sort(picture["values"]), expected, atol=1e-14)
    assert picture["cmap"] == "RdBu_r"
    assert picture["limits"] == pytest.approx((-expected[-1], expected[-1]))


def test_colours_follow_the_polynomial_between_the_vertices():
    s = function(meshes.plain_square(1), ("Lagrange", 3), lambda x: 1 + 4 * x[0] * (1 - x[0]))
    picture = drawn(s)
    assert (picture["cmap"], picture["limits"]) == ("viridis", pytest.approx((1, 2)))
    picture = drawn(s, cmap="magma", limits=(0, 5), view=(0, 0.5, 0.2, 0.4), edges=True, title="s")
    assert (picture["cmap"], picture["limits"], picture["title"]) == ("magma", (0, 5), "s")
    assert (picture["view"], len(picture["edges"])) == ((0, 0.5, 0.2, 0.4), 1)


def test_a_large_cell_among_many_small_ones_still_shows_its_polynomial():
    points, cells = meshes.grid(2000, 8, jitter=0)
    points[:, 0] = np.where(points[:, 0] > 0.9999, 1, points[:, 0] / 100)
    s = function(
        meshes.build(points, cells, ghosts=False), ("Lagrange", 2), lambda x: 4 * x[0] * (1 - x[0])
    )
    assert drawn(s)["limits"] == pytest.approx((0, 1), abs=1e-3)


def test_third_order_velocity_and_its_stream_function_are_drawn_to_their_order():
    """EQ holds the curl of this cubic, which has a maximum of 1 at a point inside a cell."""

    def psi(x):
        return 27 * x[0] * x[1] * (1 - x[0] - x[1])

    def curl(x):
        return 27 * np.array([x[0] * (1 - x[0] - 2 * x[1]), x[1] * (2 * x[0] + x[1] - 1)])

    mesh = meshes.build([[0, 0], [1, 0], [0, 1], [0.2, 0.5]], [[0, 1, 3], [1, 2, 3], [2, 0, 3]])
    u = el.interpolate(curl, el.functionspace(mesh, "EQ"))
    lines = drawn(u)["streamlines"]
    assert sum(np.array_equal(line[0], line[-1]) for line in lines) >= 4
    assert max(np.ptp(psi(line.T)) for line in lines) < 1e-3
    assert np.ptp(drawn(el.stream_function(u))["values"]) == pytest.approx(1, abs=2e-3)


def test_a_curved_ring_is_drawn_up_to_its_curves():
    """Its polygons lie up to 8% inside its circles. E3 holds a rotation on curved cells."""
    mesh = meshes.annulus(1, middles=meshes.on_circles(1, 2))
    picture = drawn(el.interpolate(lambda x: (-x[1], x[0]), el.functionspace(mesh, "E3")))
    assert picture["limits"] == pytest.approx((0, 2))
    radii = np.sort([np.hypot(*line.T) for line in picture["boundary"]], axis=0)
    assert radii == pytest.approx(np.repeat([1, 2], 8 * 17).reshape(16, 17), rel=1e-3)
    loops = [np.hypot(*line.T) for line in picture["streamlines"] if np.all(line[0] == line[-1])]
    assert max(map(np.ptp, loops)) < 3e-3
    assert max(map(np.min, loops)) > 1.9 and min(map(np.min, loops)) > 1


def test_colours_fill_curved_cells():
    mesh = meshes.disc(1, middles=meshes.on_circles(1))
    figure = plot(function(mesh, ("DG", 0), lambda x: x[0]))
    if COMM.rank == 0:
        (colours,) = (each for each in figure.axes[0].collections if each.get_gid() == "colours")
        a, b, c = np.array([path.vertices[:3] for path in colours.get_paths()]).swapaxes(0, 1)
        areas = np.abs(np.linalg.det(np.stack([b - a, c - a], axis=1))) / 2
        assert areas.sum() == pytest.approx(np.pi, rel=0.01)  # the hexagon's is 17% less


def test_a_moved_mesh_is_drawn_where_it_is_now():
    mesh = meshes.square(2)
    p = function(mesh, ("DG", 1), lambda x: x[0])
    drawn(p)
    mesh.geometry.x[:, 0] *= 3
    assert drawn(p)["view"] == pytest.approx((0, 3, 0, 1))


@pytest.mark.parametrize("owners", [None, lambda x: np.full(len(x), -1)])
def test_a_mesh_shows_each_edge_once(owners):
    picture = drawn(meshes.annulus(2, owners=owners))
    assert (len(picture["boundary"]), len(picture["edges"])) == (32, 80)
    assert "values" not in picture


def test_a_basis_function_is_shown_on_its_support_with_arrows():
    def hat(x):
        return np.outer([1, 2], np.isclose(x[0], 0.5) & np.isclose(x[1], 0.25))

    u = function(meshes.plain_square(8), ("Lagrange", 1, (2,)), hat)
    picture = drawn(u)
    assert picture["view"] == pytest.approx((0.35, 0.65, 0.1, 0.4))
    assert "edges" in picture and "streamlines" not in picture
    points, arrows = np.hsplit(picture["arrows"], 2)
    np.testing.assert_allclose(arrows, el.evaluate(u, points), atol=1e-12)
    assert drawn(u, view="all")["view"] == (0, 1, 0, 1)


@pytest.mark.parametrize("element", ["EL", "EQ", "P2+", "P3+"])
def test_a_zero_function_can_be_drawn(element):
    picture = drawn(fem.Function(el.functionspace(meshes.square(2), element)))
    assert not picture["values"].any()
    assert picture["limits"][0] < picture["limits"][1]


@pytest.mark.parametrize(("length", "grid"), [(1, (1, 2)), (5, (2, 1))])
def test_panels_of_long_domains_are_stacked_and_saved(folder, length, grid):
    mesh = meshes.build(*meshes.grid(3, size=(length, 1)))
    p, path = function(mesh, ("DG", 0), lambda x: x[0], "pressure"), folder / "new" / "a.png"
    figure = plot(p, mesh, path=path, title="Both")
    assert pyplot.imread(path)[..., :3].std() > 0.1
    assert not pyplot.get_fignums()
    if COMM.rank == 0:
        assert figure.axes[0].get_subplotspec().get_geometry()[:2] == grid
        assert [ax.get_title() for ax in figure.axes] == ["pressure", ""]
        assert figure.get_suptitle() == "Both"


def test_only_the_axes_of_rank_0_matter():
    mesh = meshes.square(2)
    own = Figure() if COMM.rank == 0 else None
    figure = plot(mesh, mesh, ax=own and own.subplots(2), title=["a", "b"])
    assert figure is own
    assert COMM.bcast(own and [ax.get_title() for ax in own.axes]) == ["a", "b"]


@pytest.mark.serial
def test_a_notebook_gets_each_picture_once_and_in_order(monkeypatch):
    shown, mesh = [], meshes.square(2)
    ipython = SimpleNamespace(
        Image=io.BytesIO, display=lambda png: shown.append(pyplot.imread(png))
    )
    plot(mesh)
    last = plot(mesh, mesh)
    monkeypatch.setitem(sys.modules, "IPython.display", ipython)
    last._ipython_display_()  # what IPython calls for the value of a cell
    first, second = shown
    assert first.shape[1] < second.shape[1]
    assert not pyplot.get_fignums()


def test_errors_reach_every_rank(folder):
    mesh = meshes.square(2)
    p = function(mesh, ("DG", 0), lambda x: x[0])
    if COMM.rank == 0:
        (folder / "file").touch()
    for things, options, error, message in [
        ((), {}, TypeError, "at least one"),
        ((p, "a.png"), {}, TypeError, "path='a.png'"),
        ((p("+"),), {}, ValueError, "only on facets"),
        ((fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2)))),), {}, ValueError, "shape"),
        ((function(mesh, ("DG", 0), lambda x: x[0] * np.nan),), {}, ValueError, "not finite"),
        ((p,), {"view": "near"}, ValueError, "view must"),
        ((p,), {"view": (1, 0, 0, 1)}, ValueError, "xmin"),
        ((p,), {"view": (2, 3, 0, 1)}, ValueError, "misses the mesh"),
        ((p,), {"title": ["a", "b"]}, ValueError, "2 titles for 1"),
        ((p,), {"cmap": "no such map"}, ValueError, "no such map"),
        ((p,), {"path": folder / "a.pvd"}, ValueError, "not supported"),
        ((p,), {"path": folder / "file" / "a.png"}, OSError, "file"),
    ]:
        with pytest.raises(error, match=message):
            plot(*things, **options)
    assert not pyplot.get_fignums()


@pytest.mark.serial
def test_matplotlib_is_imported_late_and_saving_needs_no_backend(folder):
    script = """if True:
        import sys
        from dolfinx_el import plot
        from mpi4py import MPI
        from dolfinx.mesh import create_unit_square
        assert "matplotlib" not in sys.modules
        plot(create_unit_square(MPI.COMM_SELF, 2, 2), path=sys.argv[1])
        assert "matplotlib.pyplot" not in sys.modules
    """
    command = [sys.executable, "-c", script, folder / "mesh.pdf"]
    subprocess.run(command, cwd=ROOT, timeout=60, check=True)
    assert (folder / "mesh.pdf").read_bytes().startswith(b"%PDF")
