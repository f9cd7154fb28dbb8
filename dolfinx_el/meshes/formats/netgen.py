"""Netgen's .vol files. The indices of the boundaries and materials are their groups."""

import re

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source, decoded


def read_netgen(source: Source) -> Contents:
    """Read a mesh. Several indices often share a name, of which meshio would keep the last."""
    mesh = load(source, "netgen", "r")
    contents = contents_of(mesh)
    space = 3 if source.has(rb"dimension\s+3") else 2
    contents.names = {}
    for codim, section in enumerate([b"materials", b"bcnames", b"cd2names"]):
        if found := re.search(rb"\n%b\s+\d+[ \t\r]*((?:\n[ \t]*\d.*)*)" % section, source.data):
            for number, name in re.findall(rb"\n[ \t]*(\d+)[ \t]+(\S.*)", found[1]):
                contents.names[space - codim, int(number)] = decoded(name.strip())
    return contents
