"""Irregular test meshes: jittered, with shuffled vertices and cells of both orientations."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode
from scipy.spatial import Delaunay

from benchmarks.published import quarter

# Ways to share out the cells, as the `owners` of `build`.
PARTITIONS = {
    "strips": None,
    "scattered": lambda x: (x @ [917.0, 431.0]).astype(int),
    "idle first rank": lambda x: np.full(len(x), -1),
    "idle last rank": lambda x: (x[:, 0] > 0.5) * (MPI.COMM_WORLD.size - 2),
}


def build(points, cells, comm=MPI.COMM_WORLD, seed=0, ghosts=True, owners=None, middles=None):
    """Shuffle a triangulation and distribute it. `owners(midpoints)` overrides the partitioner.

    With `middles(starts, ends)`, which places a node on each edge, the triangles are quadratic.
    """
    rng = np.random.default_rng(seed)
    used, cells = np.unique(cells, return_inverse=True)
    order = rng.permutation(len(used))
    points = np.asarray(points, dtype=float)[used][order]
    cells = rng.permuted(rng.permutation(np.argsort(order)[cells.reshape(-1, 3)]), axis=1)
    if owners is None:
        ranks = _strips(points[cells].mean(axis=1), comm.size)
    else:
        ranks = owners(points[cells].mean(axis=1)) % comm.size
    destinations = _with_neighbours(cells, ranks) if ghosts else [[rank] for rank in ranks]
    if middles is not None:
        edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
        edges, numbers = np.unique(edges, axis=0, return_inverse=True)
        cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        points = np.vstack([points, middles(*points[edges.T])])
    if comm.rank:
        points, cells, destinations = points[:0], cells[:0], []

    def partition(*_):
        offsets = np.cumsum([0, *map(len, destinations)], dtype=np.int32)
        flat = np.array([rank for ranks in destinations for rank in ranks], dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(flat, offsets)

    element = basix.ufl.element("Lagrange", "triangle", cells.shape[1] // 3, shape=(2,))
    return dolfinx.mesh.create_mesh(
        comm, cells, element, points, partition if comm.size > 1 else None
    )


def on_circles(*radii):
    """`middles` that put the edges between two points of a circle about the origin onto it."""

    def middles(starts, ends):
        points = (starts + ends) / 2
        for radius in radii:
            on = np.isclose(np.hypot(*starts.T), radius) & np.isclose(np.hypot(*ends.T), radius)
            points[on] *= radius / np.hypot(*points[on].T)[:, None]
        return points

    return middles


def around_origin(starts, ends):
    """The middles of edges that are straight in polar coordinates."""
    a, b = starts @ [1, 1j], ends @ [1, 1j]
    w = (abs(a) + abs(b)) / 2 * np.exp(1j * np.angle(a / abs(a) + b / abs(b)))
    return np.column_stack([w.real, w.imag])


def wavy(starts, ends):
    """`middles` that bend nearly all edges inside the unit square, less so on finer meshes."""
    x, y = ((starts + ends) / 2).T
    squares = np.square(ends - starts).sum(axis=1)
    bends = 0.12 * squares * np.sin(np.pi * x) * np.sin(np.pi * y)
    return np.column_stack([x + bends * np.cos(5 * y), y + bends * np.sin(4 * x + 1)])


def partly_curved(starts, ends):
    """`middles` that bend the edges in the left half of the unit square."""
    middles = (starts + ends) / 2
    return np.where(middles[:, :1] < 0.45, wavy(starts, ends), middles)


def _strips(midpoints, count):
    """Slanted strips with equally many cells, whose borders cross walls and holes."""
    return np.argsort(np.argsort(midpoints @ [1.0, 0.37])) * count // len(midpoints)


def _with_neighbours(cells, ranks):
    """For each cell its owner, then the other ranks that own a cell across one of its edges."""
    edges = [[frozenset(cell) - {vertex} for vertex in cell] for cell in cells.tolist()]
    sharers = {}
    for own, rank in zip(edges, ranks, strict=True):
        for edge in own:
            sharers.setdefault(edge, set()).add(rank)
    return [
        [rank, *(set().union(*map(sharers.get, own)) - {rank})]
        for own, rank in zip(edges, ranks, strict=True)
    ]


def grid(nx, ny=None, size=(1.0, 1.0), keep=None, seed=0, jitter=0.2):
    """Points and cells of a rectangle with random diagonals, less the squares `keep` rejects.

    Interior vertices move by up to `jitter` of a square. `keep(x, y)` sees square centres.
    """
    ny = ny or nx
    rng = np.random.default_rng(seed)
    step = np.divide(size, (nx, ny))
    i, j = (index.ravel() for index in np.mgrid[:nx, :ny])
    if keep is not None:
        kept = keep((i + 0.5) * step[0], (j + 0.5) * step[1])
        i, j = i[kept], j[kept]
    squares = (i * (ny + 1) + j)[:, None] + [0, ny + 1, ny + 2, 1]
    points = np.mgrid[: nx + 1, : ny + 1].reshape(2, -1).T.astype(float)
    interior = np.bincount(squares.ravel(), minlength=len(points)) == 4
    points[interior] += rng.uniform(-jitter, jitter, (interior.sum(), 2))
    squares = np.where(rng.random((len(i), 1)) < 0.5, squares, np.roll(squares, 1, axis=1))
    return points * step, np.vstack([squares[:, [0, 1, 2]], squares[:, [0, 2, 3]]])


def facets(mesh, marker):
    """The local indices of the facets, inside or not, that lie wholly where a marker holds."""
    mesh.topology.create_connectivity(1, 2)
    found = dolfinx.mesh.locate_entities(mesh, 1, marker)
    return found[marker(dolfinx.mesh.compute_midpoints(mesh, 1, found).T)]


def ruled(nx, ny=None, size=(1.0, 1.0), lines=((1, 0.5),), seed=0, **options):
    """An irregular rectangle whose edges cover some `lines`, each an axis and its coordinate."""
    points, cells = grid(nx, ny, size, seed=seed)
    straight, _ = grid(nx, ny, size, jitter=0)
    for axis, value in lines:
        points[np.isclose(straight[:, axis], value), axis] = value
    return build(points, cells, seed=seed, **options)


def square(n, seed=0, **options):
    """The unit square, with 2 n² irregular cells."""
    return build(*grid(n, seed=seed), seed=seed, **options)


def refined_square(n, **options):
    """An irregular 4 × 4 square with corner cells, refined until it has 2 n² cells."""
    points, cells = grid(4)
    while len(cells) < 2 * n**2:
        points, cells = quarter(points, cells)
    return build(points, cells, **options)


def annulus(n, seed=0, uneven=0.0, **options):
    """The ring 1 < r < 2, with n layers of 16 n irregular cells.

    The outer circle's vertices move along it by up to `uneven` of their spacing.
    """
    points, cells = grid(n, 8 * n, seed=seed)
    points[-8 * n - 1 :, 1] += np.random.default_rng(seed).uniform(-uneven, uneven, 8 * n + 1) / (
        8 * n
    )
    cells = np.where(cells % (8 * n + 1) == 8 * n, cells - 8 * n, cells)
    radius, angle = 1 + points[:, 0], 2 * np.pi * points[:, 1]
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return build(points, cells, seed=seed, **options)


def around_sphere(n, m, far, seed=0, curved=True, **options):
    """The half of 1 < |x| < far with y > 0, with n layers of 2 m cells that grow outwards."""
    points, cells = grid(n, m, seed=seed)
    z = far ** points[:, 0] * np.exp(1j * np.pi * points[:, 1])
    points = np.column_stack([z.real, z.imag])  # whose axis is at y = 0 only to round-off
    middles = on_circles(1, far) if curved else None
    return build(points, cells, seed=seed, middles=middles, **options)


def layers(first, last, growth=1.6):
    """Levels from 0 to 1, whose spacing grows from `first` to at most `last`."""
    steps = first * growth ** np.arange(np.ceil(np.log(last / first) / np.log(growth)))
    levels = np.append(0, steps.cumsum())
    return np.append(levels[:-1], np.linspace(levels[-1], 1, int((1 - levels[-1]) / last) + 2))


def layered_points(n, ratio, length, seed, levels=None):
    """Points and cells of n uneven columns over [0, 1]², with a line at each quarter."""
    y = layers(length / n / ratio, length / n) if levels is None else levels
    x = np.arange(n + 1) + np.random.default_rng(seed).uniform(-0.2, 0.2, n + 1)
    x[:: n // 4] = np.arange(0, n + 1, n // 4)
    points, cells = grid(n, len(y) - 1, (n, len(y) - 1), seed=seed, jitter=0)
    i, j = np.rint(points).astype(int).T
    return np.column_stack([x[i] / n, y[j]]), cells


def layered_square(n, ratio, seed=0, levels=None, **options):
    """The unit square, with a boundary layer on its floor whose first cells have about a ratio."""
    return build(*layered_points(n, ratio, 1, seed, levels), seed=seed, **options)


def crossed_layers(n, ratio, seed=0, **options):
    """That square with each quadrilateral cut into four, at a point near its centre."""
    points, _ = layered_points(n, ratio, 1, seed)
    x, y = (np.unique(axis) for axis in points.T)
    points = np.array([(a, b) for a in x for b in y])
    lower_left = np.arange(len(points)).reshape(len(x), len(y))[:-1, :-1].reshape(-1, 1)
    quads = lower_left + np.array([0, len(y), len(y) + 1, 1])
    shares = np.random.default_rng(seed).uniform(0.45, 0.55, (len(quads), 2))
    centres = (1 - shares) * points[quads[:, 0]] + shares * points[quads[:, 2]]
    tips = len(points) + np.arange(len(quads))
    cells = np.column_stack([quads.ravel(), np.roll(quads, -1, 1).ravel(), tips.repeat(4)])
    return build(np.vstack([points, centres]), cells, seed=seed, **options)


def layered_ring(n, ratio, curved, seed=0, levels=None, **options):
    """The ring 1 < r < 2, with such a layer of n columns around its inner wall."""
    points, cells = layered_points(n, ratio, 2 * np.pi, seed, levels)
    cells %= len(points) // (n + 1) * n
    z = (1 + points[:, 1]) * np.exp(2j * np.pi * points[:, 0])
    points = np.column_stack([z.real, z.imag])
    return build(points, cells, seed=seed, middles=around_origin if curved else None, **options)


def disc(n, seed=0, **options):
    """The unit disc, with n rings of unevenly spaced vertices."""
    rng = np.random.default_rng(seed)
    rings = [
        k / n * np.exp(2j * np.pi * (np.arange(6 * k) + rng.uniform(-0.25, 0.25, 6 * k)) / (6 * k))
        for k in range(1, n + 1)
    ]
    points = np.concatenate([[0], *rings]).view(float).reshape(-1, 2)
    return build(points, Delaunay(points).simplices, seed=seed, **options)


def plain_square(n, comm=MPI.COMM_WORLD, ghosts=True):
    """DOLFINx's own unit square, which has two cells with two boundary edges."""
    mode = GhostMode.shared_facet if ghosts else GhostMode.none
    return dolfinx.mesh.create_unit_square(comm, n, n, ghost_mode=mode)
