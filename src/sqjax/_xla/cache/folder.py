"""A folder of the cache: entries by key, each with a checksum, of which the least recently used go first."""

import contextlib
import functools
import hashlib
import os
import platform
from dataclasses import dataclass
from pathlib import Path

from sqjax._errors import InputError
from sqjax._xla.plain import IS_PLAIN

_CHECKSUM_BYTES = 32
# The lines of /proc/cpuinfo that say which instructions there are, on x86, Arm, POWER, s390 and RISC-V.
_OF_THE_PROCESSOR = ("model name", "flags", "features", "cpu implementer", "cpu part", "cpu", "isa")


def cache_root() -> Path | None:
    """The cache, made private if it is new. None if it is turned off or cannot be written."""
    if IS_PLAIN:
        return None
    folder = os.environ.get("SQJAX_CACHE_DIR")
    if folder is None:
        import platformdirs

        folder = platformdirs.user_cache_dir("sqjax")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return None
    return Path(folder).absolute() if os.access(folder, os.W_OK) else None


def megabytes_of_programs() -> int:
    """A study that cycles through more programs than the cache holds finds none of them again."""
    given = os.environ.get("SQJAX_CACHE_MB", "").strip() or "512"
    if not given.isdecimal():
        raise InputError(f"SQJAX_CACHE_MB: expected a whole number of megabytes, got {given!r}")
    return int(given)


@functools.cache
def processor() -> str:
    """Machines may share a home folder. Machine code, and the last digits of BLAS, hold for one kind only."""
    found = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        for line in lines:
            if not line.strip():
                break
            if line.partition(":")[0].strip().lower() in _OF_THE_PROCESSOR:
                found.append(line)
    return repr((platform.system(), platform.machine(), found or platform.node()))


@dataclass(frozen=True)
class CacheFolder:
    """A cache that cannot be read or written costs time, and nothing else."""

    name: str
    format: int
    most_entries: int
    most_bytes: int

    def read(self, key: str) -> bytes | None:
        """None if the entry is missing, damaged, or was written for another key or format."""
        if (path := self._path(key)) is None:
            return None
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        content = stored[_CHECKSUM_BYTES:]
        if _checksum(path, content) != stored[:_CHECKSUM_BYTES]:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def write(self, key: str, content: bytes) -> None:
        if (path := self._path(key)) is None:
            return
        # The checksum tells a write that a crash cut short, so none waits for the disk.
        draft = path.with_name(f"{os.urandom(8).hex()}.part")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(mode=0o700, exist_ok=True)
                draft.write_bytes(_checksum(path, content) + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            self._trim(path.parent)

    def _path(self, key: str) -> Path | None:
        folder = cache_root()
        return folder and folder / self.name / hashlib.sha256(f"{self.format} {key}".encode()).hexdigest()

    def _trim(self, folder: Path) -> None:
        entries, size = [], 0
        for path in folder.iterdir():
            # Another process may be trimming too.
            with contextlib.suppress(FileNotFoundError):
                stat = path.stat()
                entries.append((stat.st_mtime_ns, stat.st_size, path))
        for count, (_, own_size, path) in enumerate(sorted(entries, reverse=True), start=1):
            size += own_size
            if count > self.most_entries or size > self.most_bytes:
                path.unlink(missing_ok=True)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
