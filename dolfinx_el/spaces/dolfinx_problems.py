"""Make DOLFINx's own problems refuse this package's spaces.

They would solve in the carrier, and give a wrong answer without a word. DOLFINx has no hook by
which a space could object, so their constructors are wrapped. Nothing else here changes DOLFINx.
"""

import functools
from collections.abc import Iterator
from typing import Any

import dolfinx.fem.petsc
import dolfinx.fem.problems
import ufl
from dolfinx import fem

from dolfinx_el.spaces.function_space import FunctionSpace, hides_carrier

# What a problem's destructor reads, even if its constructor has raised an error.
_DESTROYED = "_solver", "_snes", "_A", "_b", "_x", "_P_mat"


def guard_dolfinx_problems() -> None:
    """Wrap the constructor of each of DOLFINx's problems."""
    _guard(dolfinx.fem.petsc.LinearProblem, "LinearProblem")
    _guard(dolfinx.fem.problems.LinearProblem, "LinearProblem")
    _guard(dolfinx.fem.petsc.NonlinearProblem, "NonlinearProblem")
    _guard(dolfinx.fem.petsc.NewtonSolverNonlinearProblem, "NonlinearProblem")


def _guard(problem: Any, replacement: str) -> None:
    """Make a class refuse our spaces, and name the class of ours that replaces it."""
    construct = problem.__init__

    @functools.wraps(construct)
    def checked(self: object, *args: Any, **kwargs: Any) -> None:
        for space in _spaces_of_unknowns([*args, *kwargs.values()]):
            if isinstance(space, FunctionSpace) or hides_carrier(space.ufl_element()):
                vars(self).update(dict.fromkeys(_DESTROYED))
                raise TypeError(
                    f"DOLFINx's {problem.__name__} sees only the carrier of a dolfinx_el space, "
                    f"and would give wrong results. Use dolfinx_el.{replacement}, with conditions "
                    "from dolfinx_el.dirichletbc."
                )
        construct(self, *args, **kwargs)

    problem.__init__ = checked


def _spaces_of_unknowns(argument: object) -> Iterator[fem.FunctionSpace]:
    """Yield the spaces of the solution and of test and trial functions, but not of coefficients."""
    if isinstance(argument, list | tuple):
        for block in argument:
            yield from _spaces_of_unknowns(block)
    elif isinstance(argument, ufl.Form):
        yield from (function.ufl_function_space() for function in argument.arguments())
    elif isinstance(argument, fem.Function):
        yield argument.function_space
