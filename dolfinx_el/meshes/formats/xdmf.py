"""XDMF files.

meshio reads files of one grid. DOLFINx writes each set of tags as a further grid on the same
points, so the grids go to meshio one at a time.
"""

import tempfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio

from dolfinx_el.meshes.formats.from_meshio import contents_of, understood
from dolfinx_el.meshes.planar_mesh import Contents


def read_xdmf(path: Path) -> Contents:
    """Read the first mesh of an XDMF file, with the tags that directly follow it."""
    with tempfile.TemporaryDirectory() as folder, understood("XDMF"):
        root = ElementTree.parse(path).getroot()
        _prepare_arrays(root, path.resolve().parent, Path(folder))
        first, *others = root.iterfind(".//Grid[Topology]")
        (geometry,) = first.findall("Geometry")
        contents = _read_grid(first, geometry, Path(folder))
        for grid in others:
            if grid.find("Geometry") is not None:
                break  # a second mesh
            contents.blocks.extend(_read_grid(grid, geometry, Path(folder)).blocks)
        return contents


def _prepare_arrays(root: Element, source: Path, folder: Path) -> None:
    """Make the arrays readable from `folder`, and those given as text in full precision."""
    for number, item in enumerate(root.iter("DataItem")):
        if item.get("Format") == "XML":
            item.set("Precision", "8")
        elif item.get("Format") == "HDF":
            name, _, dataset = (item.text or "").strip().rpartition(":")
            (folder / f"{number}.h5").symlink_to((source / name).resolve(strict=True))
            item.text = f"{number}.h5:{dataset}"
        elif item.get("Format") == "Binary":
            item.text = str(source / (item.text or "").strip())
    for topology in root.iterfind(".//Topology[@TopologyType='PolyLine']"):
        topology.set("TopologyType", "Polyline")


def _read_grid(grid: Element, geometry: Element, folder: Path) -> Contents:
    root = Element("Xdmf", Version="3.0")
    alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    alone.extend([geometry, *grid.findall("Topology"), *grid.findall("Attribute[@Center='Cell']")])
    alone.extend(item for item in grid.findall("Information") if (item.text or "").strip())
    ElementTree.ElementTree(root).write(folder / "grid.xdmf")
    return contents_of(meshio.xdmf.read(folder / "grid.xdmf"))
