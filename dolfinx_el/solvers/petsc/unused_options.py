"""Tells PETSc options that are misspelt from those that a solver merely has no use for."""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx_el.parallel import warn
from dolfinx_el.solvers.petsc.options import FACTORISATIONS, Options

_SCRATCH = "dolfinx_el_spelling_"


def warn_of_misspelt(options: Options, solvers: Sequence[PETSc.KSP]) -> None:
    """Name, once, the chosen options that no rank has read. Call it after a whole solve.

    Args:
        options: The settings under which the solve ran.
        solvers: Its linear solver, and then those inside the preconditioner.
    """
    comm = solvers[0].comm.tompi4py()
    unread = options.unread
    options.unread = set()
    suspects = {
        key for key in unread if not any(_is_idle(options, key, solver) for solver in solvers)
    }
    if names := sorted(set.intersection(*comm.allgather(suspects))):
        warn(
            comm,
            f"PETSc did not use the petsc_options {', '.join(map(repr, names))}. Check the "
            "spelling, and that each belongs to this solver. Give them without the prefix "
            f"{options.prefix!r}, and with 'st_' for an eigenproblem's linear solver.",
        )


def _is_idle(options: Options, key: str, ksp: PETSc.KSP) -> bool:
    """Return whether a solver would take an option if it were of another type, or larger."""
    prefix = ksp.getOptionsPrefix() or ""
    pc = ksp.getPC()
    if not (options.prefix + key).startswith(prefix):
        return False
    name = (options.prefix + key).removeprefix(prefix)
    factorises = pc.getType() in (*FACTORISATIONS, "ilu", "icc")
    idle = [
        *_other_types("ksp", PETSc.KSP.Type, ksp.getType()),
        *_other_types("pc", PETSc.PC.Type, pc.getType()),
        *_other_types("mat", PETSc.Mat.SolverType, pc.getFactorSolverType() if factorises else ""),
    ]
    if not factorises:
        idle.append("pc_factor_")
    if pc.getType() == "gamg" and pc.getMGLevels() < 2:
        idle.append("mg_")
    return name.startswith(tuple(idle)) or _krylov_method_reads(name, options.settings[key])


def _other_types(kind: str, types: type, chosen: str) -> list[str]:
    return [f"{kind}_{t}_" for key, t in vars(types).items() if key.isupper() and t != chosen]


def _krylov_method_reads(name: str, value: object) -> bool:
    """Offer an option to GMRES, since a direct solver does not even read the tolerances."""
    if not name.startswith("ksp_"):
        return False
    trial = Options(_SCRATCH, {}, {name: value})
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix(_SCRATCH)
    with trial.applied():
        ksp.setFromOptions()
    ksp.destroy()
    return not trial.unread
