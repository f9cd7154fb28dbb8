"""What a fluid does to the walls where its velocity is given, from the momentum residual.

For a test function v that is not zero there, the residual is ∫ σn·v. So a v that shifts just the
facets in question at unit speed picks out one component of their force, and one that turns them
picks out their torque.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.problems.forces.motions import Motions
from dolfinx_el.problems.forces.stress_filter import StressFilter
from dolfinx_el.problems.forces.wall_splines import WallSplines
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.joined import Essential, dirichlet_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace

_AT_REST = 1e-9  # of the flow's largest DOF: a side with a smaller ∫ u·t does not slide


class Flow(Protocol):
    """What reactions read of a `Solution`."""

    u: fem.Function
    p: fem.Function

    def reaction(self) -> FloatArray:
        """Return the momentum equation's residual with the pressure, assembled."""

    def viscous_traction(self, sides: IntArray) -> FloatArray:
        """Return the viscous traction along some sides, shape (2, sides, points)."""


class Reactions:
    """The tractions that essential conditions exert.

    Where a test function departs from its motion, the work of the stress on that is taken out.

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
        self._filter = stress_filter
        self._space = space = dirichlet_among(conditions)[0].function_space
        self._tests = tests = ConstrainedSubspace(space, conditions, solved_in)
        self._pressure: Sampler | None = None  # of all the flow's solutions, which is compiled once
        triangulation = tests.triangulation
        self.held = held = tests.constraints.held & ~triangulation.select(triangulation.body.axis)
        cells = cell_of(triangulation.boundary)
        is_short = held & stress_filter.is_short
        self.is_stuck = is_short | (held & stress_filter.is_corner[cells])
        is_thin = stress_filter.is_thin[cells]
        self.in_layer = held & is_thin & ~self.is_stuck & ~triangulation.is_inner
        is_gentle = is_short | self.in_layer if space.family.at_vertices else is_thin
        self._motions = Motions(tests, held, stress_filter.is_thin, is_gentle, is_short)

    def power(self, flow: Flow, selected: BoolArray, motions: Sequence[Data]) -> FloatArray:
        """Return this rank's part of the fluid's power on some boundary sides, for each motion."""
        _, _, functions, departures = self._motions.find(selected, motions)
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
        sides, departs = triangulation.boundary, self._motions.departs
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
            highest = len(self._motions.moments) - 1  # the one moment that a vertex's function has
            tractions = across[:, highest, None] * triangulation.normals(self._motions.sides)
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
        triangulation, motions = self._tests.triangulation, self._motions
        sides, departs, moments = motions.sides, motions.departs, motions.moments
        if not anywhere(triangulation.comm, departs):
            return np.zeros((2, 0, len(moments)))
        values = motions.in_frames(flow.viscous_traction(sides))
        values /= np.hypot(*triangulation.tangents_along(sides))
        by_splines, shear = self.shear_in_layers(flow)
        pulls = shear * triangulation.outward.ravel()[triangulation.boundary, None]
        values[1, by_splines[departs]] = -pulls[by_splines & departs]
        self._pressure = self._pressure or Sampler(triangulation, flow.p, (), "The pressure")
        values[0] -= self._pressure.on_sides(sides)
        return values @ moments.T / (2 * np.arange(len(moments)) + 1)
