"""One matrix in CSV or plain text, as spreadsheets and programs in any country write it."""

import csv
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ENTRIES, MAX_ROWS
from sqjax._files.numerals import Cell, is_number, parse_numbers, without_grouping_spaces
from sqjax._files.text import without_typography

_SEPARATORS = (";", "\t", "|", ",", " ")
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[ ;,]*\n', re.IGNORECASE)
# A spreadsheet's error, such as #DIV/0!, is not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;])|%|//)")
# A cell that was meant as a number must be reported, not skipped as a title.
_SPOILT = re.compile(r"(?!\d+[-/.]\d+[-/.]\d+$)[-+(]?[\d.]\S*|#\S+|n/?a|null|none|\?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Delimited(NamedTuple):
    matrix: Float[np.ndarray, "rows columns"]
    separator: str


def read_delimited(text: str, *, rows: int | None = None, after_semicolons: bool = False) -> Delimited:
    """Read a matrix, leaving out titles, headers, row labels, comments and blank lines.

    Args:
        text: The file's text.
        rows: How many rows are expected, if that is known. It tells a header of column numbers from data.
        after_semicolons: Another file of this plant used semicolons, so a lone comma may be a decimal mark.
    """
    text = without_typography(text)
    declared = _DECLARATION.match(text)
    lines = _content_lines(text, skip=declared.group().count("\n") if declared else 0)
    separator = declared.group(1) if declared else _find_separator(lines, after_semicolons)
    header, body = _split_header(_trim([Row(number, _split(line, separator)) for number, line in lines]))
    body = _drop_labels(header, body if header is None else _drop_notes(body))
    _check_rectangle(body, separator)
    if header is None:
        body = _drop_column_numbers(body, rows)
    cells = [Cell(row.line, cell) for row in body for cell in row.cells]
    values = parse_numbers(cells, comma_is_usual=separator == ";")
    return Delimited(np.reshape(values, (len(body), -1)), separator)


def _content_lines(text: str, skip: int) -> list[tuple[int, str]]:
    if len(re.findall(r"^# name: ", text, re.MULTILINE)) > 1:
        raise InputError("it has several names as in Octave's text format, but no `# type:` line after them")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} lines")
    if any(count > 2 * MAX_ENTRIES for count, _ in enumerate(re.finditer(r"[^\s,;|]+", text))):
        raise InputError(f"it has more than the limit of {MAX_ENTRIES:,} entries for one matrix")
    return [
        (number, re.sub(r"\s[#%]\s.*", "", line))
        for number, line in enumerate(text.split("\n"), 1)
        if number > skip and line.strip() and not _COMMENT.match(line)
    ]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip().removesuffix(";")
    if separator in ";\t":
        line = separator.join(map(without_grouping_spaces, line.split(separator)))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, TypeError, ValueError):
        return [line]


def _find_separator(lines: list[tuple[int, str]], after_semicolons: bool) -> str:
    """The first separator that makes numbers of the most lines."""

    def score(separator: str) -> tuple[int, int, bool]:
        rows = [[cell for cell in _split(line, separator) if cell] for _, line in lines[-500:]]
        # A label may stand at either end of a row.
        numeric = [row for row in rows if any(map(is_number, row)) and all(map(is_number, row[1:-1]))]
        clean = [row for row in numeric if all(is_number(cell) or _is_label(cell) for cell in row)]
        return (
            len(clean),
            sum(all(map(is_number, row)) for row in clean),
            any(len(row) > 1 for row in numeric),
        )

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=scores.__getitem__)
    data = [(number, line.strip()) for number, line in lines if re.match(r"\s*[-+]?\d", line)]
    if best == ";" and len(data) == 1 and re.fullmatch(r"(-?\d+,\d+; *)+-?\d+,\d+;?", data[0][1]):
        raise _ambiguous(*data[0])
    if (
        best == ","
        and data
        and all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for _, line in data)
    ):
        # This is two columns of whole numbers, or one column with decimal commas.
        pairs = [(number, line) for number, line in data if "," in line]
        ragged = len(pairs) < len(data)
        if any(re.search(r",0\d", line) for _, line in pairs) or (ragged and after_semicolons):
            return ";"
        if pairs and (ragged or after_semicolons or "e" in pairs[0][1].lower()):
            raise _ambiguous(*pairs[0])
    return best


def _ambiguous(line: int, text: str) -> InputError:
    return InputError(
        f"line {line}: in {text[:40]!r} a comma could part two entries or be a decimal comma. "
        "Use decimal points, or add a first line that names the separator: sep=; or sep=,"
    )


def _trim(rows: list[Row]) -> list[Row]:
    """Without the empty rows and columns that a spreadsheet leaves around a table."""
    rows = [row for row in rows if any(row.cells)]
    filled = [[at for at, cell in enumerate(row.cells) if cell] for row in rows]
    margin = min((places[0] for places in filled), default=0)
    return [
        Row(row.line, row.cells[margin : places[-1] + 1]) for row, places in zip(rows, filled, strict=True)
    ]


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The last row of words before the numbers, and the rows of numbers."""
    numeric = [at for at, row in enumerate(rows) if _is_data(row)]
    if not numeric:
        culprit = f"; line {rows[-1].line} has {' '.join(rows[-1].cells)[:60]!r}" if rows else ""
        raise InputError(f"it holds no rows of numbers{culprit}")
    last = numeric[-1]
    first = next(at for at in numeric if at == last or not _is_title(rows[at], rows[last]))
    top, *rest = body = rows[first : last + 1]
    labels = [row.cells[0] for row in rest]
    if (
        rest
        and not top.cells[0]
        and _counts(top.cells[1:])
        and (_counts(labels) or all(map(_is_label, labels)))
    ):
        return top, rest
    return (rows[first - 1] if first else None), body


def _is_title(row: Row, data: Row) -> bool:
    """Whether a row such as "Model 3" stands above the table, and is not a labelled row of it."""
    if _is_label(data.cells[0]):
        return _is_label(row.cells[0]) and len(row.cells) != len(data.cells)
    return _is_label(row.cells[0]) and bool(
        re.fullmatch(r"\D{4,}", row.cells[0]) or len(row.cells) != len(data.cells)
    )


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(is_number(cell) or bool(_SPOILT.fullmatch(cell)) for cell in cells) >= len(cells)


def _is_label(cell: str) -> bool:
    return (
        bool(cell)
        and not is_number(cell)
        and not re.match(r"[-+=]?[\d.]|-$", cell)
        and not _SPOILT.fullmatch(cell)
    )


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + at) for at in range(len(cells))] for start in (0, 1))


def _drop_labels(header: Row | None, body: list[Row]) -> list[Row]:
    first = [row.cells[0] for row in body]
    width = len(body[0].cells)
    # pandas leaves the corner empty, and R leaves it out.
    cornered = (
        header is not None and len(header.cells) == width and header.cells[0] in ("", "index", "Unnamed: 0")
    )
    short = header is not None and len(header.cells) == width - 1 > 1 and len(body) > 1
    if width > 1 and (
        not any(first) or all(map(_is_label, first)) or ((cornered or short) and _counts(first))
    ):
        return [Row(row.line, row.cells[1:]) for row in body]
    if width > 1 and cornered:
        raise InputError(
            f"line {body[0].line}: the first column has no heading; remove it if it holds row labels"
        )
    return body


def _drop_notes(body: list[Row]) -> list[Row]:
    if len(body) > 1 and all(len(row.cells) > 1 and _is_label(row.cells[-1]) for row in body):
        return [Row(row.line, row.cells[:-1]) for row in body]
    return body


def _check_rectangle(body: list[Row], separator: str) -> None:
    for row in body:
        for column, cell in enumerate(row.cells, 1):
            if not is_number(cell):
                found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty; write 0 for a zero"
                raise InputError(f"line {row.line}, column {column}: {found}")
        if len(row.cells) != len(body[0].cells):
            hint = "; is a cell empty, or is a comma a decimal mark?" if separator == "," else ""
            raise InputError(
                f"rows differ in length: line {body[0].line} has {len(body[0].cells)} entries, "
                f"and line {row.line} has {len(row.cells)}{hint}"
            )


def _drop_column_numbers(body: list[Row], rows: int | None) -> list[Row]:
    """pandas heads unnamed columns 0, 1, 2 ..., which shows as one row too many."""
    width = len(body[0].cells)
    if len(body) != (rows or width) + 1 or not _counts(body[0].cells) or (width == 1 and rows is None):
        return body
    if width == 1 or (width == 2 and not all("." in cell for row in body[1:] for cell in row.cells)):
        raise InputError(
            f"it has {len(body)} rows, where {len(body) - 1} are expected; "
            f"if line {body[0].line} is a header, remove it"
        )
    return body[1:]
