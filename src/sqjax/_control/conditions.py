"""What a sampled controller can tell of its last step: its flags, and why it had no proof."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sqjax._control.causes import Cause
from sqjax._control.filters.base import tells_of_proof
from sqjax._control.filters.predictive.filter import PredictiveState
from sqjax._control.known import is_allowed_for
from sqjax._control.policy import Policy
from sqjax._control.sampled_state import Flag, SampledState


def marks(policy: Policy, state: SampledState) -> Bool[Array, " 2"]:
    """`Policy.marks`. There is no proof either if one of its premises is known to be false."""
    own = policy.marks(state.action, state.stages["safety"])
    if not tells_of_proof(policy.safety):
        return own
    return own | jnp.stack([False, _false_premise(policy, state) != Cause.NONE])


def holding(policy: Policy, state: SampledState, of_reading: Int[Array, ""]) -> dict[Flag, Bool[Array, ""]]:
    no = jnp.array(False)
    is_back = no if state.watchdog is None else state.watchdog.is_back
    found = {
        Flag.OUTSIDE: of_reading == Flag.OUTSIDE,
        Flag.NOT_FINITE: of_reading == Flag.NOT_FINITE,
        Flag.HELD_BACK: no if state.tracking is None else state.tracking.share < 1,
        Flag.UNPROVEN: no if state.marked is None else marks(policy, state)[1],
        Flag.STUCK: state.is_stuck,
        Flag.REVERTED: is_back | is_contradicted(policy, state),
    }
    return found | {Flag.OK: ~jnp.any(jnp.stack(list(found.values())))}


def is_contradicted(policy: Policy, state: SampledState) -> Bool[Array, ""]:
    if state.observer is not None:
        return state.observer.standing.is_contradicted
    return jnp.asarray(policy.learner.is_contradicted(policy.known, state.learner))


def learner_report(policy: Policy, state: SampledState) -> dict[str, Array]:
    """On a fixed model the learner has no doubt left, though that model is known to be wrong."""
    found = policy.learner.report(policy.known, state.learner)
    if state.observer is None or "gain_error_estimate" not in found:
        return found
    error = jnp.where(is_contradicted(policy, state), 1, found["gain_error_estimate"])
    return {**found, "gain_error_estimate": error}


def unproven_cause(policy: Policy, state: SampledState, *, overall: bool) -> Int[Array, ""] | None:
    """The `Cause` at the last step, or `overall` the commonest. None if the filter tells of no proofs."""
    if not tells_of_proof(policy.safety):
        return None
    premise, own = _false_premise(policy, state), state.stages["safety"]
    if not isinstance(own, PredictiveState):
        return premise
    cause = jnp.argmax(own.causes.at[Cause.NONE].set(0)).astype(jnp.int32) if overall else own.cause
    return jnp.where(premise != Cause.NONE, premise, cause)


def _false_premise(policy: Policy, state: SampledState) -> Int[Array, ""]:
    with_actuator = policy.safety is not None and policy.safety.allows_for_actuator
    false = {
        Cause.STUCK: state.is_stuck,
        Cause.HARDWARE: ~is_allowed_for(policy.known, with_actuator=with_actuator),
        Cause.CONTRADICTED: is_contradicted(policy, state),
    }
    return jnp.select(list(false.values()), list(false), Cause.NONE).astype(jnp.int32)
