"""How scalars act on a flow: in the blocks of its Jacobian, and by their buoyancy in a step."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_el.geometry.triangulation import as_entities
from dolfinx_el.parallel import largest
from dolfinx_el.problems.conditions import Pressure
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.scalars.scalar import Scalar, holds
from dolfinx_el.solvers.assembly.reduced import compile_form, local_vector
from dolfinx_el.spaces.data import Data, Sampler

_ONE_POINT = {"quadrature_degree": 1}


def coupled_data(flow: Solution, f: Data | None, nu: Data, scalars: Sequence[Scalar]) -> list:
    """Return the force, the viscosity and each traction as UFL, or None if it holds no scalar."""
    boundary, n = flow.boundary, ufl.FacetNormal(flow.u.function_space.mesh)
    data = [(f, (2,)), (nu, ())]
    for bc, _ in boundary.tractions:
        is_pressure = isinstance(bc, Pressure) and holds(bc.value, scalars)
        data.append((-n * bc.value if is_pressure else bc.value, (2,)))
    return [
        Sampler(boundary.triangulation, d, shape, "The data").data if holds(d, scalars) else None
        for d, shape in data
    ]


def momentum_in_scalars(
    flow: Solution, data: Sequence, easing: fem.Constant | float
) -> ufl.Form | int:
    """Return the momentum equation's terms that may hold scalars, from `coupled_data`.

    The equation itself has only samples of that data, which UFL cannot differentiate.
    """
    (f, nu, *tractions), v = data, ufl.TestFunction(flow.u.function_space)
    degree = 2 * flow.u.ufl_element().embedded_superdegree
    form, dx = flow.terms.form if flow.terms else 0, ufl.dx(degree=degree)
    if f is not None:
        form -= ufl.dot(f, v) * dx
    if nu is not None:
        stress = easing * flow.fluid.rho * nu * flow.fluid.strain(flow.u)
        form += ufl.inner(stress, ufl.grad(v)) * dx
        form += flow.fluid.on_openings(flow.u, v, easing * flow.fluid.rho * nu)
    for traction, (_, sides) in zip(tractions, flow.boundary.tractions, strict=True):
        if traction is not None:
            ds = ufl.ds(1, subdomain_data=[(1, as_entities(sides).ravel())], degree=degree)
            form -= ufl.dot(traction, v) * ds
    return form


def derivative(form: ufl.Form | int, function: fem.Function) -> ufl.Form | None:
    """Return a form's derivative by a function, or None if it does not hold the function."""
    return ufl.derivative(form, function) if holds(form, [function]) else None


class BuoyancyFrequency:
    """The largest N in any cell, where N² = |Σ ∂f/∂T·∇T| / ρ is summed over the scalars.

    The force f is the body force together with the user's terms in the cells.
    """

    def __init__(self, flow: Solution, scalars: Sequence[Scalar]) -> None:
        self._flow, self._scalars = flow, scalars
        self._f: Data | None = None
        self._form: fem.Form | None = None
        self._is_compiled = False

    def __call__(self, f: Data | None) -> float:
        """Return it for the scalars' present values."""
        if self._scalars and not (self._is_compiled and f is self._f):
            self._form, self._f, self._is_compiled = self._compile(f), f, True
        if self._form is None:
            return 0.0
        triangulation = self._flow.boundary.triangulation
        dofmap = self._space.dofmap
        integrals = local_vector(self._form, len(dofmap.list))[dofmap.list[: triangulation.size, 0]]
        squares = integrals / triangulation.areas / float(self._flow.fluid.rho)
        return largest(triangulation.comm, squares) ** 0.5

    def _compile(self, f: Data | None) -> fem.Form | None:
        flow, mesh = self._flow, self._flow.u.function_space.mesh
        force, *others = coupled_data(flow, f, 1.0, self._scalars)
        form = momentum_in_scalars(flow, [force, *(None for _ in others)], 1.0)
        if not holds(form, self._scalars):
            return None
        assert isinstance(form, ufl.Form)
        self._space, integrals = fem.functionspace(mesh, ("DG", 0)), []
        for T in self._scalars:
            change = expand_derivatives(ufl.derivative(form, T, fem.Constant(mesh, 1.0)))
            along = {form.arguments()[0]: ufl.TestFunction(self._space) * ufl.grad(T)}
            integrals += ufl.replace(change, along).integrals_by_type("cell")
        return compile_form(ufl.Form([i.reconstruct(metadata=_ONE_POINT) for i in integrals]))
