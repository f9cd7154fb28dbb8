"""A basis of the edge fluxes that have no divergence and vanish where the flux is given.

Nearly all are differences of a stream function ψ at the vertices. It takes one value along each
*wall*, a connected run of edges with given flux, and one of its values on each connected part of
the mesh is zero. The few that remain carry flow between openings in different boundary loops,
where ψ would be many-valued.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_el.arrays import BoolArray, IntArray, sum_by_index
from dolfinx_el.parallel import concatenated, offset, total
from dolfinx_el.spaces.divergence import Divergence
from dolfinx_el.spaces.forest import Forest, LocalForest
from dolfinx_el.spaces.triangulation import Triangulation


class StreamFunctions(NamedTuple):
    """The unknowns of the divergence-free fluxes.

    Attributes:
        free: Which local vertices have a value of their own.
        walls: For each local vertex, which of the shared unknowns is its value, or −1.
        wall_count: The number of those unknowns.
        crossings: The fluxes of the many-valued flows, shape (local edges, flows).
    """

    free: BoolArray
    walls: IntArray
    wall_count: int
    crossings: sparse.csr_array


def find_stream_functions(divergence: Divergence) -> StreamFunctions:
    """Return the unknowns for a mesh of any topology, with any mix of walls and openings."""
    triangulation = divergence.triangulation
    vertices, comm = triangulation.vertices, triangulation.comm
    wall_sides = np.setdiff1d(triangulation.boundary, divergence.open_sides)
    walls = Forest(vertices, *triangulation.end_vertices(wall_sides).T)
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
    return StreamFunctions(
        (walls.labels < 0) & (numbers != last[parts]),
        wall_unknowns[walls.labels],
        int(unknown.sum()),
        _crossings(divergence, nodes),
    )


def _parts(triangulation: Triangulation) -> IntArray:
    """Label each local vertex with its connected part: pieces that touch at a vertex share one."""
    if triangulation.forest.count == 1:
        return np.zeros(triangulation.vertices.size, dtype=int)
    corners = triangulation.cell_vertices
    return Forest(triangulation.vertices, corners[:, 0].repeat(2), corners[:, 1:].ravel()).labels


def _crossings(divergence: Divergence, nodes: IntArray) -> sparse.csr_array:
    """Return flows that span what a single-valued ψ cannot send through the open edges.

    With each wall shrunk to one node, the open edges form a graph. Any fluxes along a spanning
    forest of it are differences of ψ, which leaves one *chord* in each loop. A unit flow from
    each chord to the first chord of the same piece completes the basis. Every rank holds that
    graph, which is as small as the openings.
    """
    triangulation, sides = divergence.triangulation, divergence.open_sides
    links = np.column_stack(
        [nodes[triangulation.end_vertices(sides)], triangulation.pieces[sides // 3]]
    )
    start = offset(triangulation.comm, len(sides))
    links = concatenated(triangulation.comm, links)
    names, ends = np.unique(links[:, :2], return_inverse=True)
    branches = LocalForest(len(names), *ends.reshape(-1, 2).T).branches
    chords = np.setdiff1d(np.arange(len(links)), branches)
    _, first, piece = np.unique(links[chords, 2], return_index=True, return_inverse=True)

    flows = [sparse.csr_array((triangulation.edges.size, 0))]
    for source, sink in np.column_stack([chords, chords[first[piece]]])[
        np.setdiff1d(np.arange(len(chords)), first)
    ]:
        mine = start + np.arange(len(sides))
        leaving = (mine == sink).astype(float) - (mine == source)
        fluxes = triangulation.edges.sum_at(
            triangulation.cell_edges.ravel()[sides], triangulation.outward.ravel()[sides] * leaving
        )
        fluxes += divergence.correction(sum_by_index(sides // 3, leaving, triangulation.size))
        flows.append(sparse.csr_array(fluxes[:, None]))
    return sparse.hstack(flows, format="csr")
