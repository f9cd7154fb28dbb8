"""A whole field on one rank, as the polynomial pieces that drawing needs."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.output import cellwise


@dataclass
class GatheredField:
    """Triangles with a polynomial on each.

    Attributes:
        corners: Shape (cells, 3, 2).
        values: At the nodes, shape (cells, nodes, components). A bare mesh has no components.
        degree: The degree of the polynomials.
    """

    corners: FloatArray
    values: FloatArray
    degree: int

    @property
    def components(self) -> int:
        """0 for a mesh, 1 for a scalar and 2 for a vector."""
        return self.values.shape[2]

    @cached_property
    def jacobians(self) -> FloatArray:
        """The derivatives of the maps from the reference cell, shape (cells, 2, 2)."""
        return (self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)

    def select(self, cells: BoolArray) -> "GatheredField":
        """Return the part on some of the cells."""
        return GatheredField(self.corners[cells], self.values[cells], self.degree)

    def bounds(self) -> FloatArray:
        """Return the lower left and upper right corners of the bounding box, shape (2, 2)."""
        return np.array([self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))])

    def support(self) -> BoolArray:
        """Return the cells on which the field is more than round-off."""
        sizes = np.abs(self.values).max(axis=(1, 2), initial=0.0)
        return sizes > 1e-11 * sizes.max()

    def in_all_cells(self, reference: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the images of reference points and the values there, (cells, points, ...)."""
        points = self.corners[:, :1] + reference @ self.jacobians.transpose(0, 2, 1)
        return points, self._basis(reference) @ self.values

    def at(self, points: FloatArray, cells: IntArray) -> FloatArray:
        """Return the values at points in the given cells, shape (points, components)."""
        offsets = points - self.corners[cells, 0]
        reference = np.einsum("prx,px->pr", self._inverse_jacobians[cells], offsets)
        return np.einsum("pn,pnc->pc", self._basis(reference), self.values[cells])

    def merged(self) -> tuple[FloatArray, IntArray]:
        """Return the distinct vertices, shape (vertices, 2), and each cell's three."""
        vertices, cells = np.unique(self.corners @ [1, 1j], return_inverse=True)
        return np.column_stack([vertices.real, vertices.imag]), cells.reshape(-1, 3)

    def edges(self) -> tuple[FloatArray, BoolArray]:
        """Return the edges' ends, shape (edges, 2, 2), and which edges lie on the boundary."""
        vertices, cells = self.merged()
        start, end = np.sort([cells, np.roll(cells, 1, axis=1)], axis=0)
        keys, counts = np.unique(start * len(vertices) + end, return_counts=True)
        return vertices[np.column_stack(np.divmod(keys, len(vertices)))], counts == 1

    @cached_property
    def _inverse_jacobians(self) -> FloatArray:
        return np.linalg.inv(self.jacobians)

    @cached_property
    def _element(self) -> basix.finite_element.FiniteElement:
        return cellwise.nodal_element(self.degree).basix_element

    def _basis(self, reference: FloatArray) -> FloatArray:
        return self._element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]


def gather(thing: fem.Function | Mesh) -> GatheredField | None:
    """Return a function or a mesh on rank 0, and None on the others."""
    mesh = thing if isinstance(thing, Mesh) else thing.function_space.mesh
    owned = mesh.topology.index_map(2).size_local
    if isinstance(thing, Mesh):
        values, degree = np.empty((owned, 1, 0)), 0
    else:
        values, degree = cellwise.nodal_values(thing)[:owned], cellwise.degree_of(thing)
    parts = mesh.comm.gather((cellwise.cell_corners(mesh)[:owned], values))
    if parts is None:
        return None
    corners, values = map(np.concatenate, zip(*parts, strict=True))
    return GatheredField(corners, values, degree)
