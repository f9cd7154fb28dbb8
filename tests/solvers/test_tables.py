"""The factorised tables of the C kernels, and their linear combinations, against plain NumPy."""

import numpy as np
import pytest
from support import VELOCITY_ELEMENTS

from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import FAMILIES
from dolfinx_el.solvers.assembly.combination import combine
from dolfinx_el.solvers.assembly.tables import ROWS, factorise

pytestmark = pytest.mark.serial


def matrix_of(table, rows, columns):
    """Apply a table's panels to the identity, as the C code would."""
    members, x, y = table.in_panels(), np.eye(columns), np.full((rows, columns), np.nan)

    def butterflies(pairs, values):
        for i, j in pairs:
            values[[i, j]] = values[i] + values[j], values[i] - values[j]

    butterflies(members["pairs"][: members["before"]], x)
    for panel, start, end in zip(
        members["rows"], members["starts"], members["starts"][1:], strict=False
    ):
        y[panel] = members["values"][start:end].T @ x[members["columns"][start:end]]
    butterflies(members["pairs"][members["before"] :], y)
    return y


def assert_factorises(basis, points):
    table, matrix = factorise(basis, points), basis.reshape(len(basis), -1).T
    noise = 1e-12 * np.abs(matrix).max(axis=0)
    assert np.all(np.abs(matrix_of(table, *matrix.shape) - matrix) <= noise)
    assert np.all(np.abs(matrix_of(table.transposed, *matrix.T.shape).T - matrix) <= noise)
    return table


def jets_of(element, points):
    values, d_dx, d_dy = FAMILIES[element].element.basix_element.tabulate(1, points)
    slopes = np.stack([d_dx, d_dy], axis=3).reshape(len(points), -1, 4)
    return np.concatenate([values, slopes], axis=2).transpose(1, 2, 0)


@pytest.mark.parametrize("element", VELOCITY_ELEMENTS)
@pytest.mark.parametrize("degree", [1, 5, 11, 16])
def test_a_table_is_its_basis(element, degree):
    points, _ = ref.quadrature(degree)
    for count in (2, 6):
        assert_factorises(jets_of(element, points)[:, :count], points)


@pytest.mark.parametrize("seed", range(5))
def test_a_table_without_any_symmetry_is_its_basis_too(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 3 * ROWS, 2)
    basis = rng.normal(size=(size, 6, count)) * rng.integers(2, size=(size, 6, count))
    assert_factorises(basis, rng.random((count, 2)))
    assert_factorises(jets_of("E3", points := rng.random((count, 2)) / 2), points)


@pytest.mark.parametrize("element", ["E3", "E5"])
def test_the_mirror_halves_the_table_of_divergence_free_functions(element):
    points, _ = ref.quadrature(16)
    basis = jets_of(element, points)[: -FAMILIES[element].divergence_dofs]
    assert np.count_nonzero(assert_factorises(basis, points).middle) < basis.size / 2


def test_a_combination_rounds_an_entry_alike_wherever_it_lies():
    rng = np.random.default_rng(0)
    weights, vectors = rng.normal(size=5).tolist(), rng.normal(size=(5, 70))
    whole = combine(weights, list(vectors))
    np.testing.assert_allclose(whole, weights @ vectors, atol=1e-14)
    for start in range(71):
        np.testing.assert_array_equal(combine(weights, list(vectors[:, start:])), whole[start:])
