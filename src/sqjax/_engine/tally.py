"""Extremes and crossings of the watched signals, taken from the interpolant of each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._engine.clock import Stride
from sqjax._engine.polynomial import first_zero, maximum, positive_share, upper_bound
from sqjax._engine.system import Signals
from sqjax._numerics.algebra import divide, highest, smallest
from sqjax._xla.branching import when

PerRun = Float[Array, " runs"]


class Tally(NamedTuple):
    exit: PerRun  # the largest exit signal so far
    exit_time: PerRun  # when it first reached zero
    peak: PerRun
    excess_time: PerRun
    gap: PerRun  # how far the exit signals are from zero now
    t: PerRun  # how far the run has come
    marked_times: Float[Array, "marks runs"] | None = None


def start_tally(signals: Signals, zero: PerRun) -> Tally:
    exits = zero - 1 if signals.exits is None else highest(signals.exits)
    return Tally(exits, zero, zero, zero, -exits, zero, jax.tree.map(jnp.zeros_like, signals.marks))


def extend_tally(
    tally: Tally, signals: Signals, t: Array, stride: Stride, wanted: Bool[Array, " runs"]
) -> Tally:
    """The tally at the end of a trial step. Only the `wanted` runs are sure to be right."""
    if signals.exits is not None:
        tally = _with_exits(tally, signals.exits, t, stride.length, wanted)
    if signals.peaks is not None:
        # What holds for no time, such as an input chosen as the run ends, is no peak.
        peak = _raise_record(tally.peak, signals.peaks, wanted, of_magnitude=True)
        tally = tally._replace(peak=jnp.where(stride.blank, tally.peak, peak))
    if signals.excess is not None:
        tally = tally._replace(excess_time=tally.excess_time + stride.length * positive_share(signals.excess))
    if signals.marks is not None and tally.marked_times is not None:
        tally = tally._replace(
            marked_times=tally.marked_times + stride.length * positive_share(signals.marks)
        )
    return tally._replace(t=jnp.broadcast_to(stride.end, tally.t.shape))


def time_to_exit(before: Tally, after: Tally, length: Array) -> PerRun:
    """When the gap would close at its rate in the last step; inf if it is not closing."""
    return divide(after.gap * length, jnp.maximum(before.gap - after.gap, 0), otherwise=jnp.inf)


def _with_exits(tally: Tally, exits: Array, t: Array, length: Array, wanted: Array) -> Tally:
    worst = _raise_record(tally.exit, exits, wanted, of_magnitude=False)

    def exit_time() -> PerRun:
        tops, places = maximum(exits)
        return t + length * smallest(jnp.where(tops >= 0, first_zero(exits, places), 1), 0)

    when_left = when(wanted & (tally.exit < 0) & (worst >= 0), exit_time, tally.exit_time)
    return tally._replace(exit=worst, exit_time=when_left, gap=-highest(exits[-1]))


def _raise_record(record: PerRun, values: Array, wanted: Array, *, of_magnitude: bool) -> PerRun:
    def search() -> PerRun:
        return jnp.maximum(
            record, highest(maximum(jnp.hstack([values, -values]) if of_magnitude else values)[0])
        )

    # Most steps cannot beat the record, and need no search between their nodes.
    bounds = upper_bound(jax.lax.stop_gradient(values), of_magnitude=of_magnitude)
    return when(wanted & (highest(bounds) > record), search, record)
