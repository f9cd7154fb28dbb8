"""Read a mesh file on one rank and distribute it."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_el.arrays import IntArray
from dolfinx_el.meshes.formats import read_contents
from dolfinx_el.meshes.mesh_data import MeshData
from dolfinx_el.meshes.planar_mesh import PlanarMesh, triangulate
from dolfinx_el.parallel import collective


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a planar triangle mesh and its groups. Collective; only rank 0 opens the file.

    Args:
        path: A Gmsh (2.2 or 4.1, text or binary) or XDMF file, or another that meshio reads.
        comm: The ranks that share the mesh.

    Returns:
        The mesh, in double precision, with two coordinates and ghost cells across shared facets,
        and its groups of facets and cells.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or holds anything but a planar, manifold triangle mesh.

    Warns:
        UserWarning: If curved triangles were straightened, coincident nodes leave a hidden wall,
            tagged lines are not edges of the mesh, or all named groups are empty.
    """
    members: dict[int, IntArray] = {dim: np.empty((0, dim + 2), np.int64) for dim in (1, 2)}
    whole = PlanarMesh(np.empty((0, 2)), np.empty((0, 3), np.int64), members, [])
    names: dict[tuple[int, int], str] = {}
    with collective(comm):
        if comm.rank == 0:
            whole, names = _load(Path(path).expanduser())
    numbers = {dim: np.unique(rows[:, -1]).tolist() for dim, rows in whole.members.items()}
    numbers, names, doubts = comm.bcast((numbers, names, whole.doubts))
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)

    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,), dtype=np.float64)
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, whole.cells, element, whole.points, partitioner)
    mesh.topology.create_connectivity(1, 2)
    layers = {dim: _distribute(mesh, dim, rows) for dim, rows in whole.members.items()}
    return MeshData(str(path), mesh, layers, numbers, names)


def _load(path: Path) -> tuple[PlanarMesh, dict[tuple[int, int], str]]:
    """Return the file's mesh and group names, with the file named in any error."""
    try:
        contents = read_contents(path)
        return triangulate(contents), contents.names
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}") from error
    except OSError as error:
        raise type(error)(
            f"Cannot read the mesh {path}: {error}. Check the path and the permissions."
        ) from error


def _distribute(mesh: dolfinx.mesh.Mesh, dim: int, rows: IntArray) -> list[dolfinx.mesh.MeshTags]:
    """Return tags with each entity's first group, its second, and so on: at least one layer.

    Args:
        mesh: The distributed mesh.
        dim: The entities' dimension.
        rows: `PlanarMesh.members[dim]` on rank 0, and no rows elsewhere.
    """
    _, first, entity = np.unique(rows[:, :-1], axis=0, return_index=True, return_inverse=True)
    depth = np.arange(len(rows)) - first[entity.ravel()]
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
