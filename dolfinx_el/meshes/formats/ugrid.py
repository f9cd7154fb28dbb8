"""AFLR's .ugrid files. The faces' surface numbers are their groups."""

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.number_tables import parse
from dolfinx_el.meshes.source import Source


def read_ugrid(source: Source) -> Contents:
    """Read the faces. A plane grid lists its boundary edges after them, where meshio stops."""
    mesh = load(source, "ugrid")
    integers = 7 + sum(cells.data.size + len(cells) for cells in mesh.cells)
    if b"\0" in source.data[:28]:
        size = mesh.cells[0].data.itemsize if mesh.cells else 4
        spare = (len(source.data) - mesh.points.nbytes) // size - integers - 4  # Fortran's marks
    else:
        spare = len(parse(source.data, "nodes and elements")) - mesh.points.size - integers
    contents = contents_of(mesh)
    if spare > 1:
        contents.leave_out("boundary edges and other records after the faces")
    return contents
