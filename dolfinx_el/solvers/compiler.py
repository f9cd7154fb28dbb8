"""Compiler flags for the forms that a flow assembles again and again."""

import platform
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx.jit

# These let the compiler vectorise sums. Unlike -ffast-math, they keep NaN and infinity.
_VECTORISE = ["-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]


@cache
def vectorised() -> dict[str, Any]:
    """Return `jit_options` for quick kernels, which the user's own flags override.

    The instruction sets are named, because the flags are the key of the form cache, and one that
    machines share must not hand a kernel built with -march=native to an older processor.
    """
    flags = dolfinx.jit.get_options()["cffi_extra_compile_args"]
    default = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]
    if flags != default or platform.system() == "Windows":
        return {}
    processor = Path("/proc/cpuinfo")
    features = set(processor.read_text().split()) if processor.exists() else set()
    wide = ["-mavx2", "-mfma"] if {"avx2", "fma"} <= features else []
    return {"cffi_extra_compile_args": [*flags, *_VECTORISE, *wide]}
