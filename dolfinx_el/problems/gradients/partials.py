"""Partial derivatives of forms and of sampled data by a Constant or a Function.

UFL differentiates only by Functions. So a Constant c is read as c + w, with a linear function w
that is zero. The basis functions of w add up to one, so the derivatives by its DOFs add up to that
by c.

An optimiser asks for the same derivatives again and again, and to load a compiled form takes about
as long as a small problem's solve. So they are kept.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, as_entities, cell_of
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.gradients.controls import Control, values_of
from dolfinx_el.snapshot import holds, terminals
from dolfinx_el.solvers.assembly.compiler import with_fixed_degrees
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector, compile_form
from dolfinx_el.spaces.data import Data, Sampler

_MOST_KEPT = 256  # derivatives: enough for a few goals with dozens of controls


class Slopes(NamedTuple):
    """The derivatives of some samples by the DOFs of their cells.

    Attributes:
        values: Shape (*the data's shape, cells or sides, points, DOFs).
        dofs: Those DOFs' local numbers, shape (cells or sides, DOFs).
    """

    values: FloatArray
    dofs: IntArray


class Partials:
    """The derivatives that have been compiled for one mesh.

    Those that it returns have the shape of the control's own array, and are summed over the ranks.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def of_form(
        self, form: ufl.Form | int, control: Control, z: fem.Function | None = None
    ) -> FloatArray:
        """Return the derivative of a functional, or of a linear form's value on z."""
        if not holds(form, [control]):
            return np.zeros_like(values_of(control))
        assert isinstance(form, ufl.Form)

        def create() -> tuple[ufl.Form, fem.Form | None]:
            functional = with_fixed_degrees(form)
            if z is not None:
                functional = ufl.replace(functional, {form.arguments()[0]: z})
            derivative = _restricted(self._differentiate(functional, control))
            return form, compile_form(derivative)  # the form keeps the key's objects alive

        _, compiled = self._keep((_identity(form), control, z), create)
        return self._gather(control, assemble_carrier_vector(compiled, self.space_of(control)))

    def in_cells(self, data: Data, control: Control, points: FloatArray) -> Slopes:
        """Return the slopes of UFL data at reference points of all owned cells."""
        cells = np.arange(self._mesh.topology.index_map(2).size_local)
        return self._slopes(data, control, points, cells, cells)

    def on_sides(self, data: Data, control: Control, sides: IntArray) -> Slopes:
        """Return the slopes of UFL data at the Gauss points of some sides."""
        points = ref.EDGE_PARAMETERS[:, None]
        return self._slopes(data, control, points, as_entities(sides), cell_of(sides))

    def sampler(self, triangulation: Triangulation, velocity: Data) -> Sampler:
        """Return a sampler of a given velocity. That of UFL is kept, since it is compiled."""
        sampler = Sampler(triangulation, velocity, (2,), "The boundary value")
        if not isinstance(sampler.data, Expr):
            return sampler
        return self._keep(("values", sampler.data), lambda: sampler)

    def of_samples(self, by_samples: FloatArray, slopes: Slopes, control: Control) -> FloatArray:
        """Turn a derivative by some samples into that by the control."""
        products = np.einsum("...cp,...cpd->...cd", by_samples, slopes.values)
        result = fem.Function(self.space_of(control)).x
        np.add.at(result.array, slopes.dofs, products.sum(axis=tuple(range(products.ndim - 2))))
        result.scatter_reverse(la.InsertMode.add)
        result.scatter_forward()
        return self._gather(control, result.array)

    def of_number(
        self, by_number: float, data: Data, control: Control, sides: IntArray
    ) -> FloatArray:
        """Do the same for data that is one number on all of some sides."""
        slopes = self.on_sides(data, control, sides)
        ones = np.ones(slopes.values.shape[:-1])
        return self.of_samples(
            by_number * ones / self._mesh.comm.allreduce(ones.size), slopes, control
        )

    def space_of(self, control: Control) -> fem.FunctionSpace:
        """Return the space of a Function, or that of a Constant's w."""
        if isinstance(control, fem.Function):
            return control.function_space
        shape = control.ufl_shape
        return self._keep(shape, lambda: fem.functionspace(self._mesh, ("Lagrange", 1, shape)))

    def dofs_of(self, control: Control, cells: IntArray) -> IntArray:
        """Return that space's local DOFs in some cells, shape (cells, DOFs)."""
        dofmap = self.space_of(control).dofmap
        dofs = dofmap.bs * dofmap.list[cells, :, None] + np.arange(dofmap.bs)
        return dofs.reshape(len(cells), dofmap.bs * dofmap.list.shape[1])

    def _slopes(
        self, data: Data, control: Control, points: FloatArray, entities: IntArray, cells: IntArray
    ) -> Slopes:
        expression = ufl.as_tensor(data) if isinstance(data, list | tuple) else data
        assert isinstance(expression, Expr)

        def create() -> fem.Expression | None:
            slope = self._differentiate(expression, control)
            is_zero = not extract_arguments(slope)
            return None if is_zero else fem.Expression(slope, points, comm=self._mesh.comm)

        compiled = self._keep((expression, control, points.shape, points.tobytes()), create)
        dofs = self.dofs_of(control, cells)
        values = np.zeros((len(cells), len(points), *expression.ufl_shape, dofs.shape[1]))
        if compiled and len(cells):
            compiled.eval(self._mesh, entities, values)
        return Slopes(np.moveaxis(values, (0, 1), (-3, -2)), dofs)

    def _differentiate[T: (ufl.Form, Expr)](self, expression: T, control: Control) -> T:
        space = self.space_of(control)
        variable = control
        if isinstance(control, fem.Constant):
            variable = fem.Function(space)
            expression = ufl.replace(expand_derivatives(expression), {control: control + variable})
        return expand_derivatives(ufl.derivative(expression, variable, ufl.TestFunction(space)))

    def _gather(self, control: Control, by_dofs: FloatArray) -> FloatArray:
        """Return the derivative by a control, from the assembled one by the DOFs of its space."""
        if isinstance(control, fem.Function):
            return np.array(by_dofs)
        owned = self.space_of(control).dofmap.index_map.size_local
        with np.errstate(invalid="ignore"):  # the caller refuses what is not finite, on all ranks
            here = by_dofs.reshape(-1, *control.ufl_shape)[:owned].sum(axis=0)
        return total(self._mesh.comm, here)

    def _keep[T](self, key: Hashable, create: Callable[[], T]) -> T:
        """Return what has been made for a key. All ranks make it together, since that compiles."""
        if anywhere(self._mesh.comm, key not in self._kept):
            self._kept[key] = create()
        self._kept.move_to_end(key)
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        return self._kept[key]


def _identity(form: ufl.Form) -> Hashable:
    """Return what two forms share only if they have the same integrands, data and domains."""
    tags = [integral.subdomain_data() for integral in form.integrals()]
    domains = [
        tuple((marker, np.asarray(entities).tobytes()) for marker, entities in listed)
        if isinstance(listed, list)
        else id(listed)
        for listed in tags
    ]
    return form.signature(), *map(id, terminals(form)), *domains


class _ToOneSide(MultiFunction):
    """Puts the test function of a continuous control on one side of a facet, if it has none."""

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, node: Expr) -> Expr:
        return node

    def argument(self, node: Expr) -> Expr:
        return node("+")


def _restricted(form: ufl.Form) -> ufl.Form:
    """Return a linear form whose test function has a side on all interior facets."""
    return ufl.Form(
        [
            integral.reconstruct(map_expr_dag(_ToOneSide(), integral.integrand()))
            if integral.integral_type() == "interior_facet"
            else integral
            for integral in form.integrals()
        ]
    )
