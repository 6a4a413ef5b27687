"""From a reading to the state to act on, and whether to learn from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._control import compensation
from sqjax._control.observer import estimated_state, observe
from sqjax._control.policy import Policy
from sqjax._control.sampled_state import Flag, SampledState
from sqjax._control.situation import SensorData
from sqjax._control.unknowns import scaled_sensors
from sqjax._numerics.algebra import dot, highest, resolution, select, solve
from sqjax._numerics.ties import reaches

# A measurement this many times its size counts as not finite. A simulated run has diverged before then.
_IMPLAUSIBLE = 1e9
# An observer takes a measurement that puts the state this many times as far out as the boundary for a fault:
# a guarded state does not get there in one sample. Once that has lasted for tau, it is believed.
_WILD = 2.0


class Measurement(NamedTuple):
    """A measurement, screened."""

    x: Float[Array, " n"]  # the state to act on
    flag: Int[Array, ""]
    valid: Bool[Array, ""]  # whether to learn from it
    reading: SensorData | None = None


def estimate(policy: Policy, state: SampledState, t: Array, y: Array) -> tuple[SampledState, Measurement]:
    """The observer's state. For a measurement that is not finite or is wild, its prediction stands in."""
    known, safe_set = policy.known, policy.known.rig.safe_set
    assert state.observer is not None
    sizes = known.rig.size if known.rig.C is None else jnp.abs(known.rig.C) @ known.rig.size
    finite = jnp.all(jnp.abs(y) < _IMPLAUSIBLE * sizes)
    y = jnp.where(finite, y, 0)
    delivery = state.pipeline and compensation.delivery(known, state.pipeline)
    predicted, updated = observe(
        known,
        state.observer,
        state.action.u if delivery is None else delivery.mean,
        y,
        t=t,
        delivery=delivery,
        is_frozen=state.operation and state.operation.is_paused,
    )
    gauge, valid = jnp.zeros(()), finite
    if safe_set is not None:
        # A hidden state's estimate may be wild itself, so the reading must also be wild alone.
        C, per_unit, _ = scaled_sensors(known)
        nearest = dot(solve(C @ C.T + resolution(C) ** 0.5 * jnp.eye(len(C)), C).T, y * per_unit)
        gauge, alone, before = map(
            safe_set.at(t).gauge, (estimated_state(known, updated), nearest * known.scale, state.last.x)
        )
        is_sudden = (before < 1) & ~reaches(t, state.last.t + known.rig.time_scale)
        valid &= ~(policy.is_guarded & is_sudden & (jnp.minimum(gauge, alone) > _WILD))
    observer = select(valid, updated, predicted)
    flag = jnp.select([~finite, gauge >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
    seen = Measurement(estimated_state(known, observer), flag, valid, SensorData(y, valid, state.action.u))
    return state._replace(observer=observer), seen


def screen(policy: Policy, state: SampledState, t: Array, measured: Array) -> Measurement:
    """With no observer. For a measurement that is not finite, the last valid one stands in."""
    fallback = state.last.x
    finite = jnp.all(jnp.abs(measured) < _IMPLAUSIBLE * policy.known.rig.size)
    x = jnp.where(finite, measured, fallback)
    if (safe_set := policy.known.rig.safe_set) is None:
        return Measurement(x, jnp.where(finite, Flag.OK, Flag.NOT_FINITE).astype(jnp.int32), finite)
    reach = highest(safe_set.at(t).quadratic_forms(x))
    flag = jnp.select([~finite, reach >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
    stray = policy.is_guarded & (reach >= 1)
    if not safe_set.is_convex:  # it has no one way back
        return Measurement(x, flag, finite & ~stray)
    # Acting as if on the boundary bounds the input, however wild the measurement. A box with a free side
    # has boundary points at any distance, so it is the guarded set's boundary that counts.
    if policy.region is not None:
        reach = jnp.maximum(reach, highest(policy.region.quadratic_forms(x)))
    return Measurement(x * (1 / jnp.sqrt(jnp.where(stray, reach, 1))), flag, finite & ~stray)
