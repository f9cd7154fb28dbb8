"""STL files, in text or binary. They have no groups but their solids."""

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import check_ending, contents_of, load
from dolfinx_el.meshes.source import Source


def read_stl(source: Source) -> Contents:
    """Read the triangles of all solids."""
    check_ending(source, rb"(?i)endsolid|\0")  # binary files have zeros; meshio checks their length
    contents = contents_of(load(source, "stl"))
    if source.data.count(b"endsolid") > 1:
        contents.leave_out("names of solids")
    return contents
