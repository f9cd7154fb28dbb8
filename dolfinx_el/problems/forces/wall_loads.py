"""The force, the torque and the shear of a flow on its walls."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from numpy.polynomial.legendre import legval

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.markers import Where
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.problems.flow.solution import Solution, require_solved
from dolfinx_el.problems.forces import round_off
from dolfinx_el.problems.forces.motions import TRANSLATIONS
from dolfinx_el.problems.forces.wall_function import Walls, nodes_along
from dolfinx_el.spaces.data import Data

_PASSES_AT_FIRST_ORDER = 4  # of smoothing, for a stress whose means on the sides are noisy
_ON_INNER_POLYGONS = 100  # the aspect ratio beyond which the shear there is off by 5% or more


class Forces:
    """The methods by which every flow problem gives the loads on its walls.

    They come from the residual of the momentum equation, which converges faster than an integral
    of the stress would, and balances the loads exactly.
    """

    _solution: Solution | None

    def force(self, where: Where) -> FloatArray:
        """Return the force of the latest flow on facets, as two components.

        On a wall inside the mesh it is the sum over both sides. In an axisymmetric flow it is that
        on the whole surface of revolution, and so has no radial part.
        """
        with self._last_flow() as flow:
            force = _power(flow, flow.boundary.locate(where), TRANSLATIONS)
            if flow.boundary.triangulation.body.is_revolved:
                force[1] = 0
            return force

    def torque(self, where: Where, centre: Sequence[float]) -> float:
        """Return the counter-clockwise torque of the latest flow on facets, about a point."""
        with self._last_flow() as flow:
            return _torque(flow, where, centre)

    def wall_shear(self, signed: bool = False) -> fem.Function:
        """Return the shear stress of the latest flow wherever its velocity is given.

        Args:
            signed: Whether to give the fluid's pull in the direction that has the fluid on its
                left, and not the magnitude.

        Returns:
            A discontinuous function, which is zero except in the cells that touch those walls.
        """
        with self._last_flow() as flow:
            return _wall_shear(flow, signed)

    def pressure_gradient(self) -> FloatArray:
        """Return the mean ∇p that drives the `flux` of `Periodic` conditions, as two components.

        The pressure p is the periodic rest. Without a given flux, the mean gradient is zero.
        """
        with self._last_flow() as flow:
            return flow.pressure_gradient()

    @contextmanager
    def _last_flow(self) -> Iterator[Solution]:
        """Within the block, the latest flow has its own data, whatever has changed since."""
        flow = require_solved(self._solution)
        with flow.data.restored():
            yield flow


def _torque(flow: Solution, where: Where, centre: Sequence[float]) -> float:
    boundary, triangulation = flow.boundary, flow.boundary.triangulation
    if triangulation.body.is_revolved:
        raise ValueError("An axisymmetric flow without swirl exerts no torque. Use force().")
    selected = boundary.locate(where)
    x0, y0 = boundary.sample(centre, None, "The centre").uniform()

    def turning(x: FloatArray) -> FloatArray:
        return np.array([y0 - x[1], x[0] - x0])

    sides = triangulation.boundary[selected]
    speeds = boundary.sample(turning, None, "The motion").on_sides(sides)
    normals = triangulation.normals_along(sides)
    along = speeds[1] * normals[0] - speeds[0] * normals[1]
    rest = np.sum((flow.omitted_shear()[selected] * along) @ ref.EDGE_WEIGHTS)
    return float(_power(flow, selected, [turning])[0] + total(triangulation.comm, rest))


def _wall_shear(flow: Solution, signed: bool) -> fem.Function:
    round_off.require_above_noise(flow, "the wall shear", round_off.LOADS)
    triangulation, held = flow.boundary.triangulation, flow.reactions.held
    walls = Walls(triangulation, held)
    order = flow.u.function_space.family.order
    if order > 1:
        _refuse_layers_on_inner_polygons(triangulation, held, walls)
    # The stress itself converges at the element's order. Smoothed means reach the second, and
    # hide the singularities at the vertices of a polygon.
    by_means = (walls.stand_for_curves | (order <= 2)) & (not triangulation.map.is_quadratic)
    moments = _pull(flow, walls, by_means) @ ref.EDGE_MOMENTS.T
    nodes = nodes_along(max(order - 1, 1))
    values = legval(1 - 2 * nodes, moments.T)
    if anywhere(triangulation.comm, by_means):
        ends = walls.smooth(moments[:, 0], _PASSES_AT_FIRST_ORDER if order == 1 else 1)
        values[by_means] = ends[by_means] @ [1 - nodes, nodes]
    shear = walls.function(values if signed else np.abs(values), _is_crossed(flow)[held])
    shear.name = "wall_shear"
    return shear


def _refuse_layers_on_inner_polygons(
    triangulation: Triangulation, held: BoolArray, walls: Walls
) -> None:
    """Both sides of such a wall share their vertex values, so no test function is without kinks."""
    ratios = triangulation.aspect_ratios[cell_of(triangulation.boundary[held])]
    is_polygon = walls.stand_for_curves & ~triangulation.bulges(triangulation.boundary[held]).any(
        axis=1
    )
    is_long = ~triangulation.select(triangulation.short_sides)[held]
    if anywhere(
        triangulation.comm,
        triangulation.is_inner[held] & is_polygon & is_long & (ratios > _ON_INNER_POLYGONS),
    ):
        raise ValueError(
            "With EQ, E3 and E5, wall_shear cannot read cells of an aspect ratio above "
            f"{_ON_INNER_POLYGONS} along an inner wall that bends but has straight edges. Use "
            "curved cells, or cut the wall out as a hole."
        )


def _is_crossed(flow: Solution) -> BoolArray:
    """Return through which boundary sides more fluid passes than round-off would explain."""
    triangulation = flow.boundary.triangulation
    fluxes = np.abs(flow.u.x.array[flow.subspace.layout.normal[:, 0]])
    return fluxes[triangulation.boundary] > 1e-12 * largest(triangulation.comm, fluxes)


def _pull(flow: Solution, walls: Walls, by_means: BoolArray) -> FloatArray:
    """Return the signed shear at the walls' Gauss points, shape (held sides, points).

    Of the held sides that are marked `by_means`, only the mean is needed.
    """
    triangulation, reactions = flow.boundary.triangulation, flow.reactions
    comm = triangulation.comm
    held = reactions.held
    sides = triangulation.boundary[held]

    pull = np.zeros((len(sides), len(ref.EDGE_PARAMETERS)))
    if anywhere(comm, by_means):
        pull += reactions.mean_shear(flow)[held, None]
    by_stress = reactions.is_stuck[held] | ~by_means
    if anywhere(comm, by_stress):
        traction = flow.viscous_traction(sides)
        n = triangulation.normals_along(sides)
        pull[by_stress] = ((traction[0] * n[1] - traction[1] * n[0]) / np.hypot(*n))[by_stress]
    # Along a layer on a polygon, a first-order element's means are noisier than its hats.
    by_hats = reactions.in_layer[held] & walls.stand_for_curves
    if flow.u.function_space.family.order == 1 and anywhere(comm, by_hats):
        ends = triangulation.end_vertices(sides)
        is_stuck = triangulation.vertices.mark(ends[reactions.is_stuck[held]])
        has_hat = walls.is_smooth & ~is_stuck[ends]
        values = reactions.shear_at_ends(flow)[held]
        values = np.where(has_hat, values, values[:, ::-1])
        by_hats &= has_hat.any(axis=1)
        pull[by_hats] = values[by_hats] @ [1 - ref.EDGE_PARAMETERS, ref.EDGE_PARAMETERS]
    by_splines, shear = reactions.shear_in_layers(flow)
    pull[by_splines[held]] = shear[by_splines]
    return pull + flow.omitted_shear()[held]


def _power(flow: Solution, selected: BoolArray, motions: Sequence[Data]) -> FloatArray:
    """Return the power of the fluid on some boundary sides, under each of some motions."""
    round_off.require_above_noise(flow, "the forces", round_off.LOADS)
    triangulation = flow.boundary.triangulation
    sides = triangulation.boundary[selected]
    given = flow.tractions_on_sides(selected)[:, selected]
    powers = flow.reactions.power(flow, selected, motions)
    if anywhere(triangulation.comm, given):
        forces = given * triangulation.surface_weights(sides)
        speeds = (flow.boundary.sample(m, None, "The motion").on_sides(sides) for m in motions)
        powers -= [np.sum(forces * speed) for speed in speeds]
    return total(triangulation.comm, powers)
