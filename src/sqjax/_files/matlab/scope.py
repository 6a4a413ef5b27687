"""Where a statement is read: in the script, or in one call of a function."""

from sqjax._files.matlab.effects import EffectFinder
from sqjax._files.matlab.expression import Evaluator
from sqjax._files.matlab.findings import ScriptVariables
from sqjax._files.matlab.folder import Allowance, Folder
from sqjax._files.matlab.source import Body
from sqjax._files.matlab.workspace import Workspace


class ScriptReading:
    """What a script shares with all that it calls."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.found = ScriptVariables()
        self.effects = EffectFinder(folder)
        self.for_functions = Allowance()
        """Apart from the script's own, so that a long simulation in a function cannot cost it its plant."""
        self.running: list[Body] = []
        self.globals_set: set[str] = set()
        """By the functions that have been called so far."""
        self.left_folder = ""
        """The place of a `cd`."""


class Scope:
    def __init__(self, reading: ScriptReading, body: Body, depth: int = 0) -> None:
        self.reading, self.inputs = reading, body.inputs
        self.body = body
        """The one being read, which may be a script that the first one runs."""
        self.depth = depth
        """The calls around this one and the brackets around those, which all use Python's stack."""
        self.allowance = reading.for_functions if depth else Allowance()
        self.allowance.spend(body)
        self.evaluator = Evaluator({} if depth else reading.found, self.allowance.arithmetic)
        self.evaluator.file = body.file
        self.workspace = Workspace(self.evaluator)

    def doubt(self, line: int, why: str) -> None:
        """A statement may have changed any variable. A function cannot warn, as its outputs may go unused."""
        if self.depth:
            self.workspace.lose_track(line, why)
        elif self.workspace.variables:
            self.reading.found.doubt(f"a statement changed nothing: {why}")
