"""MOAB's .h5m files."""

import numpy as np

from dolfinx_el.meshes import hdf5
from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_moab(source: Source) -> Contents:
    """Read the elements. meshio takes the nodes to be numbered from 1, and keeps no sets."""
    with source.on_disk() as path, hdf5.opened(path, "tstt") as file:
        first = int(file["nodes/coordinates"].attrs.get("start_id", 1))
        has_groups = "sets/list" in file or any(
            set(elements.get("tags", ())) - {"GLOBAL_ID"} for elements in file["elements"].values()
        )
    mesh = load(source, "h5m")
    for cells in mesh.cells:
        cells.data = cells.data.astype(np.int64) - (first - 1)
    contents = contents_of(mesh)
    if has_groups:
        contents.leave_out("sets and tags")
    return contents
