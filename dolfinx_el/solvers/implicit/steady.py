"""The solver for R(x) = 0: Newton's method, on one field at a time as far as that will do."""

from contextlib import suppress

from petsc4py import PETSc

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import anywhere
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.solvers.implicit.newton import Newton
from dolfinx_el.solvers.implicit.stage import ConvergenceError, Stage
from dolfinx_el.solvers.petsc.options import Settings


class SteadySolver:
    """Solves for the fields in turn if none acts on an earlier one, and otherwise all together.

    The arguments are those of `Newton`. The `defaults` hold for any system with the first field.

    Attributes:
        newtons: The solvers of those systems.
    """

    def __init__(
        self, equations: Equations, prefix: str, settings: Settings | None, defaults: Settings
    ) -> None:
        self._equations = equations
        self._options = prefix, settings
        self._defaults = defaults
        self._is_coupled = _is_coupled(equations)
        self.newtons = (
            [Newton(equations, *self._options, defaults)] if self._is_coupled else self._by_field()
        )

    @property
    def snes(self) -> PETSc.SNES:
        """The nonlinear solver of the system that has the first field."""
        return self.newtons[0].solver

    def fits(self) -> bool:
        """Return whether the fields still act on each other as they did when this was made."""
        return self._is_coupled == _is_coupled(self._equations)

    def solve(self) -> FloatArray:
        """Solve from the functions' values, and leave the solution there.

        Returns:
            The first field's residual, as a local vector.

        Raises:
            RuntimeError: If that fails. After any error, the functions have their values back.
            ValueError: If the data is unusable at the solution, as a negative diffusivity is.
        """
        equations = self._equations
        guess = equations.values()
        try:
            if self._is_coupled and not anywhere(equations.comm, equations.split(guess)[0]):
                # A fluid at rest would not keep a good guess of the scalars from being lost.
                for newton in self._by_field():
                    with suppress(ConvergenceError):
                        _solve(newton)
            residuals = [_solve(newton) for newton in self.newtons]
            equations.require_usable(equations.values())
        except (RuntimeError, ValueError):
            equations.assign(guess)
            raise
        return residuals[0]

    def _by_field(self) -> list[Newton]:
        fields = self._equations.fields
        systems = [Equations([field]) for field in fields] if fields[1:] else [self._equations]
        first, *scalars = systems
        newtons = [Newton(first, *self._options, self._defaults)]
        return newtons + [Newton(scalar, *self._options) for scalar in scalars]


def _solve(newton: Newton) -> FloatArray:
    """Solve one system, and return the residual of its first field."""
    equations = newton.equations
    x = equations.values()
    try:
        x, residual = newton.solve(Stage(equations), x)
        x = equations.constrained(x)  # to clear the round-off that the steps have left
    except ConvergenceError as error:
        names = " and ".join(repr(field.function.name) for field in equations.fields)
        raise ConvergenceError(f"The solve for {names} failed. {error}") from error
    finally:
        equations.assign(x)
    return equations.split(residual)[0]


def _is_coupled(equations: Equations) -> bool:
    count = len(equations.fields)
    return any(equations.depends(i, j) for i in range(count) for j in range(i + 1, count))
