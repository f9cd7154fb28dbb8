"""The formulas in time and the Newton's method that the peers share."""

import numpy as np

# For orders 1 to 3: Δt ∂u/∂t from the new value and the last ones. Then a prediction from 1 to 4.
DIFFERENCES = [[1, -1], [3 / 2, -2, 1 / 2], [11 / 6, -3, 3 / 2, -1 / 3]]
PREDICTIONS = [[1], [2, -1], [3, -3, 1], [4, -6, 4, -1]]


def lagged_newton(x, residual, factorise):
    """Solve residual() = 0 for the array x, with each LU kept while a step gains fourfold.

    `factorise` returns a function that gives the correction for a residual.
    """
    sizes = []
    for _ in range(50):
        if len(sizes) < 2 or sizes[-1] > sizes[-2] / 4:
            solve = factorise()
        x -= (correction := solve(residual()))
        sizes.append(np.linalg.norm(correction))
        if sizes[-1] < 1e-7 * np.linalg.norm(x):
            return
    raise RuntimeError("Newton's method failed.")
