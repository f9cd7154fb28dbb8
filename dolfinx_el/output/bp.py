"""A binary .bp series, through DOLFINx's ADIOS2 writer.

ADIOS2 communicates while it writes, so a rank whose write fails leaves the others waiting inside
the library. Each step therefore first checks that it will fit on the disk.
"""

import ctypes
import errno
import math
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dolfinx
from dolfinx import fem, io

from dolfinx_el.output.cellwise import degree_of
from dolfinx_el.output.files import make_writable_folder
from dolfinx_el.parallel import collective

# How long a rank whose write has failed waits for the others before it aborts the job. A longer
# wait lets slow ranks arrive and raise the error, but wastes time if they are stuck.
ABORT_AFTER_SECONDS = 30.0


class BPWriter:
    """Writes the folder `name.bp`, which ADIOS2 flushes after every step but cannot reopen."""

    def __init__(self, path: Path, functions: list[fem.Function], append: bool) -> None:
        self._path = path
        self._comm = functions[0].function_space.mesh.comm
        if not dolfinx.has_adios2:
            raise ValueError("This DOLFINx was built without ADIOS2. Write a .pvd file.")
        with collective(self._comm):
            if append and any(path.glob("*")):
                raise ValueError(
                    f"Cannot append to {path}: DOLFINx cannot reopen a .bp file. Give the resumed "
                    "run a new name, or write .pvd files, which can be continued."
                )
        make_writable_folder(self._comm, path)
        # DOLFINx takes the file's nodes from the first function, which must not be cell data.
        functions = sorted(functions, key=degree_of, reverse=True)
        self._step_bytes = self._comm.allreduce(_step_bytes(functions))
        self._last = -math.inf
        self._failed = False
        self._check_space(appending=False)
        with self._sharing_errors():
            self._writer = io.VTXWriter(self._comm, path, functions, engine="BP4")

    def write(self, t: float) -> None:
        """Add a step."""
        if t == self._last:
            raise ValueError(f"The time {t} is written already, and a .bp file cannot replace it.")
        if self._failed:
            raise OSError(f"Cannot write {self._path} after a failed step. Start a new series.")
        self._check_space(appending=True)
        with self._sharing_errors():
            self._writer.write(t)
        self._last = t

    def close(self) -> None:
        """Close the file, unless a step has failed: ADIOS2 would try that step again."""
        if not self._failed:
            with self._sharing_errors():
                self._writer.close()

    def _check_space(self, appending: bool) -> None:
        """Raise OSError on every rank unless ADIOS2's files are writable and one more step fits."""
        with collective(self._comm):
            try:
                if self._comm.rank == 0:
                    files = [*self._path.glob("data.*"), *self._path.glob("md.*")]
                    for path in files:
                        path.open("ab").close()
                    end = max((path.stat().st_size for path in files if appending), default=0)
                    _try_reserving(self._path, end, self._step_bytes)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Cannot write a step of {self._step_bytes} bytes to {self._path}: "
                    f"{error.strerror}. Free some space, or choose another path.",
                ) from error

    @contextmanager
    def _sharing_errors(self) -> Iterator[None]:
        """Raise an error of ADIOS2 on every rank, or abort the job if it has left ranks stuck."""
        message = None
        try:
            yield
        except (RuntimeError, ValueError, OSError) as error:
            cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()  # ADIOS2 colours its text.
            message = f"Cannot write {self._path}: {cause}. Check the disk and the permissions."
        arrival = self._comm.Ibarrier()
        deadline = time.monotonic() + ABORT_AFTER_SECONDS
        while message and not arrival.Test():
            if time.monotonic() > deadline:
                print(message, "Aborting: other ranks wait in ADIOS2.", file=sys.stderr, flush=True)
                time.sleep(0.5)  # Give mpiexec time to forward the message.
                self._comm.Abort(1)
            time.sleep(0.01)
        arrival.Wait()
        if message := next(filter(None, self._comm.allgather(message)), None):
            self._failed = True
            # Never free this writer: its C++ destructor would repeat the write and end the process.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
            raise OSError(message)


def _try_reserving(folder: Path, start: int, size: int) -> None:
    """Reserve bytes in a temporary file. This detects full disks, quotas and limits on size."""
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), start, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # Some disks cannot reserve.
                raise


def _step_bytes(functions: list[fem.Function]) -> int:
    """Return an upper bound on the bytes that this rank adds to the file in one step."""
    space = functions[0].function_space
    # A node has three coordinates, an index, a ghost flag and a place in the connectivity.
    numbers = 6 * max(space.dofmap.list.size, space.mesh.geometry.dofmaps[0].size)
    for u in functions:  # VTK pads a plane vector to three components.
        numbers += u.x.array.size * 3 // 2 if u.ufl_shape == (2,) else u.x.array.size
    metadata = 4096 + 1024 * len(functions)
    return 8 * numbers + metadata
