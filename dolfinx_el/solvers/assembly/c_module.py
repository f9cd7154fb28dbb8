"""The package's own C code, which is compiled on first use and cached beside DOLFINx's forms."""

import hashlib
import importlib.util
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import numpy as np

from dolfinx_el.solvers.assembly.compiler import c_flags

# Each has a header and a source. They are compiled as one, in this order.
_PARTS = "lanes", "cell_kernel", "traces", "cell_reduction"
_C_TYPES: dict[type, str] = {
    np.float64: "double[]",
    np.int8: "int8_t[]",
    np.int32: "int32_t[]",
    np.int64: "int64_t[]",
}


class CModule:
    """The C files, whose headers declare what Python may call. To make one is collective.

    Attributes:
        lib: Their functions.
        ffi: The cffi object that knows their types.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        module = dolfinx.jit.mpi_jit_decorator(load)(comm)
        self.lib = module.lib
        self.ffi = module.ffi

    def pointer(self, array: np.ndarray | None, dtype: type = np.float64) -> object:
        """Return an array for C to read, copied unless it is contiguous and of that type."""
        if array is None:
            return self.ffi.NULL
        return self.ffi.from_buffer(_C_TYPES[dtype], np.ascontiguousarray(array, dtype))

    def struct(self, kind: str, members: dict[str, Any]) -> Any:
        """Return a pointer to a new struct, which keeps alive the arrays that it points to."""
        held = {
            name: self.pointer(value, value.dtype.type) if isinstance(value, np.ndarray) else value
            for name, value in members.items()
        }
        return self.ffi.gc(self.ffi.new(f"{kind} *", held), lambda _: held)

    def output(self, array: np.ndarray) -> object:
        """Return an array for C to write to. A copy would lose the result, so none is made."""
        if array.dtype != np.float64 or not array.flags.c_contiguous:
            raise ValueError("The kernel writes only to contiguous arrays of float64.")
        return self.ffi.from_buffer("double[]", array, require_writable=True)


@cache
def load() -> ModuleType:
    """Return the compiled module. Unless a `CModule` has been made, each rank may compile it."""
    header, source = (
        "\n".join(Path(__file__).with_name(part + suffix).read_text("utf-8") for part in _PARTS)
        for suffix in (".h", ".c")
    )
    code, flags = (
        f"#include <stdint.h>\n#include <string.h>\n{header}\n{source}",
        c_flags(widest=True),
    )
    # The compiler also gets the flags that Python was built with, which may name a processor.
    key = f"{code}{flags}{sysconfig.get_config_var('CFLAGS')}"
    name = f"dolfinx_el_kernels_{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    folder = dolfinx.jit.get_options()["cache_dir"]
    path = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        builder = cffi.FFI()
        builder.cdef(header)
        builder.set_source(name, code, extra_compile_args=flags)
        # The file appears only once it is whole, so jobs that share the cache need no lock.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(builder.compile(scratch)).replace(path)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification
    return importlib.util.module_from_spec(specification)
