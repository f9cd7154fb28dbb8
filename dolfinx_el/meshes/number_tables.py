"""Tables of numbers in text or binary files. Each count is checked against the data before use."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.meshes.messages import damaged

# Adjacent numbers in a row: their kind and how many. The kinds are "real", "int", "size" (C's
# size_t) and "key", an int on which the row's layout depends.
type Field = tuple[str, int]


def parse(text: bytes, what: str, dtype: type = np.float64) -> np.ndarray:
    """Return the numbers of a text, which holds nothing else but white space."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        with warnings.catch_warnings(action="error"):  # Older versions of NumPy only warn.
            return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning) as error:
        if (standard := re.sub(rb"(?<=[\d.])[dD](?=[-+]?\d)", b"e", text)) != text:
            return parse(standard, what, dtype)  # Fortran writes 4.0 as 0.4D+01.
        number = rb"\d+" if dtype is not np.float64 else rb"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
        found = re.search(rb"(?<!\S)(?![-+]?(?>%b)(?!\S))\S{1,20}" % number, text)
        word = found[0].decode(errors="replace") if found else "text"
        raise damaged(f"among the numbers of its {what} stands {word!r}") from error


def parse_lines(text: bytes, what: str, dtype: type = np.float64) -> tuple[np.ndarray, IntArray]:
    """Return the numbers of a text, and how many stand on each line that is not blank."""
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    is_blank = characters <= ord(" ")
    word_starts = np.flatnonzero(is_blank[:-1] & ~is_blank[1:])
    lengths = np.diff(word_starts.searchsorted(np.flatnonzero(characters == ord("\n"))))
    values = parse(text, what, dtype)
    if len(values) != len(word_starts):
        raise damaged(f"the numbers of its {what} run into each other")
    return values, lengths[lengths > 0]


def padded(values: FloatArray, lengths: IntArray, width: int) -> FloatArray:
    """Return lines of numbers as a table. Long lines are cut, and short ones filled with zeros."""
    columns = np.arange(width)
    indices = (lengths.cumsum() - lengths)[:, None] + columns
    return np.where(columns < lengths[:, None], values.take(indices, mode="clip"), 0.0)


def as_integers(values: np.ndarray, what: str) -> IntArray:
    """Return numbers as 64-bit integers, which they must be."""
    if values.dtype.kind == "f" and not np.all((abs(values) < 2**53) & (values == values.round())):
        raise damaged(f"its {what} have a fraction or a huge value where an integer belongs")
    return values.astype(np.int64, copy=False)


def without_comments(text: bytes, mark: bytes) -> bytes:
    """Remove everything from a mark to the end of its line."""
    return re.sub(re.escape(mark) + rb"[^\r\n]*", b"", text) if mark in text else text


class TableReader:
    """Reads one table after another from a stretch of a file.

    Args:
        what: What the numbers describe, as a plural, for messages.
        values: The numbers of a text, or the bytes of a binary stretch.
        types: For a binary stretch, NumPy's type for each kind of number.
    """

    def __init__(self, what: str, values: np.ndarray, types: dict[str, str] | None = None) -> None:
        self._what = what
        self._rest = values
        self._types = types

    def __len__(self) -> int:
        return len(self._rest)

    def table(self, count: int, *layout: Field) -> list[np.ndarray]:
        """Take `count` rows, and return an array of shape (count, width) for each field."""
        fields = self._view(count, layout)
        if len(fields[0]) != count:
            raise damaged(f"a count in its {self._what} is {count}, but fewer follow")
        self._rest = self._rest[count * sum(self._sizes(layout)) :]
        return [
            values.astype(float) if kind == "real" else as_integers(values, self._what)
            for (kind, _), values in zip(layout, fields, strict=True)
        ]

    def row(self, kind: str, width: int) -> list[int]:
        """Take a few integers."""
        return self.table(width, (kind, 1))[0].ravel().tolist()

    def counted_list(self) -> list[int]:
        """Take a count, and then that many integers."""
        return self.row("int", self.row("size", 1)[0])

    def peek(self, *layout: Field) -> list[int]:
        """Return the last field of the next row, without taking it."""
        rest = self._rest
        fields = self.table(1, *layout)
        self._rest = rest
        return fields[-1][0].tolist()

    def run(self, most: int, *layout: Field) -> list[np.ndarray]:
        """Take a table of up to `most` rows, as far as their "key" fields equal the first row's."""
        length = window = 1
        while length == window < most:  # A growing window keeps the work linear.
            window = min(16 * window, most)
            fields = zip(layout, self._view(window, layout), strict=True)
            keys = np.hstack([values for (kind, _), values in fields if kind == "key"])
            alike = (keys == keys[:1]).all(axis=1)
            length = len(alike) if alike.all() else int(alike.argmin())
        return self.table(max(length, 1), *layout)

    def finish(self) -> None:
        """Raise ValueError if numbers are left, since a count that is too small loses them."""
        if self._rest.tobytes().strip() if self._types else self._rest.size:
            raise damaged(f"it holds more {self._what} than it counts")

    def _sizes(self, layout: Sequence[Field]) -> list[int]:
        types = self._types
        return [width * (np.dtype(types[kind]).itemsize if types else 1) for kind, width in layout]

    def _view(self, count: int, layout: Sequence[Field]) -> list[np.ndarray]:
        """Return views of the next `count` rows, or of as many as there are."""
        sizes = self._sizes(layout)
        if count < 0 or not all(0 <= size < 2**31 for size in sizes):
            raise damaged(f"a count in its {self._what} is negative or huge")
        count = min(count, len(self._rest) // sum(sizes))
        rows = self._rest[: count * sum(sizes)].reshape(count, sum(sizes))
        fields, start = [], 0
        for (kind, _), size in zip(layout, sizes, strict=True):
            values = rows[:, start : start + size]
            fields.append(values.view(self._types[kind]) if self._types else values)
            start += size
        return fields
