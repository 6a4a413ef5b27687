"""The conditions and loops of a MATLAB script, and the variables that each statement sets."""

import re
from collections.abc import Iterator, Sequence

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BRACKET_DEPTH
from sqjax._files.matlab.tokens import Token, split_statements, with_depths

LOOPS = ("for", "parfor", "while", "do")
OPENS_BLOCK = (*LOOPS, "if", "switch", "try", "unwind_protect")
STARTS_BRANCH = ("else", "elseif", "case", "otherwise", "catch", "unwind_protect_cleanup")
CLOSES_BLOCK = re.compile(r"end(if|for|parfor|while|switch|_try_catch|_unwind_protect)?|until")


def plain_statements(text: str) -> Iterator[list[Token]]:
    """The statements, with a keyword that shares a statement, as in `else A = 2 end`, set apart."""
    for statement in split_statements(text):
        start = 0
        for at, (depth, token) in enumerate(with_depths(statement)):
            leads = at == start and token.text in ("else", "otherwise", "try", "do")
            if leads or (depth == 0 and token.text.startswith("end") and CLOSES_BLOCK.fullmatch(token.text)):
                yield from [statement[start:at]] if at > start else []
                yield [token]
                start = at + 1
        yield from [statement[start:]] if statement[start:] else []


def assigned_names(statement: Sequence[Token]) -> list[str]:
    """The variables that a statement sets, in whole or in part. An index is not one of them."""
    names: list[str] = []
    last: list[str] = []
    in_list, before = False, ""
    for depth, token in with_depths(statement):
        if depth == 0 and token.text in ("[", "]"):
            in_list = token.text == "["
            last = [] if in_list else last
        elif token.kind == "name" and before != ".":
            if depth == 0:
                last = [token.text]
            elif depth == 1 and in_list:
                last.append(token.text)
        elif token.text == "=" and (depth == 0 or statement[0].text in LOOPS):
            names += last if depth == 0 else [before]
            last = []
        before = token.text
    steps = [token.text for token in statement[-2:]] in (["+", "+"], ["-", "-"])  # Octave's k++
    return names + last * steps


def assigned_in_loops(statements: Sequence[Sequence[Token]]) -> dict[int, dict[str, int]]:
    """For the position of each loop, the variables that it sets, with their lines."""
    loops: dict[int, dict[str, int]] = {}
    blocks: list[dict[str, int]] = []
    for position, statement in enumerate(statements):
        word, line = statement[0].text, statement[0].line
        if word in OPENS_BLOCK:
            blocks.append({})
            if len(blocks) > MAX_BRACKET_DEPTH:
                raise InputError(f"line {line}: blocks are nested past the limit of {MAX_BRACKET_DEPTH}")
            if word in LOOPS:
                loops[position] = blocks[-1]
        for name in assigned_names(statement) if blocks else ():
            for block in blocks:
                block.setdefault(name, line)
        if blocks and CLOSES_BLOCK.fullmatch(word):
            blocks.pop()
    return loops
