"""Users' functions of (x, t), as functions of x at one instant."""

import functools
import inspect
from numbers import Real

from ufl.core.expr import Expr

from dolfinx_el.spaces.data import Data

_NAMES = ("t", "time")


def at_time(data: Data, t: float | None, name: str) -> Data:
    """Return data as it is at time t, which is None in a steady problem.

    A function takes the time as its second argument if that has no default, or else as the
    argument named t or time.

    Raises:
        TypeError: If a function cannot be called in any of these ways.
    """
    if not callable(data) or isinstance(data, Expr):
        return data
    try:
        signature = inspect.signature(data)
    except ValueError:  # compiled functions need not have one
        return data
    parameters = list(signature.parameters.values())
    bound = data.keywords if isinstance(data, functools.partial) else {}
    clock = next(
        (p for i, p in enumerate(parameters) if i and p.name not in bound and _is_time(p, i)), None
    )
    arguments, keywords = [], {}
    if clock and t is not None:
        if clock is parameters[1] and clock.kind <= clock.POSITIONAL_OR_KEYWORD:
            arguments = [t]
        else:
            keywords = {clock.name: t}
    try:
        signature.bind("x", *arguments, **keywords)
        is_usable = not (clock and clock.name == "x" and parameters[0].name in _NAMES)
    except TypeError:
        is_usable = False
    if not is_usable:
        usable = (
            "A steady problem has no time, and calls it as f(x)"
            if t is None
            else "Write it as f(x) or f(x, t), or name the time `t` or `time`, as in f(x, *, t)"
        )
        raise TypeError(
            f"{name} is a function of {signature}. {usable}. Other arguments need defaults."
        )
    return (lambda x: data(x, *arguments, **keywords)) if arguments or keywords else data


def _is_time(parameter: inspect.Parameter, position: int) -> bool:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return False
    is_second = position == 1 and parameter.kind != parameter.KEYWORD_ONLY
    if parameter.default is parameter.empty:
        return is_second or parameter.name in _NAMES
    # A default that is no number, as in `time=constant`, is an object that the function keeps.
    is_placeholder = isinstance(parameter.default, Real | None)
    return (is_second and parameter.name == "t") or (parameter.name in _NAMES and is_placeholder)
