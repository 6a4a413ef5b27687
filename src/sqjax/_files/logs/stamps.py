"""Times that are written as text: times of day, a stopwatch's readings, and dates."""

import contextlib
import datetime
import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError

Seconds = Float[np.ndarray, " rows"]

_HOUR, _DAY = 3600.0, 86400.0
_CLOCK = re.compile(
    r"(?:(\d{1,9}) days?,? )?(?:(\d{1,9}):)?(\d{1,9}):(\d\d?(?:\.\d*)?)\s*(?:([AP])\.?M\.?)?", re.IGNORECASE
)
_FRACTION = re.compile(r"(:\d\d),(?=\d)|(:\d\d:\d\d):(?=\d{3})")
_DATE = re.compile(r"(?<![\d:.])(\d{1,4})([-/. ])(\d\d?|[A-Za-z]{3})\2(\d{1,4})(?![\d:])")
_PACKED_DATE = re.compile(r"^(\d\d)(\d\d|[A-Za-z]{3})(\d\d)(?=[ T_]\d\d?:)")
_WEEKDAY = re.compile(r"^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*\W+")
_ORDERS = {"day, month, year": "%d %m %y", "month, day, year": "%m %d %y", "year, month, day": "%y %m %d"}


def read_stamps(texts: list[str], unit: str, expected_step: float | None) -> tuple[Seconds, list[str]]:
    """Seconds from the first stamp, with NaN for an empty text, and what had to be assumed."""
    filled, seconds = np.array(list(map(bool, texts))), np.full(len(texts), np.nan)
    stamps = [_FRACTION.sub(r"\1\2.", text) for text in texts if text]
    is_clock = _CLOCK.fullmatch(stamps[0])
    seconds[filled], doubts = _from_clock(stamps, unit, expected_step) if is_clock else _from_dates(stamps)
    if (bad := filled & np.isnan(seconds)).any():
        raise InputError(
            f"{texts[bad.argmax()][:40]!r} is not a time like the others; "
            "write seconds, or timestamps such as 2025-01-31 14:05:09.250"
        )
    return seconds - seconds[filled][0], doubts


def _from_clock(stamps: list[str], unit: str, expected_step: float | None) -> tuple[Seconds, list[str]]:
    """A stamp of two whole numbers, such as 14:05, has a reading in minutes and a reading in hours."""
    readings = np.array([_clock_readings(stamp) for stamp in stamps])
    if np.isnan(readings).any():
        return readings[:, 0], []
    short, long = readings.T
    shows_hours = stamps[0].count(":") == 2 or bool(re.search("[a-z]", stamps[0], re.IGNORECASE))
    in_minutes, in_hours = _unwound(short, _DAY if shows_hours else _HOUR), _unwound(long, _DAY)
    is_open = (short != long) | (short == 0)
    if not is_open.all() or not short.any():
        # The fuller stamps show which field the others leave out.
        return min(in_minutes, in_hours, key=lambda times: np.abs(np.diff(times)).sum()), []
    if unit.startswith(("h", "m", "s")):
        return in_hours if unit.startswith("h") else in_minutes, []
    for times, lap, raw in ((in_minutes, _HOUR, short), (in_hours, _DAY, long)):
        steps = np.abs(np.diff(times))
        # A clock that is coarser than the samples stands still for most of them.
        step = np.median(steps) if steps.all() else steps.mean()
        goes_round = (np.abs(np.diff(raw)) > 0.9 * lap).any() and raw.max() < lap
        if goes_round or (expected_step and 0.5 < step / expected_step < 2):
            return times, []
    # A stopwatch starts from zero, and a time of day stays below 24 hours.
    if long.min() < _HOUR or long.max() > _DAY:
        times, taken, other = in_minutes, "minutes and seconds", "hours and minutes, say --time-unit h"
    else:
        times, taken, other = in_hours, "hours and minutes", "minutes and seconds, say --time-unit min"
    return times, [f"a time such as {stamps[0]} is ambiguous. It is taken as {taken}; if it is {other}"]


def _clock_readings(stamp: str) -> tuple[float, float]:
    """The seconds if two fields are minutes and seconds, and if they are hours and minutes."""
    if not (found := _CLOCK.fullmatch(stamp)):
        return np.nan, np.nan
    days, hours, minutes, seconds, half = found.groups("")

    def total(hours: str, minutes: str, seconds: str) -> float:
        hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
        return _DAY * int(days or 0) + _HOUR * hour + 60 * int(minutes) + float(seconds)

    short = total(hours or "0", minutes, seconds)
    long = short if hours or "." in seconds else total(minutes, seconds, "0")
    return long if days or half else short, long


def _unwound(seconds: Seconds, lap: float) -> Seconds:
    """A clock goes round at midnight, after 12:59 if it has twelve hours, or on the hour if it has none."""
    hours, steps = seconds // _HOUR, np.diff(seconds, prepend=seconds[0])
    if hours.max() == 12 and ((hours[:-1] == 12) & (hours[1:] == 1)).any():
        lap = _DAY / 2
    way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1  # the newest row may come first
    return seconds + way * lap * np.cumsum(way * steps < -lap / 2)


def _from_dates(stamps: list[str]) -> tuple[Seconds, list[str]]:
    """Only differences matter. So 01/02/03 is read in the one order that makes the log shortest."""
    if not np.isnan(iso := _parse(stamps, format="ISO8601")).any():
        return iso, []
    parted = [_PACKED_DATE.sub(r"\1/\2/\3", _WEEKDAY.sub("", stamp)) for stamp in stamps]
    dates = [f"{found[1]} {found[3]} {found[4]}" if (found := _DATE.search(s)) else "" for s in parted]
    orders = {
        order: days for order, form in _ORDERS.items() if not np.isnan(days := _days(dates, form)).any()
    }
    if not orders or np.isnan(seconds := _times_of_day(parted)).any():
        readings = [iso, _parse(stamps, dayfirst=False), _parse(stamps, dayfirst=True)]
        return min(readings, key=lambda times: (np.isnan(times).sum(), np.ptp(np.nan_to_num(times)))), []
    order = min(orders, key=lambda order: np.abs(np.diff(orders[order])).sum())
    if order.startswith("year") and re.fullmatch(r"\d\d?\.\d\d\.\d\d", stamps[0]):
        raise InputError(f"{stamps[0]!r} could be a date or a time of day; write 2025-01-31 or 14:05:09")
    days = orders[order] - orders[order][0]
    # One midnight after another leaves no doubt.
    has_rival = any((other - other[0] != days).any() for other in orders.values())
    is_open = has_rival and (np.abs(np.diff(days)) > 1).any()
    doubt = f"a date such as {stamps[0]} is ambiguous. It is taken as {order}; if not, write it as 2025-01-31"
    return _DAY * days + seconds, [doubt] * bool(is_open)


def _times_of_day(stamps: list[str]) -> Seconds:
    clocks = [f"2000-01-01 {_DATE.sub('', stamp, count=1).strip(' ,T_-')}".strip() for stamp in stamps]
    for form in ("ISO8601", "%Y-%m-%d %I:%M:%S.%f %p"):
        if not np.isnan(seconds := _parse(clocks, format=form)).any():
            return seconds
    return _parse(clocks, format="mixed")  # row by row, which is slow


def _days(dates: list[str], form: str) -> Float[np.ndarray, " rows"]:
    days = dict.fromkeys(dates, np.nan)
    for date in days:
        fitted = form.replace("y", "Y") if re.search(r"\d{4}", date) else form
        fitted = fitted.replace("m", "b") if re.search("[A-Za-z]", date) else fitted
        with contextlib.suppress(ValueError):
            days[date] = datetime.datetime.strptime(date, fitted).toordinal()
    return np.array([days[date] for date in dates], float)


def _parse(stamps: list[str], **options: Any) -> Seconds:
    import pandas as pd

    # A whole second is often written without its fraction, and one format must fit all.
    uniform = pd.Series(stamps).str.replace(r"(\d:\d\d:\d\d)(?![.\d])", r"\1.0", regex=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(uniform, errors="coerce", utc=True, **options)
        return np.array((moments - moments.min()).dt.total_seconds(), float)
    except (ValueError, OverflowError, re.error):  # centuries apart, or a format that was guessed from junk
        return np.full(len(stamps), np.nan)
