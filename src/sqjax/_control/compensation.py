"""Allowing for the actuator that the controller is told of: its own copy of it, and a predictor.

With a delay d and a lag T, the lead state

    z(t) = x(t + d) + T dx/dt(t + d)

obeys dz/dt = Az + Bu + offset for the commanded u: the same plant, with an ideal actuator. The gain and the
filter act on z, which for T = 0 is the predictor of Manitius and Olbrot (IEEE Transactions on Automatic
Control 24, 1979). And x is an average of past values of z, so it stays in any convex set that z stays in.

Where the inputs differ, d and T are the least, and what is still on its way in the others counts as applied.
What learns or estimates is given x, and the input that the copy delivers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, ToldActuator
from sqjax._control.situation import Delivery, Input, Lead, State
from sqjax._numerics.algebra import dot, smallest
from sqjax._numerics.hold import hold_integral
from sqjax._plant.actuator import SLOTS, aged, lagged, past_dead_zone, pushed, rate_limited

# The (delay, lag) of each copy, from -1 to 1 across its range. With no range, the first is all.
_COPIES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
# A signal's recent extremes fade over this many times the longest delay and lag. Averaged as those two
# average it, its past is then within `_FADED` times them.
_MEMORY, _FADED = 10, 1.4


class Pipeline(NamedTuple):
    commands: Float[Array, "slots m"]  # newest first
    outputs: Float[Array, "copies m"]  # of the lag, when the newest was given
    extremes: Float[Array, "2 n+m"]  # recent bounds on (z, u), and on their negatives


def start_pipeline(known: Known) -> Pipeline | None:
    if (told := known.rig.actuator) is None:
        return None
    (n, m), copies = known.B.shape, len(_COPIES) if told.has_range else 1
    return Pipeline(jnp.zeros((SLOTS, m)), jnp.zeros((copies, m)), jnp.zeros((2, n + m)))


def within_rate_limit(known: Known, pipeline: Pipeline, u: Input) -> Input:
    """At the lowest limit that is possible, so that the actuator's own never acts."""
    told, h = _told(known)
    return u if told.rate_limit is None else rate_limited(u, pipeline.commands[0], told.rate_limit * h)


def commanded(known: Known, pipeline: Pipeline, z: State, u: Input) -> Pipeline:
    """One sample on, with u as the newest command."""
    told, h = _told(known)
    now = jnp.concatenate([z, u])
    now, kept = jnp.stack([now, -now]), jnp.exp(-h / (_MEMORY * (h + told.longest)))
    extremes = now + kept * jnp.maximum(pipeline.extremes - now, 0)
    return Pipeline(pushed(pipeline.commands, u), _interval(known, pipeline)[2], extremes)


def overridden(pipeline: Pipeline, u: Input, *, is_steady: Array) -> Pipeline:
    """With u in the place of the newest command; or of all, if it `is_steady`."""
    return Pipeline(
        jnp.where((jnp.arange(SLOTS)[:, None] == 0) | is_steady, u, pipeline.commands),
        jnp.where(is_steady, u, pipeline.outputs),
        pipeline.extremes.at[:, -len(u) :].max(jnp.stack([u, -u])),
    )


def delivery(known: Known, pipeline: Pipeline) -> Delivery:
    """What reaches the plant in the sample that follows the newest command."""
    (mean, early, _), m = _interval(known, pipeline), known.B.shape[1]
    swing = _FADED * jnp.sum(pipeline.extremes[:, -m:], axis=0)
    if len(mean) == 1:
        return Delivery(mean[0], early[0], swing, None, None)
    slow, fast = mean[1::2], mean[2::2]
    return Delivery(mean[0], early[0], swing, (slow - fast) / 2, jnp.abs((slow + fast) / 2 - mean[0]))


def lead_state(
    known: Known, pipeline: Pipeline, model: Float[Array, "n width"], x: State, steady: Input
) -> tuple[State, Lead]:
    """z by the `model`, one sample after the newest command. At rest under the `steady` input, it is x."""
    (told, h), n, scale = _told(known), len(x), known.scale
    A, B, offset = model[:, :n], model[:, n:-1], model[:, -1]
    delays, lags = told.delay.middle / h, told.lag.middle
    delay, lag, ages = smallest(delays, 0), smallest(lags, 0), jnp.arange(SLOTS)[:, None]
    commands, whole = _past_dead_zone(known, pipeline.commands), jnp.floor(jax.lax.stop_gradient(delay))
    output = _interval(known, pipeline)[2][0]
    start = x + lag * (dot(A, x) + dot(B, steady) + offset) + dot(B, lags * (output - steady))
    on_its_way = h * jnp.sum(jnp.clip(delays - delay - ages, 0, 1) * (commands - steady), axis=0)
    if len(steady) > 1:
        later = jax.vmap(jnp.interp, (1, None, 1), 1)
        commands = later(ages + (delays - delay), ages[:, 0].astype(h.dtype), commands)

    # The oldest command acts for a part of a sample. Then z = sum of Phi^age term, which is summed in pairs.
    Psi, part = jax.vmap(hold_integral, (None, 0))(
        A * scale / scale[:, None], jnp.stack([h, (delay - whole) * h])
    )
    Psi, part = (one * scale[:, None] / scale for one in (Psi, part))
    first = start + dot(part, dot(A, start) + dot(B, aged(commands, whole)) + offset)
    terms = jnp.where(ages < whole, (commands @ B.T + offset) @ Psi.T, jnp.where(ages == whole, first, 0))
    power = jnp.eye(n) + Psi @ A
    for level in range(SLOTS.bit_length() - 1):
        # A power that is not needed could overflow.
        power = jnp.where(whole >= 2**level, power, 0)
        terms, power = terms[::2] + terms[1::2] @ power.T, power @ power
    peak = _FADED * jnp.maximum(*pipeline.extremes)
    return terms[0] + dot(B, on_its_way), Lead(
        x, model, pipeline.commands[0], peak, delivery(known, pipeline)
    )


def _interval(known: Known, pipeline: Pipeline) -> tuple[Array, Array, Array]:
    """For each copy's output w over that sample: its mean, the mean of (h / 2 - t) w, and its last value."""
    (told, h), commands = _told(known), _past_dead_zone(known, pipeline.commands)

    def of_copy(place: Array, start: Input) -> tuple[Array, Array, Array]:
        delay = (told.delay.middle + place[0] * told.delay.doubt) / h
        lag, whole = told.lag.middle + place[1] * told.lag.doubt, jnp.floor(jax.lax.stop_gradient(delay))
        share, older, newer = delay - whole, aged(commands, whole + 1), aged(commands, whole)
        end = lagged(lagged(start, older, share * h, lag), newer, (1 - share) * h, lag)
        mean = newer + share * (older - newer) - lag * (end - start) / h
        return mean, (older - newer) * share * (1 - share) * h / 2 - lag * (mean - (start + end) / 2), end

    return jax.vmap(of_copy)(jnp.asarray(_COPIES[: len(pipeline.outputs)], h.dtype), pipeline.outputs)


def _past_dead_zone(known: Known, commands: Array) -> Array:
    point = known.rig.operating_point
    return past_dead_zone(commands, _told(known)[0].dead_zone.middle, 0.0 if point is None else point.u)


def _told(known: Known) -> tuple[ToldActuator, Array]:
    assert known.rig.actuator is not None and known.rig.sample_time is not None
    return known.rig.actuator, known.rig.sample_time
