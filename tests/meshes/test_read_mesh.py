"""Mesh files as people save them, checked against the geometry that was written."""

import re

from mpi4py import MPI

import dolfinx
import meshes
import meshio
import numpy as np
import pytest
from mesh_files import at, corners, msh, saved, where
from paths import ROOT

from dolfinx_el.meshes.read import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COMM = MPI.COMM_WORLD
GMSH = [(version, binary) for version in ("2.2", "4.1") for binary in (False, True)]
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 3, 2]]

# The unit square in 32 irregular cells of both orientations, with a straight line at x = 1/2.
POINTS, CELLS = meshes.grid(4)
NODE = np.arange(25).reshape(5, 5)
POINTS[NODE[2], 0] = 0.5
CELLS = np.random.default_rng(1).permuted(CELLS, axis=1)
LEFT, MIDDLE, RIGHT, BOTTOM = (
    np.column_stack([line[1:], line[:-1]]) for line in (NODE[0], NODE[2], NODE[4], NODE[:, 0])
)
IS_WEST = POINTS[CELLS, 0].mean(axis=1) < 0.5
ENTITIES = [
    ([[0]], [1]),
    (LEFT, [1, 3]),
    (RIGHT, [-3, 2, 9]),  # a negative number reverses the curve
    (MIDDLE, [9, 4]),
    (BOTTOM, []),  # as with Mesh.SaveAll
    (CELLS[IS_WEST], [1, 2]),
    (CELLS[~IS_WEST], [1]),
]
NAMES = [(1, 1, "côté ouest"), (2, 2, "côté ouest"), (1, 4, "baffle"), (2, 1, "fluid")]


def assert_is(mesh, points=POINTS, cells=CELLS, tolerance=1e-14):
    assert (mesh.geometry.dim, mesh.geometry.x.dtype) == (2, np.float64)
    assert mesh.geometry.index_map().size_global == len(np.unique(cells))
    found, written = (np.sort(x.mean(axis=1) @ [1, np.pi]) for x in (corners(mesh), points[cells]))
    np.testing.assert_allclose(found, written, rtol=tolerance)


@pytest.fixture
def data(folder):
    return read_mesh(saved(folder / "square.msh", msh(POINTS, ENTITIES, NAMES)))


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_overlapping_groups_survive_with_or_without_names(folder, version, binary):
    data = read_mesh(saved(folder / "a.msh", msh(POINTS, ENTITIES, NAMES, version, binary)))
    mesh = data.mesh
    assert_is(mesh)
    assert data.facets("côté ouest").tolist() == data.facet_tags.find(1).tolist() == at(mesh, 0)
    assert data.facets(2).tolist() == data.facet_tags.find(2).tolist() == at(mesh, 1)
    assert data.facets(3).tolist() == data.facets("3").tolist() == at(mesh, 0, 1)
    assert data.facets(np.int32(9)).tolist() == at(mesh, 0.5, 1)
    assert data.facets("baffle", 3, 1).tolist() == at(mesh, 0, 0.5, 1)
    assert data.facet_tags.indices.tolist() == at(mesh, 0, 0.5, 1)
    assert data.cells("côté ouest").tolist() == where(mesh, 2, lambda x, _: x < 0.5)
    assert data.cells("fluid").tolist() == where(mesh, 2, lambda x, _: x < 1)
    assert data.cell_tags.find(1).tolist() == data.cells(1).tolist()
    assert (data.physical_groups["baffle"].dim, data.physical_groups["baffle"].tag) == (1, 4)


def test_boundary_leaves_out_interior_lines(data):
    assert data.boundary(9).tolist() == at(data.mesh, 1)
    with pytest.raises(ValueError, match=r"square\.msh has no boundary facet in 'baffle'"):
        data.boundary("baffle")


def test_every_owned_interior_facet_sees_both_its_cells(data):
    topology = data.mesh.topology
    counts = np.diff(topology.connectivity(1, 2).offsets)[: topology.index_map(1).size_local]
    assert COMM.allreduce(np.sum(counts == 1)) == 16


def test_all_groups_can_be_carried_to_a_finer_mesh(data):
    fine = meshes.plain_square(8)
    fine.topology.create_connectivity(1, 2)

    def transfer(tags):
        """The groups are lines x = c and halves of the square, so x tells an entity's."""
        place = (lambda x: np.round(x, 9)) if tags.dim == 1 else (lambda x: x > 0.5)
        own = place(dolfinx.mesh.compute_midpoints(data.mesh, tags.dim, tags.indices)[:, 0])
        table = dict(COMM.allreduce(list(zip(own, tags.values, strict=True))))
        found = np.array(where(fine, tags.dim, lambda x, _: np.isin(place(x), list(table))), "i4")
        places = place(dolfinx.mesh.compute_midpoints(fine, tags.dim, found)[:, 0])
        return dolfinx.mesh.meshtags(
            fine, tags.dim, found, np.array([table[x] for x in places], "i4")
        )

    refined = data.transferred(fine, transfer)
    assert refined.physical_groups == data.physical_groups
    assert refined.boundary(3).tolist() == at(fine, 0, 1)
    assert refined.facets("baffle").tolist() == at(fine, 0.5)
    assert refined.cells("côté ouest").tolist() == where(fine, 2, lambda x, _: x < 0.5)


def test_unknown_group_lists_those_that_exist(data):
    listing = re.escape("facet groups are: 'côté ouest' (1), 2, 3, 'baffle' (4), 9.")
    for groups in [("inlet",), (1, 7), ("fluid",), ()]:
        with pytest.raises(ValueError, match=listing):
            data.facets(*groups)
    with pytest.raises(ValueError, match=r"no cell group 'baffle'.*'fluid' \(1\)"):
        data.cells("baffle")
    with pytest.raises(TypeError, match="separate arguments"):
        data.facets([1, 2])


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_no_groups_unused_nodes_and_constant_z(folder, version, binary):
    points = np.vstack([[9, 9, 9], np.column_stack([POINTS, np.full(25, 2.5)])])
    entities = [([[0]], []), (LEFT + 1, []), (CELLS + 1, [])]
    data = read_mesh(saved(folder / "a.msh", msh(points, entities, (), version, binary)))
    assert_is(data.mesh)
    assert data.physical_groups == {}
    assert data.facet_tags.find(1).size == data.cell_tags.indices.size == 0
    with pytest.raises(ValueError, match="no facet groups"):
        data.facets(1)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_file_from_windows(folder, version, encoding):
    text = msh(POINTS, ENTITIES, NAMES, version).decode().replace("\n", "\r\n")
    data = read_mesh(str(saved(folder / "Carré percé v1.2.MSH", text.encode(encoding))))
    assert_is(data.mesh)
    assert data.facets("côté ouest").tolist() == at(data.mesh, 0)


@pytest.mark.parametrize("cells", [HALVES[:1], HALVES])
def test_ranks_may_own_no_cell(folder, cells):
    data = read_mesh(saved(folder / "a.msh", msh(SQUARE, [([[1, 2]], [7]), (cells, [1])])))
    assert_is(data.mesh, SQUARE, cells)
    assert data.boundary(7).tolist() == data.facets(7).tolist() == at(data.mesh, 1)
    assert data.cells(1).tolist() == where(data.mesh, 2, lambda x, _: x < 1)


def test_each_rank_can_read_its_own_copy(folder):
    mesh = read_mesh(saved(folder / "a.msh", msh(POINTS, ENTITIES)), MPI.COMM_SELF).mesh
    assert (mesh.comm.size, mesh.topology.index_map(2).size_local) == (1, 32)


@pytest.mark.parametrize("suffix", [".xdmf", ".XDMF", ".vtu", ".vtk", ".mesh"])
def test_integer_cell_data_are_groups(folder, suffix):
    blocks = [("line", LEFT), ("triangle", CELLS)]
    tags = {"markers": [np.full(4, 7), IS_WEST.astype(int)]}
    written = meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), blocks, cell_data=tags)
    data = read_mesh(saved(folder / f"carré 1{suffix}", written))
    assert_is(data.mesh)
    assert data.facets(7).tolist() == at(data.mesh, 0)
    assert data.cells(0).tolist() == where(data.mesh, 2, lambda x, _: x > 0.5)


def test_cell_sets_are_named_groups(folder):
    sets = {"west": [np.flatnonzero(IS_WEST)], "all": [np.arange(32)]}
    written = meshio.Mesh(POINTS, [("triangle", CELLS)], cell_sets=sets)
    data = read_mesh(saved(folder / "a.inp", written))
    assert data.cells("west").tolist() == where(data.mesh, 2, lambda x, _: x < 0.5)
    assert data.cells("all").tolist() == where(data.mesh, 2, lambda x, _: x < 1)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_dolfinx_xdmf_with_tags(folder, encoding):
    path = folder / "carré 1.xdmf"
    if COMM.rank == 0:
        source = folder / "a.msh"
        source.write_bytes(msh(POINTS, ENTITIES))
        first = read_mesh(source, MPI.COMM_SELF)
        File = dolfinx.io.XDMFFile
        with File(MPI.COMM_SELF, path, "w", File.Encoding[encoding]) as file:
            file.write_mesh(first.mesh)
            file.write_meshtags(first.facet_tags, first.mesh.geometry)
            file.write_meshtags(first.cell_tags, first.mesh.geometry)
    data = read_mesh(path)
    assert_is(data.mesh)
    assert data.facets(2, 4).tolist() == at(data.mesh, 0.5, 1)
    assert data.cells(1).tolist() == where(data.mesh, 2, lambda x, _: x < 1)


def test_xdmf_without_its_data_file(folder):
    path = saved(folder / "a.xdmf", meshio.Mesh(POINTS, [("triangle", CELLS)]))
    if COMM.rank == 0:
        (folder / "a.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.xdmf.*a\.h5"):
        read_mesh(path)


def test_second_order_triangles_are_straightened(folder):
    points = np.vstack([SQUARE, [[0.5, -0.1], [1.1, 0.5], [0.5, 0.5], [0, 0.5], [0.5, 1]]])
    path = saved(folder / "a.msh", msh(points, [([[0, 1, 2, 4, 5, 6], [0, 3, 2, 7, 8, 6]], [])]))
    with pytest.warns(UserWarning, match=r"a\.msh.*straightened"):
        assert_is(read_mesh(path).mesh, SQUARE, HALVES)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_only_coincident_nodes_are_a_hidden_wall(folder, scale):
    assert_is(
        read_mesh(saved(folder / "a.msh", msh(scale * POINTS, ENTITIES))).mesh, scale * POINTS
    )
    points = scale * np.vstack([POINTS, POINTS + 1e-13])
    path = saved(folder / "b.msh", msh(points, [(CELLS + 25 * IS_WEST[:, None], [])]))
    with pytest.warns(UserWarning, match=r"b\.msh: 5 pair.*hidden wall"):
        read_mesh(path)


def test_lines_that_are_not_edges_are_left_out(folder):
    path = saved(folder / "a.msh", msh(SQUARE, [([[1, 3], [1, 2]], [7]), (HALVES, [1])]))
    with pytest.warns(UserWarning, match=r"1 line\(s\) of group\(s\) \[7\] are not edges"):
        data = read_mesh(path)
    assert data.facets(7).tolist() == at(data.mesh, 1)


def test_names_without_members_get_a_warning(folder):
    with pytest.warns(UserWarning, match="SaveAll"):
        read_mesh(saved(folder / "a.msh", msh(POINTS, [(CELLS, [])], NAMES, "2.2")))


FIVE = np.vstack([SQUARE, [2, 0.5]])
GOOD = msh(POINTS, ENTITIES, NAMES)
REFUSED = {
    "quads.msh": (msh(SQUARE, [([[0, 1, 2, 3]], [])]), "holds quadrilaterals"),
    "mixed.msh": (msh(FIVE, [([[0, 1, 2, 3]], []), ([[1, 4, 2]], [])]), "mixes triangles with"),
    "bent.msh": (msh(np.column_stack([SQUARE, [0, 0, 0, 1e-3]]), [(HALVES, [])]), "not planar"),
    "volume.vtu": (meshio.Mesh(np.eye(4, 3), [("tetra", [[0, 1, 2, 3]])]), "volume mesh"),
    "fin.msh": (msh(FIVE, [([*HALVES, [0, 2, 4]], [])]), r"not a manifold.*\(0.5, 0.5\)"),
    "lines.msh": (msh(POINTS, [(LEFT, [1])]), "no triangles.*physical groups"),
    "flat.msh": (msh(SQUARE * [1, 0], [(HALVES, [])]), "zero area"),
    "nan.msh": (msh(SQUARE * [1, np.nan], [(HALVES, [])]), "not finite"),
    "stray.vtu": (meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 3]])]), "nodes that it does not"),
    "empty.msh": (b"", "is empty"),
    "text.msh": (b"Point(1) = {0, 0, 0};\n", r"no \$MeshFormat"),
    "future.msh": (GOOD.replace(b"4.1 0 8", b"5 0 8"), "format 5"),
    "folded.msh": (msh(SQUARE, [([[0, 1, 2], [0, 1, 3]], [])]), "overlaps its neighbour"),
    "pinched.msh": (msh(SQUARE, [([[0, 1, 2], [0, 3, 3]], [])]), "zero area"),
    "damaged.msh": (GOOD.replace(b"0.25", b"0,25"), "damaged"),
    "text.vtk": (b"meshio prints this file's fault, and exits\n", "damaged"),
    "shape.geo": (b"Point(1) = {0, 0, 0};\n", r"suffix '\.geo'.*\.xdmf"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_file_and_cause_on_every_rank(folder, capsys, name):
    content, cause = REFUSED[name]
    path = saved(folder / name, content)
    capsys.readouterr()
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_mesh(path)
    assert capsys.readouterr() == ("", "")


def test_missing_file_and_folder(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(folder / "absent.msh")
    with pytest.raises(IsADirectoryError, match=folder.name):
        read_mesh(folder)


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_cut_off_gmsh_file(folder, version, binary):
    whole = msh(POINTS, ENTITIES, NAMES, version, binary)
    for size in [40, len(whole) // 2, whole.index(b"$Elements"), len(whole) - 16]:
        with pytest.raises(ValueError, match="cut off"):
            read_mesh(saved(folder / f"{size}.msh", whole[:size]))


@pytest.mark.parametrize("suffix", [".mdpa", ".obj", ".off", ".ply", ".stl", ".tec", ".xdmf"])
def test_other_formats_whole_and_cut_off(folder, suffix):
    written = meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), [("triangle", CELLS)])
    path = saved(folder / f"whole{suffix}", written)
    assert_is(read_mesh(path).mesh, tolerance=1e-6)
    whole = path.read_bytes()
    for size in [4, len(whole) // 2, len(whole) - 40]:
        with pytest.raises((ValueError, UserWarning), match=r"cut off|no triangles"):
            read_mesh(saved(folder / f"{size}{suffix}", whole[:size].rstrip()))


def test_channel_mesh_has_the_benchmarks_geometry():
    data = read_mesh(ROOT / "demos/meshes/channel.msh")
    mesh = data.mesh
    assert data.boundary("inlet").tolist() == at(mesh, 0)
    assert data.boundary("outlet").tolist() == at(mesh, 2.2)
    walls = where(mesh, 1, lambda _, y: np.isclose(abs(y - 0.205), 0.205))
    assert data.boundary("walls").tolist() == walls
    rim = where(mesh, 1, lambda x, y: np.hypot(x - 0.2, y - 0.2) < 0.05)
    assert data.boundary("cylinder").tolist() == rim
    x = corners(mesh)
    area = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 2
    assert area == pytest.approx(2.2 * 0.41 - np.pi * 0.05**2, rel=1e-4)
    for probe in [(0.15, 0.2), (0.25, 0.2)]:
        assert np.linalg.norm(x - probe, axis=2).min() < 1e-15
