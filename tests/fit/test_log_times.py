"""Times in text: each spelling gives the right seconds, and what is ambiguous is said to be."""

import numpy as np
import pandas as pd
import pytest
from fit.log_files import SPEED, VALUES, VOLTS, assert_run, read

from sqjax import InputError

ROWS = np.arange(40)


def stamps(start, step, form):
    moments = pd.Timestamp(start) + pd.to_timedelta(step * ROWS, "s")
    return [text.replace("0000|", "") for text in moments.strftime(form.replace("%f", "%f|"))]  # two decimals


@pytest.fixture
def write(tmp_path):
    def write(times, heading="time", separator=";"):
        rows = [(heading, "speed", "volts"), *((t, *row) for t, row in zip(times, VALUES, strict=True))]
        (path := tmp_path / "log.csv").write_text(
            "".join(separator.join(map(str, row)) + "\n" for row in rows)
        )
        return path

    return write


@pytest.mark.parametrize("start", ["2024-03-05", "2024-01-12", "2012-12-31", "1999-12-31", "2024-02-29"])
@pytest.mark.parametrize("date", ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%y-%m-%d", "%d.%m.%y", "%d-%b-%y"])
def test_a_year_of_two_digits_over_midnight(start, date, write):
    assert_run(read(write(stamps(f"{start} 23:59:55", 0.25, f"{date} %H:%M:%S.%f"))), ROWS / 4)


@pytest.mark.parametrize("separator", [";", "\t", " ", ","])
@pytest.mark.parametrize(
    "form", ["%H:%M:%S,%f", "%Y-%m-%d %H:%M:%S,%f", "%Y-%m-%dT%H:%M:%S,%f+01:00", "%d.%m.%y %I:%M:%S,%f %p"]
)
def test_seconds_with_a_decimal_comma(form, separator, write):
    assert_run(read(write(stamps("2024-03-05 23:59:55", 0.25, form), separator=separator)), ROWS / 4)


def test_seconds_as_text_in_a_frame():
    times = [f"{row / 4}".replace(".", ",") for row in ROWS]
    assert_run(read(pd.DataFrame({"t": times, "speed": SPEED, "volts": VOLTS})), ROWS / 4)


@pytest.mark.parametrize(
    ("start", "step", "form", "heading", "request_", "doubt"),
    [
        ("14:05", 60, "%H:%M", "time", {}, "taken as hours and minutes; if it is minutes and seconds, say"),
        ("00:00", 1, "%M:%S", "time", {}, "taken as minutes and seconds; if it is hours and minutes, say"),
        ("00:00", 60, "%H:%M", "time", {"time_unit": "h"}, None),
        ("00:14:05", 1, "%M:%S", "time", {"time_unit": "min"}, None),
        ("00:00", 60, "%H:%M", "time", {"expected_step": 60.0}, None),
        ("00:14:05", 1, "%M:%S", "time", {"expected_step": 1.0}, None),
        ("00:00", 60, "%H:%M", "Time (hh:mm)", {}, None),
        ("00:14:05", 1, "%M:%S", "Time (mm:ss)", {}, None),
        ("00:00", 60, "%d.%m.%Y;%H:%M", "Date;Time", {}, None),
        ("23:45", 60, "%H:%M", "time", {}, None),
        ("00:59:45", 1, "%M:%S", "time", {}, None),
        ("11:45", 60, "%I:%M %p", "time", {}, None),
        ("23:45", 60, "%I:%M %p", "time", {}, None),
        ("00:14:05", 0.25, "%M:%S.%f", "time", {}, None),
        ("23:59:45", 1, "%a %d/%m/%y %H:%M:%S", "time", {}, None),
        ("23:59:45", 1, "%y%m%d %H:%M:%S", "time", {}, None),
        ("23:59:45", 1, "%Y%m%d%H%M%S", "time", {}, None),
        ("12:59:45", 1, "%I:%M:%S", "time", {}, None),
        ("23:45", 60, "%d/%m/%y %H:%M", "time", {}, None),
        ("23:59:55", 0.25, "%H:%M:%S.%f %d/%m/%y", "time", {}, None),
    ],
)
def test_each_field_of_a_stamp_is_told(start, step, form, heading, request_, doubt, write):
    path = write(stamps(f"2024-03-05 {start}", step, form), heading)
    assert_run(read(path, **request_), step * ROWS, doubt=doubt)


def test_stamps_that_leave_out_a_field_of_zero(write):
    no_seconds = [text.removesuffix(":00") for text in stamps("2024-03-05 14:05", 15, "%H:%M:%S")]
    no_hours = [text.removeprefix("00:") for text in stamps("2024-03-05 00:55", 15, "%H:%M:%S")]
    assert_run(read(write(no_seconds)), 15 * ROWS)
    assert_run(read(write(no_hours)), 15 * ROWS)


def test_dates_that_could_be_read_otherwise(write):
    times = [f"0{1 + 2 * (row >= 20)}/02/24 10:00:{row:02}" for row in ROWS]
    assert_run(read(write(times)), ROWS + 2 * 86400 * (ROWS >= 20), doubt="taken as day, month, year")
    with pytest.raises(InputError, match="could be a date or a time of day"):
        read(write([f"14.05.{1 + row // 2:02}" for row in ROWS]))
    with pytest.raises(InputError, match="column time: '14:0x' is not a time like the others"):
        read(write([*stamps("2024-03-05 14:05", 60, "%H:%M")[1:], "14:0x"]))
