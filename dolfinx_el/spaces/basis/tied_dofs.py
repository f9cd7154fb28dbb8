"""The DOFs of a DOLFINx space, of which a seam makes some the copies of others."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.exchange import (
    Exchange,
    Numbering,
    diagonal_matrix,
    distribute,
    scatter_matrix,
)
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.geometry.triangulation import cell_of, local_edge
from dolfinx_el.parallel import concatenated


class TiedDofs:
    """A space's local DOFs. Without a seam, their only copies are the ghosts.

    An edge's odd moments change sign with its direction. So arrays are exchanged in the
    directions that the seam's pairs have agreed on, and `turn` converts to and from DOLFINx's.

    Attributes:
        ghosts: Keeps the copies on different ranks consistent.
        exchange: Keeps all copies consistent, across ranks and across the seam.
        is_tied: Whether the seam ties any.
    """

    def __init__(self, space: fem.FunctionSpace, seam: Seam | None) -> None:
        dofmap = space.dofmap
        self._comm = space.mesh.comm
        self.ghosts = Exchange(self._comm, dofmap.index_map, block_size=dofmap.index_map_bs)
        self.exchange = self.ghosts
        self._turned = np.zeros(0, dtype=int)
        layout = dofmap.dof_layout
        self.is_tied = seam is not None and any(layout.entity_dofs(dim, 0) for dim in (0, 1))
        if seam and self.is_tied:
            entries, sets, count, turned = _identify(space, seam)
            self.exchange = self.ghosts.tied(entries, sets, count)
            self._turned = np.flatnonzero(self.ghosts.sum_at(turned))

    def turn(self, values: FloatArray) -> FloatArray:
        """Return an array in the other of the two sets of directions."""
        if self._turned.size:
            values = values.copy()
            values[self._turned] *= -1
        return values

    def fold(self, residual: FloatArray) -> FloatArray:
        """Return what an assembled linear form gives each set of copies."""
        if not self.is_tied:
            return residual
        return self.exchange.sum(self.turn(residual) * self.ghosts.owned)

    def create_matrix(self, local: sparse.csr_array, columns: Numbering) -> PETSc.Mat:
        """Return the matrix onto DOLFINx's DOFs in which each has the sum of its copies' rows."""
        numbers, owned = self.ghosts.number(self.ghosts.owned)
        if self.is_tied:
            sets = self.exchange.sets
            signs = self.turn(np.ones(len(numbers)))
            copies = np.flatnonzero(sets >= 0)
            mine = copies[self.ghosts.owned[copies]]
            member_sets, rows, row_signs = (
                concatenated(self._comm, a[mine]) for a in (sets, numbers, signs)
            )
            count = member_sets.max() + 1
            members = scatter_matrix(member_sets, np.arange(len(rows)), 1.0, (count, len(rows)))
            source, member = members[sets[copies]].nonzero()
            shape = len(source), len(numbers)
            spread = scatter_matrix(np.arange(shape[0]), copies[source], row_signs[member], shape)
            local = sparse.vstack([local, spread @ local], format="csr")
            numbers = np.append(np.where(sets < 0, numbers, -1), rows[member])
        return distribute(self._comm, local, Numbering(numbers, owned), columns)

    def create_selection(self, selected: BoolArray) -> PETSc.Mat:
        """Return the matrix that has a column for each selected DOF and its copies."""
        dofs = self.exchange
        return self.create_matrix(
            diagonal_matrix(dofs.owned, (dofs.size,) * 2), dofs.number(selected)
        )

    def create_reader(self, local: sparse.csr_array, rows: Numbering) -> PETSc.Mat:
        """Return the distributed form of a matrix that acts on the DOFs."""
        turned = sparse.csr_array(local * self.turn(np.ones(local.shape[1])))
        return distribute(self._comm, turned, rows, self.ghosts.number(self.ghosts.owned))


def _identify(space: fem.FunctionSpace, seam: Seam) -> tuple[IntArray, IntArray, int, IntArray]:
    """Return the DOFs on the seam, the set of each, the number of sets, and those that turn."""
    layout, block = space.dofmap.dof_layout, space.dofmap.index_map_bs
    cells = cell_of(seam.sides)
    local = local_edge(seam.sides)
    on_vertices, on_edges = (
        np.array([layout.entity_dofs(dim, i) for i in range(3)], dtype=int) for dim in (0, 1)
    )
    reflected = space.mesh.topology.get_cell_permutation_info()[cells] >> local & 1 == 1
    ends = np.column_stack([ref.EDGE_START, ref.EDGE_END])[local]
    ends = np.where(reflected[:, None], ends[:, ::-1], ends)
    per_vertex, per_edge = on_vertices.shape[1], on_edges.shape[1]
    vertex_dofs = space.dofmap.list[cells[:, None, None], on_vertices[ends]]
    vertex_sets = per_vertex * seam.vertex_sets[..., None] + np.arange(per_vertex)

    # DOLFINx's map undoes a reflection that only permutes DOFs. Any other is left in them.
    order, odd, only_permutes = _reflection(space, per_edge)
    against = (seam.flipped ^ reflected if only_permutes else seam.flipped)[:, None]
    edge_dofs = space.dofmap.list[cells[:, None], on_edges[local]]
    edge_sets = per_edge * seam.pairs[:, None] + np.where(against, order, np.arange(per_edge))
    first = per_vertex * seam.vertex_set_count

    def unblocked(*arrays: IntArray) -> IntArray:
        return (block * np.concatenate(arrays, axis=None)[:, None] + np.arange(block)).ravel()

    return (
        unblocked(vertex_dofs, edge_dofs),
        unblocked(vertex_sets, first + edge_sets),
        block * (first + per_edge * seam.pair_count),
        unblocked(edge_dofs[against & odd]),
    )


def _reflection(space: fem.FunctionSpace, count: int) -> tuple[IntArray, np.ndarray, bool]:
    """Return where an edge's DOFs go when it turns, which change sign, and whether none do."""
    if not space.ufl_element().is_mixed:
        element = space.ufl_element().basix_element
        matrix = element.entity_transformations()["interval"][0]
        if np.allclose(np.abs(matrix).sum(axis=1), 1) and np.allclose(matrix, matrix.round()):
            order = np.abs(matrix).argmax(axis=1) if count else np.zeros(0, dtype=int)
            return order, matrix.sum(axis=1) < 0, element.dof_transformations_are_permutations
    raise ValueError(
        "Periodic cannot tie a space of mixed elements, or one whose edge DOFs blend when the edge "
        "turns. Use block forms, with a Lagrange or discontinuous space for each field."
    )
