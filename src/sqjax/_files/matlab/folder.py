"""The files beside a script, and how much of them may be read."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ENTRIES, MAX_FILES_BESIDE, MAX_ROWS, MAX_TEXT_BYTES, MEGABYTE
from sqjax._files.matlab.arithmetic import MatrixArithmetic
from sqjax._files.matlab.source import Body, split_source
from sqjax._files.text import decode, read_bytes
from sqjax._files.variables import Variables

# Judgements, which bound the time that all the files of one script take together.
_MAX_TOKENS, _MAX_BYTES, _MAX_BODIES = 10 * MAX_ENTRIES, 2 * MAX_TEXT_BYTES, 500


class Allowance:
    """The work that has been done. A script that is run twice counts twice, as does a function."""

    def __init__(self) -> None:
        self.arithmetic = MatrixArithmetic()
        self.statements = self.tokens = self.files = 0

    def spend(self, body: Body) -> None:
        self.statements += len(body.statements) + body.is_function
        self.tokens += body.size
        if self.statements > MAX_ROWS:
            raise InputError(f"it takes more than the limit of {MAX_ROWS:,} statements in all")
        if self.tokens > _MAX_TOKENS:
            raise InputError(f"it takes more than the limit of {_MAX_TOKENS:,} numbers, names and symbols")

    def spend_file(self) -> None:
        self.files += 1
        if self.files > MAX_FILES_BESIDE:
            raise InputError(f"it runs or loads more than the limit of {MAX_FILES_BESIDE} files")


class Folder:
    """Parses each file once, and opens nothing but the plain files that it lists."""

    def __init__(self, script: Path | None, load: Callable[[Path], Variables] | None) -> None:
        self.path = Path(os.path.realpath(script.parent)) if script else None
        self.load_file = load
        self.bodies: dict[str, Body | str] = {}
        """What each file holds, or why it cannot be read."""
        self.bytes = self.tokens = self.count = 0
        self.names: set[str] = set()
        """Of the .m files. A listing keeps their letter case, as MATLAB does on every system."""
        with contextlib.suppress(OSError):
            listed = os.listdir(self.path) if self.path else ()
            self.names = {name.removesuffix(".m") for name in listed if name.endswith(".m")}

    def has(self, file: str) -> bool:
        if self.path is None or any(letter in file for letter in "/\\:\0"):
            return False
        return os.path.lexists(self.path / file)

    def find(self, name: str, caller: Body) -> Body | None:
        """The function or the script that this name means in `caller`, unless it is a variable there."""
        return caller.functions.get(name) or (self.body(f"{name}.m") if name in self.names else None)

    def body(self, file: str) -> Body:
        if file not in self.bodies:
            try:
                self.bodies[file] = self._parse(file)
            except InputError as error:
                self.bodies[file] = f"{file}: {error}"
        if isinstance(found := self.bodies[file], str):
            raise InputError(found)
        return found

    def load(self, file: str) -> Variables:
        if not (self.load_file and file.lower().endswith(".mat")):
            raise InputError("it is no MAT file")
        return self.load_file(self._inside(file))

    def admit(self, main: Body) -> Body:
        bodies = {main, *main.functions.values()}
        self.count += len(bodies)
        self.tokens += sum(body.size for body in bodies)
        self._check_size()
        return main

    def _parse(self, file: str) -> Body:
        self._check_size()
        self.count += 1  # one that cannot be parsed has taken time too
        content = read_bytes(self._inside(file), MAX_TEXT_BYTES)
        self.bytes += len(content)
        self._check_size()
        main = split_source(decode(content)[0], file)
        self.count -= 1
        return self.admit(main)

    def _check_size(self) -> None:
        if self.count > _MAX_BODIES:
            raise InputError(f"there are more than the limit of {_MAX_BODIES} functions and scripts")
        if self.bytes > _MAX_BYTES or self.tokens > _MAX_TOKENS:
            raise InputError(
                f"the files together are past the limit of {_MAX_BYTES // MEGABYTE} MB, or of "
                f"{_MAX_TOKENS:,} numbers, names and symbols"
            )

    def _inside(self, file: str) -> Path:
        assert self.path is not None
        if not os.path.isfile(target := self.path / file):  # a pipe would block for ever
            raise InputError("it is not a plain file")
        return target
