"""AVS's UCD files. The elements' materials are their groups."""

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_avs(source: Source) -> Contents:
    """Read a text file."""
    return contents_of(load(source, "avsucd", "r"))
