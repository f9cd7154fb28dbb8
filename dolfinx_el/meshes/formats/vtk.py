"""VTK's unstructured grids, as XML (.vtu) and in the legacy format (.vtk)."""

import re

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import check_ending, contents_of, load
from dolfinx_el.meshes.source import Source


def read_vtu(source: Source) -> Contents:
    """Read a file of one piece. Of several, meshio would keep only the last."""
    pieces = len(re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*[1-9]", source.data))
    if pieces > 1:
        raise ValueError(
            f"it is a VTU file of {pieces} pieces. Join them (in ParaView: Clean to Grid), and "
            "save the result as one piece."
        )
    return contents_of(load(source, "vtu"))


def read_vtk(source: Source) -> Contents:
    """Read a legacy file."""
    if re.search(rb"DATASET\s+(?:STRUCTURED|RECTILINEAR)", source.data[:1000]):
        raise ValueError(
            "it is a structured VTK grid, but the elements need triangles. In ParaView, apply "
            "Tetrahedralize and save a .vtu file."
        )
    check_ending(source)
    return contents_of(load(source, "vtk"))
