"""The flows on which the solvers race, and their meshes. Neither needs Gmsh.

Each call makes a new mesh, so that no solver gains from what another has cached on it.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import DiagonalType
from scipy.spatial import Delaunay

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2 + 0.2j, 0.05


class Flow(NamedTuple):
    """A Navier–Stokes flow. A cylinder is a no-slip wall, and an outlet is free of traction.

    Attributes:
        nu: The viscosity.
        profile: The velocity on the rest of the boundary, from x, y and a module with sin and cos.
        amplitude: The profile's factor at a time.
        is_exact: Whether that velocity is the solution everywhere. If not, the flow starts at rest.
        kappa: The diffusivity of a buoyant temperature, if there is one. It starts as 1/2 − x, and
            keeps those values at x = 0 and x = 1.
    """

    nu: float
    profile: Callable
    amplitude: Callable[[float], float]
    is_exact: bool = False
    kappa: float = 0.0

    @property
    def has_outlet(self):
        """Whether this is the flow in the channel."""
        return self.profile is parabola

    def velocity(self, x, t=0.0):
        """Return the given velocity at points."""
        return self.amplitude(t) * np.array(self.profile(x[0], x[1], np))


def parabola(x, y, _):
    """Return the channel's inflow of mean speed 1."""
    return 6 * y * (HEIGHT - y) / HEIGHT**2, 0 * x


def lattice(x, y, module):
    """Return four counter-rotating vortices."""
    x, y = 2 * np.pi * x, 2 * np.pi * y
    return module.sin(x) * module.sin(y), module.cos(x) * module.cos(y)


def dipole(x, y, module):
    """Return Clercx and Bruneau's two shielded vortices (Computers & Fluids 35, 2006)."""
    upper, lower = (
        299.528385375226 / 2 * module.exp(-(x**2 + (y - centre) ** 2) / 0.1**2)
        for centre in (0.1, -0.1)
    )
    return lower * (y + 0.1) - upper * (y - 0.1), (upper - lower) * x


DIPOLE = Flow(1 / 1250, dipole, lambda t: 1.0, is_exact=True)  # on the walls, that is zero
DFG_2D1 = Flow(1e-3, parabola, lambda t: 0.2)
DFG_2D2 = Flow(1e-3, parabola, lambda t: 1.0)
DFG_2D3 = Flow(1e-3, parabola, lambda t: np.sin(np.pi * t / 8))
# At Ra 1e7 and Pr 0.71, in units of the free fall.
HEATED = Flow(0.71e-7**0.5, lambda x, y, _: (0 * x, 0 * y), lambda t: 1.0, kappa=0.71e7**-0.5)
LATTICE = Flow(1e-5, lattice, lambda t: np.exp(-8 * np.pi**2 * 1e-5 * t), is_exact=True)


def vortex(x, y):
    """Return u, −Δu and ∇p of a Stokes flow in the unit square, where p = x³ + y³."""

    def bump(s):  # s² (1 − s)², and its first three derivatives
        return (
            s * s * (1 - s) * (1 - s),
            s * (2 + s * (4 * s - 6)),
            2 + 12 * s * (s - 1),
            24 * s - 12,
        )

    a, b = bump(x), bump(y)
    viscous = -a[2] * b[1] - a[0] * b[3], a[3] * b[0] + a[1] * b[2]
    return (a[0] * b[1], -a[1] * b[0]), viscous, (3 * x * x, 3 * y * y)


def on_cylinder(x):
    """Mark the channel's cylinder. A square has none."""
    return abs(abs(x[0] + 1j * x[1] - CENTRE) - RADIUS) < 0.2 * RADIUS


def on_outlet(x):
    """Mark the channel's outlet. A square has none."""
    return np.isclose(x[0], LENGTH)


def onto_cylinder(x):
    """Return the nearest points of the cylinder."""
    offsets = x[0] + 1j * x[1] - CENTRE
    points = CENTRE + RADIUS * offsets / abs(offsets)
    return points.real, points.imag


def coefficients(force, mean=1.0):
    """Return the coefficients of drag and lift at a mean speed of inflow."""
    return np.asarray(force) / (mean**2 * RADIUS)


def cell_count(mesh):
    """Return the number of cells on all ranks."""
    return mesh.topology.index_map(2).size_global


def square(n, jitter=0.0):
    """Return the unit square's n × n mesh, with inner vertices moved by up to `jitter` cells."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    x = mesh.geometry.x[:, :2]
    is_inside = (abs(x - 0.5) < 0.5 - 1e-9).all(axis=1, keepdims=True)
    moves = np.random.default_rng(0).uniform(-jitter, jitter, ((n + 1) ** 2, 2)) / n
    x += is_inside * moves[mesh.geometry.input_global_indices]
    return mesh


def graded_square(n):
    """Return the unit square, with cells a ninth as wide at the walls as in the middle."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    x = mesh.geometry.x[:, :2]
    x -= 0.8 * np.sin(2 * np.pi * x) / (2 * np.pi)
    return mesh


# The strips in which the dipole leaves its shield, travels, rebounds and meets the wall. Each has
# its left end, its half width, the edges' length in it, and their growth with the distance from it.
_ZONES = (-0.6, 0.25, 2.2, 10), (-0.2, 0.17, 1.0, 12), (0.76, 0.38, 1.0, 10), (1, 0.4, 0.42, 6)


def box(n):
    """Return the dipole's box [−1, 1]², whose edges are about 1 / n long on the dipole's path.

    They are shorter at the wall that it hits, and grow with the distance from both.
    """
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_WORLD, [(-1, -1), (1, 1)], (n // 4,) * 2, diagonal=DiagonalType.crossed
    )
    while True:
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
        x, y = corners.mean(axis=1).T
        wanted = np.inf
        for left, half_width, length, growth in _ZONES:
            distance = np.hypot(np.maximum(left - x, 0), np.maximum(abs(y) - half_width, 0))
            wanted = np.minimum(wanted, (length + growth * distance) / n)
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        cells = np.flatnonzero(sides.max(axis=1) > wanted)
        if not len(cells):
            return mesh
        mesh.topology.create_connectivity(2, 1)
        edges = mesh.topology.connectivity(2, 1).array.reshape(-1, 3)
        longest = edges[cells, (sides[cells].argmax(axis=1) + 1) % 3]
        mesh = dolfinx.mesh.refine(mesh, np.unique(longest))[0]


def channel(edges, curved=True, comm=MPI.COMM_WORLD):
    """Return Schäfer and Turek's channel, with so many edges on the cylinder."""
    points, cells = _rings(edges)
    if curved:
        ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
        ends, index = np.unique(ends, axis=0, return_inverse=True)
        middles, is_arc = points[ends].mean(axis=1), ends[:, 1] < edges
        middles[is_arc] = np.transpose(onto_cylinder(middles[is_arc].T))
        cells = np.hstack([cells, len(points) + index.reshape(-1, 3)])
        points = np.vstack([points, middles])
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "triangle", 1 + curved, shape=(2,))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)


@cache
def _rings(edges):
    """Return the points and triangles of rings around the cylinder, which widen with distance."""
    points, radius = [], RADIUS

    def spacing(distance):  # in proportion near the cylinder, and more slowly along the wake
        return 2 * np.pi / edges * np.minimum(distance, 0.15 + 0.1 * distance)

    while radius < LENGTH:
        count = round(2 * np.pi * radius / spacing(radius))
        ring = CENTRE + radius * np.exp(2j * np.pi * (np.arange(count) + len(points) / 2) / count)
        clearance = np.min([ring.real, ring.imag, LENGTH - ring.real, HEIGHT - ring.imag], axis=0)
        points.append(ring[clearance > 0.6 * spacing(radius)])
        radius += 0.9 * spacing(radius)
    corners = np.array([0, LENGTH, LENGTH + 1j * HEIGHT, 1j * HEIGHT])
    for start, end in zip(corners, np.roll(corners, -1), strict=True):
        line = np.linspace(start, end, 1001)
        passed = np.append(0, np.cumsum(abs(np.diff(line)) / spacing(abs(line[1:] - CENTRE))))
        points.append(
            np.interp(np.linspace(0, passed[-1], round(passed[-1]) + 1)[:-1], passed, line)
        )
    points = np.concatenate(points).view(float).reshape(-1, 2)
    cells = Delaunay(points).simplices.astype(np.int64)
    is_proper = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12
    return points, cells[is_proper & (cells.max(axis=1) >= edges)]
