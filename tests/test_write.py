"""ParaView output, read back as plain XML and bytes."""

import re
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshes
import numpy as np
import pytest
from dolfinx import fem
from support import VELOCITY_ELEMENTS

import dolfinx_el as el
from dolfinx_el import TimeSeries, write

COMM = MPI.COMM_WORLD
# VTK's Lagrange triangles: for each node, the multiples of 1/degree along the two first sides.
VTK_NODES = {
    3: "00 10 01",
    6: "00 20 02 10 11 01",
    10: "00 30 03 10 20 21 12 02 01 11",
    15: "00 40 04 10 20 30 31 22 13 03 02 01 11 21 12",
    21: "00 50 05 10 20 30 40 41 32 23 14 04 03 02 01 11 31 13 21 22 12",
}


def random_function(mesh, element, name=None):
    create = el.functionspace if isinstance(element, str) else fem.functionspace
    u = fem.Function(create(mesh, element), name=name)
    u.x.array[:] = np.random.default_rng(mesh.comm.rank).uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def read_index(path):
    entries = ElementTree.parse(path).iter("DataSet")
    return [(float(entry.get("timestep")), path.parent / entry.get("file")) for entry in entries]


def read_step(header):
    """Return a point inside each cell, and each field there as VTK would interpolate it."""
    pieces = [header.parent / p.get("Source") for p in ElementTree.parse(header).iter("Piece")]
    parts = [part for part in map(read_piece, pieces) if part]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return fields.pop(None)[:, :2], fields


def read_piece(path, inside=(0.23, 0.41)):
    def arrays(tag):
        return {
            array.get("Name"): np.array(array.text.split(), dtype=float).reshape(
                -1, int(array.get("NumberOfComponents", 1))
            )
            for array in piece.find(tag)
        }

    piece = ElementTree.parse(path).find(".//Piece")
    if not (count := int(piece.get("NumberOfCells"))):
        return {}
    cells = arrays("Cells")["connectivity"].astype(int).reshape(count, -1)
    powers = np.array([list(map(int, node)) for node in VTK_NODES[cells.shape[1]].split()])
    monomials = np.prod((powers[:, None] / powers.max()) ** powers, axis=2)
    weights = np.linalg.solve(monomials.T, np.prod(np.power(inside, powers), axis=1))
    fields = {name: weights @ values[cells] for name, values in arrays("PointData").items()}
    fields[None] = weights @ arrays("Points")[None][cells]
    fields |= arrays("CellData")
    owned = fields["vtkGhostType"][:, 0] == 0
    return {name: values[owned] for name, values in fields.items() if "vtk" not in str(name)}


def assert_holds(header, functions):
    points, fields = read_step(header)
    assert fields.keys() == functions.keys()
    for name, u in functions.items():
        assert len(points) == u.function_space.mesh.topology.index_map(2).size_global
        expected = el.evaluate(u, points)
        expected = np.pad(expected, [(0, 0)] + [(0, 1)] * len(u.ufl_shape))  # VTK has three axes
        np.testing.assert_allclose(fields[name], expected.reshape(len(points), -1), atol=1e-10)


def occurs_in(folder, numbers):
    """Return whether each number stands, as a double, somewhere in ADIOS2's data files."""
    data = b"".join(file.read_bytes() for file in folder.glob("data.*"))
    words = np.concatenate([np.frombuffer(data, "<f8", len(data) // 8 - 1, k) for k in range(8)])
    words = np.sort(words[np.isfinite(words)])
    return words.searchsorted(numbers - 1e-11) < words.searchsorted(numbers + 1e-11)


@pytest.mark.parametrize("element", [*VELOCITY_ELEMENTS, ("BDM", 3), ("RT", 1)])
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
def test_a_bp_file_holds_the_nodal_values(folder, owners):
    mesh = meshes.square(2, owners=owners)
    u, p = random_function(mesh, ("Lagrange", 2, (2,))), random_function(mesh, ("DG", 0), "step")
    path = write(folder / "new" / "flow.bp", u, p)
    COMM.barrier()
    assert occurs_in(path, np.concatenate([u.x.array, p.x.array])).all()
    assert not occurs_in(path, np.array([0.123456789])).any()
    assert b'Name="step_2"' in (path / "md.0").read_bytes()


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
        assert arrays and all(re.fullmatch(r"[-+.e\d\s]*", text) for text in arrays)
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
    COMM.barrier()
    assert occurs_in(bp.path, mesh.geometry.x.ravel()).all()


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
    COMM.barrier()
    centres = np.concatenate(COMM.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0], :2]))
    nodes = np.array([0.2, 0.4, 0.4]) @ centres  # inner nodes of degree 5
    for u in fields.values():
        assert occurs_in(bp.path, el.evaluate(u, nodes).ravel()).all()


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
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], timeout=60)
    assert run.returncode == -signal.SIGKILL
    values = [read_step(header)[1]["f"].mean() for _, header in read_index(folder / "a.pvd")]
    np.testing.assert_allclose(values, np.arange(1, 4) / 7)
    assert occurs_in(folder / "a.bp", np.arange(1, 4) / 7).all()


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
            piece = f"flow_steps/step_000001/fields_p{COMM.size - 1}_000000.vtu"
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
        ((2 * p,), TypeError, "interpolate"),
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
