"""The readers' errors and warnings. `read_mesh` puts the file's name before each."""

from collections.abc import Iterable

CONVERT_IT = "Convert it to a Gmsh, XDMF or VTU file."
_GMSH = "Select by position, or save the mesh from Gmsh with physical groups."


def left_out(what: str, names: Iterable[object] | None = None, remedy: str = _GMSH) -> list[str]:
    """Return a warning that parts of the file were not read, or none if `names` is empty.

    `what` is a plural, as in "its node sets ('inlet', 'outlet') were left out".
    """
    if names is None:
        return [f"its {what} were left out. {remedy}"]
    listed = ", ".join(map(repr, dict.fromkeys(names)))
    return [f"its {what} ({listed}) were left out. {remedy}"] if listed else []


def unsupported(cause: str, remedy: str = CONVERT_IT) -> ValueError:
    """Return the error for a valid file that cannot be read. `cause` continues "it"."""
    return ValueError(f"it {cause}. {remedy}")


def damaged(fault: str) -> ValueError:
    """Return the error for a file that breaks its format's rules."""
    return ValueError(f"it is cut off or damaged: {fault}. Export it again.")


def high_order_error(kind: str) -> ValueError:
    """Return the error for cells beyond second order, in a format that does not define them."""
    return unsupported(
        f"has cells of third or higher order, which the {kind} format does not define",
        "Save it as a Gmsh .msh file, or mesh at first or second order.",
    )


def volume_mesh_error(kinds: str) -> ValueError:
    """Return the error for a file with three-dimensional cells."""
    return ValueError(
        f"it is a volume mesh ({kinds}), but the elements are two-dimensional. Mesh a plane "
        "surface with triangles."
    )
