"""The past of a delay equation: a ring of the latest steps, each with its record at the nodes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._engine.polynomial import combine, node_weights
from sqjax._numerics.algebra import divide
from sqjax._xla.hints import materialised
from sqjax._xla.tracing import is_for_accelerator


class Segment(NamedTuple):
    start: Array
    length: Array
    record: Any


def locate(
    ring: Segment, oldest: Array, written: Array, times: Float[Array, " stages"], middle: Array
) -> Int[Array, " stages"]:
    """The number of the step that holds each time. `times` rise, and none precedes step `oldest`."""
    starts, times, middle = jax.lax.stop_gradient((ring.start, times, middle))
    # The record may jump between two steps. A time on that border belongs to the side of `middle`.
    nudge = 8 * jnp.finfo(times.dtype).eps * (jnp.abs(middle) + starts[(written - 1) % len(starts)])
    times = times + jnp.clip(middle - times, -nudge, nudge)
    if is_for_accelerator():  # one pass over the whole ring, in place of a loop of unknown length
        later = (jnp.arange(len(starts), dtype=oldest.dtype) - oldest) % len(starts)
        begun = (later > 0) & (later < written - oldest) & (starts <= times[:, None])
        return oldest + jnp.sum(begun, axis=1, dtype=oldest.dtype)

    def find(step: Array, time: Array) -> tuple[Array, Array]:
        step = jax.lax.while_loop(
            lambda step: (step + 1 < written) & (starts[(step + 1) % len(starts)] <= time),
            lambda step: step + 1,
            step,
        )
        return step, step

    return jax.lax.scan(find, oldest, times)[1]


def interpolate(segments: list[Segment], times: Float[Array, " stages"]) -> Array:
    """The record at each time, from the segment that holds it."""
    starts = jnp.stack([segment.start for segment in segments])
    lengths = jnp.stack([segment.length for segment in segments])
    weights = jnp.stack(node_weights(jnp.clip(divide(times - starts, lengths), -0.5, 1.5)), axis=1)
    weights = materialised(weights)
    return jnp.stack(
        [materialised(combine(weights[stage], one.record)) for stage, one in enumerate(segments)]
    )
