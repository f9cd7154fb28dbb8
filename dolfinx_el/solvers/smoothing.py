"""An admissible initial guess from one that is not."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.linear import DefiniteProblem
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import Subspace


def admit_smoothly(subspace: Subspace, u: fem.Function) -> None:
    """Move a function into a subspace by a change that Newton's method can start from.

    A divergence-free subspace cancels divergence along paths one cell wide. Where that moves the
    function by more than round-off, it is projected in the broken H¹ norm instead.
    """
    guess = u.copy()
    subspace.admit(u)
    if not isinstance(subspace, DivergenceFreeSubspace):
        return
    size = max(subspace.comm.allgather(np.abs(u.x.array).max(initial=0)))
    if anywhere(subspace.comm, np.abs(u.x.array - guess.x.array) > 1e-8 * size):
        guess.x.scatter_forward()
        V = subspace.space
        area = fem.Constant(V.mesh, subspace.triangulation.area)
        v = ufl.TestFunction(V)

        def product(w: ufl.core.expr.Expr) -> ufl.Form:
            return (ufl.inner(ufl.grad(w), ufl.grad(v)) + ufl.inner(w, v) / area) * ufl.dx

        DefiniteProblem(
            product(ufl.TrialFunction(V)),
            product(guess),
            u=u,
            bcs=subspace.bcs,
            petsc_options_prefix="guess_",
            divergence_free=True,
        ).solve()
