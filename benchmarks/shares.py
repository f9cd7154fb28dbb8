"""Where this package's time goes, by clocks around its calls of compiled code."""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

from dolfinx import fem
from race import header, row
from scipy import sparse

from dolfinx_el.solvers.assembly.cell_kernel import CellForm
from dolfinx_el.solvers.assembly.reduced import ReducedForm, Unknowns
from dolfinx_el.solvers.assembly.traces import Trace
from dolfinx_el.solvers.inverse import Inverse

PARTS = {
    "factorisations and triangular solves": [(Inverse, "_solve")],
    "the kernel in the cells": [(CellForm, "__call__"), (CellForm, "matrices")],
    "the kernel on the edges": [(Trace, "__call__"), (Trace, "add_penalty")],
    "DOLFINx's boundary terms, and matrices": [(fem, "assemble_vector"), (ReducedForm, "assemble")],
    "sparse products": [
        (Unknowns, "reduce"),
        (Unknowns, "expand"),
        (sparse.csr_array, "__matmul__"),
        (sparse.csc_array, "__matmul__"),
    ],
}


@contextmanager
def clocked():
    """Yield the seconds of each part, which add up during the block. Nested calls count once."""
    seconds, running = Counter(), []

    def with_clock(function, part):
        def call(*arguments, **keywords):
            running.append(time.perf_counter())
            result = function(*arguments, **keywords)
            start = running.pop()
            seconds[part] += 0 if running else time.perf_counter() - start
            return result

        return call

    with ExitStack() as patches:
        for part, places in PARTS.items():
            for owner, name in places:
                replacement = with_clock(getattr(owner, name), part)
                patches.enter_context(mock.patch.object(owner, name, replacement))
        yield seconds


def table(columns):
    """Yield a table of shares, from each column's title to its parts' seconds and its total."""
    yield header("Part", *columns)
    for part in PARTS:
        yield row(part, *(f"{parts[part] / total:.0%}" for parts, total in columns.values()))
    rests = (1 - sum(parts.values()) / total for parts, total in columns.values())
    yield row("the rest, in Python and NumPy", *(f"{rest:.0%}" for rest in rests))
