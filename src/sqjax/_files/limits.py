"""How large an input may be: judgements that bound time and memory, each tested before either is taken."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

from sqjax._errors import InputError

MEGABYTE = 2**20
MAX_TEXT_BYTES = 4 * MEGABYTE
MAX_BINARY_BYTES = 64 * MEGABYTE  # on disk, and again once decompressed
MAX_STATES = 200
MAX_INPUTS = 100
MAX_ENTRIES = 100_000
MAX_VARIABLES = 5_000
MAX_ROWS = 10_000  # lines of a table, or statements of a script
MAX_NESTING = 4  # structs inside structs
MAX_BRACKET_DEPTH = 30  # keeps every walk of an expression within Python's stack
MAX_FILES_BESIDE = 20  # that one script runs or loads
MAX_LOG_BYTES = 384 * MEGABYTE  # on disk, and again once decompressed
MAX_LOG_ROWS = 2_000_000

_in_log = ContextVar("in_log", default=False)


@contextlib.contextmanager
def log_limits() -> Iterator[None]:
    """Within this, the binary readers take arrays as large as a log's."""
    token = _in_log.set(True)
    try:
        yield
    finally:
        _in_log.reset(token)


def most_unpacked() -> int:
    return MAX_LOG_BYTES if _in_log.get() else MAX_BINARY_BYTES


def check_entries(shape: Sequence[int], what: str) -> None:
    most = MAX_LOG_BYTES // 8 if _in_log.get() else MAX_ENTRIES
    if math.prod(max(int(size), 1) for size in shape) > most:
        size = "×".join(map(str, shape))
        raise InputError(f"{what} has {size} entries, past the limit of {most:,} for one matrix")


def check_unpacked(size: int) -> None:
    if size > most_unpacked():
        what = "columns that are needed" if _in_log.get() else "plant's matrices"
        raise InputError(
            f"it unpacks to more than the limit of {most_unpacked() // MEGABYTE} MB; save the "
            f"{what} in a file of their own"
        )


def check_count(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"it holds more than the limit of {MAX_VARIABLES:,} variables; "
            "save the plant's matrices in a file of their own"
        )
