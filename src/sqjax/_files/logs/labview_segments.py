"""What the header of a LabVIEW segment says about each channel."""

import contextlib
import datetime
import functools
import re
from dataclasses import dataclass

import numpy as np

from sqjax._files.logs.headings import LogColumn, is_unit

X_VALUE = "X_Value"
UNTIMED = 1.0  # the Delta_X that LabVIEW gives to plain numbers and arrays
_MOMENT = re.compile(r"(\d{4})\D(\d\d?)\D(\d\d?) (\d\d?):(\d\d):(\d\d(?:[.,]\d*)?)")


@dataclass
class LabviewSegment:
    line: int  # of its first row
    tags: dict[str, list[str]]  # by their names in lower case, each with all the cells of its line
    headings: tuple[str, ...]
    columns: dict[str, LogColumn]  # the wanted ones
    rows: int = 0

    @functools.cached_property
    def channels(self) -> list[int]:
        others = ("", X_VALUE.lower(), "comment")
        return [at for at, heading in enumerate(self.headings) if heading.lower() not in others]

    @functools.cached_property
    def lead(self) -> int:
        """The channel that a lone X_Value column is for: the first of those with most samples."""

        def rank(at: int) -> tuple[float, bool]:
            return max(0.0, self.number("samples", at)), self.number("delta_x", at) != UNTIMED

        return max(self.channels, key=rank, default=0)

    @property
    def write_size(self) -> int:
        """The rows of one call of the writer. A file with one header has many calls in its one segment."""
        samples = self.number("samples", self.lead)
        return int(samples) if 1 <= samples < self.rows else max(self.rows, 1)

    def x_column(self, channel: int) -> int:
        return max(at for at in range(channel + 1) if self.headings[at].lower() == X_VALUE.lower())

    def positions(self) -> list[int]:
        """Of the wanted channels, and then of the X_Value of each."""
        wanted = [column.position for column in self.columns.values()]
        return wanted + [self.x_column(at) for at in wanted]

    def tag(self, name: str, channel: int) -> str:
        """The channel's value of a tag, which stands in the channel's column."""
        cells = self.tags.get(name, [])
        if len(filled := [cell for cell in cells[1:] if cell]) == len(self.channels):
            return dict(zip(self.channels, filled, strict=True)).get(channel, "")
        # Only a label may be left out for some channels. Any other lone value is for all of them.
        if len(filled) == 1 and not name.endswith("label"):
            return filled[0]
        return cells[channel] if channel < len(cells) else ""

    def number(self, name: str, channel: int) -> float:
        try:
            return float(self.tag(name, channel).replace(",", "."))
        except ValueError:
            return np.nan

    def start(self, channel: int) -> tuple[float, float]:
        """The day and the second of the first sample. Their sum would round off the microseconds."""
        if found := _MOMENT.fullmatch(f"{self.tag('date', channel)} {self.tag('time', channel)}"):
            *date, hours, minutes, seconds = found.groups()
            with contextlib.suppress(ValueError):
                day = float(datetime.date(*map(int, date)).toordinal())
                return day, 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
        return np.nan, np.nan

    def labelled_columns(self) -> dict[str, LogColumn]:
        """Brackets in a channel's name need not hold a unit, as in "Force (Trigger)"."""
        labels = {name: self.tag("y_unit_label", column.position) for name, column in self.columns.items()}
        return {
            name: column if is_unit(column.unit) else column._replace(unit=labels[name] or column.unit)
            for name, column in self.columns.items()
        }

    def shortfall(self) -> str:
        announced = max(self.number("samples", column.position) for column in self.columns.values())
        if self.rows < announced:
            return f"the segment at line {self.line} has {self.rows:,} of {announced:,.0f} rows announced"
        return ""
