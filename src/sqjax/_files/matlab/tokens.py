"""MATLAB text, split into statements of tokens."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ENTRIES
from sqjax._files.text import without_typography

_MAX_TOKENS = 4 * MAX_ENTRIES  # the largest matrix, with a sign and a comma to each entry, and to spare
_TOKEN = re.compile(
    r"""(?P<space>[ \t\f\v]+)
      | (?P<continuation>\.\.\..*)
      | (?P<comment>[%\#].*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*(?:\.[A-Za-z]\w*)*)
      | (?P<symbol>\.[*/\\^']|[=~!<>]=|.)""",
    re.VERBOSE,
)
_STRING = re.compile(r"""'(?:[^']|'')*+'?|"(?:[^"]|"")*+"?""")
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")


class Token(NamedTuple):
    kind: str
    """One of number, name, string and symbol. A line end inside brackets is a semicolon."""
    text: str
    spaced: bool
    """Whether a space comes before it, which tells [1 -2] from [1 - 2]."""
    line: int
    column: int


def split_statements(text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    depth = count = 0
    for number, line in _code_lines(without_typography(text)):
        at, spaced, continues = 0, True, False
        while match := _TOKEN.match(line, at):
            kind, word = str(match.lastgroup), match.group()
            if word == '"' or (word == "'" and (spaced or not _ends_value(statement))):
                kind, word = "string", (_STRING.match(line, at) or match).group()
            at += len(word)
            if kind in ("space", "comment", "continuation"):
                # A line that is all comment does not end a continued one.
                continues = kind == "continuation" or (
                    kind == "comment" and not line[: match.start()].strip()
                )
                spaced = True
                continue
            if (count := count + 1) > _MAX_TOKENS:
                raise InputError(f"it is past the limit of {_MAX_TOKENS:,} numbers, names and symbols")
            depth = max(0, depth + (word in _OPENING) - (word in _CLOSING))
            if depth == 0 and word in (";", ","):
                yield from [statement] if statement else []
                statement = []
            else:
                statement.append(Token(kind, word, spaced, number, match.start() + 1))
            spaced = False
        if statement and not continues:
            if depth:
                statement.append(Token("symbol", ";", True, number, len(line) + 1))
            else:
                yield statement
                statement = []
    if depth:
        raise InputError(f"line {statement[0].line}: a bracket is opened and never closed")
    yield from [statement] if statement else []


def with_depths(tokens: Sequence[Token]) -> Iterator[tuple[int, Token]]:
    """Each token with the number of brackets around it. A bracket lies outside itself."""
    depth = 0
    for token in tokens:
        depth -= token.text in _CLOSING
        yield depth, token
        depth += token.text in _OPENING


def split_arguments(tokens: Sequence[Token], opening: int) -> list[list[Token]]:
    """What the commas part inside the bracket that opens at this position."""
    arguments: list[list[Token]] = [[]]
    for depth, token in with_depths(tokens[opening + 1 :]):
        if depth < 0:
            break
        if depth == 0 and token.text == ",":
            arguments.append([])
        else:
            arguments[-1].append(token)
    return arguments


def source_text(tokens: Sequence[Token]) -> str:
    """The tokens as they were written, short enough for a message."""
    text = "".join(" " * token.spaced + token.text for token in tokens[:60]).strip()
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= 50 else f"{text[:47]}..."


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside %{ ... %} blocks, with their numbers."""
    open_blocks = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("%{", "#{"):
            open_blocks += 1
        elif open_blocks:
            open_blocks -= line.strip() in ("%}", "#}")
        elif line.strip():
            yield number, line


def _ends_value(statement: list[Token]) -> bool:
    return bool(statement) and (
        statement[-1].kind != "symbol" or statement[-1].text in (*_CLOSING, "'", ".'")
    )
