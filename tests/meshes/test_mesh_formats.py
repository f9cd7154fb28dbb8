"""Every format gives the whole mesh and its groups, or says truly what it leaves out and why."""

import gzip
import re
import shutil
import tomllib
import tracemalloc
import warnings

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from mesh_files import at, msh, saved, where
from paths import ROOT
from rectangle_files import (
    CASES,
    CELLS,
    LABELS,
    LINES,
    NAMES,
    POINTS,
    altered,
    assert_rectangle,
    case,
    written,
)

import dolfinx_el as el
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.meshes import source
from dolfinx_el.meshes.formats import FORMATS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COMM = MPI.COMM_WORLD
EXPECTED = tomllib.loads((CASES / "expected.toml").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_case_gives_at_least_its_expected_outcome(name):
    expected = EXPECTED[name]
    facets = expected.get("facets") and CASES / expected["facets"]
    if "word" in expected:
        with pytest.raises(ValueError, match=f"(?i){name}: .*{expected['word']}") as error:
            el.read_mesh(CASES / name)
        assert ("damaged" in str(error.value)) == ("false" in name)
    elif name == "vtk_two_integer_arrays.vtu":
        with pytest.warns(UserWarning, match=r"\('boundary', 'owner'\) were left out"):
            assert_rectangle(el.read_mesh(CASES / name))
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*second_order.*straightened")
            assert_rectangle(el.read_mesh(CASES / name, facets=facets), expected.get("groups", ()))


@pytest.mark.parametrize("path", sorted((CASES / "gmsh").iterdir()), ids=lambda path: path.name)
def test_overlapping_and_interior_groups_in_files_that_gmsh_wrote(path):
    """Gmsh 4.15 wrote these from one model: two squares that share the line x = 1."""
    data = el.read_mesh(path)
    groups = [1, 2, 3, 4, 5, 10] if "version_1" in path.name else [*NAMES, "baffle", "ends", "west"]
    assert_rectangle(data, groups[:3])
    assert data.facets(groups[3]).tolist() == at(data.mesh, 1)
    assert data.facets(groups[4]).tolist() == at(data.mesh, 0, 2)
    if path.suffix != ".su2":
        assert data.cells(groups[5]).tolist() == where(data.mesh, 2, lambda x, _: x < 1)


def test_one_file_of_a_split_mesh_gets_a_warning_where_its_format_cannot_tell():
    with pytest.warns(UserWarning, match="one partition"):
        el.read_mesh(CASES / "gmsh_one_part_of_two_version_2.msh")


@pytest.mark.parametrize("version", ["2.2", "4.0"])
def test_binary_gmsh_files_as_other_programs_write_them(folder, version):
    tags = [LABELS, np.full(16, 9)]
    fields = {"gmsh:physical": tags, "gmsh:geometrical": tags} if version == "2.2" else {}
    mesh = meshio.Mesh(POINTS, [("line", LINES), ("triangle", CELLS)], cell_data=fields)
    if COMM.rank == 0:
        meshio.gmsh.write(folder / "a.msh", mesh, version, binary=True)
    assert_rectangle(el.read_mesh(folder / "a.msh"), [1, 2, 3] if fields else [])


@pytest.mark.parametrize(
    ("name", "alias"),
    [
        ("gmsh_parametric.msh", "a.mesh"),
        ("gmsh_parametric.msh", "a.msh.gz"),
        ("su2_named_markers.su2", "a.txt"),
        ("abaqus_surfaces.inp", "A.INP.GZ"),
        ("gmsh_groups.med", "a.med.gz"),
    ],
)
def test_content_wins_over_suffix_and_any_file_may_be_zipped(folder, name, alias):
    content = gzip.compress(case(name)) if alias.lower().endswith(".gz") else case(name)
    assert_rectangle(el.read_mesh(saved(folder / alias, content)), NAMES)


@pytest.mark.parametrize(
    "name",
    [
        "freefem.msh",
        "dolfin_domains.xml",
        "xdmf_facets_repeat_the_points.xdmf",
        "su2_named_markers.su2",
        "abaqus_surfaces.inp",
    ],
)
def test_text_files_from_windows(folder, name):
    text = case(name).decode().replace("\n", " \r\n")
    data = el.read_mesh(saved(folder / name, text.encode("utf-8-sig")))
    assert_rectangle(data, EXPECTED[name]["groups"])
    with pytest.raises(ValueError, match=r"UTF-16\. Save it as UTF-8"):
        el.read_mesh(saved(folder / name, text.encode("utf-16")))
    with pytest.raises(ValueError, match="bare carriage returns"):
        el.read_mesh(saved(folder / name, case(name).replace(b"\n", b"\r")))


@pytest.mark.parametrize("binary", [False, True])
def test_vtu_file_of_version_2(folder, binary):
    tags = {"cell_tags": [LABELS, np.full(16, 9)]}
    mesh = meshio.Mesh(POINTS, [("line", LINES), ("triangle", CELLS)], cell_data=tags)
    if COMM.rank == 0:
        meshio.vtu.write(folder / "a.vtu", mesh, binary=binary)
    COMM.barrier()
    text = (folder / "a.vtu").read_bytes().replace(b'version="0.1"', b'version="2.3"')
    assert b'version="2.3"' in text
    assert_rectangle(el.read_mesh(saved(folder / "b.vtu", text)), [1, 2, 3])


@pytest.mark.parametrize("name", ["channel.msh", "channel_curved.msh"])
def test_vtu_file_that_dolfinx_wrote(folder, name):
    if COMM.rank == 0:
        mesh = el.read_mesh(ROOT / "demos/meshes" / name, MPI.COMM_SELF, curved=True).mesh
        with dolfinx.io.VTKFile(MPI.COMM_SELF, folder / "a.pvd", "w") as file:
            file.write_mesh(mesh)
    COMM.barrier()
    (path,) = folder.glob("*.vtu")
    meshes = [el.read_mesh(p, curved=True).mesh for p in (path, ROOT / "demos/meshes" / name)]
    copy, original = (np.concatenate(COMM.allgather(CellMap.of(m).areas)) for m in meshes)
    assert np.sort(copy) == pytest.approx(np.sort(original), rel=1e-10)


# Facets in a second file


def test_facets_are_found_by_position_and_replace_the_meshs_own(folder):
    used = np.random.default_rng(0).permutation(np.unique(LINES))
    lines = np.argsort(used)[np.searchsorted(np.sort(used), LINES)]
    tags = {"name_to_read": [LABELS + 3]}
    pruned = meshio.Mesh(POINTS[used].astype("f4"), [("line", lines)], cell_data=tags)
    data = el.read_mesh(CASES / "gmsh_parametric.msh", facets=saved(folder / "f.xdmf", pruned))
    assert_rectangle(data, [4, 5, 6])
    assert list(data.physical_groups) == ["fluid"]


def test_facets_that_dolfinx_wrote_without_their_points(folder):
    if COMM.rank == 0:
        first = el.read_mesh(CASES / "gmsh/version_2_binary.msh", MPI.COMM_SELF)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(first.mesh)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "facets.xdmf", "w") as file:
            file.write_meshtags(first.facet_tags, first.mesh.geometry)
    data = el.read_mesh(folder / "mesh.xdmf", facets=folder / "facets.xdmf")
    assert_rectangle(data, [1, 2, 3])
    assert data.facets(4).tolist() == at(data.mesh, 1)
    with pytest.raises(ValueError, match="Pass it as `facets`"):
        el.read_mesh(folder / "facets.xdmf")


def test_dolfins_mark_for_no_group_is_no_group(folder):
    tags = np.append(LABELS.astype(np.uint64), np.uint64(2**64 - 1))
    path = written(
        folder / "f.xdmf", [("line", np.vstack([LINES, [1, 6]]))], cell_data={"f": [tags]}
    )
    data = el.read_mesh(CASES / "xdmf_pair.xdmf", facets=path)
    assert_rectangle(data, [1, 2, 3])
    assert data.facet_tags.indices.tolist() == data.facets(1, 2, 3).tolist()


def test_wrong_facets_are_refused_by_their_name(folder):
    shifted = meshio.Mesh(POINTS + 0.01, [("line", LINES)], cell_data={"f": [LABELS]})
    for facets, error, cause in [
        (saved(folder / "shifted.xdmf", shifted), ValueError, "same mesh"),
        (CASES / "xdmf_pair.xdmf", ValueError, "no groups of lines"),
        (folder / "absent.xdmf", FileNotFoundError, "Check the path"),
    ]:
        with pytest.raises(error, match=f"the facets {re.escape(str(facets))}: .*{cause}"):
            el.read_mesh(CASES / "xdmf_pair.xdmf", facets=facets)


def mesh_function(dim, values):
    items = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    head = f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">'
    return f"<dolfin>{head}{items}</mesh_function></dolfin>".encode()


def test_dolfins_own_order_is_known_for_cells_but_not_for_facets(folder):
    path = saved(folder / "a.xml", case("dolfin_pair.xml"))
    saved(folder / "a_fine.xml", case("dolfin_domains.xml"))  # another mesh
    saved(folder / "a_physical_region.xml", mesh_function(2, 1 + (np.arange(16) >= 8)))
    facets = saved(folder / "a_facet_region.xml", mesh_function(1, np.arange(30) % 3))
    with pytest.warns(UserWarning, match=r"a_facet_region\.xml were left out.*own order"):
        data = el.read_mesh(path)
    assert data.cells(2).tolist() == where(data.mesh, 2, lambda _, y: y > 0.5)
    assert_rectangle(el.read_mesh(path, facets=CASES / "xdmf_pair_facets.xdmf"), [1, 2, 3])
    with pytest.raises(ValueError, match=r"own order.*XDMFFile"):
        el.read_mesh(path, facets=facets)


def test_dolfins_facets_are_counted_in_cells_with_sorted_vertices(folder):
    unsorted = re.sub(rb"v0=(\S+) v1=(\S+)", rb"v0=\2 v1=\1", case("dolfin_domains.xml"))
    assert_rectangle(el.read_mesh(saved(folder / "a.xml", unsorted)), [1, 2, 3])


def test_triangles_edges_regions_comments_and_numbers_from_zero(folder):
    def table(suffix, head, rows):
        body = "".join(
            f"{i} {' '.join(map(str, row))} # é\n" for i, row in enumerate(rows.tolist())
        )
        return saved(folder / f"a.1.{suffix}", f"# Triangle\n{len(rows)} {head}\n{body}".encode())

    path = table("node", "2 0 1", np.column_stack([POINTS[:, :2], np.arange(15) % 3]))
    with pytest.raises(ValueError, match=r"no a\.1\.ele beside it"):
        el.read_mesh(path)
    table("ele", "3 1", np.column_stack([CELLS, 5 + (np.arange(16) >= 8)]))
    with pytest.warns(UserWarning, match="markers of nodes were left out"):
        el.read_mesh(path)
    table("edge", "1", np.vstack([np.column_stack([LINES, LABELS]), [1, 6, 0]]))
    data = el.read_mesh(path)
    assert_rectangle(data, [1, 2, 3])
    assert data.facet_tags.indices.tolist() == data.facets(1, 2, 3).tolist()
    assert data.cells(6).tolist() == where(data.mesh, 2, lambda _, y: y > 0.5)


# Abaqus


def abaqus_assembly():
    """As Abaqus/CAE writes it. The part stands upright, and its instance is moved and turned."""
    nodes = "".join(f"{i}, {-y + 3}, {x}\n" for i, (x, y, _) in enumerate(POINTS.tolist(), 1))
    cells = "".join(f"{i}, {a}, {b}, {c}\n" for i, (a, b, c) in enumerate(CELLS + 1, 1))
    return f"""*Heading
** Job name: Job-1
*Part, name=Part-1
*Node
{nodes}*Element, type=CPE3H
{cells}*Elset, elset=Set-1, generate
 1, 8, 1
*Nset, nset=Set-1, generate
 1, 10
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
 -3., 0., 0.
 0., 0., 0., 0., 0., 1., -90.
*End Instance
*Node
 1, 9., 9., 0.
*Elset, elset=Set-1, instance=Part-1-1, generate
 9, 2000000000, 1
*Elset, elset=_inlet_S3, internal, instance=Part-1-1
 2, 10
*Surface, type=ELEMENT, name="in, let"
_INLET_S3, S3
*Surface, type=ELEMENT,
 name=outlet
Part-1-1.7, S2
Part-1-1.15, S2
*End Assembly
*Step
*End Step""".encode()


def test_abaqus_instance_is_placed_and_keeps_its_sets_apart(folder):
    data = el.read_mesh(saved(folder / "a.inp", abaqus_assembly()))
    assert_rectangle(data, ["in, let", "outlet"])
    assert data.cells("Set-1").tolist() == where(data.mesh, 2, lambda _, y: y > 0.5)
    assert data.cells("Part-1-1.Set-1").tolist() == where(data.mesh, 2, lambda _, y: y < 0.5)


def test_abaqus_files_include_each_other_and_split_their_nodes(folder):
    first, rest = case("abaqus_surfaces.inp").split(b"9, 1.5, 0.5\n")
    saved(folder / "rest.inp", b"** more\n*node\n9, 1.5, 0.5,\n" + rest)
    path = saved(folder / "a.inp", first + b"*Include, input=rest.inp\n")
    assert_rectangle(el.read_mesh(path), NAMES)
    saved(folder / "rest.inp", b"*INCLUDE, INPUT=a.inp\n")
    with pytest.raises(ValueError, match="within itself"):
        el.read_mesh(path)


# Formats that meshio reads

PLAIN = (
    ".avs .bdf .dato .dato.gz .exo .h5m .hmf .inp .med .meshb .ugrid .lb8.ugrid .vol .vol.gz .xml"
)


@pytest.mark.parametrize("suffix", PLAIN.split())
def test_plain_file_is_read_without_a_word(folder, suffix):
    assert_rectangle(el.read_mesh(written(folder / f"a{suffix}")))


@pytest.mark.parametrize("suffix", [".avs", ".med", ".meshb", ".vol", ".bdf"])
def test_numbered_groups_are_kept(folder, suffix):
    tags = {"nastran:ref" if suffix == ".bdf" else "marks": [LABELS, np.full(16, 9)]}
    path = written(folder / f"a{suffix}", [("line", LINES), ("triangle", CELLS)], cell_data=tags)
    assert_rectangle(el.read_mesh(path), [1, 2, 3])


def test_netgens_indices_share_a_name(folder):
    tags = {"marks": [LABELS + (np.arange(12) >= 8), np.full(16, 1)]}
    path = written(folder / "a.vol", [("line", LINES), ("triangle", CELLS)], cell_data=tags)
    names = {b"cd2_1": b"in let", b"cd2_2": b"outlet", b"cd2_3": b"walls", b"cd2_4": b"walls"}
    altered(path, lambda text: re.sub(rb"cd2_\d", lambda found: names[found[0]], text))
    assert_rectangle(el.read_mesh(path), ["in let", "outlet", "walls"])


def test_obj_groups_keep_their_names(folder):
    path = altered(
        written(folder / "a.obj"), lambda t: t.replace(b"f 6 7 12", b"g north\nf 6 7 12")
    )
    data = el.read_mesh(path)
    assert data.cells("north").tolist() == where(data.mesh, 2, lambda _, y: y > 0.5)


def test_kratos_nodes_are_found_by_their_numbers(folder):
    def reverse(text):
        head, nodes, tail = re.split(rb"(?<=Begin Nodes\n)|(?=End Nodes)", text)
        return head + b"".join(np.roll(nodes.splitlines(keepends=True), 1)) + tail

    assert_rectangle(el.read_mesh(altered(written(folder / "a.mdpa"), reverse)))


def test_huge_node_number_is_a_value_error(folder):
    path = altered(written(folder / "a.mdpa"), lambda t: re.sub(rb" 15\b", b" " + b"9" * 30, t))
    with pytest.raises(ValueError, match=r"damaged.*64 bits"):
        el.read_mesh(path)


def flac3d(numbers):
    nodes = "".join(f"G {i} {x} {y} 0\n" for i, (x, y, _) in enumerate(POINTS.tolist(), 1))
    faces = "".join(
        f"F T3 {i} {a} {b} {c}\n" for i, (a, b, c) in zip(numbers, CELLS + 1, strict=True)
    )
    return (nodes + faces).encode()


def before(word, addition):
    return lambda text: text.replace(word, addition + word, 1)


def appended(addition):
    return lambda text: text + addition


LINE_ZONE = b"ZONE N=2, E=1, F=FEPOINT, ET=LINESEG\n0 0 0\n0 1 0\n1 2\n"
LEFT_OUT = {
    "nodes.inp": (appended(b"*NSET, NSET=inlet\n1, 6, 11\n"), r"node sets \('inlet'\)"),
    "surface.inp": (appended(b"*SURFACE, TYPE=NODE, NAME=in\n1\n"), r"surfaces \('in'\)"),
    "a.bdf": (before(b"ENDDATA", b"SET1,1,1,6,11\n"), "SET"),
    "a.dato": (before(b"$FIN", b"$NSET NAME = inlet\n1 6 11\n"), "sets"),
    "a.mdpa": (appended(b"Begin SubModelPart inlet\nEnd SubModelPart\n"), "sub-model parts"),
    "a.obj": (appended(b"l 1 6\n"), "lines"),
    "a.stl": (before(b"facet normal", b"endsolid\nsolid inlet\n"), "solids"),
    "a.tec": (appended(LINE_ZONE), "zones of lines"),
    "a.ugrid": (appended(b"1\n1 6 1\n"), "boundary edges"),
    "a.xml": (before(b"</mesh>", b'<data><data_entry name="marks"/></data>'), "<data>"),
    "a.xdmf": (before(b"</Grid>", b'<Set Name="inlet" SetType="Node"/>'), "sets"),
    "a.f3grid": (lambda _: flac3d(range(1, 17)) + b'FGROUP "a" SLOT 1\n1 2\n', "sets of cells"),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_groups_that_are_left_out_get_a_warning_on_every_rank(folder, name):
    change, what = LEFT_OUT[name]
    path = saved(folder / name, b"") if name.endswith("f3grid") else written(folder / name)
    with pytest.warns(UserWarning, match=f"{name}: .*{what}.* were left out"):
        assert_rectangle(el.read_mesh(altered(path, change)))


def test_later_steps_of_a_tecplot_series_are_not_further_zones(folder):
    step = b'zone T="later", N=15, E=16,\n VARSHARELIST=([1-3]),\n CONNECTIVITYSHAREZONE=1\n'
    assert_rectangle(el.read_mesh(altered(written(folder / "a.tec"), appended(2 * step))))


def test_sets_in_binary_files_get_a_warning(folder):
    import netCDF4

    exodus, moab = written(folder / "a.exo"), written(folder / "a.h5m")
    if COMM.rank == 0:
        with netCDF4.Dataset(exodus, "a") as file:
            file.createDimension("num_side_ss1", 2)
            for name, values in [("elem_ss1", [2, 10]), ("side_ss1", [3, 3])]:
                file.createVariable(name, "i4", "num_side_ss1")[:] = values
        with h5py.File(moab, "a") as file:
            file["tstt/sets/list"] = [[0, -1, -1, 2]]
    labelled = written(folder / "a.vtu", point_data={"marks": np.arange(15) % 5})
    for path, what in [(exodus, "side sets"), (moab, "sets"), (labelled, "nodes.*'marks'")]:
        with pytest.warns(UserWarning, match=f"{what}.* were left out"):
            assert_rectangle(el.read_mesh(path))


def test_further_xdmf_grids_are_never_dropped_or_joined_in_silence(folder):
    text = case("xdmf_facets_repeat_the_points.xdmf")
    cells, lines = re.findall(rb"(?s)<Grid.*?</Grid>", text)
    elsewhere = cells.replace(b"\n2.0 ", b"\n3.0 ")
    for extra, doubt in [(elsewhere, "off the first mesh"), (lines, r"\[1, 2, 3\].*joined")]:
        with pytest.warns(UserWarning, match=doubt):
            data = el.read_mesh(saved(folder / "a.xdmf", before(b"</Domain>", extra)(text)))
        assert_rectangle(data, [1, 2, 3])
    collection = (
        b'<Xdmf><Domain><Grid GridType="Collection" CollectionType="%b">%b</Grid></Domain></Xdmf>'
    )
    assert_rectangle(el.read_mesh(saved(folder / "b.xdmf", collection % (b"Temporal", cells * 2))))
    with pytest.raises(ValueError, match="collection of pieces"):
        el.read_mesh(saved(folder / "c.xdmf", collection % (b"Spatial", cells + elsewhere)))


# Refusals

TRIANGLE_STRIP = case("vtk_two_integer_arrays.vtu").replace(b"5 5 5\n", b"5 5 6\n")
VALID = {
    "fluent.msh": (b'(0 "GAMBIT to Fluent File")\n(2 2)\n(10 (0 1 f 1 2))\n', "Fluent.*ParaView"),
    "a.mphtxt": (b"# Created by COMSOL Multiphysics\n0 1\n", "COMSOL.*NASTRAN"),
    "a.vtk": (b"# vtk DataFile Version 3.0\nt\nASCII\nDATASET POLYDATA\n", "polygonal.*ParaView"),
    "grid.vtk": (
        b"# vtk DataFile Version 3.0\nt\nASCII\nDATASET STRUCTURED_POINTS\n",
        "structured",
    ),
    "a.xml": (b"<gambit/>", "not in DOLFIN's"),
    "strip.vtu": (TRIANGLE_STRIP, "would skip"),
    "upright.msh": (msh(POINTS[:, [0, 2, 1]], [(CELLS, [])]), "x–z plane"),
    "sideways.msh": (msh(POINTS[:, [2, 0, 1]], [(CELLS, [])]), "y–z plane"),
    "zones.su2": (case("su2_named_markers.su2") * 2, "several zones"),
    "quad.su2": (case("su2_named_markers.su2").replace(b"5 0 1 6", b"9 0 1 6 5"), "mixes"),
    "quad.inp": (case("abaqus_surfaces.inp") + b"*ELEMENT, TYPE=CPS4R\n99, 1, 2, 7, 6\n", "mixes"),
    "made.inp": (case("abaqus_surfaces.inp") + b"*ELGEN\n1, 4, 1, 2\n", r"\*ELGEN"),
    "own.mesh": (b"MeshVersionFormatted 2\nTrianglesP2Ordering\n0\nEnd\n", "own table"),
    "sparse.f3grid": (flac3d(range(2 * 10**9, 2 * 10**9 + 16)), "Number them from 1"),
    "zones.tec": (lambda text: text + text[text.index(b"ZONE") :], "2 zones"),
    "skipped.bdf": (before(b"ENDDATA", b"CTRAX3,99,1,1,2,7\n"), "CTRAX3"),
    "backwards.obj": (appended(b"f -1 -2 -6\n"), "backwards"),
    "a.hmf": (meshio.Mesh(POINTS, [("triangle", CELLS[:8]), ("triangle", CELLS[8:])]), "blocks"),
}


@pytest.mark.parametrize("name", VALID)
def test_valid_file_that_is_not_read_is_named_and_not_called_damaged(folder, name):
    content, cause = VALID[name]
    path = folder / name
    altered(written(path), content) if callable(content) else saved(path, content)
    with pytest.raises(ValueError, match=f"{name}: .*{cause}") as error:
        el.read_mesh(path)
    assert "damaged" not in str(error.value)


def test_the_manual_lists_every_suffix_that_is_read():
    manual = (ROOT / "docs/meshes.md").read_text("utf-8")
    suffixes = {s for kind in FORMATS if callable(kind.read) for s in kind.suffixes.split()}
    assert suffixes <= set(re.findall(r"`(\.\w+)`", manual))


# Cost


@pytest.mark.parametrize("name", ["gmsh_sparse_node_numbers.msh", "gmsh_false_node_count.msh"])
def test_memory_follows_the_size_of_the_file(name):
    el.read_mesh(CASES / "freefem.msh")  # the first call imports modules
    tracemalloc.start()
    try:
        el.read_mesh(CASES / name)
    except ValueError:
        assert "false" in name
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize("suffix", [".mesh", ".off", ".ply", ".ugrid", ".vol", ".vtk", ".avs"])
def test_false_count_is_a_value_error_in_meshios_formats(folder, suffix):
    path = altered(
        written(folder / f"a{suffix}"), lambda t: re.sub(rb"(?<![\d.:])15(?=\s)", b"9" * 14, t)
    )
    with pytest.raises(ValueError, match="damaged"):
        el.read_mesh(path)


def test_unzipped_size_is_limited(folder, monkeypatch):
    path = saved(folder / "a.msh.gz", gzip.compress(case("freefem.msh") + b" " * 2**21))
    assert_rectangle(el.read_mesh(path), [1, 2, 3])
    monkeypatch.setattr(source, "UNZIPPED_BYTES", 2**20)
    with pytest.raises(ValueError, match="larger than 1 MiB"):
        el.read_mesh(path)


def test_hdf5_array_that_claims_a_huge_size_is_refused(folder):
    xdmf = written(folder / "a.xdmf")
    if COMM.rank == 0:
        shutil.copyfile(CASES / "gmsh_groups.med", folder / "a.med")
        for name, array in [("a.h5", "data0"), ("a.med", "ENS_MAA/huge")]:
            with h5py.File(folder / name, "a") as file:
                file.pop(array, None)
                file.create_dataset(array, (10**9, 3), float, chunks=True)
    for path in (xdmf, folder / "a.med"):
        with pytest.raises(ValueError, match="larger than 256 MiB"):
            el.read_mesh(path)


def test_med_families_keep_their_numbers_beside_the_names():
    data = el.read_mesh(CASES / "gmsh_groups.med")
    assert COMM.allreduce(len(data.facets(-1))) >= 4
    for name, families in {"inlet": [-4], "outlet": [-2], "walls": [-1, -3]}.items():
        assert np.array_equal(data.facets(*families), data.facets(name))
        assert np.array_equal(
            data.facet_tags.find(data.physical_groups[name].tag), data.facets(name)
        )
