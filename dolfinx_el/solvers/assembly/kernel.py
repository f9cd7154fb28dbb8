"""What the C kernels in the cells and on the edges share: a space's DOFs, and its basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.solvers.assembly.c_module import CModule
from dolfinx_el.solvers.assembly.tables import factorise

# To factorise a basis takes longer than a small problem's solve, so each is kept, by its numbers.
_tables: dict[object, tuple[Any, list[Any]]] = {}


@dataclass(frozen=True)
class Basis:
    """A reference basis at some points.

    Attributes:
        jets: Its values and perhaps its derivatives, shape (DOFs, 2 or 6, points).
        points: The points, shape (points, 2).
        leading: How many of the DOFs, from the first on, a divergence-free function has. The
            kernels are quicker for functions without the others.
    """

    jets: FloatArray
    points: FloatArray
    leading: int


class Kernel(CModule):
    """The C code, for the owned cells of a space.

    Args:
        triangulation: The cells.
        dofs: Each cell's local DOFs, shape (cells, DOFs).
        signs: By which they differ from the coefficients of the reference basis.
        basis: That basis.
        more: Further members of the `rule`.

    Attributes:
        rule: What the kernel needs of the cells, as lanes.h describes it.
        everywhere: The patch of all the cells and all their DOFs.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        dofs: IntArray,
        signs: IntArray,
        basis: Basis,
        more: dict[str, np.ndarray],
    ) -> None:
        super().__init__(triangulation.comm)
        size, _, count = basis.jets.shape
        self.everywhere = Patch(triangulation, size)
        sizes = {"dofs": size, "leading": basis.leading, "points": count}
        cells = {"cell_dofs": dofs.astype(np.int32, copy=False), "signs": signs}
        self.rule = self.struct(
            "Rule", {**sizes, "tables": self._tables_of(basis), **cells, **more}
        )

    def within(self, patch: Patch | None) -> tuple[object, int, int]:
        """Return a patch as the C functions take it: its cells, their number, and its DOFs'."""
        patch = patch or self.everywhere
        return self.ffi.from_buffer("int32_t[]", patch.cells), len(patch.cells), patch.size

    def _tables_of(self, basis: Basis) -> object:
        """Return the `tables` of a rule."""
        jets = basis.jets
        key = self.ffi, jets.shape, jets.tobytes(), basis.leading
        if key not in _tables:
            tables = [
                factorise(jets[:size, :count], basis.points)
                for count in sorted({2, jets.shape[1]})
                for size in (basis.leading, len(jets))
            ]
            tables = [either for table in tables for either in (table, table.transposed)]
            structs = [self.struct("Table", table.in_panels()) for table in tables]
            _tables[key] = self.ffi.new("Table[]", [struct[0] for struct in structs]), structs
        return _tables[key][0]
