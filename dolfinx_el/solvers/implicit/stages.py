"""The solver for the stages of time steps, which have good guesses and much the same Jacobian.

Newton's method could solve them all. Defect correction with an old LU is tried first, since it
needs fewer passes over the mesh, and its loose solutions depend on no partition.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.convergence import Accuracy
from dolfinx_el.solvers.implicit.defect_correction import correct_defects
from dolfinx_el.solvers.implicit.lagged_lu import BlockLU, LaggedLU
from dolfinx_el.solvers.implicit.newton import Newton
from dolfinx_el.solvers.implicit.stage import ConvergenceError, Iterate, Root, Stage
from dolfinx_el.solvers.petsc.options import LU, SHARED_LU, Options, Settings

_COST = 10  # of assembling and factorising, in iterations
_SAME_SHIFT = 1.2  # the ratio of two σ within which one LU serves both
_LEAST_GAIN = 1.7  # of an iteration. With less, a better LU is usually the cheaper way


class StageSolver:
    """Solves σ M x + R(x) = b.

    Args:
        equations: M and R.
        prefix: The prefix of the options of the first field's linear solver.
        settings: Those options. Newton's method takes them too.

    Attributes:
        by_field: The LUs of the single fields, without the terms on the edges.
    """

    def __init__(self, equations: Equations, prefix: str, settings: Settings | None) -> None:
        self.equations = equations
        defaults = SHARED_LU if equations.comm.size > 1 else LU
        first, *others = _groups(equations)
        blocks = [LaggedLU(first, Options(prefix, defaults, settings))]
        for index, group in enumerate(others):
            blocks.append(LaggedLU(group, Options(f"{prefix}scalar_{index}_", defaults, None)))
        self.by_field = BlockLU(blocks)
        self._newton = Newton(equations, f"{prefix}newton_", settings)
        self._lu: BlockLU | LaggedLU = self.by_field
        self._shift = 0.0  # the σ of that LU
        self._is_usable = False  # whether it exists, and is worth a try
        self._iterations = [0]  # in each step since it was made

    def start_step(self) -> None:
        """Give up the LU if the last step has cost more than the mean, the LU's cost included."""
        *earlier, last = self._iterations
        # One iteration more than the mean may be chance.
        if earlier and last - 1 > (_COST + sum(earlier)) / len(earlier):
            self._is_usable = False
        self._iterations.append(0)
        for block in self.by_field.blocks:
            block.suit_long_run()

    @np.errstate(over="ignore", invalid="ignore")  # which fails an iterate
    def solve(
        self, stage: Stage, guess: FloatArray, fallback: FloatArray, accuracy: Accuracy
    ) -> Root:
        """Return the solution.

        Args:
            stage: The equation.
            guess: The prediction of the solution.
            fallback: The values from which Newton's method starts, since the guess may be wild.
            accuracy: What is aimed at.

        Raises:
            ConvergenceError: If not even Newton's method converges.
        """
        root = self._from_guess(stage, guess, accuracy) or self._by_newton(stage, fallback)
        try:
            self.equations.require_usable(root.x)
        except ValueError as error:
            raise ConvergenceError(str(error)) from error
        return root

    @property
    def inverse(self) -> Callable[[FloatArray], FloatArray]:
        """About (σ M + ∂R/∂x)⁻¹ for the last stage, from a reduced vector to values."""
        return self._lu

    def round_off(self, x: FloatArray) -> FloatArray:
        """Return the L² norm of the round-off that a stage like the last leaves in each field."""
        stage = Stage(self.equations, self._shift, x)
        sample = self._lu(stage.round_off(stage.evaluate(x)))
        return np.nan_to_num(self.equations.norms(sample), posinf=0.0)

    def without_lift(self, change: FloatArray) -> FloatArray:
        """Return about the L² projection of a change onto the subspace, if the step is short."""
        return self._shift * self._lu(self.equations.reduce(self.equations.mass(change)))

    def _from_guess(self, stage: Stage, guess: FloatArray, accuracy: Accuracy) -> Root | None:
        """Correct a guess with the old LU, or else with new ones, or else with the exact one."""
        start, lift = stage.begin(guess)
        if not stage.is_finite(start):
            return None
        root = None
        if self._is_usable and 1 / _SAME_SHIFT < stage.shift / self._shift < _SAME_SHIFT:
            root = self._iterate(stage, start, lift, accuracy)
        if root is None:
            self._factorise_by_field(stage, start.x)
            root = self._iterate(stage, start, lift, accuracy)
        if root is None:
            self._factorise_exactly(stage, start.x)
            root = self._iterate(stage, start, lift, accuracy)
        return root

    def _by_newton(self, stage: Stage, start: FloatArray) -> Root:
        self._is_usable = False  # in case this fails
        self._newton.preconditioner.discard()  # which, if it was made at the guess, has failed
        root = self._newton.solve(stage, start)
        self._adopt(self._newton.lu, stage)
        return root

    def _factorise_by_field(self, stage: Stage, x: FloatArray) -> None:
        self._is_usable = False  # in case this fails
        self.equations.assign(x)
        for block in self.by_field.blocks:
            block.factorise(block.equations.values(), stage.shift, edges=False)
        self._adopt(self.by_field, stage)

    def _factorise_exactly(self, stage: Stage, x: FloatArray) -> None:
        self._is_usable = False
        self._newton.preconditioner.renew(stage, x, edges=True)
        self._adopt(self._newton.lu, stage)

    def _adopt(self, lu: BlockLU | LaggedLU, stage: Stage) -> None:
        self._lu = lu
        self._shift = stage.shift
        self._is_usable = True
        self._iterations = [0]

    def _iterate(
        self, stage: Stage, start: Iterate, lift: FloatArray | None, accuracy: Accuracy
    ) -> Root | None:
        """Return the solution by defect correction with the present LU, unless that stalls."""
        lu, equations = self._lu, self.equations
        if lift is None:
            first = -lu(start.residual)
        else:  # With the LU's own matrix, this removes the rough part of the lift exactly.
            first = lift - lu(start.residual + equations.reduce(lu.product(lift)))
        corrected = correct_defects(stage, lu, start, first, accuracy, _LEAST_GAIN)
        if corrected is None:
            return None
        last, correction, iterations = corrected
        self._iterations[-1] += iterations
        x = last.x + correction
        residual = last.left - stage.right
        if stage.gives_pressure:  # for which the residual must vanish on the subspace exactly
            residual += lu.product(correction)
        _conserve(stage, x)
        return Root(x, residual)


def _groups(equations: Equations) -> list[Equations]:
    """Return the systems that get an LU each: the single fields, but scalars that interact as one.

    Solved in turn, two that exchange heat quickly would seem converged long before they are.
    """
    first, *scalars = equations.fields
    indices = range(1, len(equations.fields))
    interact = any(equations.depends(i, j) for i in indices for j in indices if i != j)
    groups = [scalars] if interact else [[scalar] for scalar in scalars]
    return [Equations(group) for group in [[first], *groups]] if scalars else [equations]


def _conserve(stage: Stage, x: FloatArray) -> None:
    """Solve exactly for the parts of x that N cannot change, which a loose solve lets drift."""
    equations = stage.equations
    for index, field in enumerate(equations.fields):
        part = equations.split(x)[index]
        known = equations.split(stage.right)[index]
        for z in field.conserved:
            weights = stage.shift * field.mass(z)
            gap, mass = total(equations.comm, [z @ known - weights @ part, weights @ z])
            part += gap / mass * z
