"""The text of a MATLAB file, parted into its script and its functions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ROWS
from sqjax._files.matlab.blocks import CLOSES_BLOCK, OPENS_BLOCK, assigned_names, plain_statements
from sqjax._files.matlab.tokens import Token, split_arguments


@dataclass(eq=False)
class Body:
    """The statements of a script or of one function, without those of the functions inside it."""

    file: str
    """Empty for the file that the user named."""
    functions: dict[str, "Body"] = field(repr=False)
    """Those of its file, which no other file sees."""
    statements: list[list[Token]] = field(default_factory=list)
    is_function: bool = False
    is_nested: bool = False
    obstacle: str = ""
    """Why a call of it is not read."""
    line: int = 1
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()

    @cached_property
    def size(self) -> int:
        return sum(map(len, self.statements))

    @cached_property
    def assigned(self) -> set[str]:
        return {name.partition(".")[0] for statement in self.statements for name in assigned_names(statement)}

    @cached_property
    def mentioned(self) -> set[str]:
        """The names that may be those of functions or scripts."""
        names = {name for statement in self.statements for name in mentioned_names(statement)}
        return names.difference(self.inputs)


def mentioned_names(statement: Sequence[Token]) -> list[str]:
    """What a statement may call, directly, through a handle or by feval."""
    words = [token.text for token in statement]
    kinds = ("name", "string") if "feval" in words or "run" in words else ("name",)
    targets, equals = set(assigned_names(statement)), words.index("=") if "=" in words else 0
    return [
        token.text.strip("'\"").partition(".")[0]
        for at, token in enumerate(statement)
        if token.kind in kinds and not (at < equals and token.text in targets)
    ]


def split_source(text: str, file: str = "") -> Body:
    """The script, or the first function of a file that begins with one."""
    statements = list(itertools.islice(plain_statements(text), MAX_ROWS + 1))
    if len(statements) > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} statements")
    # Either every function of a file is closed by an `end`, or each runs up to the next.
    have_ends = sum(map(_depth_change, statements)) < 0
    script = main = Body(file, {})
    open_bodies, depths = [script], [0]
    for position, statement in enumerate(statements):
        if statement[0].text == "function":
            name, function, statement = _header(statement, script)
            if not have_ends:
                del open_bodies[1:], depths[1:]
            function.is_nested = len(open_bodies) > 1
            if function.is_nested or name in script.functions:
                function.obstacle = "it is a nested function" if function.is_nested else "it is defined twice"
            script.functions[name] = function
            open_bodies.append(function)
            depths.append(0)
            main = function if position == 0 else main
            if not statement:
                continue
        depths[-1] += _depth_change(statement)
        if depths[-1] < 0 and len(open_bodies) > 1:
            del open_bodies[-1], depths[-1]
        else:
            open_bodies[-1].statements.append(statement)
            if statement[0].text == "arguments":  # it may convert and reshape them
                open_bodies[-1].obstacle = "it has an arguments block"
    if main is not script and script.assigned:
        main.obstacle = "its file has assignments outside its functions"
    if main is not script and not file:  # Octave runs what follows the functions of the file that it is given
        main.statements += script.statements
    return main


def _depth_change(statement: Sequence[Token]) -> int:
    word = statement[0].text
    if word == "endfunction" or CLOSES_BLOCK.fullmatch(word):
        return -1
    return word in OPENS_BLOCK or (word in ("arguments", "spmd") and not assigned_names(statement))


def _header(statement: list[Token], script: Body) -> tuple[str, Body, list[Token]]:
    """The name and the function of `function [outputs] = name(inputs)`, and what follows on its line."""
    words = [token.text for token in statement] + [""] * 3
    equals = words.index("]") + 1 if words[1] == "[" and "]" in words else 2
    at = equals + 1 if words[equals] == "=" else 1
    function = Body(script.file, script.functions, is_function=True, line=statement[0].line)
    function.outputs = [token.text for token in statement[1:at] if token.kind == "name"]
    rest = at + 1
    if words[rest] == "(":
        inputs = split_arguments(statement, rest)
        function.inputs = [tokens[0].text for tokens in inputs if tokens]
        rest += sum(map(len, inputs)) + len(inputs) + 1
    return words[at], function, statement[rest:]
