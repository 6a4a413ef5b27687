"""The size of the exploration: its defaults, and how a learner raises, stops and resumes it.

At the nominal amplitude, the sines' root mean square is about a third of an input that costs as much as the
state at its scale, or of one that crosses that scale in tau if that is less. The shares below are judgements,
tried on the study in sweeps/noise_and_offsets.py. More excitation learns sooner, and costs as its square.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.exploration import Exploration
from sqjax._control.known import Known, Observation
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.scales import hold_time, input_scale, noise_level
from sqjax._numerics.algebra import divide, dot, frozen, greatest, highest, is_real, norm, root, select
from sqjax._numerics.ties import exceeds, reaches

# The band, in radians a tau: two decades about 3 / tau. The fastest sine is at most a radian a sample.
_FASTEST, _BAND = 30, 0.01
# Each sine gives two equations a state, so 2n of them are twice what A needs.
_FEWEST_SINES, _SINES_A_STATE = 6, 2
# A weak input is driven down to this share of its scale, if that would cost more than the state does.
_LEAST_DRIVE = 100
# Exact states need only this share of the nominal amplitude. Noise of this size starts from that share.
_WHEN_EXACT, _USUAL_NOISE, _FOR_USUAL_NOISE = 0.01, 0.005, 0.05
# How far past the nominal amplitude stated noise may take it. With a set point to hold, it stays below.
_MOST_FOR_NOISE, _MOST_AT_SET_POINT = 30, 0.3
# The estimated gain error at which to stop, and how many times as large it must be to resume: just within the
# 5% at which a run counts as having learnt.
_TOLERANCE, _HYSTERESIS = 0.015, 3
# The amplitude is reviewed this often within the time allowed, which is taken as at most this many tau.
_REVIEWS, _LONGEST_PLAN = 12, 100
_SHORT_REVIEW = 0.25  # in tau
# In units of the sizes, the range of a state below which the amplitude may rise, and above which it falls.
# A doubling from the first stays below the second, so the level does not flap.
_SMALL_SWING, _LARGE_SWING = 0.5, 1.2


class Probing(NamedTuple):
    """How a learner drives the exploration. Its `level` is what `exploration_level` returns."""

    level: Float[Array, ""]  # the factor on the amplitude; 0 while it rests
    since: Float[Array, ""]  # when the exploration last began
    satisfied: Bool[Array, ""]  # whether it rests because the gain is known
    reviewed: Float[Array, ""]
    swing: Float[Array, "2 n"]  # the largest x and -x since then


def start_probing(n: int) -> Probing:
    """For a plant of n states, at a level of 1."""
    zero = jnp.zeros(())
    return Probing(zero + 1, zero, jnp.array(False), zero, jnp.full((2, n), -_LARGE_SWING))


def level_at(known: Known, probing: Probing, t: Array) -> Float[Array, ""]:
    """The level, or 0 if the signal is off for any reason."""
    if (signal := known.exploration) is None:
        return jnp.zeros(())
    return jnp.where(signal.is_on(t) & signal.has_effect, probing.level, 0)


def adapt_probing(known: Known, probing: Probing, now: Observation, error: Array, alarm: Array) -> Probing:
    """Stop once the gain's `error` is within the tolerance. Resume when it is not, or on `alarm`.

    Under noise the error falls as 1 / (level sqrt(t)). So the level is doubled, up to `boost`, while that
    law says that half the time allowed will not do, while the state moves little, and within the `allowance`.
    """
    if (signal := known.exploration) is None:
        return probing
    own, known, now, error = frozen((signal, known, now, error))
    t, z, tau, running = now.t, now.x / known.rig.size, known.rig.time_scale, probing.level > 0
    resume = ~running & (alarm | (probing.satisfied & exceeds(error, _HYSTERESIS * own.tolerance)))
    satisfied = ~reaches(error, own.tolerance)
    spent = reaches(t, probing.since + own.budget)

    allowed = jnp.minimum(jnp.minimum(own.budget, own.until), _LONGEST_PLAN * tau)
    # With no set to keep, an allowance is the only limit, and there is no swing to wait for.
    is_unconfined = jnp.isfinite(own.allowance) & (known.rig.safe_set is None)
    wait = jnp.minimum(allowed / _REVIEWS, jnp.where(is_unconfined, _SHORT_REVIEW, 1) * tau)
    due = reaches(t, probing.reviewed + wait)
    swing = jnp.maximum(probing.swing, jnp.stack([z, -z]))
    moved = jnp.where(is_unconfined, 0, highest(swing[0] + swing[1]))
    aim = jnp.where(own.tolerance > 0, own.tolerance, _TOLERANCE)
    # At first the error falls faster, as the slower sines come into play.
    gone = divide(2 * (t - probing.since), allowed)
    shortfall = error * jnp.minimum(gone, root(gone)) / aim
    # Under the optimal gain, a signal v adds the integral of v'Rv / 2 to the cost.
    power = probing.level**2 * dot(jnp.diag(known.cost.R), own.mean_square(tau))
    price = power * jnp.minimum(allowed, known.rig.duration) / 2
    # Far from the aim, the limits and the allowance, two doublings are taken at once.
    factor = jnp.where(moved > _LARGE_SWING, 0.5, 1)
    for rise, least_shortfall, most_moved in ((2, 1, _SMALL_SWING), (4, 4, _SMALL_SWING / 4)):
        may_rise = (moved < most_moved) & (rise**2 * price / own.allowance <= jnp.maximum(now.cost, 0))
        factor = jnp.where(may_rise & exceeds(shortfall, least_shortfall), rise, factor)
    level = jnp.clip(probing.level * jnp.where(due, factor, 1), 1, signal.boost)

    going = Probing(
        level=jnp.where(satisfied | spent, 0, level),
        since=probing.since,
        satisfied=satisfied,
        reviewed=jnp.where(due, t, probing.reviewed),
        swing=jnp.where(due, jnp.stack([z, -z]), swing),
    )
    afresh = Probing(jnp.ones(()), t, jnp.array(False), t, jnp.stack([z, -z]))
    return select(running, going, select(resume, afresh, probing))


def exploration_defaults(stated: Exploration, known: Known, learner: AbstractLearner) -> dict[str, Any]:
    cost, rig, (n, m), inputs = known.cost, known.rig, known.B.shape, input_scale(known)
    # Geometric spacing, dealt out among the inputs, keeps all sums and differences of frequencies apart.
    sines = max(_FEWEST_SINES, -(-_SINES_A_STATE * n // m))
    fastest = _FASTEST / jnp.maximum(rig.time_scale, _FASTEST * hold_time(known))
    spacing = np.geomspace(_BAND, 1, sines * m).reshape(sines, m).T
    frequencies = fastest * spacing if stated.frequencies is None else stated.frequencies

    sines = frequencies.shape[1]
    fair = root(jnp.sum(jnp.abs(jnp.diag(cost.M)) * known.scale**2) / jnp.diag(cost.R))
    nominal = learner.learns * jnp.clip(fair, inputs / _LEAST_DRIVE, inputs) / (2 * np.sqrt(sines * m))
    room = None if rig.limits is None else jnp.minimum(-rig.limits.lower, rig.limits.upper)
    if room is not None:
        nominal = jnp.minimum(nominal, room / (2 * sines))
    duration, forgetting = rig.duration, getattr(learner, "forgetting", 0.0)
    forgets = is_real(forgetting) and jnp.any(forgetting > 0)
    if not learner.adapts_exploration:
        return {
            "amplitude": nominal,
            "frequencies": frequencies,
            "until": jnp.where(forgets, duration, duration / 2),
            "tolerance": 0.0,
            "budget": np.inf,
            "boost": 1.0,
            "allowance": np.inf,
        }

    noise = noise_level(known)
    if rig.disturbance is not None:
        noise += norm(rig.disturbance / rig.size) * rig.time_scale
    first = jnp.clip(_FOR_USUAL_NOISE * root(noise / _USUAL_NOISE), _WHEN_EXACT, 1)
    most = jnp.clip(_MOST_FOR_NOISE * noise / _USUAL_NOISE, 1, _MOST_FOR_NOISE)
    if room is not None:
        # The sines' root mean square then stays within a third of the limit.
        most = 1 / jnp.maximum(1 / most, 2 * np.sqrt(sines) * greatest(jnp.ravel(nominal * (1 / room)), 0))
    if rig.reference is not None:
        first, most = jnp.minimum(first, _MOST_AT_SET_POINT), _MOST_AT_SET_POINT
    # A stated end is kept to, and a learner that forgets needs fresh data for as long as it runs.
    endless = forgets | (stated.until is not None)
    # A stated aim is pursued at any cost, and a run from rest has no cost to take a share of.
    is_free = rig.starts_at_rest | (stated.boost is not None or stated.tolerance is not None)
    return {
        "allowance": jnp.where(is_free, np.inf, getattr(learner, "allowance", np.inf)),
        "amplitude": first * nominal,
        "frequencies": frequencies,
        "until": np.inf,
        "tolerance": jnp.where(endless, 0, _TOLERANCE),
        "budget": jnp.where(endless, np.inf, duration / 2),
        "boost": jnp.maximum(most / first, 1) if stated.amplitude is None else 1,
    }
