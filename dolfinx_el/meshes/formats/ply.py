"""Stanford's .ply files. An integer property of the faces gives their groups."""

import re

from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_ply(source: Source) -> Contents:
    """Read the faces."""
    header = source.data[: source.data.find(b"end_header")]
    if others := set(re.findall(rb"\nelement\s+(\w+)\s+[1-9]", header)) - {b"vertex", b"face"}:
        raise ValueError(
            f"it has PLY's {min(others).decode()} elements, which meshio lacks. {AS_GMSH}"
        )
    return contents_of(load(source, "ply", "rb"))
