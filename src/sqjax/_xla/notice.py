"""Telling whoever listens that the cache did not have it, and the compiler is at work."""

import contextlib
import threading
from collections.abc import Callable, Iterator

_listeners: list[Callable[[], None]] = []
_lock = threading.Lock()


@contextlib.contextmanager
def on_first_compile(listener: Callable[[], None]) -> Iterator[None]:
    """Within this, `listener` is called once, by whichever thread is the first to compile."""
    _listeners.append(listener)
    try:
        yield
    finally:
        with _lock, contextlib.suppress(ValueError):
            _listeners.remove(listener)


def announce_compile() -> None:
    with _lock:
        while _listeners:
            _listeners.pop()()
