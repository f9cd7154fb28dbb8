"""Test functions that vanish in most cells, so that a force needs the residual in only a few."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.parallel import largest
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

_ROUND_OFF = 1e-13  # of the largest DOF


class Probes:
    """Some functions of a velocity space, by the DOFs that are not zero.

    Args:
        subspace: That in which the flow is solved.
        functions: Each one's local DOFs.
        noise: The size up to which a DOF counts as zero.

    Attributes:
        patch: The least that holds them all.
    """

    def __init__(
        self, subspace: DivergenceFreeSubspace, functions: Sequence[FloatArray], noise: float = 0.0
    ) -> None:
        space, values = subspace.space, np.array(functions)
        is_used = (np.abs(values) > noise).any(axis=0)
        self._subspace, self._dofs = subspace, np.flatnonzero(is_used)
        self._values = values[:, self._dofs]
        self._owned = self._values * space.dofs.owned[self._dofs]
        in_cells = is_used[space.cell_dofs]
        size = in_cells.shape[1] if in_cells[:, subspace.used_dofs :].any() else subspace.used_dofs
        self.patch = Patch(subspace.triangulation, size, in_cells.any(axis=1))

    def __call__(self, residual: FloatArray) -> FloatArray:
        """Return this rank's part of an assembled linear form's value on each."""
        return self._owned @ residual[self._dofs]

    @cached_property
    def opposed(self) -> "Probes":
        """Functions that meet zero data, and have the opposite divergences.

        A pressure does the same work on them as the residual that it balances. So that residual
        gives the pressure's work on these probes too, and the pressure need not be computed.
        """
        subspace = self._subspace
        functions = np.zeros((len(self._values), subspace.space.dofs.size))
        functions[:, self._dofs] = self._values
        opposed = [
            subspace.lift_divergence(subspace.divergence_of(v), self.patch.cells) for v in functions
        ]
        return Probes(subspace, opposed, _ROUND_OFF * largest(subspace.comm, self._values))
