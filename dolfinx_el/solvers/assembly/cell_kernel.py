"""The cell integrals of the momentum equation, which a small C kernel applies without a matrix.

A flow's solver applies them many times. DOLFINx's kernels take one cell at a time, and treat every
cell of a quadratic mesh as curved. This one takes several cells at once, and needs no UFL.

The *jets* of a velocity are its seven numbers u₀, u₁, ∂₀u₀, ∂₁u₀, ∂₀u₁, ∂₁u₁ and `HOOP` at a point.
The last is u₁ / r in a body of revolution, and otherwise zero. A form is a *tensor* T of constants,
and stands for ∫ Σ T[a, b, c] wₐ u_b v_c over the body, with the jets of a wind w, of the trial
function u and of the test function v. The wind has two more entries: `ONE`, and a `PROFILE` that is
given at the quadrature points. Tensors are built from the unit jets below.
"""

from functools import cache

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import Family
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.solvers.assembly.kernel import ROWS, Kernel
from dolfinx_el.spaces.function_space import FunctionSpace

VALUE = np.eye(7)[:2]  # uᵢ at [i]
GRADIENT = np.eye(7)[2:6].reshape(2, 2, 7)  # ∂ⱼuᵢ at [i, j]
HOOP = np.eye(7)[6]
ONE, PROFILE = np.eye(9)[7:]


class CellKernel(Kernel):
    """A velocity space's owned cells, with a quadrature rule of some degree.

    Attributes:
        is_affine: Whether the velocities are polynomials, so that a rule can be exact.
    """

    def __init__(self, space: FunctionSpace, degree: int) -> None:
        points, weights = ref.quadrature(degree)
        triangulation = space.triangulation()
        starts, maps = _maps(triangulation.map, points)
        basis, products = _tables(space.family, degree)
        members = {
            "weights": weights,
            "basis": basis,
            "products": products,
            "starts": starts,
            "maps": maps,
        }
        if triangulation.body.is_revolved:
            members["over_r"] = 1 / triangulation.map.points(points)[1]
        super().__init__(
            triangulation,
            space.cell_dofs,
            space.signs,
            basis,
            len(basis) - space.family.divergence_dofs,
            members,
        )
        self.degree = degree
        self.is_affine = triangulation.is_affine


class CellForm:
    """A form that is bilinear in u and v.

    Args:
        kernel: Its cells and quadrature rule.
        tensor: Its constants, shape (9, 7, 7).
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
        self.kernel = kernel
        self.tensor = tensor
        self.wind = wind
        self.profile = profile
        self._arrays = kernel.pointer(tensor), kernel.pointer(wind), kernel.pointer(profile)
        self._in_c = kernel.ffi.new("Form *", (kernel.rule, *self._arrays))

    def plus(self, other: "CellForm") -> list["CellForm"]:
        """Return the sum with another form, as one form if that changes no integral, or as two.

        This form has no wind, and the other no profile. The other's rule serves both if the rules
        are the same, or both exact for this form.
        """
        degree, others = self.kernel.degree, other.kernel.degree
        is_polynomial = self.profile is None and self.kernel.is_affine
        if degree == others or (is_polynomial and degree < others):
            return [CellForm(other.kernel, self.tensor + other.tensor, other.wind, self.profile)]
        return [self, other]

    def transposed(self) -> "CellForm":
        """Return the form with u and v exchanged."""
        return CellForm(self.kernel, self.tensor.mT, self.wind, self.profile)

    def __call__(self, u: FloatArray, result: FloatArray | None = None) -> FloatArray:
        """Return its action on u, as a local vector or added to one."""
        kernel = self.kernel
        result = np.zeros(len(u)) if result is None else result
        kernel.lib.add_action(self._in_c, kernel.pointer(u), kernel.output(result))
        return result

    def matrices(self, size: int, result: FloatArray | None = None) -> FloatArray:
        """Return its matrices on each cell's first `size` DOFs, by themselves or added to others.

        Their shape is (cells, trial DOFs, test DOFs).
        """
        kernel = self.kernel
        shape = kernel.rule.cells, size, size
        result = np.zeros(shape) if result is None else result
        assert result.shape == shape
        kernel.lib.add_matrices(self._in_c, size, kernel.output(result))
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
