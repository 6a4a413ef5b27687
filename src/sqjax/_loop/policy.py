"""The control law: actor, exploration, safety filter, saturation. It holds no A."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._learners.base import AbstractLearner, LearnerState
from sqjax._loop.filters import AbstractFilter, Belief, Hold
from sqjax._loop.guard import Guard
from sqjax._loop.known import Known
from sqjax._numerics import dot, highest


class Action(NamedTuple):
    """The applied input, and the three parts of what was asked for."""

    u: Float[Array, " m"]
    actor: Float[Array, " m"]
    safety: Float[Array, " m"]
    exploration: Float[Array, " m"]


class Policy(eqx.Module):
    known: Known
    learner: AbstractLearner
    safety: AbstractFilter | None
    guard: Guard | None
    input_limit: Array | None

    @property
    def guarded(self) -> Array:
        return jnp.array(False) if self.safety is None else self.safety.active

    def act(
        self, state: LearnerState, t: Array, exploring: Array, x: Float[Array, " n"], hold: Hold | None = None
    ) -> Action:
        known = self.known
        actor = -dot(self.learner.gain(known, state), x)
        exploration = safety = jnp.zeros_like(actor)
        if known.exploration is not None:
            exploration = known.exploration(t, exploring)
        if self.safety is not None and self.guard is not None:
            belief = Belief(functools.partial(self.learner.drift, known, state), self.learner.trust(state))
            safety = self.safety.correction(known, self.guard, belief, x, actor + exploration, hold)
        return Action(self.saturate(actor + exploration + safety), actor, safety, exploration)

    def saturate(self, u: Float[Array, " m"]) -> Float[Array, " m"]:
        return u if self.input_limit is None else jnp.clip(u, -self.input_limit, self.input_limit)

    def overload(self, action: Action) -> Float[Array, ""] | None:
        """Positive while an input is saturated."""
        if self.input_limit is None:
            return None
        asked = action.actor + action.exploration + action.safety
        return highest(jnp.abs(asked) * (1 / self.input_limit)) - 1
