"""UFL expressions as fields: their mesh, their degree, and their values at any points."""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_interval
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_coefficients,
)
from ufl.classes import Condition, Expr, GeometricFacetQuantity, GeometricQuantity, Grad, Restricted
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.cell_map import CellMap

_INPUTS = ufl.Coefficient, ufl.Constant, GeometricQuantity, Grad


def mesh_of(field: Expr) -> Mesh:
    """Return the mesh of a function or an expression, if it has a value at each point of a cell."""
    if not isinstance(field, Expr):
        raise TypeError(
            f"Expected a Function or a UFL expression, not {type(field).__name__}. Pass each field "
            "separately, or join components by ufl.as_vector."
        )
    functions = [field] if isinstance(field, fem.Function) else extract_coefficients(field)
    if any(_has_quadrature(u.ufl_element()) for u in functions):  # on which DOLFINx would crash
        raise ValueError(
            "A function of a quadrature element has no values between its points. Project it onto "
            "a discontinuous space first."
        )
    if isinstance(field, fem.Function):
        return field.function_space.mesh
    if extract_arguments(field) or field.ufl_free_indices or isinstance(field, Condition):
        raise ValueError(
            "An expression with a test or trial function or a free index has no values, and nor "
            "has a bare condition. Use the solution's Function, fixed indices and ufl.conditional."
        )
    if any(isinstance(e, GeometricFacetQuantity | Restricted) for e in unique_pre_traversal(field)):
        raise ValueError(
            "The expression has values only on facets, as a normal or a jump does. Integrate it "
            "over them, or write it without these."
        )
    if not ufl.domain.extract_domains(expand_derivatives(field)):
        raise ValueError(
            "The expression lies on no mesh: it is a plain number, or UFL reduces it to one, as it "
            "does the gradient of a piecewise constant. For a uniform field, give a Constant."
        )
    domains = ufl.domain.extract_domains(field)
    if len(domains) > 1:
        raise ValueError(
            f"The expression must lie on one mesh, but lies on {len(domains)}. Interpolate its "
            "functions to a single mesh."
        )
    if functions:
        return functions[0].function_space.mesh
    return Mesh(domains[0].ufl_cargo(), domains[0])


def estimated_degree(expression: Expr) -> int:
    """Return UFL's estimate of the degree in a straight cell, which is right for a polynomial."""
    expanded = expand_derivatives(expression)
    # UFL takes a choice between two constants for a constant, whatever the choice depends on.
    conditions = [e for e in unique_pre_traversal(expanded) if isinstance(e, Condition)]
    compared = [e for c in conditions for e in c.ufl_operands if not isinstance(e, Condition)]
    return max(map(estimate_total_polynomial_degree, [expanded, *compared]))


def expression_values(
    expression: Expr, mesh: Mesh, cell_map: CellMap, cells: IntArray, reference: FloatArray
) -> FloatArray:
    """Return the value at one reference point of each cell, shape (cells, components). Collective.

    DOLFINx compiles the points into an expression, which is too slow for points that change, and to
    interpolate the expression would be wrong unless it is a polynomial. So its inputs, which are
    the functions, their derivatives and the geometry, are found at the points first. The formula is
    then applied to them on a scratch mesh, which has a cell for each point.
    """
    expanded = expand_derivatives(expression)
    inputs = [e for e in unique_pre_traversal(expanded) if isinstance(e, _INPUTS)]
    values = _input_values(inputs, mesh, cell_map, cells, reference)

    scratch = create_unit_interval(MPI.COMM_SELF, max(len(cells), 1))
    given = fem.Function(fem.functionspace(scratch, ("DG", 0, values.shape[1:])))
    rows = given.function_space.dofmap.list[: len(cells), 0]
    given.x.array.reshape(-1, values.shape[1])[rows] = values
    components = iter(given)
    stand_ins = {e: _tensor(e.ufl_shape, components) for e in inputs}
    formula = fem.Expression(ufl.replace(expanded, stand_ins), np.zeros((1, 1)), comm=mesh.comm)
    result = formula.eval(scratch, np.arange(len(cells), dtype=np.int32))
    return result.reshape(len(cells), formula.value_size)


def _input_values(
    inputs: list[Expr], mesh: Mesh, cell_map: CellMap, cells: IntArray, reference: FloatArray
) -> FloatArray:
    """Return all components of the inputs at one point of each cell, shape (cells, components).

    In the reference cell, each is a polynomial over a power of det J. So its values at a fixed
    lattice give it exactly. Piola's maps raise that power by up to two, and so does a derivative.
    """
    power = 2 + 2 * max(map(_derivatives, inputs)) if cell_map.is_quadratic else 0
    degrees = [u.ufl_element().embedded_superdegree for u in inputs if isinstance(u, fem.Function)]
    degree = max([1, *degrees]) + 2 * power
    lagrange = basix.create_element(
        basix.ElementFamily.P, ref.TRIANGLE, degree, basix.LagrangeVariant.gll_warped
    )
    components = ufl.as_vector([e[index] for e in inputs for index in np.ndindex(e.ufl_shape)])
    compiled = fem.Expression(components, lagrange.points, comm=mesh.comm)
    if not len(cells):
        return np.zeros((0, len(components)))
    weights = lagrange.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
    scales = cell_map.scales(lagrange.points, cells) / cell_map.scales(reference[:, None], cells)
    return np.einsum("cp,cpi->ci", weights * scales**power, compiled.eval(mesh, cells))


def _has_quadrature(element: ufl.AbstractFiniteElement) -> bool:
    return element.is_quadrature or any(map(_has_quadrature, element.sub_elements))


def _derivatives(expression: Expr) -> int:
    """Return how many gradients are nested at the top of an expression."""
    return 1 + _derivatives(expression.ufl_operands[0]) if isinstance(expression, Grad) else 0


def _tensor(shape: tuple[int, ...], components: Iterator[Expr]) -> Expr:
    """Return a tensor of the next components, row by row."""
    if not shape:
        return next(components)
    return ufl.as_tensor([_tensor(shape[1:], components) for _ in range(shape[0])])
