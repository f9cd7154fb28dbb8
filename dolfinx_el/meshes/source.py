"""A mesh file's bytes, unzipped up to a size limit."""

import codecs
import gzip
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.messages import damaged, unsupported

# Unzipped, a file may have this many bytes, or this many times its size, whichever is more.
# Real meshes shrink by a factor of 3 to 20.
UNZIPPED_BYTES = 2**28
UNZIPPED_RATIO = 100


class Source:
    """An open mesh file.

    Attributes:
        path: Where it is.
        name: Its name without ".gz".
        data: Its content.
        mesh: For a file of facet groups, the mesh that they belong to.
    """

    def __init__(self, path: Path, mesh: Contents | None = None) -> None:
        self.path = path
        self.mesh = mesh
        self.name = re.sub(r"(?i)\.gz$", "", path.name)
        stored = path.read_bytes()
        is_zipped = stored.startswith(b"\x1f\x8b\x08")
        self.data = (_unzipped(path) if is_zipped else stored).removeprefix(codecs.BOM_UTF8)
        self._as_stored = self.data if self.data is stored and self.name == path.name else None
        if not self.data or self.data.isspace():
            raise ValueError("the file is empty. Export the mesh again.")
        if self.data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise unsupported("is text in UTF-16", "Save it as UTF-8.")
        if b"\n" not in self.data and b"\0" not in self.data and b"\r" in self.data:
            raise unsupported(
                "ends its lines with bare carriage returns", "Save it with LF or CRLF."
            )

    def contains(self, pattern: bytes) -> bool:
        """Return whether a regular expression occurs in the file."""
        return re.search(pattern, self.data) is not None

    def words(self, pattern: bytes) -> list[str]:
        """Return the first few distinct matches of a regular expression, for a message."""
        return [decoded(word[:40]) for word in dict.fromkeys(re.findall(pattern, self.data))][:5]

    def rewrite(self, pattern: bytes, replacement: bytes) -> None:
        """Replace a regular expression in `data`, unless the file is binary."""
        if b"\0" not in self.data:
            self.data = re.sub(pattern, replacement, self.data)

    def unended_line(self) -> list[str]:
        """Return a warning if the last line lacks its end, as in most files that are cut off."""
        if self.data[-1000:].rstrip(b" \t\x1a").endswith(b"\n"):
            return []
        return ["its last line is not ended, so it may be cut off. If it is whole, end that line."]

    def sibling(self, name: str) -> Path | None:
        """Return the file of a name in the same folder, zipped or not, if there is one."""
        paths = (self.path.with_name(name + ending) for ending in ("", ".gz"))
        return next((path for path in paths if path.is_file()), None)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """Yield a file that holds `data`, for libraries that want one."""
        if self.data is self._as_stored:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.name)
            copy.write_bytes(self.data)
            yield copy


@contextmanager
def open_hdf5(path: Path, within: str = "/") -> Iterator[Any]:
    """Yield an HDF5 array or group, after checking its size: a small file can hold a huge array."""
    import h5py  # Imported late, because it loads a second HDF5 library beside DOLFINx's.

    def check(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            _check_unzipped_size(item.nbytes, path)

    path.open("rb").close()  # A wrong path raises the usual OSError here.
    try:
        with h5py.File(path, "r") as file:
            item = file[within]
            item.visititems(check) if isinstance(item, h5py.Group) else check(within, item)
            yield item
    except (OSError, KeyError, RuntimeError) as error:
        raise damaged(f"HDF5 finds fault with {path.name} ({str(error)[:200]})") from error


def decoded(name: bytes) -> str:
    """Return a group's name, in UTF-8 or, as programs on Windows write it, in Windows-1252."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="backslashreplace")


def _limit(path: Path) -> int:
    return max(UNZIPPED_BYTES, UNZIPPED_RATIO * path.stat().st_size)


def _check_unzipped_size(size: int, path: Path) -> None:
    if size > (limit := _limit(path)):
        raise ValueError(
            f"unzipped, {path.name} is larger than {limit // 2**20} MiB, the limit for a file of "
            "its size. If it is a mesh, unzip it or save it without compression."
        )


def _unzipped(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            size = file.seek(_limit(path) + 1)  # This finds the size without storing the data.
            _check_unzipped_size(size, path)
            file.seek(0)
            return file.read(size)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise damaged(f"it cannot be unzipped ({error})") from error
