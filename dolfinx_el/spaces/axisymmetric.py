"""The velocities that users get of an axisymmetric flow: a polynomial in each cell.

The flow's own w / (2πr) is unbounded at the axis, since w's tangential part vanishes there only in
its moments. Its *projection* is the U in Pₖ² for which 2πr U has the moments of w against Pₖ² on
the reference cell. In a straight cell, that is the L² projection over the body of revolution.

Those moments fix a w without divergence, except for one bubble that has no normal trace. So the
exact fluxes can be found again from U alone.
"""

from functools import cache, cached_property

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import Family
from dolfinx_el.geometry.body import Slab
from dolfinx_el.geometry.cell_map import CellMap, adjugate, apply
from dolfinx_el.parallel import largest
from dolfinx_el.spaces.function_space import FunctionSpace

_ROUND_OFF = 1e-8  # of a velocity's largest value


class ProjectedSpace(fem.FunctionSpace):
    """The discontinuous Lagrange space of those velocities. Create one with `projected_space`.

    Within its methods, values and moments have the shape (2, cells, polynomials).

    Attributes:
        carrier: The space of w.
    """

    carrier: FunctionSpace
    _map: CellMap
    _body: Slab

    def project(self, w: FloatArray, u: fem.Function) -> None:
        """Give u the projection of some DOFs of the carrier."""
        carrier, cell_map = self.carrier, self._map
        moments = (w[carrier.cell_dofs] * carrier.signs) @ _moments(carrier.family)
        values = apply(cell_map.piola(), np.einsum("cna,ica->icn", self._inverses, moments))
        curved = cell_map.curved
        values[:, curved] = np.einsum("cinja,jca->icn", self._curved_inverses, moments[:, curved])
        u.x.array.reshape(-1, 2).T[:, self._cell_dofs] = values
        u.x.scatter_forward()

    def project_transposed(self, by_values: FloatArray) -> FloatArray:
        """Turn a derivative by the owned DOFs of U into that by w's, as a local vector."""
        carrier, cell_map = self.carrier, self._map
        loads = by_values.reshape(-1, 2).T[:, self._cell_dofs]
        pulled = apply(cell_map.piola().swapaxes(0, 1), loads)
        by_moments = np.einsum("cna,icn->ica", self._inverses, pulled)
        curved = cell_map.curved
        by_moments[:, curved] = np.einsum("cinja,icn->jca", self._curved_inverses, loads[:, curved])
        local = (by_moments @ _moments(carrier.family).mT).sum(axis=0) * carrier.signs
        return sum_by_index(carrier.cell_dofs.ravel(), local.ravel(), carrier.dofs.size)

    def recover(self, u: fem.Function) -> FloatArray:
        """Return the DOFs of the least w without divergence whose projection is nearest to u."""
        carrier, (points, tests, shapes) = self.carrier, self._rule
        values = u.x.array.reshape(-1, 2).T[:, self._cell_dofs] @ shapes.T
        moments = apply(adjugate(self._map.jacobians(points)), values * self._depths()) @ tests.T
        local = (moments @ _recovery(carrier.family)).sum(axis=0) * carrier.signs
        dofs = carrier.dofs
        return dofs.sum_at(carrier.cell_dofs, local) / dofs.sum_at(carrier.cell_dofs)

    def solenoidal(self, u: fem.Function) -> FloatArray | None:
        """Return what `recover` does, unless u is not the projection of any such w."""
        w = self.recover(u)
        projection = u.copy()
        self.project(w, projection)
        gap = largest(self.mesh.comm, projection.x.array - u.x.array)
        return w if gap <= _ROUND_OFF * largest(self.mesh.comm, u.x.array) else None

    @cached_property
    def _inverses(self) -> FloatArray:
        """For a straight cell, the matrix from moments to the values of adj(J) U at the nodes."""
        _, tests, shapes = self._rule
        return np.linalg.inv(np.tensordot(self._depths(), tests.T[..., None] * shapes[:, None], 1))

    @cached_property
    def _curved_inverses(self) -> FloatArray:
        """For a curved cell, that to the values of U, shape (cells, 2, nodes, 2, moments)."""
        (points, tests, shapes), curved = self._rule, self._map.curved
        factors = adjugate(self._map.jacobians(points, curved)) * self._depths(curved)
        matrices = np.einsum("ijcq,aq,qn->ciajn", factors, tests, shapes, optimize=True)
        size = 2 * len(tests)
        return np.linalg.inv(matrices.reshape(-1, size, size)).reshape(matrices.shape)

    @cached_property
    def _rule(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Points, and there the weighted test polynomials and U's basis. It is exact."""
        k = self.carrier.family.order
        points, weights = ref.quadrature(2 * k + 3)
        shapes = self.element.basix_element.tabulate(0, points)[0, :, :, 0]
        return points, ref.orthonormal(k, points) * weights, shapes

    def _depths(self, cells: IntArray | slice = slice(None)) -> FloatArray:
        return self._body.depths(self._map.points(self._rule[0], cells))

    @cached_property
    def _cell_dofs(self) -> IntArray:
        return self.dofmap.list[: len(self.carrier.cell_dofs)]


def projected_space(carrier: FunctionSpace) -> ProjectedSpace:
    """Return the space of the projections of an axisymmetric space's velocities."""
    space = fem.functionspace(carrier.mesh, ("DG", carrier.family.order, (2,)))
    space.__class__ = ProjectedSpace  # DOLFINx has no public way to construct a subclass
    space.carrier = carrier
    triangulation = carrier.triangulation()
    space._map = triangulation.map
    space._body = triangulation.body
    return space


@cache
def _moments(family: Family) -> FloatArray:
    """Return those of the reference basis, shape (2, DOFs, polynomials)."""
    return ref.expand(family.velocities(ref.POINTS).mT, family.order)


@cache
def _recovery(family: Family) -> FloatArray:
    """Return the matrices from moments to a reference cell's DOFs, shape (2, polynomials, DOFs)."""
    _, d_dx, d_dy = family.element.basix_element.tabulate(1, ref.POINTS)
    solenoidal = scipy.linalg.null_space(d_dx[..., 0] + d_dy[..., 1], rcond=1e-10)
    values = family.velocities(ref.POINTS) * np.sqrt(ref.WEIGHTS)[:, None]
    # In an orthonormal basis, the least coefficients give the least function.
    basis = solenoidal @ np.linalg.inv(np.linalg.qr(np.vstack(values) @ solenoidal, mode="r"))
    moments = np.hstack(list(_moments(family)))
    matrix = np.linalg.pinv(basis.T @ moments, rcond=1e-10) @ basis.T
    matrix[:, -family.divergence_dofs :] = 0  # but for round-off, they are
    return matrix.reshape(2, -1, len(basis))
