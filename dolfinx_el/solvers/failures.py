"""Why a PETSc solve failed, and a second try where MUMPS only ran out of workspace."""

from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_el.solvers.options import Options

_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)  # values of MUMPS's INFOG(1)
_MEMORY_ERRORS = (-5, -7, -13, -19, *_WORKSPACE_ERRORS)
_WIDEST_MARGIN = 1600
SINGULAR = "The matrix is probably singular: check that the boundary conditions fix the solution."


def is_direct(ksp: PETSc.KSP) -> bool:
    """Return whether a solver does nothing but apply a complete factorisation."""
    return ksp.getType() == "preonly" and ksp.getPC().getType() in ("lu", "cholesky")


def has_failed(ksp: PETSc.KSP) -> bool:
    """Return whether a solve diverged, or stopped on a step length, as MINRES does in trouble."""
    return bool(ksp.reason < 0 or ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH)


def with_enough_workspace(ksp: PETSc.KSP, options: Options, solve: Callable[[], None]) -> None:
    """Call `solve` under the options, and again with a wider margin while MUMPS runs short."""
    while True:
        with options.applied():
            solve()
        if not widen_workspace(ksp, options):
            return
        operators = ksp.getOperators()
        ksp.getPC().reset()  # or PETSc would keep the failed factorisation
        ksp.setOperators(*operators)


def widen_workspace(ksp: PETSc.KSP, options: Options, prefix: str = "") -> bool:
    """If MUMPS ran short of workspace and may have more, put that in the options and say so."""
    if _mumps_error(ksp) not in _WORKSPACE_ERRORS:
        return False
    margin = ksp.getPC().getFactorMatrix().getMumpsIcntl(14)  # per cent over the analysis's guess
    options.settings[f"{prefix}mat_mumps_icntl_14"] = max(100, min(4 * margin, _WIDEST_MARGIN))
    return bool(margin < _WIDEST_MARGIN)


def explain(ksp: PETSc.KSP) -> str:
    """Return the cause of a failed linear solve, and its remedy."""
    if (error := _mumps_error(ksp)) in _MEMORY_ERRORS:
        return (
            f"MUMPS ran out of memory (INFOG(1) = {error}). Use more MPI ranks or an iterative "
            "method, or raise the options mat_mumps_icntl_14 and mat_mumps_icntl_23."
        )
    if error or is_direct(ksp):
        return f"The factorisation failed{f' (MUMPS error {error})' if error else ''}. {SINGULAR}"
    return (
        f"The {ksp.getType()} solver stopped with {reason_name(ksp)} after "
        f"{ksp.getIterationNumber()} iterations. Raise ksp_max_it, or use a direct solver."
    )


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Return PETSc's name for the reason why a solver stopped."""
    reason = solver.getConvergedReason()
    names = (name for name, value in vars(solver.ConvergedReason).items() if value == reason)
    return next(names, f"reason {reason}")


def _mumps_error(ksp: PETSc.KSP) -> int:
    pc = ksp.getPC()
    if not pc.getFailedReason() or pc.getType() not in ("lu", "cholesky"):
        return 0
    return (
        min(pc.getFactorMatrix().getMumpsInfog(1), 0) if pc.getFactorSolverType() == "mumps" else 0
    )
