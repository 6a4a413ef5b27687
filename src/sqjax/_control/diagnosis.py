"""What a sampled controller can tell of its own state, for a report."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from sqjax._control.causes import Cause
from sqjax._control.filters.base import tells_of_proof
from sqjax._control.filters.predictive.filter import PredictiveState
from sqjax._control.sampled import SampledLaw, SampledState


def unproven_cause(law: SampledLaw, state: SampledState, *, overall: bool) -> Int[Array, ""] | None:
    """The `Cause` at the last step, or `overall` the commonest. None if the filter does not tell of proofs."""
    if not tells_of_proof(law.policy.safety):
        return None
    premise, own = law.false_premise(state), state.stages["safety"]
    if not isinstance(own, PredictiveState):
        return premise
    cause = jnp.argmax(own.causes.at[Cause.NONE].set(0)).astype(jnp.int32) if overall else own.cause
    return jnp.where(premise != Cause.NONE, premise, cause)
