"""The ss objects of a MAT file, which the mat-io package opens.

Like SciPy's reader, mat-io trusts the sizes that it meets. So it sees only files whose unpacked size has been
checked, in a process of its own with bounded time and memory, and its answer is read like any .npz file.
"""

import functools
import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BINARY_BYTES, check_count
from sqjax._files.matrices.npy import read_npz
from sqjax._files.variables import CLOSED_MODEL, Variables

_SECONDS = 60  # ample for an intact file, so it only ends a reader that hangs
_MEMORY = 16 * MAX_BINARY_BYTES  # Python's objects take several times the bytes that they have in a file


def closed_models(variables: Variables) -> tuple[str, ...]:
    return tuple(name for name, value in variables.items() if value is CLOSED_MODEL)


def open_models(content: bytes, variables: Variables) -> Variables:
    """The variables with each ss object replaced by its fields. One that cannot be opened stays as it is."""
    if not (names := closed_models(variables)):
        return variables
    fields = _read_fields(content, names)
    opened = {field.rpartition(".")[0] for field in fields}
    check_count(len(variables) + len(fields))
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
            command = [sys.executable, "-P", program, source, answer, str(_MEMORY), *names]
            subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS, check=True
            )
            return read_npz(answer.read_bytes()) if answer.stat().st_size <= MAX_BINARY_BYTES else {}
    except (subprocess.SubprocessError, OSError, InputError):
        return {}
