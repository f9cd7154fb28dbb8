"""meshio's own .hmf files."""

from dolfinx_el.meshes import hdf5
from dolfinx_el.meshes.contents import AS_GMSH, Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_hmf(source: Source) -> Contents:
    """Read a mesh. Of two blocks of one type, meshio would keep only the last."""
    with source.on_disk() as path, hdf5.opened(path, "domain/grid") as grid:
        types = [grid[key].attrs["TopologyType"] for key in grid if key.startswith("Topology")]
    if len(set(types)) < len(types):
        raise ValueError(f"it is an HMF file with several blocks of one type. {AS_GMSH}")
    return contents_of(load(source, "hmf"))
