"""Telling that a sensor is stuck: its reading repeats to the last bit, where it should have moved.

Either its last change, in steps of the sensor, makes so many repeats all but impossible, or the input has
since moved the model's state by far more than the sensor's step. A plant that is held fast, as by dry
friction, looks the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known
from sqjax._control.scales import hold_time
from sqjax._control.situation import Input
from sqjax._numerics.algebra import divide, dot
from sqjax._numerics.hold import hold_integral

# A reading must repeat this often. To be unlikely, it must also repeat this many times as often as it usually
# does, since a sensor may be slower than the loop.
_FEWEST_REPEATS, _TIMES_USUAL = 10, 4
# The chance below which the repeats are not put down to the sensor's step.
_UNLIKELY = 1e-9
# The weight of the latest change in the running mean, which so remembers five.
_WEIGHT = 0.2
# The model's state must have moved by this many steps of the sensor, and this share of its size.
_STEPS, _SHARE = 10, 0.1
# The input's mean is over this share of tau.
_MEAN_OVER = 0.25
# A change below this share of the size is round-off, as when a state has settled to its last bit.
_SETTLED = 1e-9


class Watch(NamedTuple):
    reading: Float[Array, " p"]
    repeats: Float[Array, " p"]
    usual: Float[Array, " p"]  # the running mean of the repeats before a change
    change: Float[Array, " p"]  # the latest
    step: Float[Array, " p"]  # the least change so far; 0 before the first
    mean_input: Float[Array, "p m"]  # its running mean
    # That and the input, when each reading last changed. The second may be the answer to a single step.
    inputs: Float[Array, "p 2 m"]
    moved: Float[Array, "p n"]  # the model's response to the input's going beyond those two, in sizes
    is_stuck: Bool[Array, " p"]


def start_watch(known: Known) -> Watch:
    (n, m), p = known.B.shape, len(_readings(known))
    zero = jnp.zeros(p)
    return Watch(
        zero, zero - 1, zero, zero, zero, jnp.zeros((p, m)), jnp.zeros((p, 2, m)), jnp.zeros((p, n)), zero > 0
    )


def watched(
    known: Known, old: Watch, model: Float[Array, "n width"], y: Float[Array, " p"], u: Input
) -> Watch:
    """After the reading y, which followed the input u. One that is not finite changes nothing."""
    C, size, n = _readings(known), known.rig.size, len(known.B)
    sizes, is_first = jnp.abs(C) @ size, old.repeats < 0
    change = jnp.where(is_first, 0, jnp.abs(y - old.reading))
    A, B = model[:, :n] * size / size[:, None], model[:, n:-1] / size[:, None]
    beyond = u - jnp.clip(u, jnp.min(old.inputs, axis=1), jnp.max(old.inputs, axis=1))
    rates = old.moved @ A.T + beyond @ B.T
    mean_input = u + jnp.exp(-hold_time(known) / (_MEAN_OVER * known.rig.time_scale)) * (old.mean_input - u)
    moved = jnp.clip(old.moved + rates @ hold_integral(A, hold_time(known)).T, -1 / _SETTLED, 1 / _SETTLED)

    repeats, step = old.repeats + 1, jnp.maximum(old.step, _SETTLED * sizes)
    if known.rig.resolution is not None:
        step = jnp.maximum(step, known.rig.resolution)
    is_unlikely = (
        jnp.minimum(divide(step, old.change, otherwise=1.0), 1) ** divide(repeats, 1 + old.usual) < _UNLIKELY
    )
    should_move = jnp.abs(dot(moved * C, size)) > jnp.maximum(_STEPS * step, _SHARE * sizes)
    is_unlikely &= repeats >= _TIMES_USUAL * old.usual
    same = old._replace(
        repeats=repeats,
        mean_input=mean_input,
        moved=moved,
        is_stuck=old.is_stuck | ((repeats >= _FEWEST_REPEATS) & (is_unlikely | should_move)),
    )

    # What a sensor did while it was stuck is not its habit.
    weight = jnp.where(is_first | old.is_stuck, 0, _WEIGHT)
    changed = Watch(
        reading=y,
        repeats=jnp.zeros_like(y),
        usual=old.usual + weight * (old.repeats - old.usual),
        change=change,
        step=jnp.where(old.step > 0, jnp.minimum(old.step, change), change),
        mean_input=mean_input,
        inputs=jnp.stack([mean_input, jnp.broadcast_to(u, mean_input.shape)], axis=1),
        moved=0 * moved,
        is_stuck=jnp.zeros_like(old.is_stuck),
    )

    def choose(old: Array, same: Array, changed: Array) -> Array:
        new = jnp.where(is_first | (change > 0), changed.T, same.T)
        return jnp.where(jnp.abs(y) < sizes / _SETTLED, new, old.T).T

    return Watch(*map(choose, old, same, changed))


def _readings(known: Known) -> Float[Array, "p n"]:
    return jnp.eye(len(known.B)) if known.rig.C is None else known.rig.C
