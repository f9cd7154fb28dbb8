"""What keeps a gradient force from driving a flow along a curved slip wall.

There v·n has mean zero on each edge, but does not vanish, so ∫ ∇φ·v = ∫ φ v·n ds is not zero. The
force is therefore tested with v − w(v). The *lift* w(v) lies in the edge's cell, has no divergence,
and has that normal trace. This is a velocity reconstruction (Linke, Comput. Methods Appl. Mech.
Engrg. 268, 2014) in those cells alone. It commutes with the Piola map, so it needs no geometry.
"""

from functools import cache

import numpy as np
import scipy.linalg
import ufl
from scipy import sparse

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.families import Family
from dolfinx_el.geometry.triangulation import cell_of, local_edge
from dolfinx_el.spaces.function_space import FunctionSpace


class SlipLift:
    """The map from v to w(v), on the sides of some slip walls.

    Attributes:
        sides: Those sides.
        matrix: The map, on the local DOFs of the owned cells.
    """

    def __init__(self, space: FunctionSpace, sides: IntArray) -> None:
        self.sides = sides
        self._space = space
        self._triangulation = space.triangulation()
        cells = cell_of(sides)
        edges = local_edge(sides)
        signs = space.signs[cells]
        moment_signs = np.take_along_axis(signs, space.family.local_dofs(1)[edges, 1:], axis=1)
        self._moments = space.edge_dofs(sides)[:, 1:]
        values = _lifts(space.family)[edges] * moment_signs[:, :, None] * signs[:, None]
        rows, columns = np.broadcast_arrays(space.cell_dofs[cells, None], self._moments[:, :, None])
        entries = values.ravel(), (rows.ravel(), columns.ravel())
        self.matrix = sparse.csr_array(entries, shape=(space.dofs.size,) * 2)
        self.matrix.eliminate_zeros()

    def dx(self, degree: int) -> ufl.Measure:
        """Return the measure of the cells in which w lies."""
        tags = [(1, np.unique(cell_of(self.sides)).astype(np.int32))]
        return ufl.dx(1, domain=self._space.mesh, subdomain_data=tags, degree=degree)

    def tractions(self, work: FloatArray) -> FloatArray:
        """Return the tractions whose work on v is minus that of a force on w(v).

        For the force ∇φ they are −φ n, less the mean of φ on each side.

        Args:
            work: The force's, as a local vector.

        Returns:
            Shape (2, sides, Gauss points).
        """
        triangulation, count = self._triangulation, self._moments.shape[1]
        polynomials = ref.EDGE_MOMENTS[1 : count + 1] / ref.EDGE_WEIGHTS
        potential = (work @ self.matrix)[self._moments] @ polynomials
        normals = triangulation.normals_along(self.sides)
        outward = triangulation.outward.ravel()[self.sides, None]
        return -outward * potential * normals / np.hypot(*normals)


@cache
def _lifts(family: Family) -> FloatArray:
    """Return the reference cell's lift of each edge's higher moments, shape (3, moments, DOFs).

    Of the divergence-free functions with just that one moment, it is the least in L².
    """
    points, weights = ref.quadrature(2 * family.element.embedded_superdegree)
    values, d_dx, d_dy = family.element.basix_element.tabulate(1, points)
    values = (values * np.sqrt(weights)[:, None, None]).transpose(0, 2, 1)
    values = values.reshape(-1, family.element.dim)
    divergences = d_dx[..., 0] + d_dy[..., 1]
    moments = family.local_dofs(1)[:, 1:]
    inner = family.local_dofs(2).ravel()

    lifts = np.eye(family.element.dim)[:, moments.ravel()]
    lifts[inner] = scipy.linalg.lstsq(divergences[:, inner], -divergences @ lifts, cond=1e-10)[0]
    bubbles = scipy.linalg.null_space(divergences[:, inner], rcond=1e-10)
    lifts[inner] += bubbles @ scipy.linalg.lstsq(values[:, inner] @ bubbles, -values @ lifts)[0]
    return lifts.T.reshape(*moments.shape, -1)
