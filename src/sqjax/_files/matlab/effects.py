"""What a function may change besides its outputs. Its text tells, whether or not the call is read."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

from sqjax._errors import InputError
from sqjax._files.matlab.folder import Folder
from sqjax._files.matlab.source import Body
from sqjax._files.matlab.tokens import source_text, split_arguments


class Effects(NamedTuple):
    variables: set[str]
    """Those of the caller that it may set, by assignin or as a nested function."""
    globals: set[str]
    sets_any: bool
    """Whether it evaluates text among the caller's variables, or sets one whose name is computed."""


class EffectFinder:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.of = functools.cache(self._of)
        self.callees = functools.cache(self._callees)
        self.globals_set = functools.cache(self._globals_set)
        self.exports = functools.cache(lambda body: set(_exports(body)))

    def _of(self, function: Body) -> Effects:
        """The effects of a function and of all that it may call."""
        reached, pending = {function}, [function]
        while pending:
            new = self.callees(pending.pop()) - reached
            reached |= new
            pending += new
        names: set[str] = set()
        for body in reached:
            # The 'caller' of a function further down is not ours.
            names |= {name for to_caller, name in self.exports(body) if body is function or not to_caller}
            if function.is_nested and body.is_nested:
                names |= body.assigned.difference(body.inputs, body.outputs)
        return Effects(names - {""}, set().union(*map(self.globals_set, reached)), "" in names)

    def _callees(self, body: Body) -> set[Body]:
        found: set[Body] = set()
        for name in sorted(body.mentioned):
            with contextlib.suppress(InputError):
                found.update(filter(None, [self.folder.find(name, body)]))
        return found

    def _globals_set(self, body: Body) -> set[str]:
        scripts = [callee for callee in self.callees(body) if not callee.is_function]
        if scripts or not body.is_function:  # a script shares declarations with the function that runs it
            return body.assigned
        declarations = (statement for statement in body.statements if statement[0].text == "global")
        declared = {token.text for statement in declarations for token in statement}
        return declared if body.mentioned & {"load", "eval"} else declared & body.assigned


def _exports(body: Body) -> Iterator[tuple[bool, str]]:
    """For each assignin and evalin, whether it acts on the caller, and the name that it sets, if known."""
    for statement in body.statements:
        if statement[0].text in ("assignin", "evalin"):
            workspace, name, *_ = (*map(source_text, split_arguments(statement, 1)), "")
            is_plain = statement[0].text == "assignin" and name[:1] in "'\"" and name[1:-1].isidentifier()
            yield workspace[1:-1] == "caller", name[1:-1] if is_plain else ""
