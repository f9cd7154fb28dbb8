"""XDMF's <DataItem>: an array in the XML text, in an HDF5 file or in a raw binary file."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_el.meshes.messages import damaged, unsupported
from dolfinx_el.meshes.number_tables import as_integers, parse
from dolfinx_el.meshes.source import open_hdf5

_NUMBER_TYPES = {"FLOAT": "f", "INT": "i", "UINT": "u", "CHAR": "i", "UCHAR": "u"}
_BYTE_ORDERS = {"NATIVE": "=", "BIG": ">", "LITTLE": "<"}
# The values that are read, for attributes that change an array's meaning. The first is the default.
_SUPPORTED = {
    "ItemType": ["UNIFORM", "HYPERSLAB"],
    "Format": ["XML", "HDF", "BINARY"],
    "NumberType": list(_NUMBER_TYPES),
    "Precision": ["4", "8", "2", "1"],
    "Endian": list(_BYTE_ORDERS),
    "Compression": ["RAW"],
    "Major": ["ROW"],
}
_SYNONYMS = {"NumberType": "DataType"} | {
    f"{tag}Type": "Type" for tag in ("Item", "Topology", "Geometry")
}
_OTHER_ATTRIBUTES = {"Name", "Dimensions", "Rank", "Seek", "DataType", "Type"}


def setting(item: Element, name: str, default: str = "") -> str:
    """Return an attribute's value in upper case, since XDMF ignores its case."""
    return item.get(name, item.get(_SYNONYMS.get(name, name), default)).strip().upper()


def integers(item: Element, name: str) -> list[int]:
    """Return the integers in an attribute."""
    return parse(item.get(name, "").encode(), name, np.int64).tolist()


def not_supported(what: str) -> ValueError:
    """Return the error for a part of the format that is not read."""
    return unsupported(f"uses XDMF's {what[:80]}, which is not supported")


def read_array(item: Element, folder: Path) -> np.ndarray:
    """Return the array of a <DataItem>. The names of data files are relative to `folder`."""
    settings = {name: setting(item, name, values[0]) for name, values in _SUPPORTED.items()}
    for name, value in (item.attrib | settings).items():
        if name not in _OTHER_ATTRIBUTES and value not in _SUPPORTED.get(name, ()):
            raise not_supported(f'{name}="{item.get(name, value)}"')
    shape = integers(item, "Dimensions")
    text = (item.text or "").strip()
    kind = _NUMBER_TYPES[settings["NumberType"]]
    if settings["ItemType"] == "HYPERSLAB":
        values = _hyperslab(item, folder)
    elif settings["Format"] == "HDF":
        name, _, dataset = text.rpartition(":")
        with open_hdf5(folder / name.strip(), dataset) as array:
            if not hasattr(array, "dtype") or array.dtype.kind not in "iuf":
                raise damaged(f"{text[:80]} is not an array of numbers")
            values = np.atleast_1d(array[()])
        shape = shape if math.prod(shape) == values.size else list(values.shape)
    elif settings["Format"] == "BINARY":
        size = "1" if "CHAR" in settings["NumberType"] else settings["Precision"]
        if kind + size == "f1":
            raise not_supported('Precision="1" for floats')
        dtype = np.dtype(_BYTE_ORDERS[settings["Endian"]] + kind + size)
        data = (folder / text).read_bytes()[sum(integers(item, "Seek")) :]
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)[: math.prod(shape)]
    else:  # Text is read in full precision, whatever it declares.
        values = parse(text.encode(), "arrays", np.dtype(kind + "8").type)
    if not shape or min(shape) < 0 or math.prod(shape) != values.size:
        raise damaged(f"an array of dimensions {shape} holds {values.size} numbers")
    return values.reshape(shape)


def _hyperslab(item: Element, folder: Path) -> np.ndarray:
    """Select from the second child by the first, which has rows of starts, strides and counts."""
    arrays = [read_array(child, folder) for child in item.findall("DataItem")]
    if len(arrays) != 2 or arrays[0].size != 3 * arrays[1].ndim:
        raise damaged("a HyperSlab is not a selection and an array")
    selection = as_integers(arrays[0], "HyperSlab").reshape(3, -1).T.tolist()
    return arrays[1][tuple(slice(i, i + step * count, step) for i, step, count in selection)]
