"""XDMF files: a mesh in one grid, and perhaps its groups in further grids.

DOLFINx writes each set of tags as a grid that refers to the mesh's points. Other programs repeat
the points in each grid.
"""

import html
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.meshes.contents import Block, Contents, group_numbers
from dolfinx_el.meshes.formats.xdmf_arrays import integers, not_supported, read_array, setting
from dolfinx_el.meshes.from_meshio import contents_of
from dolfinx_el.meshes.messages import damaged, left_out, volume_mesh_error
from dolfinx_el.meshes.number_tables import TableReader, as_integers
from dolfinx_el.meshes.planar_mesh import distinct_rows
from dolfinx_el.meshes.source import Source

# Each element type's names in XDMF and in meshio, and its number of nodes. The key is the type's
# code in a mixed topology.
_TYPES = {
    1: ("POLYVERTEX", "vertex", 1),
    2: ("POLYLINE", "line", 2),
    3: ("POLYGON", "triangle", 3),
    4: ("TRIANGLE", "triangle", 3),
    5: ("QUADRILATERAL|QUAD", "quad", 4),
    34: ("EDGE_3", "line3", 3),
    35: ("(QUADRILATERAL|QUAD)_9", "quad9", 9),
    36: ("(TRIANGLE|TRI)_6", "triangle6", 6),
    37: ("(QUADRILATERAL|QUAD)_8", "quad8", 8),
    2**31: ("TRIANGLE_10", "triangle10", 10),  # DOLFINx writes this type, which has no code.
}
_KNOWN_TAGS = "Xdmf Domain Grid Topology Geometry Attribute DataItem Information Time Set"


def read_xdmf(source: Source) -> Contents:
    """Read the first mesh of a file, and the groups of all grids that lie on it."""
    try:
        root = ElementTree.fromstring(source.data)
    except (ElementTree.ParseError, LookupError) as error:
        raise damaged(f"it is not well-formed XML ({error})") from error
    _resolve_references(root)
    grids = root.findall(".//Grid[Topology]")
    if not grids:
        raise ValueError("it holds no grid with a topology. Write the mesh into it.")
    series, spatial = (
        [grid for grid in root.iter("Grid") if setting(grid, "CollectionType") == kind]
        for kind in ("TEMPORAL", "SPATIAL")
    )
    # Of a time series, only the first step is read, which may itself be a collection of pieces.
    steps = {step for collection in series for step in collection.iter()}
    pieces = {piece for collection in spatial for piece in collection}
    if grids[0] in pieces:
        steps -= set(spatial[0])
    grids = [grid for grid in grids if grid is grids[0] or grid not in steps]

    parts = _read_grids(grids, source)
    mesh = next((part for part in parts if _has_cells(part)), parts[0])
    for grid, part in zip(grids, parts, strict=True):
        if part is not mesh and not _add_groups(mesh, part, _own_geometry(grid) is None):
            if grid in pieces:
                raise ValueError(
                    "its mesh is a collection of pieces. Join them (in ParaView: Merge Blocks), "
                    "and save the result."
                )
            remedy = "Give each its own file."
            mesh.warnings += left_out("grids off the first mesh", [grid.get("Name")], remedy)
    if root.find(".//Set") is not None:
        mesh.warnings += left_out("sets", remedy="Write each as a grid of lines or triangles.")
    unread = [item for item in root.iter() if item not in steps and _is_unread(item)]
    names = [f"<{item.tag.rpartition('}')[2]}>" for item in unread]
    remedy = "Give each grid a topology, in this file."
    mesh.warnings += left_out("other XML elements", names, remedy)
    return mesh


def _read_grids(grids: list[Element], source: Source) -> list[Contents]:
    """Read each grid. One without points takes those of the grid it names, or the latest mesh's."""
    parts: list[Contents] = []
    points_of: dict[str | None, np.ndarray] = {}
    latest = None if source.mesh is None else source.mesh.points
    folder = source.path.resolve().parent
    for grid in grids:
        if (geometry := _own_geometry(grid)) is not None:
            points: np.ndarray | None = _points(geometry, folder)
        else:
            pointer = " ".join(f"{item.get('xpointer')} {item.text}" for item in grid)
            named = re.search(r"@Name=['\"]([^'\"]*)", pointer)
            points = points_of.get(named[1] if named else "", latest)
        if points is None:
            raise ValueError("it holds tags but no points. Pass it as `facets`, with its mesh.")
        parts.append(_read_grid(grid, points, folder))
        if geometry is not None and (len(parts) == 1 or _has_cells(parts[-1])):
            latest = points
        points_of.setdefault(grid.get("Name"), points)
    return parts


def _has_cells(part: Contents) -> bool:
    return any(block.dim > 1 for block in part.blocks)


def _resolve_references(root: Element) -> None:
    """Replace each <DataItem> or <Topology> that has a `Reference` by the one it points to."""
    for item in root.findall(".//DataItem[@Reference]") + root.findall(".//Topology[@Reference]"):
        path = item.text if setting(item, "Reference") == "XML" else item.get("Reference")
        try:
            target = root.find((path or "").strip().replace("/Xdmf", ".", 1))
        except (SyntaxError, TypeError, KeyError):  # ElementTree knows only a part of XPath.
            continue
        if target is not None and item not in target.iter():
            item.attrib = dict(target.attrib)
            item.text = target.text
            item[:] = list(target)


def _is_unread(item: Element) -> bool:
    """Return whether an XML element may hold cells or groups that are not read."""
    if item.tag == "Grid":
        return item.find("Topology") is None and item.find("Grid") is None and len(item) > 0
    return item.tag not in _KNOWN_TAGS.split() and "Geometry" not in item.get("xpointer", "")


def _add_groups(mesh: Contents, part: Contents, shares_points: bool) -> bool:
    """Add a further grid's elements and groups to the mesh, and return whether they lie on it."""
    lines, cells = (part.on_points_of(mesh, dim) for dim in (1, 2))
    if lines is None or cells is None or any(block.dim > 2 for block in part.blocks):
        return False
    own = mesh.of_dim(2)
    if cells and not shares_points and _count_cells(own + cells) > _count_cells(own):
        return False
    for dim, blocks in [(1, lines), (2, cells)]:
        if shared := sorted(group_numbers(mesh.of_dim(dim)) & group_numbers(blocks)):
            mesh.warnings.append(
                f"several of its grids use the group number(s) {shared}, so those groups were "
                "joined. Unless that is meant, give each group a number of its own."
            )
    mesh.blocks += lines + cells
    mesh.names |= part.names
    mesh.warnings += part.warnings
    return True


def _count_cells(blocks: list[Block]) -> int:
    corners = np.vstack([np.empty((0, 3), int), *(block.nodes[:, :3] for block in blocks)])
    return len(distinct_rows(np.sort(corners, axis=1)))


def _own_geometry(grid: Element) -> Element | None:
    geometry = grid.find("Geometry")
    is_own = geometry is not None and geometry.find("DataItem[@Dimensions]") is not None
    return geometry if is_own else None


def _points(geometry: Element, folder: Path) -> FloatArray:
    kind = setting(geometry, "GeometryType", "XYZ")
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise not_supported(f"geometry {kind}")
    if re.search("[1-9]", geometry.get("Origin", "")):
        raise not_supported("Origin")
    arrays = [read_array(item, folder) for item in geometry.findall("DataItem")]
    if len(arrays) != kind.count("_") + 1 or len({array.size for array in arrays}) > 1:
        raise damaged(f"its arrays of coordinates do not fit the geometry {kind}")
    if "_" in kind:
        return np.column_stack([array.ravel() for array in arrays]).astype(float)
    return _rows(arrays[0], len(kind), "coordinates", [2, 3]).astype(float)


def _rows(values: np.ndarray, width: int, what: str, other_widths: list[int]) -> np.ndarray:
    """Return an array in rows of `width`, unless it already has rows of another allowed width."""
    if values.ndim == 2 and values.shape[1] in other_widths:
        return values
    if values.size % width or (values.ndim == 2 and values.shape[1] not in (1, width)):
        raise damaged(f"its {what} do not come in rows of {width}")
    return values.reshape(-1, width)


def _cells(topology: Element, folder: Path) -> list[tuple[str, IntArray]]:
    """Return blocks of one type each, in the file's order."""
    kind = setting(topology, "TopologyType")
    code = next((code for code, row in _TYPES.items() if re.fullmatch(row[0], kind)), None)
    if re.match("TET|PYR|WEDGE|HEX|3D", kind):
        raise volume_mesh_error(kind.lower())
    if (code is None and kind != "MIXED") or (item := topology.find("DataItem")) is None:
        raise not_supported(f"topology {kind!r} in this form")
    values = as_integers(read_array(item, folder), "elements")
    if code is None:
        blocks = _mixed_cells(TableReader("elements", values.ravel()))
    else:
        _, name, width = _TYPES[code]
        if integers(topology, "NodesPerElement") not in ([], [width]):
            raise not_supported(f"{kind} of {topology.get('NodesPerElement')} nodes")
        if code > 5 and integers(topology, "Order") not in ([], list(range(width))):
            raise not_supported("Order for elements of higher order")
        blocks = [(name, _rows(values, width, "elements", []))]
    count = sum(len(nodes) for _, nodes in blocks)
    if integers(topology, "NumberOfElements") not in ([], [count]):
        raise damaged(f"it holds {count} elements, but counts another number")
    return [(name, nodes - sum(integers(topology, "BaseOffset"))) for name, nodes in blocks]


def _mixed_cells(numbers: TableReader) -> list[tuple[str, IntArray]]:
    """Read rows of a type's code, for codes up to 3 a number of nodes, and the nodes."""
    blocks = []
    while len(numbers):
        code, length = numbers.peek(("int", 2))
        if 6 <= code <= 9:
            raise volume_mesh_error(f"XDMF's element type {code}")
        if code not in _TYPES or (code <= 3 and length != _TYPES[code][2]):
            raise not_supported(f"element of type {code} in this form")
        _, name, width = _TYPES[code]
        _, nodes = numbers.run(len(numbers), ("key", 2 if code <= 3 else 1), ("int", width))
        blocks.append((name, nodes))
    return blocks


def _read_grid(grid: Element, points: FloatArray, folder: Path) -> Contents:
    """Read a grid's elements, with the groups that its attributes give them."""
    mesh = meshio.Mesh(points, _cells(grid.findall("Topology")[0], folder))
    unread = []
    ends = np.cumsum([len(block) for block in mesh.cells], dtype=int)
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        centre = setting(attribute, "Center", "NODE")
        item = attribute.find("DataItem")
        if centre == "GRID" or setting(attribute, "ItemType") == "FINITEELEMENTFUNCTION":
            continue  # These hold a solution, and no groups.
        if centre not in ("CELL", "NODE") or item is None or name in mesh.cell_data:
            unread.append(name)
        elif centre == "CELL":
            values = read_array(item, folder)
            if ends.size and values.size % max(ends[-1], 1):
                raise damaged(f"its attribute {name!r} does not have a value for each element")
            if values.size:
                mesh.cell_data[name] = np.split(values.reshape(ends[-1:].sum(), -1), ends[:-1])
        elif setting(item, "NumberType", "FLOAT") != "FLOAT":
            mesh.point_data[name] = read_array(item, folder)
    unread += [item.tag for tag in ("Topology", "Geometry") for item in grid.findall(tag)[1:]]
    for text in (item.text or "" for item in grid.findall("Information")):  # meshio's group names
        for name, dim, number in re.findall(r'key="([^"]*)" dim="(\d)"[^>]*>\s*(-?\d{1,9})', text):
            mesh.field_data[html.unescape(name)] = np.array([int(number), int(dim)])
    remedy = "Write groups as one cell attribute of a grid."
    return contents_of(mesh, left_out("attributes", unread, remedy))
