"""Users' functions of (x, t), as functions of x at one instant."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Literal
from weakref import WeakKeyDictionary

from ufl.core.expr import Expr

from dolfinx_el.spaces.data import Data

type _Place = str | Literal[1] | None  # of the time: a keyword, the second argument, or nowhere

_NAMES = ("t", "time")
# Every time step asks again, and to read a signature takes longer than to call most functions.
_places: WeakKeyDictionary[Callable[..., object], _Place] = WeakKeyDictionary()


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
        _place_of_time(data, name, is_steady=True)
        return data
    try:
        place = _places[data]
    except (KeyError, TypeError):  # the latter if the function cannot be a weak key
        place = _place_of_time(data, name, is_steady=False)
        with suppress(TypeError):
            _places[data] = place
    if place is None:
        return data
    return (lambda x: data(x, t)) if place == 1 else (lambda x: data(x, **{place: t}))


def _place_of_time(function: Callable[..., object], name: str, is_steady: bool) -> _Place:
    """Return how a function is to be given the time, or raise TypeError if it cannot be called."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions need not have one
        return None
    parameters = list(signature.parameters.values())
    bound = function.keywords if isinstance(function, functools.partial) else {}
    clock = next(
        (p for i, p in enumerate(parameters) if i and p.name not in bound and _is_time(p, i)), None
    )
    place: _Place = None
    if clock and not is_steady:
        is_second = clock is parameters[1] and clock.kind <= clock.POSITIONAL_OR_KEYWORD
        place = 1 if is_second else clock.name
    try:
        signature.bind("x", *["t"] * (place == 1), **{place: "t"} if isinstance(place, str) else {})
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
    return place


def _is_time(parameter: inspect.Parameter, position: int) -> bool:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return False
    is_second = position == 1 and parameter.kind != parameter.KEYWORD_ONLY
    if parameter.default is parameter.empty:
        return is_second or parameter.name in _NAMES
    # A default that is no number, as in `time=constant`, is an object that the function keeps.
    is_placeholder = isinstance(parameter.default, Real | None)
    return (is_second and parameter.name == "t") or (parameter.name in _NAMES and is_placeholder)
