"""LabVIEW measurement files, after NI's "Specification for the LabVIEW Measurement File (.lvm)".

A file is a header and then segments. A segment has tags with a value for each channel, a line of headings
and rows. The first column is X_Value, even where it is left empty, and the last is Comment.
"""

import contextlib
import functools
import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import TextIO

from sqjax._errors import InputError, blaming
from sqjax._files.logs.cells import Row, convert_rows
from sqjax._files.logs.headings import TIME, LogColumn, find_columns, folded, matches
from sqjax._files.logs.labview_segments import X_VALUE, LabviewSegment
from sqjax._files.logs.labview_times import channel_times
from sqjax._files.logs.lines import (
    COMMENT,
    ROWS_COMPARED,
    cleaned,
    is_cut_short,
    is_value,
    plain_lines,
    split_line,
)
from sqjax._files.logs.table import LogRequest, LogTable, on_one_clock
from sqjax._files.numerals import is_number

_HEADINGS = re.compile(r'\s*"?X_Value"? *([\t,;|])', re.IGNORECASE)
_DECLARATION = re.compile(r'"?(?:Separator|Writer_Version)"? *([\t,;|])')
_END_OF_HEADER, _SPECIAL, _END_OF_SPECIAL = "***end_of_header***", "***start_special***", "***end_special***"
# One of these opens a header, in which any tag may follow.
_HEADER_TAG = re.compile(
    r"labview .*|channels|samples|notes|date|time|x0|delta_x|(test|uut)_\S+|._(dimension|unit_label)",
    re.IGNORECASE,
)
# A lone T is a temperature here, for the file has a time of its own.
_TEMPERATURE = re.compile(r"T(?![^\W_])(?![\W_]*m?s\b)")


def is_labview(head: list[str]) -> bool:
    marks = {line.strip('"\t,; ').lower() for line in head} & {_END_OF_HEADER, _SPECIAL}
    return _SPECIAL in marks or any(_HEADINGS.match(line) and (marks or "Comment" in line) for line in head)


def read_labview(file: TextIO, head: list[str], request: LogRequest) -> LogTable:
    marks = (form.match(line) for form in (_HEADINGS, _DECLARATION) for line in head)
    if folded(str(request.picked.get(TIME))) in ("1", folded(X_VALUE)):
        request = request._replace(
            picked={name: pick for name, pick in request.picked.items() if name != TIME}
        )
    scan = _LabviewScan(next((mark[1] for mark in marks if mark), "\t"), request)
    rows = scan.rows(file)
    if not (first := next(rows, None)):
        raise scan.absence or InputError("it has no rows below its header")
    columns = scan.segments[0].labelled_columns()
    headings = [column.heading for column in columns.values()] + [X_VALUE] * len(columns)
    # LabVIEW never groups thousands.
    lines, numbers = convert_rows(itertools.chain([first], rows), headings, comma_is_usual=True)
    values = dict(zip(columns, numbers, strict=False))
    doubts = [doubt for segment in scan.segments if (doubt := segment.shortfall())][:1]
    table = LogTable(columns, values, lines, scan.dropped, tuple(doubts))
    if TIME in columns:
        return table
    x_values = dict(zip(columns, numbers[len(columns) :], strict=True))
    clocks, doubts = channel_times(scan.segments, x_values, request)
    table = table._replace(doubts=(*table.doubts, *doubts))
    if not clocks:
        return table
    unit = scan.segments[0].tag("x_unit_label", columns[request.names[0]].position) or "s"
    return on_one_clock(table._replace(columns=columns | {TIME: LogColumn(0, X_VALUE, unit)}), clocks)


class _LabviewScan:
    """Finds the segments and their rows, and counts the lines that belong to neither."""

    def __init__(self, separator: str, request: LogRequest) -> None:
        self.separator, self.request = separator, request
        self.segments: list[LabviewSegment] = []
        self.dropped = 0
        self.absence: InputError | None = None
        self.find = functools.cache(self._find)

    def rows(self, file: TextIO) -> Iterator[Row]:
        """For each row, the wanted channels' cells and then their X_Value cells."""
        tags, headings, before = {}, (), deque(maxlen=ROWS_COMPARED)
        segment, positions, in_header = None, [], True
        for number, cells, is_ended in self._lines(file):
            first = cleaned(cells[0])
            is_row = is_value(first) if first else any(is_value(cleaned(cell)) for cell in cells)
            if is_row and headings:
                if segment is None:
                    segment = LabviewSegment(number, tags.copy(), headings, self._columns(headings, number))
                    self.segments += [segment] * bool(segment.columns)
                    positions, in_header = segment.positions(), False
                if not positions or (not is_ended and is_cut_short(cells, before, max(positions))):
                    self.dropped += 1
                    continue
                before.append(cells)
                segment.rows += 1
                yield number, _wanted(cells, positions, len(headings), number)
            elif first.lower() == X_VALUE.lower():
                headings, segment = tuple(_unescaped(cleaned(cell)) for cell in cells), None
                in_header = False
            elif first.lower() == _END_OF_HEADER or in_header or _HEADER_TAG.fullmatch(first):
                tags[first.lower()] = [_unescaped(cleaned(cell)) for cell in cells]
                segment, in_header = None, first.lower() != _END_OF_HEADER
            elif is_row or any(map(str.strip, cells[: max(len(headings) - 1, 0)])):  # not a comment alone
                self.dropped += 1

    def _lines(self, file: TextIO) -> Iterator[tuple[int, list[str], bool]]:
        special = 0
        for number, line, is_ended in plain_lines(file):
            if "***" in line and (mark := line.strip('"\t,; ').lower()) in (_SPECIAL, _END_OF_SPECIAL):
                special = number * (mark == _SPECIAL)
            elif not special and line.strip(f'" {self.separator}') and not COMMENT.match(line):
                yield number, split_line(line, self.separator), is_ended
        if special:
            raise InputError(f"line {special}: the special block that starts here has no ***End_Special***")

    def _columns(self, headings: tuple[str, ...], line: int) -> dict[str, LogColumn]:
        with blaming(f"the segment at line {line}") if self.segments else contextlib.nullcontext():
            columns = self.find(headings)
            if columns and self.segments and columns.keys() != self.segments[0].columns.keys():
                raise InputError("not every segment has the channel that holds the time")
        return columns

    def _find(self, headings: tuple[str, ...]) -> dict[str, LogColumn]:
        """The wanted columns, or none if the segment is of other channels altogether."""
        names, picked = self.request.names, self.request.picked
        channels = [heading * (heading.lower() not in ("x_value", "comment")) for heading in headings]
        try:
            columns = find_columns(channels, names, picked)
        except InputError as error:
            if any(matches(channels, str(picked.get(name, name)), name) for name in names):
                raise
            self.absence = self.absence or error
            return {}
        if TIME in columns and TIME not in picked and _TEMPERATURE.match(columns[TIME].heading):
            del columns[TIME]
        return columns


def _wanted(cells: list[str], positions: list[int], width: int, line: int) -> list[str]:
    # A comment may hold the separator, but is not several numbers.
    extra = [cleaned(cell) for cell in cells[width - 1 :] if cell.strip()] if len(cells) > width else []
    if len(extra) > 1 and all(map(is_number, extra)):
        raise InputError(
            f"line {line} has {len(cells)} cells, where there are {width} columns; "
            "is the separator also the decimal mark?"
        )
    return [cells[at] if at < len(cells) else "" for at in positions]


def _unescaped(text: str) -> str:
    """A separator or a line end in a text is written as its code, such as \\2C for a comma."""
    return re.sub(r"\\(09|0A|0D|2C|3B|5C)", lambda code: chr(int(code[1], 16)), text, flags=re.IGNORECASE)
