"""The force, the torque and the shear of a flow on its walls."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.markers import Where
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.forces.wall_function import Walls, nodes_along
from dolfinx_el.spaces.data import Data, Sampler

_PASSES_AT_FIRST_ORDER = 4  # of smoothing, for a stress whose means on the sides are noisy


class Forces:
    """The methods by which every flow problem gives the loads on its walls.

    They come from the residual of the momentum equation, which converges faster than an integral
    of the stress would, and balances the loads exactly.
    """

    _solution: Solution

    def force(self, where: Where) -> FloatArray:
        """Return the force of the latest flow on facets, as two components.

        On a wall inside the mesh it is the sum over both sides.
        """
        with self._solution.data.restored():
            flow = self._present()
            return _power(flow, flow.boundary.locate(where), [(1.0, 0.0), (0.0, 1.0)])

    def torque(self, where: Where, centre: Sequence[float]) -> float:
        """Return the counter-clockwise torque of the latest flow on facets, about a point."""
        with self._solution.data.restored():
            return _torque(self._present(), where, centre)

    def wall_shear(self, signed: bool = False) -> fem.Function:
        """Return the shear stress of the latest flow wherever its velocity is given.

        Args:
            signed: Whether to give the fluid's pull in the direction that has the fluid on its
                left, and not the magnitude.

        Returns:
            A discontinuous function, which is zero except in the cells that touch those walls.
        """
        with self._solution.data.restored():
            return _wall_shear(self._present(), signed)

    def pressure_gradient(self) -> FloatArray:
        """Return the mean ∇p that drives the `flux` of `Periodic` conditions, as two components.

        The pressure p is the periodic rest. Without a given flux, the mean gradient is zero.
        """
        with self._solution.data.restored():
            return self._present().pressure_gradient()

    def _present(self) -> Solution:
        """Return the latest flow, with its data."""
        self._solution.require()
        return self._solution


def _torque(flow: Solution, where: Where, centre: Sequence[float]) -> float:
    boundary, triangulation = flow.boundary, flow.boundary.triangulation
    selected = boundary.locate(where)
    x0, y0 = boundary.sample(centre, None, "The centre").uniform()

    def turning(x: FloatArray) -> FloatArray:
        return np.array([y0 - x[1], x[0] - x0])

    sides = triangulation.boundary[selected]
    speeds = boundary.sample(turning, None, "The motion").on_sides(sides)
    normals = triangulation.normals_along(sides)
    along = speeds[1] * normals[0] - speeds[0] * normals[1]
    rest = np.sum((_omitted_shear(flow)[selected] * along) @ ref.EDGE_WEIGHTS)
    return float(_power(flow, selected, [turning])[0] + total(triangulation.comm, rest))


def _wall_shear(flow: Solution, signed: bool) -> fem.Function:
    triangulation, held = flow.boundary.triangulation, flow.reactions.held
    walls, order = Walls(triangulation, held), flow.u.function_space.family.order
    # The stress itself converges at the element's order. Smoothed means reach the second, and
    # hide the singularities at the vertices of a polygon.
    by_means = (walls.stand_for_curves | (order <= 2)) & (not triangulation.map.is_quadratic)
    nodes = nodes_along(max(order - 1, 1))
    values = np.zeros((len(by_means), len(nodes)))
    if anywhere(triangulation.comm, ~by_means):
        sides = triangulation.boundary
        traction, n = flow.viscous_traction(sides, nodes), triangulation.normals_along(sides, nodes)
        pull = (traction[0] * n[1] - traction[1] * n[0]) / np.hypot(*n)
        values = (pull + _omitted_shear(flow, nodes))[held]
    if anywhere(triangulation.comm, by_means):
        means = flow.reactions.mean_shear()
        means += _omitted_shear(flow) @ ref.EDGE_WEIGHTS
        ends = walls.smooth(means[held], _PASSES_AT_FIRST_ORDER if order == 1 else 1)
        values[by_means] = ends[by_means] @ [1 - nodes, nodes]
    shear = walls.function(values if signed else np.abs(values))
    shear.name = "wall_shear"
    return shear


def _power(flow: Solution, selected: BoolArray, motions: Sequence[Data]) -> FloatArray:
    """Return the power of the fluid on some boundary sides, under each of some motions."""
    triangulation = flow.boundary.triangulation
    sides, given = triangulation.boundary[selected], flow.tractions_on_sides(selected)[:, selected]
    powers = flow.reactions.power(selected, motions)
    if anywhere(triangulation.comm, given):
        forces = given * triangulation.line_weights(sides)
        speeds = (flow.boundary.sample(m, None, "The motion").on_sides(sides) for m in motions)
        powers -= [np.sum(forces * speed) for speed in speeds]
    return total(triangulation.comm, powers)


def _omitted_shear(flow: Solution, along: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
    """Return what the plain gradient leaves out of the true shear, shape (sides, points).

    That is −ρν n·∂u/∂t, with the fluid on the left of t. It is not zero on a wall that turns, or in
    an inflow.
    """
    triangulation = flow.boundary.triangulation
    n = ufl.FacetNormal(triangulation.mesh)
    omitted = flow.fluid.strain(flow.u) - 2 * ufl.sym(ufl.grad(flow.u))
    viscosity, shear = (
        Sampler(triangulation, data, (), "The wall shear").on_sides(triangulation.boundary, along)
        for data in (flow.fluid.dynamic_viscosity(), ufl.dot(omitted * n, ufl.perp(n)))
    )
    return viscosity * shear * flow.reactions.held[:, None]
