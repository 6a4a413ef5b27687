"""Telling the time that JAX spends compiling from the time that it spends simulating."""

import contextlib
from collections.abc import Iterator

from jax import monitoring


@contextlib.contextmanager
def compile_spans() -> Iterator[list[tuple[float, float]]]:
    spans = []

    def record(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    monitoring.register_event_time_span_listener(record)
    try:
        yield spans
    finally:
        monitoring.unregister_event_time_span_listener(record)


def union_length(spans: list[tuple[float, float]]) -> float:
    """Spans overlap, as tracing one function traces those that it calls."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total, reached = total + max(0.0, end - max(start, reached)), max(reached, end)
    return total
