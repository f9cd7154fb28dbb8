"""Legacy DOLFIN's XML: a mesh, its <domains>, and the markers in files beside it."""

import glob
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from dolfinx_el.elements import reference as ref
from dolfinx_el.meshes.contents import Block, Contents, Numbering
from dolfinx_el.meshes.messages import damaged, left_out, unsupported, volume_mesh_error
from dolfinx_el.meshes.source import Source

_UNMARKED = 2**64 - 1  # DOLFIN's value for an entity that was never given one
_OWN_ORDER = (
    "it numbers the facets in DOLFIN's own order, which depends on DOLFIN's version and is not in "
    "the file. In DOLFIN, load it as a MeshFunction, save that with XDMFFile, and pass the new "
    "file as `facets`."
)


def read_dolfin_xml(source: Source) -> Contents:
    """Read a mesh, or the markers that belong to `source.mesh`."""
    if not source.contains(rb"<(?:dolfin|mesh)"):
        raise unsupported("is not in DOLFIN's XML format, as it has no <dolfin>")
    file = _File(source.data)
    if not file.vertex_ids and file.markers:
        if source.mesh is None:
            raise ValueError("it holds DOLFIN's markers but no mesh. Pass it as `facets`.")
        return Contents(source.mesh.points, file.groups(source.mesh.blocks[0]))

    points = np.array(file.coordinates).reshape(-1, 3)
    rows = np.array(file.cells).reshape(-1, 4)
    if (len(points), len(rows)) != (file.sizes.get("vertices"), file.sizes.get("cells")):
        raise damaged("the counts of its nodes and cells are missing or false")
    # Sort the nodes and cells by their indices, by which the files of markers refer to them.
    points = points[Numbering(np.array(file.vertex_ids)).find(np.arange(len(points)))]
    cells = Block("triangle", rows[Numbering(rows[:, 0], "cell").find(np.arange(len(rows))), 1:])
    contents = Contents(points, [cells, *file.groups(cells)])
    if file.has_data:
        remedy = "Save them as MeshValueCollections."
        contents.warnings += left_out("arrays in <data>", remedy=remedy)
    contents.warnings += left_out("unknown XML elements", sorted(file.unknown))
    if source.mesh is None:
        _add_files_beside(source, contents)
    return contents


def _add_files_beside(source: Source, contents: Contents) -> None:
    """Add what dolfin-convert and meshio write beside name.xml, as name_something.xml."""
    stem = Path(source.name).stem
    marked = {block.dim for block in contents.blocks if block.tags is not None}
    regions = source.sibling(f"{stem}_physical_region.xml")
    others = sorted(source.path.parent.glob(f"{glob.escape(stem)}_*.xml"))
    facets = source.sibling(f"{stem}_facet_region.xml")
    for dim, paths in [
        (1, [facets] if facets else []),
        (2, [regions] if regions else [path for path in others if _marks_cells(path, contents)]),
    ]:
        if len(paths) > 1 or (paths and dim in marked):
            names = [path.name for path in paths]
            contents.warnings += left_out("further markers", names, "Keep one set with the mesh.")
        elif paths:
            try:
                contents.blocks += _File(Source(paths[0]).data).groups(contents.blocks[0])
            except ValueError as error:
                warnings = contents.facet_warnings if dim == 1 else contents.warnings
                warnings.append(f"the groups in {paths[0].name} were left out: {error}")


def _marks_cells(path: Path, contents: Contents) -> bool:
    with path.open("rb") as file:
        start = file.read(1000).partition(b"<mesh_function")[2].partition(b">")[0]
    size = b'size="%d"' % len(contents.blocks[0].nodes)
    return b'dim="2"' in start and size in start


@dataclass
class _Markers:
    """Values on entities of one dimension, in rows of (cell, its local entity, value).

    With `by_index`, the rows start with the entity's own index, as <entity> items give it.
    `missing` counts the values that the header announces and that have not been read yet.
    """

    dim: int
    missing: int
    rows: array = field(default_factory=lambda: array("q"))
    by_index: bool = False


class _File:
    """The items of a file, collected in flat arrays while the XML is parsed."""

    def __init__(self, data: bytes) -> None:
        self.vertex_ids = array("q")
        self.coordinates = array("d")
        self.cells = array("q")
        self.sizes: dict[str, int] = {}
        self.markers: list[_Markers] = []
        self.unknown: set[str] = set()
        self.has_data = self._in_data = False
        self._cell_type = "triangle"
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        try:
            parser.Parse(data, True)
        except (expat.ExpatError, LookupError, OverflowError, ValueError) as error:
            raise damaged(f"line {parser.CurrentLineNumber} is at fault ({error!r})") from error
        if self._cell_type == "tetrahedron":
            raise volume_mesh_error("tetrahedra")
        if self._cell_type != "triangle":
            raise ValueError(f"its cells are of type {self._cell_type}. Mesh it with triangles.")

    def groups(self, cells: Block) -> list[Block]:
        """Return the marked facets and cells, given the mesh's cells in DOLFIN's order."""
        blocks = []
        for markers in self.markers:
            if markers.missing:
                raise damaged("the count of its markers is false")
            if markers.dim == 1 and markers.by_index:
                raise ValueError(_OWN_ORDER)
            cell, local, tags = np.array(markers.rows).reshape(-1, 3).T
            known = (cell >= 0) & (cell < len(cells.nodes)) & (local >= 0) & (local < 3)
            if markers.dim in (1, 2) and (cells.type != "triangle" or not known.all()):
                raise ValueError("its markers lie on cells that the mesh lacks. Check the files.")
            if markers.dim == 2:
                blocks.append(Block("triangle", cells.nodes[cell], tags))
            elif markers.dim == 1:
                # DOLFIN sorts each cell's vertices, and then numbers its facets as Basix does.
                corners = np.sort(cells.nodes[cell, :3], axis=1)
                ends = np.column_stack([ref.EDGE_START, ref.EDGE_END])[local]
                blocks.append(Block("line", np.take_along_axis(corners, ends, axis=1), tags))
        return blocks

    def _start(self, tag: str, item: dict[str, str]) -> None:
        if tag == "triangle":
            self.cells.extend(
                (int(item["index"]), int(item["v0"]), int(item["v1"]), int(item["v2"]))
            )
        elif tag == "vertex":
            self.vertex_ids.append(int(item["index"]))
            self.coordinates.extend(float(item.get(axis, 0)) for axis in "xyz")
        elif tag in ("value", "entity") and not self._in_data:
            markers = self.markers[-1]
            markers.missing -= 1
            markers.by_index = tag == "entity"
            index, local = ("index", None) if markers.by_index else ("cell_index", "local_entity")
            if (value := _integer(item["value"])) != _UNMARKED:
                markers.rows.extend((int(item[index]), int(item[local]) if local else 0, value))
        elif tag in ("mesh_function", "meshfunction", "mesh_value_collection"):
            if self.markers and not self.markers[-1].rows and tag == "mesh_value_collection":
                self.markers.pop()  # Drop the empty <mesh_function> that wraps the collection.
            if "size" in item and not self._in_data:
                self.markers.append(_Markers(int(item["dim"]), int(item["size"])))
        elif tag in ("vertices", "cells"):
            self.sizes[tag] = int(item["size"])
        elif tag == "mesh":
            self._cell_type = item["celltype"]
        elif tag in ("data_entry", "array"):
            self.has_data = self._in_data = True
        elif tag == "domains":
            self._in_data = False
        elif tag not in ("dolfin", "data", "tetrahedron") and not self._in_data:
            self.unknown.add(tag)


def _integer(text: str) -> int:
    """Return a marker. meshio writes them as NumPy prints them, "np.int64(3)"."""
    text = text.rpartition("(")[2].removesuffix(")")
    return int(text.removesuffix(".0"))
