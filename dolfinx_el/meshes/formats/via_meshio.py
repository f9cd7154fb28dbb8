"""The formats that meshio reads, each with guards against what meshio would misread or drop."""

import re

import numpy as np

from dolfinx_el.meshes.contents import Contents, Numbering
from dolfinx_el.meshes.from_meshio import contents_of, load, read
from dolfinx_el.meshes.messages import (
    damaged,
    high_order_error,
    left_out,
    unsupported,
    volume_mesh_error,
)
from dolfinx_el.meshes.number_tables import as_integers, parse
from dolfinx_el.meshes.source import Source, decoded, open_hdf5

_JOIN = "Join them (in ParaView: Merge Blocks, or Clean to Grid), and save a .vtu file."


def read_exodus(source: Source) -> Contents:
    """Warn of sets and blocks. The names of the netCDF variables stand in the file as text."""
    if source.data.startswith(b"\x89HDF"):
        with source.on_disk() as path, open_hdf5(path):
            pass  # Opening the file checks the sizes of its arrays.
    mesh, remarks = load(source, "exodus")
    contents = contents_of(mesh, remarks)
    if source.contains(b"node_ns1") and not mesh.point_sets:  # meshio drops those without names.
        contents.warnings += left_out("node sets")
    if source.contains(b"elem_ss1"):
        contents.warnings += left_out("side sets")
    if source.contains(b"connect2"):
        contents.warnings += left_out("names and numbers of blocks")
    return contents


def read_flac3d(source: Source) -> Contents:
    """Refuse volume cells, and huge face numbers, for which meshio would allocate a huge table."""
    if b"\0" in source.data[:8]:  # A binary file lists its nodes, zones, zone groups and faces.
        words = np.frombuffer(source.data, "<u4", len(source.data) // 4)
        start = 3 + 7 * int(words[2:3].sum())
        has_zones = bool(words[start : start + 1].any())
        faces = words[start + 3 :][: 5 * int(words[start + 2 : start + 3].sum())]
        if not has_zones and np.any(faces[1::5] != 3):
            raise ValueError("it has faces other than triangles. Mesh it again with triangles.")
        largest = int(faces[::5].max(initial=0))
    else:
        has_zones = source.contains(rb"\nZ[ \t]")
        largest = max(map(int, re.findall(rb"\nF\s+\w+\s+(\d{1,30})", source.data)), default=0)
    if has_zones:
        raise volume_mesh_error("FLAC3D's zones")
    if largest > max(len(source.data), 2**20):
        raise ValueError(f"its FLAC3D faces have numbers up to {largest}. Number them from 1.")
    return read(source, "flac3d")


def read_hmf(source: Source) -> Contents:
    """Refuse two blocks of one type, of which meshio would keep only the last."""
    with source.on_disk() as path, open_hdf5(path, "domain/grid") as grid:
        types = [grid[key].attrs["TopologyType"] for key in grid if key.startswith("Topology")]
    if len(set(types)) < len(types):
        raise unsupported("is an HMF file with several blocks of one type")
    return read(source, "hmf")


def read_kratos(source: Source) -> Contents:
    """Look the nodes up by number. meshio assumes that they are numbered in order."""
    if source.data.count(b"Begin Nodes") > 1:
        raise unsupported("is a Kratos model with several lists of nodes")
    contents = read(source, "mdpa", "rb")
    if nodes := re.search(rb"(?s)Begin Nodes[^\n]*(.*?)End Nodes", source.data):
        numbering = Numbering(as_integers(parse(nodes[1], "nodes")[::4], "nodes"))
        contents.blocks = [b._replace(nodes=numbering.find(b.nodes + 1)) for b in contents.blocks]
    sets = source.words(rb"Begin (SubModelPart|Conditions|Geometries|Mesh)")
    contents.warnings += left_out("sub-model parts and sets", sets)
    if source.data.count(b"Begin Prop") > 1:
        contents.warnings += left_out("properties")
    return contents


def read_moab(source: Source) -> Contents:
    """Apply the first node's number, which meshio assumes to be 1, and warn of sets and tags."""
    with source.on_disk() as path, open_hdf5(path) as file:
        mesh, remarks = load(source, "h5m")
        first = int(file["tstt/nodes/coordinates"].attrs.get("start_id", 1))
        tags = {tag for block in file["tstt/elements"].values() for tag in block.get("tags", ())}
        if "tstt/sets/list" in file or tags - {"GLOBAL_ID"}:
            remarks += left_out("sets and tags")
    for cells in mesh.cells:
        cells.data = cells.data.astype(np.int64) - (first - 1)
    return contents_of(mesh, remarks)


def read_nastran(source: Source) -> Contents:
    """Refuse the cells that meshio skips, and local coordinates, which it does not transform."""
    is_read = rb"(?:CTRIA[36R]|CTRI?AX6|CQUAD[489R])[ ,]"
    makes_cells = rb"(?i:C(?:TRI|TRA|QUAD|QDX|PLST)\w*\*?|INCLUDE|=+)"
    if skipped := source.words(rb"\n(?!%b)(%b)" % (is_read, makes_cells)):
        raise unsupported(f"has Nastran's {skipped[0]} cards, which meshio skips")
    # Gmsh lists further nodes on this card, up to its ninth field, which Nastran leaves blank.
    if source.contains(rb"\nCTRIA3(?:[ ,]+\d+){8}"):
        raise high_order_error("Nastran")
    cards = source.words(rb"(?i)\n(SET\d?|PLOTEL|CONROD|CTUBE|CBEND|CBEAM3)\b")
    lower_case = source.words(rb"\n(?!CBAR|CBEAM|CROD)((?i:CBAR|CBEAM|CROD))\b")
    if not source.contains(b"BEGIN BULK"):  # Gmsh omits this line.
        source.rewrite(rb"\A", b"BEGIN BULK\n")
    mesh, remarks = load(source, "nastran", "r")
    if np.any(mesh.point_data.pop("nastran:ref", 0)) and source.contains(rb"\nCORD[12]"):
        raise ValueError("its nodes are in local coordinate systems. Export them in the basic one.")
    remarks += left_out("cards", cards) + left_out("lower-case cards", lower_case)
    return contents_of(mesh, remarks)


def read_netgen(source: Source) -> Contents:
    """Read the groups' names. If several indices share a name, meshio keeps only the last."""
    contents = read(source, "netgen", "r")
    space = 3 if source.contains(rb"dimension\s+3") else 2
    contents.names = {}
    for codim, section in enumerate([b"materials", b"bcnames", b"cd2names"]):
        if found := re.search(rb"\n%b\s+\d+[ \t\r]*((?:\n[ \t]*\d.*)*)" % section, source.data):
            for number, name in re.findall(rb"\n[ \t]*(\d+)[ \t]+(\S.*)", found[1]):
                contents.names[space - codim, int(number)] = decoded(name.strip())
    return contents


def read_obj(source: Source) -> Contents:
    """Name the groups. The faces after each `g` line form one, and meshio numbers them from 0."""
    if source.contains(rb"\nf[ \t][^\n-]*-"):
        raise unsupported("is an OBJ file that counts its vertices backwards")
    contents = read(source, "obj", "r")
    groups = re.findall(rb"\n[ \t]*g(?=\s)([^\n]*)", b"\n" + source.data)
    contents.names = {(2, i): decoded(g.strip()) for i, g in enumerate(groups) if g.strip()}
    if any(len(set(re.findall(rb"\n%b[ \t].*" % k, source.data))) > 1 for k in (b"o", b"usemtl")):
        contents.warnings += left_out("names of objects and materials")
    if source.contains(rb"\n[ \t]*l[ \t]"):
        contents.warnings += left_out("lines")
    unknown = source.words(rb"\n[ \t]*(?!(?:v[tnp]?|[fglops]|usemtl|mtllib)\s)([a-zA-Z]\w*)")
    contents.warnings += left_out("statements", unknown) + source.unended_line()
    return contents


def read_off(source: Source) -> Contents:
    """Move the counts to a line of their own. Gmsh puts them on the first."""
    source.rewrite(rb"\AOFF[ \t]+(?=\d)", b"OFF\n")
    mesh, remarks = load(source, "off", "r")
    return contents_of(mesh, remarks + source.unended_line())


def read_permas(source: Source) -> Contents:
    """Read a model of one file and one list of nodes, and warn of its sets."""
    if not source.contains(rb"(?i)\$FIN"):
        raise damaged("its last line is missing")
    if len(re.findall(rb"(?i)\$COOR", source.data)) > 1:
        raise unsupported("is a PERMAS model with several lists of nodes")
    if source.contains(rb"(?i)\$INCLUDE"):
        raise unsupported("is a PERMAS model that includes other files")
    sets = source.words(rb"(?i)[EN]SET\b|\$SURFACE")
    # Remove blank lines, comments, indents and sets. meshio would end a table at a comment, and
    # skip an indented keyword.
    source.rewrite(rb"(?im)^[ \t]*(?:!.*)?\r?\n|^[ \t]+|\$[EN]SET\b[^$]*", b"")
    mesh, remarks = load(source, "permas", "r")
    for cells in mesh.cells:
        if cells.type == "triangle6":  # PERMAS lists the six nodes in turn around the cell.
            cells.data = cells.data[:, [0, 2, 4, 1, 3, 5]]
    return contents_of(mesh, remarks + left_out("sets and surfaces", sets))


def read_ply(source: Source) -> Contents:
    """Refuse a binary file with more faces than it counts, of which meshio would drop the rest."""
    if others := source.words(rb"\nelement\s+(?!vertex\s|face\s)(\w+)\s+[1-9]"):
        raise unsupported(f"has PLY's {others[0]} elements, which meshio lacks")
    contents = read(source, "ply", "rb")
    header, _, body = source.data.partition(b"end_header")
    if b"format binary" in header and all(block.type == "triangle" for block in contents.blocks):
        size = 0
        for count, properties in re.findall(rb"element \w+ (\d+)((?:\s+(?:prop|comm).*)*)", header):
            for length, kind in re.findall(rb"property (?:list (\w+) )?(\w+)", properties):
                row = _ply_bytes(length) + 3 * _ply_bytes(kind) if length else _ply_bytes(kind)
                size += int(count) * row
        if len(body) > size + 4:  # A line end precedes the data, and may follow it.
            raise damaged("it holds more faces than it counts")
    return contents


def _ply_bytes(kind: bytes) -> int:
    if bits := re.search(rb"\d+", kind):
        return int(bits[0]) // 8
    return {b"char": 1, b"short": 2, b"double": 8}.get(kind.removeprefix(b"u"), 4)


def read_stl(source: Source) -> Contents:
    """Check that a text file is whole. A binary one has zero bytes, and meshio checks its size."""
    if not source.contains(rb"(?i)endsolid[^\n]*[\s\x1a]*\Z|\0"):
        raise damaged("its last line is missing")
    source.rewrite(rb"(?m)^\s*\n", b"")  # meshio would misread blank lines.
    contents = read(source, "stl")
    if source.data.count(b"endsolid") > 1:
        contents.warnings += left_out("names of solids")
    return contents


def read_tecplot(source: Source) -> Contents:
    """Refuse further zones, which meshio drops, unless they hold lines or later time steps."""
    if not source.contains(rb"(?i)\bZONE\b"):
        raise ValueError(
            "it has no ZONE, so it is cut off or not a Tecplot text file. Export it again."
        )
    # A zone's header runs on over the lines that start with a letter or a comma.
    header = rb"(?im)^[ \t]*ZONE\b.*(?:\n[ \t]*(?!ZONE\b)[A-Z,].*)*"
    later = re.findall(header, source.data)[1:]
    new = [zone.upper() for zone in later if not re.search(rb"(?i)TYSHAREZONE|FECONNECT", zone)]
    if surfaces := [zone for zone in new if b"LINESEG" not in zone]:
        raise unsupported(f"is a Tecplot file of {1 + len(surfaces)} zones", _JOIN)
    contents = read(source, "tecplot", "r")
    if new:
        contents.warnings += left_out("zones of lines")
    return contents


def read_ugrid(source: Source) -> Contents:
    """Warn of the boundary edges that a plane grid lists after its faces, where meshio stops."""
    mesh, remarks = load(source, "ugrid")
    integers = 7 + sum(cells.data.size + len(cells) for cells in mesh.cells)
    if b"\0" in source.data[:28]:  # A binary file may also hold Fortran's four record markers.
        size = mesh.cells[0].data.itemsize if mesh.cells else 4
        unread = (len(source.data) - mesh.points.nbytes) // size - integers - 4
    else:
        unread = len(parse(source.data, "nodes and elements")) - mesh.points.size - integers
    if unread > 1:
        remarks += left_out("boundary edges and other records after the faces")
    return contents_of(mesh, remarks)


def read_vtk(source: Source) -> Contents:
    """Refuse a structured grid."""
    if source.contains(rb"DATASET\s+(?:STRUCTURED|RECTILINEAR)"):
        remedy = "In ParaView, apply Tetrahedralize and save a .vtu file."
        raise unsupported("is a structured VTK grid, but the elements need triangles", remedy)
    mesh, remarks = load(source, "vtk")
    return contents_of(mesh, remarks + source.unended_line())


def read_vtu(source: Source) -> Contents:
    """Refuse several pieces, of which meshio would keep only the last."""
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*[1-9]", source.data)
    if len(pieces) > 1:
        raise unsupported(f"is a VTU file of {len(pieces)} pieces", _JOIN)
    # meshio knows versions up to 1.0. Those from 2.0 on differ in volume cells and ghost arrays.
    version = rb"(<VTKFile[^>]*\sversion\s*=\s*[\"'])2\.\d+"
    source.data = re.sub(version, rb"\g<1>1.0", source.data, count=1)
    return read(source, "vtu")
