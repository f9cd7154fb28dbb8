"""Linear variational problems on this package's spaces, with ordinary ones beside them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_el.arrays import FloatArray
from dolfinx_el.attributes import settable
from dolfinx_el.parallel import anywhere, largest
from dolfinx_el.snapshot import Snapshot
from dolfinx_el.solvers.assembly.cell_kernel import CellForm
from dolfinx_el.solvers.assembly.low_rank import LowRank
from dolfinx_el.solvers.assembly.reduced import (
    Blocks,
    InCells,
    assemble_carrier_vector,
    compile_form,
)
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.iterative_refinement import Correction, converges
from dolfinx_el.solvers.petsc.failures import applies_once, explain_inexact, is_direct
from dolfinx_el.solvers.petsc.options import CHOLESKY, LU, Options, Settings
from dolfinx_el.solvers.system import System, as_blocks, constants_of
from dolfinx_el.spaces.create import Condition
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace
from dolfinx_el.spaces.subspace import ConstrainedSubspace

_MOST_REFINEMENTS = 30


@settable()
class LinearProblem(System):
    """The problem a(u, v) = L(v), with the arguments of `dolfinx.fem.petsc.LinearProblem`.

    The default solver is MUMPS. The matrix is assembled and factorised again only when a
    coefficient or constant of `a` has changed. A pressure that is determined only up to a
    constant gets mean zero.

    Args:
        a: A bilinear form, or a square array of them with None for zero blocks.
        L: A linear form, or one for each block.
        petsc_options_prefix: The prefix of the solver's options.
        bcs: Conditions from `dirichletbc`, and DOLFINx's own for ordinary spaces.
        u: Where to put the solution.
        P: Forms from which to build the preconditioner, laid out as `a`.
        kind: "nest" keeps the blocks as a nested matrix. Otherwise it is AIJ.
        petsc_options: Options for the solver, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`. The default C flags vectorise the kernels.
        entity_maps: Passed to `dolfinx.fem.form`.
        divergence_free: Whether to seek the first unknown among the divergence-free velocities.
            The forms then leave the pressure out, and `pressure` recovers it.
    """

    _defaults: Settings = LU
    _inverse_type = Inverse

    def __init__(
        self,
        a: ufl.Form | Blocks,
        L: ufl.Form | Sequence[ufl.Form],
        *,
        petsc_options_prefix: str,
        bcs: Sequence[Condition] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: ufl.Form | Blocks | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        petsc_options: Settings | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        divergence_free: bool = False,
    ) -> None:
        self._is_single = not isinstance(a, Sequence)
        a = as_blocks(a, 2)
        loads = [L] if self._is_single else L
        P = as_blocks(P, 2)
        spaces = _spaces_of(a, loads)
        self._u = [fem.Function(space) for space in spaces] if u is None else as_blocks(u, 1)
        if [id(w.function_space) for w in self._u] != list(map(id, spaces)):
            raise ValueError("`u` must have one function on each of the forms' trial spaces.")
        options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        # The solve works on functions of its own, since `u` may be a coefficient of the forms.
        iterates = [fem.Function(space) for space in spaces]
        forms, in_cells = self._split_matrix(a)
        super().__init__(iterates, forms, P, bcs, kind, divergence_free, options, in_cells)
        self._loads = [compile_form(form, **options) for form in loads]
        self._constants = constants_of([*a, loads])
        self._actions = [
            compile_form(
                sum(_applied(form, w) for form, w in zip(row, iterates, strict=True)), **options
            )
            for row in forms
        ]
        self._inputs = a, P, [space.mesh.geometry.x for space in spaces]
        self._assembled_from: Snapshot | None = None
        self._load_vectors: list[FloatArray] = []
        self._energy = 0.0  # about |a(u, u)|, for the iterate that was last corrected

        self._options = Options(petsc_options_prefix, self._defaults, petsc_options)
        self._inverse = self._inverse_type(self.subspaces, self._options)
        self._solver = self._inverse.solver
        with self._options.applied():
            self._name_fields(self._solver, self._u)

    @property
    def u(self) -> fem.Function | Sequence[fem.Function]:
        """The solution: a function, or one for each block."""
        return self._u[0] if self._is_single else self._u

    @property
    def a(self) -> fem.Form | Sequence[Sequence[fem.Form | None]]:
        """The compiled bilinear forms."""
        return self._operator.forms[0][0] if self._is_single else self._operator.forms

    @property
    def L(self) -> fem.Form | Sequence[fem.Form | None]:
        """The compiled linear forms."""
        return self._loads[0] if self._is_single else self._loads

    @property
    def A(self) -> PETSc.Mat:
        """The reduced matrix PᵀAP, as last assembled. Before a solve, reading it is collective."""
        if not self._operator.matrix:
            self._update_matrices()
        return self._operator.matrix

    @property
    def solver(self) -> PETSc.KSP:
        """The linear solver."""
        return self._solver

    def assemble(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Return the reduced system A x = b for the current data, to solve in one's own way."""
        self._update_matrices()
        self._load_vectors = self._assemble_loads()
        self._probe_constraint()
        self._read_conditions()
        self._lift()
        self._reduce(self._residuals(), self._b, check=True)
        self._b.scale(-1)
        if not np.isfinite(self._b.norm(PETSc.NormType.INFINITY)):
            raise ValueError("The right-hand side is not finite. Check the forms' data for NaN.")
        return self._operator.matrix, self._b

    def expand(self, x: PETSc.Vec) -> fem.Function | Sequence[fem.Function]:
        """Set `u` from a solution x of the system that `assemble` last returned, and return it."""
        if not self._load_vectors:
            self.assemble()
        for subspace in self.subspaces:
            if isinstance(subspace, ConstrainedSubspace):
                subspace.triangulation.require_unmoved()
        self._lift()
        self._unknowns.add(x, self._functions)
        return self._deliver()

    def solve(self) -> Any:
        """Solve with the current data, and return `u`: a function, or one for each block.

        Raises:
            RuntimeError: If the solver fails, or the matrix is singular.
        """
        self.assemble()
        self._x.zeroEntries()
        if self._b.norm(PETSc.NormType.INFINITY) > 0:
            self._refine()
        return self._deliver()

    def pressure(self) -> fem.Function:
        """Return the p of −(p, div v) for the last `solve` or `expand`, with divergence_free."""
        if self._imbalance is None and isinstance(self.subspaces[0], DivergenceFreeSubspace):
            raise RuntimeError("There is no flow yet. Call solve() or expand() first.")
        return super().pressure()

    def _split_matrix(self, a: Blocks) -> tuple[Blocks, InCells | None]:
        """Return the part of the matrix that DOLFINx assembles, and the part that it does not."""
        return a, None

    def _assemble_loads(self) -> list[FloatArray]:
        pairs = zip(self._loads, self.subspaces, strict=True)
        return [assemble_carrier_vector(form, subspace.space) for form, subspace in pairs]

    def _lift(self) -> None:
        """Set the iterates to functions that meet the conditions."""
        for w in self._functions:
            w.x.array[:] = 0
        self._impose_constraints()

    def _refine(self) -> None:
        """Solve, and solve again for the residual formed on the carrier until nothing changes."""
        lift = self._largest([w.x.array for w in self._functions])
        solves = self._corrections()
        residual, step = next(solves)
        first = self._measure(residual, step).work
        if not first or self._is_trusted(residual, step):
            return
        later = (self._measure(*pair) for pair in solves)
        if converges(first, later, self._largest(self._load_vectors), lift, self._matrix_norm):
            return
        remedy = explain_inexact(self._solver)
        if "ksp_reuse_preconditioner" in self._options.settings and is_direct(self._solver):
            remedy = f"ksp_reuse_preconditioner needs a ksp_type such as 'gmres'. Else: {remedy}"
        raise RuntimeError(f"The linear solve left a large residual. {remedy}")

    def _is_trusted(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Return whether a Krylov method has met the user's tolerance, which is then enough.

        It measures the preconditioned residual, which a poor preconditioner can make meaningless.
        """
        solver = self._solver
        if applies_once(solver) or isinstance(self.subspaces[0], DivergenceFreeSubspace):
            return False
        residual = self._operator.matrix @ solution - load
        return bool(residual.norm() <= max(1e4 * solver.rtol, 1e-3) * load.norm() + solver.atol)

    def _corrections(self) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Correct the solution a few times, and yield each residual with the step that it gave."""
        residual = self._b.copy()
        step = self._x.duplicate()
        for _ in range(_MOST_REFINEMENTS):
            self._inverse.solve(residual, step)
            self._unknowns.add(step, self._functions)
            self._x.axpy(1, step)
            yield residual, step
            residuals = self._residuals()
            blocks = zip(self._functions, residuals, self._load_vectors, strict=True)
            self._energy = self._comm.allreduce(
                sum(abs(w.x.array @ (r + load)) for w, r, load in blocks)
            )
            self._reduce(residuals, residual)
            residual.scale(-1)

    def _measure(self, residual: PETSc.Vec, step: PETSc.Vec) -> Correction:
        work = self._comm.allreduce(np.abs(step.array_r) @ np.abs(residual.array_r))
        return Correction(residual.norm(PETSc.NormType.INFINITY), work, self._energy)

    def _matrix_norm(self) -> float:
        blocks = (block for row in self._operator.blocks for block in row if block)
        return max(block.norm(PETSc.NormType.INFINITY) for block in blocks)

    def _largest(self, vectors: Sequence[FloatArray]) -> float:
        return largest(self._comm, np.concatenate(vectors))

    def _residuals(self) -> list[FloatArray]:
        if not anywhere(self._comm, [w.x.array.any() for w in self._functions]):
            return [-load for load in self._load_vectors]
        residuals = self._products()
        if low_rank := self._operator.low_rank:
            residuals[0] += self.subspaces[0].assemble(low_rank(self._functions[0].x.array))
        for residual, load in zip(residuals, self._load_vectors, strict=True):
            residual -= load
        return residuals

    def _products(self) -> list[FloatArray]:
        """Return a(u, ·) for the iterates, assembled."""
        pairs = zip(self._actions, self.subspaces, strict=True)
        return [assemble_carrier_vector(action, subspace.space) for action, subspace in pairs]

    def _update_matrices(self) -> None:
        if self._assembled_from and not anywhere(self._comm, self._assembled_from.has_changed()):
            return
        low_rank = self._operator.low_rank
        inputs = Snapshot(self._inputs, low_rank.weights if low_rank else None)
        if anywhere(self._comm, not inputs.is_finite()):
            raise ValueError("A coefficient of the bilinear form is not finite. Check it for NaN.")
        self._assembled_from = None  # in case the assembly fails halfway
        self._assemble_matrices(self._solver)
        self._set_operators()
        self._assembled_from = inputs

    def _set_operators(self) -> None:
        self._solver.setOperators(
            self._operator.matrix, (self._preconditioner or self._operator).matrix
        )

    def _deliver(self) -> fem.Function | Sequence[fem.Function]:
        self._finish()
        for u, w in zip(self._u, self._functions, strict=True):
            u.x.array[:] = w.x.array
        return self.u


class DefiniteProblem(LinearProblem):
    """A linear problem whose reduced matrix is symmetric and positive definite."""

    _defaults = CHOLESKY

    def _set_operators(self) -> None:
        self._operator.matrix.setOption(PETSc.Mat.Option.SPD, True)
        super()._set_operators()


class KernelProblem(DefiniteProblem):
    """A definite problem whose matrix comes from the C kernel.

    The UFL form `a` is never compiled. Its coefficients are watched, to tell when to reassemble.

    Args:
        in_cells: Gives the bilinear form as it is now.
        load: Gives a local vector to add to L.
        arguments: Those of `LinearProblem`, as are the keywords.
    """

    def __init__(
        self,
        in_cells: Callable[[], CellForm],
        load: Callable[[], FloatArray],
        *arguments: Any,
        **keywords: Any,
    ) -> None:
        self._in_cells = in_cells
        self._load = load
        super().__init__(*arguments, **keywords)

    def _split_matrix(self, a: Blocks) -> tuple[Blocks, InCells]:
        in_cells = self._in_cells  # a lambda that held `self` would keep a dropped problem alive
        return [[None]], lambda size: in_cells().matrices(size)

    def _assemble_loads(self) -> list[FloatArray]:
        return [super()._assemble_loads()[0] + self.subspaces[0].assemble(self._load())]

    def _products(self) -> list[FloatArray]:
        return [self.subspaces[0].assemble(self._in_cells()(self._functions[0].x.array))]


def with_low_rank(problem: LinearProblem, term: LowRank | None) -> LinearProblem:
    """Add a term to the first block of a problem that is still to be assembled, and return it."""
    problem._operator.low_rank = term
    return problem


def _applied(form: ufl.Form | None, u: fem.Function) -> ufl.Form | int:
    """Return the linear form a(u, ·)."""
    return (
        ufl.replace(form, {form.arguments()[1]: u})
        if isinstance(form, ufl.Form) and not form.empty()
        else 0
    )


def _spaces_of(a: Blocks, loads: Sequence[ufl.Form | None]) -> list[fem.FunctionSpace]:
    """Return the one space on which each block's test and trial functions all lie."""
    if any(len(row) != len(a) for row in (*a, loads)):
        raise ValueError("`a` must be a square array of forms, with one form of `L` for each row.")
    found: list[dict[int, fem.FunctionSpace]] = [{} for _ in a]
    forms = [((i, j), form) for i, row in enumerate(a) for j, form in enumerate(row)]
    for blocks, form in (*forms, *(((i,), form) for i, form in enumerate(loads))):
        arguments = form.arguments() if isinstance(form, ufl.BaseForm) else ()
        if len(arguments) not in (0, len(blocks)):
            raise ValueError(
                "`a` must be bilinear and `L` linear. Split mixed forms with ufl.extract_blocks."
            )
        for block, argument in zip(blocks, arguments, strict=False):
            found[block][id(argument.ufl_function_space())] = argument.ufl_function_space()
    if any(len(spaces) != 1 for spaces in found):
        raise ValueError("Each block's test and trial functions must come from one space object.")
    return [spaces.popitem()[1] for spaces in found]
