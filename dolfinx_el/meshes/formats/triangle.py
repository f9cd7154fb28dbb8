"""The files of Shewchuk's Triangle: .node and .ele, with markers in .edge or .poly.

Each table is a header and one line for each row. A header may omit all fields but the count, and a
row may omit its attributes and its marker, which are then zero.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.meshes.contents import Block, Contents, Numbering
from dolfinx_el.meshes.messages import damaged, left_out, volume_mesh_error
from dolfinx_el.meshes.number_tables import as_integers, padded, parse_lines
from dolfinx_el.meshes.source import Source


def read_triangle(source: Source) -> Contents:
    """Read the files that share a stem, given any one of them."""
    contents = Contents()
    nodes, cells = (_File(source, suffix, contents) for suffix in (".node", ".ele"))
    if missing := [file.name for file in (nodes, cells) if not file.exists]:
        raise ValueError(
            f"Triangle's meshes have a .node and an .ele file, but there is no {missing[0]} beside "
            "it. Run Triangle, and name the .ele file that it writes."
        )
    vertices, node_markers = nodes.vertices()
    contents.points = vertices[:, 1:]
    numbering = Numbering(as_integers(vertices[:, 0], "nodes"))

    count, width, attributes = cells.header(3, 0)
    if width not in (3, 6):
        raise damaged(f"its triangles have {width} nodes")
    rows, regions = cells.table(count, 1 + width, attributes)
    columns = [1, 2, 3, 6, 4, 5][:width]  # Triangle's node 3 + i lies opposite corner i.
    triangles = numbering.find(as_integers(rows[:, columns], "triangles"))
    contents.blocks = [Block("triangle", triangles)]
    if attributes == 1 and np.all((regions == regions.round()) & (abs(regions) < 2**31)):
        contents.blocks = [Block("triangle", triangles, regions[:, 0].astype(np.int64))]
    elif attributes:
        remedy = "Give each region one integer."
        contents.warnings += left_out("attributes of triangles", remedy=remedy)

    for suffix in (".edge", ".poly"):
        if (lines := _File(source, suffix, contents)).exists:
            if suffix == ".poly":
                lines.vertices()  # In a file that Triangle wrote, this table is empty.
            count, has_markers = lines.header(0)
            ends, markers = (as_integers(x, "edges") for x in lines.table(count, 3, has_markers))
            if markers.any():
                block = Block("line", numbering.find(ends[:, 1:]))
                tags = markers[:, 0]
                contents.blocks += block.tagged(tags, tags != 0)
                return contents
    if np.any(node_markers > 1):  # Triangle itself marks every boundary node with 1.
        remedy = "Let Triangle write its edges, with -e."
        contents.warnings += left_out("markers of nodes", remedy=remedy)
    return contents


class _File:
    """The lines of one of the files that have not been read yet. Warnings go to `contents`."""

    def __init__(self, source: Source, suffix: str, contents: Contents) -> None:
        stem = Path(source.name).stem
        self.name = stem + suffix
        path = source.sibling(self.name) or source.sibling(stem + suffix.upper())
        self.exists = path is not None
        self._contents = contents
        text = re.sub(rb"#[^\r\n]*|,(?=\s)", b" ", Source(path).data) if path else b""
        self._values, self._lengths = parse_lines(text, f"rows in {self.name}")

    def header(self, *defaults: int) -> list[int]:
        """Read a count, and further fields that have defaults."""
        fields = as_integers(self._take(1)[0], f"counts in {self.name}").tolist()
        return [*fields, *defaults[len(fields) - 1 :]][: 1 + len(defaults)]

    def table(self, count: int, required: int, optional: int) -> list[FloatArray]:
        """Read rows, and return their required columns and their optional ones."""
        values, lengths = self._take(count)
        if not 0 <= optional < 100 or np.any(lengths < required):
            raise damaged(f"the rows in {self.name} have fewer numbers than its header says")
        if self._lengths.size and not self.name.endswith(".poly"):
            raise damaged(f"it holds more rows in {self.name} than it counts")
        if np.any(lengths > required + optional):
            remedy = "Count the attributes and markers in its header."
            self._contents.warnings += left_out(f"last columns in {self.name}", remedy=remedy)
        return np.hsplit(padded(values, lengths, required + optional), [required])

    def vertices(self) -> tuple[FloatArray, FloatArray]:
        """Read rows of a vertex's number and coordinates, and the vertices' markers."""
        count, dim, attributes, has_markers = self.header(2, 0, 0)
        if dim != 2:
            raise volume_mesh_error("TetGen's") if dim == 3 else damaged(f"its dimension is {dim}")
        rows, rest = self.table(count, 3, attributes + has_markers)
        return rows, rest[:, attributes:]

    def _take(self, count: int) -> tuple[FloatArray, np.ndarray]:
        if not 0 <= count <= len(self._lengths):
            raise damaged(f"a count in {self.name} is {count}, but fewer rows follow")
        lengths, self._lengths = np.split(self._lengths, [count])
        values, self._values = np.split(self._values, [lengths.sum()])
        return values, lengths
