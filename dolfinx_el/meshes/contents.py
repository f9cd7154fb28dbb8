"""What every format's reader returns, and the steps that several of them share."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.meshes.messages import damaged

_DIMENSIONS = {"vertex": 0, "line": 1, "curve": 1, "triangle": 2, "quad": 2, "polygon": 2}


class Block(NamedTuple):
    """Elements of one type. An element in several groups appears once for each.

    Attributes:
        type: The element type, by meshio's name for it.
        nodes: Rows of `Contents.points`, shape (elements, nodes), in Gmsh's and VTK's order: the
            corners, the nodes along the edges 0–1, 1–2 and 2–0, and then any interior ones.
        tags: Each element's group number, or None if the elements are in no group.
    """

    type: str
    nodes: IntArray
    tags: IntArray | None = None

    @property
    def dim(self) -> int:
        """The elements' topological dimension."""
        return next((dim for word, dim in _DIMENSIONS.items() if word in self.type.lower()), 3)

    def in_group(self, number: int, chosen: IntArray | BoolArray | slice = slice(None)) -> "Block":
        """Return some of the elements, as the members of one group."""
        nodes = self.nodes[chosen]
        return Block(self.type, nodes, np.broadcast_to(number, len(nodes)))

    def tagged(self, tags: IntArray, grouped: BoolArray) -> list["Block"]:
        """Return all the elements, with a group number for those that are `grouped`."""
        if grouped.all():
            return [self._replace(tags=tags)]
        return [self, Block(self.type, self.nodes[grouped], tags[grouped])]


@dataclass
class Contents:
    """A mesh as its file gives it.

    Attributes:
        points: Shape (nodes, 2) or (nodes, 3).
        blocks: The elements.
        names: The name of each (dimension, group number) that has one.
        warnings: Messages for the user, which `read_mesh` issues on every rank.
        facet_warnings: Further messages, which are issued only if the mesh has no facet groups.
    """

    points: FloatArray = field(default_factory=lambda: np.empty((0, 2)))
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    facet_warnings: list[str] = field(default_factory=list)

    def of_dim(self, dim: int) -> list[Block]:
        """Return the blocks that hold elements of a dimension."""
        return [block for block in self.blocks if block.dim == dim and len(block.nodes)]

    def check_nodes(self) -> None:
        """Raise ValueError unless every element's nodes are among the points."""
        for nodes in (block.nodes for block in self.blocks if block.nodes.size):
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise damaged("its elements refer to nodes that it does not hold")

    def on_points_of(self, mesh: "Contents", dim: int) -> list[Block] | None:
        """Return the elements of a dimension, with their corners renumbered as in another mesh.

        Returns:
            None, unless each corner lies at exactly one node of that mesh's triangles.
        """
        self.check_nodes()
        blocks = self.of_dim(dim)
        own, other = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (self.points, mesh.points))
        if np.array_equal(own, other):
            return blocks
        mesh.check_nodes()
        used = np.zeros(len(other), bool)
        for block in mesh.of_dim(2):
            used[block.nodes] = True
        if not (used.any() and np.isfinite(own).all() and np.isfinite(other).all()):
            return None
        tree = KDTree(other[used, :2])
        moved = []
        tolerance = 1e-6 * np.abs(other[used]).max()  # A file may be in single precision.
        for block in blocks:
            distances, nearest = tree.query(own[block.nodes[:, : dim + 1], :2], k=2)
            first, second = distances.T
            if np.any(first > tolerance) or np.any(second <= 10 * first):
                return None
            moved.append(block._replace(nodes=np.flatnonzero(used)[nearest[..., 0]]))
        return moved


class Numbering:
    """Finds nodes or elements by the numbers that a file gives them, however large or sparse."""

    def __init__(self, numbers: IntArray, what: str = "node") -> None:
        self._what = what
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        if (repeated := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise damaged(f"it has two {what}s with the number {repeated[0]}")

    def find(self, wanted: IntArray) -> IntArray:
        """Return the index of each number in the file's list."""
        known = self._sorted
        if len(known) and int(known[-1]) - int(known[0]) == len(known) - 1:
            indices = wanted - known[0]  # The numbers are consecutive, so no search is needed.
        else:
            indices = known.searchsorted(wanted)
        missing = wanted[known.take(indices, mode="clip") != wanted] if len(known) else wanted
        if missing.size:
            raise damaged(f"it refers to {self._what}s that it does not hold, as {missing.flat[0]}")
        return self._order[indices]

    def between(self, first: int, last: int, step: int) -> IntArray:
        """Return the indices of those of first, first + step, …, last that exist."""
        span = slice(self._sorted.searchsorted(first), self._sorted.searchsorted(last, "right"))
        return self._order[span][(self._sorted[span] - first) % step == 0]


def group_numbers(blocks: list[Block]) -> set[int]:
    """Return the groups that have a member in the blocks."""
    return {n for block in blocks if block.tags is not None for n in np.unique(block.tags).tolist()}
