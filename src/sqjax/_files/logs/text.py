"""A log in CSV or plain text. It is read in blocks, and only the wanted columns are kept."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sqjax._errors import InputError
from sqjax._files.limits import MAX_LOG_ROWS, MEGABYTE
from sqjax._files.logs.headings import TIME, LogColumn, find_columns, is_unit
from sqjax._files.numerals import Cell, is_number, parse_numbers, without_grouping_spaces
from sqjax._files.text import wide_encoding, without_typography

_SEPARATORS = (";", "\t", "|", ",", " ")
_HEAD_LINES, _BLOCK_CHARACTERS = 400, 2 * MEGABYTE  # room for a long preamble; a bound on memory
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[ ;,]*$', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;])|%|//)+")
_EMPTY = re.compile(r"|-+|\?|n/?a|<na>|[-+]?nan|nat|null|none|missing|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)
_STAMP = re.compile(r".{0,40}\d:\d\d[^,;|]*(,\d+)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
# Between spaces, a unit stays with its name and a time of day with its date.
_WORD = re.compile(r'"[^"]*"|[\d/.-]{8,10} \d\d?:\S+(?: [AP]M)?|\S+(?: [(\[][^()\[\]]*[)\]])?')
_SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}


class LogTable(NamedTuple):
    """The wanted columns of a log of any format. An empty cell is NaN, and timestamps are still text."""

    columns: dict[str, LogColumn]
    values: dict[str, np.ndarray]
    lines: Int[np.ndarray, " rows"] | None = None


class _TextLayout(NamedTuple):
    separator: str
    headings: list[str]
    skip: int  # lines before the data
    header: list[str]  # as it was written, to know it if it comes again
    has_stamps: list[bool]


def read_log_text(path: Path, names: Sequence[str], picked: Mapping[str, str | int]) -> LogTable:
    encoding = _inspect(path)
    with path.open(encoding=encoding, errors="replace") as file:
        layout = _find_layout(_plain(list(itertools.islice(file, _HEAD_LINES))))
        columns = find_columns(layout.headings, names, picked)
        file.seek(0)
        numerals, blocks, first = _Numerals(layout.separator == ";"), [], 1
        while lines := file.readlines(_BLOCK_CHARACTERS):
            rows = list(_data_rows(_plain(lines), first, layout))
            blocks.append(_convert(rows, columns, layout, numerals))
            first += len(lines)
    values = {name: np.concatenate([block[name] for _, block in blocks]) for name in columns}
    return LogTable(columns, values, np.concatenate([lines for lines, _ in blocks]))


def _inspect(path: Path) -> str:
    """The encoding. A file with too many lines is refused here, before any of it is parsed."""
    with path.open("rb") as file:
        wide = wide_encoding(start := file.read(4096))
        if not wide and re.search(rb"[\x01-\x08]", start):
            raise InputError("it is not a text file, a MAT file or a NumPy file")
        file.seek(0)
        decoder, encoding, feeds, returns = codecs.getincrementaldecoder("utf-8")(), "utf-8", 0, 0
        while block := file.read(16 * MEGABYTE):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if (feeds or returns) > MAX_LOG_ROWS + _HEAD_LINES:
                raise InputError(f"it has more than the limit of {MAX_LOG_ROWS:,} rows; split it, or thin it")
            if len(block) > MEGABYTE and not feeds + returns:
                raise InputError("its first line is longer than any log's; each row must be one sample")
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                encoding = "cp1252"  # digits and punctuation are the same in every code page
    return wide or encoding


def _plain(lines: list[str]) -> list[str]:
    """A logger that loses power leaves NUL bytes."""
    lines = [line if line.isascii() else without_typography(line) for line in lines]
    return [line.replace("\0", "").rstrip("\n\x1a") for line in lines]


def _split(line: str, separator: str) -> list[str]:
    if "#" in line or "%" in line:
        line = re.sub(r"(?<=\d)\s+[#%]\s.*", "", line)
    if separator == " ":
        line = line.rstrip().removesuffix(";")
        return (
            [word.strip('"') for word in _WORD.findall(line)] if re.search(r'[":(\[]', line) else line.split()
        )
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _cleaned(cell: str) -> str:
    """Without the marks by which a spreadsheet keeps a number as text."""
    cell = cell.strip()
    return without_grouping_spaces(cell[2:-1] if cell.startswith('="') else cell.strip("'"))


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_STAMP.fullmatch(cell) and len(re.findall(r"[A-Za-z]", cell)) < 13)


def _find_layout(head: list[str]) -> _TextLayout:
    declared = _DECLARATION.match(head[0]) if head else None
    lines = [(at, line) for at, line in enumerate(head) if line.strip() and not (declared and at == 0)]
    content = [(at, line) for at, line in lines if not _COMMENT.match(line)]

    def cells_of(line: str, separator: str) -> list[str]:
        return [_cleaned(cell) for cell in _split(line, separator)]

    def score(separator: str) -> float:
        """The share of values among the cells, in the lines that it parts into several."""
        rows = [[cell for cell in cells_of(line, separator) if cell] for _, line in content[-100:]]
        counts = [sum(map(_is_value, row)) for row in rows]
        return sum(count / len(row) for count, row in zip(counts, rows, strict=True) if count > 1)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Decimal commas make a comma look like a separator, so the unmistakable ones come first.
    plain = [mark for mark in _SEPARATORS[:3] if scores[mark] > 0.3 * max(scores.values())]
    separator = max(plain or _SEPARATORS[3:], key=scores.__getitem__)
    separator = declared[1] if declared else separator
    rows = {at: cells_of(line, separator) for at, line in content}
    counts = {at: sum(map(_is_value, row)) for at, row in rows.items()}
    data = [at for at in rows if counts[at] > 1]
    if not data:
        culprit = f"; line {content[-1][0] + 1} has {content[-1][1][:60]!r}" if content else ""
        raise InputError(f"it holds no rows of numbers{culprit}")
    typical = sorted((rows[at] for at in data), key=len)[len(data) // 2]
    words = sum(not _is_value(cell) and not _EMPTY.fullmatch(cell) for cell in typical)

    def is_data(at: int) -> bool:
        others = sum(not _is_value(cell) and not _EMPTY.fullmatch(cell) for cell in rows[at])
        # A row with one spoilt cell must be reported, and not skipped as a title.
        is_spoilt = others == words + 1 and counts[at] > 1 and len(rows[at]) == len(typical)
        return is_spoilt or (counts[at] > 0 and others <= words and 2 * len(rows[at]) > len(typical))

    start = next(at for at in rows if is_data(at) and (counts[at] > 1 or at > data[0] - 20))
    above = [cells_of(_COMMENT.sub("", line, count=1) if at not in rows else line, separator)
             for at, line in lines if at < start]  # fmt: skip
    width = max(at for row in map(rows.get, data) for at, cell in enumerate(row or ()) if cell) + 1
    numbered = [rows[at][0] for at in data[:3]] == ["1", "2", "3"]
    header, headings = _find_headings(above, typical[:width], numbered)
    stamps = [any(_is_value(cell) and not is_number(cell) for at in data for cell in rows[at][column:][:1])
              for column in range(len(headings))]  # fmt: skip
    return _TextLayout(separator, headings, start, header, stamps)


def _find_headings(above: list[list[str]], typical: list[str], numbered: bool) -> tuple[list[str], list[str]]:
    """The last line of names before the data, and the headings, with units from a line below the names."""
    filled = sum(map(bool, typical))
    wide = [
        row for row in above if sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) >= max(filled - 2, 2)
    ]
    # A title in words parts into many cells too, but seldom into the right number.
    wide = [row for row in wide if abs(len(row) - len(typical)) <= 1] or wide[-1:]
    if not wide:
        return [], [""] * len(typical)
    header = headings = wide[-1]
    if len(wide) > 1 and _are_units(wide[-1]):
        header = wide[-2]
        pairs = itertools.zip_longest(header, wide[-1], fillvalue="")
        headings = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    # R leaves out the heading of its row names.
    if len(headings) == len(typical) - 1 and numbered:
        return header, ["", *headings]
    return header, headings


def _are_units(row: list[str]) -> bool:
    return 2 * sum(bool(re.fullmatch(r"[(\[].*[)\]]|-?", cell) or is_unit(cell)) for cell in row) > len(row)


def _data_rows(lines: list[str], first: int, layout: _TextLayout) -> Iterator[tuple[int, list[str]]]:
    separator, width = layout.separator, len(layout.headings)
    for number, line in enumerate(lines, first):
        if number <= layout.skip:
            continue
        cells = _split(line, separator)
        if len(cells) != width or not line[:1].isdigit():
            plain = [_cleaned(cell) for cell in cells]
            # Comments, the header again, a footer in words, and a row of totals.
            if _COMMENT.match(line) or not any(map(_is_value, plain)) or plain == layout.header:
                continue
            if re.match(r"(total|sum|mean|average|end)\b", plain[0], re.IGNORECASE):
                continue
            if len(cells) < width and number == first + len(lines) - 1:
                continue  # the logger was stopped in the middle of a line
            if any(plain[width:]) or (separator == " " and len(cells) < width):
                hint = {",": "is a comma a decimal mark?", " ": "between spaces, write NaN for an empty cell"}
                raise InputError(
                    f"line {number} has {len(cells)} cells, where there are {width} columns; "
                    + hint.get(separator, "give each column a heading")
                )
            cells += [""] * (width - len(cells))
        yield number, cells


class _Numerals:
    """Converts block after block, and holds them all to one decimal mark."""

    def __init__(self, comma_is_usual: bool) -> None:
        self.comma_is_usual = comma_is_usual
        self.witnesses: dict[str, Cell] = {}  # for each mark, a cell in which it cannot group thousands

    def convert(self, texts: list[str], lines: list[int], headings: list[str]) -> Float[np.ndarray, " cells"]:
        """The cells come column after column."""
        joined = "\n".join(texts)
        for mark in {".", ","} - self.witnesses.keys():
            if found := re.search(rf"(?m)^ *[-+]?\d*[{mark}](\d{{1,2}}|\d{{4,}})([eE].*)? *$", joined):
                line = lines[joined.count("\n", 0, found.start()) % len(lines)]
                self.witnesses[mark] = Cell(line, found.group().strip())
        comma = "," in self.witnesses
        if ("." if comma else ",") not in joined and len(self.witnesses) < 2 and "_" not in joined:
            try:
                return np.array([text or "nan" for text in joined.replace(",", ".").split("\n")], float)
            except ValueError:
                pass
        values, places, cells = np.full(len(texts), np.nan), [], list(self.witnesses.values())
        for at, text in enumerate(map(_cleaned, texts)):
            text = _SWITCH.get(text.lower(), text)
            if _EMPTY.fullmatch(text):
                continue
            column, row = divmod(at, len(lines))
            if not is_number(text):
                raise InputError(
                    f"line {lines[row]}, column {headings[column]}: {text[:40]!r} is not a number"
                )
            places.append(at)
            cells.append(Cell(lines[row], text))
        values[places] = parse_numbers(cells, comma_is_usual=self.comma_is_usual)[len(self.witnesses) :]
        return values


def _convert(
    rows: list[tuple[int, list[str]]], columns: dict[str, LogColumn], layout: _TextLayout, numerals: _Numerals
) -> tuple[Int[np.ndarray, " rows"], dict[str, np.ndarray]]:
    lines = [number for number, _ in rows]
    texts = {name: [cells[column.position] for _, cells in rows] for name, column in columns.items()}
    values: dict[str, np.ndarray] = {}
    if TIME in columns and layout.has_stamps[columns[TIME].position]:
        values[TIME] = np.array([_cleaned(text) for text in texts.pop(TIME)], object)
    headings = [columns[name].heading for name in texts]
    numbers = (
        numerals.convert(list(itertools.chain(*texts.values())), lines, headings) if rows else np.zeros(0)
    )
    return np.array(lines, int), values | dict(zip(texts, numbers.reshape(len(texts), -1), strict=True))
