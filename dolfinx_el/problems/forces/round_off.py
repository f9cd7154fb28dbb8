"""Refuses a pressure or a wall's load that round-off has spoilt, as it does in very thin cells.

The residual with the pressure should vanish on every test function that the conditions leave free.
What is left on the function of an edge's flux is a stress, and shows how large the noise is.
"""

from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import largest, total
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.forces.stress_filter import StressFilter
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

# The noise, over the flow's own stresses, at which it reaches about 1% of each result. Both are
# fitted to Couette flow in a ring. Most of the noise cancels, and more so in the pressure.
LOADS = 5.0
PRESSURE = 3000.0
_SAFE_RATIO = 500  # below which the noise is too small to be worth a residual


class Flow(Protocol):
    """What the check reads of a `Solution`."""

    u: fem.Function
    p: fem.Function
    fluid: Fluid
    subspace: DivergenceFreeSubspace

    @property
    def filter(self) -> StressFilter:
        """What knows the thin cells."""

    def reaction(self) -> FloatArray:
        """Return the momentum equation's residual with the pressure, assembled."""


def require_above_noise(flow: Flow, result: str, limit: float) -> None:
    """Raise RuntimeError, which names a result, if the relative noise exceeds its limit."""
    if flow.filter.aspect_ratio < _SAFE_RATIO:
        return
    subspace, triangulation = flow.subspace, flow.subspace.triangulation
    comm = triangulation.comm
    sides = np.arange(3 * triangulation.size)
    fluxes = subspace.layout.normal[:, 0]
    is_used = flow.filter.is_thin[cell_of(sides)] & subspace.transformation.free[fluxes]
    is_used[triangulation.shortest] = False
    noise = largest(comm, subspace.test(flow.reaction())[fluxes[is_used]])

    depth = total(comm, triangulation.body.volumes.sum()) / triangulation.area
    speed = largest(comm, subspace.normal_speeds(flow.u.x.array)) / depth
    viscous = float(flow.fluid.rho) * float(flow.fluid.nu) * speed / np.sqrt(triangulation.area)
    shares = triangulation.areas / triangulation.area
    pressures = flow.p.x.array[flow.p.function_space.dofmap.list[: len(shares)]].mean(axis=1)
    spread = total(comm, shares @ np.abs(pressures - total(comm, shares @ pressures)))
    # A fluid at rest under a uniform pressure has no stress to spoil.
    level = 1e-8 * total(comm, shares @ np.abs(pressures))
    if noise > limit * (viscous + spread + level):
        raise RuntimeError(
            f"Round-off spoils {result} in this mesh's thinnest cells, whose aspect ratio is "
            f"{flow.filter.aspect_ratio:.2g}. Make them thicker or shorter, to a ratio of about "
            "1,000 or less."
        )
