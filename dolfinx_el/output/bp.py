"""A binary .bp series, through DOLFINx's ADIOS2 writer."""

import math
from pathlib import Path

import dolfinx
from dolfinx import fem, io

from dolfinx_el.output.files import make_writable_folder
from dolfinx_el.parallel import collective


class BPWriter:
    """Writes the folder `name.bp`, which ADIOS2 flushes after every step but cannot reopen."""

    def __init__(self, path: Path, functions: list[fem.Function], append: bool) -> None:
        comm = functions[0].function_space.mesh.comm
        if not dolfinx.has_adios2:
            raise ValueError("This DOLFINx was built without ADIOS2. Write a .pvd file.")
        with collective(comm):
            if append and any(path.glob("*")):
                raise ValueError(
                    f"Cannot append to {path}: DOLFINx cannot reopen a .bp file. Give the resumed "
                    "run a new name, or write .pvd files, which can be continued."
                )
        make_writable_folder(comm, path)
        self._writer = io.VTXWriter(comm, path, functions, engine="BP4")
        self._last = -math.inf

    def write(self, t: float) -> None:
        """Add a step."""
        if t == self._last:
            raise ValueError(f"The time {t} is written already, and a .bp file cannot replace it.")
        self._writer.write(t)
        self._last = t

    def close(self) -> None:
        """Close the file."""
        self._writer.close()
