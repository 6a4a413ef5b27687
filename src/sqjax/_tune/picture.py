"""The history of a tuning, as a figure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sqjax._errors import entry_name
from sqjax._run.record import Record
from sqjax._tune.goal import Goal
from sqjax.plot._style import COLOURS, CROSS, GREY, LIMIT, literal, prepare

_MOST_PANELS, _COLUMNS = 12, 3
_CHOSEN = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_FAILED: dict[str, Any] = CROSS | {"markersize": 5}


def draw_history(history: Record, goal: Goal, objective: float, tuned: Mapping[str, Any]) -> Figure:
    panels: dict[str, Any] = {"objective": (history.objective, objective)}
    panels |= {name: (history[name], None) for name in goal.watched}
    for key in (key for key in history.parameters if key in tuned):  # a subtree has too many
        values = history.parameters[key]
        for at in np.ndindex(values.shape[2:]):
            panels[entry_name(key, at)] = values[:, :, *at], np.asarray(tuned[key])[at]
    names = list(panels)[:_MOST_PANELS]
    columns = min(len(names), _COLUMNS)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.4 * max(columns, 2), 2.3 * rows + 0.5), layout="constrained")
    for position, name in enumerate(names):
        ax = prepare(figure.add_subplot(rows, columns, position + 1))
        values, chosen = panels[name]
        _draw(ax, values, history.feasible, history.ok)
        ax.set_ylabel(literal(name))
        if name in goal.limits:
            ax.axhline(goal.limits[name], **LIMIT)
        if chosen is not None:
            ax.axhline(chosen, **_CHOSEN)
        low, high = ax.dataLim.intervaly
        if low > 0 and high > 20 * low:
            ax.set_yscale("log")
    keys = {
        "a start": {"color": GREY, "linewidth": 1},
        "within the limits": {"color": GREY, "marker": ".", "linestyle": ""},
        "not ok": _FAILED,
        "limit": LIMIT,
        "tuned": _CHOSEN,
    }
    handles = [Line2D([], [], label=label, **style) for label, style in keys.items()]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=len(keys), frameon=False, fontsize="small"
    )
    return figure


def _draw(ax: Axes, values: Float[np.ndarray, "steps starts"], feasible: np.ndarray, ok: np.ndarray) -> None:
    steps = np.arange(1, len(values) + 1)
    for start, curve in enumerate(values.T):
        colour, within = COLOURS[start % len(COLOURS)], feasible[:, start]
        ax.plot(steps, curve, color=colour, linewidth=1)
        ax.plot(steps[within], curve[within], ".", color=colour, markersize=4)
    # A run that stopped early has no figure to stand at, so failures are marked along the top.
    if len(failed := steps[~ok.all(axis=1)]):
        ax.plot(failed, np.ones(len(failed)), transform=ax.get_xaxis_transform(), clip_on=False, **_FAILED)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set_xlabel("step")
