"""ParaView output, read back as plain XML and with ADIOS2."""

import re
import resource
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshes
import numpy as np
import pytest
from dolfinx import fem
from paraview_files import INSIDE, read_bp, read_index, read_step
from paths import ROOT
from support import VELOCITY_ELEMENTS, Smooth

import dolfinx_el as el
from dolfinx_el import TimeSeries, write

COMM = MPI.COMM_WORLD


def random_function(mesh, element, name=None):
    create = el.functionspace if isinstance(element, str) else fem.functionspace
    u = fem.Function(create(mesh, element), name=name)
    u.x.array[:] = np.random.default_rng(mesh.comm.rank).uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def assert_holds(header, functions):
    assert_equal_to(*read_step(header), functions)


def assert_equal_to(points, fields, functions):
    assert fields.keys() == functions.keys()
    for name, u in functions.items():
        assert len(points) == u.function_space.mesh.topology.index_map(2).size_global
        expected = el.evaluate(u, points)
        expected = np.pad(expected, [(0, 0)] + [(0, 1)] * len(u.ufl_shape))  # VTK has three axes
        np.testing.assert_allclose(fields[name], expected.reshape(len(points), -1), atol=1e-10)


def at_sampled_points(u):
    """The image of the sampled point in every rank's cells, and the function's values there."""
    mesh = u.function_space.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    shapes = basix.ufl.element("P", "triangle", 2).tabulate(0, np.array([INSIDE]))[0, 0]
    x = shapes @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    values = u.eval(x, cells).reshape(len(cells), u.function_space.value_size)
    x, values = (np.concatenate(COMM.allgather(array)) for array in (x[:, :2], values))
    return x[np.argsort(x[:, 0])], values[np.argsort(x[:, 0])]


@pytest.mark.parametrize("suffix", [".pvd", ".bp"])
@pytest.mark.parametrize(
    "elements",
    [["EQ", "P3+"], [("DG", 2), "E3", "P4+"], ["E5", ("DG", 4), "P6+"], [("DG", 1)], [("DG", 0)]],
    ids=str,
)
def test_curved_cells_keep_their_shape_and_their_fields(folder, suffix, elements):
    mesh = meshes.disc(2, middles=meshes.on_circles(1))
    functions = [random_function(mesh, element, str(element)) for element in elements]
    for u in functions:
        if u.ufl_shape:
            u.interpolate(Smooth.u)
    path = write(folder / f"a{suffix}", *functions)
    points, fields = read_bp(path)[0] if suffix == ".bp" else read_step(read_index(path)[0][1])
    order = np.argsort(points[:, 0])
    for u in functions:
        x, values = at_sampled_points(u)
        np.testing.assert_allclose(points[order], x, atol=1e-10)
        # A velocity is rational here. What the file loses is small beside the element's own error.
        allowed = 0.02 * np.abs(values - Smooth.u(x.T).T).max() if u.ufl_shape else 1e-9
        assert np.abs(fields[u.name][order, : values.shape[1]] - values).max() < allowed


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, "E3", "E5", ("BDM", 3), ("RT", 1)])
def test_a_velocity_is_written_without_loss(folder, element):
    mesh = meshes.square(3)
    u, p = random_function(mesh, element, "velocity"), random_function(mesh, ("DG", 0), "pressure")
    ((time, header),) = read_index(write(folder / "flow.pvd", p, u))
    assert time == 0
    assert_holds(header, {"velocity": u, "pressure": p})


@pytest.mark.parametrize("ghosts", [True, False])
def test_fields_of_all_degrees_share_a_file_though_ranks_are_empty(folder, ghosts):
    mesh = meshes.square(2, ghosts=ghosts, owners=lambda x: np.full(len(x), -1))
    elements = [("BDM", 2), ("DG", 1), "P2+", ("DG", 0, (2,)), ("Lagrange", 4)]
    functions = [random_function(mesh, element) for element in elements]
    ((_, header),) = read_index(write(folder / "all.pvd", *functions))
    assert_holds(header, dict(zip(["f", "f_2", "f_3", "f_4", "f_5"], functions, strict=True)))


def test_constants_alone_and_parts_of_mixed_functions_are_written(folder):
    mesh = meshes.square(2)
    parts = [basix.ufl.element("BDM", "triangle", 2), basix.ufl.element("DG", "triangle", 0)]
    w = random_function(mesh, basix.ufl.mixed_element(parts))
    with pytest.raises(ValueError, match=r"w\.sub"):
        write(folder / "w.pvd", w)
    for part in w.split():
        ((_, header),) = read_index(write(folder / "w.pvd", part))
        assert_holds(header, {part.name: part.collapse()})


def test_a_symmetric_tensor_keeps_its_entries(folder):
    element = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    stress = fem.Function(fem.functionspace(meshes.square(2), element))
    stress.x.array.reshape(-1, 3)[:] = 1, 2, 3
    ((_, header),) = read_index(write(folder / "stress.pvd", stress))
    np.testing.assert_allclose(read_step(header)[1]["f"], [[1, 2, 0, 2, 3, 0, 0, 0, 0]] * 8)


@pytest.mark.parametrize("owners", [None, lambda x: np.full(len(x), -1)])
@pytest.mark.parametrize("order", ["pu", "up", "pqTu", "pq"])
def test_a_bp_file_holds_the_mesh_and_the_fields_in_any_order(folder, owners, order):
    mesh = meshes.square(2, owners=owners)
    elements = {"u": "EL", "p": ("DG", 0), "q": ("DG", 0, (2,)), "T": ("Lagrange", 1)}
    fields = {name: random_function(mesh, elements[name], name) for name in order}
    (step,) = read_bp(write(folder / "new" / "flow.bp", *fields.values()))
    assert_equal_to(*step, fields)


def test_a_name_that_the_format_uses_gets_a_number(folder):
    p = random_function(meshes.square(2), ("DG", 1), "step")
    assert_equal_to(*read_bp(write(folder / "a.bp", p))[0], {"step_2": p})


@pytest.mark.parametrize("suffix", [".pvd", ".bp"])
def test_a_step_that_does_not_fit_raises_on_every_rank_and_the_series_goes_on(folder, suffix):
    p = random_function(meshes.square(4), ("DG", 1))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with TimeSeries(folder / f"a{suffix}", p) as series:
        series.write(0)
        if COMM.rank == 0:
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
        try:
            with pytest.raises(OSError, match=r"Free some space|disk full"):
                series.write(1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        p.x.array[:] *= 2
        series.write(2)
    if suffix == ".bp":
        _, last = read_bp(series.path)
    else:
        _, last = (read_step(header) for _, header in read_index(series.path))
    assert_equal_to(*last, {"f": p})


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 0, (2,)), ("DG", 3, (2,))])
def test_the_space_reserved_for_a_bp_step_is_enough(folder, element):
    u = random_function(meshes.square(12), element)
    with TimeSeries(folder / "a.bp", u) as series:
        series.write(0)
        COMM.barrier()
        used = sum(path.stat().st_size for path in series.path.iterdir())
        assert used <= series._writer._step_bytes < 3 * used


def test_a_bp_series_whose_folder_is_gone_raises_on_every_rank(folder):
    series = TimeSeries(folder / "a.bp", random_function(meshes.square(2), ("DG", 0)))
    series.write(0)
    if COMM.rank == 0:
        shutil.rmtree(series.path)
    for action in (lambda: series.write(1), series.close):
        with pytest.raises(OSError, match="Cannot write"):
            action()


def test_an_error_of_adios2_on_one_rank_reaches_all(folder, monkeypatch):
    def write_and_fail(self, t, write=dolfinx.io.VTXWriter.write):
        write(self, t)
        if COMM.rank == COMM.size - 1:
            raise RuntimeError("input/output error")

    monkeypatch.setattr(dolfinx.io.VTXWriter, "write", write_and_fail)
    with TimeSeries(folder / "a.bp", random_function(meshes.square(2), ("DG", 0))) as series:
        with pytest.raises(OSError, match=r"a\.bp: input/output error"):
            series.write(0)
        with pytest.raises(OSError, match="after a failed step"):
            series.write(1)


@pytest.mark.parametrize("name", ["a b/é & c/flow", "a b/é & c/flow.PVD"])
def test_folders_are_created_and_the_suffix_defaults_to_pvd(folder, name):
    p = random_function(meshes.square(2), ("DG", 1), "p <&> π")
    path = write(str(folder / name), p)
    assert path == folder / "a b/é & c/flow.pvd"
    assert_holds(read_index(path)[0][1], {p.name: p})


@pytest.mark.parametrize("name", ["u>0", "]]>", 'a="b" & <c>', "</VTKFile>", "a\tb\nc"])
def test_any_name_stays_text(folder, name):
    mesh = meshes.square(2)
    u, p = random_function(mesh, "EL", name), random_function(mesh, ("DG", 0), name)
    ((_, header),) = read_index(write(folder / "a.pvd", u, p))
    assert_holds(header, {name: u, f"{name}_2": p})
    for piece in header.parent.glob("*.vtu"):  # VTK looks for an array's numbers after the next >
        arrays = re.findall(r"<DataArray[^>]*>([^<]*)</DataArray>", piece.read_text())
        assert arrays and all(re.fullmatch(r"[A-Za-z\d+/=]*", text) for text in arrays)
    path = write(folder / "a.bp", u)
    COMM.barrier()
    schema = re.search(rb"(?s)<VTKFile.*</VTKFile>\n", (path / "md.0").read_bytes())[0]
    assert name in [array.get("Name") for array in ElementTree.fromstring(schema).iter()]


@pytest.mark.parametrize("suffix", [".pvd", ".bp"])
def test_a_name_that_xml_cannot_hold_is_refused(folder, suffix):
    with pytest.raises(ValueError, match=r"control character '\\x07'.*raw string"):
        write(folder / f"a{suffix}", random_function(meshes.square(2), ("DG", 0), "$\alpha$"))


@pytest.mark.parametrize("element", ["EL", ("DG", 0)])
def test_a_series_follows_a_mesh_that_moves(folder, element):
    mesh = meshes.square(2)
    u = random_function(mesh, element)
    with TimeSeries(folder / "a.pvd", u) as pvd, TimeSeries(folder / "a.bp", u) as bp:
        for t in range(2):
            mesh.geometry.x[:, :2] += 0.1 * np.exp(mesh.geometry.x[:, 1::-1])
            pvd.write(t), bp.write(t)
            assert_holds(read_index(pvd.path)[-1][1], {"f": u})
    assert_equal_to(*read_bp(bp.path)[-1], {"f": u})


def test_third_order_fields_are_written_in_a_series_without_loss(folder):
    mesh = meshes.square(2)
    elements = {"u": "EQ", "p": ("DG", 1), "psi": "P3+"}
    fields = {name: random_function(mesh, element, name) for name, element in elements.items()}
    with (
        TimeSeries(folder / "a.pvd", *fields.values()) as pvd,
        TimeSeries(folder / "a.bp", *fields.values()) as bp,
    ):
        for t in range(2):
            fields["u"].x.array[:] /= 3
            pvd.write(t), bp.write(t)
            assert_holds(read_index(pvd.path)[-1][1], fields)
    assert_equal_to(*read_bp(bp.path)[-1], fields)


def test_third_order_fields_return_from_a_checkpoint_on_another_partition(folder):
    def state(mesh):
        fields = {name: random_function(mesh, name) for name in ("EQ", "P3+")}
        return SimpleNamespace(fields=fields, clock={})

    points, cells = meshes.grid(3)
    first = state(meshes.build(points, cells))
    second = state(meshes.build(points, cells, seed=1, owners=meshes.PARTITIONS["scattered"]))
    el.write_checkpoint(folder / "a", first)
    el.read_checkpoint(folder / "a", second)
    inside = np.random.default_rng(0).random((100, 2))
    for name, u in first.fields.items():
        expected = el.evaluate(u, inside)
        np.testing.assert_allclose(el.evaluate(second.fields[name], inside), expected, atol=1e-10)


def test_a_series_opens_after_every_step(folder):
    u = random_function(meshes.square(2), "EL")
    with TimeSeries(folder / "flow.pvd", u) as series:
        for count, t in [(1, 0.0), (2, 0.1), (2, 0.1), (3, 1 / 3)]:
            u.x.array[:] *= 2
            series.write(np.float64(t))
            steps = read_index(series.path)
            assert (len(steps), steps[-1][0]) == (count, t)
            assert_holds(steps[-1][1], {"f": u})


@pytest.mark.parametrize(
    ("append", "times"), [(True, [0.1, 0.2, 0.1 + 0.2, 0.35]), (False, [0.1 + 0.2, 0.35])]
)
def test_a_resumed_run_replaces_the_steps_from_its_first_time_on(folder, append, times):
    if COMM.rank == 0:
        first = fem.Function(fem.functionspace(meshes.plain_square(1, MPI.COMM_SELF), ("DG", 0)))
        with TimeSeries(folder / "flow.pvd", first, append=True) as series:
            for t in [0.1, 0.2, 0.3, 0.4, 0.5]:
                first.x.array[:] = t
                series.write(t)
        (folder / "flow_steps" / "notes.txt").write_text("mine")
    p = fem.Function(fem.functionspace(meshes.square(2), ("DG", 0)))
    with TimeSeries(folder / "flow.pvd", p, append=append) as series:
        for t in times[-2:]:
            p.x.array[:] = t
            series.write(t)
    steps = read_index(series.path)
    assert [t for t, _ in steps] == times
    for t, header in steps:
        np.testing.assert_allclose(read_step(header)[1]["f"], t)
    kept = {folder / "flow_steps" / "notes.txt", *(header.parent for _, header in steps)}
    assert set((folder / "flow_steps").iterdir()) == kept


@pytest.mark.serial
def test_a_killed_run_leaves_its_steps(folder):
    script = """if True:
        import os, signal
        from dolfinx_el import TimeSeries
        from dolfinx import fem
        from dolfinx.mesh import create_unit_square
        from mpi4py import MPI
        p = fem.Function(fem.functionspace(create_unit_square(MPI.COMM_SELF, 2, 2), ("DG", 1)))
        with TimeSeries(FOLDER + "/a.pvd", p) as pvd, TimeSeries(FOLDER + "/a.bp", p) as bp:
            for t in 1, 2, 3:
                p.x.array[:] = t / 7
                pvd.write(t), bp.write(t)
            os.kill(os.getpid(), signal.SIGKILL)
    """.replace("FOLDER", repr(str(folder)))
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=60)
    assert run.returncode == -signal.SIGKILL
    values = [read_step(header)[1]["f"].mean() for _, header in read_index(folder / "a.pvd")]
    np.testing.assert_allclose(values, np.arange(1, 4) / 7)
    values = [fields["f"].mean() for _, fields in read_bp(folder / "a.bp")]
    np.testing.assert_allclose(values, np.arange(1, 4) / 7)


@pytest.mark.parametrize("name", ["file/flow.pvd", "file/flow.bp", "folder.pvd", "file.bp"])
def test_an_unwritable_path_raises_on_every_rank(folder, name):
    if COMM.rank == 0:
        (folder / "file").touch(), (folder / "file.bp").touch(), (folder / "folder.pvd").mkdir()
    with pytest.raises(OSError, match="Cannot write"):
        write(folder / name, random_function(meshes.square(2), ("DG", 0)))


def test_a_step_that_one_rank_cannot_finish_is_not_listed(folder):
    with TimeSeries(folder / "flow.pvd", random_function(meshes.square(2), ("DG", 0))) as series:
        series.write(0)
        if COMM.rank == 0:
            piece = f"flow_steps/step_000001/fields_{COMM.size - 1}.vtu"
            (folder / piece).mkdir(parents=True)
        with pytest.raises(OSError):
            series.write(1)
    assert [t for t, _ in read_index(series.path)] == [0]


def test_bad_input_is_refused(folder):
    p, other = (random_function(meshes.square(2), ("DG", 1)) for _ in range(2))
    squares = dolfinx.mesh.create_unit_square(COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    for name in "a.vtu", "a.xdmf", "a.png":
        with pytest.raises(ValueError, match=r"End the name in \.pvd"):
            write(folder / name, p)
    for functions, error, message in [
        ((), ValueError, "At least one"),
        ((p, other), ValueError, "different meshes"),
        ((random_function(meshes.square(2), ("DG", 1, (4,))),), ValueError, "its components"),
        (([p],), TypeError, "separately"),
        ((p * other,), ValueError, "one mesh"),
        ((random_function(squares, ("Lagrange", 1)),), ValueError, "quadrilateral"),
    ]:
        with pytest.raises(error, match=message):
            write(folder / "a.pvd", *functions)
    with pytest.raises(TypeError, match="path comes first"):
        write(p, "a.pvd")
    assert not any(folder.iterdir())


def test_bad_use_of_a_series_is_refused(folder):
    p = random_function(meshes.square(2), ("DG", 1))
    with TimeSeries(folder / "a.bp", p, append=True) as series:
        series.write(1)
        for t, message in [(0.5, "precedes"), (1, "already"), (np.nan, "finite")]:
            with pytest.raises(ValueError, match=message):
                series.write(t)
    with pytest.raises(ValueError, match="closed"):
        series.write(2)
    with pytest.raises(ValueError, match="Cannot append"):
        TimeSeries(folder / "a.bp", p, append=True)
    if COMM.rank == 0:
        (folder / "a.pvd").write_text("something else")
    with pytest.raises(OSError, match="not a ParaView time series"):
        TimeSeries(folder / "a.pvd", p, append=True)
