"""Any function as one polynomial per cell, given by its values at equally spaced nodes."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray


def common_mesh(functions: Sequence[fem.Function]) -> Mesh:
    """Return the mesh of the functions, after checking that they can be taken cell by cell."""
    if not functions:
        raise ValueError("At least one Function is needed.")
    for u in functions:
        if not isinstance(u, fem.Function):
            raise TypeError(
                f"Expected a dolfinx.fem.Function, not {type(u).__name__}. Pass each function "
                "separately, and interpolate a UFL expression into one first."
            )
        if u.ufl_element().is_mixed:
            raise ValueError(f"'{u.name}' has a mixed element. Pass its parts, w.sub(i).")
        if u.ufl_element().is_quadrature:
            raise ValueError(f"'{u.name}' has values only at quadrature points. Project it first.")
        if u.x.array.dtype != np.float64:
            raise ValueError(f"'{u.name}' has {u.x.array.dtype} values, but float64 is needed.")
        if u.function_space.mesh is not functions[0].function_space.mesh:
            raise ValueError("The functions lie on different meshes. Use one file for each mesh.")
    mesh = functions[0].function_space.mesh
    check_mesh(mesh)
    return mesh


def check_mesh(mesh: Mesh) -> None:
    """Raise ValueError unless the mesh has straight or quadratic triangles in the plane."""
    kind = mesh.topology.cell_type, mesh.geometry.dim, mesh.geometry.cmaps[0].degree
    if kind[:2] != (CellType.triangle, 2) or kind[2] > 2:
        raise ValueError(
            "Expected straight or quadratic triangles in two dimensions, but the "
            f"mesh has {kind[0].name} cells of degree {kind[2]} in {kind[1]} dimensions. Use "
            "dolfinx.io for such a mesh."
        )


def degree_of(u: fem.Function) -> int:
    """Return the lowest degree of polynomials that hold the function."""
    return u.ufl_element().embedded_superdegree


def nodal_element(degree: int, shape: tuple[int, ...] = ()) -> ufl.AbstractFiniteElement:
    """Return the discontinuous Lagrange element with equally spaced nodes, which VTK assumes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("DG", "triangle", degree, variant, shape=shape or None)


def nodal_function(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.Function:
    """Return a zero function of the nodal element."""
    return fem.Function(fem.functionspace(mesh, nodal_element(degree, shape)))


def assign(target: fem.Function, source: Expr) -> None:
    """Interpolate a function, or a tensor expression, on the same mesh."""
    if len(source.ufl_shape) > 1:  # direct interpolation mistakes how symmetric tensors are stored
        source = fem.Expression(source, target.function_space.element.interpolation_points)
    target.interpolate(source)
    target.x.scatter_forward()


def nodal_values(u: fem.Function) -> FloatArray:
    """Return the values at the nodes of `degree_of(u)`, shape (cells, nodes, components)."""
    copy = nodal_function(u.function_space.mesh, degree_of(u), u.ufl_shape)
    assign(copy, u)
    dofmap = copy.function_space.dofmap
    return copy.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def set_nodal_values(u: fem.Function, degree: int, values: FloatArray) -> None:
    """Fill a function from values as `nodal_values` gives them, those of ghost cells included."""
    copy = nodal_function(u.function_space.mesh, degree, u.ufl_shape)
    dofmap = copy.function_space.dofmap
    copy.x.array.reshape(-1, dofmap.bs)[dofmap.list] = values
    assign(u, copy)
