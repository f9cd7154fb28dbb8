"""Users' functions of (x, t), as functions of x at one instant."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from weakref import WeakKeyDictionary

from ufl.core.expr import Expr

from dolfinx_el.spaces.data import Data

type _Function = Callable[..., object]
type _Call = Callable[[_Function, object, float], object]  # calls a function with x and the time

_NAMES = ("t", "time")
# Every time step asks again, and to read a signature takes longer than to call most functions.
_calls: WeakKeyDictionary[_Function, _Call | None] = WeakKeyDictionary()


def at_time(data: Data, t: float | None, name: str) -> Data:
    """Return data as it is at time t, which is None in a steady problem.

    A function takes the time as its second argument if that has no default, or else as the
    argument named t or time.

    Raises:
        TypeError: If a function cannot be called in any of these ways.
    """
    if not callable(data) or isinstance(data, Expr):
        return data
    if t is None:
        _call_with_time(data, name, is_steady=True)
        return data
    try:
        call = _calls[data]
    except (KeyError, TypeError):  # the latter if the function cannot be a weak key
        call = _call_with_time(data, name, is_steady=False)
        with suppress(TypeError):
            _calls[data] = call
    return (lambda x: call(data, x, t)) if call else data


def _call_with_time(function: _Function, name: str, is_steady: bool) -> _Call | None:
    """Return how to give a function the time, if at all. Raise TypeError if no call would work."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions need not have one
        return None
    parameters = list(signature.parameters.values())
    bound = function.keywords if isinstance(function, functools.partial) else {}
    clock = next(
        (p for i, p in enumerate(parameters) if i and p.name not in bound and _is_time(p, i)), None
    )
    call: _Call | None = None
    if clock and not is_steady:
        is_second = clock is parameters[1] and clock.kind <= clock.POSITIONAL_OR_KEYWORD
        keyword = clock.name
        call = (lambda f, x, t: f(x, t)) if is_second else (lambda f, x, t: f(x, **{keyword: t}))
    try:
        if call:
            call(signature.bind, "x", 0.0)
        else:
            signature.bind("x")
        is_usable = not (clock and clock.name == "x" and parameters[0].name in _NAMES)
    except TypeError:
        is_usable = False
    if not is_usable:
        usable = (
            "A steady problem has no time, and calls it as f(x)"
            if is_steady
            else "Write it as f(x) or f(x, t), or name the time `t` or `time`, as in f(x, *, t)"
        )
        raise TypeError(
            f"{name} is a function of {signature}. {usable}. Other arguments need defaults."
        )
    return call


def _is_time(parameter: inspect.Parameter, position: int) -> bool:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return False
    is_second = position == 1 and parameter.kind != parameter.KEYWORD_ONLY
    if parameter.default is parameter.empty:
        return is_second or parameter.name in _NAMES
    # A default that is no number, as in `time=constant`, is an object that the function keeps.
    is_placeholder = isinstance(parameter.default, Real | None)
    return (is_second and parameter.name == "t") or (parameter.name in _NAMES and is_placeholder)
