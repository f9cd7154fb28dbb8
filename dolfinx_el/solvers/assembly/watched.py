"""Notices data that has been changed in place, so that nothing is assembled again without need."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.assembly.compiler import quick_form


class Watch:
    """Compares the numbers in some data with a copy. Its queries are collective.

    Args:
        comm: The ranks that share the data.
        data: Arrays, UFL expressions and forms, in lists of any depth. Anything else is ignored.
    """

    def __init__(self, comm: MPI.Comm, *data: object) -> None:
        self._comm, self._data = comm, data
        self._copies: list[np.ndarray] | None = None

    def remember(self) -> None:
        """Copy the present values."""
        self._copies = [np.array(values) for values in numbers_in(self._data)]

    def forget(self) -> None:
        """Count any values as changed, as at first."""
        self._copies = None

    def has_changed(self) -> bool:
        """Return whether any value differs from the remembered one."""
        return self._copies is None or anywhere(
            self._comm, not all(map(np.array_equal, numbers_in(self._data), self._copies))
        )

    def is_finite(self) -> bool:
        """Return whether all the present values are finite."""
        return not anywhere(self._comm, [not np.isfinite(v).all() for v in numbers_in(self._data)])


def terminals(data: object) -> list[object]:
    """Return the Constants, Functions and plain values of which some data is made."""
    if isinstance(data, (list, tuple)):
        return [terminal for part in data for terminal in terminals(part)]
    if isinstance(data, ufl.Form):
        return [*data.coefficients(), *data.constants()]
    if isinstance(data, Expr) and data.ufl_operands:
        return list(ufl.corealg.traversal.traverse_unique_terminals(data))
    return [data]


def numbers_in(data: object) -> Iterator[np.ndarray | float]:
    """Yield the numbers of which some data is made. The arrays are its own, and not copies."""
    for terminal in terminals(data):
        if isinstance(terminal, fem.Constant):
            yield terminal.value
        elif isinstance(terminal, fem.Function):
            yield terminal.x.array
        elif isinstance(terminal, (np.ndarray, int, float)):
            yield terminal


class WatchedForm[Result]:
    """A form that is assembled again only when it has changed.

    Args:
        form: The form.
        assemble: Assembles the compiled form.
    """

    def __init__(self, form: ufl.Form, assemble: Callable[[fem.Form], Result]) -> None:
        self._compiled, self._assemble = quick_form(form), assemble
        self._watch = Watch(self._compiled.mesh.comm, form)

    def __call__(self) -> Result:
        """Return the result, which is the same object until the form changes."""
        if self._watch.has_changed():
            self._result = self._assemble(self._compiled)
            self._watch.remember()
        return self._result
