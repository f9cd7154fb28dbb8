"""Mesh file formats. meshio reads them all; these modules make up for what it drops or refuses."""

from pathlib import Path

from dolfinx_el.meshes.formats.gmsh import read_msh
from dolfinx_el.meshes.formats.other_formats import read_generic
from dolfinx_el.meshes.formats.xdmf import read_xdmf
from dolfinx_el.meshes.planar_mesh import Contents

_READERS = {".msh": read_msh, ".msh2": read_msh, ".msh4": read_msh}
_READERS |= {".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_contents(path: Path) -> Contents:
    """Return what a mesh file holds, choosing the format by its suffix.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it cannot be understood. The message continues "Cannot read the mesh: ".
    """
    with path.open("rb") as file:
        if not file.read(1):
            raise ValueError("the file is empty. Export the mesh again.")
    return _READERS.get(path.suffix.lower(), read_generic)(path)
