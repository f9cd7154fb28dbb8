"""One field or mesh on one pair of Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.plotting.gathered_field import GatheredField, subdivision
from dolfinx_el.plotting.streamlines import streamlines

_SMALL_SUPPORT = 24  # a function on at most so many cells is drawn as a basis function
_PIECES = 3e4  # triangles in a picture: enough that each is a few pixels wide
_MOST_CUTS = 24  # the most parts into which a cell's edges are cut


class Panel:
    """A field and the part of it to show, which the `view` argument of `plot` chooses.

    Attributes:
        field: The whole field.
        box: The lower left and upper right corners of the view, shape (2, 2).
        aspect: The view's width over its height.
        is_local: Whether to draw it as a basis function, with arrows on its support.
    """

    def __init__(self, field: GatheredField, view: Any) -> None:
        if not np.isfinite(field.values).all():
            raise ValueError("The function has values that are not finite, so it cannot be drawn.")
        self.field = field
        self.is_local = False
        support = field.support()
        is_small = support.sum() <= _SMALL_SUPPORT and not support.all()
        if not isinstance(view, str):
            self.box = _checked_box(view)
        elif view not in ("auto", "all", "support"):
            raise ValueError(f"view must be 'auto', 'all', 'support' or a box, not {view!r}.")
        elif support.any() and (view == "support" or (view == "auto" and is_small)):
            box = field.select(support).bounds()
            self.is_local = True
            self.box = box + 0.1 * np.ptp(box, axis=0).max() * np.array([[-1], [1]])
        else:
            self.box = field.bounds()
        width, height = np.ptp(self.box, axis=0)
        self.aspect = float(width / height)

    def draw(
        self,
        ax: Axes,
        title: str,
        edges: bool | None,
        cmap: str | Colormap | None,
        limits: tuple[float, float] | None,
    ) -> None:
        """Draw colours, then edges, then the flow."""
        field, nodes = self.field, self.field.nodes
        reach = np.abs(field.map.bulges()).max(axis=1)
        low = nodes.min(axis=1) - reach
        high = nodes.max(axis=1) + reach
        in_view = (high > self.box[0]) & (low < self.box[1])
        shown = field.support() if self.is_local else in_view.all(axis=1)
        if not shown.any():
            raise ValueError(
                f"The view misses the mesh, which spans {field.bounds().T.ravel().tolist()}."
            )
        part = field.select(shown)
        if field.components:
            self._colour(ax, part, cmap, limits)

        interior, boundary = field.edges()
        if edges or (edges is None and (self.is_local or not field.components)):
            width = float(np.clip(20 / np.sqrt(in_view.all(axis=1).sum()), 0.15, 0.7))
            ax.add_collection(_lines(interior, (0, 0, 0, 0.55), width, "edges"))
        ax.add_collection(_lines(boundary, "black", 0.9, "boundary"))

        if field.components == 2:
            (self._arrows if self.is_local else self._streamlines)(ax, part)
        ax.set(xlim=self.box[:, 0], ylim=self.box[:, 1], aspect="equal")
        ax.tick_params(labelsize="small")
        if title:
            ax.set_title(title)

    def _colour(
        self,
        ax: Axes,
        part: GatheredField,
        cmap: str | Colormap | None,
        limits: tuple[float, float] | None,
    ) -> None:
        """Colour the values or the speed, on cells cut finely enough to show their polynomials."""
        points, values, triangles = _cut_up(part)
        heights = np.linalg.norm(values, axis=1) if part.components == 2 else values[:, 0]
        grid = Triangulation(points[:, 0], points[:, 1], triangles)

        visible = ((self.box[0] <= points) & (points <= self.box[1])).all(axis=1)
        default, scale = self._scale(heights[visible] if part.degree and visible.any() else heights)
        low, high = scale if limits is None else limits
        style: dict[str, Any] = {"cmap": cmap or default, "vmin": low, "vmax": high}
        if part.degree:
            colours = ax.tripcolor(grid, heights, shading="gouraud", **style)
        else:
            colours = ax.tripcolor(grid, facecolors=heights[triangles[:, 0]], **style)
        colours.set(rasterized=True, gid="colours")

        unit = 0.04 / self.aspect if self.aspect < 2 else 0.02  # as a fraction of the width
        bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1 + unit, 0, unit, 1)))
        bar.locator = MaxNLocator("auto", steps=[1, 2, 5, 10])
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
        bar.ax.yaxis.set_offset_position("left")
        bar.ax.yaxis.get_offset_text().set_fontsize("small")
        bar.ax.tick_params(labelsize="small")

    def _scale(self, heights: FloatArray) -> tuple[str, tuple[float, float]]:
        """Return a colour map and its limits: diverging about zero if both signs matter."""
        low = heights.min()
        high = heights.max()
        size = max(-low, high)
        if min(-low, high) > 0.1 * size or (self.is_local and self.field.components == 1):
            return "RdBu_r", (-size, size)
        if self.field.components == 2:
            return "YlOrBr" if self.is_local else "viridis", (0.0, high or 1.0)
        if high - low <= 1e-11 * size:  # a constant, whose round-off would fill the scale
            return "viridis", (low - (0.1 * size or 1.0), high + (0.1 * size or 1.0))
        return "viridis", (low, high)

    def _arrows(self, ax: Axes, part: GatheredField) -> None:
        extent = np.ptp(self.box, axis=0).max()
        size = np.sqrt(2 * part.map.areas.mean())
        cuts = int(np.clip(np.rint(14 * size / extent), 1, 8))
        reference, pieces = subdivision(cuts)
        points, values = (a.reshape(-1, 2) for a in part.in_all_cells(reference[pieces].mean(1)))
        scale = np.linalg.norm(values, axis=1).max() * cuts / (0.9 * size) or 1.0
        style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
        ax.quiver(*points.T, *values.T, scale=scale, width=0.004, zorder=3, gid="arrows", **style)

    def _streamlines(self, ax: Axes, part: GatheredField) -> None:
        box = np.clip(self.box, *part.bounds())
        short, long = np.sort(np.ptp(box, axis=0))
        # About 24 lines cross a square. A strip gets 12, or as few as 2 if it is very long.
        spacing = max(min(np.sqrt(short * long) / 24, short / 12), min(long / 150, short / 2))
        lines = streamlines(part, box, spacing)
        ax.add_collection(_lines(lines, "white", 0.6, "streamlines"))
        if lines:
            middles = np.array([line[len(line) // 2 - 1 :][:2] for line in lines])
            along = middles[:, 1] - middles[:, 0]
            along /= np.linalg.norm(along, axis=1, keepdims=True)
            head: dict[str, Any] = {"headwidth": 5, "headlength": 7, "headaxislength": 6}
            size: dict[str, Any] = {"units": "inches", "width": 0.01, "scale": 14}
            ax.quiver(*middles[:, 0].T, *along.T, color="white", pivot="middle", **head, **size)


def _checked_box(view: Any) -> FloatArray:
    box = np.asarray(view, dtype=float)
    if box.shape != (4,) or not np.isfinite(box).all() or (box[::2] >= box[1::2]).any():
        raise ValueError(f"A view must be (xmin, xmax, ymin, ymax), each rising, not {view!r}.")
    return box.reshape(2, 2).T


def _lines(lines: Any, colour: Any, width: float, name: str) -> LineCollection:
    return LineCollection(lines, colors=colour, linewidths=width, gid=name)


def _cut_up(field: GatheredField) -> tuple[FloatArray, FloatArray, IntArray]:
    """Cut the cells into pieces of about one size, so that large cells show their polynomials too.

    Returns:
        Points, shape (points, 2); the values there; and the pieces, shape (pieces, 3).
    """
    areas = field.map.areas
    most = np.where(field.map.is_curved | bool(field.degree), _MOST_CUTS, 1)
    cuts = np.clip(np.ceil(np.sqrt(_PIECES * areas / areas.sum())), 1, most)
    parts, count = [], 0
    for each in np.unique(cuts):
        reference, pieces = subdivision(int(each))
        points, values = field.select(cuts == each).in_all_cells(reference)
        triangles = count + pieces + len(reference) * np.arange(len(points))[:, None, None]
        parts.append([array.reshape(-1, array.shape[2]) for array in (points, values, triangles)])
        count += len(parts[-1][0])
    points, values, triangles = map(np.concatenate, zip(*parts, strict=True))
    return points, values, triangles
