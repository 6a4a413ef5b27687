"""A summary value over one axis of a sweep, or over two."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from sqjax._sweep.methods import Results
from sqjax.plot._grid import TROUBLES, Grid, Ticks, spread
from sqjax.plot._style import (
    COLOUR_MAP,
    COLOURS,
    GREY,
    add_colour_bar,
    add_legend,
    line_style,
    literal,
    prepare,
)

_MARKERS = "osDvP*"
_LETTERS_ACROSS = 60


def curves(results: Results, value: str = "cost", *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A summary value along one axis of a sweep.

    Another axis with at most six members gets a curve for each. Over any others, the median and the range
    are drawn. A run that stopped early is left out, and every run that is not `ok` is marked above the axes.

    Args:
        results: What `sweep` returned, or the path of its store.
        value: A name from the summary.
        x: The axis to draw along. By default, the longest that is a numeric setting.
        ax: The axes to draw on.
    """
    grid = Grid(results)
    [x] = grid.choose({"x": x})
    along = grid.dimension(x)
    few = [axis for axis in grid.axes if axis != along and grid.data.sizes[axis] <= len(COLOURS)][:1]
    ticks = grid.ticks(x)
    values = grid.values(value, [*few, along])[..., ticks.order, :]
    trouble = grid.troubles([along])[ticks.order]
    if few:
        members = grid.ticks(few[0])
        lines = dict(zip(map(literal, members.labels), values[members.order], strict=True))
    else:
        lines = {None: values}

    ax = prepare(ax)
    is_joined = x == along and grid.is_setting(x)
    for index, (label, line) in enumerate(lines.items()):
        low, middle, high = spread(line)
        style = line_style(index, marker=_MARKERS[index], linestyle="-" if is_joined else "")
        ax.plot(ticks.places, middle, label=label, markersize=4 if len(middle) <= 40 else 2, **style)
        if line.shape[-1] > 1 and is_joined:
            ax.fill_between(ticks.places, low, high, color=style["color"], alpha=0.18, linewidth=0)
        elif line.shape[-1] > 1:
            ax.vlines(ticks.places, low, high, color=style["color"], alpha=0.4)
    for index, kind in enumerate(TROUBLES):
        if len(hit := ticks.places[trouble == index]):
            look: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "linestyle": ""}
            ax.plot(hit, np.ones(len(hit)), color=kind.colour, marker=kind.marker, label=kind.label, **look)
    if others := [axis for axis in grid.axes if axis not in (along, *few)]:
        ax.set_title(f"median and range over {', '.join(others)}", loc="right", fontsize="small", color=GREY)
    ax.set_yscale(_scale(values))
    _label(ax.xaxis, x, ticks)
    ax.set_ylabel(value.replace("_", " "))
    add_legend(ax, title=literal(few[0]) if few else None)
    return ax


def heat_map(
    results: Results,
    value: str = "cost",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A summary value over two axes of a sweep, with cells hatched where a run is not `ok`.

    Over any other axes, a cell shows its worst run. Two keys that were sampled together get a dot a run.

    Args:
        results: What `sweep` returned, or the path of its store.
        value: A name from the summary.
        x: The horizontal axis. By default, the longest that is a numeric setting.
        y: The vertical axis. By default, the next longest.
        ax: The axes to draw on.
    """
    grid = Grid(results)
    x, y = grid.choose({"x": x, "y": y})
    columns, rows = grid.ticks(x), grid.ticks(y)
    axes = [grid.dimension(y), grid.dimension(x)]
    ax = prepare(ax)
    _label(ax.xaxis, x, columns)
    _label(ax.yaxis, y, rows)
    if axes[0] == axes[1]:
        points = np.column_stack([ticks.places[np.argsort(ticks.order)] for ticks in (columns, rows)])
        draw_dots(ax, grid, value, axes[:1], points)
        return ax

    values, trouble = (array[rows.order][:, columns.order] for array in grid.worst(value, axes))
    across, up = _edges(columns), _edges(rows)
    ax.grid(False)
    mesh = ax.pcolormesh(across, up, values, cmap=COLOUR_MAP, norm=_scale(values), rasterized=True)
    if np.isfinite(values).any():
        add_colour_bar(ax, mesh, grid.label(value, axes))
    for index, kind in enumerate(TROUBLES):
        if (trouble == index).any():
            look: dict[str, Any] = {"facecolor": "#FFFFFFB0", "edgecolor": kind.colour, "linewidth": 0}
            cells = _cells(trouble == index, across, up)
            ax.add_patch(PathPatch(cells, hatch=kind.hatch, label=kind.label, **look))
    ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    add_legend(ax, below=True)
    return ax


def draw_dots(ax: Axes, grid: Grid, value: str, axes: list[str], points: Float[np.ndarray, "dots 2"]) -> None:
    """A dot for each member of `axes`: coloured by its worst value, or marked if a run is not ok."""
    values, trouble = (array.ravel() for array in grid.worst(value, axes))
    look: dict[str, Any] = {"s": np.clip(9000 / len(points), 2, 36), "rasterized": len(points) > 5000}
    if (ok := trouble < 0).any():
        colours: dict[str, Any] = {"c": values[ok], "cmap": COLOUR_MAP, "norm": _scale(values[ok])}
        dots = ax.scatter(*points[ok].T, linewidths=0, zorder=3, **colours, **look)
        add_colour_bar(ax, dots, grid.label(value, axes))
        ax.plot([], [], "o", color=dots.get_cmap()(0.5), label=f"ok ({ok.sum()})")
    for index, kind in enumerate(TROUBLES):
        if (hit := trouble == index).any():
            label = f"{kind.label} ({hit.sum()})"
            ax.scatter(*points[hit].T, color=kind.colour, marker=kind.marker, label=label, zorder=4, **look)
    add_legend(ax, below=True)


def _label(axis: Axis, name: str, ticks: Ticks) -> None:
    axis.set_label_text(literal(name))
    if ticks.is_log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # pyright: ignore[reportAttributeAccessIssue]
    elif not ticks.is_numeric or len(ticks.places) <= 4:
        is_crowded = axis.axis_name == "x" and sum(map(len, ticks.labels)) > _LETTERS_ACROSS  # pyright: ignore[reportAttributeAccessIssue]
        slant: dict[str, Any] = {"rotation": 30, "horizontalalignment": "right"} if is_crowded else {}
        axis.set_ticks(ticks.places, [literal(label) for label in ticks.labels], **slant)


def _scale(values: Float[np.ndarray, "..."]) -> str:
    known = values[np.isfinite(values)]
    return "log" if known.size and known.min() > 0 and known.max() > 30 * known.min() else "linear"


def _edges(ticks: Ticks) -> Float[np.ndarray, " edges"]:
    places = np.log(ticks.places) if ticks.is_log else ticks.places
    middles = (places[1:] + places[:-1]) / 2
    edges = np.concatenate([[2 * places[0] - middles[0]], middles, [2 * places[-1] - middles[-1]]])
    return np.exp(edges) if ticks.is_log else edges


def _cells(
    marked: Bool[np.ndarray, "rows columns"], across: Float[np.ndarray, " _"], up: Float[np.ndarray, " _"]
) -> Path:
    """The marked cells as one path. Neighbours in a row are merged, which keeps a large map's file small."""
    steps = np.diff(marked.astype(int), axis=1, prepend=0, append=0)
    (row, first), (_, last) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    left, right, bottom, top = across[first], across[last], up[row], up[row + 1]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    return Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))
