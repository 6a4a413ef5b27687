"""MATLAB literals, and the plain assignments of a script. A script is parsed, never executed."""

import re

import numpy as np

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ROWS, check_count
from sqjax._files.matlab_expression import Evaluator, Value, whole_numbers
from sqjax._files.matlab_tokens import Token, split_statements
from sqjax._files.variables import Unreadable, Variables

_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect")
_CLOSES_BLOCK = re.compile(r"end(if|for|parfor|while|switch|_try_catch|_unwind_protect)?|until")
_CHANGES_ANYTHING = ("load", "eval", "evalin", "evalc", "assignin", "run", "source")


def parse_literal(text: str) -> Value:
    """The value of text such as "[0 1; 1.6 2.8]" or "diag([1 10])"."""
    statements = list(split_statements(text))
    if len(statements) != 1:
        raise InputError("expected one matrix in square brackets, such as [0 1; 1.6 2.8]")
    return Evaluator({}).evaluate(statements[0])


def read_script(text: str) -> Variables:
    """Each variable's last value. One that only running the script could tell is Unreadable."""
    script = _Script()
    for position, statement in enumerate(split_statements(text)):
        if position >= MAX_ROWS:
            raise InputError(f"it has more than the limit of {MAX_ROWS:,} statements")
        word = statement[0].text
        if word == "function" and position == 0:
            continue
        if word == "function" or (word == "return" and not script.depth):
            break
        script.read(statement)
        check_count(len(script.variables))
    return script.variables


class _Script:
    def __init__(self) -> None:
        self.variables: Variables = {}
        self.evaluator = Evaluator(self.variables)
        self.depth = 0
        self.may_have_returned = False

    def read(self, statement: list[Token]) -> None:
        words = [token.text for token in statement]
        line = statement[0].line
        self.depth = max(0, self.depth + (words[0] in _OPENS_BLOCK) - bool(_CLOSES_BLOCK.fullmatch(words[0])))
        self.may_have_returned |= words[0] == "return"
        self.note_sample_time(statement, words)
        if words[0] in _CHANGES_ANYTHING and words[1:2] != ["="]:
            self.give_up(list(self.variables), line, f"{words[0]} may change it")
        elif words[0] in ("clear", "clearvars"):
            self.clear(words[1:], line)
        elif "=" in words or words[-2:] in (["+", "+"], ["-", "-"]):
            split = words.index("=") if "=" in words else len(words)
            self.assign(statement[:split], statement[split + 1 :], line)

    def assign(self, target: list[Token], source: list[Token], line: int) -> None:
        names = [token.text for token in target if token.kind == "name"]
        if not names:
            return
        if self.depth or self.may_have_returned:
            return self.give_up(names, line, "it is set under a condition or in a loop")
        if target[0].text == "[":
            return self.give_up(names, line, "it is the output of a function")
        name = names[0]
        try:
            value = self.evaluator.evaluate(source)
            if len(target) > 1:
                value = self.with_entry(name, target[1:], value)
        except InputError as error:
            return self.give_up([name], line, str(error))
        for field in self.fields(name):
            del self.variables[field]
        self.variables[name] = value

    def with_entry(self, name: str, index: list[Token], entry: Value) -> Value:
        """The matrix after `name(row, column) = entry`. As in MATLAB, it grows if it must."""
        words = [token.text for token in index]
        if len(words) != 5 or words[::2] != ["(", ",", ")"] or entry.size != 1:
            raise InputError("only one entry at a time, as in A(2,1) = 3, is followed")
        place = np.concatenate([self.evaluator.evaluate([token]).ravel() for token in index[1::2]])
        if len(place) != 2:
            raise InputError("an index is not one number")
        row, column = whole_numbers(place, least=1)
        old = self.evaluator.look_up(name)
        self.evaluator.spend(shape := (max(row, old.shape[0]), max(column, old.shape[1])))
        new = np.zeros(shape)
        new[: old.shape[0], : old.shape[1]] = old
        new[row - 1, column - 1] = entry.item()
        return new

    def clear(self, words: list[str], line: int) -> None:
        if self.depth or not all(word.isidentifier() for word in words):
            return self.give_up(list(self.variables), line, "clear may remove it")
        everything = words in ([], ["all"], ["variables"])
        for name in list(self.variables):
            if everything or name.partition(".")[0] in words:
                del self.variables[name]

    def note_sample_time(self, statement: list[Token], words: list[str]) -> None:
        """Keep the Ts of ss(A, B, C, D, Ts) as "A.Ts", because it makes A a discrete-time matrix."""
        if words[2:4] != ["ss", "("] or words[5:6] != [","]:
            return
        depth, commas = 0, []
        for at, word in enumerate(words):
            depth += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            commas += [at] if depth == 1 and word == "," else []
        if len(commas) >= 4:
            try:
                value = self.evaluator.evaluate(statement[commas[3] + 1 : [*commas, -1][4]])
            except InputError:
                return
            self.variables[f"{words[4]}.Ts"] = value

    def fields(self, name: str) -> list[str]:
        return [known for known in self.variables if known.startswith(f"{name}.")]

    def give_up(self, names: list[str], line: int, cause: str) -> None:
        reason = Unreadable(
            f"cannot be read (line {line}: {cause}). A script is parsed, never run: if the matrix is "
            "computed, run the script in MATLAB and export it with save('plant.mat', 'A', 'B', '-v7')"
        )
        roots = set(names)
        fields = [known for known in self.variables if "." in known and _parents(known) & roots]
        self.variables.update(dict.fromkeys([*names, *fields], reason))


def _parents(name: str) -> set[str]:
    return {name[:at] for at, letter in enumerate(name) if letter == "."}
