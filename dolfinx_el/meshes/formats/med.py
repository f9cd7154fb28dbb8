"""Salome's MED files. Each element has a family, and each family lists the groups that it is in.

The keys in the HDF5 file are French: ENS_MAA holds the meshes, NOE the nodes, MAI the elements,
FAS the families and CHA the fields.
"""

from typing import Any

import numpy as np

from dolfinx_el.meshes import from_meshio
from dolfinx_el.meshes.contents import Block, Contents
from dolfinx_el.meshes.messages import damaged, left_out, unsupported, volume_mesh_error
from dolfinx_el.meshes.source import Source, decoded, open_hdf5

_SHAPES = {"PO1": "vertex", "SE": "line", "TR": "triangle", "QU": "quad", "POG": "polygon"}


def read_med(source: Source) -> Contents:
    """Read the first step of a file's one mesh.

    Every family keeps its number. A group that is exactly one family shares its number. Any other
    group gets a number below all families', because the lowest number wins in the mesh's tags.
    """
    with source.on_disk() as path, open_hdf5(path) as file:
        meshes = list(file["ENS_MAA"])
        if len(meshes) != 1:
            raise ValueError(f"it holds the MED meshes {meshes}. Export one of them alone.")
        mesh = file["ENS_MAA"][meshes[0]]
        dim = int(mesh.attrs["ESP"])
        step = mesh if "NOE" in mesh else mesh[min(mesh, default="NOE")]
        if "COO" not in step["NOE"]:
            raise unsupported("is a structured MED grid")
        listed = step.get("FAS") or file.get(f"FAS/{meshes[0]}") or {}
        families, node_families = (_families(listed.get(key, {})) for key in ("ELEME", "NOEUD"))
        contents = Contents(step["NOE/COO"][()].reshape(dim, -1).T)
        elements = [_elements(kind, group) for kind, group in step.get("MAI", {}).items()]
        has_fields = bool(file.get("CHA"))
        contents.warnings += left_out("MED entities", sorted(set(step) - {"NOE", "MAI", "FAS"}))
    if has_fields and all(tags is None for _, tags in elements):
        return from_meshio.read(source, "med")  # meshio writes group numbers as a field.

    names = sorted({name for groups in families.values() for name in groups})
    lowest = min([0, *(int(tags.min(initial=0)) for _, tags in elements if tags is not None)])
    for block, tags in elements:
        if tags is None:
            contents.blocks.append(block)
            continue
        contents.blocks += block.tagged(tags, (tags != 0) | (not names))
        for number, name in enumerate(names, start=lowest - len(names)):
            members = [family for family, own in families.items() if name in own]
            chosen = np.isin(tags, members)
            if not chosen.any():
                continue
            if len(members) == 1 and members[0] and families[members[0]] == [name]:
                contents.names[block.dim, members[0]] = name
            else:
                contents.blocks.append(block.in_group(number, chosen))
                contents.names[block.dim, number] = name
    lost = sorted({name for own in node_families.values() for name in own} - set(names))
    contents.warnings += left_out("groups of nodes", lost, "Make them groups of edges.")
    return contents


def _elements(kind: str, group: Any) -> tuple[Block, np.ndarray | None]:
    """Return the elements of one type, and their families."""
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if shape is None:
        raise volume_mesh_error(f"MED's {kind}")
    if shape == "polygon":
        return Block(shape, np.zeros((1, 1), int)), None  # One is enough to refuse the mesh.
    nodes = group["NOD"][()]
    width = int(kind[2])
    tags = group["FAM"][()] if "FAM" in group else None
    if nodes.size % width or (tags is not None and len(tags) * width != nodes.size):
        raise damaged(f"its arrays for {kind} differ in length")
    return Block(shape, nodes.reshape(width, -1).T - 1), tags


def _families(listed: Any) -> dict[int, list[str]]:
    """Return the names of the groups of each family that is in any."""
    return {
        int(family.attrs["NUM"]): [
            decoded(name.tobytes().partition(b"\0")[0].strip())
            for name in family["GRO/NOM"][()].view(np.uint8).reshape(-1, 80)
        ]
        for family in listed.values()
        if "GRO" in family
    }
