"""The continuous interior penalty, which keeps a scalar stable where convection dominates.

It is the term of E. Burman and P. Hansbo, Comput. Methods Appl. Mech. Engrg. 193 (2004),

    ∫ γ h² |w·n| [∂T/∂n] [∂s/∂n] ds    on each interior edge,

with γ falling as k^(−7/2) with the degree k, after E. Burman and A. Ern, Math. Comp. 76 (2007). It
vanishes for a smooth T and for a constant s, so it costs no order and conserves the scalar.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import adjugate, determinant
from dolfinx_el.geometry.side_points import SidePoints
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.solvers.assembly.jump_penalty import JumpPenalty
from dolfinx_el.solvers.assembly.traces import Trace
from dolfinx_el.spaces.function_space import FunctionSpace

_PENALTY = 0.1  # γ at degree 1: more smears a front, and less leaves more wiggles beside it
# Where fluid enters and no value is given, nothing lies upwind, and the first cells would
# extrapolate and grow. So ∂T/∂n, which should vanish there, is penalised with this γ.
_BACKFLOW_PENALTY = 10.0


def interior_penalty(
    space: fem.FunctionSpace,
    velocities: FunctionSpace,
    triangulation: Triangulation,
    is_named: BoolArray,
) -> JumpPenalty:
    """Return that term, whose trace is the scalar's outward normal derivative.

    Args:
        space: The scalar's space.
        velocities: The wind's space.
        triangulation: Their mesh, glued along any seam.
        is_named: Which sides have a value or a flux, and so no penalty, shape (cells, 3).
    """
    element, cell_map = space.element.basix_element, triangulation.map
    sides = SidePoints(triangulation, 2 * element.degree - 1)
    directions = []
    for on_side, normal in zip(sides.reference, ref.OUTWARD_NORMALS, strict=True):
        jacobians = cell_map.jacobians(on_side)
        inverse = adjugate(jacobians) / determinant(jacobians)
        n = np.einsum("ixcq,i->xcq", inverse, normal)
        directions.append(np.einsum("ixcq,xcq->cqi", inverse, n / np.hypot(*n)))
    gradients = element.tabulate(1, sides.reference.reshape(-1, 2))[1:, ..., 0]
    dofs = space.dofmap.list[: triangulation.size]
    signs = np.ones(dofs.shape, dtype=np.int8)
    slope = Trace(sides, dofs, signs, gradients, np.stack(directions, axis=1))

    lengths = triangulation.lengths(np.arange(3 * triangulation.size)).reshape(-1, 3, 1)
    heights = 2 * triangulation.areas[:, None, None] / lengths
    is_inside = triangulation.is_interior[triangulation.cell_edges, None]
    weights = (sides.of_both_sides(heights) / (1 + is_inside)) ** 2
    weights *= sides.weights * ~is_named[..., None]
    inside = _PENALTY / element.degree**3.5 * weights * is_inside
    entering = _BACKFLOW_PENALTY * weights * ~is_inside
    return JumpPenalty(slope, Trace.outflow(velocities, sides), inside, entering)
