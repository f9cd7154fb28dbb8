"""A whole field on one rank, as the polynomial pieces that drawing needs."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.triangulation import cell_of, local_edge
from dolfinx_el.output import cellwise
from dolfinx_el.spaces.expressions import mesh_of

_OUTLINE = np.linspace(0, 1, 17)  # the parameters at which a curved edge is drawn


@dataclass
class GatheredField:
    """Triangles with a polynomial on each, in its reference coordinates.

    On a curved cell, a Piola-mapped velocity is rational, and the polynomial interpolates it.

    Attributes:
        nodes: The cells' geometry, shape (cells, 3 or 6, 2).
        values: At the polynomials' nodes, shape (cells, nodes, components). A bare mesh has no
            components.
        degree: The degree of the polynomials.
    """

    nodes: FloatArray
    values: FloatArray
    degree: int

    @property
    def components(self) -> int:
        """0 for a mesh, 1 for a scalar and 2 for a vector."""
        return self.values.shape[2]

    @cached_property
    def map(self) -> CellMap:
        """The maps from the reference cell."""
        return CellMap.from_nodes(self.nodes)

    def select(self, cells: BoolArray) -> "GatheredField":
        """Return the part on some of the cells."""
        return GatheredField(self.nodes[cells], self.values[cells], self.degree)

    def bounds(self) -> FloatArray:
        """Return the lower left and upper right corners of the bounding box, shape (2, 2)."""
        curves = self._along(self._curved_sides, _OUTLINE)
        points = np.concatenate([self.nodes.reshape(-1, 2), curves.reshape(-1, 2)])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def support(self) -> BoolArray:
        """Return the cells on which the field is more than round-off."""
        sizes = np.abs(self.values).max(axis=(1, 2), initial=0.0)
        return sizes > 1e-11 * sizes.max()

    def in_all_cells(self, reference: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the images of reference points and the values there, (cells, points, ...)."""
        return np.moveaxis(self.map.points(reference), 0, -1), self._basis(reference) @ self.values

    def at(self, reference: FloatArray, cells: IntArray) -> FloatArray:
        """Return the value at one reference point of each cell, shape (cells, components)."""
        return np.einsum("pn,pnc->pc", self._basis(reference), self.values[cells])

    def cell_vertices(self) -> IntArray:
        """Return a number for each corner, shape (cells, 3), which is equal where they coincide."""
        return np.unique(self.map.corners() @ [1, 1j], return_inverse=True)[1].reshape(-1, 3)

    def edges(self) -> tuple[list[FloatArray], list[FloatArray]]:
        """Return the interior edges and those on the boundary, each of shape (points, 2)."""
        cells = self.cell_vertices()
        start, end = np.sort([cells[:, ref.EDGE_START], cells[:, ref.EDGE_END]], axis=0)
        keys = start * cells.size + end
        _, sides, counts = np.unique(keys, return_index=True, return_counts=True)

        def lines(sides: IntArray) -> list[FloatArray]:
            is_curved = np.isin(sides, self._curved_sides)
            straight = self._along(sides[~is_curved], ref.EDGE_ENDS)
            return [*straight, *self._along(sides[is_curved], _OUTLINE)]

        return lines(sides[counts > 1]), lines(sides[counts == 1])

    @cached_property
    def _curved_sides(self) -> IntArray:
        return np.flatnonzero(self.map.bulges().any(axis=2))

    def _along(self, sides: IntArray, parameters: FloatArray) -> FloatArray:
        """Return the points at parameters along sides, shape (sides, points, 2)."""
        reference = ref.VERTICES[ref.EDGE_START, None] + parameters[:, None] * ref.TANGENTS[:, None]
        return np.moveaxis(self.map.points(reference[local_edge(sides)], cell_of(sides)), 0, -1)

    @cached_property
    def _element(self) -> basix.finite_element.FiniteElement:
        return cellwise.nodal_element(self.degree).basix_element

    def _basis(self, reference: FloatArray) -> FloatArray:
        return self._element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]


def subdivision(cuts: int) -> tuple[FloatArray, IntArray]:
    """Return the points and the cuts² triangles of the reference cell, cut evenly."""
    points = basix.create_lattice(basix.CellType.triangle, cuts, basix.LatticeType.equispaced, True)
    i, j = np.rint(cuts * points).astype(int).T
    number = np.full((cuts + 2, cuts + 2), -1)
    number[i, j] = np.arange(len(points))
    lower = [number[i, j], number[i + 1, j], number[i, j + 1]]
    upper = [number[i + 1, j + 1], number[i, j + 1], number[i + 1, j]]
    triangles = np.hstack([lower, upper]).T
    return points, triangles[(triangles >= 0).all(axis=1)]


def gather(thing: Expr | Mesh) -> GatheredField | None:
    """Return a function, an expression or a mesh on rank 0, and None on the others."""
    mesh = thing if isinstance(thing, Mesh) else mesh_of(thing)
    owned = mesh.topology.index_map(2).size_local
    if isinstance(thing, Mesh):
        values = np.empty((owned, 1, 0))
        degree = 0
    else:
        values = cellwise.nodal_values(thing)[:owned]
        degree = cellwise.degree_of(thing)
    parts = mesh.comm.gather((CellMap.of(mesh).nodes(), values))
    if parts is None:
        return None
    nodes, values = map(np.concatenate, zip(*parts, strict=True))
    return GatheredField(nodes, values, degree)
