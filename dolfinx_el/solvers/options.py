"""PETSc options that hold for one solver, and only while it works."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

type Settings = Mapping[str, object]

_AMF = 2  # of MUMPS's orderings, the fastest on these matrices
LU: Settings = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": _AMF,
    "mat_mumps_icntl_14": 60,  # room, in per cent, for delayed pivots and uneven ranks
    "mat_mumps_icntl_35": 2,  # store large fronts in low-rank blocks,
    "mat_mumps_cntl_7": 1e-16,  # but lose no digit
}
CHOLESKY: Settings = {**LU, "pc_type": "cholesky"}


class Options:
    """A solver's settings: the user's dictionary over the command line, and that over defaults."""

    def __init__(self, prefix: str, defaults: Settings, chosen: Settings | None) -> None:
        if not prefix:
            raise ValueError("petsc_options_prefix cannot be empty. Give a name such as 'flow_'.")
        self.prefix, database = prefix, PETSc.Options(prefix)
        self.settings = {key: value for key, value in defaults.items() if key not in database}
        self.settings.update({key.lstrip("-"): value for key, value in (chosen or {}).items()})
        preconditioner = self.settings.get("pc_type") or database.getString("pc_type", "lu")
        if defaults.get("ksp_type") == "preonly" and preconditioner not in ("lu", "cholesky"):
            # The defaults are a direct solver's. Another preconditioner needs a Krylov method.
            for key in LU.keys() - (chosen or {}).keys():
                self.settings.pop(key, None)
            if "ksp_rtol" not in database:
                self.settings.setdefault("ksp_rtol", 1e-10)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the settings into PETSc's database, which solvers also read as they set up."""
        database = PETSc.Options(self.prefix)
        before = {key: database.getString(key) for key in self.settings if key in database}
        for key, value in self.settings.items():
            database[key] = value
        try:
            yield
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
            raise RuntimeError(
                f"PETSc failed. Check the petsc_options.\n{error.__cause__ or error}"
            ) from error
        finally:
            for key in self.settings:
                del database[key]
            for key, value in before.items():
                database[key] = value or None
