"""Write functions and time series for ParaView, keeping their full degree and their jumps."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import basix
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_el.output.bp import BPWriter
from dolfinx_el.output.cellwise import assign, degree_of, mesh_of_fields, name_of, nodal_function
from dolfinx_el.output.files import PathLike, shared_path
from dolfinx_el.output.pvd import PVDWriter
from dolfinx_el.parallel import collective

_WRITERS: dict[str, type[PVDWriter | BPWriter]] = {".pvd": PVDWriter, ".bp": BPWriter}
# The formats use these names for their own arrays, so a function cannot have them.
_RESERVED_NAMES = (
    *("step", "geometry", "connectivity", "types", "TIME"),
    *("NumberOfNodes", "NumberOfCells", "NumberOfEntities"),
    *("vtkGhostType", "vtkOriginalPointIds", "vtkOriginalCellIds"),
)


def write(path: PathLike, *functions: Expr, **named: Expr) -> Path:
    """Write functions and UFL expressions on one mesh for ParaView, with their degree and jumps.

    Args:
        path: A name that ends in .pvd (the default if it has no suffix) or .bp. Missing folders
            are created, and earlier output of that name is replaced.
        *functions: Each appears under its `name`. Repeated names become f, f_2, f_3 and so on.
        **named: Each appears under its keyword, as in `vorticity=ufl.curl(u)`.

    Returns:
        The path to open in ParaView.
    """
    with TimeSeries(path, *functions, append=False, **named) as series:
        series.write(0.0)
    return series.path


class TimeSeries:
    """A time series that ParaView can open after every step, even if the run is then killed.

    Args:
        path: As for `write`.
        *functions: As for `write`. Each step stores their values at that time.
        append: Whether to continue the series at `path`, if there is one. Its steps at or after
            the first time written now are dropped. Only a .pvd series can be continued.
        **named: As for `write`.

    Attributes:
        path: The path to open in ParaView.
    """

    def __init__(
        self, path: PathLike, *functions: Expr, append: bool = False, **named: Expr
    ) -> None:
        if isinstance(path, Expr):
            raise TypeError("The path comes first, as in write('flow.pvd', u, p).")
        fields = [*functions, *named.values()]
        names = [*map(name_of, functions), *named]
        mesh = mesh_of_fields(fields)
        self._comm = mesh.comm
        self.path = _with_known_suffix(shared_path(self._comm, path))
        # A file has one set of nodes for all its fields. Piecewise constants become cell data.
        degree = max(_stored_degree(u, mesh) for u in fields)
        self._sources = list(map(_padded_for_vtk, fields, names))
        self._copies = [
            nodal_function(mesh, degree if degree_of(u) else 0, source.ufl_shape)
            for u, source in zip(fields, self._sources, strict=True)
        ]
        with collective(self._comm):
            names = _distinct_names(names)
        for copy, name in zip(self._copies, names, strict=True):
            copy.name = name
        self._writer = _WRITERS[self.path.suffix](self.path, self._copies, append)
        self._last = -math.inf
        self._closed = False

    def write(self, t: float) -> None:
        """Add the functions' present values at time `t`, which must not precede the last."""
        with collective(self._comm):
            t = float(t)
            if self._closed:
                raise ValueError(f"The series {self.path} is closed. Write inside its with block.")
            if not math.isfinite(t):
                raise ValueError(f"The time must be finite, not {t}.")
            if t < self._last:
                raise ValueError(
                    f"The time {t} precedes the last one, {self._last}. To go back, open the "
                    "series anew with append=True."
                )
        t = self._comm.bcast(t)
        for copy, source in zip(self._copies, self._sources, strict=True):
            assign(copy, source)
        self._writer.write(t)
        self._last = t

    def close(self) -> None:
        """End the series. Leaving a `with` block does this."""
        if not self._closed:
            self._closed = True
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _with_known_suffix(path: Path) -> Path:
    suffix = path.suffix.lower() or ".pvd"
    if suffix not in _WRITERS:
        reason = {
            ".xdmf": "DOLFINx's XDMF files cannot hold discontinuous fields",
            ".vtu": "each rank writes its own .vtu file, and a .pvd file joins them",
        }.get(suffix, f"the suffix {suffix} is not supported")
        raise ValueError(
            f"Cannot write {path.name}: {reason}. End the name in .pvd, or in .bp for large runs; "
            "ParaView opens both."
        )
    return path.with_suffix(suffix)


def _stored_degree(u: Expr, mesh: Mesh) -> int:
    """Return the degree of the Lagrange cells that VTK needs for both a function and its mesh.

    On a curved cell, a Piola-mapped function is a polynomial of one degree more, divided by det J.
    The extra degree cuts the error between the nodes from a tenth of the element's to a hundredth.
    """
    geometry = mesh.geometry.cmaps[0].degree
    is_mapped = isinstance(u, fem.Function) and u.ufl_element().map_type != basix.MapType.identity
    return max(geometry, degree_of(u) + (geometry - 1) * is_mapped)


def _padded_for_vtk(u: Expr, name: str) -> Expr:
    """Pad a plane tensor to 3 × 3. DOLFINx pads vectors well, but misplaces a tensor's entries."""
    if u.ufl_shape == (2, 2):
        return ufl.as_matrix([[u[0, 0], u[0, 1], 0], [u[1, 0], u[1, 1], 0], [0, 0, 0]])
    if u.ufl_shape not in ((), (1,), (2,), (3,), (3, 3)):
        raise ValueError(
            f"'{name}' has shape {u.ufl_shape}, which ParaView lacks. Write its components."
        )
    return u


def _distinct_names(names: Sequence[str]) -> list[str]:
    taken = list(_RESERVED_NAMES)
    for name in names:
        if found := re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", name):
            raise ValueError(
                f"The name {name!r} holds the control character {found[0]!r}, which ParaView's "
                "files cannot store. Rename the function; for LaTeX, use a raw string."
            )
        candidates = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
        taken.append(next(candidate for candidate in candidates if candidate not in taken))
    return taken[len(_RESERVED_NAMES) :]
