"""Wavefront's .obj files. The faces after each `g` are a group, numbered from 0."""

import re

from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import check_ending, contents_of, load
from dolfinx_el.meshes.source import Source, decoded


def read_obj(source: Source) -> Contents:
    """Read the faces."""
    check_ending(source)
    if source.has(rb"\nf[ \t][^\n-]*-"):
        raise ValueError(f"it is an OBJ file that counts its vertices backwards. {AS_GMSH}")
    contents = contents_of(load(source, "obj", "r"))
    groups = re.findall(rb"\n[ \t]*g(?=\s)([^\n]*)", b"\n" + source.data)
    names = [decoded(name.strip()) for name in groups]
    contents.names = {(2, number): name for number, name in enumerate(names) if name}
    if source.has(rb"\nl[ \t]"):
        contents.leave_out("lines")
    if any(
        len(set(re.findall(rb"\n%b[ \t].*" % key, source.data))) > 1 for key in (b"o", b"usemtl")
    ):
        contents.leave_out("names of objects and materials")
    return contents
