"""Signals over time: a run's, or a sweep's by method."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from sqjax._errors import InputError
from sqjax._run.export import require_series
from sqjax._run.result import Run
from sqjax._run.single import as_run
from sqjax._scenario import Scenario
from sqjax._scenario.linear import input_range, operating_point
from sqjax.plot._bands import By, draw_bands, is_sweep
from sqjax.plot._geometry import extent
from sqjax.plot._grid import Grid
from sqjax.plot._style import (
    CROSS,
    GREY,
    LIMIT,
    MOST_IN_LEGEND,
    TROUBLE,
    add_legend,
    line_style,
    literal,
    next_style,
    positions,
    prepare,
)

_GAIN_ERROR = "gain error, ‖K − K*‖ / ‖K*‖"


def states(
    run: Any, *, which: Sequence[int | str] | None = None, by: By = None, ax: Axes | None = None
) -> Axes:
    """The states over time, each with the farthest values that the safe set allows it, and its set points.

    Of a sweep that kept time series, this and the other pictures over time draw each method's median, and a
    band from the quantile at 10% to that at 90%. A run counts until it stops.

    Args:
        run: What `run` or `load_run` returned; a closed loop or a scenario, which is then run; or what
            `sweep` returned, or the path of its store.
        which: The states to draw, by name or index. By default, all.
        by: For a sweep, the axes that name a method; by default those of choices, such as `learner`.
        ax: The axes to draw on.
    """
    if is_sweep(run):
        scenario = (grid := Grid(run)).scenario
        chosen = positions("which", which, scenario._state_names)
        limits = extent(scenario, chosen[0]) if len(chosen) == 1 else ()
        names = [scenario._state_names[i] for i in chosen]
        return draw_bands(
            grid, "x", by=by, ax=ax, noun="state", names=names, mix=lambda x: x[..., chosen], limits=limits
        )
    run = as_run(run)
    chosen = positions("which", which, run.state_names)
    ax = _time_axes(run, ax)
    limits = [extent(run.scenario, state) for state in chosen]
    names = [run.state_names[i] for i in chosen]
    colours = _draw_signals(ax, run, run.series.x[:, chosen], names, limits, "state")
    if (reference := run.scenario.reference) is not None:
        # An output that mixes states has a picture of its own.
        single = [
            row
            for row, H in enumerate(reference.output)
            if np.count_nonzero(H) == np.count_nonzero(H[chosen]) == 1
        ]
        weights = reference.output[single][:, chosen]
        own = [colours[at] for at in np.nonzero(weights)[1]]
        _draw_reference(ax, run.scenario, reference.values[:, single] / weights.sum(axis=1), own)
    return _finish(ax, run)


def tracking(run: Any, *, by: By = None, ax: Axes | None = None) -> Axes:
    """Each output Hx over time, with its set points dotted."""
    run = Grid(run) if is_sweep(run) else as_run(run)
    if (reference := run.scenario.reference) is None:
        raise InputError("this run has no [reference], so it has no set points")
    H, states = reference.output, run.scenario._state_names
    names = [
        states[np.argmax(row)] if np.count_nonzero(row) == row.max() == 1 else f"output {at + 1}"
        for at, row in enumerate(H)
    ]
    if isinstance(run, Grid):
        ax = draw_bands(run, "x", by=by, ax=ax, noun="output", names=names, mix=lambda x: x @ H.T)
        _draw_reference(ax, run.scenario, reference.values, [GREY] * len(H))
        return ax
    ax = _time_axes(run, ax)
    colours = _draw_signals(ax, run, run.series.x @ H.T, names, [(-np.inf, np.inf)] * len(H), "output")
    _draw_reference(ax, run.scenario, reference.values, colours)
    return _finish(ax, run)


def inputs(
    run: Any, *, which: Sequence[int | str] | None = None, by: By = None, ax: Axes | None = None
) -> Axes:
    """The applied inputs over time, with their limits. `which` picks inputs by name or index.

    The samples can miss a brief peak, so the true peak is written above the axes.
    """
    run = Grid(run) if is_sweep(run) else as_run(run)
    chosen = positions("which", which, run.scenario._input_names)
    lower, upper = np.add(input_range(run.scenario), operating_point(run.scenario)[1])
    limits, names = [(lower[i], upper[i]) for i in chosen], [run.scenario._input_names[i] for i in chosen]
    if isinstance(run, Grid):
        shared = limits[0] if len(set(limits)) == 1 else ()
        return draw_bands(
            run, "u", by=by, ax=ax, noun="input", names=names, mix=lambda u: u[..., chosen], limits=shared
        )
    ax = _time_axes(run, ax)
    _draw_signals(ax, run, run.series.u[:, chosen], names, limits, "input")
    if len(chosen) == run.scenario.m:
        ax.set_title(f"peak {run.summary.peak_input:.4g}", loc="right", fontsize="small", color=GREY)
    return _finish(ax, run)


def margin(run: Any, *, label: str | None = None, by: By = None, ax: Axes | None = None) -> Axes:
    """The margin over time, which is 0 on the boundary. `label` names this run."""
    if is_sweep(run):
        if not np.isfinite((grid := Grid(run)).data["min_margin"]).any():
            raise InputError("this sweep has no safe set, so it has no margin")
        return draw_bands(grid, "margin", by=by, ax=ax, noun="safety margin", limits=[0])
    run = as_run(run)
    if not run.has_safe_set:
        raise InputError("this run has no safe set, so it has no margin")
    ax = _time_axes(run, ax)
    style = next_style(ax)
    ax.plot(run.series.t, run.series.margin, label=label, **style)
    if label is None:
        least = run.summary.min_margin
        ax.axhline(least, color=style["color"], linestyle=":", linewidth=1, label=f"least: {least:.3g}")
    ax.axhline(0, label="boundary", **LIMIT)
    ax.set_ylabel("safety margin")
    return _finish(ax, run)


def gain(run: Any, *, by: By = None, ax: Axes | None = None) -> Axes:
    """Each entry of the gain K over time, with its optimal value dotted."""
    if is_sweep(run):
        return draw_bands(
            grid := Grid(run), "gain", by=by, ax=ax, noun="gain", names=_gain_names(grid.scenario)
        )
    run = as_run(run)
    ax = _time_axes(run, ax)
    t, (m, n) = run.series.t, run.summary.gain.shape
    optimal, names = _optimal_gains(run), _gain_names(run.scenario)
    for index, (row, column) in enumerate(np.ndindex(m, n)):
        label = literal(names[index]) if m * n <= MOST_IN_LEGEND else None
        style = line_style(index)
        ax.plot(t, run.series.gain[:, row, column], label=label, **style)
        ax.plot(t, optimal[:, row, column], color=style["color"], linestyle=":", linewidth=1.1)
    ax.plot([], [], color=GREY, linestyle=":", label="optimal")
    ax.set_ylabel("gain")
    return _finish(ax, run)


def gain_error(run: Any, *, label: str | None = None, by: By = None, ax: Axes | None = None) -> Axes:
    """The gain's relative error over time, on a log scale. `label` names this run in the legend."""
    if is_sweep(run):
        ax = draw_bands(Grid(run), "gain_error", by=by, ax=ax, noun=_GAIN_ERROR)
        if ax.dataLim.y1 > 0:
            ax.set_yscale("log", nonpositive="mask")
        return ax
    run = as_run(run)
    ax = _time_axes(run, ax)
    error = run.series.gain_error
    ax.plot(run.series.t, error, label=label, **next_style(ax))
    if (error > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(_GAIN_ERROR)
    return _finish(ax, run)


def cost(run: Any, *, label: str | None = None, by: By = None, ax: Axes | None = None) -> Axes:
    """The cost so far, over time. `label` names this run in the legend."""
    if is_sweep(run):
        return draw_bands(Grid(run), "cost", by=by, ax=ax, noun="cost so far")
    run = as_run(run)
    ax = _time_axes(run, ax)
    ax.plot(run.series.t, run.series.cost, label=label, **next_style(ax))
    ax.set_ylabel("cost so far")
    return _finish(ax, run)


def _gain_names(scenario: Scenario) -> list[str]:
    inputs = [f"{name}, " for name in scenario._input_names] if scenario.m > 1 else [""]
    return [f"K[{row}{column}]" for row in inputs for column in scenario._state_names]


def _time_axes(run: Run, ax: Axes | None) -> Axes:
    require_series(run)
    ax = prepare(ax)
    ax.set_xlabel("time (s)")
    ax.margins(x=0.01)
    return ax


def _draw_signals(
    ax: Axes,
    run: Run,
    signals: Float[np.ndarray, "time k"],
    names: list[str],
    limits: list[tuple[float, float]],
    noun: str,
) -> list[str]:
    """Returns each signal's colour."""
    colours = []
    alone, crowded = len(names) == 1, len(names) > MOST_IN_LEGEND
    shared = len(set(limits)) == 1
    for signal, name, bounds in zip(signals.T, names, limits, strict=True):
        style = next_style(ax)
        colours.append(style["color"])
        ax.plot(run.series.t, signal, label=None if alone or crowded else literal(name), **style)
        for bound in filter(math.isfinite, bounds if shared or not crowded else ()):
            ax.axhline(bound, **LIMIT | ({} if shared else {"color": style["color"]}))
    if np.isfinite(limits).any() and (shared or not crowded):
        is_box = run.scenario.safe_set is not None and run.scenario.safe_set.kind == "box"
        ax.plot([], [], label="limit" if is_box or noun == "input" else "extent of\nthe safe set", **LIMIT)
    ax.set_ylabel(literal(names[0]) if alone else f"{len(names)} {noun}s" if crowded else noun)
    return colours


def _draw_reference(
    ax: Axes, scenario: Scenario, values: Float[np.ndarray, "steps k"], colours: list[str]
) -> None:
    reference, duration = scenario.reference, scenario.simulation.duration
    assert reference is not None
    begun = reference.times < duration
    if not (colours and begun.any()):
        return
    edges = np.append(reference.times[begun], duration)
    for steps, colour in zip(values[begun].T, colours, strict=True):
        ax.stairs(steps, edges, baseline=None, color=colour, linestyle=":", linewidth=1.4)
    ax.plot([], [], color=GREY, linestyle=":", label="set point")


def _finish(ax: Axes, run: Run) -> Axes:
    """Mark when the run went wrong, which a curve that merely ends would not show."""
    summary = run.summary
    if math.isfinite(summary.violation_time):
        time, label = summary.violation_time, "unsafe"
    else:
        time, label = summary.end_time, summary.status
    if label != "ok":
        ax.axvline(time, color=TROUBLE, linewidth=0.8)
        edge = ax.get_xaxis_transform()
        ax.plot([time], [1], transform=edge, clip_on=False, label=f"{label} at {time:.3g} s", **CROSS)
    add_legend(ax)
    return ax


def _optimal_gains(run: Run) -> Float[np.ndarray, "time m n"]:
    plant = run.scenario.plant
    gains = np.tile(run.diagnostics.optimal_gain, (len(run.series.t), 1, 1))
    if plant.change is not None:
        first = run.diagnostics.get("first_optimal_gain", np.nan)  # release 0.1 did not store it
        gains[run.series.t < plant.change.time] = first
    return np.where(np.isnan(run.series.gain), np.nan, gains)
