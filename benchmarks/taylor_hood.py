"""Taylor–Hood elements of any degree in DOLFINx, on one rank, tuned beyond a tutorial's script.

They get this package's compiler flags. Constant terms are assembled once, given values are
eliminated, each LU is kept while it pays, and the force comes from the residual.
"""

from dataclasses import dataclass
from itertools import islice

import taylor_hood_in_time
import ufl
from iterations import lagged_newton
from ours import OnDolfinx, vortex_force
from taylor_hood_pair import Pair, matrix_of
from ufl import dot, grad

from dolfinx_el.solvers.assembly.compiler import quick_form


@dataclass(frozen=True)
class TaylorHood(OnDolfinx):
    """The pair Pₖ–Pₖ₋₁, with the term γ (div u, div v).

    Attributes:
        scheme: In time, "BDF3", "ESDIRK4", "adaptive ESDIRK4" or "split".
        pivoting: Whether a coupled scheme takes MUMPS, and not PETSc's own LU.
    """

    degree: int
    gamma: float = 0.0
    scheme: str = "BDF3"
    pivoting: bool = True
    takes_curved_cells = True

    def __str__(self):
        return f"P{self.degree}–P{self.degree - 1}" + f", γ = {self.gamma:g}" * bool(self.gamma)

    def stokes(self, mesh, nu):
        """Return the velocity of the vortex, by an LDLᵀ factorisation."""
        pair = Pair(mesh, self.degree, 1.0, self.gamma / nu, is_closed=True)
        load = dot(vortex_force(mesh, nu), pair.v) * ufl.dx(degree=self.degree + 5)
        solve, b = pair.factorise(pair.stokes, "cholesky"), pair.vector(quick_form(load))
        x = solve(b)
        if nu < 1:  # one step of iterative refinement, against the large pressure's round-off
            x += solve(b - pair.stokes @ x)
        return pair.velocity(x)

    def steady(self, mesh, flow):
        """Return the force on the cylinder in a steady flow."""
        pair = Pair(mesh, self.degree, flow.nu, self.gamma, is_closed=False)
        x, u = flow.amplitude(0) * pair.profile(flow), pair.u
        term = dot(grad(u) * u, pair.v) * pair.fine_dx
        convection, jacobian = quick_form(term), quick_form(ufl.derivative(term, u))

        def residual():
            pair.velocity(x)
            return pair.stokes @ x + pair.vector(convection)

        def factorise():
            pair.velocity(x)
            return pair.factorise(pair.stokes + pair.padded(matrix_of(jacobian)))

        lagged_newton(x, residual, factorise)
        return -pair.on_cylinder @ residual()

    def steps(self, mesh, flow, pace, until):
        """Yield as `Ours.steps` does. The pace is a tolerance or a time step, as there."""
        system = taylor_hood_in_time.System(mesh, self.degree, self.gamma, flow)
        if self.scheme == "adaptive ESDIRK4":
            return taylor_hood_in_time.esdirk4(system, until / 400, pace, until, self.pivoting)
        if self.scheme == "ESDIRK4":
            return taylor_hood_in_time.esdirk4(system, pace, None, until, self.pivoting)
        if self.scheme == "split":
            steps = taylor_hood_in_time.split(system, pace)
        else:
            steps = taylor_hood_in_time.bdf3(system, pace, self.pivoting)
        return islice(steps, round(until / pace))
