"""PERMAS's .dato and .post files."""

import re

from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import check_ending, contents_of, load
from dolfinx_el.meshes.source import Source


def read_permas(source: Source) -> Contents:
    """Read a mesh with one list of nodes. meshio keeps none of its sets."""
    check_ending(source, rb"\$FIN")
    if len(re.findall(rb"(?i)\$COOR", source.data)) > 1:
        raise ValueError(f"it is a PERMAS model with several lists of nodes. {AS_GMSH}")
    has_sets = source.has(rb"(?i)[EN]SET\b|\$SURFACE")
    source.data = re.sub(rb"(?i)\$[EN]SET\b[^$]*", b"", source.data)
    contents = contents_of(load(source, "permas", "r"))
    if has_sets:
        contents.leave_out("sets and surfaces")
    return contents
