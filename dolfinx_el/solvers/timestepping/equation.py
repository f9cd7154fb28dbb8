"""What a time stepper knows of the equation for one unknown field.

A *local* vector holds this rank's contributions to the carrier's DOFs, not yet summed over ranks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.patch import Patch
from dolfinx_el.solvers.assembly.cell_kernel import Action, PatchAction
from dolfinx_el.solvers.assembly.reduced import BetweenCells
from dolfinx_el.spaces.subspace import Subspace


class Operator(Protocol):
    """The terms M ∂u/∂t + K u + C(w) u − c(w), which are affine in u for a given wind w.

    Attributes:
        has_edge_terms: Whether C couples neighbouring cells.
        source: c.
    """

    has_edge_terms: bool
    source: Action

    def mass(self, u: FloatArray, patch: Patch | None = None) -> FloatArray:
        """Return M u, as a local vector. M never changes."""

    def mass_diagonal(self) -> FloatArray:
        """Return the diagonal of M, as a local vector."""

    def mass_matrix(self, subspace: Subspace) -> PETSc.Mat:
        """Return M on a subspace's unknowns."""

    def has_changed(self) -> bool:
        """Take K as it is now, and return whether it has changed since the last call."""

    def action(self, mass_factor: float, w: FloatArray, edges: bool) -> PatchAction:
        """Return mass_factor M + K + C(w), with or without the edge terms.

        Later changes of K leave the result as it is, but the wind's array must not change.
        """

    def form(self, mass_factor: fem.Constant, w: fem.Function) -> ufl.Form:
        """Return the part of that operator's matrix that DOLFINx is to assemble."""

    def edge_matrix(self, w: fem.Function) -> BetweenCells | None:
        """Return the part between the cells, which reads the wind at each assembly."""

    def cell_matrices(self, mass_factor: float, w: FloatArray, size: int) -> FloatArray | None:
        """Return the rest of the matrix, if any, on each cell's first `size` DOFs."""


class Equation(NamedTuple):
    """M ∂u/∂t + K u + C(w) u − c(w) + N(u) = b, for all test functions of a subspace.

    While a step is worked out, each unknown's function holds its latest value at the time in
    question: the prediction at first, and then the solution. So data may read any of them.

    Attributes:
        u: The unknown.
        subspace: The functions that it may be.
        operator: M, K, C and c.
        wind: w, the convecting velocity, which may be `u` itself.
        load: Gives b as a local vector, which is the same object until it changes.
        read_conditions: Gives the subspace's conditions their values at a time.
        read: Gives the forms' coefficients their values at a time, after `read_conditions`. If it
            returns True, they depend on `u`, and are read again at each iteration.
        solve_tolerance: A solve stops at this fraction of the prediction's error. That error is a
            few times the scheme's.
        terms: N, a form that is linear in its test function.
        conserved: M-orthogonal members z of the subspace on which K and C vanish as tests.
        patch: All the cells, with the DOFs that the subspace's basis has, if it lacks any.
    """

    u: fem.Function
    subspace: Subspace
    operator: Operator
    wind: fem.Function
    load: Callable[[], FloatArray]
    read_conditions: Callable[[float], None]
    read: Callable[[float], bool]
    solve_tolerance: float
    terms: ufl.Form | None = None
    conserved: Sequence[FloatArray] = ()
    patch: Patch | None = None
