"""One unknown field and its equation, M ∂x/∂t + N = load, for all test functions of a subspace.

N is the sum of a UFL form, of forms for the C kernel in the cells, of a penalty on the edges, and
of a linear term of low rank.
A *local* vector holds this rank's contributions to the carrier's DOFs, not yet summed over ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray
from dolfinx_el.snapshot import holds
from dolfinx_el.solvers.assembly.cell_kernel import CellForm
from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.assembly.jump_penalty import JumpPenalty
from dolfinx_el.solvers.assembly.low_rank import LowRank
from dolfinx_el.solvers.equations.mapped_form import MappedForm
from dolfinx_el.spaces.subspace import Subspace


class Field(ABC):
    """The terms σ M x + N, at the present values of all the unknowns' functions.

    Args:
        function: The unknown x.
        wind: The velocity that the penalty depends on.
        penalty: The term on the edges, if any.

    Attributes:
        shift: σ.
        low_rank: The term of low rank, if any.
        mapped: The term with another test function, if any. `form` holds the same unknowns.
        has_mass: Whether M is definite. If not it is zero, and x follows the others at once.
    """

    def __init__(
        self, function: fem.Function, wind: fem.Function, penalty: JumpPenalty | None
    ) -> None:
        self.function = function
        self.wind = wind
        self.penalty = penalty
        self.shift = fem.Constant(function.function_space.mesh, 0.0)
        self.low_rank: LowRank | None = None
        self.mapped: MappedForm | None = None
        self.has_mass = True
        self.use_form(0)

    @property
    @abstractmethod
    def subspace(self) -> Subspace:
        """The functions that x may be."""

    @abstractmethod
    def moments(self, values: FloatArray) -> FloatArray:
        """Return a function's L² products with the test functions, as a local vector."""

    @abstractmethod
    def gram_matrix(self) -> PETSc.Mat:
        """Return the matrix of those products on the subspace's unknowns."""

    @abstractmethod
    def mass(self, values: FloatArray) -> FloatArray:
        """Return M times a function's DOFs, as a local vector."""

    def load(self) -> FloatArray:
        """Return the terms that are kept apart from N, as a local vector."""
        return np.zeros_like(self.function.x.array)

    def level(self, values: FloatArray) -> float:
        """Return the constant from which a function's size is to be measured."""
        return 0.0

    def in_cells(self, linearised: bool) -> list[CellForm]:
        """Return the kernel's terms, or with `linearised` their derivative by x."""
        return []

    def follow_unknowns(self) -> None:  # noqa: B027  (most fields have no such data)
        """Sample again any data that holds the unknowns, or raise ValueError if it is unusable."""

    def require_usable(self) -> None:  # noqa: B027
        """Raise ValueError if data that holds the unknowns is unusable at a solution."""

    @property
    def penalty_scale(self) -> FloatArray | float:
        """The factor of the penalty: one number, or one at each of its points."""
        return 1.0

    @property
    def conserved(self) -> Sequence[FloatArray]:
        """Orthogonal members of the subspace on which N vanishes, whatever x is."""
        return ()

    def use_form(self, form: ufl.Form | int) -> None:
        """Take a new `form`: the terms that DOLFINx assembles, or 0 if there are none."""
        self.form = form
        self._compiled: fem.Form | None = None
        self._blocks: dict[fem.Function, Block | None] = {}

    def left_side(self) -> FloatArray:
        """Return σ M x + N, as a local vector."""
        local = self.kernel_terms()
        if isinstance(self.form, ufl.Form):
            self._compiled = self._compiled or quick_form(self.form)
            fem.assemble_vector(local, self._compiled)
        if self.low_rank:
            local += self.low_rank(self.function.x.array)
        if self.mapped:
            local += self.mapped()
        return local

    def kernel_terms(self) -> FloatArray:
        """Return the part of that which is not in `form`, `low_rank` or `mapped`."""
        x = self.function.x.array
        local = np.zeros_like(x)
        for term in self.in_cells(linearised=False):
            term(x, local)
        if self.penalty:
            weights = self.penalty_scale * self.penalty.weights(self.wind.x.array)
            self.penalty.trace.add_penalty(weights, x, local)
        return local

    def derivative(self, variable: fem.Function, direction: Expr) -> ufl.Form | int:
        """Return what UFL is to assemble of N's derivative by a function, or 0."""
        if not holds(self.form, [variable]):
            return 0
        return ufl.derivative(self.form, variable, direction)

    def block(self, unknown: fem.Function) -> "Block | None":
        """Return that derivative by an unknown as a bilinear form, unless it vanishes."""
        if unknown not in self._blocks:
            form = self.derivative(unknown, ufl.TrialFunction(unknown.function_space))
            if isinstance(form, ufl.Form):
                form = expand_derivatives(form)
            is_zero = not isinstance(form, ufl.Form) or form.empty()
            self._blocks[unknown] = None if is_zero else Block(form)
        return self._blocks[unknown]


class Block:
    """A bilinear form, which is compiled for each of its uses when that is first needed."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = form
        self._actions: dict[bool, tuple[fem.Function, fem.Form]] = {}

    @cached_property
    def compiled(self) -> fem.Form:
        """The form, for assembling its matrix."""
        return quick_form(self.form)

    def add_action(self, values: FloatArray, result: FloatArray, transposed: bool) -> None:
        """Add the matrix or its transpose, times a function's DOFs, to a local vector."""
        if transposed not in self._actions:
            test, trial = self.form.arguments()
            given, free = (test, trial) if transposed else (trial, test)
            function = fem.Function(given.ufl_function_space())
            arguments = {given: function, free: ufl.TestFunction(free.ufl_function_space())}
            self._actions[transposed] = function, quick_form(ufl.replace(self.form, arguments))
        function, form = self._actions[transposed]
        function.x.array[:] = values
        fem.assemble_vector(result, form)
