"""Checkpoints that do not depend on the partition, nor on how cells and vertices are numbered.

A cell is known by its corners in sorted order, and a field by its values at that cell's nodes.
A curved cell adds its edges' bulges. Its fields are taken on the straight cell with the same
corners and DOFs, where they are polynomials, so that the nodes hold them exactly.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap, straightened
from dolfinx_el.output import cellwise
from dolfinx_el.output.checkpoint_file import Header, read_table, write_table
from dolfinx_el.output.files import PathLike, shared_path
from dolfinx_el.output.row_lookup import look_up
from dolfinx_el.parallel import anywhere, collective, concatenated
from dolfinx_el.spaces.function_space import FunctionSpace

_SAME_BULGE = 1e-10  # of an edge's length


class State(Protocol):
    """What a checkpoint saves and restores.

    A name that begins with "optional " may be missing from the file or from the state. So a state
    can grow, and still read its older files.
    """

    clock: dict[str, float]
    """Numbers such as the time, the step count and the step size. Reading assigns it last."""

    @property
    def fields(self) -> Mapping[str, fem.Function]:
        """Functions on one mesh. Reading fills them in place."""


def write_checkpoint(path: PathLike, state: State) -> None:
    """Save a state in one file. A run that dies meanwhile leaves the previous file whole.

    Args:
        path: Any file name. Missing folders are created.
        state: A time-dependent problem, or any object with `fields` and `clock`.

    Raises:
        ValueError: If a field is not finite, so that a failed run keeps its last good checkpoint.
        OSError: If the file cannot be written.
    """
    fields, mesh = _fields_and_mesh(state)
    comm = mesh.comm
    owned = mesh.topology.index_map(2).size_local
    path = shared_path(comm, path)
    with collective(comm):
        clock = {k: int(v) if isinstance(v, Integral) else float(v) for k, v in state.clock.items()}

    cell_map = CellMap.of(mesh, ghosts=True)
    corners, bulges, order = _sorted_cells(cell_map)
    is_quadratic = cell_map.is_quadratic
    columns, entries = [corners, bulges] if is_quadratic else [corners], []
    for name, u in fields.items():
        with straightened(mesh):
            values = cellwise.nodal_values(u)
            degree = cellwise.degree_of(u)
        if anywhere(comm, ~np.isfinite(values)):
            raise ValueError(f"The field '{name}' is not finite, so {path} was not written.")
        np.put_along_axis(values, _node_positions(order, degree), values.copy(), axis=1)
        columns.append(values.reshape(len(values), math.prod(values.shape[1:])))
        entries.append({"name": name, "degree": degree, **_kind(u)})
    header = {"clock": clock, "fields": entries} | ({"bulges": True} if is_quadratic else {})
    # Straight cells keep version 1, which earlier releases can read too.
    write_table(comm, path, 2 if is_quadratic else 1, header, np.hstack(columns)[:owned])


def read_checkpoint(path: PathLike, state: State) -> None:
    """Restore a state, on any number of ranks. After an error the state is as it was.

    Args:
        path: A file from `write_checkpoint`.
        state: An object with the same fields and elements, on a mesh of the same triangles, which
            are curved in the same way.

    Raises:
        ValueError: If the checkpoint belongs to another mesh, other fields or other elements.
        OSError: If the file is missing, damaged, not a checkpoint, or of a later format.
    """
    fields, mesh = _fields_and_mesh(state)
    path = shared_path(mesh.comm, path)
    header, table = read_table(mesh.comm, path)
    header = _migrated(header, fields)
    with collective(mesh.comm):
        _check_fit(path, header, state, mesh)
    corners, bulges, order = _sorted_cells(CellMap.of(mesh, ghosts=True))
    rows, found = look_up(mesh.comm, table, corners)
    if anywhere(mesh.comm, ~found):
        raise ValueError(
            f"The checkpoint {path} belongs to a different mesh: it has as many cells, but not the "
            "same ones. Create or read the mesh exactly as the first run did."
        )
    # A row has six columns of corners, perhaps six of bulges, and from `start` on the fields.
    saved_bulges, start = (rows[:, 6:12], 12) if header.get("bulges") else (0, 6)
    _check_curvature(path, mesh, corners, bulges - saved_bulges)

    for entry in header["fields"]:
        positions = _node_positions(order, entry["degree"])
        components = math.prod(entry["shape"])
        nodes = positions.shape[1]
        values = rows[:, start : start + nodes * components].reshape(-1, nodes, components)
        values = np.take_along_axis(values, positions, axis=1)
        if entry["name"] in fields:
            with straightened(mesh):
                cellwise.set_nodal_values(fields[entry["name"]], entry["degree"], values)
        start += nodes * components
    state.clock = header["clock"]


def _migrated(header: Header, fields: Mapping[str, fem.Function]) -> Header:
    """Return a header in which a run's third stage is optional.

    The runs of releases 0.1 to 0.3 kept one stage more than today's schemes need.
    """
    entries = [
        entry | {"name": f"optional {entry['name']}"}
        if entry["name"].endswith(" at stage 2") and entry["name"] not in fields
        else entry
        for entry in header["fields"]
    ]
    return header | {"fields": entries}


def _fields_and_mesh(state: State) -> tuple[dict[str, fem.Function], Mesh]:
    if not all(isinstance(getattr(state, name, None), Mapping) for name in ("fields", "clock")):
        raise TypeError(
            f"Expected a state with the dictionaries `fields` and `clock`, not "
            f"{type(state).__name__}. Use types.SimpleNamespace(fields={{'u': u}}, clock={{}})."
        )
    fields = dict(sorted(state.fields.items()))
    return fields, cellwise.common_mesh(list(fields.values()))


def _kind(u: fem.Function) -> Header:
    """Describe a function's space, but not its basis, on which the stored values do not depend."""
    space = u.function_space
    element = u.ufl_element()
    if isinstance(space, FunctionSpace):
        name = space.family.name
    else:
        scalar = element.sub_elements[0] if element.sub_elements else element
        family = f"custom ({scalar.dim} DOFs)" if scalar.is_custom_element else scalar.family_name
        name = f"{'discontinuous ' * scalar.discontinuous}{family} {scalar.degree}"
    return {"element": "symmetric " * element.is_symmetric + name, "shape": list(u.ufl_shape)}


def _check_fit(path: Path, header: Header, state: State, mesh: Mesh) -> None:
    def refuse(what: str, saved: object, given: object) -> ValueError:
        return ValueError(
            f"The checkpoint {path} has {what}: {saved}, where this run has {given}. Set the "
            "problem up as the first run did."
        )

    saved = {entry["name"]: entry for entry in header["fields"]}
    if _required(saved) != _required(state.fields):
        raise refuse("other fields", sorted(saved), sorted(state.fields))
    for name, u in state.fields.items():
        for key, value in _kind(u).items():
            if name in saved and saved[name][key] != value:
                raise refuse(f"another {key} for '{name}'", saved[name][key], value)
    if not header["clock"].keys() >= _required(state.clock):
        raise refuse("another clock", sorted(header["clock"]), sorted(state.clock))
    cells = mesh.topology.index_map(2).size_global
    if header["cells"] != cells:
        raise refuse("a different mesh", f"{header['cells']} cells", cells)


def _check_curvature(path: Path, mesh: Mesh, corners: FloatArray, gaps: FloatArray) -> None:
    """Refuse a mesh whose bulges differ from the saved ones by these gaps, shape (cells, 6)."""
    corners = corners.reshape(-1, 3, 2)
    gaps = gaps.reshape(-1, 3, 2)
    lengths = np.linalg.norm(CellMap.from_nodes(corners).chords(), axis=2)
    noise = _SAME_BULGE * lengths + 1e-14 * np.abs(corners).max(axis=(1, 2))[:, None]
    differs = (np.linalg.norm(gaps, axis=2) > noise).any(axis=1)
    found = concatenated(mesh.comm, corners[differs][:1])
    if len(found):
        raise ValueError(
            f"The checkpoint {path} belongs to a different mesh: the cell with vertices "
            f"{found[0].tolist()} is not curved as it was. Read and curve the mesh exactly as the "
            "first run did."
        )


def _required(names: Iterable[str]) -> set[str]:
    return {name for name in names if not name.startswith("optional ")}


def _sorted_cells(cell_map: CellMap) -> tuple[FloatArray, FloatArray, IntArray]:
    """Sort each cell's corners by x and then y.

    Returns:
        The corners, shape (cells, 6); the bulges of the edges opposite them, of the same shape; and
        the corners' local numbers, shape (cells, 3).
    """
    corners = cell_map.corners() + 0.0  # turns −0 into 0, whose bits differ
    order = np.lexsort((corners[..., 1], corners[..., 0]))
    corners, bulges = (
        np.take_along_axis(vectors, order[..., None], axis=1).reshape(-1, 6)
        for vectors in (corners, cell_map.bulges())
    )
    return corners, bulges, order


def _node_positions(order: IntArray, degree: int) -> IntArray:
    """Return where the file keeps each local node, shape (cells, nodes, 1).

    With sorted corners a, b and c, the file has the nodes a + (i (b − a) + j (c − a)) / degree in
    rows of equal j.
    """
    x, y = cellwise.nodal_element(degree).basix_element.points.T
    steps = np.rint(degree * np.array([1 - x - y, x, y])).astype(int)
    i, j = steps[order[:, 1]], steps[order[:, 2]]
    return (j * (2 * degree + 3 - j) // 2 + i)[..., None]
