"""A copy of some data, which tells whether the data has changed, and can put it back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Number

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.parallel import anywhere


class Snapshot:
    """The numbers in some data, as they are now. None of its methods communicates.

    Args:
        data: Numbers, arrays, UFL expressions, forms and any other objects, in lists of any depth.
            Those other objects are only told apart by their identity.
        without: Functions whose values are to be left out.
    """

    def __init__(self, *data: object, without: Sequence[fem.Function] = ()) -> None:
        self._data = data
        self._parts = _flattened(data)
        self._arrays = _arrays_in(data, without)
        self._copies = [array.copy() for array in self._arrays]

    def has_changed(self) -> bool:
        """Return whether the data has been changed in place."""
        return not self.matches(*self._data)

    def matches(self, *data: object) -> bool:
        """Return whether some data is made of the same objects, with the same numbers in them."""
        return self.is_made_of(data) and all(map(np.array_equal, self._arrays, self._copies))

    def is_made_of(self, *data: object) -> bool:
        """Return whether some data is made of the same objects, whatever numbers they now hold."""
        parts = _flattened(data)
        return len(parts) == len(self._parts) and all(map(_is_same, parts, self._parts))

    def is_finite(self) -> bool:
        """Return whether all the copied numbers are finite."""
        return all(np.isfinite(copy).all() for copy in self._copies)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Within the block, the data's arrays, Constants and Functions are as they were."""
        present = [array.copy() for array in self._arrays]
        try:
            self._assign(self._copies)
            yield
        finally:
            self._assign(present)

    def _assign(self, copies: Sequence[np.ndarray]) -> None:
        for array, copy in zip(self._arrays, copies, strict=True):
            if array.flags.writeable:
                array[...] = copy


def require_unchanged(comm: MPI.Comm, snapshot: Snapshot, present: object = None) -> None:
    """Refuse to mix a solution with data that is no longer its own, on any rank.

    Given the `present` data, this also refuses any that has been replaced.
    """
    if anywhere(comm, snapshot.has_changed() if present is None else not snapshot.matches(present)):
        raise RuntimeError("The problem's data has changed since it was solved. Solve again first.")


def may_differ(comm: MPI.Comm, snapshot: Snapshot | None, data: object) -> bool:
    """Return whether data may differ from a snapshot on any rank. A Python function always may."""
    is_function = any(callable(part) and not isinstance(part, Expr) for part in _flattened(data))
    return anywhere(comm, is_function or snapshot is None or not snapshot.matches(data))


def terminals(data: object) -> list[object]:
    """Return the Constants, Functions and plain values of which some data is made, each once."""
    found: list[object] = []
    for part in _flattened(data):
        if isinstance(part, ufl.Form):
            found += [*part.coefficients(), *part.constants()]
        elif isinstance(part, Expr):
            found += ufl.corealg.traversal.traverse_unique_terminals(part)
        else:
            found.append(part)
    return list({id(terminal): terminal for terminal in found}.values())


def holds(data: object, functions: Sequence[object]) -> bool:
    """Return whether a UFL expression or form, or a list of them, holds any of some terminals."""
    return any(terminal is function for terminal in terminals(data) for function in functions)


def _flattened(data: object) -> list[object]:
    if isinstance(data, list | tuple):
        return [part for item in data for part in _flattened(item)]
    return [data]


def _arrays_in(data: object, without: Sequence[fem.Function]) -> list[np.ndarray]:
    """Return the data's own arrays, and not copies."""
    arrays = []
    for terminal in terminals(data):
        if isinstance(terminal, fem.Constant):
            arrays.append(terminal.value)
        elif isinstance(terminal, fem.Function) and not any(terminal is f for f in without):
            arrays.append(terminal.x.array)
        elif isinstance(terminal, np.ndarray):
            arrays.append(terminal)
    return arrays


def _is_same(new: object, old: object) -> bool:
    return new is old or (isinstance(new, Number) and isinstance(old, Number) and new == old)
