"""The spin of the fluid in a disc or a ring with slip walls, which no viscous stress opposes.

Without a torque, any rigid rotation may be added to a steady flow there. A stiff spring on the
angular momentum picks the flow that has none. Since it acts on that number alone, it changes
nothing else, and the torque that it bears is that of the load.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import largest, total
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.rigid_motions import Rotation

# The spring's stiffness over the fluid's. Less leaves more spin from a mesh's small torque, and
# more brings round-off into the pressure.
_STIFFNESS = 1e6
# A torque is put down to the mesh if it is less than the pressure's on walls that miss their
# circles, plus this share of the viscous stress's, plus this multiple of that relative miss.
_NEGLIGIBLE = 1e-3
_PER_MISS = 10
_ROUND_OFF = 1e-9  # the least relative miss


class Spin:
    """That spring, on each piece of the mesh that can turn.

    Attributes:
        functionals: Each piece's angular momentum, for a rotation of norm 1, as a local vector.
    """

    def __init__(
        self, rotations: Sequence[Rotation], fluid: Fluid, triangulation: Triangulation
    ) -> None:
        self._fluid = fluid
        self._triangulation = triangulation
        self._miss = max(_ROUND_OFF, *(self._miss_of(rotation) for rotation in rotations))
        moments = [fluid.mass(rotation.dofs) for rotation in rotations]
        squares = [m @ rotation.dofs for m, rotation in zip(moments, rotations, strict=True)]
        self.functionals = np.array(moments) / np.sqrt(total(triangulation.comm, squares))[:, None]

    def stiffness(self) -> float:
        """Return the spring's, for the fluid as it was last read."""
        if not float(self._fluid.nu):
            raise ValueError(
                "With slip walls all round a disc or a ring, `nu` must be positive. Give a part of "
                "the viscosity as `nu`, and the rest in `terms`."
            )
        return _STIFFNESS * self._viscosity / self._triangulation.area

    def require_no_torque(self, torques: FloatArray, u: fem.Function, p: fem.Function) -> None:
        """Raise ValueError if the spring bears more than the mesh's errors explain."""
        triangulation, values = self._triangulation, u.x.array
        pressures = p.x.array[p.function_space.dofmap.list[: triangulation.size]]
        squares = [
            self._viscosity * (values @ self._fluid.in_cells(0, float(self._fluid.rho))(values)),
            triangulation.areas @ np.square(pressures).mean(axis=1),
        ]
        viscous, pressure = np.sqrt(np.abs(total(triangulation.comm, squares)) / triangulation.area)
        allowed = (_NEGLIGIBLE + _PER_MISS * self._miss) * viscous + self._miss * pressure
        if np.abs(torques).max() > allowed:
            raise ValueError(
                "The load has a net torque, which would spin the fluid up as a rigid body, since "
                "slip walls all round a disc or a ring cannot resist it. Remove the torque, give a "
                "wall friction, or step in time with inertia."
            )

    @property
    def _viscosity(self) -> float:
        return float(self._fluid.rho) * float(self._fluid.nu)

    def _miss_of(self, rotation: Rotation) -> float:
        """Return how far a side's distance from the centre varies, over the largest distance."""
        triangulation = self._triangulation
        radii = np.hypot(
            *triangulation.points_along(rotation.sides) - rotation.centre[:, None, None]
        )
        return largest(triangulation.comm, np.ptp(radii, axis=1)) / largest(
            triangulation.comm, radii
        )
