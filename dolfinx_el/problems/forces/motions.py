"""The test functions that shift or turn some facets of the boundary, and hold the others.

Such a function cannot always move just the facets in question. It slips in a corner cell, and has
only one value at a vertex between a facet that moves and one that does not. Beside thin cells it
must change slowly. So each comes with its *departure* from the motion that was meant.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.problems.forces.taper import Taper
from dolfinx_el.problems.forces.wall_splines import bernstein
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.joined import dirichlet_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace

TRANSLATIONS = (1.0, 0.0), (0.0, 1.0)
_MOST_KEPT = 8  # sets of facets whose test functions are kept, since a run asks at every step
_ROUND_OFF = 1e-11  # of a motion's speed


class Tests(NamedTuple):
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


class Motions:
    """Makes them.

    Args:
        tests: Their subspace.
        held: Which boundary sides have their whole velocity given.
        is_thin: Which cells are thin.
        is_gentle: At the ends of which boundary sides a function must be continuous.
        is_level: Along which of those it must also be constant.

    Attributes:
        departs: On which boundary sides a function may leave its motion.
        sides: Those sides.
        moments: The weights of the moments on a side that a function should match.
    """

    def __init__(
        self,
        tests: ConstrainedSubspace,
        held: BoolArray,
        is_thin: BoolArray,
        is_gentle: BoolArray,
        is_level: BoolArray,
    ) -> None:
        self._tests = tests
        self._space = tests.space
        self._bcs = dirichlet_among(tests.bcs)
        self._held = held
        self._is_thin = is_thin
        self._recent: deque[Tests] = deque(maxlen=_MOST_KEPT)
        triangulation, family = tests.triangulation, tests.space.family
        cells = cell_of(triangulation.boundary)
        self._in_corner = held & (np.bincount(cells, held)[cells] > 1) & family.condensable
        is_surface = ~triangulation.select(triangulation.body.axis)
        may_depart = tests.constraints.normal & is_surface & (tests.layout.curves.bends == 0)
        self._taper = Taper(triangulation, may_depart, is_gentle, is_level, family.at_vertices)
        self.departs = self._in_corner | self._taper.is_tapered | (may_depart & family.at_vertices)
        self.sides = triangulation.boundary[self.departs]
        self.moments = ref.EDGE_MOMENTS[: family.order]

    def in_frames(self, vectors: FloatArray, along: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return the parts that the conditions give, v·n and v·t, times the sides' lengths."""
        triangulation, sides = self._tests.triangulation, self.sides
        tangents = triangulation.tangents_along(sides, along) * self._held[self.departs, None]
        return np.sum(vectors * np.array([triangulation.normals_along(sides, along), tangents]), 1)

    def find(self, selected: BoolArray, motions: Sequence[Data]) -> Tests:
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
        tests = Tests(selected, motions, owned, np.array(departures) if any(departs) else None)
        if motions is TRANSLATIONS:
            self._recent.append(tests)
        return tests

    def _departure(
        self, v: FloatArray, motion: Data, selected: BoolArray, weights: FloatArray
    ) -> tuple[FloatArray, bool]:
        """Return the moments by which v leaves its motion, and whether they exceed round-off."""
        comm = self._tests.comm
        along = np.append(ref.EDGE_ENDS, ref.EDGE_PARAMETERS)
        meant = self._sampler(motion).on_sides(self.sides, along)
        meant = meant * self._tests.triangulation.depths_along(self.sides, along)
        actual = self._space.on_sides(v, self._tests.triangulation, self.sides, along)
        tapered = meant * (weights[self.departs] @ bernstein(along))
        gaps = self.in_frames(actual - tapered, along)
        departure = gaps[..., 2:] @ self.moments.T
        highest = len(self.moments) - 1
        if self._space.family.at_vertices:
            # On a straight side this is the same. On a curved one it leaves out a tiny remainder,
            # which would cost every closed body an evaluation of the stress.
            departure[1, :, highest] = gaps[1, :, :2] @ [0.5, 0.5 * (-1) ** highest]
        by_taper = tapered - meant * selected[self.departs, None]
        departure += self.in_frames(by_taper[..., 2:]) @ self.moments.T
        speed = largest(comm, meant)
        noise = _ROUND_OFF * speed * self._tests.triangulation.lengths(self.sides)[:, None]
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
        triangulation, is_thin = self._tests.triangulation, self._is_thin
        if not anywhere(triangulation.comm, is_thin):
            return np.zeros(self._space.dofs.size)
        given, vertices = self._tests.constraints.normal, triangulation.vertices
        sides = triangulation.boundary[given]
        ends = triangulation.end_vertices(sides)
        values = self._sampler(motion).on_sides(sides, ref.EDGE_ENDS) * weights[given]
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

    def _sampler(self, motion: Data) -> Sampler:
        return Sampler(self._tests.triangulation, motion, (2,), "The motion")
