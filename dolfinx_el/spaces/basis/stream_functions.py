"""A basis of the edge fluxes that have no divergence and vanish where the flux is given.

Nearly all are differences of a stream function ψ at the vertices. It takes one value along each
*wall*, a connected run of edges with given flux, and one of its values on each connected part of
the mesh is zero. The few that remain carry flow between openings in different boundary loops, or
along a period, where ψ would be many-valued.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
from scipy import sparse

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray, sum_by_index
from dolfinx_el.geometry.forest import Forest, LocalForest
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, concatenated, offset, total
from dolfinx_el.spaces.basis.divergence import Divergence


class StreamFunctions(NamedTuple):
    """The unknowns of the divergence-free fluxes.

    Attributes:
        free: Which local vertices have a value of their own.
        walls: For each local vertex, which of the shared unknowns is added to that, or −1.
        wall_count: The number of those unknowns.
        crossings: The fluxes of the many-valued flows, shape (local edges, flows).
    """

    free: BoolArray
    walls: IntArray
    wall_count: int
    crossings: sparse.csr_array


def find_stream_functions(
    divergence: Divergence, shared: IntArray | None = None
) -> StreamFunctions:
    """Return the unknowns for a mesh of any topology, with any mix of walls and openings.

    Each of the vertices `shared` counts as a wall of no length, unless it lies on one.
    """
    triangulation = divergence.triangulation
    vertices, comm = triangulation.vertices, triangulation.comm
    wall_sides = np.setdiff1d(triangulation.boundary, divergence.open_sides)
    links = triangulation.end_vertices(wall_sides)
    if shared is not None:
        links = np.vstack([links, np.column_stack([shared, shared])])
    walls = Forest(vertices, *links.T)
    parts = _parts(triangulation)
    part_count = comm.allreduce(parts.max(initial=-1) + 1, MPI.MAX)

    # Zero goes to the longest wall of each part, whose unknown would have the densest row.
    on_wall = (walls.labels >= 0) & vertices.owned
    lengths = total(comm, np.bincount(walls.labels[on_wall], minlength=walls.count))
    part_sums = sum_by_index(walls.labels[on_wall], parts[on_wall], walls.count)
    wall_parts = (total(comm, part_sums.astype(int)) // np.maximum(lengths, 1)).astype(int)
    longest_first = np.argsort(-lengths, kind="stable")
    walled, first = np.unique(wall_parts[longest_first], return_index=True)
    unknown = np.ones(walls.count, dtype=bool)
    unknown[longest_first[first]] = False

    # A part without walls has its zero at its last vertex.
    numbers = vertices.number(vertices.owned).numbers
    last = np.full(part_count, -1)
    np.maximum.at(last, parts, numbers)
    last = total(comm, last, MPI.MAX)
    last[walled] = -1

    wall_unknowns = np.append(np.where(unknown, np.cumsum(unknown) - 1, -1), -1)
    nodes = np.where(walls.labels >= 0, -1 - walls.labels, numbers)
    free = (walls.labels < 0) & (numbers != last[parts])
    crossings = _crossings(divergence, nodes)

    # There is one for each edge whose flux is free, less one for each cell's balance.
    free_edges = 3 * triangulation.size - len(wall_sides) + len(divergence.open_sides)
    found = np.count_nonzero(free & vertices.owned)
    missing = comm.allreduce(free_edges - 2 * (triangulation.size + found)) // 2
    if missing + divergence.closed.sum() != unknown.sum() + crossings.shape[1]:
        raise ValueError(
            "The divergence-free basis cannot span a domain whose Periodic condition ties the rim "
            "of a hole. Tie only outer sides, or use method='saddle-point'."
        )
    levels = wall_unknowns[_with_layers(triangulation, walls.labels)]
    return StreamFunctions(free, levels, int(unknown.sum()), crossings)


def _with_layers(triangulation: Triangulation, walls: IntArray) -> IntArray:
    """Extend the vertices' walls to each layer of thin cells, by the wall that it touches most.

    The layer's values are then measured from the wall's. Otherwise a change of both would be the
    difference of functions with a huge energy, and round-off would make the matrix singular.
    """
    comm, vertices = triangulation.comm, triangulation.vertices
    if not anywhere(comm, len(triangulation.short_sides)):
        return walls
    corners = triangulation.cell_vertices[cell_of(triangulation.short_sides)]
    layers = Forest(vertices, corners[:, 0].repeat(2), corners[:, 1:].ravel())
    # A layer runs along the wall on which its short sides stand.
    ends = triangulation.end_vertices(triangulation.short_sides)
    feet = ends[(walls[ends] >= 0) & (walls[ends[:, ::-1]] < 0)]
    touches = concatenated(comm, np.column_stack([layers.labels[feet], walls[feet]]))
    touches, counts = np.unique(touches, axis=0, return_counts=True)
    layer, wall = touches[np.argsort(counts, kind="stable")].T
    chosen = np.full(layers.count + 1, -1)
    chosen[layer] = wall
    return np.where(walls >= 0, walls, chosen[layers.labels])


def hold_fluxes(
    triangulation: Triangulation, streams: StreamFunctions, entrances: Sequence[IntArray]
) -> tuple[StreamFunctions, FloatArray]:
    """Take the net flows through some periodic or open sides out of the unknowns.

    Only the walls' values and the crossings change those flows, since ψ elsewhere cancels along
    the sides. So these few unknowns are recombined into ones that send nothing through.

    Returns:
        The unknowns that are left. And for each set of sides, the fluxes of a unit flow that enters
        by it and by no other, shape (local edges, sets).
    """
    edges = triangulation.cell_edges.ravel()
    outward = triangulation.outward.ravel()

    def fluxes_on(sides: IntArray, walls: IntArray) -> FloatArray:
        """Return the fluxes of some walls' functions and of the crossings, shape (sides, ...)."""
        start, end = streams.walls[triangulation.end_vertices(sides).T, None] == walls
        return np.hstack([1.0 * end - start, streams.crossings[edges[sides]].toarray()])

    walls = np.arange(streams.wall_count)
    through = total(triangulation.comm, [-outward[s] @ fluxes_on(s, walls) for s in entrances])
    if np.linalg.matrix_rank(through, tol=1e-8) < len(entrances):
        raise ValueError(
            "Walls block the way from one side of a Periodic condition to the other, so no "
            "pressure gradient can set its flux. Open a passage, or leave `flux` out."
        )
    is_cut = through[:, : len(walls)].any(axis=0)
    through = np.hstack([through[:, walls[is_cut]], through[:, len(walls) :]])
    on_sides = fluxes_on(np.arange(len(edges)), walls[is_cut])
    flows = triangulation.edges.sum_at(edges, on_sides) / triangulation.edges.sum_at(edges)[:, None]
    # Gaussian elimination, since an orthogonal basis would couple each wall to all the others.
    pivots, others = np.split(scipy.linalg.qr(through, pivoting=True)[2], [len(entrances)])
    units = flows[:, pivots] @ np.linalg.inv(through[:, pivots])
    left = sparse.csr_array(flows[:, others] - units @ through[:, others])
    numbers = np.append(np.where(is_cut, -1, np.cumsum(~is_cut) - 1), -1)
    return StreamFunctions(streams.free, numbers[streams.walls], int(sum(~is_cut)), left), units


def _parts(triangulation: Triangulation) -> IntArray:
    """Label each local vertex with its connected part: pieces that touch at a vertex share one."""
    if triangulation.forest.count == 1:
        return np.zeros(triangulation.vertices.size, dtype=int)
    corners = triangulation.cell_vertices
    return Forest(triangulation.vertices, corners[:, 0].repeat(2), corners[:, 1:].ravel()).labels


def _crossings(divergence: Divergence, nodes: IntArray) -> sparse.csr_array:
    """Return flows that span what a single-valued ψ cannot send through openings and the seam.

    With each wall shrunk to one node, those edges form a graph. Any fluxes along a spanning forest
    of it are differences of ψ, which leaves one *chord* in each loop. A chord leads from a piece
    of the unglued mesh to another, or to the outside. A unit flow around each loop of that second
    graph completes the basis. Every rank holds both, which are as small as the openings and seam.
    """
    triangulation, sides = divergence.triangulation, divergence.open_sides
    comm, seam = triangulation.comm, triangulation.seam
    edges = triangulation.cell_edges.ravel()
    outward = triangulation.outward.ravel()
    entries = seam.sides[outward[seam.sides] < 0] if seam else sides[:0]
    sides = np.append(sides, np.setdiff1d(seam.sides, entries)) if seam else sides
    ends = concatenated(comm, nodes[triangulation.end_vertices(sides)])
    names, ends = np.unique(ends, return_inverse=True)
    chords = np.setdiff1d(np.arange(len(ends)), LocalForest(len(names), *ends.T).branches)
    flows = [sparse.csr_array((triangulation.edges.size, 0))]
    if not len(chords):
        return flows[0]

    if seam:
        unglued = triangulation.without_seam()
        divergence = Divergence(unglued, np.ones(len(unglued.boundary), dtype=bool))
    pieces = 1 + divergence.triangulation.pieces  # and the outside is 0
    beyond = triangulation.edges.sum_at(edges[entries], pieces[cell_of(entries)])[edges[sides]]
    pairs = np.column_stack([pieces[cell_of(sides)], beyond.astype(int)])
    links = concatenated(comm, pairs)[chords]
    count = links.max() + 1
    mine = offset(comm, len(sides)) + np.arange(len(sides))
    routes = LocalForest(count, *links.T)
    for link in np.setdiff1d(np.arange(len(links)), routes.branches):
        leaving = np.zeros(len(ends))
        leaving[chords] = routes.route(sum_by_index(links[link], np.array([1, -1]), count))
        leaving[chords[link]] = 1
        fluxes = triangulation.edges.sum_at(edges[sides], outward[sides] * leaving[mine])
        fluxes += divergence.correction((outward * fluxes[edges]).reshape(-1, 3).sum(axis=1))
        flows.append(sparse.csr_array(fluxes[:, None]))
    return sparse.hstack(flows, format="csr")
