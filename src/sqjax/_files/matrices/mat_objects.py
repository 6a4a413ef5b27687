"""The ss and timeseries objects of a MAT file, which the mat-io package opens.

Like SciPy's reader, mat-io trusts the sizes that it meets. So it sees only files whose unpacked size has been
checked, in a process of its own with bounded time and memory, and its answer is read like any .npz file.
"""

import functools
import importlib.util
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import check_count, most_unpacked
from sqjax._files.matrices.mat_reach import CLOSED_SERIES
from sqjax._files.matrices.npy import read_npz
from sqjax._files.variables import CLOSED_MODEL, Text, Variables, is_member

_SECONDS = 60  # ample for an intact file, so it only ends a reader that hangs
_GROWTH = 16  # Python's objects take several times the bytes that they have in a file


def closed_objects(variables: Variables) -> tuple[str, ...]:
    return tuple(name for name, value in variables.items() if value is CLOSED_MODEL or value is CLOSED_SERIES)


def open_objects(content: bytes, variables: Variables) -> Variables:
    """The variables with each object replaced by its fields. One that cannot be opened stays as it is."""
    if not (names := closed_objects(variables)):
        return variables
    fields = _read_fields(content, names)
    opened = {field[: mark.start()] for field in fields for mark in re.finditer(r"[.({]", field)} & {*names}
    check_count(sum(not is_member(name) for name in (*variables, *fields)))
    return {name: value for name, value in variables.items() if name not in opened} | fields


@functools.lru_cache(maxsize=1)  # one command may load its scenario several times
def _read_fields(content: bytes, names: tuple[str, ...]) -> Variables:
    if importlib.util.find_spec("matio") is None:
        return {}
    program = Path(__file__).with_name("mat_objects_process.py")
    try:
        with tempfile.TemporaryDirectory() as folder:
            source, answer = Path(folder, "objects.mat"), Path(folder, "fields.npz")
            source.write_bytes(content)
            command = [sys.executable, "-P", program, source, answer, str(_GROWTH * most_unpacked()), *names]
            subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS, check=True
            )
            fields = read_npz(answer.read_bytes()) if answer.stat().st_size <= most_unpacked() else {}
    except (subprocess.SubprocessError, OSError, InputError):
        return {}
    # A text comes as "name=text", with an empty array.
    parted = ((*key.partition("="), value) for key, value in fields.items())
    return {name: Text(text=text) if is_text else value for name, is_text, text, value in parted}
