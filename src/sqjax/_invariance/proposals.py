"""The solver's answers, kept on disk so that a later process need not import CVXPY.

A stored answer is a proposal, as the solver's own is: it counts only once it is proven again. That nothing
was found cannot be proven, so it is not kept.
"""

import dataclasses
import io
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sqjax._xla.cache.folder import CacheFolder, processor
from sqjax._xla.cache.source import code_version, is_as_imported, versions_of

T = TypeVar("T")

_FOLDER = CacheFolder("proposals", format=1, most_entries=2048, most_bytes=2**26)


def recall(question: tuple[Any, ...], prove: Callable[..., T | None]) -> T | None:
    """What `prove` makes of the stored arrays. `question` is a name, and all that the solver was given."""
    if (content := _FOLDER.read(_key(question))) is None:
        return None
    stream, arrays = io.BytesIO(content), []
    try:
        while stream.tell() < len(content):
            arrays.append(np.load(stream, allow_pickle=False))
        if not all(array.dtype == float and np.isfinite(array).all() for array in arrays):
            return None
        with np.errstate(all="ignore"):
            return prove(*arrays)
    except (ValueError, TypeError, LookupError, EOFError):  # not arrays, or not of these shapes
        return None


def remember(question: tuple[Any, ...], *proposal: Any) -> None:
    stream = io.BytesIO()
    for array in proposal:
        # This format keeps an array's order in memory, on which the last digits of a product depend.
        np.save(stream, np.asarray(array, float))
    if is_as_imported():
        _FOLDER.write(_key(question), stream.getvalue())


def _key(question: tuple[Any, ...]) -> str:
    solvers = versions_of("numpy", "scipy", "cvxpy", "clarabel")
    return repr((code_version(), solvers, processor(), exactly(question)))


def exactly(value: Any) -> Any:
    """Plain values, whose repr keeps every bit."""
    if dataclasses.is_dataclass(value):
        return exactly(tuple(vars(value).values()))
    if isinstance(value, tuple):
        return [exactly(part) for part in value]
    return (value.shape, value.dtype.str, value.tobytes().hex()) if isinstance(value, np.ndarray) else value
