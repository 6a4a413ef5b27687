"""What the reader of each format returns, and how signals with clocks of their own become its rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sqjax._errors import InputError
from sqjax._files.logs.headings import TIME, LogColumn


class LogRequest(NamedTuple):
    """What to take from each log."""

    names: tuple[str, ...]
    picked: Mapping[str, str | int] = {}
    time_unit: str | None = None
    sample_time: float | None = None  # given outright, so that the log's own times are not read
    expected_step: float | None = None  # the scenario's, for a log with no times or no unit


class LogTable(NamedTuple):
    """The wanted columns of a log of any format. An empty cell is NaN, and timestamps are still text."""

    columns: dict[str, LogColumn]
    values: dict[str, np.ndarray]
    lines: Int[np.ndarray, " rows"] | None = None
    dropped_rows: int = 0
    doubts: tuple[str, ...] = ()


def on_one_clock(table: LogTable, clocks: Mapping[str, Float[np.ndarray, " _"]]) -> LogTable:
    """The table at the times of the signal with most samples. Nothing is interpolated: each sample of
    another signal goes to the nearest row, and the rows between stay empty."""
    lead = max(clocks, key=lambda name: np.isfinite(clocks[name]).sum())
    times = clocks[lead]
    values, dropped, doubts = table.values | {TIME: times}, table.dropped_rows, list(table.doubts)
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.argsort(times[rows], kind="stable")]
    for name, own in clocks.items():
        if np.array_equal(own, times, equal_nan=True):
            continue
        known = np.isfinite(signal := table.values[name])
        if own.shape == times.shape and np.array_equal(own[known], times[known]):
            continue
        pair = f"{table.columns[name].heading} and {table.columns[lead].heading}"
        if len(rows) < 2 or (np.diff(own[known]) < 0).any():
            raise InputError(f"{pair} have times of their own, and one's do not advance")
        own, signal, grid = own[known], signal[known], times[rows]
        reach = np.median(np.diff(grid)) / 2
        inside = (grid[0] - reach <= own) & (own <= grid[-1] + reach)
        if not inside.any():
            raise InputError(f"{pair} were not logged at the same time")
        nearest = rows[np.searchsorted((grid[:-1] + grid[1:]) / 2, own[inside])]
        values[name] = np.full(len(times), np.nan)
        values[name][nearest] = signal[inside]
        filled = len(np.unique(nearest))
        dropped += len(own) - filled
        shift = np.abs(own[inside] - times[nearest]).max() / (2 * reach or 1)
        moved = f", each moved by at most {shift:.0%} of a step" if shift > 0.01 else ""
        if filled < len(times) or moved:
            doubts.append(
                f"{pair} have times of their own. The first fills {filled:,} of the other's {len(times):,} "
                f"rows{moved}"
            )
    return table._replace(values=values, dropped_rows=dropped, doubts=tuple(doubts))
