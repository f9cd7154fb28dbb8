"""The other formats that meshio reads, with guards against files that are cut off."""

import io
import re
from pathlib import Path
from typing import IO, Any

import meshio

from dolfinx_el.meshes.formats.from_meshio import contents_of, understood
from dolfinx_el.meshes.planar_mesh import Contents

# meshio reads no triangles from the first four, and cannot tell when the others are cut off.
_LEFT_OUT = {".cgns", ".ele", ".node", ".svg", ".wkt", ".dato.gz", ".post.gz"}
# meshio takes any beginning of these formats for a smaller mesh. A whole file ends like this.
_ENDINGS = {
    ".inp": rb"\n\s*\Z|\*[A-Za-z ]+\Z",
    ".obj": rb"\n\s*\Z",
    ".off": rb"\n\s*\Z",
    ".vtk": rb"\n\s*\Z",
    ".stl": rb"(?i)endsolid|\0",  # binary files have zero bytes, and meshio checks their length
    ".dato": rb"\$FIN",
    ".post": rb"\$FIN",
}
# meshio waits for ever for the missing lines of these formats. It reads them in these modes.
_ENDLESS = {"mdpa": "rb", "off": "r", "ply": "rb", "tecplot": "r"}


def read_generic(path: Path) -> Contents:
    """Read a file in the format that meshio gives to its suffix."""
    suffixes = sorted(set(meshio.extension_to_filetypes) - _LEFT_OUT)
    suffix = next((known for known in suffixes if path.name.lower().endswith(known)), None)
    if suffix is None:
        raise ValueError(
            f"its suffix {path.suffix!r} is not that of a supported format. Use one of "
            f"{', '.join(suffixes)}. (Mesh a .geo file with gmsh -2.)"
        )
    if suffix in _ENDINGS and not re.search(_ENDINGS[suffix], path.read_bytes()[-1000:]):
        raise ValueError("it is cut off: its last line is missing or not ended. Export it again.")
    kind = meshio.extension_to_filetypes[suffix][0]
    with understood(suffix):
        if kind not in _ENDLESS:
            return contents_of(meshio.read(path))
        with _FiniteFile(io.FileIO(path)) as file:
            stream: IO[Any] = file if _ENDLESS[kind] == "rb" else io.TextIOWrapper(file, "utf-8")
            return contents_of(meshio.read(stream, kind))


class _FiniteFile(io.BufferedReader):
    """A file that raises EOFError at a reader that keeps asking for more at its end."""

    patience = 100

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def _counted(self, data: bytes) -> bytes:
        self.patience -= not data
        if self.patience < 0:
            raise EOFError("the file ends too early")
        return data
