"""A .pvd series that is readable after every step, and that a later run can continue.

Each step has its files in a numbered folder, and the index of all steps is replaced atomically.
"""

import math
import re
import shutil
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from dolfinx import fem

from dolfinx_el.output import vtu
from dolfinx_el.output.cellwise import nodal_element
from dolfinx_el.output.files import make_writable_folder, replacing
from dolfinx_el.parallel import collective


class Step(NamedTuple):
    """An entry of the index: a time, and a file relative to the index's folder."""

    time: float
    file: str


class PVDWriter:
    """Writes `name.pvd`, and the data that it lists to `name_steps/step_000000/` and so on."""

    def __init__(self, path: Path, functions: list[fem.Function], append: bool) -> None:
        mesh = functions[0].function_space.mesh
        degree = max(mesh.geometry.cmaps[0].degree, *(u.ufl_element().degree for u in functions))
        self._nodes = fem.functionspace(mesh, nodal_element(degree))
        self._path = path
        self._functions = functions
        self._comm = mesh.comm
        self._folder = path.with_name(f"{path.stem}_steps")
        self._steps: list[Step] = []  # Only rank 0 keeps this list.
        self._started = False
        with collective(self._comm):
            if path.is_dir():
                raise IsADirectoryError(f"Cannot write {path}, which is a folder.")
            if self._comm.rank == 0 and append and path.exists():
                self._steps = _read_index(path)
        make_writable_folder(self._comm, self._folder)

    def write(self, t: float) -> None:
        """Add a step, in place of any at or after its time."""
        comm = self._comm
        kept = [s for s in self._steps if s.time < t and not math.isclose(s.time, t, rel_tol=1e-12)]
        number = comm.bcast(1 + max((_step_number(s.file) for s in kept), default=-1))
        if comm.bcast(len(kept) < len(self._steps) or not self._started):
            # Shorten the index first, so that it never lists a deleted file.
            self._replace_index(kept)
            self._remove_folders_from(number)
            self._started = True

        folder = self._folder / f"step_{number:06d}"
        make_writable_folder(comm, folder)
        header = folder / "fields.pvtu"
        pieces = [f"fields_{rank}.vtu" for rank in range(comm.size)]
        with collective(comm):
            sections = vtu.sections_of(self._nodes, self._functions)
            try:
                vtu.write_piece(folder / pieces[comm.rank], sections)
                if comm.rank == 0:
                    vtu.write_header(header, sections, pieces)
            except OSError as error:
                raise OSError(
                    f"The files in {folder} could not be written whole. Is the disk full? {error}"
                ) from error
        self._replace_index([*kept, Step(t, header.relative_to(self._path.parent).as_posix())])

    def close(self) -> None:
        """Do nothing: no file stays open between steps."""

    def _replace_index(self, steps: list[Step]) -> None:
        with replacing(self._comm, self._path) as partial:
            if self._comm.rank == 0:
                _write_index(partial, steps)
                self._steps = steps

    def _remove_folders_from(self, number: int) -> None:
        with collective(self._comm):
            if self._comm.rank == 0:
                for folder in self._folder.glob("step_*"):
                    if _step_number(folder.name) >= number:
                        shutil.rmtree(folder)


def _step_number(file: str) -> int:
    """Return the number of the step folder in a relative path, or −1 if it has none."""
    match = re.search(r"(?:^|/)step_(\d{6,})(?:/|$)", file)
    return int(match[1]) if match else -1


def _read_index(path: Path) -> list[Step]:
    try:
        (collection,) = ElementTree.parse(path).findall("Collection")
        return [Step(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in collection]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise OSError(
            f"Cannot append to {path}, which is not a ParaView time series. Choose another path, "
            "or overwrite it with append=False."
        ) from error


def _write_index(path: Path, steps: list[Step]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in steps:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
