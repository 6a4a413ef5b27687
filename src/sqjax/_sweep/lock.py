"""The sole right to write a store: a lock of the system's, or a marker file where it has none."""

import contextlib
import os
import re
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from sqjax._errors import InputError, SqjaxWarning

# A process and its host. filelock's own marker, which earlier releases left, begins in the same way.
_MARKER = re.compile(rb"(\d+)\r?\n([\w.-]*)")


@contextlib.contextmanager
def locked(store: Path) -> Iterator[None]:
    """Hold the file `store`.lock, or raise an InputError that says why not."""
    file = Path(f"{store}.lock")
    with contextlib.ExitStack() as held:
        try:
            store.parent.mkdir(parents=True, exist_ok=True)
            _check_unmarked(store, file)
            held.enter_context((_system_lock if _can_lock(store.parent) else _marker)(store, file))
        except OSError as error:
            raise InputError(f"cannot write {store}: {error.strerror or error}") from None
        yield


def _can_lock(folder: Path) -> bool:
    """Asked directly, since filelock fails or falls back in ways that vary with its version and the errno."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _check_unmarked(store: Path, file: Path) -> None:
    """The system's lock is empty. Anything else is a marker, or a file of the user's."""
    if not (file.exists() and file.stat().st_size):
        return
    if file.is_file() and file.stat().st_size < 1024 and (marker := _MARKER.match(file.read_bytes())):
        raise _maybe_in_use(store, file, f"process {marker[1].decode()} on {marker[2].decode()}")
    raise InputError(f"{file} is in the way of the store's lock; choose another --out")


def _maybe_in_use(store: Path, file: Path, writer: str) -> InputError:
    return InputError(
        f"{store} was begun on a file system that cannot lock files, so sqjax cannot tell whether {writer} "
        f"is still writing it. If that sweep has ended, delete {file}: the finished runs are kept, and the "
        "same command resumes"
    )


@contextlib.contextmanager
def _system_lock(store: Path, file: Path) -> Iterator[None]:
    """The system drops this lock when its holder dies, so a killed sweep leaves none behind."""
    from filelock import FileLock, Timeout

    lock = FileLock(file, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another process is writing {store}; wait for it, or choose another --out"
        ) from None
    try:
        yield
    finally:
        lock.release()
    # Removing a lock file can let two processes in, which is harmless only now that nothing is left to write.
    with contextlib.suppress(OSError):
        file.unlink()


@contextlib.contextmanager
def _marker(store: Path, file: Path) -> Iterator[None]:
    """A marker outlives a killed sweep, whose host may be another, so only the user can call it stale."""
    try:
        marker = file.open("xb", buffering=0)
    except FileExistsError:
        raise _maybe_in_use(store, file, "another process") from None
    try:
        with marker:
            marker.write(f"{os.getpid()}\n{socket.gethostname()}\n".encode())
        warnings.warn(
            f"the file system of {store} cannot lock files, so {file.name} marks the store as in use. "
            "If this sweep is killed, delete that file before resuming",
            SqjaxWarning,
            stacklevel=2,
        )
        yield
    finally:
        with contextlib.suppress(OSError):
            file.unlink()
