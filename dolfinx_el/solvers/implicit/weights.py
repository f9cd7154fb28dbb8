"""Weights that bring equations in different units to one size, for GMRES and the line search.

Without them, the equation of a trace concentration could lie below the round-off of the momentum.
They affect only how soon Newton's method converges, since each field is tested by itself.
"""

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.stage import Iterate, Stage

_IMBALANCE = 100  # between the weighted sizes: less would cost more factorisations
_PERTURBATION = 1e-6  # of the unknowns, to which the equations' response is measured
_ABOVE_ROUND_OFF = 1e8  # an equation counts as this much larger than its round-off, at least


class EquationWeights:
    """One weight for each field's equation.

    Attributes:
        rows: The factor of each entry of a reduced vector.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._weights = np.ones(len(equations.fields))
        self.rows = equations.row_weights

    def rebalance(self, stage: Stage, iterate: Iterate) -> bool:
        """Choose new weights if the present ones are far off at an iterate, and say whether so."""
        if len(self._weights) == 1:
            return False
        sizes = self._weights * self._sizes(stage, iterate)
        is_known = np.isfinite(sizes) & (sizes > 0)
        if not is_known.any() or sizes[is_known].max() < _IMBALANCE * sizes[is_known].min():
            return False
        self._weights[is_known] *= sizes[is_known][0] / sizes[is_known]
        counts = [len(part) for part in self._equations.unknowns.split(self.rows)]
        self.rows = self._equations.row_weights * self._weights.repeat(counts)
        return True

    def _sizes(self, stage: Stage, iterate: Iterate) -> FloatArray:
        """Return the size of each equation's terms: its residual, and its response to noise."""
        equations = self._equations
        noise = _PERTURBATION * equations.noise * equations.deviations(iterate.x)
        response = (stage.evaluate(iterate.x + noise).residual - iterate.residual) / _PERTURBATION
        parts = iterate.residual, response, _ABOVE_ROUND_OFF * stage.round_off(iterate)
        return np.sum([equations.residual_norms(part) for part in parts], axis=0)
