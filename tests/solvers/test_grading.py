"""Cell sizes that span a million cost no accuracy to round-off, inside or at the boundary."""

import numpy as np
import pytest
import ufl
from adaptive import graded
from support import error, everywhere

import dolfinx_el as el

GRADIENT = np.array([[1, 2], [3, -1]])
both_elements = pytest.mark.parametrize("element", ["EL", "EQ"])
both_places = pytest.mark.parametrize("point", [(0.43, 0.57), (0.43, 0.0)])


def linear(x):
    return GRADIENT @ x[:2] + [[1], [0]]


def assert_exact(problem, element):
    u, p = problem.solve()
    assert error(u, lambda x: GRADIENT[..., None], ufl.grad) < 1e-6
    if element == "EQ":  # EL's corner cells have a pressure of their own
        assert error(p) < 1e-6


@both_elements
@both_places
@pytest.mark.parametrize("method", ["divergence-free", "saddle-point"])
def test_stokes(element, point, method):
    bcs = [el.Velocity(everywhere, linear)]
    problem = el.StokesProblem(graded(20, point), bcs=bcs, element=element, method=method)
    assert_exact(problem, element)


@both_elements
@both_places
def test_navier_stokes(element, point):
    options = {"nu": 0.3, "bcs": [el.Velocity(everywhere, linear)], "element": element}
    problem = el.NavierStokesProblem(graded(20, point), lambda x: GRADIENT @ linear(x), **options)
    assert_exact(problem, element)


@pytest.mark.parametrize("levels", [21, 22])
def test_tiny_cells_pass_no_error_on_to_the_pressure_elsewhere_on_any_ranks(levels):
    """The pressure is summed along a tree, which must not start from them."""
    options = {"nu": 0.3, "bcs": [el.Velocity(everywhere, linear)], "element": "EQ"}
    mesh = graded(levels, (0.43, 0.57))
    assert_exact(el.NavierStokesProblem(mesh, lambda x: GRADIENT @ linear(x), **options), "EQ")


@both_elements
def test_eigenvalues(element):
    mild, strong = (
        el.StokesEigenproblem(graded(levels, (0.43, 0.57)), element=element).solve(2)[0]
        for levels in (12, 20)
    )
    assert strong == pytest.approx(mild, rel=1e-6)
