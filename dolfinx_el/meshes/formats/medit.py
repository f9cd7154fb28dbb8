"""Medit's files, in text (.mesh) or binary (.meshb). The elements' references are their groups."""

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_medit(source: Source) -> Contents:
    """Read a mesh of first order."""
    if source.name.lower().endswith("b"):
        return contents_of(load(source, "medit"))
    if source.has(rb"TrianglesP\d") or source.has(rb"QuadrilateralsQ\d"):
        raise ValueError(
            "it is a Medit mesh of second or higher order, which meshio cannot read. Save it at "
            "first order (gmsh -order 1), or as a Gmsh file."
        )
    return contents_of(load(source, "medit", "r"))
