"""XDMF files.

meshio reads files of one grid. DOLFINx writes each set of tags as a further grid on the same
points, and other programs as one that repeats them, so the grids go to meshio one at a time.
"""

import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from dolfinx_el.meshes import hdf5
from dolfinx_el.meshes.contents import Block, Contents, damaged
from dolfinx_el.meshes.from_meshio import check_shapes, contents_of, understood
from dolfinx_el.meshes.planar_mesh import distinct_rows
from dolfinx_el.meshes.source import Source


def read_xdmf(source: Source) -> Contents:
    """Read the first mesh of a file, and the groups of all grids that lie on it."""
    try:
        root = ElementTree.fromstring(source.data)
    except (ElementTree.ParseError, LookupError) as error:
        raise damaged(f"it is not well-formed XML ({error})") from error
    grids = root.findall(".//Grid[Topology]")
    if not grids:
        raise ValueError("it holds no grid with a topology. Write the mesh into it.")
    steps = set(root.iterfind(".//Grid[@CollectionType='Temporal']//Grid"))
    pieces = set(root.iterfind(".//Grid[@CollectionType='Spatial']/Grid"))
    if grids[0] in pieces:
        steps -= set(root.findall(".//Grid[@CollectionType='Spatial']")[0])
    grids = [grid for grid in grids if grid is grids[0] or grid not in steps]

    parts: list[Contents] = []
    points_of: dict[str | None, np.ndarray] = {}
    latest = None if source.mesh is None else source.mesh.points
    for grid in grids:
        part = _read_grid(grid, source.path.resolve().parent)
        if _own_geometry(grid) is None:
            pointer = " ".join(f"{item.get('xpointer')} {item.text}" for item in grid)
            named = re.search(r"@Name=['\"]([^'\"]*)", pointer)
            points = points_of.get(named[1] if named else "", latest)
            if points is None:
                raise ValueError("it holds tags but no points. Pass it as `facets`, with its mesh.")
            part.points = points
        elif not parts or any(block.dim > 1 for block in part.blocks):
            latest = part.points
        points_of.setdefault(grid.get("Name"), part.points)
        parts.append(part)

    mesh = next((part for part in parts if any(b.dim > 1 for b in part.blocks)), parts[0])
    for grid, part in zip(grids, parts, strict=True):
        if part is not mesh and not _add_groups(mesh, part, _own_geometry(grid) is None):
            if grid in pieces:
                raise ValueError(
                    "its mesh is a collection of pieces. Join them (in ParaView: Merge Blocks), "
                    "and save the result."
                )
            mesh.leave_out(
                "grids off the first mesh", [grid.get("Name")], "Give each its own file."
            )
    if root.find(".//Set") is not None or any(
        item.get("Center") in ("Edge", "Face") for item in root.iter("Attribute")
    ):
        mesh.leave_out("sets and attributes of edges", remedy="Write them as a grid of lines.")
    return mesh


def _add_groups(mesh: Contents, part: Contents, shares_points: bool) -> bool:
    """Add a further grid's elements and groups to the mesh, and return whether they lie on it."""
    lines, cells = (part.on_points_of(mesh, dim) for dim in (1, 2))
    if lines is None or cells is None or any(block.dim > 2 for block in part.blocks):
        return False
    if cells and not shares_points:
        own = [block for block in mesh.blocks if block.dim == 2]
        if _count_cells(own + cells) > _count_cells(own):
            return False
    for dim, blocks in [(1, lines), (2, cells)]:
        before = [block for block in mesh.blocks if block.dim == dim]
        if shared := sorted(_numbers(before) & _numbers(blocks)):
            mesh.doubts.append(
                f"several of its grids use the group number(s) {shared}, so those groups were "
                "joined. Unless that is meant, give each group a number of its own."
            )
    mesh.blocks += lines + cells
    mesh.names |= part.names
    mesh.doubts += part.doubts
    return True


def _count_cells(blocks: list[Block]) -> int:
    return len(distinct_rows(np.sort(np.vstack([block.nodes[:, :3] for block in blocks]), axis=1)))


def _numbers(blocks: list[Block]) -> set[int]:
    return {n for block in blocks if block.tags is not None for n in np.unique(block.tags).tolist()}


def _own_geometry(grid: Element) -> Element | None:
    geometry = grid.find("Geometry")
    is_own = geometry is not None and geometry.find("DataItem[@Dimensions]") is not None
    return geometry if is_own else None


def _read_grid(grid: Element, home: Path) -> Contents:
    """Read one grid. If it borrows its points, it comes with a single one."""
    geometry = _own_geometry(grid)
    if geometry is None:
        geometry = Element("Geometry", GeometryType="XY")
        ElementTree.SubElement(geometry, "DataItem", Dimensions="1 2", Format="XML").text = "0 0"
    topology = grid.findall("Topology")[0]
    if topology.get("TopologyType") == "PolyLine":
        topology.set("TopologyType", "Polyline")
    root = Element("Xdmf", Version="3.0")
    alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    alone.extend([geometry, topology, *grid.findall("Attribute[@Center='Cell']")])
    alone.extend(i for i in grid.findall("Information") if (i.text or "").strip().startswith("<"))
    with tempfile.TemporaryDirectory() as folder:
        for number, item in enumerate(alone.iter("DataItem")):
            _prepare_array(item, home, Path(folder, f"{number}.h5"))
        ElementTree.ElementTree(root).write(Path(folder, "grid.xdmf"))
        with understood("XDMF"):
            mesh = meshio.xdmf.read(Path(folder, "grid.xdmf"))
            check_shapes(mesh)
            for cells in mesh.cells:
                cells.data = cells.data.astype(np.int64, copy=False) - int(
                    topology.get("BaseOffset", 0)
                )
    return contents_of(mesh)


def _prepare_array(item: Element, home: Path, link: Path) -> None:
    """Make an array readable from the folder of `link`, and one in text in full precision."""
    if item.attrib.setdefault("Format", "XML") == "XML":
        item.set("Precision", "8")
    elif item.get("Format") == "HDF":
        name, _, dataset = (item.text or "").strip().rpartition(":")
        with hdf5.opened(home / name, dataset):
            link.symlink_to(home / name)
        item.text = f"{link.name}:{dataset}"
    elif item.get("Format") == "Binary":
        item.text = str(home / (item.text or "").strip())
