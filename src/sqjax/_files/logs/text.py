"""A log in CSV or plain text, whose layout is told from its first lines."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np

from sqjax._errors import InputError
from sqjax._files.logs.cells import EMPTY, Row, convert_rows
from sqjax._files.logs.headings import TIME, find_columns, is_unit
from sqjax._files.logs.lines import (
    COMMENT,
    ROWS_COMPARED,
    cleaned,
    is_cut_short,
    is_value,
    plain_lines,
    split_line,
)
from sqjax._files.logs.table import LogRequest, LogTable
from sqjax._files.numerals import is_number

_SEPARATORS = (";", "\t", "|", ",", " ")
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[ ;,]*$', re.IGNORECASE)
_PARTED_SECONDS = re.compile(r"(\d:\d\d:\d\d),(\d+)(?![\d.])")
_TOTALS = re.compile(r"(total|sum|mean|average|end)\b", re.IGNORECASE)


class _TextLayout(NamedTuple):
    separator: str
    headings: list[str]
    skip: int  # lines before the data
    header: list[list[str]]  # as it was written, to know it if it comes again
    has_stamps: list[bool]
    lost_rows: int  # among the lines before the data
    parts_seconds: bool = False  # the separator is also the decimal mark of the timestamps


def read_log_text(file: TextIO, head: list[str], request: LogRequest) -> LogTable:
    layout = _find_layout(head)
    columns = find_columns(layout.headings, request.names, request.picked)
    is_stamped = TIME in columns and layout.has_stamps[columns[TIME].position]
    numeric = {name: column for name, column in columns.items() if name != TIME or not is_stamped}
    positions = [column.position for column in numeric.values()]
    scan, stamps = _TextScan(layout, max(column.position for column in columns.values())), []

    def wanted() -> Iterator[Row]:
        for number, cells in scan.rows(file):
            if is_stamped:
                stamps.append(cleaned(cells[columns[TIME].position]))
            yield number, [cells[at] for at in positions]

    headings = [column.heading for column in numeric.values()]
    lines, numbers = convert_rows(wanted(), headings, comma_is_usual=layout.separator == ";")
    values: dict[str, np.ndarray] = dict(zip(numeric, numbers, strict=True))
    if is_stamped:
        values[TIME] = np.array(stamps, object)
        # Beside a date, 14:05 is a time of day.
        if any(re.match("dat(e|um)", heading, re.IGNORECASE) for heading in layout.headings):
            columns[TIME] = columns[TIME]._replace(unit=columns[TIME].unit or "hh:mm")
    return LogTable(columns, values, lines, scan.dropped)


class _TextScan:
    """Finds the rows of data, and counts the other lines that are not blank, a comment or the header."""

    def __init__(self, layout: _TextLayout, last_wanted: int) -> None:
        self.layout, self.last_wanted, self.dropped = layout, last_wanted, layout.lost_rows

    def rows(self, file: TextIO) -> Iterator[Row]:
        layout, separator, width = self.layout, self.layout.separator, len(self.layout.headings)
        lines, before = itertools.islice(plain_lines(file), layout.skip, None), deque(maxlen=ROWS_COMPARED)
        line_after = next(lines, None)
        while line_after:
            (number, line, is_ended), line_after = line_after, next(lines, None)
            cells = split_line(_joined(line) if layout.parts_seconds else line, separator)
            if len(cells) != width or not line[:1].isdigit() or not is_ended:
                plain = [cleaned(cell) for cell in cells]
                if COMMENT.match(line) or not any(plain) or plain in layout.header:
                    continue
                # Between spaces, nothing shows which cell a short row lacks.
                is_short = len(cells) < width if separator == " " else len(cells) <= self.last_wanted
                is_cut = is_short or (not is_ended and is_cut_short(cells, before, self.last_wanted))
                if (is_cut and not line_after) or not any(map(is_value, plain)) or _TOTALS.match(plain[0]):
                    self.dropped += 1
                    continue
                if any(plain[width:]) or (separator == " " and is_short):
                    hint = {
                        ",": "is a comma a decimal mark?",
                        " ": "between spaces, write NaN for an empty cell",
                    }
                    raise InputError(
                        f"line {number} has {len(cells)} cells, where there are {width} columns; "
                        + hint.get(separator, "give each column a heading")
                    )
            before.append(cells)
            yield number, cells if len(cells) >= width else cells + [""] * (width - len(cells))


def _find_layout(head: list[str]) -> _TextLayout:
    declared = _DECLARATION.match(head[0]) if head else None
    lines = [(at, line) for at, line in enumerate(head) if line.strip() and not (declared and at == 0)]
    content = [(at, line) for at, line in lines if not COMMENT.match(line)]

    def cells_of(line: str, separator: str) -> list[str]:
        return [cleaned(cell) for cell in split_line(line, separator)]

    def score(separator: str) -> float:
        """The share of values among the cells, in the lines that it parts into several."""
        rows = [[cell for cell in cells_of(line, separator) if cell] for _, line in content[-100:]]
        counts = [sum(map(is_value, row)) for row in rows]
        # Between equal shares, the finer parting wins.
        return sum(
            count / len(row) + 1e-6 * count for count, row in zip(counts, rows, strict=True) if count > 1
        )

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Decimal commas make a comma look like a separator, so the unmistakable ones come first.
    plain = [mark for mark in _SEPARATORS[:3] if scores[mark] > 0.3 * max(scores.values())]
    separator = max(plain or _SEPARATORS[3:], key=scores.__getitem__)
    separator = declared[1] if declared else separator
    rows = {at: cells_of(line, separator) for at, line in content}
    counts = {at: sum(map(is_value, row)) for at, row in rows.items()}
    data = [at for at in rows if counts[at] > 1]
    if not data:
        culprit = f"; line {content[-1][0] + 1} has {content[-1][1][:60]!r}" if content else ""
        raise InputError(f"it holds no rows of numbers{culprit}")
    typical = sorted((rows[at] for at in data), key=len)[len(data) // 2]
    words = sum(not is_value(cell) and not EMPTY.fullmatch(cell) for cell in typical)

    def is_data(at: int) -> bool:
        others = sum(not is_value(cell) and not EMPTY.fullmatch(cell) for cell in rows[at])
        # A row with one spoilt cell must be reported, and not skipped as a title.
        is_spoilt = others == words + 1 and counts[at] > 1 and len(rows[at]) == len(typical)
        return is_spoilt or (counts[at] > 0 and others <= words and 2 * len(rows[at]) > len(typical))

    start = next(at for at in rows if is_data(at) and (counts[at] > 1 or at > data[0] - 20))
    above = {at: cells_of(COMMENT.sub("", line, count=1) if at not in rows else line, separator)
             for at, line in lines if at < start}  # fmt: skip
    width = max(at for row in map(rows.get, data) for at, cell in enumerate(row or ()) if cell) + 1
    numbered = [rows[at][0] for at in data[:3]] == ["1", "2", "3"]
    header, headings = _find_headings(list(above.values()), typical[:width], numbered)
    if separator == "," and len(headings) == width - 1 and _has_parted_seconds([head[at] for at in data]):
        return _find_layout([_joined(line) for line in head])._replace(parts_seconds=True)
    stamps = [any(is_value(cell) and not is_number(cell) for at in data for cell in rows[at][column:][:1])
              for column in range(len(headings))]  # fmt: skip
    # A capture can begin in the middle of a row. What lies above the headings is a title.
    title_end = max((at for at, row in above.items() if row in header), default=-1)
    lost = [rows[at] for at in rows if title_end < at < start and counts[at]]
    lost = [row for row in lost if header or all(is_value(cell) for cell in row if cell)]
    return _TextLayout(separator, headings, start, header, stamps, len(lost))


def _has_parted_seconds(lines: list[str]) -> bool:
    """Whether each line has a time such as 14:05:09,250, with as many decimals as the others."""
    sizes = {len(found[2]) if (found := _PARTED_SECONDS.search(line)) else 0 for line in lines[:-1]}
    return len(sizes) == 1 and sizes != {0}


def _joined(line: str) -> str:
    return _PARTED_SECONDS.sub(r"\1.\2", line, count=1)


def _find_headings(
    above: list[list[str]], typical: list[str], numbered: bool
) -> tuple[list[list[str]], list[str]]:
    """The last line of names before the data, with any line of units below it, and the headings of both."""
    filled = sum(map(bool, typical))
    wide = [
        row for row in above if sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) >= max(filled - 2, 2)
    ]
    # A title in words parts into many cells too, but seldom into the right number.
    wide = [row for row in wide if abs(len(row) - len(typical)) <= 1] or wide[-1:]
    if not wide:
        return [], [""] * len(typical)
    header, headings = wide[-1:], wide[-1]
    if len(wide) > 1 and _are_units(wide[-1]):
        header = wide[-2:]
        pairs = itertools.zip_longest(*header, fillvalue="")
        headings = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    # R leaves out the heading of its row names.
    if len(headings) == len(typical) - 1 and numbered:
        return header, ["", *headings]
    return header, headings


def _are_units(row: list[str]) -> bool:
    return 2 * sum(bool(re.fullmatch(r"[(\[].*[)\]]|-?", cell) or is_unit(cell)) for cell in row) > len(row)
