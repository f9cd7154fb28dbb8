"""What linear and nonlinear problems share: subspaces, reduced matrices, residuals, pressures."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.geometry.periodic import Periodic
from dolfinx_el.parallel import anywhere, warn, warn_if_ranks_differ
from dolfinx_el.solvers.assembly.reduced import Blocks, InCells, ReducedBlocks, Unknowns
from dolfinx_el.solvers.inverse import Inverse
from dolfinx_el.solvers.petsc.failures import is_direct
from dolfinx_el.solvers.petsc.garbage import collect_and_watch
from dolfinx_el.solvers.pressure_nullspace import PressureNullspace
from dolfinx_el.solvers.pressure_warnings import check_conditions, check_pair, check_pins
from dolfinx_el.spaces.conditions import DirichletBC
from dolfinx_el.spaces.create import Condition, create_subspaces
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace


class System:
    """Equations for functions u₀ + P x, one in each block, where u₀ meets the conditions.

    Attributes:
        subspaces: The subspace of each block.
    """

    _inverse: Inverse

    def __init__(
        self,
        functions: Sequence[fem.Function],
        a: Blocks,
        preconditioner: Blocks | None,
        bcs: Sequence[Condition] | None,
        kind: str | Sequence[Sequence[str]] | None,
        divergence_free: bool,
        form_options: dict[str, Any],
        in_cells: InCells | None = None,
    ) -> None:
        self._functions = functions
        self._comm = functions[0].function_space.mesh.comm
        collect_and_watch(self, functions[0].function_space.mesh)
        spaces = [u.function_space for u in functions]
        if isinstance(bcs, DirichletBC | fem.DirichletBC | Periodic):
            raise TypeError("`bcs` must be a list, as in bcs=[bc].")
        self.subspaces = create_subspaces(spaces, list(bcs or ()), divergence_free)
        for subspace in self.subspaces:
            check_conditions(subspace)
        forms = [form for row in a for form in row if isinstance(form, ufl.Form)]
        if any(isinstance(bc, Periodic) for bc in bcs or ()) and any(
            form.integrals_by_type("interior_facet") for form in forms
        ):
            warn(
                self._comm,
                "DOLFINx has no dS across a Periodic condition's facets, so the forms' dS terms "
                "are missing there. The ready-made Navier–Stokes problems supply theirs.",
            )
        nested = kind == "nest" or not isinstance(kind, str | None)
        self._operator = ReducedBlocks(a, self.subspaces, nested, in_cells, **form_options)
        check_pair(self._operator, self.subspaces)
        self._preconditioner = None
        if preconditioner is not None:
            self._preconditioner = ReducedBlocks(
                preconditioner, self.subspaces, nested, **form_options
            )
        self._unknowns = Unknowns(self.subspaces)
        self._nullspaces = PressureNullspace.find(self.subspaces)
        self._b, self._x = self._unknowns.create_vector(), self._unknowns.create_vector()
        self._constants = constants_of(a)
        self._imbalance: FloatArray | None = None  # what the last solve left to the pressure

    @property
    def A(self) -> PETSc.Mat:
        """The reduced matrix, as last assembled."""
        raise NotImplementedError

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The reduced matrix of the preconditioner's forms, as last assembled."""
        return self._preconditioner.matrix if self._preconditioner and self.A else None

    @property
    def b(self) -> PETSc.Vec:
        """The reduced right-hand side, or residual."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The unknowns of the last solve."""
        return self._x

    def pressure(self) -> fem.Function:
        """Return the pressure of the last solve in the divergence-free basis.

        It is the p for which the first equation holds with −(p, div v) added to its left side,
        for all v. It has mean zero unless a part of the boundary is open.
        """
        velocities = self.subspaces[0]
        if not isinstance(velocities, DivergenceFreeSubspace):
            raise ValueError("Only a problem made with divergence_free=True recovers a pressure.")
        residual = self._residuals()[0] if self._imbalance is None else self._imbalance
        p = fem.Function(velocities.space.pressures, name="pressure")
        velocities.recover_pressure(residual, p)
        return p

    def _residuals(self) -> list[FloatArray]:
        """Return each block's residual on its carrier, at the current functions."""
        raise NotImplementedError

    def _reduce(self, residuals: list[FloatArray], out: PETSc.Vec, check: bool = False) -> None:
        for nullspace in self._nullspaces:
            nullspace.make_solvable(residuals[nullspace.block], check)
        self._unknowns.reduce(residuals, out)

    def _assemble_matrices(self, ksp: PETSc.KSP) -> None:
        self._operator.assemble_blocks()
        for nullspace in self._nullspaces:
            nullspace.inspect(self._operator.blocks, pin=is_direct(ksp))
        self._operator.join()
        if self._preconditioner:
            self._preconditioner.assemble_blocks()
            self._preconditioner.join()

    def _probe_constraint(self) -> None:
        """Find out whether each pressure's equation is plain div u = 0. No function changes."""
        for nullspace in filter(lambda nullspace: nullspace.active, self._nullspaces):
            saved = [u.x.array.copy() for u in self._functions]

            def residual_of(
                velocity: FloatArray, nullspace: PressureNullspace = nullspace
            ) -> FloatArray:
                for block, u in enumerate(self._functions):
                    u.x.array[:] = velocity if block == nullspace.velocity_block else 0
                return self._residuals()[nullspace.block]

            nullspace.probe(residual_of)
            for u, values in zip(self._functions, saved, strict=True):
                u.x.array[:] = values

    def _name_fields(self, ksp: PETSc.KSP, functions: Sequence[fem.Function]) -> None:
        """Tell a field-split preconditioner the blocks, under the names that DOLFINx gives them."""
        if len(functions) > 1 and ksp.getPC().getType() == "fieldsplit":
            rows = np.arange(*self._x.getOwnershipRange(), dtype=PETSc.IntType)
            for i, (u, part) in enumerate(zip(functions, self._unknowns.split(rows), strict=True)):
                indices = PETSc.IS().createGeneral(part, self._comm)
                ksp.getPC().setFieldSplitIS((f"{i}" if u.name == "f" else f"{u.name}_{i}", indices))

    def _read_conditions(self) -> None:
        """Read the conditions' values. A velocity's fluxes must balance if it has no divergence."""
        balanced = {
            nullspace.velocity_block
            for nullspace in self._nullspaces
            if nullspace.is_incompressible
        }
        for block, subspace in enumerate(self.subspaces):
            subspace.update(incompressible=block in balanced)

    def _impose_constraints(self) -> None:
        for subspace, u in zip(self.subspaces, self._functions, strict=True):
            subspace.impose_constraints(u)

    def _finish(self) -> None:
        """Clear the round-off that the updates left in the constraints, and fix the levels.

        Every solve ends here, so this also keeps what `pressure` needs, and gives the warnings.
        """
        if anywhere(self._comm, [not np.isfinite(u.x.array).all() for u in self._functions]):
            raise RuntimeError(
                "The solution is not finite. Check the forms' data for NaN or overflow."
            )
        if isinstance(self.subspaces[0], DivergenceFreeSubspace):
            # Now, before a coefficient can change, and before round-off is led through tiny cells.
            self._imbalance = self._residuals()[0]
        self._impose_constraints()
        for nullspace in self._nullspaces:
            nullspace.remove_mean(self._functions[nullspace.block])
        check_pins(self._operator, self.subspaces, self._functions, self._residuals)
        values = [constant.value for constant in self._constants]
        warn_if_ranks_differ(self._comm, "A Constant of the forms", values)


def last_inverse(system: System) -> Inverse:
    """Return the inverse of a system's matrix, as it was last assembled."""
    return system._inverse


def constants_of(forms: Blocks) -> list[fem.Constant]:
    """Return the Constants in an array of forms."""
    return [c for row in forms for f in row if isinstance(f, ufl.Form) for c in f.constants()]


def as_blocks(forms: Any, rank: int) -> Any:
    """Return one form or function as a block vector (rank 1) or block matrix (rank 2) of one."""
    if forms is None or isinstance(forms, Sequence):
        return forms
    return [forms] if rank == 1 else [[forms]]
