"""One statement's calls of the user's own functions."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BRACKET_DEPTH, check_count
from sqjax._files.matlab.design import DESIGN_FUNCTIONS
from sqjax._files.matlab.expression import contents
from sqjax._files.matlab.model import evaluate_contents
from sqjax._files.matlab.scope import Scope
from sqjax._files.matlab.source import Body, mentioned_names
from sqjax._files.matlab.syntax import Application, Expression, Identifier
from sqjax._files.matlab.tokens import Token, with_depths
from sqjax._files.matlab.workspace import Workspace
from sqjax._files.variables import Variables


class Calls:
    """As in MATLAB, a variable hides a local function, which hides a file, which hides a built-in."""

    def __init__(self, scope: Scope, statement: list[Token], read: Callable[[Scope, Body], None]) -> None:
        self.scope, self.read, self.line = scope, read, statement[0].line
        self.depth = scope.depth + max(depth for depth, _ in with_depths(statement))
        if scope.depth and self.depth > MAX_BRACKET_DEPTH:
            raise InputError(f"calls and brackets are nested past the limit of {MAX_BRACKET_DEPTH}")
        local, beside = scope.body.functions, scope.reading.folder.names
        self.names = {name for name in mentioned_names(statement) if name in local or name in beside}
        self.variables = (
            {name.partition(".")[0] for name in scope.workspace.variables} if self.names else set()
        )
        self.names -= self.variables.union(scope.inputs, scope.workspace.globals)
        self.returned: dict[Token, Variables | InputError] = {}
        """A part of a statement may be evaluated more than once."""

    def function(self, name: str) -> Body | None:
        body = self.scope.reading.folder.find(name, self.scope.body) if name in self.names else None
        return body if body and body.is_function else None

    def note_effects(self) -> None:
        """Give up what the functions may change besides their outputs, wherever the calls stand."""
        scope, reading, changed = self.scope, self.scope.reading, {}
        for name in sorted(self.names):
            try:
                function = self.function(name)
            except InputError:  # a file that cannot be read is named where it is needed
                continue
            if not function:
                continue
            effects, call = reading.effects.of(function), f"{name} on {scope.evaluator.where(self.line)}"
            reading.globals_set |= effects.globals
            names = effects.variables | (effects.globals & scope.workspace.globals)
            changed |= dict.fromkeys(sorted(names & self.variables if function.is_nested else names), name)
            if effects.sets_any:
                scope.doubt(self.line, f"{call} uses evalin or assignin")
            if name in DESIGN_FUNCTIONS and not scope.depth:
                reading.found.doubt(f"{call} were MATLAB's, though {function.file or 'it'} defines its own")
            if function.file != scope.body.file and reading.left_folder:
                reading.found.doubt(f"{call} meant the file beside it, after the cd on {reading.left_folder}")
        scope.workspace.give_up(
            {
                variable: scope.evaluator.unreadable(
                    self.line, f"{name} may set {variable}, and not as an output"
                )
                for variable, name in changed.items()
            }
        )

    def outputs(self, node: Expression, count: int) -> list[Variables] | None:
        if not isinstance(node, Identifier | Application):
            return None
        name, _, field = node.name.partition(".")
        arguments = node.arguments if isinstance(node, Application) else ()
        if (field and (arguments or count != 1)) or not (function := self.function(name)):
            return None
        if count > len(named := [output for output in function.outputs if output != "varargout"]):
            raise InputError(f"{name} names {len(named)} outputs, and is asked for {count}")
        if node.token not in self.returned:
            try:
                self.returned[node.token] = self.enter(name, function, arguments).variables
            except InputError as error:
                self.returned[node.token] = error
        if isinstance(variables := self.returned[node.token], InputError):
            raise InputError(f"{name}: {variables}")
        outputs = [contents(variables, f"{output}.{field}".rstrip(".")) for output in named[:count]]
        if not all(outputs):
            raise InputError(f"{name} gives no field {field}")
        return outputs

    def take_globals(self, name: str) -> None:
        """A call that is a whole statement is made just once, so the globals that it sets can be known."""
        workspace = self.scope.workspace
        with contextlib.suppress(InputError):  # they have been given up already
            function = self.function(name)
            if function and (wanted := self.scope.reading.effects.of(function).globals & workspace.globals):
                inner = self.enter(name, function, ())
                for variable in sorted(wanted & inner.globals):
                    workspace.store(variable, contents(inner.variables, variable), self.line)

    def enter(self, name: str, function: Body, arguments: Sequence[Expression]) -> Workspace:
        """The function's variables at its end. Each output is among them."""
        reading = self.scope.reading
        if function in reading.running[1:]:
            raise InputError("it calls itself")
        if function.obstacle:
            raise InputError(f"it is not read, because {function.obstacle}")
        if len(arguments) > len(function.inputs) and "varargin" not in function.inputs:
            raise InputError(f"it takes {len(function.inputs)} arguments, and is given {len(arguments)}")
        inner = Scope(reading, function, self.depth + 1)
        workspace = inner.workspace
        workspace.variables["nargin"] = np.array([[float(len(arguments))]])
        for parameter, argument in zip(function.inputs, arguments, strict=False):
            if parameter != "varargin":
                workspace.store(parameter, evaluate_contents(self.scope.evaluator, argument), function.line)
                check_count(len(workspace.variables))
        self.read(inner, function)
        inner.allowance.tokens += len(workspace.variables)  # a large struct costs one name to pass on
        held = {variable.partition(".")[0] for variable in workspace.variables}
        unset = [output for output in function.outputs if output not in held]
        why = inner.evaluator.unfollowed and f", and {inner.evaluator.unfollowed}"
        workspace.declare(unset, function.line, f"is an output that {name} does not set{why}")
        return workspace
