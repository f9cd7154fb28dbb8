"""Whether boundary conditions hold a domain against the motions that cost no energy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.spaces.basis.curves import Curves
from dolfinx_el.spaces.conditions import Constraints
from dolfinx_el.spaces.create import interpolate_carrier
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import Essential, dirichlet_among, fluxes_among, join, outflows_among


class Rotation(NamedTuple):
    """The rigid rotation of a piece of the mesh: its DOFs, its centre, and the piece's walls."""

    dofs: FloatArray
    centre: FloatArray
    sides: IntArray


def free_rotations(
    space: FunctionSpace,
    conditions: Sequence[Essential],
    symmetric_gradient: bool,
    resisting: Sequence[IntArray],
) -> list[Rotation]:
    """Return the rotations of discs and rings with slip walls, and refuse other rigid motions.

    Args:
        space: The velocity space.
        conditions: The essential conditions.
        symmetric_gradient: Whether the stress is a real fluid's, which vanishes in a rotation.
        resisting: The sides of each opening that has a resistance.
    """
    triangulation = join(space, conditions)
    bcs = dirichlet_among(conditions)
    seam = triangulation.seam
    given = Constraints.on(triangulation.boundary, bcs)
    cells = cell_of(triangulation.boundary)
    body = triangulation.body
    given.tangential[triangulation.select(body.axis)] = False
    if triangulation.sum_by_piece(given.held, cells).all():
        return []
    may_turn = symmetric_gradient and not body.is_revolved
    ends, shifts = _scaled_geometry(triangulation)

    def motions(x: FloatArray) -> FloatArray:
        translations = [np.broadcast_to(axis, x.shape) for axis in np.eye(2)]
        return np.stack(translations + [ref.clockwise(x)] * may_turn, axis=-1)

    tangents = Curves.of(triangulation, bcs).tangents
    directions = np.stack([ref.clockwise(tangents), tangents])
    # Axes: part (normal or tangential), side, end, component, motion.
    on_boundary = np.einsum("ps,psec,secm->psem", given, directions, motions(ends))
    on_seam = motions(shifts) - motions(0 * shifts)
    gram = _gram(triangulation, np.hstack(on_boundary), on_seam)
    gram[:, 1, 1] += body.is_revolved  # where a radial stream is no rigid motion

    fluxes = fluxes_among(conditions)
    outflows = outflows_among(conditions)
    middles = np.zeros((3 * triangulation.size, 2))
    middles[triangulation.boundary] = ends.mean(axis=1)
    gates = [*(fluxes.entrances if fluxes else ()), *(outflows.openings if outflows else ())]
    for sides in *gates, *resisting:
        lengths = triangulation.sum_by_piece(triangulation.lengths(sides), cell_of(sides))
        # One flow holds none of several pieces, since streams in two of them could cancel.
        if np.count_nonzero(lengths) == 1:
            flows = np.einsum("sc,scm->sm", triangulation.normals(sides), motions(middles[sides]))
            flows = triangulation.sum_by_piece(flows, cell_of(sides)) / lengths.sum()
            gram += flows[:, :, None] * flows[:, None]

    is_free = ~_is_definite(gram)
    passages = np.append(~given.normal, np.ones(len(shifts)))
    if triangulation.sum_by_piece(passages, cell_of(_sides(triangulation)))[is_free].any():
        kinds, remedy = "Slip and Traction conditions", ""
        if seam:
            kinds = "Periodic conditions, with no wall that has friction,"
            remedy = " A time-dependent flow needs none: it keeps its mean velocity."
        raise ValueError(
            f"The flow is not unique: these {kinds} let the fluid move as a rigid body. Give a "
            f"Velocity, or leave a no-slip wall, on each piece of the mesh.{remedy}"
        )
    return [
        _rotation(space, triangulation, tangents, piece)
        for piece in np.flatnonzero(is_free).tolist()
    ]


def free_streams(space: FunctionSpace, conditions: Sequence[Essential]) -> list[FloatArray]:
    """Return the DOFs of orthogonal uniform streams whose momentum no boundary can change.

    A torus has two, and a periodic channel between slip walls has one.
    """
    triangulation = join(space, conditions)
    streams = []
    given = Constraints.on(triangulation.boundary, dirichlet_among(conditions))
    has_drag = anywhere(triangulation.comm, given.tangential | ~given.normal)
    if has_drag or triangulation.body.is_revolved:  # whose quadrature conserves no stream exactly
        return []
    normals = triangulation.normals_along(triangulation.boundary, ref.EDGE_ENDS).reshape(2, -1).T
    normals = np.vstack([normals, _flux_normals(triangulation, conditions)])
    sizes, directions = np.linalg.eigh(total(triangulation.comm, normals.T @ normals))
    for direction in directions.T[sizes <= 1e-14 * sizes.max()]:
        stream = fem.Function(space)
        interpolate_carrier(direction, stream, "A uniform stream")
        streams.append(stream.x.array.copy())
    return streams


def require_support(triangulation: Triangulation, conditions: Sequence[Essential]) -> None:
    """Refuse supports under which a plate could rise or tilt, as w = 1, x or y."""
    sides = triangulation.boundary
    ends, shifts = _scaled_geometry(triangulation)
    value_given, slope_given = Constraints.on(sides, dirichlet_among(conditions))

    def changes(steps: FloatArray) -> FloatArray:
        """Return how much 1, x and y change over one vector for each side."""
        return np.insert(steps, 0, 0.0, axis=1)[:, None]

    lengths = triangulation.lengths(sides)[:, None]
    bulges = triangulation.bulges(sides) / lengths
    normals = triangulation.normals(sides) / lengths
    heights = np.hstack([np.insert(ends, 0, 1.0, axis=2), changes(bulges)])
    slopes = changes(normals) * slope_given[:, None, None]
    on_boundary = np.hstack([heights * value_given[:, None, None], slopes])
    if not _is_definite(_gram(triangulation, on_boundary, changes(shifts))).all():
        raise ValueError(
            "Nothing holds the plate: it can rise or tilt as a rigid body. On each piece of "
            "the mesh, clamp an edge, or simply support edges that are not in one line."
        )


def _scaled_geometry(triangulation: Triangulation) -> tuple[FloatArray, FloatArray]:
    """Return the boundary sides' ends and the seam's shifts, with each piece centred, of size 1."""
    sides = _sides(triangulation)
    count = len(triangulation.boundary)
    ends = triangulation.end_points(sides)
    cells = cell_of(sides)

    def mean(values: FloatArray) -> FloatArray:
        counts = triangulation.sum_by_piece(np.ones_like(values), cells)
        return (triangulation.sum_by_piece(values, cells) / counts)[triangulation.pieces[cells]]

    ends -= mean(ends.mean(axis=1))[:, None]
    sizes = np.sqrt(mean(np.square(ends).sum(axis=(1, 2))))[:, None]
    shifts = triangulation.seam.shifts if triangulation.seam else np.zeros((0, 2))
    return (ends / sizes[:, None])[:count], shifts / sizes[count:]


def _gram(triangulation: Triangulation, on_boundary: FloatArray, on_seam: FloatArray) -> FloatArray:
    """Return for each piece the products of the amounts by which some motions break constraints.

    The arrays hold those amounts, and have the shape (sides, constraints, motions).
    """
    products = np.concatenate([on_boundary.mT @ on_boundary, on_seam.mT @ on_seam])
    return triangulation.sum_by_piece(products, cell_of(_sides(triangulation)))


def _is_definite(gram: FloatArray) -> BoolArray:
    """Return on which pieces every combination of the motions breaks a constraint."""
    eigenvalues = np.linalg.eigvalsh(gram)
    return eigenvalues[:, 0] > 1e-12 * eigenvalues[:, -1]


def _rotation(
    space: FunctionSpace, triangulation: Triangulation, tangents: FloatArray, piece: int
) -> Rotation:
    """Return that of a piece whose walls are circles, given the boundary's `Curves.tangents`."""
    is_inside = triangulation.pieces == piece
    is_wall = is_inside[cell_of(triangulation.boundary)]
    sides = triangulation.boundary[is_wall]
    along = tangents[is_wall].reshape(-1, 2)
    x = triangulation.end_points(sides).reshape(-1, 2)
    # The centre is where the walls' normals meet.
    matrix = total(triangulation.comm, along.T @ along)
    centre = np.linalg.solve(matrix, total(triangulation.comm, along.T @ (along * x).sum(axis=1)))
    turning = fem.Function(space)
    interpolate_carrier(lambda x: (centre[1] - x[1], x[0] - centre[0]), turning, "A rotation")
    is_used = space.dofs.sum_at(space.cell_dofs[is_inside]) > 0
    return Rotation(turning.x.array * is_used, centre, sides)


def _sides(triangulation: Triangulation) -> IntArray:
    seam = triangulation.seam
    return np.append(triangulation.boundary, seam.sides) if seam else triangulation.boundary


def _flux_normals(triangulation: Triangulation, conditions: Sequence[Essential]) -> FloatArray:
    """Return for each given periodic flux the vector N for which a uniform stream U carries U·N."""
    fluxes = fluxes_among(conditions)
    if not fluxes:
        return np.zeros((0, 2))
    normals = [triangulation.normals(sides).sum(axis=0) for sides in fluxes.entrances]
    return -total(triangulation.comm, normals)
