"""Refine a mesh where indicators are large, with its groups, its seam and its curves."""

from collections.abc import Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.cell_map import CellMap
from dolfinx_el.geometry.markers import Where
from dolfinx_el.geometry.periodic import Periodic, match_sides
from dolfinx_el.geometry.triangulation import Triangulation, check_kind
from dolfinx_el.meshes.curve import Curve, bend, gaps_to_curve, place_nodes, sides_on_curve
from dolfinx_el.meshes.lineage import Lineage, copy_mesh, split_sides
from dolfinx_el.meshes.mesh_data import MeshData
from dolfinx_el.parallel import anywhere, is_same_everywhere, largest, total
from dolfinx_el.spaces.indicators import known_seam, read_indicators

# Once this share of a polygonal wall is marked, all of it is cut. A smaller share keeps the wall
# smoother, and spends more cells on it.
_WHOLE_WALL_SHARE = 0.1
_TIE = 1e-6  # Indicators this close count as equal, so that round-off does not break a symmetry.


def refine[M: (Mesh, MeshData)](
    mesh: M,
    indicators: fem.Function,
    fraction: float = 0.5,
    *,
    curve: Curve | None = None,
    where: Where | None = None,
    periodic: Sequence[Periodic] = (),
) -> M:
    """Return a finer mesh, with ghost cells, shared out anew among the ranks. Collective.

    The cells with the largest indicators are cut in four, and their neighbours as far as needed.
    Quadratic triangles give quadratic ones, which cover exactly the same domain.

    Args:
        mesh: A mesh, or the result of `read_mesh`, whose groups the finer one then has too.
        indicators: One number for each cell, as from a problem's `error_indicators`.
        fraction: The share of the sum of their squares that those cells hold. 1 refines all.
        curve: A function that takes points x near the true boundary to points on it. It places
            the new nodes of the facets `where`. If a tenth of them are cut in a straight mesh, so
            are the others that lie as far from it.
        where: Facets of the given mesh, inside it or not. By default, all of its boundary that is
            not periodic.
        periodic: Conditions whose sides must stay matched. By default, those of the problem that
            gave indicators on this mesh.
    """
    coarse = mesh.mesh if isinstance(mesh, MeshData) else mesh
    check_kind(coarse)
    parent = Triangulation(coarse)
    marked = mark_bulk(parent.comm, read_indicators(parent, indicators), fraction)
    if not isinstance(periodic, Sequence) or not all(isinstance(bc, Periodic) for bc in periodic):
        raise TypeError("`periodic` must be a list, as in periodic=[Periodic(left, (1, 0))].")
    if curve is None and where is not None:
        raise ValueError("`where` names the facets that `curve` rounds. Give both, or neither.")
    seam = match_sides(parent, periodic) if periodic else known_seam(coarse)

    cut = marked.repeat(3)
    pairs = np.full(3 * parent.size, -1)
    if seam:
        pairs[seam.sides] = seam.pairs
    on_curve = np.zeros_like(cut) if curve is None else sides_on_curve(parent, curve, where, seam)
    if parent.map.is_quadratic:
        nodes = parent.map.nodes()
        for step in _split_quadratic(parent, cut, pairs):
            mesh = step.with_groups_of(mesh)
            nodes = step.on_cells(nodes)
            on_curve = step.on_sides(on_curve)
        _follow_parents(step.mesh, nodes)
        if curve is not None:
            bend(step.mesh, curve, on_curve)
        return mesh
    if curve is None:
        return _split_in_pairs(parent, cut, pairs).with_groups_of(mesh)

    # The new vertices follow quadratic parents, whose edges have their middles on the curve.
    gaps = np.zeros((len(cut), 2))
    gaps[on_curve] = gaps_to_curve(parent, curve, np.flatnonzero(on_curve), [0.5])[:, 0]
    fine = _split_in_pairs(parent, cut | _to_round_evenly(parent, np.hypot(*gaps.T), cut), pairs)
    nodes = parent.map.quadratic_nodes()
    nodes[:, 3:] += gaps.reshape(-1, 3, 2)
    _follow_parents(fine.mesh, fine.on_cells(nodes))
    return fine.with_groups_of(mesh)


def mark_bulk(comm: MPI.Comm, indicators: FloatArray, fraction: float) -> BoolArray:
    """Return the fewest cells whose indicators' squares make up a fraction of the sum.

    This is Dörfler's bulk criterion, over all ranks. Cells that tie with the last are marked too.
    With the fraction 1, or no error, all are.
    """
    is_number = is_same_everywhere(comm, fraction) and isinstance(fraction, Real)
    if not (is_number and 0 < fraction <= 1):
        raise ValueError(
            "fraction must be a number above 0 and at most 1, the same on every rank, not "
            f"{fraction!r}. It is the marked cells' share of the squared error."
        )
    if not (most := largest(comm, indicators)) or fraction == 1:
        return np.ones(len(indicators), dtype=bool)
    scaled = indicators / most
    ascending = np.sort(scaled)
    tail_sums = np.append(np.cumsum(ascending[::-1] ** 2)[::-1], 0)
    wanted = fraction * comm.allreduce(tail_sums[0])
    low = 1e-16
    high = 1.0
    # Bisect for the threshold, so that the indicators need no global sort.
    while high > low * (1 + _TIE / 100):
        middle = np.sqrt(low * high)
        is_enough = comm.allreduce(tail_sums[np.searchsorted(ascending, middle)]) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    return scaled >= low * (1 - _TIE)


def _split_in_pairs(parent: Triangulation, cut: BoolArray, pairs: IntArray) -> Lineage:
    """Refine a straight mesh, and cut more sides until both or neither of each periodic pair is.

    Args:
        parent: The mesh.
        cut: Which sides to cut.
        pairs: The number of each side's periodic pair, or −1.
    """
    comm = parent.comm
    tied = np.flatnonzero(pairs >= 0)
    pair_count = comm.allreduce(pairs.max(initial=-1), MPI.MAX) + 1
    while True:
        fine = split_sides(parent, cut)
        cut = fine.is_split.copy()
        counts = total(comm, np.bincount(pairs[tied[cut[tied]]], minlength=pair_count))
        unmatched = tied[counts[pairs[tied]] == 1]
        if not anywhere(comm, unmatched.size):
            return fine
        cut[unmatched] = True


def _split_quadratic(parent: Triangulation, cut: BoolArray, pairs: IntArray) -> list[Lineage]:
    """Return a straight copy, which DOLFINx can refine, its refinement, and a quadratic copy."""
    straight = copy_mesh(parent, degree=1)
    coarse = Triangulation(straight.mesh)
    cut, pairs = (straight.on_sides(rows)[: 3 * coarse.size] for rows in (cut, pairs))
    fine = _split_in_pairs(coarse, cut, pairs)
    return [straight, fine, copy_mesh(Triangulation(fine.mesh), degree=2)]


def _follow_parents(mesh: Mesh, parents: FloatArray) -> None:
    """Move a refined mesh's nodes by the quadratic map of each cell's parent, from its nodes."""
    corners = CellMap.of(mesh, ghosts=True).corners()
    place_nodes(mesh, CellMap.from_nodes(parents).child_nodes(corners))


def _to_round_evenly(parent: Triangulation, gaps: FloatArray, marked: BoolArray) -> BoolArray:
    """Return the sides that lie as far from the curve as marked ones, if enough of them are marked.

    A polygon that is refined towards its curve only here and there is rough, and that spoils the
    forces on it.
    """
    curved = gaps > 1e-9 * parent.lengths(np.arange(len(gaps)))
    widest = largest(parent.comm, gaps[marked])
    alike = curved & (gaps > widest / 2)
    count, chosen = total(parent.comm, [alike.sum(), (alike & marked).sum()])
    return alike & (chosen >= _WHOLE_WALL_SHARE * count)
