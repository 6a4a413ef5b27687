"""Work on a second thread, for the time that this one spends in XLA, which releases the GIL.

Tracing holds the GIL, so two traces at once would each take twice as long. The threads take turns instead:
the second begins to trace when the first begins to compile.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")

_POLL_SECONDS = 0.1  # under Windows, Ctrl-C does not end a wait


class _Turns(threading.local):
    def __init__(self) -> None:
        self.when_in_xla: list[Callable[[], None]] = []


_thread = _Turns()


def entering_xla() -> None:
    """This thread is about to compile or to load, so whatever waits for its turn may go."""
    while _thread.when_in_xla:
        _thread.when_in_xla.pop()()


class Aside(Generic[T]):
    """A call on a thread of its own, which has none of the caller's JAX contexts but its default device.

    It begins `at_once`, or else as the caller next enters XLA. If that never happens, `result` makes the
    call itself.
    """

    def __init__(self, function: Callable[[], T], *, at_once: bool = False) -> None:
        self._function, self._device = function, jax.config.values["jax_default_device"]
        self._outcome: Future[T] = Future()
        self._gave_way: Future[None] = Future()
        self._worker = threading.Thread(target=self._work, name="sqjax")
        if at_once:
            self._worker.start()
        else:
            _thread.when_in_xla.append(self._worker.start)

    def go_first(self) -> None:
        """Wait until a call that began at once has entered XLA, or has ended."""
        _wait_for(self._gave_way)

    def withdraw(self) -> bool:
        """Keep the call from beginning. False if it has begun."""
        if waiting := self._worker.start in _thread.when_in_xla:
            _thread.when_in_xla.remove(self._worker.start)
        return waiting

    def result(self) -> T:
        """What the call returned. What it raised is raised here."""
        return self._function() if self.withdraw() else _wait_for(self._outcome)

    def _work(self) -> None:
        _thread.when_in_xla.append(lambda: self._gave_way.set_result(None))
        try:
            with jax.default_device(self._device):
                self._outcome.set_result(self._function())
        except BaseException as error:
            self._outcome.set_exception(error)
        entering_xla()


def _wait_for(future: Future[Any]) -> Any:
    while not future.done():
        wait([future], _POLL_SECONDS)
    return future.result()
