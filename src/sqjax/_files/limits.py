"""How large an input may be. Each limit is tested before the memory is taken."""

import math
from collections.abc import Sequence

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


def check_entries(shape: Sequence[int], what: str) -> None:
    if math.prod(max(int(size), 1) for size in shape) > MAX_ENTRIES:
        size = "×".join(map(str, shape))
        raise InputError(f"{what} has {size} entries, past the limit of {MAX_ENTRIES:,} for one matrix")


def check_unpacked(size: int) -> None:
    if size > MAX_BINARY_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_BINARY_BYTES // MEGABYTE} MB; "
            "save the plant's matrices in a file of their own"
        )


def check_count(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"it holds more than the limit of {MAX_VARIABLES:,} variables; "
            "save the plant's matrices in a file of their own"
        )
