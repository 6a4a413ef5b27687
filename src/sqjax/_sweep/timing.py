"""Telling the time that JAX spends compiling from the time that it spends simulating."""

import contextlib
from collections.abc import Iterator


class CompileClock:
    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        from jax import monitoring

        def record(event: str, start_time: float, end_time: float, **_: str | int) -> None:
            if event.startswith("/jax/core/compile/"):
                self._spans.append((start_time, end_time))

        monitoring.register_event_time_span_listener(record)
        try:
            yield
        finally:
            monitoring.unregister_event_time_span_listener(record)

    @property
    def seconds(self) -> float:
        """The length of the spans' union: tracing one function traces those that it calls."""
        total, reached = 0.0, -float("inf")
        for start, end in sorted(self._spans):
            total += max(0.0, end - max(start, reached))
            reached = max(reached, end)
        return total
