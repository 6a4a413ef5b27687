"""The wanted cells of a log in text, as numbers. They are converted in blocks, which bounds the memory."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from sqjax._errors import InputError
from sqjax._files.logs.lines import cleaned
from sqjax._files.numerals import Cell, is_number, parse_numbers

Row = tuple[int, list[str]]  # a line's number, and its wanted cells

EMPTY = re.compile(r"|-+|\?|n/?a|<na>|[-+]?nan|nat|null|none|missing|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)
_SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_BLOCK_ROWS = 20_000


def convert_rows(
    rows: Iterator[Row], headings: Sequence[str], *, comma_is_usual: bool
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "columns rows"]]:
    """Each row's line, and a column for each heading."""
    numerals = _Numerals(comma_is_usual)
    places, blocks = [np.zeros(0, int)], [np.zeros((len(headings), 0))]
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        lines = [line for line, _ in block]
        texts = [cells[at] for at in range(len(headings)) for _, cells in block]
        places.append(np.array(lines))
        blocks.append(numerals.convert(texts, lines, headings).reshape(len(headings), len(lines)))
    return np.concatenate(places), np.concatenate(blocks, axis=1)


class _Numerals:
    """Converts block after block, and holds them all to one decimal mark."""

    def __init__(self, comma_is_usual: bool) -> None:
        self.comma_is_usual = comma_is_usual
        self.witnesses: dict[str, Cell] = {}  # for each mark, a cell in which it cannot group thousands

    def convert(
        self, texts: list[str], lines: list[int], headings: Sequence[str]
    ) -> Float[np.ndarray, " cells"]:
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
        for at, text in enumerate(map(cleaned, texts)):
            text = _SWITCH.get(text.lower(), text)
            if EMPTY.fullmatch(text):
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
