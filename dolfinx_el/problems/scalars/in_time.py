"""A scalar as a further field of a flow's time stepper."""

from functools import partial

from petsc4py import PETSc

import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.problems.flow.solution import Solution
from dolfinx_el.problems.scalars.scalar import holds
from dolfinx_el.problems.scalars.transport import ScalarTransport
from dolfinx_el.solvers.assembly.cell_kernel import Action, PatchAction
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.reduced import (
    BetweenCells,
    ReducedForm,
    local_matrix,
    local_vector,
)
from dolfinx_el.solvers.assembly.watched import WatchedForm
from dolfinx_el.solvers.timestepping.equation import Equation
from dolfinx_el.solvers.timestepping.field import Field
from dolfinx_el.spaces.subspace import Subspace

_SOLVE_TOLERANCE = 0.1  # more saves iterations, but adds to the scheme's error


class ScalarOperator:
    """The `Operator` of a scalar, with a bilinear form K for its diffusion."""

    has_edge_terms = True

    def __init__(self, transport: ScalarTransport, stiffness: ufl.Form) -> None:
        self._transport = transport
        self._s, self._T = stiffness.arguments()
        self._K, self._assembled = stiffness, WatchedForm(stiffness, local_matrix)
        self._stiffness = sparse.csr_matrix((0, 0))  # as `has_changed` last took it
        self._M = quick_form(self._T * self._s * transport.dx)
        self._masses = local_matrix(self._M)
        self.source: Action = transport.source

    def mass(self, u: FloatArray, patch: Patch | None = None) -> FloatArray:
        """Return M u."""
        return self._masses @ u

    def mass_diagonal(self) -> FloatArray:
        """Return the diagonal of M."""
        return self._masses.diagonal()

    def mass_matrix(self, subspace: Subspace) -> PETSc.Mat:
        """Return M on a subspace's unknowns."""
        return ReducedForm(self._M, subspace, subspace).assemble()

    def has_changed(self) -> bool:
        """Take K as it is now, and return whether it has changed."""
        last, self._stiffness = self._stiffness, self._assembled()
        return self._stiffness is not last

    def action(self, mass_factor: float, w: FloatArray, edges: bool) -> PatchAction:
        """Return mass_factor M + K + C(w) as a function."""
        stiffness, convected = self._stiffness, self._transport.action(w, edges)
        return lambda u, patch=None: mass_factor * self.mass(u) + stiffness @ u + convected(u)

    def form(self, mass_factor: fem.Constant, w: fem.Function) -> ufl.Form:
        """Return that operator as a form, without the term between the cells."""
        transport, T, s = self._transport, self._T, self._s
        return mass_factor * T * s * transport.dx + self._K + transport.form(w, T, s)

    def edge_matrix(self, w: fem.Function) -> BetweenCells:
        """Return the matrix of the term between the cells."""
        return self._transport.edge_matrix(w)

    def cell_matrices(self, mass_factor: float, w: FloatArray, size: int) -> None:
        """Return nothing, since the matrix has no further part."""


def scalar_field(transport: ScalarTransport, flow: Solution, prefix: str) -> Field:
    """Return a scalar as a field of the time stepper, which starts from its present values."""
    T, space = transport.scalar, transport.scalar.function_space
    trial, s = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness, load = transport.diffusion(trial, s), transport.load(s)
    # What depends on T itself goes among the nonlinear terms, and leaves a zero behind.
    terms, zero = 0, fem.Constant(space.mesh, 0.0)
    if holds(stiffness, [T]):
        terms, stiffness = terms + transport.diffusion(T, s), zero * trial * s * transport.dx
    if holds(load, [T]):
        terms, load = terms - load, zero * s * transport.dx

    def read(_: float) -> bool:
        transport.read()
        return False

    equation = Equation(
        T,
        Subspace(space, [], flow.boundary.seam),
        ScalarOperator(transport, stiffness),
        wind=flow.u,
        load=WatchedForm(load, partial(local_vector, size=len(T.x.array))),
        terms=terms if isinstance(terms, ufl.Form) else None,
        read_conditions=lambda t: None,
        read=read,
        solve_tolerance=_SOLVE_TOLERANCE,
    )
    field = Field(equation, prefix, None)
    T.x.scatter_forward()
    field.start(field.mass(T.x.array))
    return field
