"""Pictures of functions and meshes. Matplotlib is imported when the first is drawn."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mpi4py import MPI

from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_el.output.cellwise import check_mesh, mesh_of_fields, name_of
from dolfinx_el.output.files import PathLike
from dolfinx_el.parallel import collective, same_ranks
from dolfinx_el.plotting.gathered_field import gather

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure


def plot(
    *things: Expr | Mesh,
    path: PathLike | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    title: str | Sequence[str] | None = None,
    view: Literal["auto", "all", "support"] | Sequence[float] = "auto",
    edges: bool | None = None,
    cmap: "str | Colormap | None" = None,
    limits: tuple[float, float] | None = None,
) -> "Figure | None":
    """Draw each field or mesh in a panel of its own. Collective: rank 0 gathers and draws.

    A vector shows as its speed with streamlines, a scalar as colours, and a mesh as its edges.

    Args:
        *things: Functions, UFL expressions and meshes.
        path: Where to save the picture, in the format of its suffix. Missing folders are created.
            Without a path, the picture is left for a notebook or `pyplot.show()` to show.
        ax: Axes to draw on, one for each thing. Only rank 0's matter.
        title: One for each panel, or one for them all. Panels default to their functions' names.
        view: "all"; a box (xmin, xmax, ymin, ymax); or "support", which zooms to where a function
            is not zero and shows edges and arrows. "auto" takes "support" for a function that
            lives on a few cells, as a basis function does, and otherwise "all".
        edges: Whether to draw the mesh's edges. By default, for meshes and supports.
        cmap: A Matplotlib colour map. By default a diverging one if the values have both signs.
        limits: The values at the two ends of the colour map.

    Returns:
        The figure on rank 0, and None on the others.
    """
    comm = _communicator(things)
    fields = [field for field in map(gather, things) if field is not None]
    figure = None
    with collective(comm):
        if comm.rank == 0:
            from dolfinx_el.plotting.draw_field import Panel
            from dolfinx_el.plotting.figure import supply_axes

            heading, titles = _titles(things, title)
            panels = [Panel(field, view) for field in fields]
            with supply_axes(ax, [panel.aspect for panel in panels], path is None) as axes:
                for panel, own_axes, own_title in zip(panels, axes, titles, strict=True):
                    panel.draw(own_axes, own_title, edges, cmap, limits)
            figure = axes[0].figure.figure  # the root, also from within a subfigure
            if heading:
                figure.suptitle(heading)
            if path is not None:
                file = Path(path).expanduser()
                file.parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(file, dpi=150, bbox_inches="tight")
    return figure


def _communicator(things: Sequence[Expr | Mesh]) -> MPI.Comm:
    """Return the communicator of the things, after checking that they can be drawn."""
    if not things:
        raise TypeError("plot needs at least one Function or Mesh.")
    comms = []
    for thing in things:
        if isinstance(thing, str | os.PathLike):
            raise TypeError(f"Give the file by keyword: plot(u, path={os.fspath(thing)!r}).")
        if isinstance(thing, Mesh):
            check_mesh(thing)
            comms.append(thing.comm)
            continue
        comms.append(mesh_of_fields([thing]).comm)
        if thing.ufl_shape not in ((), (1,), (2,)):
            raise ValueError(
                f"'{name_of(thing)}' has shape {thing.ufl_shape}, but only scalars and plane "
                "vectors can be drawn. Draw its components."
            )
    if not all(same_ranks(comms[0], comm) for comm in comms):
        raise ValueError("The meshes are shared by different ranks. Draw them in separate calls.")
    return comms[0]


def _titles(
    things: Sequence[Expr | Mesh], title: str | Sequence[str] | None
) -> tuple[str | None, list[str]]:
    """Return the title of the figure and those of its panels."""
    if isinstance(title, str) and len(things) == 1:
        return None, [title]
    if title is None or isinstance(title, str):
        names = ["" if isinstance(thing, Mesh) else name_of(thing) for thing in things]
        return title, ["" if name == "f" else name for name in names]
    if len(title) != len(things):
        raise ValueError(f"Got {len(title)} titles for {len(things)} panels. Give one for each.")
    return None, list(title)
