"""Any field as one polynomial per cell, given by its values at equally spaced nodes."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.spaces.expressions import estimated_degree, mesh_of

# An expression's degree is cut to this, unless a function in it has more. It is that of the richest
# element, and keeps a file from growing with every product and square root.
_HIGHEST_DEGREE = 6


def common_mesh(functions: Sequence[fem.Function]) -> Mesh:
    """Return `mesh_of_fields`, for fields that have to be Functions."""
    for u in functions:
        if not isinstance(u, fem.Function):
            raise TypeError(f"Expected a dolfinx.fem.Function, not {type(u).__name__}.")
    return mesh_of_fields(functions)


def mesh_of_fields(fields: Sequence[Expr]) -> Mesh:
    """Return the mesh of functions and expressions, if they can be taken cell by cell."""
    if not fields:
        raise ValueError("At least one Function is needed.")
    mesh = mesh_of(fields[0])
    for field in fields:
        if mesh_of(field).ufl_domain() is not mesh.ufl_domain():
            raise ValueError("The functions lie on different meshes. Use one file for each mesh.")
        if isinstance(field, fem.Function) and field.ufl_element().is_mixed:
            raise ValueError(f"'{field.name}' has a mixed element. Pass its parts, w.sub(i).")
        for u in ufl.algorithms.extract_coefficients(field):
            if u.dtype != np.float64:
                raise ValueError(f"'{u.name}' has {u.dtype} values, but float64 is needed.")
    check_mesh(mesh)
    return mesh


def name_of(field: Expr) -> str:
    """Return a function's name. An expression has "f", as a function has by default."""
    return getattr(field, "name", None) or "f"


def check_mesh(mesh: Mesh) -> None:
    """Raise ValueError unless the mesh has straight or quadratic triangles in the plane."""
    kind = mesh.topology.cell_type, mesh.geometry.dim, mesh.geometry.cmaps[0].degree
    if kind[:2] != (CellType.triangle, 2) or kind[2] > 2:
        raise ValueError(
            "Expected straight or quadratic triangles in two dimensions, but the "
            f"mesh has {kind[0].name} cells of degree {kind[2]} in {kind[1]} dimensions. Use "
            "dolfinx.io for such a mesh."
        )


def degree_of(field: Expr) -> int:
    """Return the lowest degree of polynomials that hold a function, or one for an expression."""
    if isinstance(field, fem.Function):
        return field.ufl_element().embedded_superdegree
    highest = max([_HIGHEST_DEGREE, *map(degree_of, ufl.algorithms.extract_coefficients(field))])
    # In a curved cell, not even the gradient of a linear function is constant.
    return min(estimated_degree(field) + mesh_of(field).geometry.cmaps[0].degree - 1, highest)


def nodal_element(degree: int, shape: tuple[int, ...] = ()) -> ufl.AbstractFiniteElement:
    """Return the discontinuous Lagrange element with equally spaced nodes, which VTK assumes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("DG", "triangle", degree, variant, shape=shape or None)


def nodal_function(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.Function:
    """Return a zero function of the nodal element."""
    return fem.Function(fem.functionspace(mesh, nodal_element(degree, shape)))


def assign(target: fem.Function, source: Expr) -> None:
    """Interpolate a function or an expression on the same mesh."""
    # Direct interpolation mistakes how symmetric tensors are stored.
    if not isinstance(source, fem.Function) or len(source.ufl_shape) > 1:
        space = target.function_space
        source = fem.Expression(source, space.element.interpolation_points, comm=space.mesh.comm)
    target.interpolate(source)
    target.x.scatter_forward()


def nodal_values(u: Expr) -> FloatArray:
    """Return the values at the nodes of `degree_of(u)`, shape (cells, nodes, components)."""
    copy = nodal_function(mesh_of(u), degree_of(u), u.ufl_shape)
    assign(copy, u)
    dofmap = copy.function_space.dofmap
    return copy.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def set_nodal_values(u: fem.Function, degree: int, values: FloatArray) -> None:
    """Fill a function from values as `nodal_values` gives them, those of ghost cells included."""
    copy = nodal_function(u.function_space.mesh, degree, u.ufl_shape)
    dofmap = copy.function_space.dofmap
    copy.x.array.reshape(-1, dofmap.bs)[dofmap.list] = values
    assign(u, copy)
