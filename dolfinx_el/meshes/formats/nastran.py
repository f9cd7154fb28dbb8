"""Nastran's bulk data. The elements' property numbers are their groups."""

import re

import numpy as np

from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source

_READ = rb"CTRIA[36R]|CTRI?AX6|CQUAD[489R]"
_SURFACES = rb"(?i:C(?:TRI|TRA|QUAD|QDX|PLST)\w*\*?|INCLUDE|=+)"


def read_nastran(source: Source) -> Contents:
    """Read a mesh, unless it has cards that meshio would pass over."""
    if found := re.search(rb"\n(?!(?:%b)[ ,])(%b)" % (_READ, _SURFACES), source.data):
        raise ValueError(
            f"it has Nastran's {found[1].decode()} cards, which meshio skips. {AS_GMSH}"
        )
    if not source.has(rb"BEGIN BULK"):  # as Gmsh writes them
        source.data = b"BEGIN BULK\n" + source.data
    mesh = load(source, "nastran", "r")
    if np.any(mesh.point_data.pop("nastran:ref", 0)) and source.has(rb"\nCORD[12]"):
        raise ValueError("its nodes are in local coordinate systems. Export them in the basic one.")
    contents = contents_of(mesh)
    if source.has(rb"\n(?:SET\d?|PLOTEL|CONROD)\b"):
        contents.leave_out("SET, PLOTEL and CONROD cards")
    return contents
