"""The derivative σ M + ∂R/∂x of some equations, as an operator and as a reduced matrix."""

from collections.abc import Iterator
from itertools import product

from petsc4py import PETSc

import numpy as np

from dolfinx_el.arrays import DenseBlocks, FloatArray
from dolfinx_el.snapshot import Snapshot
from dolfinx_el.solvers.assembly.carrier_matrix import global_numbers
from dolfinx_el.solvers.assembly.jump_penalty import JumpPenalty, Slopes
from dolfinx_el.solvers.assembly.reduced import ReducedForm, join_blocks
from dolfinx_el.solvers.equations.equations import Equations


class Jacobian:
    """σ M + ∂R/∂x at some x and σ. It stays the same when the data or the unknowns change.

    Args:
        equations: The equations, which are left at that x.
        x: The values.
        shift: σ.
        edges: Whether to include the terms on the edges between cells, and so be exact. They
            double a matrix's entries, and a preconditioner can mostly do without them.

    Attributes:
        blocks: The forms that DOLFINx assembles, by the fields of their rows and their columns.
        low_rank: Each field's term of low rank, or None.
    """

    def __init__(
        self, equations: Equations, x: FloatArray, shift: float, edges: bool = True
    ) -> None:
        equations.move_to(x, shift)
        fields = equations.fields
        self.equations = equations
        self.edges = edges
        self.blocks = {
            (i, j): block
            for (i, row), (j, column) in product(enumerate(fields), repeat=2)
            if (block := row.block(column.function))
        }
        self._data = Snapshot([block.form for block in self.blocks.values()])
        self._in_cells = [field.in_cells(linearised=True) for field in fields]
        self.low_rank = [field.low_rank.frozen() if field.low_rank else None for field in fields]
        self._mapped = {
            (i, j): matrix
            for i, j in self.blocks
            if (term := fields[i].mapped)
            and (matrix := term.derivative(fields[j].function)) is not None
        }
        self._on_edges: dict[int, tuple[JumpPenalty, Slopes]] = {}
        for i, field in enumerate(fields):
            if edges and field.penalty:
                wind, values = field.wind.x.array, field.function.x.array
                slopes = field.penalty.slopes(wind, values, field.penalty_scale)
                self._on_edges[i] = field.penalty, slopes
        self._has_wind = fields[0].function is fields[0].wind  # among the unknowns, as the first

    def __call__(self, change: FloatArray) -> FloatArray:
        """Return its product with some values, as a local vector."""
        result = self._product_in_cells(change, transposed=False)
        given, rows = self.equations.split(change), self.equations.split(result)
        for i, (penalty, slopes) in self._on_edges.items():
            penalty.trace.add_penalty(slopes.by_jump, given[i], rows[i])
            if self._has_wind:
                penalty.trace.add_tested(slopes.by_flux * penalty.flux(given[0]), rows[i])
        return result

    def transposed(self, z: FloatArray) -> FloatArray:
        """Return its transpose's product with some values, as a local vector."""
        result = self._product_in_cells(z, transposed=True)
        given, rows = self.equations.split(z), self.equations.split(result)
        for i, (penalty, slopes) in self._on_edges.items():
            trace = penalty.trace(given[i])
            penalty.trace.add_tested(
                penalty.trace.points.of_both_sides(slopes.by_jump * trace), rows[i]
            )
            if self._has_wind:
                penalty.flux.add_tested(slopes.by_flux * trace, rows[0])
        return result

    def assemble(self, i: int, j: int, block: ReducedForm) -> PETSc.Mat:
        """Assemble the matrix of one field's equation and one field's unknowns."""
        in_cells = None
        for term in self._in_cells[i] if i == j else ():
            in_cells = term.matrices(self.equations.fields[i].subspace.used_dofs, in_cells)
        low_rank = self.low_rank[i] if i == j else None
        with self._data.restored():
            return block.assemble(in_cells, self._further_entries(i, j), low_rank)

    def _further_entries(self, i: int, j: int) -> Iterator[DenseBlocks]:
        """Yield those of the mapped term, and of the penalty."""
        rows, columns = (global_numbers(self.equations.fields[k].subspace) for k in (i, j))
        if (i, j) in self._mapped and self._mapped[i, j].nnz:
            entries = self._mapped[i, j].tocoo()
            row, column = rows[entries.row, None], columns[entries.col, None]
            yield DenseBlocks(row, column, entries.data[:, None, None])
        if i not in self._on_edges:
            return
        penalty, slopes = self._on_edges[i]
        if i == j:
            yield from penalty.trace.penalty_matrix(slopes.by_jump, rows)
        if j == 0 and self._has_wind:
            yield from penalty.trace.product_matrix(slopes.by_flux, rows, penalty.flux, columns)

    def _product_in_cells(self, values: FloatArray, transposed: bool) -> FloatArray:
        """Return the product without the terms on the edges."""
        result = np.zeros_like(values)
        given, rows = self.equations.split(values), self.equations.split(result)
        with self._data.restored():
            for (i, j), block in self.blocks.items():
                source, target = (i, j) if transposed else (j, i)
                block.add_action(given[source], rows[target], transposed)
        for (i, j), matrix in self._mapped.items():
            if transposed:
                rows[j] += given[i] @ matrix
            else:
                rows[i] += matrix @ given[j]
        for terms, part, row in zip(self._in_cells, given, rows, strict=True):
            for term in terms:
                (term.transposed() if transposed else term)(part, row)
        for low_rank, part, row in zip(self.low_rank, given, rows, strict=True):
            if low_rank:
                row += low_rank(part)
        return result


class JacobianMatrix:
    """The reduced matrix of a Jacobian, and later of others that have the same sparsity."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._pattern = jacobian.blocks, jacobian.edges
        self._functionals = Snapshot([term and term.functionals for term in jacobian.low_rank])
        self._matrix: PETSc.Mat = None
        fields = jacobian.equations.fields
        self._blocks: dict[tuple[int, int], ReducedForm] = {}
        for (i, row), (j, column) in product(enumerate(fields), repeat=2):
            block = jacobian.blocks.get((i, j))
            neighbours = i == j and jacobian.edges and row.penalty is not None
            if block or i == j:
                form = block.compiled if block else None
                self._blocks[i, j] = ReducedForm(form, row.subspace, column.subspace, neighbours)

    def fits(self, jacobian: Jacobian) -> bool:
        """Return whether a Jacobian has the forms and the sparsity of this one's."""
        functionals = [term and term.functionals for term in jacobian.low_rank]
        has_forms = self._pattern == (jacobian.blocks, jacobian.edges)
        return has_forms and self._functionals.is_made_of(functionals)

    def assemble(self, jacobian: Jacobian) -> PETSc.Mat:
        """Return the matrix of a Jacobian that fits, which is the same object every time."""
        count = len(jacobian.equations.fields)
        blocks: list[list[PETSc.Mat]] = [[None] * count for _ in range(count)]
        for (i, j), block in self._blocks.items():
            blocks[i][j] = jacobian.assemble(i, j, block)
        self._matrix = join_blocks(blocks, self._matrix)
        return self._matrix
