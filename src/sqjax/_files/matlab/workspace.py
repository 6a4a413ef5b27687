"""The variables of a script or of one call of a function, and the statements that change them."""

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.design import transposed
from sqjax._files.matlab.expression import NOT_A_FUNCTION, Evaluator
from sqjax._files.matlab.model import (
    PROPERTIES,
    changed_properties,
    controller_form,
    discretised,
    evaluate_contents,
    evaluate_fields,
    is_zero,
)
from sqjax._files.matlab.syntax import Application, Concatenation, Expression, Identifier, parse_expression
from sqjax._files.matlab.tokens import Token, source_text, split_arguments
from sqjax._files.variables import Matrix, Unreadable, Variables, readable


class Workspace:
    """Inside a block an assignment holds, so a call there is read. After the block it is in doubt."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.variables = evaluator.variables
        self.blocks: list[dict[str, Unreadable]] = []
        """For each open block, the variables that it has set, and what each will be once it closes."""
        self.transposed: set[str] = set()
        self.globals: set[str] = set()

    def has(self, name: str) -> bool:
        return name in self.variables or bool(self.evaluator.fields(name))

    def is_new(self, name: str) -> bool:
        """Whether it surely has no value yet. A struct that is `[]` has no fields."""
        owners = (self.variables.get(name[:at]) for at, letter in enumerate(name) if letter == ".")
        if any(owner is not None and getattr(owner, "size", 1) for owner in owners):
            return False
        return not (self.has(self.evaluator.canonical_name(name)) or self.evaluator.unfollowed)

    def in_doubt(self, name: str, line: int) -> Unreadable:
        return self.evaluator.unreadable(line, f"{name} is set under a condition or in a loop")

    def close_block(self) -> None:
        self.give_up(self.blocks.pop())

    def assign(self, target: list[Token], source: Expression) -> None:
        evaluator, line = self.evaluator, source.token.line
        if target[0].text == "[":
            names = [token.text for token in target[1:-1] if token.text != ","]
            if not all(name == "~" or name.replace(".", "").isidentifier() for name in names):
                raise InputError("it is the output of a function")
            outputs = evaluator.call(source, len(names))
            outputs = outputs or [{"": value} for value in self.outputs(source, len(names))]
            for name, fields in zip(names, outputs, strict=True):
                if name != "~":
                    self.store(name, fields, line)
            return
        match parse_expression(target):
            case Identifier(name=name):
                fields = evaluate_contents(evaluator, source)
                owner, _, field = name.rpartition(".")
                is_delay = PROPERTIES.get(field.lower()) == "Delay" and f"{owner}.Ts" in self.variables
                if is_delay and not is_zero(evaluator.attempt(source)):
                    self.store(f"{owner}.Delay", {"": evaluator.attempt(source)}, line)
                if len(fields) == 1 and "" in fields:
                    readable(fields[""])  # what was known of its fields is lost for the same reason
                self.store(name, fields, line)
                if (inner := transposed(source)) and inner != Identifier(inner.token, name):
                    self.transposed.add(name)
            case Application(name=name, arguments=indices):
                old = np.zeros((0, 0)) if self.is_new(name) else evaluator.look_up(name)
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
            case Application(name=name) | Identifier(name=name):
                raise InputError(f"it is an output of {name}, which {NOT_A_FUNCTION}")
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

    def declare(self, words: list[str], line: int, what: str) -> None:
        """Give up each name, because it is `what`."""
        names = [word for word in words if word.isidentifier()]
        self.give_up({name: self.evaluator.unreadable(line, f"{name} {what}") for name in names})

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
            self.globals.clear()
            self.evaluator.unfollowed = ""
        self.globals.difference_update(words)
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

    def load(self, loaded: Variables, unnamed: str, line: int) -> None:
        for root in {name.partition(".")[0] for name in loaded if name}:
            self.store(root, {}, line)
        for name, value in loaded.items():
            self.variables[name or unnamed] = np.atleast_2d(value) if isinstance(value, np.ndarray) else value
