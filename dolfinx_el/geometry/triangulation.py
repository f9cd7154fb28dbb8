"""A DOLFINx mesh as arrays over the cells that this rank owns.

A *side* is an edge as one of its cells sees it: side 3 T + i is edge i of cell T. Each side
belongs to one rank, so sums over sides need no ghost cells. An edge's *direction* is from its
lower global vertex to its higher, and its normal is that direction turned clockwise. A
parameter runs from 0 to 1 along it.
"""

import weakref
from collections.abc import Callable
from copy import copy
from functools import cached_property, wraps

import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.body import BodyOfRevolution, Slab
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.seam import Seam
from dolfinx_el.parallel import anywhere, collective, total

# The aspect ratio above which a cell is thin, and needs care. The excess over 4 keeps round-off
# from deciding on a mesh with just that ratio.
THIN = 4.0001
_LEAST_SCALE = 1e-3  # of det J in a curved cell, over that of the straight one
# Each reference edge's two vertices, in its own direction and against it.
_ENDS = np.array([[ref.EDGE_START, ref.EDGE_END], [ref.EDGE_END, ref.EDGE_START]]).transpose(
    2, 0, 1
)
_MOST_KEPT = 32  # results of `_kept` methods, each no larger than the boundary


def _kept(method: Callable[..., FloatArray]) -> Callable[..., FloatArray]:
    """Have a method keep its results for parts of the boundary, which every time step asks for."""

    @wraps(method)
    def lookup(self: "Triangulation", sides: IntArray, *along: FloatArray) -> FloatArray:
        results = self._results
        if results is None or len(sides) > len(self.boundary):
            return method(self, sides, *along)
        key = method, len(sides), sides.tobytes(), *(parameters.tobytes() for parameters in along)
        if key not in results:
            if len(results) >= _MOST_KEPT:
                results.clear()
            results[key] = method(self, sides, *along)
        return results[key].copy()

    return lookup


class Triangulation:
    """The geometry and topology of a mesh that has passed `check_kind`.

    Attributes:
        map: The owned cells' maps from the reference triangle.
        body: What the mesh stands for in space.
        size: The number of owned cells.
        areas: The area of each.
        is_affine: Whether the velocities are polynomials, so that a quadrature rule can be exact.
        shortest: Each cell's shortest side.
        aspect_ratios: Each cell's longest side over its shortest.
        short_sides: The shortest sides of the thin cells.
        cell_vertices: Local vertex indices, shape (cells, 3).
        cell_edges: Local edge indices, shape (cells, 3). Edge i lies opposite vertex i.
        directions: +1 where a side runs as on the reference cell, else −1, shape (cells, 3).
        outward: +1 where the edge's normal leaves the cell, else −1, shape (cells, 3).
        boundary: The sides on the boundary.
        boundary_edges: Their edges.
        cell_faces: Like `cell_edges`, but a wall inside the mesh has one *face* for each side.
        seam: Where `joined` has glued the mesh, if anywhere.
    """

    def __init__(self, mesh: Mesh, axisymmetric: bool = False) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        topology = mesh.topology
        topology.create_entities(1)
        topology.create_connectivity(1, 2)
        topology.create_entity_permutations()
        self.size = topology.index_map(2).size_local
        self.cell_vertices = topology.connectivity(2, 0).array.reshape(-1, 3)[: self.size]
        self.cell_edges = topology.connectivity(2, 1).array.reshape(-1, 3)[: self.size]
        self.vertices = Exchange(self.comm, topology.index_map(0))
        self.edges = Exchange(self.comm, topology.index_map(1))
        self.map = CellMap.of(mesh)
        scales = np.square(self.map.jacobians()).sum(axis=(0, 1, 3))
        self._refuse_cells(~(np.abs(self.map.determinants) > 1e-14 * scales), "has zero area")
        if self.map.is_quadratic:
            tangled = self.map.is_curved.copy()
            tangled[tangled] = ~(self.map.least_scales() > _LEAST_SCALE)
            fault = "is curved so much that its Jacobian vanishes or changes sign"
            self._refuse_cells(tangled, fault, "Refine the mesh along the curve")
        self.areas = self.map.areas
        self.body = (BodyOfRevolution if axisymmetric else Slab)(mesh, self.map)
        self.is_affine = not (self.map.is_quadratic or axisymmetric)

        chords = self.map.chords()
        squares = chords[..., 0] ** 2 + chords[..., 1] ** 2
        self.shortest: IntArray = 3 * np.arange(self.size) + squares.argmin(axis=1)
        self.aspect_ratios: FloatArray = np.sqrt(squares.max(axis=1) / squares.min(axis=1))
        self.short_sides: IntArray = self.shortest[self.aspect_ratios > THIN]

        reflected = topology.get_cell_permutation_info()[: self.size, None] >> np.arange(3) & 1
        self.directions = 1 - 2 * reflected.astype(np.int8)
        self.outward = self.directions * ref.COUNTER_CLOCKWISE * self.map.orientations[:, None]

        cell_counts = self.edges.sum_at(self.cell_edges)
        self.is_interior: BoolArray = cell_counts > 1
        folded = self.is_interior & (self.edges.sum_at(self.cell_edges, self.outward) != 0)
        self._refuse_cells(folded[self.cell_edges].any(axis=1), "overlaps its neighbour")
        self.boundary = np.flatnonzero(~self.is_interior[self.cell_edges])
        self.boundary_edges = self.cell_edges.ravel()[self.boundary]
        self.faces = self.edges
        self.cell_faces = self.cell_edges
        self._forest: Forest | None = None
        self.seam: Seam | None = None
        self._inner: IntArray = self.boundary[:0]
        self._dividers: IntArray = self.boundary[:0]
        self._results: dict[object, FloatArray] | None = {}  # of the `_kept` methods
        self._unjoined: Triangulation | None = None
        self._last_joined: weakref.ref[Triangulation] | None = None

    def joined(self, seam: Seam | None, inner: IntArray, dividers: IntArray) -> "Triangulation":
        """Return the same cells and local indices, glued along a seam and with walls inside.

        The two edges of a seam's pair become copies of one interior edge, with one direction. The
        parts of a problem all ask for the same result, and share its spanning forest.

        Args:
            seam: Where to glue the mesh.
            inner: Both sides of the interior edges that have a condition. They join the boundary.
            dividers: Those of them that have the whole velocity given, so that nothing passes.
        """
        if not seam and not anywhere(self.comm, inner.size):
            return self
        last = self._last_joined() if self._last_joined else None
        fits = (
            last is not None
            and last.seam is seam
            and all(map(np.array_equal, (inner, dividers), (last._inner, last._dividers)))
        )
        if not anywhere(self.comm, not fits) and last:
            return last

        new = copy(self)
        edges = self.cell_edges.ravel()
        new.seam = seam
        new._inner = inner
        new._dividers = dividers
        new._unjoined = self
        new.boundary = np.union1d(self.boundary, inner)
        new._forest = None
        new._results = {}
        if seam:
            ends = self.end_vertices(seam.sides)
            new.vertices = self.vertices.tied(ends, seam.vertex_sets, seam.vertex_set_count)
            new.edges = self.edges.tied(edges[seam.sides], seam.pairs, seam.pair_count)
            new.is_interior = self.is_interior | (new.edges.sets >= 0)
            new.boundary = np.setdiff1d(new.boundary, seam.sides)
            new.directions, new.outward = self.directions.copy(), self.outward.copy()
            for signs in (new.directions, new.outward):
                signs.ravel()[seam.sides[seam.flipped]] *= -1
        new.boundary_edges = edges[new.boundary]
        new.faces = new.edges + Exchange.private(self.comm, len(dividers))
        new.cell_faces = self.cell_edges.copy()
        new.cell_faces.ravel()[dividers] = new.edges.size + np.arange(len(dividers))
        self._last_joined = weakref.ref(new)
        return new

    def without_seam(self) -> "Triangulation":
        """Return the same with its inner walls, but not glued."""
        whole = copy(self._unjoined or self)  # which leaves the record of its last join alone
        return whole.joined(None, self._inner, self._dividers)

    def following_mesh(self) -> "Triangulation":
        """Return the same, but with points that follow the mesh's nodes. Its `areas` do not."""
        moving = copy(self)
        geometry = self.mesh.geometry
        moving.map = CellMap(geometry.x[:, :2], geometry.dofmaps[0][: self.size])
        moving._results = None
        return moving

    def local_ends(self, sides: IntArray) -> IntArray:
        """Return which of their cells' vertices the sides run from and to, shape (sides, 2)."""
        return _ENDS[local_edge(sides), (1 - self.directions.ravel()[sides]) // 2]

    @_kept
    def end_points(self, sides: IntArray) -> FloatArray:
        """Return the points that the sides run from and to, shape (sides, 2, 2)."""
        corners = self.map.corners(cell_of(sides))
        return corners[np.arange(len(sides))[:, None], self.local_ends(sides)]

    def tangents(self, sides: IntArray) -> FloatArray:
        """Return the sides' chords, which are their mean tangents, shape (sides, 2)."""
        ends = self.end_points(sides)
        return ends[:, 1] - ends[:, 0]

    def normals(self, sides: IntArray) -> FloatArray:
        """Return the chords' outward normals, each as long as its chord, shape (sides, 2)."""
        return self.outward.ravel()[sides, None] * ref.clockwise(self.tangents(sides))

    def lengths(self, sides: IntArray) -> FloatArray:
        """Return the length of each side's chord."""
        return np.linalg.norm(self.tangents(sides), axis=1)

    def bulges(self, sides: IntArray) -> FloatArray:
        """Return the vector from the middle of each chord to that of its side, shape (sides, 2)."""
        return self.map.bulges(cell_of(sides))[np.arange(len(sides)), local_edge(sides)]

    def reference_points(
        self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS
    ) -> FloatArray:
        """Return the reference points at parameters along the sides, shape (sides, points, 2)."""
        start, end = ref.VERTICES[self.local_ends(sides).T, None]
        return start + along[:, None] * (end - start)

    @_kept
    def points_along(self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return the points at parameters along the sides, shape (2, sides, points)."""
        return self.map.points(self.reference_points(sides, along), cell_of(sides))

    @_kept
    def tangents_along(
        self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS
    ) -> FloatArray:
        """Return the derivative of `points_along` by the parameter, shape (2, sides, points)."""
        return self.tangents(sides).T[..., None] + self.bulges(sides).T[..., None] * (4 - 8 * along)

    def normals_along(self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return outward normals, each as long as `tangents_along`, shape (2, sides, points)."""
        dx, dy = self.tangents_along(sides, along)
        return self.outward.ravel()[sides, None] * np.array([dy, -dx])

    def line_weights(self, sides: IntArray) -> FloatArray:
        """Return the weights of ∫ ds at the sides' Gauss points, shape (sides, points)."""
        return np.hypot(*self.tangents_along(sides)) * ref.EDGE_WEIGHTS

    def depths_along(self, sides: IntArray, along: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return the body's depth at parameters along the sides, shape (sides, points)."""
        return self.body.depths(self.points_along(sides, along))

    def surface_weights(self, sides: IntArray) -> FloatArray:
        """Return the `line_weights` of an integral over the body's surface."""
        return self.line_weights(sides) * self.depths_along(sides)

    def end_vertices(self, sides: IntArray) -> IntArray:
        """Return the vertices that the sides run from and to, shape (sides, 2)."""
        return self.cell_vertices[cell_of(sides[:, None]), self.local_ends(sides)]

    def global_ends(self, sides: IntArray) -> IntArray:
        """Return the global numbers of those vertices."""
        ends = self.end_vertices(sides).ravel()
        return self.mesh.topology.index_map(0).local_to_global(ends).reshape(-1, 2)

    @cached_property
    def area(self) -> float:
        """The area of the whole domain."""
        return float(total(self.comm, self.areas.sum()))

    @property
    def forest(self) -> Forest:
        """A spanning forest of the faces, where each cell links its first to its other two.

        It starts from large cells. The pressure's jump across an edge is a residual over the edge's
        length, so a tiny cell would pass a large error on to all the cells that lie behind it.
        """
        if self._forest is None:
            faces = self.cell_faces
            areas = np.zeros(self.faces.size)
            areas[faces] = self.areas[:, None]
            self._forest = Forest(self.faces, faces[:, 0].repeat(2), faces[:, 1:].ravel(), areas)
        return self._forest

    @property
    def pieces(self) -> IntArray:
        """For each cell, the number of its piece: of the cells that it reaches across faces."""
        return self.forest.labels[self.cell_faces[:, 0]]

    def sum_by_piece(self, values: np.ndarray, cells: IntArray | slice = slice(None)) -> FloatArray:
        """Return the sum over each piece, and over all ranks, of one value for each of `cells`."""
        sums = np.zeros((self.forest.count, *values.shape[1:]))
        if len(sums) == 1:
            return total(self.comm, sums + values.sum(axis=0))
        np.add.at(sums, self.pieces[cells], values.astype(float, copy=False))
        return total(self.comm, sums)

    def has_moved(self) -> bool:
        """Return whether the mesh's coordinates have changed since this was made."""
        return anywhere(self.comm, not self.map.describes(self.mesh))

    def require_unmoved(self) -> None:
        """Raise ValueError if they have."""
        if self.has_moved():
            raise ValueError("The mesh has moved since this problem was made. Make a new problem.")

    def touching(self, cells: IntArray | BoolArray) -> IntArray:
        """Return the cells that share a vertex with some of any rank's, and those themselves."""
        is_touched = self.vertices.mark(self.cell_vertices[cells])
        return np.flatnonzero(is_touched[self.cell_vertices].any(axis=1))

    def select(self, sides: IntArray) -> BoolArray:
        """Return which of `boundary` are among the sides."""
        selected = np.zeros(3 * self.size, dtype=bool)
        selected[sides] = True
        return selected[self.boundary]

    @property
    def is_inner(self) -> BoolArray:
        """Which of `boundary` have a cell on their other side too."""
        return self.is_interior[self.boundary_edges]

    def _refuse_cells(self, faulty: BoolArray, fault: str, remedy: str = "Repair the mesh") -> None:
        with collective(self.comm):
            if faulty.any():
                corners = self.map.corners(np.flatnonzero(faulty)[:1])[0].tolist()
                raise ValueError(f"The cell with vertices {corners} {fault}. {remedy}.")


def cell_of(sides: IntArray) -> IntArray:
    """Return the cell of each side."""
    return sides // 3


def local_edge(sides: IntArray) -> IntArray:
    """Return which of its cell's three edges each side is."""
    return sides % 3


def as_entities(sides: IntArray) -> IntArray:
    """Return sides as DOLFINx names them: by their cell and local edge, shape (sides, 2)."""
    return np.column_stack(np.divmod(sides, 3)).astype(np.int32)


def check_kind(mesh: Mesh) -> None:
    """Refuse all but straight or quadratic triangles in the plane, in double precision."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}. From the result of "
            "read_mesh, pass its `.mesh`."
        )
    if mesh.topology.cell_type != CellType.triangle:
        raise ValueError(
            f"The elements need a 2D mesh of triangles, but this is a {mesh.topology.dim}D mesh "
            f"of {mesh.topology.cell_name()} cells. Mesh a planar domain with triangles."
        )
    if mesh.geometry.dim != 2:
        raise ValueError(
            f"The mesh's triangles lie in {mesh.geometry.dim}D space, but the elements need a "
            "planar 2D mesh. Create it with gdim=2, or read it with read_mesh."
        )
    if (degree := mesh.geometry.cmaps[0].degree) > 2:
        raise ValueError(
            f"The mesh has curved geometry of degree {degree}, but only straight and quadratic "
            "triangles are supported. Mesh at second order, or let read_mesh(path, curved=True) "
            "reduce the file to that."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh has single-precision ({mesh.geometry.x.dtype}) coordinates. Create it with "
            "dtype=np.float64."
        )
