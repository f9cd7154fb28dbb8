"""The pressure and the stress that users get, where the element's own are not to be trusted.

With EQ, E3 and E5, thin cells and those that touch them get a `ContinuousFit`. A first-order
element has too few test functions for that, and takes the local steps of `SuspectCells`. All other
cells keep what they have.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import THIN, cell_of
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.terms import Terms
from dolfinx_el.problems.forces.blend import Blend
from dolfinx_el.problems.forces.continuous_fit import ContinuousFit
from dolfinx_el.problems.forces.extrapolation import Extrapolation
from dolfinx_el.problems.forces.interfaces import Interfaces
from dolfinx_el.problems.forces.thin_cells import SuspectCells
from dolfinx_el.problems.forces.viscous_stress import ViscousStress
from dolfinx_el.problems.shape.gradient import ShapeGradient
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

_NONE: IntArray = np.zeros(0, dtype=int)


class StressFilter:
    """A linear map of discontinuous fields, which is made once for a flow.

    It keeps the polynomials that the element's pressure can follow, and all jumps at walls and at
    `Interfaces`.

    Args:
        subspace: That in which the flow is solved.
        u: The velocity.
        fluid: The fluid.
        terms: The user's terms, if any.

    Attributes:
        aspect_ratio: The largest of any cell.
        is_thin: Which cells are thin.
        is_corner: Which are corner cells of a first-order element.
        is_short: Which boundary sides are the short sides of thin cells.
    """

    def __init__(
        self, subspace: DivergenceFreeSubspace, u: fem.Function, fluid: Fluid, terms: Terms | None
    ) -> None:
        self._subspace = subspace
        self._triangulation = triangulation = subspace.triangulation
        self._space = subspace.space.pressures
        self._degree = subspace.space.family.order - 1
        self._is_closed = subspace.divergence.closed
        self._stress = ViscousStress(triangulation, u, fluid, terms)
        self.aspect_ratio = largest(triangulation.comm, triangulation.aspect_ratios)
        self.is_thin = triangulation.aspect_ratios > THIN
        self.is_corner = np.zeros(triangulation.size, dtype=bool)
        self._suspects: SuspectCells | None = None
        if self._degree == 0:
            held = triangulation.boundary[subspace.constraints.held]
            self._suspects = SuspectCells(triangulation, held)
            self.is_thin = self._suspects.is_thin
            self.is_corner = self._suspects.is_corner
        self.is_short = triangulation.select(triangulation.shortest[self.is_thin])

        self._steps: Sequence[Blend | Extrapolation | ContinuousFit] = []
        self._interfaces: Interfaces | None = None
        self._cells = _NONE  # that the filter changes
        is_suspect = self.is_thin | self.is_corner
        if anywhere(triangulation.comm, is_suspect):
            self._near = triangulation.touching(is_suspect)
            self._interfaces = Interfaces(triangulation, self._near, fluid, terms)
            self._own = fem.Function(self._space)
            self._arrange(self._interfaces.sides())

    def correct(self, p: fem.Function) -> fem.Function:
        """Turn the pair's own pressure into the users', in place. Collective.

        Returns:
            The pair's own, which balances the momentum residual, at the level of the new `p`. It is
            `p` itself if no cell needs the filter, and otherwise holds until the next call.
        """
        if not self._interfaces:
            return p
        triangulation = self._triangulation
        values = p.x.array
        own = self._own.x.array
        cuts = self._interfaces.sides()
        if anywhere(triangulation.comm, not np.array_equal(cuts, self._cuts)):
            self._arrange(cuts)
        own[:] = values
        self._apply(values)

        # A closed piece's pressure has mean zero again.
        dofs = self._space.dofmap.list[self._cells]
        gains = np.sum((values[dofs] - own[dofs]) * self._integrals, axis=1)
        shifts = (triangulation.sum_by_piece(gains, self._cells) * self._levelling)[self._pieces]
        for function in p, self._own:
            function.x.array[: self._owned] -= shifts
            function.x.scatter_forward()
        return self._own

    def pull_back(self, loads: FloatArray, gradient: ShapeGradient | None = None) -> None:
        """Turn a number's derivative by the last `p` into that by the pair's own, in place.

        Args:
            loads: That derivative, without the part that comes from the pressure's level.
            gradient: If given, it gains the derivative by way of the filter's own geometry.
        """
        if not self._interfaces:
            return
        for index, step in reversed(list(enumerate(self._steps))):
            if gradient:
                given = self._own.x.array.copy()
                self._apply(given, index)
                step.differentiate(given, loads, gradient)
            step.apply_transposed(loads)

    def fitted(self, reaction: FloatArray) -> FloatArray:
        """Return the residual with the last `p` of a `ContinuousFit`, from that with the own one.

        It lacks most of the large forces with which thin cells resist a kink at a wall's vertex.
        But it no longer balances the loads exactly.
        """
        fits = (step for step in self._steps if isinstance(step, ContinuousFit))
        return reaction - sum(fit.reaction(self._own.x.array) for fit in fits)

    def traction(self, sides: IntArray, along: FloatArray) -> FloatArray:
        """Return the filtered viscous traction along some sides, shape (2, sides, points)."""
        traction = self._stress.traction(sides, along)
        triangulation = self._triangulation
        changed = np.isin(cell_of(sides), self._cells)
        if not anywhere(triangulation.comm, changed):
            return traction
        sides, space = sides[changed], self._space
        cells = self._near.astype(np.int32)
        points, projection = self._projection
        fields = np.zeros((2, 2, len(self._own.x.array)))
        fields[..., space.dofmap.list[cells]] = self._stress.in_cells(points, cells) @ projection
        for field in chain(*fields):
            self._apply(field)
        # A fit may have a slope that the element's stress cannot support, so that is left out.
        basis = space.ufl_element().tabulate(0, ref.POINTS)[0].T
        modes = fields[..., space.dofmap.list[cell_of(sides)]] @ ref.expand(basis, self._degree)
        at = triangulation.reference_points(sides, along).reshape(-1, 2)
        shapes = ref.orthonormal(self._degree, at).reshape(modes.shape[3], len(sides), len(along))
        normals = triangulation.normals_along(sides, along)
        tractions = np.einsum("ijsm,msq,jsq->isq", modes, shapes, normals)
        traction[:, changed] = tractions / np.hypot(*normals)
        return traction

    def _apply(self, field: FloatArray, steps: int | None = None) -> None:
        """Filter a field in place, by all steps or by the first few."""
        for step in self._steps[:steps]:
            step.apply(field)

    def _arrange(self, cuts: IntArray) -> None:
        """Make the steps, for these interfaces."""
        self._cuts = cuts
        if self._suspects:
            self._steps = self._suspects.steps(self._space, cuts)
        else:
            self._steps = [ContinuousFit(self._subspace, self._near, cuts)]
        self._cells = np.unique(np.concatenate([_NONE, *(step.cells for step in self._steps)]))
        self._integrals = self._triangulation.body.integrals(self._space, self._cells)

    @cached_property
    def _owned(self) -> int:
        """The number of DOFs in the owned cells, which come first."""
        return self._space.dofmap.index_map.size_local

    @cached_property
    def _pieces(self) -> IntArray | int:
        """The piece of each owned DOF."""
        if len(self._is_closed) == 1:
            return 0
        pieces = np.zeros(self._owned, dtype=int)
        cell_pieces = self._triangulation.pieces
        pieces[self._space.dofmap.list[: len(cell_pieces)]] = cell_pieces[:, None]
        return pieces

    @cached_property
    def _levelling(self) -> FloatArray:
        """One over the volume of each closed piece, and zero for the others."""
        return self._is_closed / self._triangulation.sum_by_piece(self._triangulation.body.volumes)

    @cached_property
    def _projection(self) -> tuple[FloatArray, FloatArray]:
        """Points, and the matrix from values there to the DOFs of their L² projection."""
        points, weights = ref.quadrature(2 * self._degree + 4)
        at_nodes = ref.orthonormal(self._degree, self._space.element.interpolation_points)
        return points, (ref.orthonormal(self._degree, points) * weights).T @ at_nodes
