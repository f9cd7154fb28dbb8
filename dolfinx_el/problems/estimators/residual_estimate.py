"""The residual estimate of the energy error of a flow, or of a plate.

The momentum residual is tested only with curls of continuous stream functions ψ, after Lederer,
Merdon and Schöberl. So the pressure drops out, and a gradient in the force cancels as exactly as in
the solve. For a plate, ψ is a test deflection, and the velocity is the curl of the solution. A
cell's squared indicator is a weighted sum of four parts:

- the residual in the cell, tested with the ψ that vanish on its edges;
- the jump of the normal stress on each edge that fluid may cross, tested with that edge's ψ;
- the jump of the shear stress on each edge along which fluid may slide;
- the jump of the velocity across each edge, or its departure from the boundary data.

Along an edge, a *series* is a list of Legendre coefficients, as `EDGE_MOMENTS` gives them.
"""

from functools import cache

import numpy as np

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.reference import dimension
from dolfinx_el.geometry.cell_map import apply, determinant
from dolfinx_el.problems.estimators.polynomials import (
    Calculus,
    degree_of,
    derivatives,
    edge_values,
    with_degree,
)
from dolfinx_el.spaces.basis.boundary_data import boundary_curl
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.joined import dirichlet_among
from dolfinx_el.spaces.subspace import ConstrainedSubspace

# For each order of element, the weights of the tested residuals, of the shear stress's jumps and of
# the velocity's. Theory does not give them: they are fitted, so that the estimate is near the true
# error of some smooth and singular flows. benchmarks/fit_estimator.py makes that fit.
WEIGHTS = {1: (8.3, 0.063, 2.5), 2: (3.2, 0.091, 6.7), 3: (1.0, 0.068, 37.0), 5: (1.3, 0.04, 84.0)}
# The mean square of each Legendre polynomial along an edge.
_MEAN_SQUARES = 1 / (2 * np.arange(len(ref.EDGE_WEIGHTS)) + 1)


class ResidualEstimate:
    """The indicators of solutions in one subspace.

    Attributes:
        calculus: For the fields that `squares` takes.
    """

    def __init__(self, subspace: ConstrainedSubspace) -> None:
        subspace.triangulation.require_unmoved()
        self._layout = subspace.layout
        self._triangulation = subspace.triangulation
        self._bcs = dirichlet_among(subspace.bcs)
        self.calculus = Calculus(self._triangulation)
        sides = np.arange(3 * self._triangulation.size)
        self._lengths = self._triangulation.lengths(sides)
        # A straight mesh needs only one tangent on each side, which broadcasts against all points.
        along = ref.EDGE_PARAMETERS[: None if self._triangulation.map.is_quadratic else 1]
        self._tangents = _unit(self._triangulation.tangents_along(sides, along))
        self._outward = self._triangulation.outward.reshape(-1, 1)
        self._normals = self._outward * np.array([self._tangents[1], -self._tangents[0]])

    def squares(
        self,
        velocity: FloatArray,
        stress: FloatArray,
        viscosity: FloatArray,
        *,
        force: FloatArray | None = None,
        source: FloatArray | None = None,
        tractions: FloatArray | float = 0.0,
    ) -> FloatArray:
        """Return the square of each owned cell's indicator.

        Args:
            velocity: The solution, as a field.
            stress: Its stress without the pressure, of the same degree or lower.
            viscosity: The mean viscosity in each cell.
            force: The body force less the inertia.
            source: A load on ψ itself.
            tractions: Those given on the boundary sides, shape (2, sides, Gauss points).
        """
        triangulation, calculus = self._triangulation, self.calculus
        degree = degree_of(velocity)
        boundary = triangulation.boundary
        given = self._layout.constraints
        to_series = ref.EDGE_MOMENTS[: degree + 1].T
        residual = np.einsum("ijj...->i...", calculus.gradient(stress))
        if force is not None:
            residual = force + with_degree(residual, degree_of(force))
        traces, stress_traces = calculus.traces(velocity), calculus.traces(stress)
        imbalance = apply(stress_traces, self._normals)
        imbalance[:, boundary] -= tractions

        normal_stress = np.sum(imbalance * self._normals, axis=0) @ to_series
        in_cells, on_sides = self._tested(residual, source, normal_stress)
        on_sides[boundary[given.normal]] = 0
        # The mean squares of the jumps of the shear stress and of the tangential velocity.
        shear = self._jumps(np.sum(imbalance * self._tangents, axis=0) @ to_series)
        jumps = self._jumps(self._outward * np.sum(traces * self._tangents, axis=0) @ to_series)
        outer = ~triangulation.is_inner
        shear[boundary[given.held]] = 0
        jumps[boundary[given.held | outer]] = 0

        # Where only the normal part is given, the directions are those of the smooth curve.
        along = self._curve_tangents()
        slips = given.normal & ~given.held & outer
        across = np.array([along[1], -along[0]])
        on_curve = np.sum(along * apply(stress_traces[:, :, boundary], across), axis=0)
        shear[boundary[slips]] = np.square(on_curve[slips]) @ ref.EDGE_WEIGHTS
        gaps = traces[:, boundary] - self._data()
        gaps = np.where(given.held[:, None], np.hypot(*gaps), np.sum(gaps * across, axis=0))
        jumps[boundary] += given.normal * (np.square(gaps) @ ref.EDGE_WEIGHTS)

        # The sides of a face share its terms equally. Where the viscosity jumps, the stresses are
        # divided by its arithmetic mean, and the velocity's jumps multiplied by its harmonic mean.
        of_residuals, of_shear, of_jumps = WEIGHTS[self._layout.space.family.order]
        own = viscosity.repeat(3)
        count, sums, reciprocals = map(self._sum_over_face, (np.ones(len(own)), own, 1 / own))
        forces = self._lengths**2 * (of_residuals * on_sides + of_shear * count * shear) / sums
        on_edges = (forces + of_jumps * count * jumps / reciprocals) / count
        return of_residuals * in_cells / viscosity + on_edges.reshape(-1, 3).sum(axis=1)

    def _tested(
        self, residual: FloatArray, source: FloatArray | None, normal_stress: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the sums of (residual, curl ψ)² / ‖∇²ψ‖² over the ψ of each cell and each side.

        Those of the sides still lack a factor of the length squared.

        Args:
            residual: The momentum equation's, as a field.
            source: A load on ψ itself.
            normal_stress: Its series on each side, less that of any given traction.
        """
        triangulation = self._triangulation
        degree = normal_stress.shape[1] - 1
        functions, energies = _stream_functions(degree)
        d_dx, d_dy = functions @ derivatives(degree + 1)[..., : dimension(degree)]
        # ∫ r·curl ψ dx is ± ∫ Jᵀr·curl ψ dx̂ on the reference cell.
        pulled = self.calculus.mapped(lambda J, r: apply(J.swapaxes(0, 1), r), residual, degree)
        tested = triangulation.map.orientations[:, None] * (pulled[0] @ d_dy.T - pulled[1] @ d_dx.T)
        if source is not None:
            scaled = self.calculus.mapped(
                lambda J, g: np.abs(determinant(J)) * g, source, degree + 1
            )
            tested += scaled @ functions.T

        # The first ψ are the edges'. Turn those that are odd, and add the normal stress's work.
        on_sides = tested[:, : 3 * degree].reshape(-1, degree)
        on_sides[:, 1::2] *= triangulation.directions.reshape(-1, 1)
        on_sides -= self._outward * normal_stress[:, 1:] * _MEAN_SQUARES[1 : degree + 1]
        in_cells = np.square(tested[:, 3 * degree :]) @ (1 / energies[3 * degree :])
        scales = np.square(self._lengths).reshape(-1, 3).mean(axis=1)
        return scales * in_cells, np.square(self._sum_over_face(on_sides)) @ (1 / energies[:degree])

    def _curve_tangents(self) -> FloatArray:
        """Return the unit tangents of the boundary's curves, shape (2, sides, Gauss points)."""
        triangulation, sides = self._triangulation, self._triangulation.boundary
        at_ends = _unit(triangulation.tangents_along(sides, ref.EDGE_ENDS))
        corrections = self._layout.curves.tangents.transpose(2, 0, 1) - at_ends
        between = corrections @ [1 - ref.EDGE_PARAMETERS, ref.EDGE_PARAMETERS]
        return _unit(self._tangents[:, sides] + between)

    def _sum_over_face(self, values: FloatArray) -> FloatArray:
        """Return for each side the sum over all sides of its face."""
        faces = self._triangulation.cell_faces.ravel()
        return self._triangulation.faces.sum_at(faces, values)[faces]

    def _jumps(self, series: FloatArray) -> FloatArray:
        """Return the mean square, along each side, of a series summed over its face."""
        return np.square(self._sum_over_face(series)) @ _MEAN_SQUARES[: series.shape[1]]

    def _data(self) -> FloatArray:
        """Return the given velocity on the boundary sides, shape (2, sides, Gauss points)."""
        triangulation, space = self._triangulation, self._layout.space
        data = np.zeros((2, len(triangulation.boundary), len(ref.EDGE_WEIGHTS)))
        for bc in self._bcs:
            value = Sampler(triangulation, bc.value, space.value_shape, "The boundary value")
            selected = triangulation.select(bc.sides)
            data[:, selected] = (
                boundary_curl(self._layout, bc, value)
                if space.family.is_scalar
                else value.on_sides(triangulation.boundary[selected])
            )
        return data


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.hypot(*vectors)


@cache
def _stream_functions(degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the ψ whose curls have a degree, and their energies on an equilateral unit cell.

    All vanish at the vertices. Each edge has those whose slope along it is one term of a series,
    and that have no moments in the cell. The rest vanish on the edges, and have one moment each.
    """
    size = dimension(degree + 1)
    slopes = derivatives(degree + 1)
    series = edge_values(degree + 1) @ ref.EDGE_MOMENTS.T
    along = np.einsum("ed,dpq,qet->pet", ref.TANGENTS, slopes, series)
    functionals = [
        ref.orthonormal(degree + 1, ref.VERTICES),
        along[..., 1 : degree + 1].reshape(size, -1),
        np.eye(size, dimension(degree - 2)),
    ]
    functions = np.linalg.inv(np.hstack(functionals))[3:]
    height = np.sqrt(3) / 2
    physical = np.array([slopes[0], (slopes[1] - slopes[0] / 2) / height])
    hessians = functions @ physical[:, None] @ physical
    return functions, height * np.square(hessians).sum(axis=(0, 1, 3))
