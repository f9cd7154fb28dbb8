"""The translation of meshio's results and failures."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import meshio
import numpy as np

from dolfinx_el.meshes.planar_mesh import Block, Contents, dimension

# Cell arrays in which exporters keep group numbers, most telling first.
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "cell_tags", "name_to_read")


@contextmanager
def understood(kind: str) -> Iterator[None]:
    """Silence meshio, and turn its exits and assorted exceptions into one ValueError."""
    printed = io.StringIO()
    try:
        with (
            redirect_stdout(printed),
            redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    except ImportError as error:
        raise ValueError(f"{kind} files need the package {error.name}. Install it.") from error
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        detail = printed.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"it is cut off, damaged or a kind of {kind} file that meshio cannot read "
            f"({' '.join(detail.split())[:200]}). Export it again, best as a plain Gmsh file."
        ) from error


def contents_of(mesh: meshio.Mesh) -> Contents:
    """Return meshio's mesh with its groups: numbers in a cell array, or else named cell sets."""
    if mesh.cells and np.ndim(mesh.points) != 2:
        raise meshio.ReadError("the nodes are missing")
    blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
    arrays = {
        key: values
        for key, values in mesh.cell_data.items()
        if key != "gmsh:geometrical" and all(map(_holds_group_numbers, values))
    }
    keys = [key for key in _TAG_ARRAYS if key in arrays] or (list(arrays) * (len(arrays) == 1))
    if not keys:
        return _with_sets(mesh, blocks)
    for cells, values in zip(mesh.cells, arrays[keys[0]], strict=True):
        tags = values.ravel().astype(np.int64)
        # Gmsh marks elements outside all groups with 0 or, in VTK files, with -1.
        grouped = tags > 0 if keys[0] in _TAG_ARRAYS[:2] else slice(None)
        blocks.append(Block(cells.type, cells.data[grouped], tags[grouped]))
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and _holds_group_numbers(np.asarray(value))
    }
    return Contents(mesh.points, blocks, names)


def _holds_group_numbers(values: np.ndarray) -> bool:
    """Return whether there is one 32-bit integer per element, perhaps stored as a float."""
    if values.size != len(values) or values.dtype.kind not in "iuf":
        return False
    return bool(np.all((values == np.round(values)) & (np.abs(values.astype(float)) < 2**31)))


def _with_sets(mesh: meshio.Mesh, blocks: list[Block]) -> Contents:
    """Number the named cell sets from 1, in the file's order."""
    names = {}
    for number, (name, sets) in enumerate(mesh.cell_sets.items(), start=1):
        for cells, chosen in zip(mesh.cells, sets, strict=False):
            if chosen is not None and len(chosen):
                blocks.append(Block(cells.type, cells.data[chosen], np.full(len(chosen), number)))
                names[dimension(cells.type), number] = name
    return Contents(mesh.points, blocks, names)
