"""Geomview's .off files, which have no groups."""

import re

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import check_ending, contents_of, load
from dolfinx_el.meshes.source import Source


def read_off(source: Source) -> Contents:
    """Read the faces."""
    check_ending(source)
    if found := re.match(rb"OFF[ \t]+(?=\d)", source.data):  # Gmsh puts the counts on this line
        source.data = b"OFF\n" + source.data[found.end() :]
    return contents_of(load(source, "off", "r"))
