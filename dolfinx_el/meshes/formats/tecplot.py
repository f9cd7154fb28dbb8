"""Tecplot's text files. meshio reads the first zone only."""

import re

from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_tecplot(source: Source) -> Contents:
    """Read a mesh of one zone, which only boundaries and later time steps may follow."""
    zones = re.findall(rb"(?i)\n[ \t]*ZONE\b.*(?:\n[ \t]*[A-Z,].*)*", b"\n" + source.data)
    if not zones:
        raise ValueError(f"it has no ZONE, so it is cut off or not a Tecplot text file. {AS_GMSH}")
    others = [z for z in zones[1:] if not re.search(rb"(?i)CONNECTIVITYSHAREZONE|FECONNECT", z)]
    if any(b"LINESEG" not in zone.upper() for zone in others):
        raise ValueError(
            f"it is a Tecplot file of {len(zones)} zones. Join them (in ParaView: Merge Blocks), "
            "and save the result as a VTU file."
        )
    contents = contents_of(load(source, "tecplot", "r"))
    if others:
        contents.leave_out("zones of lines")
    return contents
