"""The steps of a run in time or along a branch, as a generator that warns if it is never used."""

import warnings
from collections.abc import Generator
from typing import Any


class Run[Item](Generator[Item]):
    """Steps that are taken as they are iterated over.

    Args:
        steps: The steps.
        name: The call that has made them, for the warning.
        item: The variables of the loop that the warning advises.
        call: What that loop runs over.
        is_needed: Whether there is any step to take.
    """

    def __init__(
        self, steps: Generator[Item], name: str, item: str, call: str, is_needed: bool = True
    ) -> None:
        self._steps = steps
        self._is_unused = is_needed
        self._advice = (
            f"{name} takes steps only while it is iterated over. Write "
            f"`for {item} in {call}: ...`, or `list({call})`."
        )

    def send(self, value: None) -> Item:
        """Take a step, and return what it gives."""
        self._is_unused = False
        return self._steps.send(value)

    def __next__(self) -> Item:
        return self.send(None)  # the inherited method would stand between a warning and the user

    def throw(self, *error: Any) -> Item:  # type: ignore[override]
        """Raise an error within the run, as `close` does."""
        self._is_unused = False
        return self._steps.throw(*error)

    def __repr__(self) -> str:
        return f"<{self._advice}>"

    def __del__(self) -> None:
        if self._is_unused:
            warnings.warn(f"No step was taken: {self._advice}", RuntimeWarning, stacklevel=2)
