"""The upwind term on the edges between cells.

The normal velocity is continuous, so only the tangential one jumps. Each cell T adds

    ∫ (a |w·n| + b max(−w·n, 0)) (u·t − u'·t) v·t ds

over the surfaces of its interior sides, where u' is the velocity across the side. Upwinding
has a = 0 and b = 1. With a = 1/2 and b = 0, only its damping is left.
"""

import numpy as np

from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.side_points import SidePoints
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.solvers.assembly.jump_penalty import JumpPenalty
from dolfinx_el.solvers.assembly.traces import Trace
from dolfinx_el.spaces.function_space import FunctionSpace


def upwind_flux(
    space: FunctionSpace, triangulation: Triangulation, a: float, b: float
) -> JumpPenalty:
    """Return that term, whose trace is the counter-clockwise tangential velocity.

    Args:
        space: The velocity space.
        triangulation: Its mesh, glued along any seam.
        a: The factor of |w·n|.
        b: That of max(−w·n, 0).
    """
    element, cell_map = space.family.element, triangulation.map
    sides = SidePoints(triangulation, 2 * element.embedded_superdegree + element.embedded_subdegree)
    # u·t = û·G t̂ / |J t̂|, which is constant along a side unless this rank has curved cells.
    tangents = ref.TANGENTS * ref.COUNTER_CLOCKWISE[:, None]
    directions = [
        np.einsum("ijcq,j->cqi", cell_map.metric(on_side), t)
        / np.hypot(*np.einsum("ijcq,j->icq", cell_map.jacobians(on_side), t))[..., None]
        for on_side, t in zip(sides.reference, tangents, strict=True)
    ]
    tangential = Trace.of_velocity(space, sides, np.stack(directions, axis=1))
    weights = triangulation.is_interior[triangulation.cell_edges, None] * sides.weights
    # Each of the three factors holds the depth, of which the integral needs only one.
    x = cell_map.points(sides.reference.reshape(-1, 2))
    depths = triangulation.body.depths(x).reshape(weights.shape)
    np.divide(weights, depths**2, out=weights, where=weights > 0)
    crossing = a * weights if a else 0.0  # which spares an array
    return JumpPenalty(tangential, Trace.outflow(space, sides), crossing, b * weights)
