"""Going back to the last good gain when the loop does worse under a learnt one.

A delay or a lag that the model lacks goes into its A and B, and their gain may unsettle the loop. The measure
is V = x'Px about the target, with the prior's P. A gain is good once it has been kept for a while without V
growing. A load or a change of the plant makes V grow too, so going back is a trial, which ends if V grows as
much again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known, prior_model
from sqjax._control.optimum import Gain, optimum, relative_error
from sqjax._control.scales import hold_time, noise_level
from sqjax._control.situation import State
from sqjax._numerics.algebra import divide, frozen, highest, quadratic
from sqjax._numerics.ties import exceeds, reaches
from sqjax._xla.branching import when

# These are judgements, tried on benchmarks/campaigns/hardware.py.
# The loop does worse if V has grown by this factor, and the state is past this share of its size and this
# many times the noise.
_GROWN, _SHARE, _CLEAR_OF_NOISE = 4.0, 0.3, 7.0
# Gains that are nearer than this, as a `relative_error`, count as one.
_ALIKE = 0.3
# In tau: how long a gain's trial lasts, and the first stay on the good one, which doubles each time. V's
# peaks are remembered for the second.
_TRIAL, _PEAK = 2.0, 0.25


class Watchdog(NamedTuple):
    P: Float[Array, "n n"]  # scaled so that V is about 1 at the state's size
    target: State
    level: Float[Array, ""]  # V's recent peak
    base: Float[Array, ""]  # what that is compared with
    good: Gain
    on_trial: Gain
    age: Float[Array, ""]  # of the trial or of the stay, in tau
    stay: Float[Array, ""]
    is_back: Bool[Array, ""]
    time_back: Float[Array, ""]  # in all


def start_watchdog(known: Known, first_gain: Gain) -> Watchdog:
    zero, size = jnp.zeros(()), known.rig.size
    P = optimum(frozen(known), frozen(prior_model(known))).P
    P = jnp.where(jnp.all(jnp.isfinite(P)), P, jnp.diag(size**-2))
    P = frozen(divide(P, highest(jnp.abs(jnp.diag(P)) * size**2)))
    return Watchdog(
        P, 0 * size, zero, zero - 1, first_gain, first_gain, zero, zero + _TRIAL / 2, zero > 0, zero
    )


def supervised(
    known: Known, old: Watchdog, x: State, target: State, learnt: Gain, *, is_sure: Bool[Array, ""]
) -> Watchdog:
    """One sample on. A learner that `is_sure` of its model is not blamed."""
    gain, (known, x, target, learnt, before) = learnt, frozen((known, x, target, learnt, old))
    h, floor = hold_time(known), jnp.maximum(_SHARE, _CLEAR_OF_NOISE * noise_level(known)) ** 2
    elapsed = h / known.rig.time_scale
    level = jnp.maximum(quadratic(before.P, x - target), jnp.exp(-elapsed / _PEAK) * before.level)
    # Neither the start nor a new set point is the gain's doing.
    is_new = (before.base < 0) | exceeds(quadratic(before.P, target - before.target), before.level)
    base = jnp.where(is_new, level, before.base)
    has_grown, age = exceeds(level, jnp.maximum(_GROWN * base, floor)), before.age + elapsed

    def differs(one: Gain) -> Bool[Array, ""]:
        return exceeds(relative_error(known, learnt, one), _ALIKE)

    def should_be_back() -> Bool[Array, ""]:
        # What the bad gain set going takes a while to stop.
        gives_up = has_grown & reaches(age, _PEAK)
        return jnp.where(old.is_back, ~gives_up & ~reaches(age, before.stay), differs(before.good) & ~is_sure)

    is_back = when(has_grown | old.is_back, should_be_back, jnp.array(False))
    restarts = (is_back != old.is_back) | (~is_back & (has_grown | differs(before.on_trial)))
    has_passed = ~is_back & ~restarts & reaches(age, _TRIAL)
    return Watchdog(
        P=old.P,
        target=target,
        level=level,
        base=jnp.where(has_grown, level, jnp.minimum(base, level)),
        good=jnp.where(has_passed, gain, old.good),
        on_trial=jnp.where(restarts | has_passed, learnt, before.on_trial),
        age=jnp.where(restarts | has_passed, 0, age),
        stay=jnp.where(is_back & ~old.is_back, 2 * before.stay, before.stay),
        is_back=is_back,
        time_back=before.time_back + is_back * h,
    )
