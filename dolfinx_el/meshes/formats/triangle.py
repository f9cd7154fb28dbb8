"""The files of Shewchuk's Triangle: .node and .ele, with markers in .edge or .poly."""

from pathlib import Path

import numpy as np

from dolfinx_el.meshes.contents import Block, Contents, Numbering, damaged, volume_mesh
from dolfinx_el.meshes.number_tables import Numbers, parse, without_comments
from dolfinx_el.meshes.source import Source

_ID = ("int", 1)


def read_triangle(source: Source) -> Contents:
    """Read the files that share a stem, given any one of them."""
    nodes, cells = _open(source, ".node"), _open(source, ".ele")
    if nodes is None or cells is None:
        missing = Path(source.name).with_suffix(".node" if nodes is None else ".ele")
        raise ValueError(
            f"Triangle's meshes have a .node and an .ele file, but there is no {missing} beside "
            "it. Run Triangle, and name the .ele file that it writes."
        )
    ids, points, node_markers = _vertices(nodes)
    nodes.finish()
    numbering = Numbering(ids[:, 0])

    count, width, attributes = cells.row("int", 3)
    if width not in (3, 6):
        raise damaged(f"its triangles have {width} nodes")
    _, corners, regions = cells.table(count, _ID, ("int", width), ("real", attributes))
    cells.finish()
    contents = Contents(points, [Block("triangle", numbering.find(corners))])
    if attributes == 1 and np.all((regions == regions.round()) & (abs(regions) < 2**31)):
        contents.blocks[0] = contents.blocks[0]._replace(tags=regions[:, 0].astype(np.int64))
    elif attributes:
        contents.leave_out("attributes of triangles", remedy="Give each region one integer.")

    for suffix in (".edge", ".poly"):
        if (lines := _open(source, suffix)) is not None:
            if suffix == ".poly":
                _vertices(lines)  # none, in a file that Triangle wrote
            count, marked = lines.row("int", 2)
            _, ends, markers = lines.table(count, _ID, ("int", 2), ("int", marked))
            if markers.any():
                tags = markers[:, 0]
                contents.blocks += Block("line", numbering.find(ends)).tagged(tags, tags != 0)
                return contents
    if np.any(node_markers > 1):  # Triangle itself marks the boundary with 1
        contents.leave_out("markers of nodes", remedy="Let Triangle write its edges, with -e.")
    return contents


def _open(source: Source, suffix: str) -> Numbers | None:
    name = Path(source.name)
    path = source.beside(name.stem + (suffix.upper() if name.suffix.isupper() else suffix))
    if path is None:
        return None
    what = f"rows in {path.name}"
    return Numbers(what, parse(without_comments(Source(path).data, b"#"), what))


def _vertices(numbers: Numbers) -> list[np.ndarray]:
    """Take the vertices' numbers, coordinates and markers."""
    count, dim, attributes, marked = numbers.row("int", 4)
    if dim == 3:
        raise volume_mesh("TetGen's")
    ids, points, _, markers = numbers.table(
        count, _ID, ("real", 2), ("real", attributes), ("int", marked)
    )
    return [ids, points, markers]
