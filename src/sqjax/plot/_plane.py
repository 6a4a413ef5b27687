"""The plane of two states, with the safe set: a run's path, and a sweep's starts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from sqjax._errors import InputError
from sqjax._run.export import require_series
from sqjax._run.single import as_run
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import constraints_at, has_constraints
from sqjax._scenario.linear import operating_point
from sqjax._sweep.methods import Results
from sqjax.plot._bands import By, is_sweep, methods_of
from sqjax.plot._geometry import certified_outline, ellipse, extent, outline
from sqjax.plot._grid import Grid
from sqjax.plot._style import CROSS, GREY, TROUBLE, add_legend, literal, next_style, positions, prepare
from sqjax.plot._sweeps import draw_dots

Points = Float[np.ndarray, "points 2"]

_PIXELS = 301
_MOST_PATHS = 16  # of each method of a sweep: more would hide each other


def phase_plane(
    run: Any,
    *,
    which: Sequence[int | str] = (0, 1),
    label: str | None = None,
    by: By = None,
    ax: Axes | None = None,
) -> Axes:
    """The path of two states within the safe set, and within the ellipsoid that guards a box or polytope.

    With more than two states the sets are projected, so a path can leave a set while inside its picture.
    A cross marks where it did. For the predictive filter, the starts that `check` certifies are outlined,
    with the other states at the operating point. Constraints are shaded as they were at the least margin,
    and outlined at the first and the last time if they move.

    Args:
        run: What `run` or `load_run` returned; or a closed loop or a scenario, which is then run; or a
            sweep that kept time series, of which up to 16 paths a method are drawn.
        which: The two states, by name or index.
        label: This run's name in the legend.
        by: For a sweep, the axes that name a method; by default those of choices.
        ax: The axes to draw on.
    """
    if is_sweep(run):
        return _draw_paths(Grid(run), which, by, ax)
    run = as_run(run)
    pair = _pair(which, run.scenario)
    series, summary = require_series(run), run.summary
    kept = np.isfinite(series["x"]).all(axis=1)
    times = np.append(series["t"][kept], summary.end_time)
    path = np.vstack([series["x"][kept], summary.x])[:, pair]
    ax = prepare(ax)
    _draw_set(ax, run.scenario, pair, path)
    if run.has_safe_set and np.isfinite(series["margin"]).any():
        least = np.nanargmin(series["margin"])
        where = float(series["t"][least]), series["x"][least]
        _shade_constraints(ax, run.scenario, pair, path, *where, run.own.get("safe_set"))
    if "guarded_S" in run.diagnostics:
        guarded = operating_point(run.scenario)[0][pair] + ellipse(run.diagnostics.guarded_S, pair)
        ax.plot(*guarded.T, color=GREY, linestyle="--", linewidth=1, label="guarded ellipsoid")
    if run.scenario.safety.looks_ahead and "safety.horizon" in run.settings:
        name = "certified starts" if run.scenario.n == 2 else "certified starts, other states at rest"
        if (region := certified_outline(run.scenario, pair, path)) is not None:
            ax.plot(*region.T, color=GREY, linestyle="--", linewidth=1, label=name)
    ax.plot(*path.T, label=label, **next_style(ax))
    ax.plot(*path[0], "o", color="black", markerfacecolor="white", label="start", zorder=4)
    if (reference := run.scenario.reference) is not None:
        goals = run.diagnostics.steady_states[reference.times < run.scenario.simulation.duration]
        ax.plot(*goals[:, pair].T, "+", color="black", markersize=11, label="set point", zorder=3)
    if math.isfinite(summary.violation_time):
        ax.plot(
            *(np.interp(summary.violation_time, times, state) for state in path.T), label="unsafe", **CROSS
        )
    if summary.status in ("ok", "unsafe"):
        ax.plot(*path[-1], "s", color="black", markersize=4, label="end", zorder=4)
    else:
        ax.plot(*path[-1], "^", color=TROUBLE, label=summary.status, zorder=5)
    add_legend(ax)
    return ax


def safe_starts(results: Results, *, which: Sequence[int | str] = (0, 1), ax: Axes | None = None) -> Axes:
    """A map of a sweep's starts: safe ones are coloured by their least margin, and the others marked.

    A start counts as safe only if its runs are `ok` along all the other axes.

    Args:
        results: What `sweep` returned, or the path of its store. It must vary `plant.x0`, or entries of it.
        which: The two states, by name or index.
        ax: The axes to draw on.
    """
    grid = Grid(results)
    pair = _pair(which, grid.scenario)
    if not (axes := grid.start_axes):
        raise InputError("this sweep does not vary plant.x0, so it has no map of starts")
    starts = grid.starts()[:, pair]
    ax = prepare(ax)
    _draw_set(ax, grid.scenario, pair, starts)
    _shade_constraints(ax, grid.scenario, pair, starts, 0.0, grid.scenario.plant.x0)
    draw_dots(ax, grid, "cost" if grid.scenario.safe_set is None else "min_margin", axes, starts)
    return ax


def _pair(which: Sequence[int | str], scenario: Scenario) -> list[int]:
    if scenario.n == 1:
        raise InputError("a plane needs two states, and this plant has one")
    pair = positions("which", which, scenario._state_names)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"a plane needs two different states, got {which!r}")
    return pair


def _draw_paths(grid: Grid, which: Sequence[int | str], by: By, ax: Axes | None) -> Axes:
    """A sweep's paths, coloured by method. A median of paths could pass through what each went round."""
    pair, methods, paths = _pair(which, grid.scenario), list(methods_of(grid, by)), []
    ax = prepare(ax)
    for label, runs, style in methods:
        status, style["linewidth"] = runs["status"], 0.8
        for number in np.unique(np.linspace(0, status.size - 1, _MOST_PATHS).round().astype(int)):
            one = runs.isel(dict(zip(status.dims, np.unravel_index(number, status.shape), strict=True)))
            path = np.vstack([one["series.x"].values, one["x"].values])[:, pair]
            paths.append(path := path[np.isfinite(path).all(axis=1)])
            ax.plot(*path.T, label=label, alpha=0.7, **style)
            if one["status"] == "unsafe" and one["failure"] == "exited":
                ax.plot(*path[-1], label="stopped at the boundary", **CROSS)
    points = np.vstack([grid.scenario.plant.x0[pair], *paths])
    _draw_set(ax, grid.scenario, pair, points)
    _shade_constraints(ax, grid.scenario, pair, points, 0.0, grid.scenario.plant.x0)
    add_legend(ax)
    return ax


def _shade_constraints(
    ax: Axes, scenario: Scenario, pair: list[int], points: Points, t: float, x: np.ndarray, own: Any = None
) -> None:
    """A slice of the scenario's constraints, or of a user's `own`, through the state x at the time t."""
    if own is None and not has_constraints(scenario):
        return
    low, high = points.min(axis=0), points.max(axis=0)
    pad = 0.3 * np.where(high > low, high - low, 1.0)
    grid = np.meshgrid(*np.linspace(low - pad, high + pad, _PIXELS).T)
    states = np.tile(x, (_PIXELS**2, 1))
    states[:, pair] = np.stack(grid, axis=-1).reshape(-1, 2)

    def margins(t: float) -> Float[np.ndarray, "rows columns"]:
        if own is None:
            return constraints_at(scenario, t, states).min(axis=1).reshape(_PIXELS, _PIXELS)
        import jax

        with jax.enable_x64(True):
            region = own.at(jax.numpy.asarray(t))
            return np.reshape(jax.vmap(lambda x: region.margin(x))(states), (_PIXELS, _PIXELS))

    now, first, last = map(margins, (t, 0.0, scenario.simulation.duration))
    moves = not (np.array_equal(first < 0, now < 0) and np.array_equal(last < 0, now < 0))
    if (now < 0).any():
        ax.contourf(*grid, now, [-np.inf, 0], colors=[GREY], alpha=0.3)
        ax.fill([], [], color=GREY, alpha=0.3, label=f"unsafe at {t:.3g} s" if moves else "outside the set")
    for other, then, dashes in ((0.0, first, ":"), (scenario.simulation.duration, last, "--")):
        if (then < 0).any() and not np.array_equal(then < 0, now < 0):
            ax.contour(*grid, then, [0], colors=[GREY], linestyles=dashes, linewidths=0.8)
            ax.plot([], [], color=GREY, linestyle=dashes, linewidth=0.8, label=f"its edge at {other:.3g} s")


def _draw_set(ax: Axes, scenario: Scenario, pair: list[int], points: Points) -> None:
    names = scenario._state_names
    ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]))
    if scenario.safe_set is None or has_constraints(scenario):
        return
    bounds = np.array([extent(scenario, state) for state in pair]).T
    centre = operating_point(scenario)[0][pair]
    seen = np.vstack([points, bounds, centre])
    seen = np.where(np.isfinite(seen), seen, centre)
    low, high = seen.min(axis=0), seen.max(axis=0)
    span = np.where(high > low, high - low, 1.0)
    corners = outline(scenario, pair, 3 * span)
    label = "safe set" if scenario.n == 2 else "safe set, projected"
    ax.fill(*corners.T, facecolor="#0072B214", edgecolor=GREY, linewidth=1.2, label=label, zorder=1)
    if not np.isfinite(bounds).all():
        # A free side has to run off the picture.
        left, right = low - 0.15 * span, high + 0.15 * span
        ax.set(xlim=(left[0], right[0]), ylim=(left[1], right[1]))
    elif scenario.safe_set.kind == "ball" and span.max() < 2 * span.min():
        ax.set_aspect("equal")
