"""A log's times, in seconds from its first row."""

import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from sqjax._errors import InputError
from sqjax._files.logs.headings import SECONDS_IN, LogColumn, folded

Seconds = Float[np.ndarray, " rows"]

_DAY = 86400.0
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d*)?)\s*([AP]M)?", re.IGNORECASE)
# Counts since 1970 are told apart by their size, for any date from 1973 to 2100.
_EPOCHS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))
# The years 1990 to 2100 as a spreadsheet and as MATLAB count days, and a step too fine for seconds.
_DAY_COUNTS, _MINUTE_IN_DAYS = ((32_874, 73_051), (726_834, 767_011)), 7e-4


def to_seconds(
    values: Shaped[np.ndarray, " rows"], column: LogColumn, unit: str | None, expected_step: float | None
) -> tuple[Seconds, list[str]]:
    """The times, with NaN for an empty cell, and what had to be assumed about them."""
    if values.dtype.kind in "OUT":
        return _from_text(values, column), []
    if values.dtype.kind in "mM":
        return (values - values[~np.isnat(values)][:1]) / np.timedelta64(1, "s"), []
    known = values[np.isfinite(values)]
    if len(known) < 2:
        raise InputError(f"the column {column.heading} holds no times")
    unit, notes = unit or folded(column.unit), []
    if unit and unit not in SECONDS_IN and not re.fullmatch("unix|epoch|utc|-", unit):
        raise InputError(f"the unit of {column.heading!r} is not one of time; give it with --time-unit")
    if unit not in SECONDS_IN:
        unit, notes = _guess_unit(known, column.heading, expected_step)
    return np.asarray(values - known[0], float) * SECONDS_IN[unit], notes


def _guess_unit(times: np.ndarray, heading: str, expected_step: float | None) -> tuple[str, list[str]]:
    for least, unit in _EPOCHS:
        if times[0] > least:
            return unit, []
    step = abs(float(np.median(np.diff(times))))
    for unit in ("s", "ms", "us") if expected_step else ():
        if 0.5 < step * SECONDS_IN[unit] / (expected_step or 1) < 2:
            return unit, [f"{heading} is taken to be in {unit}, as the sample time suggests"] * (unit != "s")
    if any(first < times[0] < last for first, last in _DAY_COUNTS) and step < _MINUTE_IN_DAYS:
        raise InputError(
            f"{heading} starts at {times[0]:.10g}, which could be seconds, or a date in days as spreadsheets "
            "and MATLAB keep it; say --time-unit s or --time-unit d"
        )
    if step >= 2 and times[0] < 1e8 and (times == np.round(times)).all():
        return "s", [
            f"{heading} has no unit, and goes up in whole steps of {step:g}. It is taken to be in seconds; "
            "if it is in milliseconds, say --time-unit ms"
        ]
    return "s", []


def _from_text(texts: Shaped[np.ndarray, " rows"], column: LogColumn) -> Seconds:
    filled = np.array([isinstance(text, str) and bool(re.search(r"\d", text)) for text in texts], bool)
    stamps, seconds = texts[filled], np.full(len(texts), np.nan)
    if len(stamps):
        seconds[filled] = _from_clock(stamps) if _CLOCK.fullmatch(stamps[0]) else _from_dates(stamps)
    if (bad := filled & np.isnan(seconds)).any() or not len(stamps):
        raise InputError(
            f"column {column.heading}: {str(texts[bad.argmax()])[:40]!r} is not a time like the others; "
            "write seconds, or timestamps such as 2025-01-31 14:05:09.250"
        )
    return seconds - seconds[filled][0]


def _from_clock(stamps: Shaped[np.ndarray, " rows"]) -> Seconds:
    def seconds_of(text: str) -> float:
        if not (found := _CLOCK.fullmatch(text)):
            return np.nan
        days, hours, minutes, seconds, half = found.groups("0")
        hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.upper() == "PM")
        return _DAY * int(days) + 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))

    seconds = np.array([seconds_of(text) for text in stamps])
    # The clock goes round at midnight, or on the hour if it shows no hours.
    lap = _DAY if stamps[0].count(":") == 2 else 3600.0
    return seconds + lap * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -lap / 2)


def _from_dates(stamps: Shaped[np.ndarray, " rows"]) -> Seconds:
    """Only differences matter. So 01/02 is read in the order of day and month that makes the log shortest."""
    import pandas as pd

    texts = pd.Series(stamps).str.replace(r"(:\d\d)[,:](\d{3,})", r"\1.\2", regex=True)
    # A whole second is often written without its fraction, and one format must fit all.
    uniform = texts.str.replace(r"(\d:\d\d:\d\d)(?![.\d])", r"\1.0", regex=True)

    def read(**options: Any) -> Seconds:
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(uniform, errors="coerce", utc=True, **options)
        return np.array((moments - moments.min()).dt.total_seconds(), float)

    if not np.isnan(seconds := read(format="ISO8601")).any():
        return seconds
    readings = [seconds, read(dayfirst=False), read(dayfirst=True)]
    return min(readings, key=lambda times: (np.isnan(times).sum(), np.ptp(np.nan_to_num(times))))
