"""A Constant of a steady flow that varies within bounds: the onset of instability, and branches."""

from collections.abc import Callable, Generator, Sequence
from numbers import Real

import numpy as np
from dolfinx import fem
from scipy.optimize import brentq

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere, is_same_everywhere
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.stability.modes import rightmost
from dolfinx_el.progress import progress_bar
from dolfinx_el.solvers.implicit.stage import ConvergenceError
from dolfinx_el.solvers.stability.branch import Branch

type Flow = tuple[fem.Function, fem.Function]

_TOLERANCE = 1e-8  # of the critical value
_CROSSING = 1e-4  # of the growth rates at the bounds: if more is left at the root, it is a jump
_PROBE = 1e-6  # the size of the disturbance with which the parameter's effect is looked for


class Parameter:
    """That Constant.

    Raises:
        TypeError: If it is no scalar Constant.
        ValueError: If the bounds are unusable, or the equations do not depend on it.
    """

    def __init__(
        self, equations: FlowEquations, constant: fem.Constant, bounds: Sequence[float]
    ) -> None:
        if not isinstance(constant, fem.Constant) or constant.ufl_shape:
            raise TypeError(
                "The parameter must be a scalar dolfinx.fem.Constant that the problem's data "
                "holds, as in nu=1 / reynolds."
            )
        is_pair = is_same_everywhere(equations.comm, bounds) and np.shape(bounds) == (2,)
        if not (is_pair and -np.inf < bounds[0] < bounds[1] < np.inf):
            raise ValueError(
                f"The bounds must be two finite numbers (low, high) with low < high, and the same "
                f"on every rank, not {bounds!r}."
            )
        self._equations = equations
        self._constant = constant
        self._bounds = float(bounds[0]), float(bounds[1])
        self._require_effect()

    def critical(self, solve: Callable[[], Flow]) -> tuple[float, complex]:
        """Return the root of the largest growth rate, by Brent's method, and that eigenvalue."""
        equations = self._equations
        states: dict[float, FloatArray] = {}
        eigenvalues: dict[float, complex] = {}

        def solve_at(value: float) -> None:
            if states:
                equations.assign(states[min(states, key=lambda other: abs(other - value))])
            self._constant.value = value
            try:
                solve()
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"No steady flow was found at the parameter's value {value:g}. If the branch "
                    f"turns back before that, follow() finds the fold. {error}"
                ) from error
            states[value] = equations.values()

        def growth(value: float) -> float:
            if value not in eigenvalues:
                solve_at(value)
                eigenvalues[value] = rightmost(equations)
            return eigenvalues[value].real

        low, high = self._bounds
        present = float(self._constant)
        ends = [growth(value) for value in sorted(self._bounds, key=lambda b: abs(b - present))]
        if ends[0] * ends[1] > 0:
            raise ValueError(
                f"The flow is {'unstable' if ends[0] > 0 else 'stable'} at both bounds: the growth "
                f"rate is {growth(low):.4g} at {low:g}, and {growth(high):.4g} at {high:g}. Give "
                "bounds between which it changes its sign."
            )
        root = brentq(growth, low, high, xtol=_TOLERANCE**1.5 * (high - low), rtol=_TOLERANCE)
        if abs(growth(root)) > _CROSSING * np.abs(ends).max():
            raise RuntimeError(
                f"The growth rate jumps over zero at {root:.8g}, so the flows on the two sides lie "
                "on different branches. Give narrower bounds, or use follow()."
            )
        solve_at(root)
        return root, eigenvalues[root]

    def follow(
        self,
        step: float,
        progress: bool | None,
        solve: Callable[[], Flow],
        accept: Callable[[], Flow],
    ) -> Generator[Flow]:
        """Check the arguments at once, and return the flows along the branch.

        Args:
            step: As in `NavierStokesProblem.follow`.
            progress: Likewise.
            solve: Finds the first flow.
            accept: Takes the equations' present values for the problem's solution.
        """
        value = float(self._constant)
        low, high = self._bounds
        is_same = is_same_everywhere(self._equations.comm, (step, value))
        if not (is_same and isinstance(step, Real) and 0 < abs(float(step)) < np.inf):
            raise ValueError(
                f"`step` must be a finite number other than 0, not {step!r}. It and the parameter "
                "must be the same on every rank."
            )
        if not low <= value <= high:
            raise ValueError(
                f"The branch starts from the parameter's present value, {value:g}, which must lie "
                f"within the bounds ({low:g}, {high:g})."
            )
        if value == (high if step > 0 else low):
            step = -step
        return self._flows(
            Branch(self._equations, self._read, self._bounds, step), progress, solve, accept
        )

    def _flows(
        self,
        branch: Branch,
        progress: bool | None,
        solve: Callable[[], Flow],
        accept: Callable[[], Flow],
    ) -> Generator[Flow]:
        low, high = self._bounds
        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
        with progress_bar(self._equations.comm, progress, layout, total=1) as bar:

            def show(x: FloatArray, value: float) -> Flow:
                self._read(value, x)
                bar.set_description_str(f"at {value:.6g} in ({low:g}, {high:g})", refresh=False)
                bar.update((value - low) / (high - low) - bar.n)
                return accept()

            solve()
            last = self._equations.values(), float(self._constant)
            yield show(*last)
            try:
                for point in branch.points(*last):
                    last = point
                    yield show(*last)
            except ConvergenceError:
                show(*last)
                raise

    def _read(self, value: float, x: FloatArray) -> None:
        self._constant.value = value
        self._equations.momentum.easing.value = 1.0
        self._equations.read(None, x)

    def _require_effect(self) -> None:
        """Compare the equations at two values, since a Python function may read the Constant."""
        equations = self._equations
        present = float(self._constant)
        x = equations.values()
        disturbed = x + _PROBE * equations.noise  # since at rest, the viscosity has no effect
        samples = []
        try:
            for fraction in 0.3, 0.6:
                self._read(np.interp(fraction, (0, 1), self._bounds), x)
                parts = equations.left_side(disturbed), equations.load(), equations.constrained(x)
                samples.append(np.concatenate([*parts, equations.mass(disturbed)]))
        finally:
            self._constant.value = present
            equations.assign(x)
        equations.read(None, x)
        if not anywhere(equations.comm, samples[0] != samples[1]):
            raise ValueError(
                "The problem does not use this parameter. Put the Constant itself into the data, "
                "as in nu=1 / reynolds, and not its value."
            )
