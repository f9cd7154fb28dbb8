"""The package's own C code, which is compiled on first use and cached beside DOLFINx's forms."""

import hashlib
import importlib.util
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import cffi
import dolfinx.jit
import numpy as np

from dolfinx_el.solvers.assembly.compiler import c_flags

_C_TYPES: dict[type, str] = {
    np.float64: "double[]",
    np.int8: "int8_t[]",
    np.int32: "int32_t[]",
    np.int64: "int64_t[]",
}


class CModule:
    """A C file, whose header declares what Python may call. To make one is collective.

    Attributes:
        lib: Its functions.
        ffi: The cffi object that knows its types.
    """

    def __init__(self, comm: MPI.Comm, source: Path) -> None:
        module = dolfinx.jit.mpi_jit_decorator(_load)(comm, source)
        self.lib, self.ffi = module.lib, module.ffi

    def pointer(self, array: np.ndarray | None, dtype: type = np.float64) -> object:
        """Return an array for C to read, copied unless it is contiguous and of that type."""
        if array is None:
            return self.ffi.NULL
        return self.ffi.from_buffer(_C_TYPES[dtype], np.ascontiguousarray(array, dtype))

    def output(self, array: np.ndarray) -> object:
        """Return an array for C to write to. A copy would lose the result, so none is made."""
        if array.dtype != np.float64 or not array.flags.c_contiguous:
            raise ValueError("The kernel writes only to contiguous arrays of float64.")
        return self.ffi.from_buffer("double[]", array, require_writable=True)


@cache
def _load(source: Path) -> ModuleType:
    header, flags = source.with_suffix(".h").read_text("utf-8"), c_flags(widest=True)
    code = f"#include <stdint.h>\n{header}\n{source.read_text('utf-8')}"
    name = f"dolfinx_el_{source.stem}_{hashlib.sha256(f'{code}{flags}'.encode()).hexdigest()[:32]}"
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
