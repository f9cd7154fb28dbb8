"""Forms assembled by DOLFINx on the carriers, and reduced to the unknowns: PᵀAP and Pᵀb."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import sparse
from ufl.classes import CoefficientDerivative
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import DenseBlocks, FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.assembly.carrier_matrix import (
    create_carrier_matrix,
    has_interior_facets,
)
from dolfinx_el.solvers.assembly.cell_reduction import CellReduction
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.low_rank import LowRank
from dolfinx_el.solvers.petsc.garbage import return_freed_memory
from dolfinx_el.spaces.subspace import Subspace

type Blocks = Sequence[Sequence[ufl.Form | None]]
type InCells = Callable[[int], FloatArray]  # gives the cells' matrices on so many of their DOFs

_MOST_FOR_PTAP = 16  # DOFs in a cell. With more, PETSc forms PᵀAP sooner as two products.


def compile_form(form: ufl.Form | None, **options: Any) -> fem.Form | None:
    """Compile a form with the options of `dolfinx.fem.form`. One that is zero gives None."""
    if not isinstance(form, ufl.Form) or _is_zero(form):
        return None
    if between_cells := form.integrals_by_type("interior_facet"):
        require_ghost_cells(between_cells[0].ufl_domain().ufl_cargo())
    return quick_form(form, **options)


def _is_zero(form: ufl.Form) -> bool:
    """Return whether a form vanishes, as a derivative by a function that it lacks does.

    To expand the derivatives takes longer than a small problem's solve, so it is the last resort.
    """
    for integral in form.integrals():
        integrand = integral.integrand()
        variables = None
        if isinstance(integrand, CoefficientDerivative):
            integrand, variables, *_ = integrand.ufl_operands
        parts = set(unique_pre_traversal(integrand))
        is_plain = not any(isinstance(part, CoefficientDerivative) for part in parts)
        if is_plain and (variables is None or parts & set(variables.ufl_operands)):
            return False
    return bool(ufl.algorithms.expand_derivatives(form).empty())


def require_ghost_cells(mesh: Mesh) -> None:
    """Raise ValueError unless each rank sees both cells of its interior edges."""
    mesh.topology.create_connectivity(1, 2)
    cell_counts = np.diff(mesh.topology.connectivity(1, 2).offsets)
    if anywhere(mesh.comm, cell_counts[mesh.topology.interprocess_facets()] < 2):
        raise ValueError(
            "Integrals over interior facets need ghost cells, and this "
            "mesh has none. Read it with dolfinx_el.read_mesh, or pass ghost_mode="
            "dolfinx.mesh.GhostMode.shared_facet where it is made. For DOLFINx's Gmsh reader, pass "
            "partitioner=dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)."
        )


def assemble_carrier_vector(form: fem.Form | None, space: fem.FunctionSpace) -> FloatArray:
    """Return a linear form's value on every local DOF, ghosts included."""
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    if form is not None:
        fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    return vector.array


def local_vector(form: fem.Form, size: int) -> FloatArray:
    """Return this rank's contributions to a linear form, not yet summed over the ranks."""
    vector = np.zeros(size)
    fem.assemble_vector(vector, form)
    return vector


def local_matrix(form: fem.Form) -> sparse.csr_matrix:
    """Return the matrix that takes a function's DOFs to this rank's contributions to a form."""
    whole = fem.assemble_matrix(form).to_scipy(ghosted=True)
    return whole[:, : whole.shape[0]]


def integrate(form: ufl.Form) -> float:
    """Return the value of a functional, summed over the ranks."""
    compiled = fem.form(form)
    return float(compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled)))


class Unknowns:
    """Vectors over the unknowns of several subspaces. On each rank, block follows block."""

    def __init__(self, subspaces: Sequence[Subspace]) -> None:
        self.subspaces = subspaces
        self.comm = subspaces[0].comm
        ends = accumulate(subspace.matrix.getLocalSize()[1] for subspace in subspaces)
        self._parts = [slice(*bounds) for bounds in pairwise([0, *ends])]

    @cached_property
    def _work(self) -> list[tuple[PETSc.Vec, PETSc.Vec]]:
        """For each block, vectors that stand in for arrays of its unknowns and its owned DOFs."""
        return [subspace.matrix.createVecs() for subspace in self.subspaces]

    def create_vector(self) -> PETSc.Vec:
        """Return a zero vector."""
        return PETSc.Vec().createMPI((self._parts[-1].stop, None), comm=self.comm)

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Return views of each block's part of a vector's local values."""
        return [values[part] for part in self._parts]

    def reduce(self, carriers: Sequence[FloatArray | None], out: PETSc.Vec) -> None:
        """Set `out` to Pᵀb, for an assembled b in each block. None, or a missing one, is zero."""
        parts = self.split(out.array)
        for subspace, (right, left), b, part in zip_longest(
            self.subspaces, self._work, carriers, parts
        ):
            if b is None:
                part[:] = 0
            else:
                _multiply(subspace.matrix.multTranspose, left, b, right, part)

    def expand(self, x: PETSc.Vec) -> list[FloatArray]:
        """Return P x in each block, ghosts included."""
        carriers = [np.empty(subspace.dofs.ghosts.size) for subspace in self.subspaces]
        blocks = zip(self.subspaces, self._work, self.split(x.array_r), carriers, strict=True)
        for subspace, (right, left), part, u in blocks:
            _multiply(subspace.matrix.mult, right, part, left, u)
            subspace.dofs.ghosts.forward(u, overwrite=True)
        return carriers

    def add(self, x: PETSc.Vec, functions: Sequence[fem.Function]) -> None:
        """Add P x to a function in each block."""
        # P x is formed on its own, so that the differences of the stream function stay exact.
        for u, change in zip(functions, self.expand(x), strict=True):
            u.x.array[:] += change


def _multiply(
    product: Callable[[PETSc.Vec, PETSc.Vec], None],
    x: PETSc.Vec,
    source: FloatArray,
    y: PETSc.Vec,
    target: FloatArray,
) -> None:
    """Form y = product(x), where the vectors lie over the starts of two arrays and copy nothing."""
    try:
        x.placeArray(source[: x.getLocalSize()])
        y.placeArray(target[: y.getLocalSize()])
        product(x, y)
    finally:
        x.resetArray()
        y.resetArray()


class ReducedForm:
    """The matrix PᵀAQ of one bilinear form, which stays the same object when it is reassembled.

    The carrier's matrix is several times larger, so it is freed after the first assembly. A form
    that is assembled a second time keeps it, with the sparsity of the products.

    Args:
        form: The part of A that DOLFINx assembles, if any.
        rows: The subspace of P.
        columns: That of Q.
        neighbours: Whether to have room where a dS term would have entries, also across a seam.
    """

    def __init__(
        self,
        form: fem.Form | None,
        rows: Subspace,
        columns: Subspace,
        neighbours: bool = False,
    ) -> None:
        self.form = form
        self._rows = rows
        self._columns = columns
        self._neighbours = neighbours
        self.matrix: PETSc.Mat = None
        self._carrier: PETSc.Mat = None
        self._half: PETSc.Mat = None
        self._product: PETSc.Mat = None
        self._reduction: CellReduction | None = None

    def assemble(
        self,
        in_cells: FloatArray | None = None,
        entries: Iterable[DenseBlocks] = (),
        low_rank: LowRank | None = None,
    ) -> PETSc.Mat:
        """Assemble with the current coefficients, and return the matrix.

        Args:
            in_cells: Cells' matrices to add, shape (cells, trial DOFs, test DOFs).
            entries: Further ones to add to the form's, by the subspaces' `global_numbers`.
            low_rank: A term to add, whose functionals must be the same every time.
        """
        if in_cells is None:
            total = self._reduced_form(entries).copy()
        else:
            total = self._reduced_sum(in_cells, entries)
        if low_rank:
            low_rank.add_to(total, self._rows)
        if self.matrix:
            total.copy(self.matrix, PETSc.Mat.Structure.SAME)
            total.destroy()
        else:
            for temporary in filter(None, (self._product, self._half, self._carrier)):
                temporary.destroy()
            self.matrix = total
            self._reduction = None
            self._carrier = self._half = self._product = None
            return_freed_memory(self._rows.matrix.getLocalSize()[0])
        return self.matrix

    def _reduced_sum(self, in_cells: FloatArray, entries: Iterable[DenseBlocks]) -> PETSc.Mat:
        """Return a new matrix: PᵀAP for the cells' matrices, plus that of any form."""
        self._reduction = self._reduction or CellReduction(self._rows)
        total = self._reduction(in_cells)
        if self.form:
            is_wider = self._neighbours or has_interior_facets(self._rows.comm, self.form)
            kinds = PETSc.Mat.Structure
            structure = kinds.DIFFERENT if is_wider else kinds.SUBSET
            total.axpy(1, self._reduced_form(entries), structure)
        return total

    def _reduced_form(self, entries: Iterable[DenseBlocks]) -> PETSc.Mat:
        """Return PᵀAQ for the form and the further entries."""
        rows, columns = self._rows, self._columns
        if self._carrier:
            self._carrier.zeroEntries()
        carrier = self._carrier = self._carrier or create_carrier_matrix(
            self.form, rows, columns, self._neighbours
        )
        dolfinx.fem.petsc.assemble_matrix(carrier, self.form)
        for i, j, values in entries:
            carrier.setValuesRCV(i, j, values.reshape(len(i), -1), addv=True)
        carrier.assemble()
        if rows is columns and rows.used_dofs <= _MOST_FOR_PTAP:
            self._product = carrier.ptap(rows.matrix, result=self._product)
        else:
            self._half = carrier.matMult(columns.matrix, result=self._half)
            self._product = rows.matrix.transposeMatMult(self._half, result=self._product)
        return self._product


class ReducedBlocks:
    """The reduced matrix of a square array of bilinear forms.

    Args:
        in_cells: Gives further matrices to add to the first block, which then needs no form.

    Attributes:
        forms: The compiled forms, with None for a zero block.
        blocks: Their reduced matrices, after `assemble_blocks`.
        low_rank: A further term of the first block, if one is assigned before that.
    """

    def __init__(
        self,
        forms: Blocks,
        subspaces: Sequence[Subspace],
        nested: bool = False,
        in_cells: InCells | None = None,
        **options: Any,
    ) -> None:
        self.forms = [[compile_form(form, **options) for form in row] for row in forms]
        self._in_cells = in_cells
        self._used_dofs = subspaces[0].used_dofs
        self._reduced = {
            (i, j): ReducedForm(form, subspaces[i], subspaces[j])
            for i, row in enumerate(self.forms)
            for j, form in enumerate(row)
            if form is not None or (in_cells and i == j == 0)
        }
        rows, columns = {i for i, _ in self._reduced}, {j for _, j in self._reduced}
        if min(len(rows), len(columns)) < len(forms):
            raise ValueError("A whole row or column of the bilinear form is zero. Check the form.")
        self.blocks: list[list[PETSc.Mat]] = [[None] * len(forms) for _ in forms]
        self.low_rank: LowRank | None = None
        self._nested = nested
        self._comm = subspaces[0].comm
        self.matrix: PETSc.Mat = None

    def assemble_blocks(self) -> None:
        """Assemble each block."""
        in_cells = self._in_cells(self._used_dofs) if self._in_cells else None
        for (i, j), reduced in self._reduced.items():
            if i == j == 0:
                self.blocks[i][j] = reduced.assemble(in_cells, low_rank=self.low_rank)
            else:
                self.blocks[i][j] = reduced.assemble()

    def join(self) -> PETSc.Mat:
        """Put the blocks together, into the same object every time."""
        if self._nested and len(self.blocks) > 1:
            self.matrix = self.matrix or PETSc.Mat().createNest(self.blocks, comm=self._comm)
            self.matrix.stateIncrease()
        else:
            self.matrix = join_blocks(self.blocks, self.matrix)
        return self.matrix


def join_blocks(blocks: Sequence[Sequence[PETSc.Mat]], last: PETSc.Mat | None) -> PETSc.Mat:
    """Return blocks as one AIJ matrix, which is the last call's result if that is given."""
    if len(blocks) == 1:
        return blocks[0][0]
    comm = next(block for block in blocks[0] if block).comm
    joined = PETSc.Mat().createNest(blocks, comm=comm).convert("aij")
    if not last:
        return joined
    joined.copy(last, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    joined.destroy()
    return last
