"""A log's times, in seconds from its first row."""

import re

import numpy as np
from jaxtyping import Shaped

from sqjax._errors import InputError, blaming
from sqjax._files.logs.headings import SECONDS_IN, LogColumn, folded
from sqjax._files.logs.stamps import Seconds, read_stamps
from sqjax._files.numerals import Cell, is_number, parse_numbers

# Counts since 1970 are told apart by their size, for any date from 1973 to 2100.
_EPOCHS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))
# The years 1990 to 2100 as a spreadsheet and as MATLAB count days, and a step too fine for seconds.
_DAY_COUNTS, _MINUTE_IN_DAYS = ((32_874, 73_051), (726_834, 767_011)), 7e-4


def to_seconds(
    values: Shaped[np.ndarray, " rows"], column: LogColumn, unit: str | None, expected_step: float | None
) -> tuple[Seconds, list[str]]:
    """The times, with NaN for an empty cell, and what had to be assumed about them."""
    if values.dtype.kind in "if" and not (unit or column.unit) and _are_packed_dates(values):
        values = np.char.mod("%.0f", values)
    if values.dtype.kind in "OSUT":
        texts = [str(text).strip() for text in values.tolist()]
        texts = [text if re.search(r"\d", text) else "" for text in texts]
        if not all(is_number(text) for text in texts if text) or _are_dates_in_digits(texts):
            with blaming(f"column {column.heading}"):
                return read_stamps(texts, unit or folded(column.unit), expected_step)
        cells = [Cell(row, text or "nan") for row, text in enumerate(texts, 1)]
        values = np.array(parse_numbers(cells, comma_is_usual=True))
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


def _are_packed_dates(values: Shaped[np.ndarray, " rows"]) -> bool:
    """20250131140509 is a date and a time. As milliseconds since 1970 it would be in the year 2611."""
    return bool(1.9e13 < values[0] < 2.1e13 and not (values % 1 > 0).any())


def _are_dates_in_digits(texts: list[str]) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6}([.,]\d+)?)?", max(texts, key=len)))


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
