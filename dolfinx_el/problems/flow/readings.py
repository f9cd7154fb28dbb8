"""Users' data as a solve has read it, for results that have to read it again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from dolfinx_el.solvers.assembly.watched import Watch, numbers_in
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.data import Data


class Readings(Watch):
    """The present values of some conditions, and of other data."""

    def __init__(self, comm: MPI.Comm, bcs: Sequence[DirichletBC], *others: Data | None) -> None:
        super().__init__(comm, [(bc.value, bc.slope) for bc in bcs], others)
        self.remember()

    def require_unchanged(self) -> None:
        """Refuse to mix a solution with data that is no longer its own."""
        if self.has_changed():
            raise RuntimeError(
                "The problem's data has changed since it was solved. Solve again first."
            )


class DataAsSolved:
    """Data as it is now, which can be put back for a while after the user has changed it.

    Args:
        attributes: Objects, each with the name of an attribute that holds data.
        others: Further data, which can change only in place.
    """

    def __init__(self, attributes: Sequence[tuple[object, str]] = (), *others: object) -> None:
        self._attributes = attributes
        self._values = [getattr(*attribute) for attribute in attributes]
        self._arrays = [a for a in numbers_in([self._values, others]) if isinstance(a, np.ndarray)]
        self._copies = [array.copy() for array in self._arrays]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Within the block, the data is as it was."""
        now = [getattr(*a) for a in self._attributes], [array.copy() for array in self._arrays]
        try:
            self._assign(self._values, self._copies)
            yield
        finally:
            self._assign(*now)

    def _assign(self, values: Sequence[object], copies: Sequence[np.ndarray]) -> None:
        for (owner, name), value in zip(self._attributes, values, strict=True):
            if getattr(owner, name) is not value:
                setattr(owner, name, value)
        for array, copy in zip(self._arrays, copies, strict=True):
            if array.flags.writeable:
                array[...] = copy
