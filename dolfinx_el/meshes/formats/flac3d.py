"""FLAC3D's grids, of which only those that hold nothing but faces are plane."""

import re

import numpy as np

from dolfinx_el.meshes.contents import Contents, volume_mesh
from dolfinx_el.meshes.from_meshio import contents_of, load
from dolfinx_el.meshes.source import Source


def read_flac3d(source: Source) -> Contents:
    """Read the faces. meshio puts their groups on the wrong ones."""
    if b"\0" in source.data[:8]:
        largest = _largest_binary_number(source.data)
    else:
        if source.has(rb"\nZ[ \t]"):
            raise volume_mesh("FLAC3D's zones")
        largest = max(map(int, re.findall(rb"\nF\s+\w+\s+(\d{1,30})", source.data)), default=0)
    if largest > max(len(source.data), 2**20):  # meshio makes a table of that length
        raise ValueError(f"its FLAC3D faces have numbers up to {largest}. Number them from 1.")
    return contents_of(load(source, "flac3d"))


def _largest_binary_number(data: bytes) -> int:
    """After the nodes come the zones and their groups, and then the faces: a number and nodes."""
    words = np.frombuffer(data, "<u4", len(data) // 4)
    start = 3 + 7 * int(words[2:3].sum())
    if words[start : start + 1].any():
        raise volume_mesh("FLAC3D's zones")
    count = int(words[start + 2 : start + 3].sum())
    faces = words[start + 3 :][: 5 * count]
    if np.any(faces[1::5] != 3):
        raise ValueError("it has faces other than triangles. Mesh it again with triangles.")
    return int(faces[::5].max(initial=0))
