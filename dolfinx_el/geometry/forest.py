"""Spanning forests: connected components, potentials from differences, and flows from sources."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_el.arrays import FloatArray, IntArray, sum_by_index
from dolfinx_el.geometry.exchange import Exchange, scatter_matrix
from dolfinx_el.parallel import concatenated, offset


class LocalForest:
    """A spanning forest of a graph on one rank, whose links run from `tails` to `heads`.

    Args:
        merits: If given, each tree's root is the node for which this is greatest.

    Attributes:
        count: The number of connected components.
        labels: The component of each node.
        branches: The links that belong to the forest.
    """

    def __init__(
        self, size: int, tails: IntArray, heads: IntArray, merits: FloatArray | None = None
    ) -> None:
        self.count, self.labels, self._parents = _search(size, tails, heads, merits)
        link_to_parent = np.full(size, -1, dtype=np.int32)
        for child, parent in ((heads, tails), (tails, heads)):
            links = np.flatnonzero(self._parents[child] == parent)
            link_to_parent[child[links]] = links
        self._children = np.flatnonzero(link_to_parent >= 0)
        self.branches = link_to_parent[self._children]
        self._signs = np.where(heads[self.branches] == self._children, 1, -1).astype(np.int8)
        self._link_count = len(tails)

    def integrate(self, differences: FloatArray) -> FloatArray:
        """Return node values, zero at the roots, that rise by `differences` along the branches."""
        values = np.zeros(len(self._parents))
        values[self._children] = self._signs * differences[self.branches]
        for ancestors in self._ancestors():
            values += values[ancestors]
        return values[:-1]

    def route(self, sinks: FloatArray) -> FloatArray:
        """Return flows along the branches that bring each node its `sinks` from the root."""
        carried = np.append(sinks, 0.0)
        for ancestors in self._ancestors():
            carried += np.bincount(ancestors, carried)
        flows = np.zeros(self._link_count)
        flows[self.branches] = self._signs * carried[self._children]
        return flows

    def _ancestors(self) -> Iterator[IntArray]:
        """Yield each node's ancestor 1, 2, 4, ... generations back, until none has one."""
        ancestors = self._parents.astype(np.intp)
        while ancestors.min() < len(ancestors) - 1:
            yield ancestors
            ancestors = ancestors[ancestors]


class Forest:
    """A spanning forest of a graph whose nodes are shared between ranks, and whose links are not.

    Each rank spans its own links. The local trees are the nodes of a coarse graph, about as large
    as the number of ranks, which every rank spans for itself.

    Args:
        merits: If given, the nodes with the greatest serve as roots, and join the ranks' trees.
            Most paths lead through those, and so take on whatever error is made there.

    Attributes:
        count: The number of connected components, not counting nodes without a link.
        labels: The component of each local node, or −1 if it has no link on any rank.
    """

    def __init__(
        self, nodes: Exchange, tails: IntArray, heads: IntArray, merits: FloatArray | None = None
    ) -> None:
        self._nodes = nodes
        comm = nodes.comm
        linked = np.zeros(nodes.size, dtype=bool)
        linked[tails] = linked[heads] = True
        active = linked | (nodes.owned & (nodes.sum(linked) > 0))
        self._active = np.flatnonzero(active)
        position = np.cumsum(active, dtype=np.int32) - 1
        own = None if merits is None else merits[self._active]
        self._local = LocalForest(len(self._active), position[tails], position[heads], own)

        self._trees = self._local.labels + offset(comm, self._local.count)
        owners_tree = nodes.forward(self._spread(self._trees + 1)).astype(np.int64) - 1
        ghosts = np.flatnonzero(active & ~nodes.owned)
        ghosts = ghosts if merits is None else ghosts[np.argsort(-merits[ghosts], kind="stable")]
        pairs = np.column_stack([owners_tree[ghosts], self._trees[position[ghosts]]])
        pairs, first = np.unique(pairs, axis=0, return_index=True)
        self._joints = ghosts[first]  # one shared node for each pair of trees that meet
        self._first_joint = offset(comm, len(first))
        self._coarse = LocalForest(comm.allreduce(self._local.count), *concatenated(comm, pairs).T)

        self.count = self._coarse.count
        self.labels: IntArray = np.concatenate([self._coarse.labels, [-1]])[owners_tree]

    def integrate(self, differences: FloatArray) -> FloatArray:
        """Return node values that rise by `differences` along the links, from arbitrary levels."""
        values = self._spread(self._local.integrate(differences))
        if not self._coarse.branches.size:
            return values
        gaps = (self._nodes.forward(values) - values)[self._joints]
        levels = self._coarse.integrate(concatenated(self._nodes.comm, gaps))
        values[self._active] += levels[self._trees]
        return values

    def route(self, sinks: FloatArray) -> FloatArray:
        """Return flows along the links that bring each node the sum of its copies' `sinks`.

        This is the transpose of `integrate`. The sinks of each component must sum to zero.
        """
        if not self._coarse.branches.size:
            return self._local.route(sinks[self._active])
        totals = sum_by_index(self._local.labels, sinks[self._active], self._local.count)
        crossings = self._coarse.route(concatenated(self._nodes.comm, totals))
        handed_over = np.zeros(self._nodes.size)
        handed_over[self._joints] = crossings[self._first_joint :][: len(self._joints)]
        sinks = sinks - handed_over + self._nodes.owned * self._nodes.sum(handed_over)
        return self._local.route(sinks[self._active])

    def _spread(self, values: np.ndarray) -> FloatArray:
        spread = np.zeros(self._nodes.size)
        spread[self._active] = values
        return spread


def _search(
    size: int, tails: IntArray, heads: IntArray, merits: FloatArray | None
) -> tuple[int, IntArray, IntArray]:
    """Return the number of components, and each node's component and parent.

    An extra last node is the parent of every root and of itself, so one search covers all.
    """
    if not len(tails):
        return size, np.arange(size), np.full(size + 1, size)
    graph = scatter_matrix(tails, heads, 1.0, (size + 1, size + 1))
    count, labels = csgraph.connected_components(graph, directed=False)
    roots = np.empty(count - 1, dtype=np.int32)
    candidates = np.arange(size)
    if merits is not None:
        best = np.full(count, -np.inf)
        np.maximum.at(best, labels[:size], merits)
        candidates = np.flatnonzero(merits == best[labels[:size]])
    roots[labels[candidates]] = candidates
    graph.indptr[-1] += len(roots)  # which gives the extra node its links
    links = np.ones(graph.indptr[-1]), np.append(graph.indices, np.sort(roots)), graph.indptr
    _, parents = csgraph.breadth_first_order(sparse.csr_array(links, graph.shape), size, False)
    parents[size] = size
    return int(count) - 1, labels[:size], parents
