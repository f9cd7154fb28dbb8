"""Refuses a first-order element's steady flow where many rows of thin cells have locked it.

With a linear normal trace, thin cells whose diagonals cross or alternate can follow a flow that
varies along them only by their bubbles, which are stiffer by the aspect ratio's square. What those
then add to the gradient is error, and shows as the gradient's variation within each cell. That is
measured in L¹, in which a singular corner counts for little.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import Cells
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.subspace import ConstrainedSubspace

_LIMIT = 0.2  # of the gradient. In a box of fluid, the velocity is then off by about a tenth
_MANY = 16  # changes of the diagonals in a column. With fewer, a coarse mesh is the likelier cause
_NOISE = 1e-7  # of the pressure, and of the stress that the speed stands for


def require_unlocked(
    subspace: ConstrainedSubspace, u: fem.Function, p: fem.Function, fluid: Fluid
) -> None:
    """Raise ValueError if that variation is too large."""
    triangulation, family = subspace.triangulation, subspace.space.family
    comm = triangulation.comm
    has_linear_trace = subspace.layout.normal.shape[1] == 2
    if not has_linear_trace or not anywhere(comm, len(triangulation.short_sides)):
        return
    prone = _prone_cells(triangulation)
    if not anywhere(comm, len(prone)):
        return
    points, weights = ref.quadrature(2 * family.element.embedded_superdegree - 2)
    weights = weights / weights.sum()
    gradients = Sampler(triangulation, ufl.grad(u), (2, 2), "The gradient").in_cells(points)
    variations = gradients - (gradients @ weights)[..., None]

    def integral(matrices: FloatArray, cells: Cells = slice(None)) -> float:
        sizes = np.sqrt(np.square(matrices[:, :, cells]).sum(axis=(0, 1)) @ weights)
        return float(total(comm, sizes @ triangulation.areas[cells]))

    whole, varying = integral(gradients), integral(variations, prone)
    # In a uniform flow, or in a fluid at rest under a pressure, both are round-off.
    speed = largest(comm, subspace.normal_speeds(u.x.array))
    viscosity, area = float(fluid.rho) * float(fluid.nu), triangulation.area
    noise = _NOISE * (viscosity * speed * np.sqrt(area) + largest(comm, p.x.array) * area)
    if viscosity * (varying - _LIMIT * whole) > noise:
        raise ValueError(
            f"{family.name} locks on this mesh: it has many rows of thin cells whose diagonals "
            "cross or alternate, and the flow varies along them. The velocity's gradient would be "
            f"off by about {varying / whole:.0%} or more. Use element='EQ', shorten those "
            "cells, or cut all their quadrilaterals along the same diagonal."
        )


def _prone_cells(triangulation: Triangulation) -> IntArray:
    """Return the cells at the lines of short edges along which the diagonals often change.

    Where they do not, six cells meet at a vertex.
    """
    vertices, corners = triangulation.vertices, triangulation.cell_vertices
    lines = Forest(vertices, *triangulation.end_vertices(triangulation.short_sides).T)
    is_inside = ~vertices.mark(triangulation.end_vertices(triangulation.boundary))
    changes = (vertices.sum_at(corners) != 6) & is_inside & vertices.owned & (lines.labels >= 0)
    counts = sum_by_index(lines.labels[changes], np.ones(changes.sum()), lines.count)
    is_prone = np.append(total(triangulation.comm, counts) >= _MANY, False)[lines.labels]
    return np.flatnonzero(is_prone[corners].any(axis=1))
