"""VTK's XML files of one step: a binary .vtu piece for each rank, and a .pvtu file that joins them.

DOLFINx's own writer prints each number as text, which takes ten times as long.
"""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from dolfinx import fem, plot

from dolfinx_el.arrays import FloatArray

type Sections = Mapping[str, Mapping[str, np.ndarray]]  # arrays by their section and their name

_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


def sections_of(nodes: fem.FunctionSpace, functions: Sequence[fem.Function]) -> Sections:
    """Return this rank's arrays, for functions that lie in a nodal space or are cell data."""
    topology, types, points = plot.vtk_mesh(nodes)
    cells = topology.reshape(-1, 1 + nodes.dofmap.list.shape[1])[:, 1:].astype("<i8")
    owned = nodes.dofmap.index_map.size_local
    at_nodes = {u.name: _values(u)[:owned] for u in functions if u.ufl_element().degree}
    in_cells = {
        u.name: _values(u)[u.function_space.dofmap.list[: len(cells), 0]]
        for u in functions
        if not u.ufl_element().degree
    }
    offsets = cells.shape[1] * np.arange(1, len(cells) + 1, dtype="<i8")
    return {
        "Points": {"Points": points[:owned].astype("<f8")},
        "Cells": {"connectivity": cells.ravel(), "offsets": offsets, "types": types.astype("u1")},
        "PointData": at_nodes,
        "CellData": in_cells,
    }


def write_piece(path: Path, sections: Sections) -> None:
    """Write a .vtu file."""
    root = _root("UnstructuredGrid")
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    piece = SubElement(root[0], "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells))
    for section, arrays in sections.items():
        parent = SubElement(piece, section)
        for name, values in arrays.items():
            array = SubElement(parent, "DataArray", _attributes(name, values), format="binary")
            size = values.nbytes.to_bytes(8, "little")
            array.text = base64.b64encode(size + values.tobytes()).decode("ascii")
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_header(path: Path, sections: Sections, pieces: Sequence[str]) -> None:
    """Write a .pvtu file, for pieces that all have arrays like these."""
    root = _root("PUnstructuredGrid")
    for section in "Points", "PointData", "CellData":
        parent = SubElement(root[0], f"P{section}")
        for name, values in sections[section].items():
            SubElement(parent, "PDataArray", _attributes(name, values))
    for piece in pieces:
        SubElement(root[0], "Piece", Source=piece)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _root(kind: str) -> Element:
    root = Element(
        "VTKFile", type=kind, version="2.2", byte_order="LittleEndian", header_type="UInt64"
    )
    SubElement(root, kind)
    return root


def _attributes(name: str, values: np.ndarray) -> dict[str, str]:
    components = values.shape[1] if values.ndim > 1 else 1
    return {"type": _TYPES[values.dtype.str], "Name": name, "NumberOfComponents": str(components)}


def _values(u: fem.Function) -> FloatArray:
    """Return a row for each node. VTK's vectors have three components."""
    values = u.x.array.reshape(-1, u.function_space.dofmap.bs).astype("<f8", copy=False)
    return np.pad(values, [(0, 0), (0, int(u.ufl_shape == (2,)))])
