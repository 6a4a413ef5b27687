"""Which pictures suit a run or a sweep, and how they are laid out in files."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from sqjax import plot
from sqjax._errors import InputError
from sqjax._run.result import Run
from sqjax.plot._grid import Grid
from sqjax.plot._style import positions

Panel = Callable[..., Any]

_MOST_PANELS, _WIDTH = 8, 7.0  # what fits on a page; the width is in inches


class Picture(NamedTuple):
    """Panels that are stacked over one horizontal axis. Each draws on the keyword `ax`."""

    panels: Sequence[Panel]
    height: float = 4.2

    def figure(self) -> Figure:
        figure = Figure(figsize=(_WIDTH, self.height), layout="constrained")
        self.draw(figure)
        return figure

    def draw(self, figure: FigureBase) -> None:
        axes = figure.subplots(len(self.panels), sharex=True, squeeze=False)[:, 0]
        shown = []
        for panel, ax in zip(self.panels, axes, strict=True):
            panel(ax=ax)
            ax.label_outer()
            if ax is not axes[0] and ax.get_title("right") == axes[0].get_title("right"):
                ax.set_title("", loc="right")
            if legend := ax.get_legend():
                if (entries := [text.get_text() for text in legend.get_texts()]) == shown:
                    legend.remove()
                shown = entries
        figure.align_ylabels(axes)


def run_pictures(run: Run, *, states: Sequence[str] | None) -> dict[str, Picture]:
    chosen = positions("--states", states, run.state_names)
    pictures = {
        "states": _one_panel_each(partial(plot.states, run), chosen),
        "inputs": Picture([partial(plot.inputs, run)], 3.2),
        "gain": Picture([partial(plot.gain, run), partial(_gain_error, run)], 5.6),
    }
    if run.scenario.reference is not None:
        pictures["tracking"] = Picture([partial(plot.tracking, run)], 3.2)
    if run.has_safe_set:
        pictures["margin"] = Picture([partial(plot.margin, run)], 3.2)
    if len(chosen) > 1:
        pictures["phase-plane"] = Picture([partial(plot.phase_plane, run, which=chosen[:2])], 4.8)
    return pictures


def sweep_pictures(
    grid: Grid, *, values: Sequence[str] | None, x: str | None, y: str | None, states: Sequence[str] | None
) -> dict[str, Picture]:
    if not grid.axes:
        raise InputError("this sweep has a single run, so there is nothing to draw it against")
    if values is None:
        values = ["cost", "peak_input", "gain_error", *(["min_margin"] if grid.scenario.safe_set else [])]
    panels = [partial(plot.curves, grid.data, value, x=x) for value in values]
    pictures = {"curves": Picture(panels, 1.6 + 1.8 * len(panels))}
    if y is not None or sum(map(grid.is_setting, [*grid.axes, *grid.sampled])) > 1:
        for value in values:
            pictures[f"heat-map-{value}"] = Picture([partial(plot.heat_map, grid.data, value, x=x, y=y)], 5.2)
    if grid.start_axes and grid.scenario.n > 1:
        pictures["safe-starts"] = Picture([partial(plot.safe_starts, grid.data, which=states or (0, 1))], 5.8)
    if "series.x" in grid.data and "time" in grid.data.coords:
        pictures |= _over_time(grid, positions("--states", states, grid.scenario._state_names))
    return pictures


def _over_time(grid: Grid, chosen: list[int]) -> dict[str, Picture]:
    signals = [plot.cost, plot.gain_error, *[plot.margin] * bool(np.isfinite(grid.data["min_margin"]).any())]
    pictures = {
        "states": _one_panel_each(partial(plot.states, grid.data), chosen),
        "methods": Picture([partial(signal, grid.data) for signal in signals], 1.6 + 2 * len(signals)),
    }
    if len(chosen) > 1:
        pictures["phase-plane"] = Picture([partial(plot.phase_plane, grid.data, which=chosen[:2])], 4.8)
    return pictures


def overview(pictures: Sequence[Picture]) -> Figure:
    """All the pictures on one page, in two columns."""
    columns: list[list[Picture]] = [[] for _ in pictures[:2]]
    for picture in pictures:
        min(columns, key=_height).append(picture)
    figure = Figure(figsize=(_WIDTH * len(columns), max(map(_height, columns))), layout="constrained")
    for column, side in zip(columns, figure.subfigures(1, len(columns), squeeze=False).flat, strict=True):
        heights = [picture.height for picture in column]
        places = side.subfigures(len(column), squeeze=False, height_ratios=heights)
        for picture, place in zip(column, places.flat, strict=True):
            picture.draw(place)
    return figure


def _height(pictures: Sequence[Picture]) -> float:
    return sum(picture.height for picture in pictures)


def _gain_error(run: Run, *, ax: Axes) -> None:
    """A gain that is learnt in the run's first moments gets a log scale of time, to spread them out."""
    plot.gain_error(run, ax=ax)
    t, is_close = run.series.t, run.series.gain_error < 0.01
    if not is_close[0] and is_close[len(t) // 20 :].all():
        ax.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(t[1])), linscale=0.5)
        ax.set_xlim(0, t[-1])


def _one_panel_each(draw: Panel, chosen: list[int]) -> Picture:
    """States differ in their units, so each gets a scale of its own while there is room."""
    if len(chosen) > _MOST_PANELS:
        return Picture([partial(draw, which=chosen)])
    return Picture([partial(draw, which=[index]) for index in chosen], 1.6 + 1.2 * len(chosen))
