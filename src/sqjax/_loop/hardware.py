"""The true actuator and sensors of a sampled loop. Inputs and readings are about the operating point.

The actuator's input is constant between events, so its lag is in closed form, and is never stiff. Each delay
is a clock of its own, which ticks as a command arrives. So the steps end there, and have a slope in the
delay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._loop.closed_loop import ClosedLoop, centre_of
from sqjax._numerics.algebra import divide, dot
from sqjax._plant.actuator import SLOTS, aged, lagged, past_dead_zone, pushed, rate_limited
from sqjax._xla.normal import normal

_NOISE_STREAM = 0
# Clocks that coincide tick in the order of their names, and these must follow the sample's.
ARRIVAL = "transport"


class Drive(NamedTuple):
    """The actuator's state."""

    sent: Float[Array, "slots m"]  # the commands, past the rate limit, newest first
    aim: Float[Array, " m"]  # what the lag is driven by
    start: Float[Array, " m"]  # and its output when that last changed
    since: Float[Array, ""]


def arrivals(loop: ClosedLoop) -> dict[str, Array]:
    """The delay of each clock: one for all inputs, or one for each."""
    if loop.actuator is None or loop.actuator.delay is None:
        return {}
    return {f"{ARRIVAL} {index}": delay for index, delay in enumerate(jnp.atleast_1d(loop.actuator.delay))}


def start_drive(loop: ClosedLoop) -> Drive | None:
    if (actuator := loop.actuator) is None:
        return None
    rest = jnp.zeros(loop.plant.sizes[1])
    sent = jnp.zeros((1 if actuator.delay is None else SLOTS, len(rest)))
    return Drive(sent, past_dead_zone(rest, actuator.dead_zone, centre_of(loop).u), rest, jnp.zeros(()))


def command(loop: ClosedLoop, drive: Drive, t: Float[Array, ""], u: Float[Array, " m"]) -> Drive:
    actuator, h = loop.actuator, loop.simulation.sample_time
    assert actuator is not None and h is not None
    if actuator.rate_limit is not None:
        u = rate_limited(u, drive.sent[0], actuator.rate_limit * h)
    drive = drive._replace(sent=pushed(drive.sent, u))
    return _aimed(loop, drive, t, u, True) if actuator.delay is None else drive


def arrive(loop: ClosedLoop, drive: Drive, t: Float[Array, ""], clock: str, age: Int[Array, ""]) -> Drive:
    """The command of `age` samples ago has come through the delay of this clock."""
    is_its = len(arrivals(loop)) == 1 or jnp.arange(len(drive.aim)) == int(clock.split()[1])
    return _aimed(loop, drive, t, aged(drive.sent, age), is_its)


def delivered(loop: ClosedLoop, drive: Drive, t: Float[Array, ""]) -> Float[Array, " m"]:
    assert loop.actuator is not None
    lag = loop.actuator.lag
    return drive.aim if lag is None else lagged(drive.start, drive.aim, t - drive.since, lag)


def _aimed(loop: ClosedLoop, drive: Drive, t: Array, u: Array, is_new: Array | bool) -> Drive:
    assert loop.actuator is not None
    aim = jnp.where(is_new, past_dead_zone(u, loop.actuator.dead_zone, centre_of(loop).u), drive.aim)
    return Drive(drive.sent, aim, delivered(loop, drive, t), t)


def reading(loop: ClosedLoop, x: Float[Array, " n"], count: Int[Array, ""]) -> Float[Array, " p"]:
    sensors = loop.sensors
    y, centre = x, centre_of(loop).x
    if sensors is not None and sensors.C is not None:
        y, centre = dot(sensors.C, y), dot(sensors.C, centre)
    if loop.noise is not None:
        y += loop.noise * normal(loop.simulation.seed.astype(jnp.uint32), _NOISE_STREAM, count, len(y))
    if sensors is not None and sensors.bias is not None:
        y += sensors.bias
    if sensors is not None and (step := sensors.resolution) is not None:
        rounded = jnp.where(step > 0, step * jnp.round(divide(y + centre, step)) - centre, y)
        # Rounding has no slope, which would leave the feedback out of every gradient. It takes its mean
        # slope.
        y = jax.lax.stop_gradient(rounded) + (y - jax.lax.stop_gradient(y))
    return y
