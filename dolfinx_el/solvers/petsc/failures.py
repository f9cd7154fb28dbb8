"""Why a PETSc solve failed, a fresh start after it, and more workspace where MUMPS ran short."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.petsc.options import FACTORISATIONS, Options
from dolfinx_el.solvers.petsc.unused_options import warn_of_misspelt

SINGULAR = (
    "The matrix is probably singular: check that the boundary conditions fix the solution, and "
    "that no cells are extremely stretched."
)
_WIDEST_MARGIN = 1600
# Values of MUMPS's INFOG(1). These mean that it needs more room than its analysis had guessed:
_WORKSPACE_ERRORS = (-8, -9, -17, -20, -11, -12, -14, -15)  # four to factorise, four to solve
_ADVICE = {
    _WORKSPACE_ERRORS: (
        "MUMPS ran out of memory in its workspace. Raise the option mat_mumps_icntl_14, and "
        "mat_mumps_icntl_23 if it is set, or use an iterative method."
    ),
    (-5, -7, -13): (
        "MUMPS ran out of memory: the system would give it no more. Use more machines, a coarser "
        "mesh or an iterative method, or keep the factors on disk with mat_mumps_icntl_22 = 1 and "
        "mat_mumps_icntl_35 = 0. The second turns off the low-rank blocks, which stay in memory."
    ),
    (-19,): "MUMPS ran out of memory under the option mat_mumps_icntl_23. Raise or remove it.",
    (-6, -10): f"The factorisation failed. {SINGULAR}",
    (-40,): "The matrix is not positive definite. Check the coefficients' signs, or use LU.",
}


def applies_once(ksp: PETSc.KSP) -> bool:
    """Return whether a solver does nothing but apply its preconditioner."""
    return ksp.getType() in ("preonly", "none")


def is_direct(ksp: PETSc.KSP) -> bool:
    """Return whether a solver does nothing but apply a complete factorisation."""
    return applies_once(ksp) and ksp.getPC().getType() in FACTORISATIONS


def has_failed(ksp: PETSc.KSP) -> bool:
    """Return whether a solve diverged, or stopped on a step length, as MINRES does in trouble."""
    return bool(ksp.reason < 0 or ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH)


def with_enough_workspace(ksp: PETSc.KSP, options: Options, solve: Callable[[], None]) -> None:
    """Call `solve` under the options, and again with a wider margin while MUMPS runs short.

    What an earlier failure left in the solver is cleared first. The caller checks the solver's
    reason afterwards, so PETSc is told not to raise: it would leave its vectors locked.
    """
    ksp.setErrorIfNotConverged(False)
    while True:
        _forget_failures(ksp)
        try:
            with options.applied():
                solve()
        except RuntimeError as error:  # as PETSc always does in MUMPS's solution phase
            if "MUMPS error" not in str(error):
                ksp.setAttr("interrupted", True)  # perhaps in a set-up, which is then half done
                raise
            _note_failures(ksp)
            if not _widen_workspace(ksp, options):
                raise RuntimeError(f"The linear solve failed. {explain(ksp)}") from error
        else:
            if not _widen_workspace(ksp, options):
                break
    if ksp.reason not in (0, PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED):
        warn_of_misspelt(options, list(_solvers(ksp)))


def solve_or_explain(ksp: PETSc.KSP, options: Options, solve: Callable[[], None]) -> None:
    """Call `solve` with enough workspace, and raise RuntimeError if the solver has failed."""
    with_enough_workspace(ksp, options, solve)
    if has_failed(ksp):
        raise RuntimeError(f"The linear solve failed. {explain(ksp)}")


def explain(ksp: PETSc.KSP) -> str:
    """Return the cause of a failed linear solve, and its remedy."""
    if error := _mumps_error(ksp):
        other = "MUMPS failed. Look the code up in its manual, and check the mat_mumps options."
        advice = next((text for codes, text in _ADVICE.items() if error in codes), other)
        return f"{advice} (MUMPS's INFOG(1) = {error})"
    if is_direct(ksp):
        return f"The factorisation failed. {explain_inexact(ksp)}"
    if ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        return (
            f"The {ksp.getPC().getType()} preconditioner failed, as on a zero diagonal entry or a "
            "singular block. Choose another pc_type, or use a direct solver."
        )
    remedy = "Check the matrix for zero rows and bad coefficients, choose another ksp_type"
    if reason_name(ksp) in ("DIVERGED_MAX_IT", "DIVERGED_ITS"):
        remedy = "Raise ksp_max_it"
    return (
        f"The {ksp.getType()} solver stopped with {reason_name(ksp)} after "
        f"{ksp.getIterationNumber()} iterations. {remedy}, or use a direct solver."
    )


def explain_newton(snes: PETSc.SNES, residuals: Iterable[float]) -> str:
    """Return the cause of a failed nonlinear solve, its residuals' norms, and the remedy."""
    if snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        remedy = explain(snes.getKSP())
    else:
        remedy = (
            "Try a better initial guess, continuation in a parameter of the problem, a finer mesh, "
            "or other snes_max_it and snes_linesearch_type options."
        )
    history = ", ".join(f"{norm:.2e}" for norm in residuals)
    return (
        f"Newton's method failed with {reason_name(snes)}. Residual history: [{history}]. {remedy}"
    )


def explain_inexact(ksp: PETSc.KSP) -> str:
    """Return why a solver may not have inverted its matrix, and the remedy."""
    matrix, factorised = ksp.getOperators()
    pc = ksp.getPC()
    if not is_direct(ksp):
        return "Use a Krylov method with a tight ksp_rtol and another pc_type, or a direct solver."
    if matrix != factorised:
        return "The solver factorises `P`, not the matrix. Set a ksp_type such as 'gmres'."
    if pc.getFactorSolverType() != "mumps":
        return (
            f"The {pc.getFactorSolverType()} factorisation may have met a zero pivot: try "
            f"pc_factor_mat_solver_type 'mumps'. If that fails too: {SINGULAR}"
        )
    if pc.getType() == "cholesky" and not matrix.isSymmetricKnown()[1]:
        return f"{SINGULAR} If it is not symmetric, use pc_type 'lu' instead of 'cholesky'."
    return SINGULAR


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Return PETSc's name for the reason why a solver stopped."""
    reason = solver.getConvergedReason()
    names = (name for name, value in vars(solver.ConvergedReason).items() if value == reason)
    return next(names, f"reason {reason}")


def _forget_failures(ksp: PETSc.KSP) -> None:
    """Drop what a failed solve has set up.

    PETSc does not factorise again while an error code stands, and GAMG would keep the levels that
    it built from the bad matrix.
    """
    diverged = ksp.reason < 0 or ksp.getAttr("interrupted")
    ksp.setAttr("interrupted", None)
    for inner in list(_solvers(ksp))[::-1]:
        pc = inner.getPC()
        failed = anywhere(inner.comm.tompi4py(), pc.getFailedReason())
        factorises = pc.getType() in (*FACTORISATIONS, "ilu", "icc")
        if failed if factorises else diverged and pc.getType() == "gamg":
            operators = inner.getOperators()
            (pc if applies_once(inner) else inner).reset()  # a work vector may be left locked
            inner.setOperators(*operators)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def _widen_workspace(ksp: PETSc.KSP, options: Options) -> bool:
    """If MUMPS ran short of workspace and may have more, put that in the options and say so."""
    short = [
        (pc.getOptionsPrefix(), pc.getFactorMatrix().getMumpsIcntl(14))  # per cent over the guess
        for pc in (inner.getPC() for inner in _solvers(ksp))
        if _infog(pc) in _WORKSPACE_ERRORS
    ]
    short = ksp.comm.tompi4py().allreduce([entry for entry in short if entry[1] < _WIDEST_MARGIN])
    widened = False
    for prefix, margin in short:
        key = f"{prefix.removeprefix(options.prefix)}mat_mumps_icntl_14"
        wider = max(100, min(4 * margin, _WIDEST_MARGIN))
        widened |= options.settings.get(key) != wider
        options.settings[key] = wider
    return widened


def _mumps_error(ksp: PETSc.KSP) -> int:
    return ksp.comm.tompi4py().allreduce(min(_infog(k.getPC()) for k in _solvers(ksp)), MPI.MIN)


def _infog(pc: PETSc.PC) -> int:
    """Return the error code of a MUMPS factorisation that has failed, or else 0."""
    if not (pc.getFailedReason() and _is_mumps(pc)):
        return 0
    return min(pc.getFactorMatrix().getMumpsInfog(1), 0)


def _note_failures(ksp: PETSc.KSP) -> None:
    """Mark the factorisations that have failed, which PETSc does not do when it raises."""
    for pc in filter(_is_mumps, (inner.getPC() for inner in _solvers(ksp))):
        factor = pc.getFactorMatrix()
        factor.setOptionsPrefix(pc.getOptionsPrefix())  # one made just now would have none
        # Until MUMPS starts, reading INFOG crashes, and ICNTL(27) lacks its default.
        if factor.getMumpsIcntl(27) and factor.getMumpsInfog(1) < 0:
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_OTHER)


def _is_mumps(pc: PETSc.PC) -> bool:
    return bool(pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps")


def _solvers(ksp: PETSc.KSP) -> Iterator[PETSc.KSP]:
    """Yield a solver, and those inside its preconditioner that have been set up."""
    yield ksp
    pc = ksp.getPC()
    parts = []
    with suppress(PETSc.Error):
        match pc.getType():
            case "fieldsplit":
                parts = pc.getFieldSplitSubKSP()
            case "bjacobi":
                parts = pc.getBJacobiSubKSP()
            case "asm":
                parts = pc.getASMSubKSP()
            case "mg" | "gamg" if pc.getMGLevels():
                parts = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
    for part in parts:
        yield from _solvers(part)
