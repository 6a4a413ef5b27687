"""MATLAB literals and scripts. A script's assignments and calls are parsed, never executed."""

from collections.abc import Callable
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import check_count
from sqjax._files.matlab.arithmetic import Value
from sqjax._files.matlab.blocks import (
    CLOSES_BLOCK,
    LOOPS,
    OPENS_BLOCK,
    STARTS_BRANCH,
    assigned_in_loops,
    assigned_names,
)
from sqjax._files.matlab.calls import Calls
from sqjax._files.matlab.expression import Evaluator
from sqjax._files.matlab.findings import ScriptVariables
from sqjax._files.matlab.folder import Folder
from sqjax._files.matlab.scope import Scope, ScriptReading
from sqjax._files.matlab.source import Body, split_source
from sqjax._files.matlab.syntax import parse_expression
from sqjax._files.matlab.tokens import Token, source_text, split_statements
from sqjax._files.variables import Variables

_EVALUATES_TEXT = ("eval", "evalin", "evalc", "assignin")
# Words that stand alone in scripts and are no scripts themselves.
_COMMANDS = (
    "clc clf cla close figure hold grid box legend axis shg drawnow pause tic toc format warning who whos "
    "break continue beep colorbar echo more keyboard snapnow nexttile sgrid zgrid zoom endfunction ans"
)


def parse_literal(text: str) -> Value:
    """The value of text such as "[0 1; 1.6 2.8]" or "diag([1 10])"."""
    statements = list(split_statements(text))
    if len(statements) != 1:
        raise InputError("expected one matrix in square brackets, such as [0 1; 1.6 2.8]")
    return Evaluator({}).evaluate(parse_expression(statements[0]))


def read_script(
    text: str, path: Path | None = None, load: Callable[[Path], Variables] | None = None
) -> ScriptVariables:
    """A variable that only running the script could tell is Unreadable.

    The scripts and functions that it calls are sought beside `path`, and `load` opens the data files there.
    """
    reading = ScriptReading(Folder(path, load))
    main = reading.folder.admit(split_source(text))
    if path:
        reading.folder.bodies[path.name] = main
    _read_body(scope := Scope(reading, main), main)
    reading.found.unfollowed = scope.evaluator.unfollowed
    return reading.found


def _read_body(scope: Scope, body: Body) -> None:
    reading, evaluator = scope.reading, scope.evaluator
    outer, scope.body, evaluator.file = scope.body, body, body.file
    reading.running.append(body)
    try:
        _StatementReader(scope).read_all(body.statements)
    finally:
        reading.running.pop()
    for function in body.functions.values() if not scope.depth else ():
        for statement in function.statements if function is not body else ():
            reading.found.note_unread(evaluator, statement)
    scope.body, evaluator.file = outer, outer.file


class _StatementReader:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.evaluator, self.workspace = scope, scope.evaluator, scope.workspace
        self.folder, self.found = scope.reading.folder, scope.reading.found

    def read_all(self, statements: list[list[Token]]) -> None:
        workspace, blocks, loops = self.workspace, self.workspace.blocks, assigned_in_loops(statements)
        outside = floor = len(blocks)
        for position, statement in enumerate(statements):
            word = statement[0].text
            if word == "return" and len(blocks) == floor:
                break
            if word == "return" and floor == outside:  # all that follows is under a condition
                blocks.insert(floor, {})
                floor += 1
            if (word in STARTS_BRANCH or CLOSES_BLOCK.fullmatch(word)) and len(blocks) > floor:
                workspace.close_block()
                blocks += [{}] * (word in STARTS_BRANCH)
            elif word in OPENS_BLOCK:
                blocks.append({})
            if word in LOOPS:
                workspace.give_up(
                    {name: workspace.in_doubt(name, at) for name, at in loops[position].items()}
                )
            self.read(statement)
            check_count(len(workspace.variables))
        while len(blocks) > outside:
            workspace.close_block()

    def note_calls(self, statement: list[Token]) -> Calls:
        scope, calls = self.scope, Calls(self.scope, statement, _read_body)
        self.evaluator.call = calls.outputs
        calls.note_effects()
        if scope.depth:
            self.found.note_unread(self.evaluator, statement)
        else:
            self.found.note_designs(self.evaluator, statement, self.workspace.transposed)
        if not (scope.depth and scope.inputs):  # a function with inputs may serve plants of either kind
            self.found.note_models(self.evaluator, statement)
        return calls

    def read(self, statement: list[Token]) -> None:
        workspace, word, line = self.workspace, statement[0].text, statement[0].line
        words = [token.text for token in statement]
        calls = self.note_calls(statement)
        if names := assigned_names(statement):
            try:
                if word in (*OPENS_BLOCK, *STARTS_BRANCH):
                    raise InputError(f"{names[0]} is set under a condition or in a loop")
                if "=" not in words:
                    raise InputError(f"{source_text(statement)} is not evaluated")
                split = words.index("=")
                workspace.assign(statement[:split], parse_expression(statement[split + 1 :]))
            except InputError as error:
                workspace.give_up(dict.fromkeys(names, self.evaluator.unreadable(line, error)))
        elif workspace.has(word):
            return
        elif word in ("clear", "clearvars"):
            workspace.clear(words[1:], line)
        elif word == "syms":
            workspace.declare(words[1:], line, "is symbolic")
        elif word == "persistent":
            workspace.declare(words[1:], line, "is persistent")
        elif word == "global":
            new = [name for name in words[1:] if name not in workspace.globals]
            workspace.globals.update(new)
            held = [name for name in new if self.scope.depth or name in self.scope.reading.globals_set]
            workspace.declare(held, line, "is global, and its value was set elsewhere")
        elif word == "set":
            workspace.set_properties(statement)
        elif word == "cd" and "fileparts" not in words:  # with it, scripts go to their own folder
            self.scope.reading.left_folder = self.evaluator.where(line)
        elif word == "assignin" and self.scope.depth:
            return  # the callers have taken note of it
        elif word in ("run", "source", "load", *_EVALUATES_TEXT):
            if not self.follow(statement):
                workspace.lose_track(line, f"{source_text(statement)} is not followed, and may change it")
        elif statement[0].kind == "name" and words[1:] in ([], ["(", ")"]):
            calls.take_globals(word)
            self.run_by_name(word, line)

    def run_by_name(self, name: str, line: int) -> None:
        is_keyword = name in (*OPENS_BLOCK, *STARTS_BRANCH, "return") or CLOSES_BLOCK.fullmatch(name)
        if is_keyword or name in self.scope.body.functions or self.run(f"{name}.m", line):
            return
        if name not in _COMMANDS.split():
            missing = f"{name} on {self.evaluator.where(line)} is no script in the same folder"
            self.scope.doubt(line, missing)
            self.evaluator.unfollowed = missing

    def follow(self, statement: list[Token]) -> bool:
        """Read `run params` or `load params`, and tell whether that could be done."""
        command, *rest = statement
        if len(rest) == 3 and rest[0].text == "(" and rest[1].kind == "string":
            rest = rest[1:2]
        if command.text in _EVALUATES_TEXT or any(token.spaced for token in rest[1:]):
            return False
        name = "".join(token.text for token in rest).strip("'\"").removeprefix("./").removeprefix(".\\")
        if command.text != "load":
            return self.run(name.removesuffix(".m") + ".m", command.line)
        file = name if "." in name else f"{name}.mat"
        if not self.folder.has(file):
            return False
        self.scope.allowance.spend_file()
        try:
            self.workspace.load(self.folder.load(file), Path(file).stem, command.line)
        except InputError as error:
            self.workspace.lose_track(command.line, f"{file} is not followed, and may change it: {error}")
        return True

    def run(self, file: str, line: int) -> bool:
        if not self.folder.has(file):
            return False
        try:
            if (body := self.folder.body(file)).is_function:  # it has variables of its own
                return True
            if body in self.scope.reading.running:
                raise InputError(f"{file}: it runs itself")
            self.scope.allowance.spend(body)
        except InputError as error:
            self.workspace.lose_track(line, str(error))
            return True
        self.scope.allowance.spend_file()
        _read_body(self.scope, body)
        return True
