"""A sweep's signals over time: a median and a band for each method."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from sqjax._errors import InputError
from sqjax._sweep.methods import BAND, by_method
from sqjax.plot._grid import Grid
from sqjax.plot._style import GREY, LIMIT, add_legend, line_style, literal, prepare

if TYPE_CHECKING:
    import xarray

By = str | Sequence[str] | None

# Of one method's series, no more than this is read into memory. Past it, saved times are skipped evenly.
_MOST_BYTES = 250 * 10**6
_DASHES = ("-", "--", ":", "-.")


def is_sweep(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix == ".zarr" or (Path(source) / ".zattrs").exists()
    return hasattr(source, "data_vars")


def methods_of(grid: Grid, by: By) -> Iterator[tuple[str, "xarray.Dataset", dict[str, Any]]]:
    """Each method's label, which counts its runs that are not ok; those runs; and a style."""
    if "series.x" not in grid.data:
        raise InputError(
            "this sweep kept no time series; run it with --samples 201, or samples=201 in Python"
        )
    for index, (labels, runs) in enumerate(by_method(grid.data, by)[1].items()):
        status = runs["status"].values
        trouble = f" ({count} of {status.size} not ok)" if (count := np.sum(status != "ok")) else ""
        yield literal((", ".join(labels) or "all runs") + trouble), runs, line_style(index)


def draw_bands(
    grid: Grid,
    signal: str,
    *,
    by: By,
    ax: Axes | None,
    noun: str,
    names: Sequence[str] = (),
    mix: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    limits: Sequence[float] = (),
) -> Axes:
    """`mix` takes the signal's entries, on its last axis, to those that have these `names`."""
    methods = list(methods_of(grid, by))
    ax = prepare(ax)
    for label, runs, style in methods:
        t, values = _read(runs, f"series.{signal}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # at a time by which every run has stopped
            quantiles = np.nanquantile(mix(values), [0.5, *BAND], axis=0)
        for index, (median, low, high) in enumerate(np.moveaxis(quantiles, -1, 0)):
            style["linestyle"] = _DASHES[index % len(_DASHES)] if len(names) > 1 else style["linestyle"]
            ax.plot(t, median, label=None if index else label, **style)
            ax.fill_between(t, low, high, color=style["color"], alpha=0.15, linewidth=0)
    for name, dashes in zip(names, _DASHES, strict=False) if 1 < len(names) <= len(_DASHES) else ():
        ax.plot([], [], color=GREY, linestyle=dashes, label=literal(name))
    for limit in filter(np.isfinite, set(limits)):
        ax.axhline(limit, label=None if signal == "margin" else "limit", **LIMIT)
    ax.set(xlabel="time (s)", ylabel=literal(names[0]) if len(names) == 1 else noun)
    ax.set_title(f"median, and {BAND[0]:.0%} to {BAND[1]:.0%}", loc="right", fontsize="small", color=GREY)
    ax.margins(x=0.01)
    add_legend(ax)
    return ax


def _read(
    runs: "xarray.Dataset", name: str
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "runs time entries"]]:
    count, every = runs["status"].size, -(-runs[name].nbytes // _MOST_BYTES)
    runs = runs.isel(time=slice(None, None, every))
    times = runs["series.t" if "series.t" in runs else "time"].values.reshape(-1, runs.sizes["time"])
    if np.ptp(times[:, -1][np.isfinite(times[:, -1])].tolist() or [0]) > 0:
        raise InputError(
            'by: these runs differ in their times; add "simulation.duration" to it, or select one'
        )
    values = runs[name].transpose(*runs["status"].dims, "time", ...).values
    return np.fmax.reduce(times), values.reshape(count, times.shape[1], -1)
