"""What a fluid does to the walls where its velocity is given, from the momentum residual.

For a test function v that is not zero there, the residual is ∫ σn·v. So a v that shifts just the
facets in question at unit speed picks out one component of their force, and one that turns them
picks out their torque.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.problems.forces.stress_filter import StressFilter
from dolfinx_el.problems.forces.taper import Taper
from dolfinx_el.problems.forces.wall_splines import WallSplines, bernstein
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.joined import Essential, dirichlet_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace

TRANSLATIONS = (1.0, 0.0), (0.0, 1.0)
_MOST_KEPT = 8  # sets of facets whose test functions are kept, since a run asks at every step
_ROUND_OFF = 1e-11  # of a motion's speed
_AT_REST = 1e-9  # of the flow's largest DOF: a side with a smaller ∫ u·t does not slide


class Flow(Protocol):
    """What reactions read of a `Solution`."""

    u: fem.Function
    p: fem.Function

    def reaction(self) -> FloatArray:
        """Return the momentum equation's residual with the pressure, assembled."""

    def viscous_traction(self, sides: IntArray) -> FloatArray:
        """Return the viscous traction along some sides, shape (2, sides, points)."""


class _Tests(NamedTuple):
    """The test functions that give some sides some motions.

    Attributes:
        selected: Which boundary sides.
        motions: The motions.
        functions: Each one's owned DOFs, with zero for the ghosts.
        departures: The moments by which each leaves its motion, if any does on any rank.
    """

    selected: BoolArray
    motions: Sequence[Data]
    functions: FloatArray
    departures: FloatArray | None


class Reactions:
    """The tractions that essential conditions exert.

    A test function cannot always move just the facets in question. It slips in a corner cell, and
    has only one value at a vertex between a facet that moves and one that does not. Beside
    thin cells it must change slowly. The work of the stress on that departure is taken out.

    Args:
        conditions: The conditions, which must not overlap.
        solved_in: The subspace in which the flow is solved.
        stress_filter: The flow's, which knows the thin cells.

    Attributes:
        held: Which boundary sides have their whole velocity given. The axis has not.
        is_stuck: Which of them no test function slides without a large gradient or slip elsewhere.
        in_layer: Which of the others belong to thin cells, on an outer wall.
    """

    def __init__(
        self,
        conditions: Sequence[Essential],
        solved_in: DivergenceFreeSubspace,
        stress_filter: StressFilter,
    ) -> None:
        self._bcs = dirichlet_among(conditions)
        self._filter = stress_filter
        self._space = space = self._bcs[0].function_space
        self._tests = tests = ConstrainedSubspace(space, conditions, solved_in)
        self._pressure: Sampler | None = None  # of all the flow's solutions, which is compiled once
        self._recent: deque[_Tests] = deque(maxlen=_MOST_KEPT)
        is_surface = ~tests.triangulation.select(tests.triangulation.body.axis)
        self.held = held = tests.constraints.held & is_surface
        cells = cell_of(tests.triangulation.boundary)
        self._in_corner = held & (np.bincount(cells, held)[cells] > 1) & space.family.condensable
        may_depart = tests.constraints.normal & is_surface & (tests.layout.curves.bends == 0)
        is_short = held & stress_filter.is_short
        self.is_stuck = is_short | (held & stress_filter.is_corner[cells])
        is_thin, has_values = stress_filter.is_thin[cells], space.family.at_vertices
        self.in_layer = held & is_thin & ~self.is_stuck & ~tests.triangulation.is_inner
        is_gentle = is_short | self.in_layer if has_values else is_thin
        self._taper = Taper(tests.triangulation, may_depart, is_gentle, is_short, has_values)
        self._departs = (
            self._in_corner | self._taper.is_tapered | (may_depart & space.family.at_vertices)
        )
        self._sides = tests.triangulation.boundary[self._departs]
        self._moments = ref.EDGE_MOMENTS[: space.family.order]  # that v should match

    def power(self, flow: Flow, selected: BoolArray, motions: Sequence[Data]) -> FloatArray:
        """Return this rank's part of the fluid's power on some boundary sides, for each motion."""
        _, _, functions, departures = self._tests_for(selected, motions)
        power = -functions @ flow.reaction()
        if departures is not None:
            power += np.sum(self._tractions(flow) * departures, axis=(1, 2, 3))
        return power

    def mean_shear(self, flow: Flow) -> FloatArray:
        """Return the fluid's mean pull along each boundary side, with the fluid on its left.

        It is the residual on the function that slides just that side, which has no divergence.
        The cells must be straight. A corner cell has no such function, so its values mean nothing.
        """
        triangulation = self._tests.triangulation
        layout = self._tests.layout
        sides, departs = triangulation.boundary, self._departs
        tested = self._tested(flow)
        means = tested[layout.tangential[sides, 0]]
        if layout.vertex_values:
            # The residual at a vertex, less the part that a smooth stress explains, is a point
            # force. A polygon that stands for a curve has these, and its sides share them.
            lengths = triangulation.lengths(sides)
            tangents = triangulation.tangents(sides)
            vertices = triangulation.vertices
            ends = triangulation.end_vertices(sides)
            across, along = self._tractions(flow)
            highest = len(self._moments) - 1  # the one moment that a vertex's function has
            tractions = across[:, highest, None] * triangulation.normals(self._sides)
            tractions += along[:, highest, None] * tangents[departs]
            explained = tractions[:, None] * [[0.5], [0.5 * (-1) ** highest]]
            forces = self._at_ends(tested) - vertices.sum_at(ends[departs], explained)[ends]
            forces[vertices.mark(triangulation.end_vertices(triangulation.body.axis))[ends]] = 0
            forces /= vertices.sum_at(ends, lengths[:, None])[ends, None]
            means += np.einsum("sec,sc->s", forces, tangents) / lengths
        return -triangulation.outward.ravel()[sides] * means * self.held

    def shear_at_ends(self, flow: Flow) -> FloatArray:
        """Return that pull at the ends of each boundary side, shape (sides, 2).

        It is the residual on a vertex's hat function times the wall's mean tangent there, on which
        a uniform pressure does no work. It has a meaning only between two sides of an outer wall,
        and with a first-order element.
        """
        triangulation = self._tests.triangulation
        layout = self._tests.layout
        sides, vertices = triangulation.boundary, triangulation.vertices
        tested = self._tested(flow)
        ends = triangulation.end_vertices(sides)
        hats = np.array([1 - ref.EDGE_PARAMETERS, ref.EDGE_PARAMETERS])
        # The moments of each end's hat times the tangent, with axes (side, moment, end, component).
        tangents = triangulation.tangents_along(sides)
        moments = np.einsum("csq,eq,mq->smec", tangents, hats, ref.EDGE_MOMENTS)

        def work_on(parameters: IntArray) -> FloatArray:
            given = moments[:, : parameters.shape[1]]
            return np.einsum("sm,smec->sec", tested[parameters[sides]], given)

        forces = ref.clockwise(work_on(layout.normal)) + work_on(layout.tangential)
        forces = vertices.sum_at(ends, forces)[ends]
        outward = triangulation.outward.ravel()[sides, None, None]
        along = vertices.sum_at(ends, outward * moments[:, 0])[ends]
        squares = np.square(along).sum(axis=2)
        return -np.sum(forces * along, axis=2) / np.where(squares > 0, squares, 1)

    def shear_in_layers(self, flow: Flow) -> tuple[BoolArray, FloatArray]:
        """Return which boundary sides take that pull from `WallSplines`, and it at their points.

        With vertex values, those are the sides `in_layer` of a wall whose layer bends or slides
        anywhere. On other walls the computed stress or the means are at least as accurate.
        """
        tests, in_layer = self._tests, self.in_layer & self._space.family.at_vertices
        if anywhere(tests.comm, in_layer):
            triangulation, u = tests.triangulation, flow.u.x.array
            sides = triangulation.boundary
            along = np.append(ref.EDGE_ENDS, ref.EDGE_PARAMETERS)
            velocities = self._space.on_sides(u, triangulation, sides, along)
            pulls = np.sum(velocities * triangulation.tangents_along(sides, along), axis=0)
            speeds = np.abs(pulls[:, :2]).sum(axis=1) + np.abs(pulls[:, 2:] @ ref.EDGE_WEIGHTS)
            slides = speeds > _AT_REST * largest(tests.comm, u)
            in_layer = in_layer & self._splines.spread(in_layer & (self._splines.is_bent | slides))
        if not anywhere(tests.comm, in_layer):
            return in_layer, np.zeros((len(in_layer), len(ref.EDGE_PARAMETERS)))
        tested = self._tested(flow)
        return in_layer, self._splines.shear(tested, self._at_ends(tested))

    @cached_property
    def _splines(self) -> WallSplines:
        is_outer = ~self._tests.triangulation.is_inner
        return WallSplines(self._tests.layout, self.held & ~self.is_stuck & is_outer)

    def _tested(self, flow: Flow) -> FloatArray:
        """Return the residual from which a shear is read, on the function of each parameter."""
        return self._tests.test(self._filter.fitted(flow.reaction()))

    def _at_ends(self, tested: FloatArray) -> FloatArray:
        """Return the residual on the vertex values at the boundary sides' ends: (sides, 2, 2)."""
        layout, triangulation = self._tests.layout, self._tests.triangulation
        assert layout.vertex_values
        ends = triangulation.end_vertices(triangulation.boundary)
        axes = layout.vertex_values.axes[ends]
        return np.linalg.solve(axes, tested[layout.at_vertices[ends], None])[..., 0]

    def _tractions(self, flow: Flow) -> FloatArray:
        """Return ∫ σn·n Pⱼ and, where it is held, ∫ σn·t Pⱼ along the sides, over their lengths."""
        triangulation, sides = self._tests.triangulation, self._sides
        if not anywhere(triangulation.comm, self._departs):
            return np.zeros((2, 0, len(self._moments)))
        values = self._in_frames(flow.viscous_traction(sides)) / np.hypot(
            *triangulation.tangents_along(sides)
        )
        by_splines, shear = self.shear_in_layers(flow)
        pulls = shear * triangulation.outward.ravel()[triangulation.boundary, None]
        values[1, by_splines[self._departs]] = -pulls[by_splines & self._departs]
        self._pressure = self._pressure or self._sampler(flow.p, ())
        values[0] -= self._pressure.on_sides(sides)
        return values @ self._moments.T / (2 * np.arange(len(self._moments)) + 1)

    def _in_frames(
        self, vectors: FloatArray, along: FloatArray = ref.EDGE_PARAMETERS
    ) -> FloatArray:
        """Return the parts that the conditions give, v·n and v·t, times the sides' lengths."""
        triangulation, sides = self._tests.triangulation, self._sides
        tangents = triangulation.tangents_along(sides, along) * self.held[self._departs, None]
        return np.sum(vectors * np.array([triangulation.normals_along(sides, along), tangents]), 1)

    def _tests_for(self, selected: BoolArray, motions: Sequence[Data]) -> _Tests:
        """Return the test functions for some motions, which may be those of a recent call."""
        for tests in self._recent:
            if tests.motions is motions and not anywhere(
                self._tests.comm, tests.selected != selected
            ):
                return tests
        weights = self._taper.weights(selected)
        functions = [self._moving(weights, motion) for motion in motions]
        pairs = zip(functions, motions, strict=True)
        departures, departs = zip(
            *(self._departure(*pair, selected, weights) for pair in pairs), strict=True
        )
        owned = np.array(functions) * self._space.dofs.owned
        tests = _Tests(selected, motions, owned, np.array(departures) if any(departs) else None)
        if motions is TRANSLATIONS:
            self._recent.append(tests)
        return tests

    def _departure(
        self, v: FloatArray, motion: Data, selected: BoolArray, weights: FloatArray
    ) -> tuple[FloatArray, bool]:
        """Return the moments by which v leaves its motion, and whether they exceed round-off."""
        comm = self._tests.comm
        along = np.append(ref.EDGE_ENDS, ref.EDGE_PARAMETERS)
        meant = self._sampler(motion, (2,)).on_sides(self._sides, along)
        meant = meant * self._tests.triangulation.depths_along(self._sides, along)
        actual = self._space.on_sides(v, self._tests.triangulation, self._sides, along)
        tapered = meant * (weights[self._departs] @ bernstein(along))
        gaps = self._in_frames(actual - tapered, along)
        departure = gaps[..., 2:] @ self._moments.T
        highest = len(self._moments) - 1
        if self._space.family.at_vertices:
            # On a straight side this is the same. On a curved one it leaves out a tiny remainder,
            # which would cost every closed body an evaluation of the stress.
            departure[1, :, highest] = gaps[1, :, :2] @ [0.5, 0.5 * (-1) ** highest]
        by_taper = tapered - meant * selected[self._departs, None]
        departure += self._in_frames(by_taper[..., 2:]) @ self._moments.T
        speed = largest(comm, meant)
        noise = _ROUND_OFF * speed * self._tests.triangulation.lengths(self._sides)[:, None]
        return departure, anywhere(comm, np.abs(departure) > noise)

    def _moving(self, weights: FloatArray, motion: Data) -> FloatArray:
        """Return a test function that moves the boundary by a motion times the `Taper`'s weights.

        It has no divergence in corner cells, whose pressure is the least accurate.
        """
        tests, boundary = self._tests, self._tests.triangulation.boundary
        bcs = [replace(bc, value=motion) for bc in self._bcs]
        inside = self._inside(weights[:, ::2], motion)
        weights = weights @ bernstein(ref.EDGE_PARAMETERS)
        # With the mean at the vertices, the forces on the parts add up to that on the whole.
        data = boundary_parameters(
            tests.layout, bcs, None, average_at_vertices=True, weights=weights
        )
        v = tests.constrained(inside, data)
        if anywhere(tests.comm, self._in_corner):
            cells = np.unique(cell_of(boundary[self._in_corner]))
            fluxes = tests.layout.normal[:, 0].reshape(-1, 3)[cells]
            signs, dofs = tests.triangulation.outward[cells], tests.dofs
            outflows = (signs * dofs.turn(v)[fluxes]).sum(axis=1, keepdims=True)
            v -= dofs.turn(dofs.exchange.sum_at(fluxes, signs * outflows))
            v = tests.constrained(v, data)  # This restores the two given fluxes.
        return v

    def _inside(self, weights: FloatArray, motion: Data) -> FloatArray:
        """Return the DOFs of that test function away from the boundary.

        Any would do, but for round-off in the residual. So in thin cells they are those of a linear
        function, which has the least gradient there. Elsewhere they are zero.
        """
        triangulation, is_thin = self._tests.triangulation, self._filter.is_thin
        if not anywhere(triangulation.comm, is_thin):
            return np.zeros(self._space.dofs.size)
        given, vertices = self._tests.constraints.normal, triangulation.vertices
        sides = triangulation.boundary[given]
        ends = triangulation.end_vertices(sides)
        values = self._sampler(motion, (2,)).on_sides(sides, ref.EDGE_ENDS) * weights[given]
        values *= triangulation.depths_along(sides, ref.EDGE_ENDS)
        values = vertices.sum_at(ends, values.transpose(1, 2, 0))
        values /= np.maximum(vertices.sum_at(ends), 1)[:, None]
        at_corners = values[triangulation.cell_vertices]
        cells = np.flatnonzero(is_thin & at_corners.any(axis=(1, 2))).astype(np.int32)
        linear = fem.Function(fem.functionspace(triangulation.mesh, ("DG", 1, (2,))))
        linear.x.array.reshape(-1, 2)[linear.function_space.dofmap.list[cells]] = at_corners[cells]
        v = fem.Function(self._space)
        v.interpolate(linear, cells)
        dofs, used = self._space.dofs, self._space.cell_dofs[cells]
        return dofs.sum_at(used, v.x.array[used]) / np.maximum(dofs.sum_at(used), 1)

    def _sampler(self, data: Data, shape: tuple[int, ...]) -> Sampler:
        return Sampler(self._tests.triangulation, data, shape, "The stress on the boundary")
