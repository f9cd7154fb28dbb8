"""The adjoint of a flow's equations, solved with the factorisation that its solve has left."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import largest
from dolfinx_el.problems.shape.upwind_edges import UpwindEdges
from dolfinx_el.solvers.anderson import accelerate
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import ReducedForm, assemble_carrier_vector
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.options import LU, Options
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

type Preconditioner = Callable[[FloatArray], FloatArray]  # from a residual to a velocity's DOFs

# Relative to z: the correction at which to stop, and the largest that round-off may excuse.
_TOLERANCE, _ROUND_OFF = 1e-11, 1e-7
_LEAST_GAIN = 1.15  # per iteration. It is low, since to give up means to compile and factorise


class Adjoint:
    """The multipliers z and q of the equations F(u; v) − (p, div v) = 0 and div u = 0.

    Args:
        subspace: The velocities.
        F: The momentum equation's residual.
        u: The velocity.
        p: The pressure.
        edges: The equation's upwind term, if it has one. F does not hold it.

    Attributes:
        z: The adjoint velocity. It meets zero data, and has the divergence that a goal asks for.
        tested: F(u; z).
    """

    def __init__(
        self,
        subspace: DivergenceFreeSubspace,
        F: ufl.Form,
        u: fem.Function,
        p: fem.Function,
        edges: UpwindEdges | None,
    ) -> None:
        (v,) = F.arguments()
        self._subspace, self._edges = subspace, edges
        self.z, self._q = fem.Function(subspace.space), p.copy()
        self.tested = ufl.replace(F, {v: self.z})
        self._transposed = ufl.derivative(self.tested, u, v)
        self._action = quick_form(self._transposed)
        self._gradient = quick_form(self._q * ufl.div(v) * ufl.dx)

    def solve(
        self, on_velocity: FloatArray, on_pressure: FloatArray, old: Iterable[Preconditioner]
    ) -> FloatArray:
        """Find z, and return the adjoint's residual on the carrier, which vanishes on the space.

        Args:
            on_velocity: A goal's derivative by u, assembled.
            on_pressure: That by p, in each owned cell, shape (cells, DOFs).
            old: Inverses of the transposed Jacobian, or of one near it.
                If none converges, the exact one is factorised.
        """
        self.z.x.array[:] = self._subspace.lift_divergence(on_pressure)
        for inverse in self._candidates(old):
            if (residual := self._iterate(on_velocity, inverse)) is not None:
                return residual
        raise RuntimeError(
            "The adjoint solve left a large residual. The flow may be at a bifurcation, where it "
            "has no derivative."
        )

    def _candidates(self, old: Iterable[Preconditioner]) -> Iterator[Preconditioner]:
        """Yield the old inverses, and then a new factorisation of the transposed Jacobian."""
        yield from old
        subspace, inverse = self._subspace, Inverse([self._subspace], Options("adjoint_", LU, None))
        form = quick_form(ufl.derivative(self._transposed, self.z))
        extra = self._edges.transposed_matrix if self._edges else None
        inverse.solver.setOperators(ReducedForm(form, subspace, subspace, extra).assemble())
        yield inverse

    def _iterate(self, load: FloatArray, inverse: Preconditioner) -> FloatArray | None:
        """Correct z with an inverse, and return its residual. A stall restores z and gives None."""
        subspace, space, z = self._subspace, self._subspace.space, self.z.x.array
        comm, owned, residual = subspace.comm, space.dofs.owned, load

        def correct(values: FloatArray) -> FloatArray:
            nonlocal residual
            z[:] = values
            residual = load - assemble_carrier_vector(self._action, space)
            if self._edges:
                residual -= space.dofs.sum(self._edges.transposed(z))
            subspace.recover_pressure(residual, self._q)
            residual -= assemble_carrier_vector(self._gradient, space)
            return inverse(residual)

        def norm(values: FloatArray) -> float:
            return np.sqrt(comm.allreduce(values @ (owned * values)))

        def is_solved() -> bool:
            """Test the residual, since a goal that the data fixes has z = 0."""
            left = largest(comm, subspace.test(residual) * subspace.transformation.free)
            return bool(left <= 1e-13 * norm(load))

        start = z.copy()
        for last in accelerate(comm, correct, start, lambda values: owned * values, _LEAST_GAIN):
            if last.size <= _TOLERANCE * norm(last.x) or (last.x is start and is_solved()):
                return residual
        if last.size <= _ROUND_OFF * norm(last.x) or is_solved():
            return residual
        z[:] = start
        return None
