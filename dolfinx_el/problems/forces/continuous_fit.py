"""The continuous pressure that balances the momentum equation best, in and around thin cells.

There the pair's own pressure p has large errors, but only in patterns that do little work on any
test function. So it is replaced by the continuous q for which the largest (q − p, div v), over all
v of unit H¹ norm, is least. That is the Stokes problem of a pair like Taylor and Hood's:

    (w, v)₁ + (q − p, div v) = 0,    (div w, r) = 0.

Outside the fitted cells q is p, and so the cells around them fix its level. The test functions
cover those whole, since p along their border alone would give a biased one.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.exchange import Numbering, distribute, scatter_matrix
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import concatenated, offset, total
from dolfinx_el.problems.forces.fans import number_fans
from dolfinx_el.problems.shape.gradient import ShapeGradient
from dolfinx_el.solvers.assembly.reduced import ReducedForm, integrate, join_blocks
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.options import SADDLE_POINT, Options
from dolfinx_el.solvers.projection import h1_product
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace, Subspace


class ContinuousFit:
    """That projection, for an element with vertex values.

    Args:
        solved_in: The subspace in which the flow is solved.
        cells: This rank's fitted cells.
        cuts: The sides across which a field may jump, besides those of inner walls.
    """

    def __init__(self, solved_in: DivergenceFreeSubspace, cells: IntArray, cuts: IntArray) -> None:
        self.cells = cells
        self._triangulation = triangulation = solved_in.triangulation
        pressures = solved_in.space.pressures
        self._dofs = pressures.dofmap.list[cells]
        self._integrals = triangulation.body.integrals(pressures, cells)
        self._divergences = solved_in.divergences(cells)
        self._tests = tests = _Tests(solved_in, triangulation.touching(cells))

        # A closed piece that is fitted throughout *floats*. It keeps its mean instead.
        is_left = np.bincount(cells, minlength=triangulation.size) == 0
        floats = tests.divergence.closed & (triangulation.sum_by_piece(is_left) == 0)
        self._levelling = floats / triangulation.sum_by_piece(triangulation.body.volumes)
        fits = _Continuous(triangulation, pressures, cells, cuts, floats)

        self._product = h1_product(tests)
        self._inverse = Inverse([tests, fits], Options("thin_cells_", SADDLE_POINT, None))
        self._inverse.solver.setOperators(self._assemble(fits))

    def apply(self, field: FloatArray) -> None:
        """Project a field's DOFs in place."""
        _, fitted = self._project(field)
        field[self._dofs] = fitted[self._dofs]

    def reaction(self, field: FloatArray) -> FloatArray:
        """Return the first equation's left side for a field p, assembled. Walls bear it."""
        w, fitted = self._project(field)
        return self._left_side(w, fitted - field)

    def apply_transposed(self, loads: FloatArray) -> None:
        """Turn a number's derivative by the projected DOFs into that by the given ones.

        The number must not depend on the level in a closed piece.
        """
        z, _ = self._solve(None, loads)
        loads[self._dofs] = (self._divergences @ z)[self._dofs]

    def differentiate(self, field: FloatArray, loads: FloatArray, gradient: ShapeGradient) -> None:
        """Add the derivative of loads · (the projected field) by the geometry to a gradient.

        Piola's map keeps (p, div v), so only the H¹ product and the space itself change.
        """
        triangulation = self._triangulation
        w, z = (fem.Function(self._tests.space) for _ in range(2))
        w.x.array[:], fitted = self._project(field)
        z.x.array[:], multipliers = self._solve(None, loads)
        dx = ufl.dx(degree=self._product.kernel.degree)
        mass = fem.Constant(triangulation.mesh, 1 / triangulation.area) * ufl.dot(w, z) * dx
        gradient.add_form(-ufl.inner(ufl.grad(w), ufl.grad(z)) * dx - mass)
        gradient.add_dilations(integrate(mass) * triangulation.areas / triangulation.area)
        on_z = self._left_side(w.x.array, fitted - field)
        on_w = self._left_side(z.x.array, multipliers)
        gradient.unconstrained += [(-on_z, z), (-on_w, w)]

    def _assemble(self, fits: Subspace) -> PETSc.Mat:
        """Return the matrix of both equations."""
        tests, comm = self._tests, self._tests.comm
        energy = ReducedForm(None, tests, tests).assemble(self._product.matrices(tests.used_dofs))
        rows, columns = (part.dofs.ghosts.number(part.dofs.ghosts.owned) for part in (fits, tests))
        # With room for all of its cells' DOFs, a pressure is not eliminated before them.
        room = self._divergences.copy()
        room.data[:] = 1
        divergence = distribute(comm, room, rows, columns)
        divergence.zeroEntries()
        values = distribute(comm, self._divergences, rows, columns)
        divergence.axpy(1, values, PETSc.Mat.Structure.SUBSET)
        coupling = fits.matrix.transposeMatMult(divergence.matMult(tests.matrix))
        matrix = join_blocks([[energy, coupling.transpose(PETSc.Mat())], [coupling, None]], None)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def _project(self, field: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the DOFs of w, and those of q in the fitted cells, for a field p."""
        triangulation = self._triangulation
        w, fitted = self._solve(self._tests.assemble(field @ self._divergences), None)
        gains = np.sum((fitted[self._dofs] - field[self._dofs]) * self._integrals, axis=1)
        shifts = triangulation.sum_by_piece(gains, self.cells) * self._levelling
        fitted[self._dofs] -= shifts[triangulation.pieces[self.cells], None]
        return w, fitted

    def _left_side(self, w: FloatArray, q: FloatArray) -> FloatArray:
        """Return (w, v)₁ plus (q, div v) in the fitted cells, as an assembled linear form."""
        return self._tests.assemble(self._product(w) + q @ self._divergences)

    def _solve(self, work: FloatArray | None, loads: FloatArray | None) -> list[FloatArray]:
        """Return the DOFs of w and of q, given the right-hand side of either equation."""
        return np.split(self._inverse(work, loads), [self._tests.space.dofs.size])


class _Tests(ConstrainedSubspace):
    """The span of the basis functions that reach into some cells, with any divergence."""

    def __init__(self, solved_in: DivergenceFreeSubspace, cells: IntArray) -> None:
        super().__init__(solved_in.space, solved_in.bcs, solved_in)
        layout = self.layout
        on_faces = layout.tangential[3 * cells[:, None] + np.arange(3)]
        at_vertices = layout.at_vertices[self.triangulation.cell_vertices[cells]]
        reaches = layout.parameters.mark(layout.cell_dofs[cells], on_faces, at_vertices)
        free = self.transformation.free | layout.parameters.mark(layout.divergence)
        self.transformation = self.transformation._replace(free=free & reaches)
        self.used_dofs = layout.cell_dofs.shape[1]


class _Continuous(Subspace):
    """The pressures that are continuous in some cells but for cuts, and zero in the others.

    In each piece that `floats`, they are zero at one node too.
    """

    def __init__(
        self,
        triangulation: Triangulation,
        space: fem.FunctionSpace,
        cells: IntArray,
        cuts: IntArray,
        floats: BoolArray,
    ) -> None:
        super().__init__(space, [])
        comm = self.comm
        labels = _label_nodes(triangulation, space.ufl_element().degree, cells, cuts)
        last = np.full(len(floats), -1)
        np.maximum.at(last, triangulation.pieces[cells], labels[:, 0])
        is_free = ~np.isin(labels, total(comm, last, MPI.MAX)[floats])
        used = np.unique(concatenated(comm, np.unique(labels[is_free])))
        nodes = np.searchsorted(used, labels[is_free])
        shape = self.dofs.ghosts.size, len(used)
        local = scatter_matrix(space.dofmap.list[cells][is_free], nodes, 1.0, shape)
        numbers = np.arange(len(used))
        share = len(numbers[comm.rank :: comm.size])
        self.matrix = self.dofs.create_matrix(local, Numbering(numbers, share))


def _label_nodes(
    triangulation: Triangulation, degree: int, cells: IntArray, cuts: IntArray
) -> IntArray:
    """Return a label for each Lagrange node of some cells, shape (cells, nodes).

    Nodes have the same one, on any rank, if they coincide and no cut or other cell lies between.
    """
    faces = triangulation.faces
    sides = np.arange(3 * triangulation.size).reshape(-1, 3)
    cuts = np.union1d(cuts, np.delete(sides, cells, axis=0))
    fans, fan_count = number_fans(triangulation, triangulation.cell_vertices[cells], cuts)

    # Number the faces, the sides on cuts and the cells' interiors in turn, so that all differ.
    own = offset(triangulation.comm, sides.size) + sides
    of_sides = 3 * faces.number(faces.owned).numbers[triangulation.cell_faces]
    of_sides.flat[cuts] = 3 * own.flat[cuts] + 1
    of_cells = 3 * own[cells, :1] + 2
    size = (degree + 1) * (degree + 2) // 2
    along = np.arange(degree - 1)
    along = np.where(triangulation.directions[cells, :, None] > 0, along, along[::-1])
    on_sides = (size * of_sides[cells, :, None] + along).reshape(len(cells), 3 * (degree - 1))
    inside = size * of_cells + np.arange(size - 3 * degree)
    return np.hstack([fans[cells], fan_count + on_sides, fan_count + inside])
