"""With vertex values, thin cells of any pattern have as good a pressure as well-shaped ones."""

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from dolfinx.mesh import DiagonalType
from layer_flows import OverFloor, ThroughFloor, couette, half_floor, inner_wall, worst
from support import at, left, right, top

import dolfinx_el as el

DIAGONALS = DiagonalType.right, DiagonalType.left_right, DiagonalType.crossed


def stretched(rows, seed=0, **options):
    """Eight uneven columns of cells that are all thin, with their diagonals at random."""
    return meshes.layered_square(8, 1, seed, np.linspace(0, 1, rows + 1), **options)


def errors(flow, mesh, element):
    """Those of the pressure, and of the forces on half of the floor and on a side."""
    problem, p = flow.solve(mesh, element)
    on_floor = problem.force(half_floor) - flow.force(1, 0.5)
    return worst(p, flow.p), np.abs([on_floor, problem.force(left) - flow.force(0, 1)]).max()


@pytest.mark.parametrize("element", ["EQ", "E3"])
@pytest.mark.parametrize("flow", [OverFloor, ThroughFloor])
@pytest.mark.parametrize("diagonal", DIAGONALS)
def test_stretching_a_whole_square_spoils_no_pressure(diagonal, flow, element):
    plain, _ = errors(flow, meshes.plain_square(8), element)
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 240, diagonal=diagonal)
    pressure, force = errors(flow, mesh, element)
    assert pressure < plain
    assert force < plain / 4


@pytest.mark.parametrize("element", ["EQ", "E3"])
@pytest.mark.parametrize("flow", [OverFloor, ThroughFloor])
@pytest.mark.parametrize("seed", range(2))
def test_nor_do_crossed_cells_at_a_ratio_of_1000(seed, flow, element):
    plain, layered = (
        worst(flow.solve(mesh, element)[1], flow.p)
        for mesh in (meshes.layered_square(8, 1, seed), meshes.crossed_layers(8, 1000, seed))
    )
    assert layered < 3 * plain


@pytest.mark.parametrize(("element", "degree"), [("EQ", 1), ("E3", 2), ("E5", 4)])
@pytest.mark.parametrize("partition", ["scattered", "idle first rank"])
@pytest.mark.parametrize("seed", range(2))
def test_a_pressure_of_the_elements_degree_is_kept(seed, partition, element, degree):
    mesh = stretched(48, seed, owners=meshes.PARTITIONS[partition])
    a, b, c = np.random.default_rng(seed).normal(size=3)
    x = ufl.SpatialCoordinate(mesh)
    exact = (a * x[0] + b * x[1] + c) ** degree
    _, p = el.StokesProblem(mesh, ufl.grad(exact), element=element).solve()
    assert el.norm(ufl.grad(p - exact)) < 1e-7


@pytest.mark.parametrize("element", ["EQ", "E3"])
def test_the_pressure_is_continuous_across_a_seam(element):
    mesh = stretched(80, owners=meshes.PARTITIONS["scattered"])
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(2 * np.pi * x[0] + 1) * x[1]
    bcs = [el.Periodic(left, (1, 0))]
    _, p = el.StokesProblem(mesh, ufl.grad(exact), bcs=bcs, element=element).solve()
    heights = np.linspace(0.01, 0.99, 37)
    before, after = (el.evaluate(p, np.column_stack([0 * heights + s, heights])) for s in (0, 1))
    assert before == pytest.approx(after, abs=1e-9)
    assert el.norm(p - exact) < (0.015 if element == "EQ" else 0.002)


@pytest.mark.parametrize(("n", "first"), [(32, 0.1), (32, 1e-3), (64, 1e-4)])
def test_the_cells_around_a_layer_do_not_bias_its_level(n, first):
    radii = 1 + np.append(0, np.geomspace(first, 1, 10))
    z = np.outer(radii, np.exp(2j * np.pi * np.arange(n) / n)).ravel()
    here = np.arange(10 * n)
    ahead = here // n * n + (here + 1) % n
    cells = np.column_stack([here, here + n, ahead + n, here, ahead + n, ahead]).reshape(-1, 3)
    mesh = meshes.build(z.view(float).reshape(-1, 2), cells, middles=meshes.around_origin)
    wall = el.Velocity(inner_wall, couette)
    _, p = el.StokesProblem(mesh, bcs=[wall], element="EQ").solve()
    on_wall = (1 + first / 10) * np.exp(1j * np.arange(50))
    assert np.abs(el.evaluate(p, on_wall.view(float).reshape(-1, 2))).max() < 0.002


def test_each_piece_keeps_its_own_level():
    mesh = stretched(48)
    wall = el.Velocity(meshes.facets(mesh, at(0, 0.5)), (0, 0))
    _, p = el.StokesProblem(mesh, (2, 0), bcs=[wall, el.Pressure(right, 1e5)], element="EQ").solve()
    assert worst(p, lambda x: 2 * x[0] + np.where(x[0] < 0.5, -0.5, 1e5 - 2)) < 1e-6


@pytest.mark.parametrize("element", ["EQ", "E3"])
def test_a_body_of_revolution_has_such_a_pressure_too(element):
    def potential_flow(x):  # the gradient of Legendre's harmonic of degree 5
        z, r = x[0], x[1]
        return 5 * z**4 - 15 * z**2 * r**2 + 15 / 8 * r**4, 7.5 * z * r**3 - 10 * z**3 * r

    def solve(mesh):
        bcs = [el.Velocity(side, potential_flow) for side in (left, right, top)]
        problem = el.StokesProblem(mesh, bcs=bcs, element=element, axisymmetric=True)
        return worst(problem.solve()[1], lambda x: 0)

    assert solve(stretched(240)) < solve(stretched(8))
