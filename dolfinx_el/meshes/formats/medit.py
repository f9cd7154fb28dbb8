"""Medit's text files: keywords, each with a count and rows that end in a reference number."""

import re

import numpy as np

from dolfinx_el.meshes.contents import Block, Contents
from dolfinx_el.meshes.messages import damaged, left_out, unsupported, volume_mesh_error
from dolfinx_el.meshes.number_tables import TableReader, parse, without_comments
from dolfinx_el.meshes.source import Source

_ELEMENTS = {"Edges": ("line", 2), "Triangles": ("triangle", 3), "Quadrilaterals": ("quad", 4)}
_ELEMENTS |= {f"EdgesP{k}": ("line", k + 1) for k in (2, 3, 4)}
_ELEMENTS |= {f"TrianglesP{k}": ("triangle", (k + 1) * (k + 2) // 2) for k in (2, 3, 4)}
_ELEMENTS |= {f"QuadrilateralsQ{k}": ("quad", (k + 1) ** 2) for k in (2, 3, 4)}
# These keywords guide a mesher, and hold neither cells nor groups.
_NO_MESH_DATA = (
    r"MeshVersionFormatted|End|Identifier|Geometry|Corners|Ridges|"
    r"(Required|Normal|Tangent|SubDomainFrom|(Vertex|Vertices|Edges?)OnGeometric)\w*"
)


def read_medit(source: Source) -> Contents:
    """Read a mesh of any order up to the fourth. Its references are the groups."""
    text = re.sub(rb'"[^"]*"', b"", without_comments(source.data, b"#"))
    _, *parts = re.split(rb"(?<!\S)([A-Z]\w+)", text)
    keywords = [word.decode() for word in parts[::2]]
    contents = Contents()
    dim = 0
    labels = np.empty(0)
    unknown = []
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword.endswith("Ordering"):
            raise unsupported(f"orders its nodes by its own table, {keyword}")
        if re.match("Tetra|Prism|Pyramid|Hexa", keyword) and body.strip() != b"0":
            raise volume_mesh_error(keyword.lower())
        if keyword not in ("Dimension", "Vertices", *_ELEMENTS):
            if not re.fullmatch(_NO_MESH_DATA, keyword) and body.strip() != b"0":
                unknown.append(keyword[:40])
            continue
        numbers = TableReader(keyword, parse(body, keyword))
        (count,) = numbers.row("int", 1)
        if keyword == "Dimension":
            dim = count
        elif keyword == "Vertices":
            if dim not in (2, 3) or len(contents.points):
                raise damaged("it needs a Dimension of 2 or 3, and then one list of Vertices")
            contents.points, labels = numbers.table(count, ("real", dim), ("real", 1))
        else:
            shape, width = _ELEMENTS[keyword]
            nodes, tags = numbers.table(count, ("int", width), ("int", 1))
            contents.blocks.append(Block(shape, nodes - 1, tags[:, 0]))
        numbers.finish()
    contents.warnings += left_out("unknown keywords", unknown, "Check their spelling.")
    if "End" not in keywords:
        contents.warnings.append("it lacks its last line, End, so it may be cut off.")
    if len(np.unique(labels)) > 1:
        contents.facet_warnings += left_out("references of nodes")
    return contents
