"""The LU that preconditions Newton's linear solves, and the rule by which it is renewed.

It is an old one for as long as that pays, then a new one without the terms on the edges, and then
the exact one. GMRES works with the exact Jacobian, so the LU affects only its iterations' number.
"""

import math

from petsc4py import PETSc

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.lagged_lu import LaggedLU
from dolfinx_el.solvers.implicit.stage import Iterate, Stage
from dolfinx_el.solvers.implicit.weights import EquationWeights
from dolfinx_el.solvers.petsc.failures import applies_once
from dolfinx_el.solvers.petsc.options import Options

# An old LU gets this share of GMRES's iterations. It gets none after a step that has left much of
# the residual, since the Jacobian then changes quickly. More patience costs more than a new LU.
_SHARE_IF_OLD = 1 / 3
_MUCH_LEFT = 0.1


class Preconditioner:
    """The LU of a Jacobian, in a linear solver that has been set up from some options.

    Attributes:
        lu: The factorisation.
        weights: Those of the equations, by which its rows are scaled too.
    """

    def __init__(self, equations: Equations, options: Options, solver: PETSc.KSP) -> None:
        self.lu = LaggedLU(equations, options, solver)
        self.weights = EquationWeights(equations)
        self._most_iterations = solver.max_it
        self._is_fresh = False  # whether it is of the present iterate
        self._is_outdated = False  # whether it is not worth another try
        self._needs_edges = False  # since a new one without them has failed

    def renew(self, stage: Stage, x: FloatArray, edges: bool = False) -> None:
        """Factorise the Jacobian at x. It has the terms on the edges if they have proved needed."""
        edges = edges or self._needs_edges or applies_once(self.lu.solver)
        self.lu.factorise(x, stage.shift, edges, self.weights.rows)
        self._is_fresh = True
        self._is_outdated = False

    def start(self, stage: Stage, iterate: Iterate) -> None:
        """Make sure that there is an LU, with the weights that suit an iterate."""
        self._is_fresh = False
        if self.weights.rebalance(stage, iterate) or not self.lu.jacobian:
            self.renew(stage, iterate.x)

    def prepare(self, stage: Stage, x: FloatArray) -> None:
        """Get ready for a linear solve at x."""
        if not self._is_fresh and (self._is_outdated or applies_once(self.lu.solver)):
            self.renew(stage, x)
        share = 1 if self._is_fresh else _SHARE_IF_OLD
        self.lu.solver.max_it = math.ceil(share * self._most_iterations)

    def note_move(self, residual_ratio: float | None = None) -> None:
        """Take note that the iterate has moved, and what a step has left of the residual."""
        self._is_fresh = False
        self._is_outdated = residual_ratio is not None and residual_ratio > _MUCH_LEFT

    def improve(self, stage: Stage, x: FloatArray) -> bool:
        """After a linear solve has failed at x, take the next better LU. Say if there is one."""
        if self._is_fresh and self.lu.jacobian and self.lu.jacobian.edges:
            return False
        self._needs_edges |= self._is_fresh
        self.renew(stage, x)
        return True

    def discard(self) -> None:
        """Have the next solve begin with a new LU."""
        self.lu.jacobian = None
        self._needs_edges = False
