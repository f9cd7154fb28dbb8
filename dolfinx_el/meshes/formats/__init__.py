"""The mesh formats. Each is a row of `FORMATS`, read by its own module or through meshio."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from dolfinx_el.meshes import from_meshio
from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.formats import (
    abaqus,
    dolfin_xml,
    freefem,
    gmsh,
    med,
    medit,
    su2,
    triangle,
    via_meshio,
    xdmf,
)
from dolfinx_el.meshes.source import Source


class Format(NamedTuple):
    """A kind of mesh file.

    Attributes:
        name: What to call such a file.
        suffixes: Its usual suffixes, separated by spaces.
        read: Its reader or, for a format that is not read, the way to convert it.
        signature: A regular expression that matches near the start of such a file, and no other.
    """

    name: str
    suffixes: str
    read: Callable[[Source], Contents] | str
    signature: bytes | None = None


_PARAVIEW = "Open it in ParaView, apply Merge Blocks or Clean to Grid, and save a .vtu file."
_FLUENT = f"Give it the suffix .cas. {_PARAVIEW}"
_COMSOL = "Export it from COMSOL as a NASTRAN file (.nas)."
_GMSH = "Open it in Gmsh, and save a .msh file."
FORMATS = [
    Format("a Gmsh mesh", ".msh .msh2 .msh4", gmsh.read_gmsh, rb"(?m)^[ \t]*\$(MeshFormat|NOD)\s"),
    Format("a FreeFEM mesh", ".msh", freefem.read_freefem),
    Format("an XDMF file", ".xdmf .xmf", xdmf.read_xdmf, rb"<Xdmf\b"),
    Format("a DOLFIN XML file", ".xml", dolfin_xml.read_dolfin_xml, rb"<dolfin\b"),
    Format("a mesh of Triangle", ".ele .node .poly .edge", triangle.read_triangle),
    Format("an SU2 mesh", ".su2", su2.read_su2, rb"(?m)^[ \t]*NDIME[ \t]*="),
    Format("a MED file", ".med", med.read_med),
    Format("an Abaqus input file", ".inp", abaqus.read_abaqus, rb"(?im)^ *\* *NODE\s*?[,\n]"),
    Format("a VTU file", ".vtu", via_meshio.read_vtu, rb"<VTKFile[^>]*[\"']UnstructuredGrid"),
    Format("VTK's polygonal data", ".vtp", _PARAVIEW, rb"DATASET POLYDATA|<PolyData\b"),
    Format("a legacy VTK file", ".vtk", via_meshio.read_vtk),
    Format("a Medit mesh", ".mesh", medit.read_medit, rb"MeshVersionFormatted"),
    Format("a binary Medit mesh", ".meshb", lambda file: from_meshio.read(file, "medit")),
    Format("a Netgen mesh", ".vol", via_meshio.read_netgen),
    Format("Nastran bulk data", ".bdf .nas .fem", via_meshio.read_nastran, rb"(?m)^BEGIN BULK"),
    Format("an Exodus file", ".e .exo .ex2", via_meshio.read_exodus),
    Format("a Tecplot file", ".tec .dat", via_meshio.read_tecplot),
    Format("a Kratos model", ".mdpa", via_meshio.read_kratos),
    Format("a PERMAS model", ".dato .post", via_meshio.read_permas),
    Format("an AVS UCD file", ".avs", lambda file: from_meshio.read(file, "avsucd", "r")),
    Format("an AFLR grid", ".ugrid", via_meshio.read_ugrid),
    Format("a FLAC3D grid", ".f3grid", via_meshio.read_flac3d),
    Format("a MOAB file", ".h5m", via_meshio.read_moab),
    Format("an HMF file", ".hmf", via_meshio.read_hmf),
    Format("an OBJ file", ".obj", via_meshio.read_obj),
    Format("an OFF file", ".off", via_meshio.read_off),
    Format("a PLY file", ".ply", via_meshio.read_ply),
    Format("an STL file", ".stl", via_meshio.read_stl),
    Format("an ANSYS Fluent mesh", ".cas", _FLUENT, rb"\A\s*\(\d+[ \t(]"),
    Format("a COMSOL mesh", ".mphtxt .mphbin .mph", _COMSOL, rb"\A# Created by COMSOL"),
    Format("an MFEM mesh", "", "Save it with MFEM's Mesh::PrintVTK.", rb"\A\s*MFEM "),
    Format("a collection of VTK files", ".pvtu .pvd .vtm", _PARAVIEW),
    Format("a CGNS file", ".cgns", _GMSH),
    Format("an I-deas universal file", ".unv", _GMSH),
    Format("a Gambit neutral file", ".neu", _PARAVIEW, rb"GAMBIT NEUTRAL FILE"),
    Format("a bare HDF5 file", ".h5 .hdf5", "Name the .xdmf file that describes it."),
]


def read_contents(path: Path, mesh: Contents | None = None) -> Contents:
    """Return what a file holds.

    Args:
        path: The file.
        mesh: For a file of facet groups, the mesh that they belong to.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it cannot be understood. The message continues "Cannot read the mesh: ".
    """
    source = Source(path, mesh)
    kind = _identify(source)
    if isinstance(kind.read, str):
        raise ValueError(f"it is {kind.name}, a format that is not read. {kind.read}")
    return kind.read(source)


def _identify(source: Source) -> Format:
    """Return the format that fits both content and suffix, or else the content, or the suffix."""
    suffix = Path(source.name).suffix.lower()
    start = source.data[: 2**16]
    named = [kind for kind in FORMATS if suffix in kind.suffixes.split()]
    for kind in named + FORMATS:
        if kind.signature and re.search(kind.signature, start):
            return kind
    if named:
        return named[-1]
    known = {s for kind in FORMATS if callable(kind.read) for s in kind.suffixes.split()}
    raise ValueError(
        f"its suffix {suffix!r} is not that of a supported format. Use one of "
        f"{', '.join(sorted(known))}. (Mesh a .geo file with gmsh -2.)"
    )
