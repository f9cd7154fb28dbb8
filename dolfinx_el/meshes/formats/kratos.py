"""Kratos's .mdpa files."""

import re

from dolfinx_el.meshes.contents import AS_GMSH, Contents, Numbering
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.number_tables import parse, whole
from dolfinx_el.meshes.source import Source


def read_kratos(source: Source) -> Contents:
    """Read a model part. meshio takes its nodes to be numbered in order, and keeps no groups."""
    mesh = load(source, "mdpa", "rb")
    lists = re.findall(rb"(?s)Begin Nodes[^\n]*(.*?)End Nodes", source.data)
    if len(lists) > 1:
        raise ValueError(f"it is a Kratos model with several lists of nodes. {AS_GMSH}")
    if lists:
        numbering = Numbering(whole(parse(lists[0], "nodes")[::4], "nodes"))
        for cells in mesh.cells:
            cells.data = numbering.find(cells.data + 1)
    contents = contents_of(mesh)
    if (
        source.has(rb"Begin (?:SubModelPart|Conditions|Mesh)")
        or source.data.count(b"Begin Prop") > 1
    ):
        contents.leave_out("sub-model parts, conditions and properties")
    return contents
