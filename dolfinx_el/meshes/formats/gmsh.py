"""Gmsh files.

meshio reads the nodes and elements. Of a version 4.1 entity's physical groups it keeps only the
first, unless the others have names, and it fails if only some entities have one (Mesh.SaveAll). It
also keeps only one of two groups with the same name. So the two small tables of groups are taken
out of the file before meshio sees it, and applied here.
"""

import codecs
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from dolfinx_el.meshes.formats.from_meshio import contents_of, understood
from dolfinx_el.meshes.planar_mesh import Block, Contents, dimension


def read_msh(path: Path) -> Contents:
    """Read a Gmsh file of version 2 or 4.1, text or binary."""
    data = _without_byte_order_mark(path.read_bytes()).strip()
    header = re.search(rb"^\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])\s", data, re.MULTILINE)
    if header is None:
        raise ValueError("it has no $MeshFormat header. Save it from Gmsh as version 2.2 or 4.1.")
    version, binary, size = header[1].decode(), header[2] == b"1", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has Gmsh's format {version}. Save it as version 2.2 or 4.1.")
    if not re.search(rb"\$End\w+$", data[-100:]) or b"$EndElements" not in data:
        raise ValueError("it is cut off: its last section is missing or open. Export it again.")
    if b"\n$PartitionedEntities" in data:
        raise ValueError("it is partitioned. Save it whole: it is distributed as it is read.")

    data, name_table = _take_section(data[header.start() :], b"PhysicalNames")
    data, entity_table = _take_section(data, b"Entities")
    names = _names(name_table)
    with tempfile.TemporaryDirectory() as folder, understood("Gmsh"):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data + b"\n")
        mesh = meshio.gmsh.read(copy)
        if not entity_table:
            # Arrays from $ElementData are results, not groups.
            mesh.cell_data = {k: v for k, v in mesh.cell_data.items() if k == "gmsh:physical"}
            return contents_of(mesh)._replace(names=names)
        groups = _groups_of_entities(entity_table, binary, size)
        blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
        for cells, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            for tag in groups.get((dimension(cells.type), entity[0]), ()):
                blocks.append(Block(cells.type, cells.data, np.full(len(cells), tag)))
        return Contents(mesh.points, blocks, names)


def _without_byte_order_mark(data: bytes) -> bytes:
    """Undo what Windows editors and shells do to a text file's encoding."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _take_section(data: bytes, name: bytes) -> tuple[bytes, bytes]:
    """Return the file without a section, and that section's body (empty if there is none)."""
    found = re.search(rb"\$%b[ \t\r]*\n(.*?)\$End%b" % (name, name), data, re.DOTALL)
    return (data[: found.start()] + data[found.end() :], found[1]) if found else (data, b"")


def _names(table: bytes) -> dict[tuple[int, int], str]:
    try:
        rows = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"?([^"\r\n]+)', table.decode())
    except UnicodeDecodeError as error:
        raise ValueError("its group names are not in UTF-8. Save it in that encoding.") from error
    return {(int(dim), int(tag)): name for dim, tag, name in rows}


def _groups_of_entities(table: bytes, binary: bool, size: int) -> dict[tuple[int, int], np.ndarray]:
    """Return the physical groups of each geometrical point, curve, surface and volume."""
    stream = io.BytesIO(table if binary else np.array(table.split(), np.float64).tobytes())
    integer, length, real = ("i4", f"u{size}", "f8") if binary else ("f8", "f8", "f8")

    def take(kind: str, count: int) -> np.ndarray:
        return np.frombuffer(stream.read(int(count) * np.dtype(kind).itemsize), kind, int(count))

    groups = {}
    for dim, count in enumerate(take(length, 4)):
        for _ in range(int(count)):
            tag = int(take(integer, 1)[0])
            take(real, 6 if dim else 3)  # its bounding box
            # The sign of a group number gives the entity's orientation in that group.
            groups[dim, tag] = np.abs(take(integer, take(length, 1)[0])).astype(np.int64)
            if dim:
                take(integer, take(length, 1)[0])  # the entities that bound it
    return groups
