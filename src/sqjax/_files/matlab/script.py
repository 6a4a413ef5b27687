"""MATLAB literals and scripts. A script's assignments and design calls are parsed, never executed."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from sqjax._errors import InputError
from sqjax._files.limits import MAX_FILES_BESIDE, MAX_ROWS, check_count
from sqjax._files.matlab.arithmetic import Value
from sqjax._files.matlab.blocks import (
    CLOSES_BLOCK,
    LOOPS,
    OPENS_BLOCK,
    STARTS_BRANCH,
    assigned_in_loops,
    assigned_names,
    plain_statements,
)
from sqjax._files.matlab.design import DESIGN_FUNCTIONS, DesignCall, read_design, transposed
from sqjax._files.matlab.expression import Evaluator
from sqjax._files.matlab.model import (
    PROPERTIES,
    changed_properties,
    controller_form,
    discretised,
    evaluate_fields,
    is_discrete,
    is_zero,
)
from sqjax._files.matlab.syntax import Application, Concatenation, Expression, Identifier, parse_expression
from sqjax._files.matlab.tokens import Token, source_text, split_arguments, split_statements
from sqjax._files.text import read_text
from sqjax._files.variables import Matrix, Unreadable, Variables

_EVALUATES_TEXT = ("eval", "evalin", "evalc", "assignin")
_SIMULATES_DISCRETE = ("dlsim", "dstep", "dinitial", "dimpulse")
_OTHER_DESIGNS = ("lqg", "are", "gcare", "gdare")
# Words that stand alone in scripts and are no scripts themselves.
_COMMANDS = (
    "clc clf cla close figure hold grid box legend axis shg drawnow pause tic toc format warning who whos "
    "break continue beep colorbar echo more keyboard snapnow nexttile sgrid zgrid zoom endfunction ans"
)
_MAX_CALLS_IN_STATEMENT = 20  # each one's arguments are parsed again


class ScriptVariables(dict[str, Matrix | Unreadable]):
    """Each variable's last value, and what the script did with its variables on the way."""

    def __init__(self) -> None:
        super().__init__()
        self.designs: list[DesignCall] = []
        self.discrete_models: list[tuple[str, Matrix | Unreadable]] = []
        """The place and the A of each call that makes or simulates a model with a sample time."""
        self.unread_designs: list[str] = []
        """Calls that may pose the problem, and that were not followed."""
        self.unread_scripts: list[tuple[int, str]] = []
        """Scripts that may have changed a variable, each with the number of designs before it."""
        self.unfollowed = ""
        """Why a variable may be missing."""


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

    The scripts that it runs are sought beside `path`, and `load` opens the data files there.
    """
    script = _Script(path, load)
    script.read_all(script.split(text))
    script.variables.unfollowed = script.evaluator.unfollowed
    return script.variables


class _Script:
    """Inside a block an assignment holds, so a call there is read. After the block it is in doubt."""

    def __init__(self, path: Path | None, load: Callable[[Path], Variables] | None) -> None:
        self.variables = ScriptVariables()
        self.evaluator = Evaluator(self.variables)
        self.folder = path.parent if path else None
        self.load_file = load
        self.running = [path.name] if path else []
        self.statements = self.files = 0
        self.blocks: list[dict[str, Unreadable]] = []
        """For each open block, the variables that it has set, and what each will be once it closes."""
        self.transposed: set[str] = set()

    def split(self, text: str) -> list[list[Token]]:
        statements = list(itertools.islice(plain_statements(text), MAX_ROWS + 1))
        self.statements += len(statements)
        if self.statements > MAX_ROWS:
            raise InputError(f"it has more than the limit of {MAX_ROWS:,} statements")
        return statements

    def read_all(self, statements: list[list[Token]]) -> None:
        loops = assigned_in_loops(statements)
        outside = floor = len(self.blocks)
        for position, statement in enumerate(statements):
            word = statement[0].text
            if word == "function" and position == 0:
                continue
            if word == "function":
                for later in statements[position:]:
                    self.note_unread(later, DESIGN_FUNCTIONS, "lies in a function")
                break
            if word == "return" and len(self.blocks) == floor:
                break
            if word == "return" and floor == outside:  # all that follows is under a condition
                self.blocks.insert(floor, {})
                floor += 1
            if (word in STARTS_BRANCH or CLOSES_BLOCK.fullmatch(word)) and len(self.blocks) > floor:
                self.close_block()
                self.blocks += [{}] * (word in STARTS_BRANCH)
            elif word in OPENS_BLOCK:
                self.blocks.append({})
            if word in LOOPS:
                self.give_up({name: self.in_doubt(name, at) for name, at in loops[position].items()})
            self.read(statement)
            check_count(len(self.variables))
        while len(self.blocks) > outside:
            self.close_block()

    def in_doubt(self, name: str, line: int) -> Unreadable:
        return self.evaluator.unreadable(line, f"{name} is set under a condition or in a loop")

    def close_block(self) -> None:
        self.give_up(self.blocks.pop())

    def read(self, statement: list[Token]) -> None:
        word, line = statement[0].text, statement[0].line
        words = [token.text for token in statement]
        self.note_calls(statement)
        if names := assigned_names(statement):
            try:
                if word in (*OPENS_BLOCK, *STARTS_BRANCH):
                    raise InputError(f"{names[0]} is set under a condition or in a loop")
                if "=" not in words:
                    raise InputError(f"{source_text(statement)} is not evaluated")
                split = words.index("=")
                self.assign(statement[:split], parse_expression(statement[split + 1 :]))
            except InputError as error:
                self.give_up(dict.fromkeys(names, self.evaluator.unreadable(line, error)))
        elif word in self.variables or self.evaluator.fields(word):
            return
        elif word in ("clear", "clearvars"):
            self.clear(words[1:], line)
        elif word == "syms":
            symbols = [name for name in words[1:] if name.isidentifier()]
            self.give_up({name: self.evaluator.unreadable(line, f"{name} is symbolic") for name in symbols})
        elif word == "set":
            self.set_properties(statement)
        elif word in ("run", "source", "load", *_EVALUATES_TEXT):
            if not self.follow(statement):
                self.lose_track(line, f"{source_text(statement)} is not followed, and may change it")
        elif statement[0].kind == "name" and words[1:] in ([], ["(", ")"]):
            self.run_by_name(word, line)

    def note_calls(self, statement: list[Token]) -> None:
        self.note_unread(statement, _OTHER_DESIGNS, "is not read")
        calls = self.calls(statement, (*DESIGN_FUNCTIONS, *_SIMULATES_DISCRETE, "ss", "dss"))
        handle = next((at for at, token in enumerate(statement) if token.text == "@"), len(statement))
        self.note_unread(statement[handle:], DESIGN_FUNCTIONS, "lies in a function")
        if len(calls) > _MAX_CALLS_IN_STATEMENT:
            place = self.evaluator.where(statement[0].line)
            raise InputError(
                f"{place} has more than the limit of {_MAX_CALLS_IN_STATEMENT} designs and models"
            )
        for at in (at for at in calls if at < handle):
            function, arguments = statement[at], split_arguments(statement, at + 1)
            if function.text in DESIGN_FUNCTIONS:
                self.variables.designs.append(
                    read_design(self.evaluator, function, arguments, self.transposed)
                )
                continue
            try:
                call = Application(function, function.text, tuple(map(parse_expression, arguments)))
                model = evaluate_fields(self.evaluator, call)
                if function.text in _SIMULATES_DISCRETE:
                    model = {"A": self.evaluator.attempt(call.arguments[0]), "Ts": np.ones((1, 1))}
            except InputError:
                continue
            if model and is_discrete(model) and "A" in model:
                place = f"{function.text} on {self.evaluator.where(function.line)}"
                self.variables.discrete_models.append((place, model["A"]))

    def calls(self, statement: Sequence[Token], functions: Iterable[str]) -> list[int]:
        known = set(functions).difference(assigned_names(statement)[:1])
        return [
            at
            for at, (token, following) in enumerate(itertools.pairwise(statement))
            if token.text in known and following.text == "(" and token.text not in self.variables
        ]

    def note_unread(self, statement: Sequence[Token], functions: Iterable[str], why: str) -> None:
        for token in (statement[at] for at in self.calls(statement, functions)):
            self.variables.unread_designs.append(f"{token.text} on {self.evaluator.where(token.line)} {why}")

    def assign(self, target: list[Token], source: Expression) -> None:
        evaluator, line = self.evaluator, source.token.line
        if target[0].text == "[":
            names = [token.text for token in target[1:-1] if token.text != ","]
            if not all(name == "~" or name.replace(".", "").isidentifier() for name in names):
                raise InputError("it is the output of a function")
            for name, value in zip(names, self.outputs(source, len(names)), strict=True):
                if name != "~":
                    self.store(name, {"": value}, line)
            return
        match parse_expression(target):
            case Identifier(name=name):
                fields = evaluate_fields(evaluator, source)
                owner, _, field = name.rpartition(".")
                is_delay = PROPERTIES.get(field.lower()) == "Delay" and f"{owner}.Ts" in self.variables
                if is_delay and not is_zero(evaluator.attempt(source)):
                    self.store(f"{owner}.Delay", {"": evaluator.attempt(source)}, line)
                self.store(name, fields or {"": evaluator.evaluate(source)}, line)
                if (inner := transposed(source)) and inner != Identifier(inner.token, name):
                    self.transposed.add(name)
            case Application(name=name, arguments=indices):
                owner = name.rpartition(".")[0]
                is_new = not (
                    evaluator.canonical_name(name) in self.variables
                    or owner in self.variables
                    or evaluator.fields(name)
                    or evaluator.unfollowed
                )
                old = np.zeros((0, 0)) if is_new else evaluator.look_up(name)
                if isinstance(source, Concatenation) and not source.rows:
                    self.store(name, {"": evaluator.without_entries(old, indices)}, line)
                else:
                    self.store(
                        name, {"": evaluator.with_entries(old, indices, evaluator.evaluate(source))}, line
                    )
            case _:
                raise InputError("what it assigns to is not understood")

    def outputs(self, source: Expression, count: int) -> list[Matrix | Unreadable]:
        """The values of [first, second, ...] = source."""
        evaluator = self.evaluator
        if count == 1 and not (isinstance(source, Application) and source.name == "ssdata"):
            return [evaluator.evaluate(source)]
        match source:
            case Application(name="size", arguments=[matrix]) if count == 2:
                return [np.array([[float(size)]]) for size in evaluator.evaluate(matrix).shape]
            case Application(name="deal", arguments=arguments) if len(arguments) in (1, count):
                return [evaluator.attempt(argument) for argument in arguments] * (count // len(arguments))
            case Application(name="c2d" | "c2dm"):
                return [discretised(evaluator, source)] * count
            case Application(name="tf2ss", arguments=[numerator, denominator]) if count <= 4:
                return [*controller_form(evaluator, numerator, denominator)[:count]]
            case Application(name="ssdata", arguments=[system]):
                model = evaluate_fields(evaluator, system) or {}
                if not model:
                    evaluator.evaluate(system)  # raises the model's own reason
                fields = ("A", "B", "C", "D", "Ts")[:count]
                if len(fields) == count and model.keys() >= set(fields) and is_zero(model.get("E")):
                    return [model[field] for field in fields]
        raise InputError("it is the output of a function")

    def store(self, name: str, fields: Variables, line: int) -> None:
        """Replace a variable. A matrix is the one field with no name."""
        name = self.evaluator.canonical_name(name)
        self.forget(name)
        self.variables.update({f"{name}.{field}".rstrip("."): value for field, value in fields.items()})
        if self.blocks:
            self.blocks[-1].setdefault(name, self.in_doubt(name, line))

    def forget(self, name: str) -> None:
        self.transposed.discard(name)
        self.variables.pop(name, None)
        for field in self.evaluator.fields(name):
            del self.variables[f"{name}.{field}"]

    def give_up(self, reasons: dict[str, Unreadable]) -> None:
        reasons = {self.evaluator.canonical_name(name): reason for name, reason in reasons.items()}
        for known in self.variables if reasons else ():
            owner = known
            while owner := owner.rpartition(".")[0]:
                if owner in reasons:
                    self.variables[known] = reasons[owner]
        self.variables.update(reasons)
        if self.blocks:
            self.blocks[-1].update(reasons)

    def lose_track(self, line: int, cause: str) -> None:
        self.give_up(dict.fromkeys(self.variables, self.evaluator.unreadable(line, cause)))
        self.evaluator.unfollowed = f"{self.evaluator.where(line)}, which may set it, is not followed"

    def clear(self, words: list[str], line: int) -> None:
        words = [word.strip("'\"") for word in words if word not in ("(", ",", ")")]
        if self.blocks or not all(word.isidentifier() for word in words):
            reason = self.evaluator.unreadable(line, "clear may remove it")
            named = all(word.isidentifier() for word in words) and words and "all" not in words
            return self.give_up(dict.fromkeys(words if named else self.variables, reason))
        if words[:1] in ([], ["all"], ["variables"]):
            self.variables.clear()
            self.evaluator.unfollowed = ""
        for name in words:
            self.forget(name)

    def set_properties(self, statement: list[Token]) -> None:
        """set(sys, 'Ts', 0.1), and not the set of a plot."""
        (name, *pairs), line = split_arguments(statement, 1), statement[0].line
        if f"{source_text(name)}.Ts" not in self.variables:
            return
        try:
            changes = changed_properties(self.evaluator, [parse_expression(tokens) for tokens in pairs])
        except InputError as error:
            return self.give_up({source_text(name): self.evaluator.unreadable(line, error)})
        for field, value in changes.items():
            self.store(f"{source_text(name)}.{field}", {"": value}, line)

    def run_by_name(self, name: str, line: int) -> None:
        is_keyword = name in (*OPENS_BLOCK, *STARTS_BRANCH, "return") or CLOSES_BLOCK.fullmatch(name)
        if is_keyword or self.run(f"{name}.m", line) or name in _COMMANDS.split():
            return
        missing = f"{name} on {self.evaluator.where(line)} is no script in the same folder"
        self.evaluator.unfollowed = missing
        if self.variables:
            self.variables.unread_scripts.append((len(self.variables.designs), missing))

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
        path = self.beside(name if "." in name else f"{name}.mat")
        if not (path and self.load_file and path.suffix.lower() == ".mat"):
            return False
        try:
            loaded = self.load_file(path)
        except InputError:
            return False
        for root in {name.partition(".")[0] for name in loaded if name}:
            self.store(root, {}, command.line)
        for name, value in loaded.items():
            if isinstance(value, np.ndarray):
                value = np.atleast_2d(value)
            self.variables[name or path.stem] = value
        return True

    def beside(self, name: str) -> Path | None:
        """The file of this name in the script's own folder."""
        if self.folder is None or any(letter in name for letter in "/\\:\0") or len(name) > 200:
            return None
        if not (self.folder / name).is_file():
            return None
        self.files += 1
        if self.files > MAX_FILES_BESIDE:
            raise InputError(f"it runs or loads more than the limit of {MAX_FILES_BESIDE} files")
        return self.folder / name

    def run(self, name: str, line: int) -> bool:
        if not (path := self.beside(name)):
            return False
        try:
            if name in self.running:
                raise InputError("it runs itself")
            statements = self.split(read_text(path)[0])
        except InputError as error:
            self.lose_track(line, f"{name}: {error}")
            return True
        if statements and statements[0][0].text == "function":  # it has variables of its own
            return True
        caller, self.evaluator.file = self.evaluator.file, name
        self.running.append(name)
        self.read_all(statements)
        self.running.pop()
        self.evaluator.file = caller
        return True
