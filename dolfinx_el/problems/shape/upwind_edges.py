"""The shape derivative of the upwind term, which no form holds."""

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.shape.gradient import ShapeGradient


def add_upwind_term(momentum: Momentum, z: FloatArray, gradient: ShapeGradient) -> None:
    """Add the derivative of Σ inflow(u) × jump(u) × z·t by the vertices, if there is that term.

    Only v·t changes, by ∇W : (v·n (tn + nt) − v·t nn), for v = u and for v = z.
    """
    term = momentum.penalty
    triangulation = momentum.u.function_space.triangulation()
    if term is None:
        return
    u = momentum.u.x.array
    sides = np.arange(3 * triangulation.size)
    lengths = triangulation.lengths(sides)[:, None]
    n = triangulation.normals(sides) / lengths
    both_ways = -ref.clockwise(n)[:, :, None] * n[:, None]
    inflow = momentum.penalty_scale * term.weights(u)
    for v, sensitivity in (
        (u, term.trace.points.of_both_sides(inflow * term.trace(z))),
        (z, inflow * term.trace.jump(u)),
    ):
        flux, along = (
            np.sum(sensitivity * trace(v), axis=2).reshape(-1, 1, 1)
            for trace in (term.flux, term.trace)
        )
        strains = flux / lengths[:, None] * (both_ways + both_ways.mT)
        strains -= along * n[:, :, None] * n[:, None]
        gradient.add_strains(strains.reshape(-1, 3, 2, 2).sum(axis=1))
