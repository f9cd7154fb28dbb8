"""The derivative of a number by the positions of the vertices, put together from its parts.

W is the linear field of the vertices' displacements. Users' data cannot be differentiated
symbolically, so parts that hold any are found by central differences. Those move many vertices at
once, and their number does not grow with the mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import Cells
from dolfinx_el.geometry.exchange import scatter_matrix
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import concatenated, offset, total
from dolfinx_el.spaces.data import Sampler

type Terms = Callable[[Triangulation], FloatArray]  # evaluated on a mesh that has moved

_STEP = 1e-5  # of a local length. It balances the differences' round-off against their truncation


class ShapeGradient:
    """A sum of terms that are linear in W. Each rank adds those of its own cells.

    Attributes:
        unconstrained: Velocities with zero data whose DOFs an added term has held fixed, each after
            its residual. `MovingConstraints` must still add what keeps them in their space.
    """

    def __init__(self, triangulation: Triangulation) -> None:
        self.unconstrained: list[tuple[FloatArray, fem.Function]] = []
        self._triangulation = triangulation
        mesh = triangulation.mesh
        self._space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
        corners = mesh.topology.connectivity(2, 0).array
        self._vertex_of_dof = np.zeros(triangulation.vertices.size, dtype=int)
        self._vertex_of_dof[self._space.dofmap.list.ravel()] = corners
        self._vertex_of_node = np.zeros(len(mesh.geometry.x), dtype=int)
        self._vertex_of_node[mesh.geometry.dofmaps[0].ravel()] = corners
        # This rank's factors of W at each local vertex, and of ∇W in each owned cell.
        self._at_vertices = np.zeros((triangulation.vertices.size, 2))
        self._strains = np.zeros((triangulation.size, 2, 2))

    def add_form(self, functional: ufl.Form) -> None:
        """Add a form's derivative while its functions keep their DOFs."""
        x = ufl.SpatialCoordinate(self._space.mesh)
        W = ufl.TestFunction(self._space)
        local = fem.assemble_vector(fem.form(ufl.derivative(functional, x, W)))
        self._at_vertices[self._vertex_of_dof] += local.array.reshape(-1, 2)

    def add_at_corners(self, factors: FloatArray) -> None:
        """Add W at each cell's corners times vectors, of shape (cells, 3, 2)."""
        np.add.at(self._at_vertices, self._triangulation.cell_vertices, factors)

    def add_strains(self, matrices: FloatArray) -> None:
        """Add B : ∇W, for a matrix B in each cell."""
        self._strains += matrices

    def add_dilations(self, factors: FloatArray, cells: Cells = slice(None)) -> None:
        """Add div W times a number in each cell, or in each of some."""
        self._strains[cells] += factors[:, None, None] * np.eye(2)

    def add_data(
        self, data: Sampler, points: FloatArray, weights: FloatArray, sensitivity: FloatArray
    ) -> None:
        """Add the change of `data.in_cells(points, weights)`, times the sensitivity to each sum.

        A translation of the whole mesh gives the data's gradient at each point, which moves with a
        cell's corner by its barycentric coordinate. If the data also depends on the cell's shape,
        uniform strains of the whole mesh give the rest.
        """
        triangulation, comm = self._triangulation, self._triangulation.comm
        smallest = comm.allreduce(triangulation.areas.min(initial=np.inf), MPI.MIN)
        step = _STEP * (smallest * triangulation.area) ** 0.25
        strain = _STEP / 10
        corners = triangulation.map.corners()
        origin = total(comm, triangulation.areas @ corners[:, 0]) / triangulation.area
        x = triangulation.mesh.geometry.x[:, :2] - origin
        corners = corners - origin
        weights = np.hstack([share[:, None] * weights for share in ref.barycentric(points)])

        def by_corner(moved: Triangulation) -> FloatArray:
            sums = replace(data, triangulation=moved).in_cells(points, weights)
            sums = sums.reshape(*sensitivity.shape[:-1], 3, sensitivity.shape[-1])
            products = (sums @ sensitivity[..., None])[..., 0]
            return products.sum(axis=0) if data.shape else products

        for i, axis in enumerate(np.eye(2)):
            shifted = self._difference(by_corner, step * axis) / step
            np.add.at(self._at_vertices[:, i], triangulation.cell_vertices, shifted)
            for j in range(2) if depends_on_cells([data]) else ():
                strained = self._difference(by_corner, strain * np.outer(x[:, j], axis)) / strain
                self._strains[:, i, j] += np.sum(strained - shifted * corners[..., j], axis=1)

    def add_boundary_terms(
        self, terms: Terms, reach: int, whole_cells: bool, hubs: BoolArray | None
    ) -> None:
        """Add the change of a number for each boundary side.

        As for a sparse Jacobian, the vertices are coloured so that no side depends on two of one
        colour, and those of a colour move together. Every rank holds the graph of the boundary.

        Args:
            terms: The numbers.
            reach: On how many sides to its left and to its right a side's number depends.
            whole_cells: Whether it depends on their cells' third vertices too.
            hubs: If given, any number may also depend on whatever those of these sides depend on.
        """
        triangulation, comm = self._triangulation, self._triangulation.comm
        sides, vertices = triangulation.boundary, triangulation.vertices
        corners = triangulation.end_vertices(sides)
        lengths = triangulation.lengths(sides)
        if whole_cells:
            corners = np.column_stack([corners, triangulation.cell_vertices.ravel()[sides]])
            lengths = np.minimum(lengths, 2 * triangulation.areas[cell_of(sides)] / lengths)

        # Number all ranks' moving vertices. The others get −1, which finds a last step of zero.
        numbers, owned = vertices.number(vertices.mark(corners))
        if not (count := comm.allreduce(owned)):
            return
        corners = concatenated(comm, numbers[corners])
        steps = np.append(np.full(count, np.inf), 0.0)
        np.minimum.at(steps, corners, _STEP * concatenated(comm, lengths)[:, None])

        rows = np.arange(len(corners))[:, None]
        shape = (len(corners), count)
        ends = scatter_matrix(rows, corners[:, :2], 1.0, shape)
        depends_on = scatter_matrix(rows, corners, 1.0, shape)
        for _ in range(reach):
            depends_on = ends @ (ends.T @ depends_on)
        if hubs is not None:
            shared = np.unique(depends_on[np.flatnonzero(concatenated(comm, hubs))].indices)
            depends_on += scatter_matrix(rows, shared, 1.0, shape)
        colours = _colour(depends_on.T @ depends_on)

        first = offset(comm, len(sides))
        slopes = np.zeros((count + 1, 2))
        side, vertex = depends_on[first : first + len(sides)].nonzero()
        for colour in range(colours.max() + 1):
            moves = (steps * np.append(colours == colour, False))[numbers[self._vertex_of_node]]
            chosen = colours[vertex] == colour
            for i, axis in enumerate(np.eye(2)):
                changes = self._difference(terms, np.outer(moves, axis))[side[chosen]]
                np.add.at(slopes[:, i], vertex[chosen], changes / steps[vertex[chosen]])
        self._at_vertices += vertices.owned[:, None] * total(comm, slopes)[numbers]

    def function(self) -> fem.Function:
        """Return the sum. Vertices that a seam ties get equal shares of theirs."""
        triangulation, vertices = self._triangulation, self._triangulation.vertices
        inverses = np.linalg.inv(triangulation.map.jacobians()[..., 0].transpose(2, 0, 1))
        hat_gradients = [[-1, -1], [1, 0], [0, 1]] @ inverses
        sums = vertices.sum_at(triangulation.cell_vertices, hat_gradients @ self._strains.mT)
        sums += vertices.sum_at(np.arange(vertices.size), self._at_vertices)
        copies = vertices.sum_at(np.arange(triangulation.mesh.topology.index_map(0).size_local))
        gradient = fem.Function(self._space, name="shape_derivative")
        gradient.x.array[:] = (sums / copies[:, None])[self._vertex_of_dof].ravel()
        return gradient

    def _difference(self, terms: Terms, moves: FloatArray) -> FloatArray:
        """Return the central difference of some terms for a displacement of the mesh's nodes."""
        x = self._triangulation.mesh.geometry.x[:, :2]
        at_rest = x.copy()
        moving = self._triangulation.following_mesh()
        try:
            x[:] = at_rest + moves
            forth = terms(moving)
            x[:] = at_rest - moves
            return (forth - terms(moving)) / 2
        finally:
            x[:] = at_rest


def depends_on_cells(samplers: Sequence[Sampler]) -> bool:
    """Return whether any data might change with its cell's shape, and not just with position."""
    plain = ufl.SpatialCoordinate, ufl.FacetNormal
    return any(
        isinstance(terminal, ufl.Coefficient | ufl.classes.GeometricQuantity)
        and not isinstance(terminal, plain)
        for sampler in samplers
        if isinstance(sampler.data, Expr)
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(sampler.data)
    )


def _colour(conflicts: sparse.sparray) -> IntArray:
    """Give each node of a graph in turn the first colour that none of its neighbours has."""
    colours = np.full(conflicts.shape[0], -1)
    for node, neighbours in enumerate(conflicts.tolil().rows):
        colours[node] = min(set(range(len(neighbours) + 1)) - set(colours[neighbours]))
    return colours
