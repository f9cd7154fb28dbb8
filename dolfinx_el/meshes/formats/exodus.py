"""Exodus II files, which need the package netCDF4."""

from dolfinx_el.meshes import hdf5
from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source

# The names of netCDF variables, which stand in the file as they are.
_GROUPS = {b"elem_ss1": "side sets", b"connect2": "names and numbers of element blocks"}


def read_exodus(source: Source) -> Contents:
    """Read the elements of all blocks."""
    if source.data.startswith(b"\x89HDF"):
        with source.on_disk() as path, hdf5.opened(path):
            pass
    mesh = load(source, "exodus")
    contents = contents_of(mesh)
    unnamed = {} if mesh.point_sets else {b"node_ns1": "node sets"}
    for variable, what in (_GROUPS | unnamed).items():
        if variable in source.data:
            contents.leave_out(what)
    return contents
