"""What a script does with its variables on the way: its designs, and its models with a sample time."""

import itertools
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.blocks import assigned_names
from sqjax._files.matlab.design import DESIGN_FUNCTIONS, DesignCall, read_design
from sqjax._files.matlab.expression import Evaluator
from sqjax._files.matlab.model import evaluate_fields, is_discrete
from sqjax._files.matlab.syntax import Application, parse_expression
from sqjax._files.matlab.tokens import Token, split_arguments
from sqjax._files.variables import Matrix, Unreadable

_SIMULATES_DISCRETE = ("dlsim", "dstep", "dinitial", "dimpulse")
_OTHER_DESIGNS = ("lqg", "are", "gcare", "gdare")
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
        self.doubts: dict[str, int] = {}
        """What was taken on trust, as "is read as if ...", each with the number of designs before it."""
        self.unfollowed = ""
        """Why a variable may be missing."""

    def doubt(self, assumption: str) -> None:
        self.doubts.setdefault(f"is read as if {assumption}", len(self.designs))

    def note_designs(self, evaluator: Evaluator, statement: list[Token], transposes: Collection[str]) -> None:
        self.note_unread(evaluator, statement, _OTHER_DESIGNS, "is not read")
        self.note_unread(evaluator, statement[_handle(statement) :])
        for function, arguments in _direct_calls(evaluator, statement, DESIGN_FUNCTIONS):
            self.designs.append(read_design(evaluator, function, arguments, transposes))

    def note_models(self, evaluator: Evaluator, statement: list[Token]) -> None:
        for function, arguments in _direct_calls(evaluator, statement, (*_SIMULATES_DISCRETE, "ss", "dss")):
            try:
                call = Application(function, function.text, tuple(map(parse_expression, arguments)))
                if function.text in _SIMULATES_DISCRETE:
                    model = {"A": evaluator.attempt(call.arguments[0]), "Ts": np.ones((1, 1))}
                else:
                    model = evaluate_fields(evaluator, call)
            except InputError:
                continue
            if model and is_discrete(model) and "A" in model:
                self.discrete_models.append(
                    (f"{function.text} on {evaluator.where(function.line)}", model["A"])
                )

    def note_unread(
        self,
        evaluator: Evaluator,
        statement: Sequence[Token],
        functions: Iterable[str] = DESIGN_FUNCTIONS,
        why: str = "lies in a function",
    ) -> None:
        for token in (statement[at] for at in _calls(evaluator, statement, functions)):
            self.unread_designs.append(f"{token.text} on {evaluator.where(token.line)} {why}")


def _handle(statement: Sequence[Token]) -> int:
    """Where an anonymous function begins, or else the end."""
    return next((at for at, token in enumerate(statement) if token.text == "@"), len(statement))


def _calls(evaluator: Evaluator, statement: Sequence[Token], functions: Iterable[str]) -> list[int]:
    known = set(functions).difference(assigned_names(statement)[:1])
    return [
        at
        for at, (token, following) in enumerate(itertools.pairwise(statement))
        if token.text in known and following.text == "(" and token.text not in evaluator.variables
    ]


def _direct_calls(
    evaluator: Evaluator, statement: list[Token], functions: Iterable[str]
) -> list[tuple[Token, list[list[Token]]]]:
    calls = _calls(evaluator, statement, functions)
    if len(calls) > _MAX_CALLS_IN_STATEMENT:
        place = evaluator.where(statement[0].line)
        raise InputError(f"{place} has more than the limit of {_MAX_CALLS_IN_STATEMENT} designs or models")
    return [(statement[at], split_arguments(statement, at + 1)) for at in calls if at < _handle(statement)]
