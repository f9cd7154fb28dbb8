"""The cell integrals of the momentum equation, which a small C kernel applies without a matrix.

A flow's solver applies them many times. DOLFINx's kernels take one cell at a time, and treat every
cell of a quadratic mesh as curved. This one takes several cells at once, and needs no UFL.

The *jets* of a velocity are its six numbers u₀, u₁, ∂₀u₀, ∂₁u₀, ∂₀u₁ and ∂₁u₁ at a point. A form is
a *tensor* T of constants, and stands for ∫ Σ T[a, b, c] wₐ u_b v_c dx over the jets of a wind w, of
the trial function u and of the test function v. The wind has two more entries: `ONE`, and a
`PROFILE` that is given at the quadrature points. Tensors are built from the unit jets below.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import Family
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.solvers.assembly.c_module import CModule
from dolfinx_el.spaces.function_space import FunctionSpace

type Action = Callable[[FloatArray], FloatArray]  # from a function's DOFs to a local vector

VALUE, GRADIENT = np.eye(6)[:2], np.eye(6)[2:].reshape(2, 2, 6)  # uᵢ at [i], and ∂ⱼuᵢ at [i, j]
ONE, PROFILE = np.eye(8)[6:]
_PADDING = 8  # of the table's two axes: the C code's BLOCK, by which it may read past the end


class Kernel(CModule):
    """The C code, for the owned cells of a space.

    Args:
        comm: The ranks that share the space.
        dofs: Each cell's local DOFs, shape (cells, DOFs).
        signs: By which they differ from the coefficients of the reference basis.
        table: The reference basis at some points, shape (DOFs, jets, points).
        more: Further members of the `rule`.

    Attributes:
        rule: What the kernel needs of the cells, as cell_kernel.h describes it.
    """

    def __init__(
        self, comm: MPI.Comm, dofs: IntArray, signs: IntArray, table: FloatArray, **more: np.ndarray
    ) -> None:
        super().__init__(comm)
        padded = np.pad(table.reshape(len(table), -1), (0, _PADDING))
        self._arrays = {  # which must live as long as the pointers to them
            "table": self.pointer(padded),
            "cell_dofs": self.pointer(dofs, np.int32),
            "signs": self.pointer(signs, np.int8),
            **{name: self.pointer(array, array.dtype.type) for name, array in more.items()},
        }
        sizes = {"dofs": len(table), "points": table.shape[2], "stride": padded.shape[1]}
        self.rule = self.ffi.new("Rule *", sizes | self._arrays)


class CellKernel(Kernel):
    """A velocity space's owned cells, with a quadrature rule of some degree.

    Attributes:
        cells: Their indices. The curved ones come last, so that they slow few others down.
        is_curved: Whether each cell is curved.
    """

    def __init__(self, space: FunctionSpace, degree: int) -> None:
        (points, weights), cell_map = ref.quadrature(degree), space.triangulation().map
        (starts, maps), (table, products) = _maps(cell_map, points), _tables(space.family, degree)
        more = {"weights": weights, "products": products, "starts": starts, "maps": maps}
        super().__init__(space.mesh.comm, space.cell_dofs, space.signs, table, **more)
        self.degree, self.is_curved = degree, cell_map.is_curved
        self.cells = np.argsort(self.is_curved, kind="stable").astype(np.int32)


@dataclass(frozen=True)
class CellForm:
    """A form that is bilinear in u and v.

    Attributes:
        kernel: Its cells and quadrature rule.
        tensor: Its constants, shape (8, 6, 6).
        wind: The DOFs of w, if the tensor holds it.
        profile: Values at the rule's points, shape (owned cells, points). By default they are 1.
    """

    kernel: CellKernel
    tensor: FloatArray
    wind: FloatArray | None = None
    profile: FloatArray | None = None

    def plus(
        self, other: "CellForm", cells: IntArray | None = None
    ) -> Callable[[FloatArray, FloatArray], FloatArray]:
        """Return a function that adds the actions of both forms, in some or all cells, to a vector.

        This form has no wind, and the other no profile. One pass with the other's rule serves both
        wherever that changes no integral: if the rules are the same, or both exact for this form.
        """
        cells, kernel = self.kernel.cells if cells is None else cells, self.kernel
        is_exact = self.profile is None and other.kernel.degree > kernel.degree
        at_once = (other.kernel.degree == kernel.degree) | (is_exact & ~kernel.is_curved[cells])
        both = CellForm(other.kernel, self.tensor + other.tensor, other.wind, self.profile)
        passes = [(both, cells[at_once]), (self, apart := cells[~at_once]), (other, apart)]

        def add(u: FloatArray, result: FloatArray) -> FloatArray:
            for form, some in passes:
                if len(some):
                    form(u, result, some)
            return result

        return add

    def __call__(
        self, u: FloatArray, result: FloatArray | None = None, cells: IntArray | None = None
    ) -> FloatArray:
        """Return its action on u in some or all cells, as a local vector or added to one."""
        result, kernel = np.zeros(len(u)) if result is None else result, self.kernel
        self._run(kernel.lib.add_action, cells, kernel.pointer(u), kernel.output(result))
        return result

    def matrices(self, size: int, result: FloatArray | None = None) -> FloatArray:
        """Return its matrices on each cell's first `size` DOFs, by themselves or added to others.

        Their shape is (cells, trial DOFs, test DOFs).
        """
        kernel = self.kernel
        result = np.zeros((len(kernel.cells), size, size)) if result is None else result
        assert result.shape == (len(kernel.cells), size, size)
        self._run(kernel.lib.add_matrices, None, size, kernel.output(result))
        return result

    def _run(
        self, function: Callable[..., None], cells: IntArray | None, *arguments: object
    ) -> None:
        kernel = self.kernel
        cells = kernel.cells if cells is None else cells
        function(
            kernel.rule, self._in_c[0], kernel.pointer(cells, np.int32), len(cells), *arguments
        )

    @cached_property
    def _in_c(self) -> tuple[object, ...]:
        """The form as the kernel takes it, and then the arrays that it points to."""
        arrays = [self.kernel.pointer(array) for array in (self.tensor, self.wind, self.profile)]
        return self.kernel.ffi.new("Form *", arrays), *arrays


def _maps(cell_map: CellMap, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return each cell's first row, and rows of Piola's matrix P, its derivatives and |det J|.

    A straight cell has one row, and a curved cell has one for each point.
    """
    starts = np.append(0, np.where(cell_map.is_curved, len(points), 1).cumsum()).astype(np.int64)
    maps = np.zeros((starts[-1], 4 + 8 + 1))
    maps[starts[:-1], :4] = cell_map.piola().reshape(4, -1).T
    maps[starts[:-1], -1] = np.abs(cell_map.determinants)
    if (curved := cell_map.curved).size:
        rows = (starts[curved, None] + np.arange(len(points))).ravel()
        parts = (
            part(points, curved)
            for part in (cell_map.piola, cell_map.piola_slopes, cell_map.scales)
        )
        maps[rows] = np.vstack([part.reshape(-1, len(rows)) for part in parts]).T
    return starts, maps


@cache
def _tables(family: Family, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the reference basis for a rule.

    Returns:
        Its jets at the points, shape (DOFs, 6, points). And the integrals of their products, shape
        (DOFs, 6, 6, DOFs and padding).
    """
    points, weights = ref.quadrature(degree)
    values, *slopes = family.element.basix_element.tabulate(1, points)
    jets = np.concatenate([values, np.stack(slopes, axis=3).reshape(*values.shape[:2], 4)], axis=2)
    jets = jets.transpose(1, 2, 0).copy()
    padded = np.pad(jets, [(0, _PADDING), (0, 0), (0, 0)])
    return jets, np.tensordot(jets * weights, padded, (2, 2)).transpose(0, 1, 3, 2).copy()
