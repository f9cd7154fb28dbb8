"""Read a mesh file on one rank and distribute it."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.meshes.contents import Contents, group_numbers
from dolfinx_el.meshes.formats import read_contents
from dolfinx_el.meshes.mesh_data import MeshData
from dolfinx_el.meshes.planar_mesh import PlanarMesh, starts_of_runs, triangulate
from dolfinx_el.parallel import collective

type _Path = str | os.PathLike[str]


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    curved: bool = False,
) -> MeshData:
    """Read a planar triangle mesh and its groups. Collective; only rank 0 opens the files.

    Args:
        path: A file from Gmsh, FEniCS, FreeFEM, Triangle, SU2, Salome, Abaqus or another program
            that the manual lists. It may be zipped with gzip.
        comm: The ranks that share the mesh.
        facets: A second file with groups of facets, which replace those of the first.
        curved: Whether to keep curved edges. A file of second or higher order then gives a mesh
            of quadratic triangles. A file of first order always gives straight ones.

    Returns:
        The mesh, in double precision, with two coordinates and ghost cells across shared facets,
        and its groups of facets and cells.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is in a format that is not read, or holds
            anything but a planar, manifold triangle mesh.

    Warns:
        UserWarning: If groups were left out, curved triangles were straightened, or coincident
            nodes leave a hidden wall.
    """
    with collective(comm):
        planar = _load(path, facets, curved) if comm.rank == 0 else None
    shared = comm.bcast(planar and planar.empty())
    planar = planar or shared

    degree = planar.cells.shape[1] // 3
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,), dtype=np.float64)
    mesh = dolfinx.mesh.create_mesh(
        comm, planar.cells, element, planar.points, _partitioner(planar)
    )
    mesh.topology.create_connectivity(1, 2)
    layers = {dim: _distribute(mesh, dim, rows) for dim, rows in planar.members.items()}
    del planar
    with _naming_in_errors("the mesh", path):
        Triangulation(mesh)  # This raises ValueError on all ranks if a cell is degenerate.
    for message in shared.warnings:
        warnings.warn(f"{path}: {message}", stacklevel=2)
    return MeshData(str(path), mesh, layers, shared.numbers, shared.names)


def _load(path: _Path, facets: _Path | None, curved: bool) -> PlanarMesh:
    with _naming_in_errors("the mesh", path) as file:
        contents = read_contents(file)
        contents.check_nodes()
    if facets is not None and contents.of_dim(2):
        with _naming_in_errors("the facets", facets) as file:
            _replace_facets(contents, read_contents(file, contents), file.name)
    with _naming_in_errors("the mesh", path):
        return triangulate(contents, curved)


def _partitioner(planar: PlanarMesh) -> Callable[..., object]:
    """Return DOLFINx's partitioner, or one that leaves cells without neighbours on rank 0."""
    if planar.has_interior_edges:
        return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    # ParMETIS, which DOLFINx prefers if it has it, fails on a graph without edges.
    owners = np.zeros((len(planar.cells), 1), dtype=np.int32)
    return lambda *_: dolfinx.cpp.graph.AdjacencyList_int32(owners)


def _replace_facets(mesh: Contents, other: Contents, name: str) -> None:
    """Give a mesh the groups of lines that another file holds."""
    if not group_numbers(other.of_dim(1)):
        message = "it holds no groups of lines. Name the file with the facets' tags."
        raise ValueError(" ".join([message, *other.warnings]))
    lines = other.on_points_of(mesh, 1)
    if lines is None:
        raise ValueError(
            "its lines do not each end at one node of the mesh. Export both from the same mesh."
        )
    mesh.blocks = [block for block in mesh.blocks if block.dim != 1] + lines
    mesh.names = {key: name for key, name in mesh.names.items() if key[0] != 1}
    mesh.names |= {key: name for key, name in other.names.items() if key[0] == 1}
    mesh.warnings += [f"in {name}, {message}" for message in other.warnings]


@contextmanager
def _naming_in_errors(what: str, path: _Path) -> Iterator[Path]:
    """Yield the path, and add it to the message of any error."""
    file = Path(path).expanduser()
    try:
        with np.errstate(all="ignore"):  # A later check reports numbers that are not finite.
            yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {what} {file}: {error}") from error
    except OSError as error:
        raise type(error)(
            f"Cannot read {what} {file}: {error}. Check the path and the permissions."
        ) from error


def _distribute(mesh: dolfinx.mesh.Mesh, dim: int, rows: IntArray) -> list[dolfinx.mesh.MeshTags]:
    """Return one set of tags for each entity's first group, one for its second, and so on.

    Args:
        mesh: The distributed mesh.
        dim: The entities' dimension.
        rows: `PlanarMesh.members[dim]` on rank 0, and no rows elsewhere.
    """
    starts = starts_of_runs(rows[:, :-1])
    depth = np.arange(len(rows)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    layers = []
    for level in range(mesh.comm.bcast(int(depth.max(initial=0))) + 1):
        layer = rows[depth == level]
        vertices, values = dolfinx.io.distribute_entity_data(
            mesh, dim, np.ascontiguousarray(layer[:, :-1]), layer[:, -1].astype(np.int32)
        )
        entities = dolfinx.graph.adjacencylist(vertices)
        tags = dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, values)
        tags.name = "facet_tags" if dim == 1 else "cell_tags"
        layers.append(tags)
    return layers
