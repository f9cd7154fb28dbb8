"""The pressure and the stress that users get, where the element's own are not to be trusted.

Thin cells are projected in `Pairs`, and then take their `VertexMeans`. Two kinds of cell get their
values by `Extrapolation` instead: a thin one whose short edge no test function crosses, and a
corner cell of a first-order element. With such an element, thin quadrilaterals that are cut into
four are projected as two `Halves`. All other cells keep what they have.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import THIN, cell_of
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.terms import Terms
from dolfinx_el.problems.forces.crossed_cells import Caps, Crosses, Halves, find_centres
from dolfinx_el.problems.forces.extrapolation import Extrapolation
from dolfinx_el.problems.forces.interfaces import Interfaces
from dolfinx_el.problems.forces.thin_cells import Pairs, VertexMeans
from dolfinx_el.problems.forces.viscous_stress import ViscousStress
from dolfinx_el.problems.shape.gradient import ShapeGradient
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace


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
        self._triangulation = triangulation = subspace.triangulation
        self._space = subspace.space.pressures
        self._degree = subspace.space.family.order - 1
        self._is_closed = subspace.divergence.closed
        self._stress = ViscousStress(triangulation, u, fluid, terms)
        ratios = triangulation.aspect_ratios
        self.aspect_ratio = largest(triangulation.comm, ratios)
        self._is_centre = np.zeros(triangulation.vertices.size, dtype=bool)
        if self._degree == 0:
            self._is_centre = find_centres(triangulation)
        self.is_thin = (ratios > THIN) | self._is_centre[triangulation.cell_vertices].any(axis=1)
        self.is_short = triangulation.select(triangulation.shortest[self.is_thin])
        self._held = triangulation.boundary[subspace.constraints.held]
        held_counts = np.bincount(cell_of(self._held), minlength=triangulation.size)
        self.is_corner = (held_counts > 1) & (self._degree == 0)

        self._steps: list[Halves | Pairs | VertexMeans | Caps | Extrapolation] = []
        self._interfaces: Interfaces | None = None
        self._cells: IntArray = np.zeros(0, dtype=int)  # that the filter changes
        self._inputs = self._cells  # that it reads
        is_suspect = self.is_thin | self.is_corner
        if anywhere(triangulation.comm, is_suspect):
            near = triangulation.vertices.mark(triangulation.cell_vertices[is_suspect])
            cells = np.flatnonzero(near[triangulation.cell_vertices].any(axis=1))
            self._interfaces = Interfaces(triangulation, cells, fluid, terms)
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

    def traction(self, sides: IntArray, along: FloatArray) -> FloatArray:
        """Return the filtered viscous traction along some sides, shape (2, sides, points)."""
        traction = self._stress.traction(sides, along)
        triangulation = self._triangulation
        changed = np.isin(cell_of(sides), self._cells)
        if not anywhere(triangulation.comm, changed):
            return traction
        sides, space = sides[changed], self._space
        cells = self._inputs.astype(np.int32)
        points, projection = self._projection
        fields = np.zeros((2, 2, self._owned))
        fields[..., space.dofmap.list[cells]] = self._stress.in_cells(points, cells) @ projection
        for field in fields.reshape(4, self._owned):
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
        """Decide which cells are paired and which are extrapolated, for these interfaces."""
        triangulation, faces = self._triangulation, self._triangulation.faces
        side_faces = triangulation.cell_faces.ravel()
        short = side_faces[triangulation.shortest]

        def over_short_edge(values: np.ndarray) -> FloatArray:
            """Return for each cell the sum over the cells that have the same shortest edge."""
            return faces.sum_at(short, values)[short]

        # No test function crosses a wall or a corner cell, and an interface hides what one finds.
        is_blocked = faces.mark(
            side_faces[self._held], side_faces[cuts], triangulation.cell_faces[self.is_corner]
        )[short]
        is_paired = (over_short_edge(np.ones(len(short))) == 2) & ~is_blocked
        is_paired &= over_short_edge(self.is_thin) > 0
        # A much smaller cell beyond the short edge is nearly as stiff as a wall.
        areas = triangulation.areas
        beyond = faces.sum_at(triangulation.cell_faces, areas[:, None].repeat(3, 1))[short] - areas
        is_inner = faces.sum_at(triangulation.cell_faces)[short] == 2
        is_blocked |= is_inner & ~is_paired & (THIN * beyond < areas)
        is_target = self.is_corner | (self.is_thin & is_blocked)

        self._cuts = cuts
        comm, space, degree = triangulation.comm, self._space, self._degree
        self._steps = []
        is_changed = is_paired | is_target
        if anywhere(comm, is_paired):
            shared = triangulation.shortest[is_paired]
            self._steps.append(Pairs(triangulation, shared, space, degree))
        if self._steps and degree:
            apart = np.append(cuts, triangulation.boundary[triangulation.is_inner])
            is_averaged = is_paired | (self.is_thin & ~is_inner & ~is_blocked)
            self._steps.append(
                VertexMeans(triangulation, np.flatnonzero(is_averaged), apart, space)
            )
            is_changed |= is_averaged
        is_centre = self._is_centre & ~triangulation.vertices.mark(triangulation.end_vertices(cuts))
        if anywhere(comm, is_centre):
            crosses = Crosses(triangulation, is_centre, space)
            self._steps = [Halves(crosses, areas), *self._steps, Caps(crosses, ~is_target)]
            is_changed[crosses.cells] = True
        self._cells = self._inputs = np.flatnonzero(is_changed)
        if anywhere(comm, is_target):
            extrapolation = Extrapolation(triangulation, is_target, cuts, space, degree)
            self._steps.append(extrapolation)
            self._inputs = np.union1d(self._cells, extrapolation.sources)
        self._integrals = triangulation.body.integrals(space, self._cells)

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
