"""Which sqjax this process runs. The package imports this module first, so it sees the files as they were."""

import functools
import hashlib
import os
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_EDITED = f"edited-{os.urandom(8).hex()}"


def code_version() -> str:
    """A hash of the source that was imported, or a name that no other process has if that cannot be told."""
    return _source_hash() if is_as_imported() else _EDITED


def is_as_imported() -> bool:
    """Modules are imported as they are needed, so after an edit a process may hold both old and new ones."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


def tracing_libraries() -> str:
    """The versions that decide what a function is traced to."""
    return versions_of("jax", "jaxlib", "diffrax", "equinox")


@functools.cache
def versions_of(*names: str) -> str:
    """Of installed distributions, without importing them."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return ", ".join(f"{name} {version(name)}" for name in names)
    except PackageNotFoundError:
        return _EDITED


@functools.cache
def _source_hash() -> str:
    digest = hashlib.sha256()
    for name in sorted(_AT_IMPORT):
        digest.update(name.encode() + b"\0" + (_PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _stamps() -> dict[str, tuple[int, int]]:
    found, folders = {}, [""]
    try:
        for folder in folders:
            # Several times as fast as `Path.rglob`, and every use of the cache asks.
            with os.scandir(_PACKAGE / folder) as entries:
                for entry in entries:
                    if entry.name.endswith(".py") and not entry.name.startswith("."):
                        found[folder + entry.name] = entry.stat().st_mtime_ns, entry.stat().st_size
                    elif entry.name != "__pycache__" and entry.is_dir(follow_symlinks=False):
                        folders.append(f"{folder}{entry.name}/")
    except OSError:
        return {}
    return found


_AT_IMPORT = _stamps()
