"""Figures 1(a) to (c) and 2 of the paper."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from sqjax._run.result import Run
from sqjax.plot._style import (
    COLOUR_MAP,
    COLOURS,
    GREY,
    LIMIT,
    MOST_IN_LEGEND,
    TROUBLE,
    add_legend,
    line_style,
    prepare,
)

_ZOOM_SECONDS = 2.0


def figure_1(run: Run, unguarded: Run) -> Figure:
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    state, actor, norm = map(prepare, figure.subplots(3, sharex=True))
    t, ideal = run.series.t, -run.diagnostics.optimal_gain[0]
    for i in range(2):
        state.plot(t, run.series.x[:, i], label=f"$x_{i + 1}$", **line_style(i, linewidth=1))
        actor.plot(t, -run.series.gain[:, 0, i], label=rf"$\hat W_{{a{i + 1}}}$, learnt", **line_style(i))
        actor.axhline(ideal[i], color=COLOURS[i], linestyle=":", label=f"$W_{{a{i + 1}}}$, optimal")
    norm.plot(t, _norm(unguarded), color=TROUBLE, linewidth=1, linestyle="-.", label="no safeguard")
    label = f"safeguard, $k$ = {run.scenario.safety.gain:g}"
    norm.plot(t, _norm(run), color=COLOURS[0], linewidth=1.2, label=label)
    _draw_bound(norm, run)
    state.set_ylabel("state")
    actor.set_ylabel("actor weights")
    titles = {state: "(a) The state", actor: "(b) The actor", norm: "(c) Distance from the origin"}
    for ax, title in titles.items():
        ax.set_title(title, loc="left", fontsize="medium")
        label = "exploring" if ax is state else None
        ax.axvspan(0, run.scenario.exploration.until or 0, color=GREY, alpha=0.07, linewidth=0, label=label)
        ax.set_xlim(t[0], t[-1])
        add_legend(ax)
    return figure


def figure_2(runs: dict[float, Run]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout=ConstrainedLayoutEngine(wspace=0.06))
    whole, start = map(prepare, figure.subplots(1, 2, sharey=True, width_ratios=(3, 2)))
    # The gains are ordered, and so are their colours.
    colours = colormaps[COLOUR_MAP](np.linspace(0, 0.88, len(runs)))
    in_legend = -(-len(runs) // MOST_IN_LEGEND)
    for ax in (whole, start):
        for index, (gain, run) in enumerate(sorted(runs.items())):
            label = f"$k$ = {gain:g}" if index % in_legend == 0 else None
            ax.plot(run.series.t, _norm(run), color=colours[index], linewidth=1, label=label)
        _draw_bound(ax, next(iter(runs.values())))
    whole.set_title("The whole run", loc="left", fontsize="medium")
    whole.margins(x=0)
    start.set_title(f"The first {_ZOOM_SECONDS:g} s", loc="left", fontsize="medium")
    start.set(xlim=(0, _ZOOM_SECONDS), ylabel="")
    add_legend(start, title="safety gain")
    return figure


def _norm(run: Run) -> np.ndarray:
    return np.linalg.norm(run.series.x, axis=1)


def _draw_bound(ax: Axes, run: Run) -> None:
    ax.axhline(run.settings["safe_set.radius"], label="bound", **LIMIT)
    ax.set(xlabel="time (s)", ylabel=r"$\|x\|$")
