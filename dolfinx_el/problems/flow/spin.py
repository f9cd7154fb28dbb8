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
from dolfinx_el.spaces.data import Sampler

# The spring's stiffness over the fluid's. Less leaves more spin from a mesh's small torque, and
# more brings round-off into the pressure.
_STIFFNESS = 1e6
_NEGLIGIBLE = 1e-3  # of the viscous stress's torque: more would let a real torque pass unseen
_ROUND_OFF = 1e-9  # of the pressure's


class Spin:
    """That spring, on each piece of the mesh that can turn.

    Args:
        rotations: Those pieces' rotations.
        fluid: The fluid.
        triangulation: The mesh.
        force: The function that holds the body force.

    Attributes:
        functionals: Each piece's angular momentum, for a rotation of norm 1, as a local vector.
    """

    def __init__(
        self,
        rotations: Sequence[Rotation],
        fluid: Fluid,
        triangulation: Triangulation,
        force: fem.Function,
    ) -> None:
        self._rotations = rotations
        self._fluid = fluid
        self._triangulation = triangulation
        self._force = Sampler(triangulation, force, (2,), "The force f")
        moments = [fluid.mass(rotation.dofs) for rotation in rotations]
        squares = [m @ rotation.dofs for m, rotation in zip(moments, rotations, strict=True)]
        self._norms = np.sqrt(total(triangulation.comm, squares))
        self.functionals = np.array(moments) / self._norms[:, None]

    def stiffness(self) -> float:
        """Return the spring's, for the fluid as it was last read."""
        if not self._viscosity:
            raise ValueError(
                "With slip walls all round a disc or a ring, `nu` must be positive. Give a part of "
                "the viscosity as `nu`, and the rest in `terms`."
            )
        return _STIFFNESS * self._viscosity / self._triangulation.area

    def require_no_torque(self, torques: FloatArray, u: fem.Function, p: fem.Function) -> None:
        """Raise ValueError if the spring bears more than the mesh's errors explain.

        A wall misses its circle by thin slivers, in which the force is missing, and on whose slopes
        the pressure has a torque.
        """
        triangulation, comm = self._triangulation, self._triangulation.comm
        stress = self._fluid.in_cells(viscosity=float(self._fluid.rho))(u.x.array)
        pressures = p.x.array[p.function_space.dofmap.list[: triangulation.size]]
        squares = [
            self._viscosity * (u.x.array @ stress),
            triangulation.areas @ np.square(pressures).mean(axis=1),
        ]
        viscous, pressure = np.sqrt(np.abs(total(comm, squares)) / triangulation.area)
        for torque, (_, centre, sides), norm in zip(
            torques, self._rotations, self._norms, strict=True
        ):
            x, y = triangulation.points_along(sides) - centre[:, None, None]
            radii = np.hypot(x, y)
            force = self._force.on_sides(sides)
            gaps = np.ptp(radii, axis=1, keepdims=True)
            missing = np.abs(x * force[1] - y * force[0]) * gaps * triangulation.line_weights(sides)
            slope = max(largest(comm, gaps) / largest(comm, radii), _ROUND_OFF)
            allowed = total(comm, missing.sum()) / norm + slope * pressure + _NEGLIGIBLE * viscous
            if abs(torque) > allowed:
                raise ValueError(
                    "The load has a net torque, which would spin the fluid up as a rigid body, "
                    "since slip walls all round a disc or a ring cannot resist it. Remove the "
                    "torque, give a wall friction, or step in time with inertia."
                )

    @property
    def _viscosity(self) -> float:
        return float(self._fluid.rho) * float(self._fluid.nu)
