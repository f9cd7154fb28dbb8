"""Loads of any kind, as one discontinuous function with the same effect on every test function."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import apply
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.function_space import FunctionSpace


class Load:
    """A sum of volume, boundary and point loads on a space.

    On the reference cell, each test function times det J is a polynomial. So any load acts on them
    as one polynomial density of that degree does. Nothing is lost but by quadrature, and one
    form serves all data.

    Attributes:
        density: The function f whose (f, v) is the load.
        quadrature: The points and weights at which a load per unit area is read.
    """

    def __init__(self, space: FunctionSpace, quadrature_degree: int | None = None) -> None:
        self._space = space
        self._triangulation = space.triangulation()
        self._shape = space.value_shape
        least = space.family.element.embedded_superdegree
        if quadrature_degree is None:
            cells = space.mesh.topology.index_map(2).size_global
            quadrature_degree = _default_degree(cells) + max(space.family.order - 2, 0)
        if not isinstance(quadrature_degree, int | np.integer) or quadrature_degree < least:
            raise ValueError(
                f"quadrature_degree must be an integer of at least {least} for "
                f"{space.family.name}, not {quadrature_degree!r}."
            )
        self.quadrature_degree = int(quadrature_degree)
        self.quadrature = ref.quadrature(self.quadrature_degree)
        # In a curved cell, a velocity gains the linear J, and a scalar the quadratic det J.
        self._degree = least + self._triangulation.map.is_quadratic * (1 + space.family.is_scalar)
        element = basix.ufl.element(
            "DG",
            "triangle",
            self._degree,
            basix.LagrangeVariant.legendre,
            shape=self._shape or None,
        )
        self.density = fem.Function(fem.functionspace(space.mesh, element))

    def degree_for(self, sampler: Sampler) -> int:
        """Return the degree of the rule for a load per unit area. A polynomial may need less."""
        if sampler.polynomial_degree is None:
            return self.quadrature_degree
        return min(sampler.polynomial_degree + self._degree, self.quadrature_degree)

    def reset(self, sampler: Sampler | None) -> None:
        """Start again from a load per unit area."""
        self.density.x.array[:] = 0
        if sampler is not None:
            points, weights = ref.quadrature(self.degree_for(sampler))
            moments = sampler.in_cells(points, (ref.orthonormal(self._degree, points) * weights).T)
            dofs = self.density.function_space.dofmap.list[: self._triangulation.size]
            self._coefficients()[..., dofs] = moments

    def add_on_sides(self, sampler: Sampler, sides: IntArray) -> None:
        """Add a load per unit length."""
        self.add_values_on_sides(sampler.on_sides(sides), sides)

    def add_values_on_sides(self, values: FloatArray, sides: IntArray) -> None:
        """Add one by its values at the sides' Gauss points."""
        triangulation = self._triangulation
        points = triangulation.reference_points(sides)
        forces = values * triangulation.line_weights(sides)
        forces = forces.reshape(*self._shape, points.size // 2)
        self.add_at_points(forces, cell_of(sides).repeat(points.shape[1]), points.reshape(-1, 2))

    def add_at_points(self, forces: FloatArray, cells: IntArray, points: FloatArray) -> None:
        """Add forces, shape (*value shape, points), at reference points of owned cells."""
        if len(cells):
            scales = self._triangulation.map.scales(points[:, None], cells)[:, 0]
            shapes = ref.orthonormal(self._degree, points) / scales
            dofs = self.density.function_space.dofmap.list[cells]
            np.add.at(self._coefficients().T, dofs.T, (forces[..., None] * shapes.T).T)

    def on_velocities(self) -> FloatArray:
        """Return (f, v) for a velocity space, as a local vector and without compiling a form.

        That is ± ∫ Jᵀf·v̂ on the reference cell, where J is linear between its corners' values.
        """
        space, cell_map = self._space, self._triangulation.map
        if not self.density.x.array.any():
            return np.zeros(space.dofs.size)
        dofs = self.density.function_space.dofmap.list[: self._triangulation.size]
        f = self.density.x.array.reshape(-1, 2).take(dofs.T, axis=0).transpose(2, 0, 1)
        points, weights = ref.quadrature(2 * self._degree)
        polynomials = ref.orthonormal(self._degree, points)
        shapes = space.family.velocities(points)
        jacobians = cell_map.jacobians(ref.VERTICES) * cell_map.orientations[:, None]
        shares = ref.barycentric(points) if jacobians.shape[3] == 3 else np.ones((1, 1))
        local = np.zeros(space.signs.shape)
        for share, transposed in zip(shares, jacobians.transpose(3, 1, 0, 2), strict=True):
            integrals = (polynomials * share * weights) @ shapes
            local += np.tensordot(apply(transposed[:, :, None], f), integrals, ([0, 1], [0, 1]))
        return sum_by_index(space.cell_dofs.ravel(), (local * space.signs).ravel(), space.dofs.size)

    def _coefficients(self) -> FloatArray:
        return self.density.x.array.reshape(-1, *self._shape).T


def _default_degree(cells: int) -> int:
    """Integrate a smooth force to round-off, since pressure-robustness holds only that far.

    Large cells need many points, and there are few of them.
    """
    return 18 if cells < 5_000 else 12 if cells < 100_000 else 8
