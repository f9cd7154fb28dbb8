"""The cell integrals of the momentum equation, which a small C kernel applies without a matrix.

A flow's solver applies them many times. DOLFINx's kernels take one cell at a time, and treat every
cell of a quadratic mesh as curved. This one takes several cells at once, and needs no UFL.

The *jets* of a velocity are its six numbers u₀, u₁, ∂₀u₀, ∂₁u₀, ∂₀u₁ and ∂₁u₁ at a point. A form is
a *tensor* T of constants, and stands for ∫ Σ T[a, b, c] wₐ u_b v_c dx over the jets of a wind w, of
the trial function u and of the test function v. The wind has two more entries: `ONE`, and a
`PROFILE` that is given at the quadrature points. Tensors are built from the unit jets below.
"""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import Family
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.solvers.assembly.kernel import Basis, Kernel
from dolfinx_el.solvers.assembly.tables import ROWS
from dolfinx_el.spaces.function_space import FunctionSpace

type Action = Callable[[FloatArray], FloatArray]  # from a function's DOFs to a local vector


class PatchAction(Protocol):
    """An `Action` whose result need be right only within a patch, if it is given one."""

    def __call__(self, u: FloatArray, patch: Patch | None = None) -> FloatArray:
        """Return the local vector."""


VALUE, GRADIENT = np.eye(6)[:2], np.eye(6)[2:].reshape(2, 2, 6)  # uᵢ at [i], and ∂ⱼuᵢ at [i, j]
ONE, PROFILE = np.eye(8)[6:]


class CellKernel(Kernel):
    """A velocity space's owned cells, with a quadrature rule of some degree."""

    def __init__(self, space: FunctionSpace, degree: int) -> None:
        (points, weights), triangulation = ref.quadrature(degree), space.triangulation()
        starts, maps = _maps(triangulation.map, points)
        basis, products = _tables(space.family, degree)
        super().__init__(
            triangulation,
            space.cell_dofs,
            space.signs,
            Basis(basis, points, len(basis) - space.family.divergence_dofs),
            {
                "weights": weights,
                "basis": basis,
                "products": products,
                "starts": starts,
                "maps": maps,
            },
        )
        self.degree = degree


class CellForm:
    """A form that is bilinear in u and v.

    Args:
        kernel: Its cells and quadrature rule.
        tensor: Its constants, shape (8, 6, 6).
        wind: The DOFs of w, if the tensor holds it.
        profile: Values at the rule's points, shape (owned cells, points). By default they are 1.
    """

    def __init__(
        self,
        kernel: CellKernel,
        tensor: FloatArray,
        wind: FloatArray | None = None,
        profile: FloatArray | None = None,
    ) -> None:
        self.kernel, self.tensor, self.wind, self.profile = kernel, tensor, wind, profile
        self._arrays = kernel.pointer(tensor), kernel.pointer(wind), kernel.pointer(profile)
        self._in_c = kernel.ffi.new("Form *", (kernel.rule, *self._arrays))

    def plus(
        self, other: "CellForm"
    ) -> Callable[[FloatArray, Patch | None, FloatArray], FloatArray]:
        """Return a function that adds the actions of both forms to a vector, as their calls do.

        This form has no wind, and the other no profile. One pass with the other's rule serves both
        wherever that changes no integral: if the rules are the same, or both exact for this form.
        """
        both = CellForm(other.kernel, self.tensor + other.tensor, other.wind, self.profile)
        degree, others = self.kernel.degree, other.kernel.degree
        if degree == others:
            return both
        if self.profile is not None or degree > others:
            return lambda u, patch, result: self(u, patch, other(u, patch, result))

        def add(u: FloatArray, patch: Patch | None, result: FloatArray) -> FloatArray:
            straight, curved = (patch or self.kernel.everywhere).by_shape
            if len(curved.cells):
                self(u, curved, other(u, curved, result))
            return both(u, straight, result)

        return add

    def __call__(
        self, u: FloatArray, patch: Patch | None = None, result: FloatArray | None = None
    ) -> FloatArray:
        """Return its action on u, in a patch or everywhere, as a local vector or added to one."""
        result, kernel = np.zeros(len(u)) if result is None else result, self.kernel
        arrays = kernel.pointer(u), kernel.output(result)
        kernel.lib.add_action(self._in_c, *kernel.within(patch), *arrays)
        return result

    def matrices(self, size: int, result: FloatArray | None = None) -> FloatArray:
        """Return its matrices on each cell's first `size` DOFs, by themselves or added to others.

        Their shape is (cells, trial DOFs, test DOFs).
        """
        kernel = self.kernel
        cells, count, _ = kernel.within(None)
        result = np.zeros((count, size, size)) if result is None else result
        assert result.shape == (count, size, size)
        kernel.lib.add_matrices(self._in_c, cells, count, size, kernel.output(result))
        return result


def _maps(cell_map: CellMap, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return each cell's first row, and rows of Piola's matrix P, |det J| and P's derivatives.

    A straight cell has one row, and a curved cell has one for each point.
    """
    starts = np.append(0, np.where(cell_map.is_curved, len(points), 1).cumsum()).astype(np.int64)
    maps = np.zeros((starts[-1], 4 + 1 + 8))
    maps[starts[:-1], :4] = cell_map.piola().reshape(4, -1).T
    maps[starts[:-1], 4] = np.abs(cell_map.determinants)
    if (curved := cell_map.curved).size:
        rows = (starts[curved, None] + np.arange(len(points))).ravel()
        parts = (
            part(points, curved)
            for part in (cell_map.piola, cell_map.scales, cell_map.piola_slopes)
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
    padded = np.pad(jets, [(0, ROWS), (0, 0), (0, 0)])
    return jets, np.tensordot(jets * weights, padded, (2, 2)).transpose(0, 1, 3, 2).copy()
