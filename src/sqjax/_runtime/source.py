"""Which sqjax this process runs. The package imports this module first, so it sees the files as they were."""

import functools
import hashlib
import os
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_EDITED = f"edited-{os.urandom(8).hex()}"


def code_version() -> str:
    """A hash of the source that was imported, or a name that no other process has if that cannot be told."""
    return _source_hash() if is_as_imported() else _EDITED


def is_as_imported() -> bool:
    """Modules are imported as they are needed, so after an edit a process may hold both old and new ones."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def tracing_libraries() -> str:
    """The versions that decide what a function is traced to."""
    from importlib.metadata import version

    names = ("jax", "jaxlib", "diffrax", "equinox")
    return ", ".join(f"{name} {version(name)}" for name in names)


@functools.cache
def _source_hash() -> str:
    digest = hashlib.sha256()
    for name in sorted(_AT_IMPORT):
        digest.update(name.encode() + b"\0" + (_PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _stamps() -> dict[str, tuple[int, int]]:
    try:
        found = {path: path.stat() for path in _PACKAGE.rglob("[!.]*.py")}
    except OSError:
        return {}
    return {
        path.relative_to(_PACKAGE).as_posix(): (stat.st_mtime_ns, stat.st_size)
        for path, stat in found.items()
    }


_AT_IMPORT = _stamps()
