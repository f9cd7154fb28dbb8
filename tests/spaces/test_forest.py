"""Sums along spanning forests, on random trees of every depth."""

import numpy as np
import pytest

from dolfinx_el.geometry.forest import LocalForest

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("reach", [1, 3, 100])
def test_potentials_have_their_differences_and_flows_their_sinks(reach):
    rng = np.random.default_rng(reach)
    for size in range(2, 70):  # with a reach of 1, the tree is a path
        heads = np.arange(1, size)
        tails, values = (
            np.maximum(heads - 1 - rng.integers(reach, size=size - 1), 0),
            rng.random(size),
        )
        forest, sinks = LocalForest(size, tails, heads), values - values.mean()
        assert np.ptp(forest.integrate(values[heads] - values[tails]) - values) < 1e-13
        flows = forest.route(sinks)
        arriving = np.bincount(heads, flows, size) - np.bincount(tails, flows, size)
        np.testing.assert_allclose(arriving, sinks, atol=1e-13)
