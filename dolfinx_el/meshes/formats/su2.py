"""SU2's text files: lines of `KEYWORD= value`, some of which count the rows that follow."""

import itertools
import re

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.meshes.contents import Block, Contents
from dolfinx_el.meshes.messages import damaged, high_order_error, left_out, volume_mesh_error
from dolfinx_el.meshes.number_tables import parse, parse_lines, without_comments
from dolfinx_el.meshes.source import Source, decoded

_ELEMENTS = {1: ("vertex", 1), 3: ("line", 2), 5: ("triangle", 3), 9: ("quad", 4)}
_ELEMENTS |= {21: ("line", 3), 22: ("triangle", 6), 23: ("quad", 8), 28: ("quad", 9)}
# Keywords for zones, angles of attack, periodicity and free-form deformation boxes.
_NO_MESH_DATA = rb"[NI]ZONE|AO[AS]_OFFSET|N?PERIODIC|SEND_TO|FFD_|BSPLINE_"


def read_su2(source: Source) -> Contents:
    """Read a mesh of one zone. Its markers are groups of facets, and its cells are group 0."""
    contents = Contents()
    dim = 2
    expected = 0
    unknown = []
    markers: list[tuple[str, list[Block]]] = []
    text = b"\n" + without_comments(source.data, b"%")
    preamble, *parts = re.split(rb"\n[ \t]*([^\d\s=][^=\n]*)=(.*)", text)
    if preamble.strip():
        remedy = "Start comments with %."
        contents.warnings += left_out("lines before the first keyword", remedy=remedy)
    for word, value, body in itertools.batched(parts, 3):
        keyword = word.strip().upper()
        value = value.strip()
        has_cells, has_nodes = bool(contents.blocks), bool(contents.points.size)
        if (keyword == b"NELEM" and has_cells) or (keyword == b"NPOIN" and has_nodes):
            raise ValueError("it is an SU2 mesh of several zones. Save each in a file of its own.")
        if keyword == b"NDIME":
            dim = _count(value)
        elif keyword == b"NPOIN":
            contents.points = _points(body, _count(value), dim)
        elif keyword == b"NELEM":
            contents.blocks = [block.in_group(0) for block in _elements(body, _count(value))]
        elif keyword == b"NMARK":
            expected = _count(value)
        elif keyword == b"MARKER_TAG":
            markers.append((decoded(value), []))
        elif keyword == b"MARKER_ELEMS" and markers:
            markers[-1][1].extend(_elements(body, _count(value)))
            expected -= 1
        elif not re.match(_NO_MESH_DATA, keyword):
            unknown.append(decoded(keyword[:40]))
        if keyword in (b"NDIME", b"NMARK", b"MARKER_TAG") and body.strip():
            raise damaged(f"rows follow its {keyword.decode()}, where a keyword belongs")
    contents.warnings += left_out("unknown keywords", unknown, "Check their spelling.")
    if expected > 0:
        raise damaged("it holds fewer markers than it counts")

    # A marker whose tag is a number keeps it. A named marker takes the next free number.
    numbers = {name: int(name) for name, _ in markers if re.fullmatch(r"0|-?[1-9][0-9]{0,8}", name)}
    taken = set(numbers.values())
    number = 0
    for name, blocks in markers:
        if name not in numbers:
            number += 1
            while number in taken:
                number += 1
            numbers[name] = number
            contents.names[1, number] = name
            taken.add(number)
        number = numbers[name]
        contents.blocks += [block.in_group(number) for block in blocks]
    return contents


def _count(value: bytes) -> int:
    if not (found := re.match(rb"\d{1,18}\b", value)):
        raise damaged(f"{decoded(value[:20])!r} stands where a count belongs")
    return int(found[0])


def _points(text: bytes, count: int, dim: int) -> FloatArray:
    """Read rows of up to five numbers, which start with the coordinates."""
    values = parse(text, "nodes")
    if dim not in (2, 3) or not count or len(values) not in range(dim * count, 6 * count, count):
        raise damaged(f"it counts {count} nodes, but holds another number")
    return values.reshape(count, -1)[:, :dim]


def _elements(text: bytes, count: int) -> list[Block]:
    """Read lines of a type, nodes and perhaps the element's own number."""
    values, lengths = parse_lines(text, "elements", np.int64)
    starts = lengths.cumsum() - lengths
    blocks = []
    for kind in np.unique(values[starts]).tolist():
        if kind in (10, 12, 13, 14, 24, 25, 26, 27, 29):
            raise volume_mesh_error(f"SU2's element type {kind}")
        if kind in (68, 69, 70):  # VTK's Lagrange cells, as Gmsh writes them
            raise high_order_error("SU2")
        shape, width = _ELEMENTS.get(kind, ("", -9))
        rows = values[starts] == kind
        if (wrong := np.setdiff1d(lengths[rows] - 1, [width, width + 1])).size:
            raise damaged(f"it has an element of type {kind} with {wrong[0]} numbers")
        blocks.append(Block(shape, values[starts[rows, None] + 1 + np.arange(width)]))
    if len(lengths) != count:
        raise damaged(f"it counts {count} elements, but holds another number")
    return blocks
