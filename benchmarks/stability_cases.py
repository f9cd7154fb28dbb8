"""The steady flows whose stability is published, for the benchmarks and the tests."""

from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from scipy.spatial import Delaunay

import dolfinx_el as el

COMM = MPI.COMM_WORLD
UPSTREAM, DOWNSTREAM, SIDE = 60.0, 60.0, 50.0  # of the free cylinder's box, in diameters
STEP_INLET, STEP_OUTLET = -2.0, 30.0  # of the expansion, in widths of its inlet


def at(axis, value):
    """Return a marker of a straight side."""
    return lambda x: np.isclose(x[axis], value)


def create_mesh(points, cells):
    """Return the mesh of triangles with three or six nodes."""
    element = basix.ufl.element("Lagrange", "triangle", cells.shape[1] // 3, shape=(2,))
    if COMM.rank:
        points, cells = points[:0], cells[:0]
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(COMM, cells.astype(np.int64), element, points, partitioner)


def lattice(x, y, keep=lambda x, y: slice(None)):
    """Return the mesh on some lines, symmetric about y = 0, of the cells whose centres it keeps."""
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    i, j = np.mgrid[: len(x) - 1, : len(y) - 1].reshape(2, -1)
    squares = (i * len(y) + j)[:, None] + [0, len(y), len(y) + 1, 1]
    squares = squares[keep(*points[squares].mean(axis=1).T)]
    squares = np.where(
        points[squares, 1].mean(axis=1)[:, None] < 0, np.roll(squares, 1, 1), squares
    )
    used, cells = np.unique(np.vstack([squares[:, :3], squares[:, [0, 2, 3]]]), return_inverse=True)
    return create_mesh(points[used], cells.reshape(-1, 3))


def poiseuille(nx, ny, element="E5"):
    """Return the flow 1 − y² at Re 7,500, in a channel of period 2π."""
    mesh = lattice(np.linspace(0, 2 * np.pi, nx + 1), -np.cos(np.linspace(0, np.pi, ny + 1)))
    bcs = [el.Periodic(at(0, 0), (2 * np.pi, 0))]
    return el.NavierStokesProblem(mesh, (2 / 7500, 0), nu=1 / 7500, bcs=bcs, element=element)


def cavity(n, reynolds, element="E5"):
    """Return the flow in the unit square under a lid with the speed 16 x² (1 − x)²."""
    s = np.linspace(0, 1, n + 1)
    s -= 0.6 * np.sin(2 * np.pi * s) / (2 * np.pi)
    lid = el.Velocity(at(1, 1), lambda x: (16 * x[0] ** 2 * (1 - x[0]) ** 2, 0))
    return el.NavierStokesProblem(lattice(s, s), nu=1 / reynolds, bcs=[lid], element=element)


def expansion_mesh(n):
    """Return a channel that widens from 1 to 3 at x = 0, with 2n cells across its inlet."""
    half = 0.5 * np.sin(np.linspace(0, np.pi / 2, n + 1)) ** 0.9
    half = np.append(half, 0.5 + np.linspace(0, 1, n + 2)[1:] ** 1.8)
    before = STEP_INLET * np.linspace(1, 0, n + 2)[:-1] ** 2.5
    x = np.append(before, STEP_OUTLET * np.linspace(0, 1, 8 * n + 1) ** 2.5)
    return lattice(x, np.append(-half[:0:-1], half), lambda x, y: (x > 0) | (abs(y) < 0.5))


def jet(x):
    """Return the expansion's inflow, whose peak is 1."""
    return np.array([(1 - 4 * x[1] ** 2) * np.isclose(x[0], STEP_INLET), 0 * x[0]])


def expansion(mesh, element="E3"):
    """Return the flow through it, and its Reynolds number on the peak speed and the inlet."""
    reynolds = fem.Constant(mesh, 70.0)
    bcs = [el.Velocity(at(0, STEP_INLET), jet), el.Traction(at(0, STEP_OUTLET))]
    return el.NavierStokesProblem(mesh, nu=1 / reynolds, bcs=bcs, element=element), reynolds


def cylinder_mesh(edges):
    """Return a wide box around a cylinder of diameter 1, which has so many curved edges."""

    def spacing(z):  # in proportion to the distance, but less within the wake
        in_wake = 1.2 + 0.16 * abs(z) + 1.5 * np.maximum(abs(z.imag) - 1 - 0.05 * z.real, 0)
        return 2 * np.pi / edges * np.where(z.real > 0, np.minimum(abs(z), in_wake), abs(z))

    def along(curve):
        passed = np.append(0, np.cumsum(abs(np.diff(curve)) / spacing(curve[1:])))
        return np.interp(np.linspace(0, passed[-1], round(passed[-1]) + 1), passed, curve)

    # Of points on fine rings in the upper half, keep those that are not too near to an earlier one.
    ends = [0.5, DOWNSTREAM, DOWNSTREAM + 1j * SIDE, 1j * SIDE - UPSTREAM, -UPSTREAM, -0.5]
    points = [0.5 * np.exp(2j * np.pi * np.arange(1, edges // 2) / edges), [-0.5]]
    points += [along(np.linspace(a, b, 5000))[:-1] for a, b in pairwise(ends)]
    points = np.concatenate(points)
    for radius in np.geomspace(0.55, UPSTREAM + SIDE, 12 * edges):
        ring = radius * np.exp(1j * np.linspace(0, np.pi, 20 * edges))
        ring = ring[(ring.real > -UPSTREAM) & (ring.real < DOWNSTREAM) & (ring.imag < SIDE)]
        while len(ring := ring[abs(ring[:, None] - points).min(axis=1) > 0.85 * spacing(ring)]):
            points = np.append(points, ring[0])
    upper = Delaunay(np.column_stack([points.real, points.imag])).simplices
    upper = upper[(abs(points[upper]) > 0.5 + 1e-9).any(axis=1)]
    corners = np.concatenate([points[upper], points[upper].conj()])
    starts, ends = corners[:, [1, 0, 0]], corners[:, [2, 2, 1]]
    middles = (starts + ends) / 2
    is_arc = np.maximum(abs(starts), abs(ends)) < 0.5 + 1e-9
    middles[is_arc] *= 0.5 / abs(middles[is_arc])
    nodes, cells = np.unique(np.hstack([corners, middles]).round(12), return_inverse=True)
    return create_mesh(np.column_stack([nodes.real, nodes.imag]), cells.reshape(-1, 6))


def stream(x):
    """Return the uniform stream, which is zero on the cylinder."""
    return np.array([np.hypot(x[0], x[1]) > 0.5001, 0 * x[0]])


def cylinder(mesh, convection="upwind"):
    """Return the uniform stream past it, and its Reynolds number."""
    reynolds = fem.Constant(mesh, 47.0)
    far = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: stream(x)[0])
    bcs = [el.Velocity(far, (1, 0)), el.Traction(at(0, DOWNSTREAM))]
    options = {"element": "E5", "convection": convection}
    return el.NavierStokesProblem(mesh, nu=1 / reynolds, bcs=bcs, **options), reynolds
