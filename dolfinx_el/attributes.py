"""A guard against assignments that look as if they change a problem, and would not."""

import functools
import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any

_FIXED = "_fixed_attributes"


def settable[Class: type](*live: str) -> Callable[[Class], Class]:
    """Return a class decorator under which only the named attributes can be given new values.

    The constructor's other arguments, and the other public attributes that it sets, are fixed once
    it returns. To assign another value to one raises AttributeError. Any other name stays free
    for the user's own notes.

    Args:
        live: The attributes that the class reads anew whenever it works.
    """

    def decorate(cls: Any) -> Any:
        construct, assign = cls.__init__, cls.__setattr__
        signature = inspect.signature(construct)
        remedy = f"Only {', '.join(live)} can be assigned. " if live else ""

        @functools.wraps(construct)
        def construct_and_fix(self: Any, *args: Any, **kwargs: Any) -> None:
            vars(self).pop(_FIXED, None)
            earlier = set(vars(self))  # which a subclass has set
            construct(self, *args, **kwargs)
            given = signature.bind(self, *args, **kwargs)
            given.apply_defaults()
            values = dict(list(given.arguments.items())[1:])
            values |= {name: value for name, value in vars(self).items() if name not in earlier}
            vars(self)[_FIXED] = {
                name: list(value) if isinstance(value, list) else value
                for name, value in values.items()
                if name not in live and not name.startswith("_")
            }

        def assign_unless_fixed(self: Any, name: str, value: object) -> None:
            if not _is_same(value, vars(self).get(_FIXED, {}).get(name, value)):
                raise AttributeError(
                    f"`{name}` is fixed when a {cls.__name__} is made, so a new value would have "
                    f"no effect. {remedy}Make a new problem, or change a condition's `value` or a "
                    "Constant in place."
                )
            assign(self, name, value)

        cls.__init__ = construct_and_fix
        cls.__setattr__ = assign_unless_fixed
        return cls

    return decorate


def _is_same(new: object, old: object) -> bool:
    """Compare plain values by equality and all else, such as arrays and forms, by identity."""
    if new is old:
        return True
    if isinstance(new, list | tuple) and isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(_is_same, new, old))
    if isinstance(new, dict) and isinstance(old, dict):
        return new.keys() == old.keys() and all(_is_same(new[key], old[key]) for key in new)
    plain = isinstance(new, str | Number) and isinstance(old, str | Number)
    return plain and new == old
