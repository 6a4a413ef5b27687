"""The shared clock: which event is next, and how far the next step goes.

A step ends on one event at most. Events that coincide are parted by steps of no length, which keep the
derivative with respect to each event's time apart from the others'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._engine.system import FROM_ZERO, Passed, Schedule


class Clock(NamedTuple):
    t: Float[Array, ""]
    counts: Int[Array, " events"]  # how often each has happened: stops, periods, saving, the end

    @property
    def saved(self) -> Int[Array, ""]:
        return self.counts[-2]

    @property
    def ended(self) -> Bool[Array, ""]:
        return self.counts[-1] > 0


class Stride(NamedTuple):
    length: Float[Array, ""]
    end: Float[Array, ""]
    reaches: Bool[Array, " events"]
    blank: Bool[Array, ""]  # only round-off separates its ends


def start_clock(schedule: Schedule) -> Clock:
    at_once = [schedule.stops[name] <= 0 for name in sorted(schedule.stops)]
    ticks = [-1 if name == FROM_ZERO else 0 for name in schedule.clocks]
    counts = jnp.array([*at_once, *ticks, 0, 0], dtype=jnp.int32)
    return Clock(jnp.zeros_like(schedule.duration), counts)


def passed_stops(schedule: Schedule, clock: Clock) -> Passed:
    return {name: clock.counts[index] > 0 for index, name in enumerate(sorted(schedule.stops))}


def period_events(schedule: Schedule) -> dict[str, int]:
    return {name: len(schedule.stops) + index for index, name in enumerate(schedule.clocks)}


def longest_step(schedule: Schedule) -> Float[Array, ""]:
    """No step outlasts the delay, so the past that it needs is always known."""
    limits = [schedule.duration / 16, *schedule.periods.values()]
    if schedule.delay is not None:
        limits.append(schedule.delay)
    return jax.lax.stop_gradient(jnp.min(jnp.stack(limits)))


def plan_stride(
    schedule: Schedule, clock: Clock, wanted: Array, samples: int, aim: Array | None = None
) -> Stride:
    """Even steps of at most `wanted` to the next event, or one of the length `aim` if that is shorter."""
    counts, never = clock.counts, 2 * schedule.duration
    times = [
        jnp.where(counts[index] > 0, never, jnp.minimum(schedule.stops[name], never))
        for index, name in enumerate(sorted(schedule.stops))
    ]
    times += [schedule.tick_time(name, counts[index] + 1) for name, index in period_events(schedule).items()]
    times += [jnp.where(clock.saved < samples, clock.saved * schedule.duration / max(samples - 1, 1), never)]
    times = jnp.stack([*times, schedule.duration])

    # Events that only round-off separates happen in the order listed.
    eps = jnp.finfo(times.dtype).eps
    order = jnp.arange(len(times))
    upcoming = order == jnp.argmin(times * (1 + 3 * eps * order))
    event = jnp.sum(jnp.where(upcoming, times, 0))
    remaining = event - clock.t

    slack = 4 * len(times) * eps * jax.lax.stop_gradient(event)
    pieces = jnp.ceil((jax.lax.stop_gradient(remaining) - slack) / wanted)
    lands = pieces <= 1
    length = jnp.where(lands, remaining, jax.lax.stop_gradient(remaining / jnp.maximum(pieces, 1)))
    if aim is not None:
        lands, length = lands & (aim >= length), jnp.where(aim < length, aim, length)
    end = jnp.where(lands, event, clock.t + length)
    return Stride(length, end, upcoming & lands, lands & (remaining <= slack))
