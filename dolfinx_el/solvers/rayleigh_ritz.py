"""Iterative refinement of eigenpairs, with their residuals assembled on the carrier.

On a strongly graded mesh, round-off in the reduced matrix's entries spoils the modes.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total, warn
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.spaces.subspace import Subspace

_MOST_STEPS = 30
# Relative changes of the values in a step: to stop at, and to warn of if the steps run out.
_SETTLED, _UNSETTLED = 1e-9, 1e-6


class RayleighRitz:
    """Steps for a(u, v) = λ (u, v), in the span of the modes and their preconditioned residuals."""

    def __init__(self, a: ufl.Form, subspace: Subspace) -> None:
        v, u = a.arguments()
        w = fem.Function(subspace.space)
        self._space = subspace.space
        self._comm = subspace.comm
        self._iterate = w
        self._forms = quick_form(ufl.replace(a, {u: w})), quick_form(ufl.inner(w, v) * ufl.dx)

    def correct(
        self, values: FloatArray, modes: Sequence[fem.Function], scale: float, inverse: Inverse
    ) -> FloatArray:
        """Correct the modes in place, and return their eigenvalues.

        Args:
            values: Their eigenvalues so far.
            modes: The lowest eigenfunctions.
            scale: The rough size of the lowest non-zero eigenvalue.
            inverse: That of the reduced matrix, shifted a little.
        """
        basis = np.array([mode.x.array for mode in modes])
        count = len(modes)
        for _ in range(_MOST_STEPS):
            images = np.array([[self._applied(form, row) for row in basis] for form in self._forms])
            stiffness, mass = total(self._comm, basis * self._space.dofs.owned @ images.mT)
            ritz, mixing = self._comm.bcast(_lowest(stiffness, mass, count))
            change = np.abs(ritz - values).max()
            has_settled = change <= _SETTLED * (ritz[-1] + scale)
            if has_settled and len(basis) == count:
                return values
            values = ritz
            rows = mixing @ basis
            if has_settled:
                break
            residuals = mixing @ images[0] - values[:, None] * (mixing @ images[1])
            basis = np.vstack([rows, *(self._normalised(inverse(r)) for r in residuals)])
        if not has_settled and change > _UNSETTLED * values[-1]:
            warn(
                self._comm,
                f"The eigenvalues may be far off: after {_MOST_STEPS} corrections for round-off, "
                f"they still change by {change:.1e} in each. The mesh may have extremely "
                "stretched or graded cells. Use a more even one.",
            )
        for mode, row in zip(modes, rows, strict=True):
            mode.x.array[:] = row
        return values

    def _applied(self, form: fem.Form, dofs: FloatArray) -> FloatArray:
        self._iterate.x.array[:] = dofs
        return assemble_carrier_vector(form, self._space)

    def _normalised(self, dofs: FloatArray) -> FloatArray:
        square = dofs * self._space.dofs.owned @ self._applied(self._forms[1], dofs)
        return dofs / np.sqrt(self._comm.allreduce(square) or 1)


def _lowest(stiffness: FloatArray, mass: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return a small pencil's lowest values, and their vectors as rows. `mass` may be singular."""
    sizes, axes = np.linalg.eigh(mass)
    axes = axes[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])
    values, vectors = np.linalg.eigh(axes.T @ stiffness @ axes)
    return values[:count], (axes @ vectors).T[:count]
