"""The body in space that a mesh stands for: a slab, or a body of revolution.

Its *depth* is its extent at right angles to the mesh. That of a slab is 1. A body of revolution has
(x, y) = (z, r), and the depth 2πr. An integral over the body is that over the mesh of the integrand
times the depth.
"""

import math
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.parallel import anywhere, total

# A point lies on the axis if it is nearer than this share of its cell's largest r. That allows for
# coordinates that were rounded to single precision.
_ON_AXIS = 1e-4
_LATTICE = basix.create_lattice(ref.TRIANGLE, 8, basix.LatticeType.equispaced, True)


class Slab:
    """The body of a plane flow.

    Attributes:
        axis: The sides that lie on the axis, and so are no part of the body's surface.
    """

    is_revolved = False

    def __init__(self, mesh: Mesh, cell_map: CellMap) -> None:
        self._map = cell_map
        self.axis: IntArray = np.zeros(0, dtype=int)

    def depths(self, x: FloatArray) -> FloatArray:
        """Return the depth at points of shape (2, ...)."""
        return np.ones(x.shape[1:])

    def scales(self, points: FloatArray, cells: IntArray | slice = slice(None)) -> FloatArray:
        """Return |det J| times the depth at reference points, shape (cells, points or 1)."""
        return self._map.scales(points, cells)

    def integrals(
        self, space: fem.FunctionSpace, cells: IntArray | slice = slice(None)
    ) -> FloatArray:
        """Return the integrals of a scalar space's shape functions, shape (cells, DOFs)."""
        element = space.ufl_element()
        points, weights = ref.quadrature(element.degree + 4)
        return (self.scales(points, cells) * weights) @ element.tabulate(0, points)[0]

    @property
    def volumes(self) -> FloatArray:
        """The volume of each cell."""
        return self._map.areas

    @property
    def uneven_cells(self) -> IntArray:
        """The cells within which `scales` varies."""
        return self._map.curved

    def hoop(self, u: Expr) -> Expr:
        """Return the rate at which a velocity stretches the depth."""
        return ufl.zero()

    def weighted[Form: (ufl.Form, ufl.Form | int)](self, form: Form) -> Form:
        """Turn integrals over the mesh into those over the body."""
        return form


class BodyOfRevolution(Slab):
    """The body of an axisymmetric flow.

    Raises:
        ValueError: If the mesh reaches below the axis.
    """

    is_revolved = True

    def __init__(self, mesh: Mesh, cell_map: CellMap) -> None:
        self._map = cell_map
        self._r = ufl.SpatialCoordinate(mesh)[1]
        radii = cell_map.quadratic_nodes()[..., 1]
        noise = _ON_AXIS * np.abs(radii).max(axis=1, keepdims=True)
        lowest = radii.min(axis=1)
        lowest[cell_map.curved] = cell_map.points(_LATTICE, cell_map.curved)[1].min(axis=1)
        if anywhere(mesh.comm, lowest < -noise[:, 0]):
            raise ValueError(
                "With axisymmetric=True the axis is y = 0, but the mesh reaches y = "
                f"{total(mesh.comm, lowest.min(initial=0.0), MPI.MIN):.3g}. Mesh only the half "
                "with y ≥ 0, where x runs along the axis and y is the radius."
            )
        is_on = radii <= noise
        self.axis = np.flatnonzero(is_on[:, ref.EDGE_START] & is_on[:, ref.EDGE_END] & is_on[:, 3:])

    def depths(self, x: FloatArray) -> FloatArray:
        """Return 2πr."""
        return math.tau * x[1]

    def scales(self, points: FloatArray, cells: IntArray | slice = slice(None)) -> FloatArray:
        """Return |det J| 2πr."""
        return self._map.scales(points, cells) * self.depths(self._map.points(points, cells))

    @cached_property
    def volumes(self) -> FloatArray:
        """The volume of each cell's ring."""
        points, weights = ref.quadrature(4)
        return self.scales(points) @ weights

    @property
    def uneven_cells(self) -> IntArray:
        """All the cells."""
        return np.arange(len(self.volumes))

    def hoop(self, u: Expr) -> Expr:
        """Return u_r / r."""
        return u[1] / self._r

    def weighted[Form: (ufl.Form, ufl.Form | int)](self, form: Form) -> Form:
        """Multiply each integrand by 2πr. One that holds a velocity must keep off the axis."""
        if not isinstance(form, ufl.Form):
            return form

        def weighted(integral: ufl.Integral) -> ufl.Integral:
            r = self._r("+") if integral.integral_type() == "interior_facet" else self._r
            return integral.reconstruct(math.tau * r * integral.integrand())

        return ufl.Form([weighted(integral) for integral in form.integrals()])
