"""PETSc options that hold for one solver, and only while it works."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

type Settings = Mapping[str, object]

_AMF = 2  # of MUMPS's orderings, the fastest on these matrices
_SCOTCH = 3
LU: Settings = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": _AMF,
    "mat_mumps_icntl_14": 60,  # room, in per cent, for delayed pivots and uneven ranks
    "mat_mumps_icntl_35": 2,  # store large fronts in low-rank blocks,
    "mat_mumps_cntl_7": 1e-16,  # but lose no digit
}
# SCOTCH takes several times as long to order, but its balanced tree lets ranks share the solves,
# better than METIS's does. If MUMPS was built without it, MUMPS chooses another ordering.
SHARED_LU: Settings = {**LU, "mat_mumps_icntl_7": _SCOTCH}
# PETSc's own LU, on one rank. It does not pivot, and a small pivot is no fault in some units.
OWN_LU: Settings = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd",
    "pc_factor_zeropivot": 0.0,
}
CHOLESKY: Settings = {**LU, "pc_type": "cholesky"}
# For [[A, Bᵀ], [B, 0]] with a definite A, which needs no pivoting if a constraint comes after its
# unknowns. On thin cells, MUMPS's own search for better pivots can turn a second into minutes.
SADDLE_POINT: Settings = {
    **CHOLESKY,
    "mat_mumps_icntl_6": 0,  # no matching of rows and columns,
    "mat_mumps_icntl_12": 1,  # no pairs in the ordering,
    "mat_mumps_cntl_1": 1e-8,  # and put off only a pivot that is as good as zero
}
_KRYLOV: Settings = {"ksp_type": "gmres", "ksp_rtol": 1e-10}
FACTORISATIONS = ("lu", "cholesky")
# Problems set these themselves, so a solver may come with them and have no use for them.
_OURS = {"snes_linesearch_type"}


class Options:
    """A solver's settings: the user's dictionary over the command line, and that over defaults.

    Attributes:
        is_default: Whether the user has left all the defaults as they are, and given no others.
        unread: The user's keys that PETSc has not yet looked up on this rank.
    """

    def __init__(self, prefix: str, defaults: Settings, chosen: Settings | None) -> None:
        if not prefix:
            raise ValueError("petsc_options_prefix cannot be empty. Give a name such as 'flow_'.")
        self.prefix = prefix
        database = PETSc.Options(prefix)
        self.settings = {key: value for key, value in defaults.items() if key not in database}
        chosen = {key.lstrip("-"): value for key, value in (chosen or {}).items()}
        self.is_default = not chosen and len(self.settings) == len(defaults)
        self.settings.update(chosen)
        self.unread = chosen.keys() - defaults.keys() - _OURS
        for inner in ("", "st_"):  # an eigensolver's linear solver has a prefix of its own
            key = f"{inner}pc_type"
            preconditioner = self.settings.get(key) or database.getString(key, "lu")
            if defaults.get(key) in FACTORISATIONS and preconditioner not in FACTORISATIONS:
                # The defaults are a direct solver's. Another preconditioner needs a Krylov method.
                linear = tuple(inner + kind for kind in ("ksp_", "pc_", "mat_"))
                for name in {name for name in defaults if name.startswith(linear)} - chosen.keys():
                    self.settings.pop(name, None)
                for name, value in _KRYLOV.items():
                    if inner + name not in database:
                        self.settings.setdefault(inner + name, value)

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
            if not isinstance(error.__cause__, Exception | None):
                raise error.__cause__ from None  # Ctrl-C in a callback is no failure to retry
            lines = str(error.__cause__ or error).splitlines()
            cause = "\n".join(line for line in lines if "() at " not in line)  # no call stack
            raise RuntimeError(f"PETSc failed. Check the petsc_options.\n{cause}") from error
        finally:
            self.unread = {key for key in self.unread if not database.used(self.prefix + key)}
            for key in self.settings:
                del database[key]
            for key, value in before.items():
                database[key] = value or None
