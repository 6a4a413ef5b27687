"""The lines of a log in text, and their cells."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from sqjax._errors import InputError
from sqjax._files.limits import MAX_LOG_ROWS, MEGABYTE
from sqjax._files.numerals import is_number, without_grouping_spaces
from sqjax._files.text import wide_encoding, without_typography

HEAD_LINES = 400  # room for a long preamble
ROWS_COMPARED = 20  # with the last row, to tell if it is whole
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;])|%|//)+")
_STAMP = re.compile(r".{0,40}\d:\d\d[^,;|]*(,\d+[^,;|]{0,12})?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
# Between spaces, a unit stays with its name and a time of day with its date.
_WORD = re.compile(
    r'"[^"]*"|[\d/.-]{6,10} \d\d?:\S+(?: [AP]M)?|\d\S*:\S+ [AP]M\b|\S+(?: [(\[][^()\[\]]*[)\]])?'
)


def open_text(path: Path) -> TextIO:
    return path.open(encoding=_inspect(path), errors="replace")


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
            if (feeds or returns) > MAX_LOG_ROWS + HEAD_LINES:
                raise InputError(f"it has more than the limit of {MAX_LOG_ROWS:,} rows; split it, or thin it")
            if len(block) > MEGABYTE and not feeds + returns:
                raise InputError("its first line is longer than any log's; each row must be one sample")
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                encoding = "cp1252"  # digits and punctuation are the same in every code page
    return wide or encoding


def plain_lines(file: TextIO) -> Iterator[tuple[int, str, bool]]:
    """From the start of the file: each line's number, its text, and whether it has a line end."""
    file.seek(0)
    try:
        for number, line in enumerate(file, 1):
            text = line if line.isascii() else without_typography(line)
            # A logger that loses power leaves NUL bytes.
            yield number, text.replace("\0", "").rstrip("\n\x1a"), line[-1] == "\n"
    except UnicodeError as error:
        raise InputError(f"it is not a text file ({error})") from None


def split_line(line: str, separator: str) -> list[str]:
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


def cleaned(cell: str) -> str:
    """Without the marks by which a spreadsheet keeps a number as text."""
    cell = cell.strip()
    return without_grouping_spaces(cell[2:-1] if cell.startswith('="') else cell.strip("'"))


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(_STAMP.fullmatch(cell) and len(re.findall(r"[A-Za-z]", cell)) < 13)


def is_cut_short(cells: list[str], before: Sequence[list[str]], last_wanted: int) -> bool:
    """Whether the logger was stopped within the wanted cells of a row that has no line end."""
    if len(cells) != last_wanted + 1 or not before:
        return len(cells) <= last_wanted
    cell, above = cleaned(cells[-1]), [cleaned(row[last_wanted]) for row in before if len(row) > last_wanted]
    if re.fullmatch(r"[-+]|[-+]?[\d.,]+[eE][-+]?", cell) and cell not in above:
        return True
    # Trailing zeros show a fixed number of decimals, and then a shorter number is not a rounder one.
    decimals = [re.sub(r"^[-+]?\d*", "", text) for text in (*above, cell)]
    if len(set(map(len, decimals[:-1]))) == 1 and any(re.match(r"[.,]\d+0\b", text) for text in decimals):
        return len(decimals[-1]) < len(decimals[0])
    return len(cells) < min(map(len, before))
