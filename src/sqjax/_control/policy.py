"""The control law, u = sat(-Kx + exploration + safety), and its assembly from parts that hold no plant."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Known, Prior
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.scales import state_scale
from sqjax._control.stage import AbstractStage, Belief, Input, Situation, State, ZeroOrderHold
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, highest, solve
from sqjax._plant.cost import Cost
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid

StageStates = dict[str, Any]


class Action(NamedTuple):
    """The applied input, and the three parts of what was asked for."""

    u: Input
    actor: Input
    safety: Input
    exploration: Input


class Policy(eqx.Module):
    known: Known
    learner: AbstractLearner
    safety: AbstractFilter | None
    safe_set: AbstractSafeSet | None
    region: AbstractSafeSet | None  # what the filter guards
    input_limit: Array | None

    @property
    def is_guarded(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.safety is None else self.safety.active

    @property
    def stages(self) -> dict[str, AbstractStage]:
        """In the order in which they act, by their names in `Action`."""
        stages = {"exploration": self.known.exploration, "safety": self.safety}
        return {name: stage for name, stage in stages.items() if stage is not None}

    def init(self) -> StageStates:
        return {name: stage.init(self.known) for name, stage in self.stages.items()}

    def act(
        self,
        learnt: LearnerState,
        states: StageStates,
        t: Array,
        exploring: Array,
        x: State,
        hold: ZeroOrderHold | None = None,
    ) -> tuple[Action, StageStates]:
        known, learner = self.known, self.learner
        belief = Belief(functools.partial(learner.drift, known, learnt), learner.trust(learnt))
        now = Situation(t, x, exploring, belief, hold)
        u = actor = -dot(learner.gain(known, learnt), x)
        terms, states = {"safety": jnp.zeros_like(u), "exploration": jnp.zeros_like(u)}, dict(states)
        for name, stage in self.stages.items():
            terms[name], states[name] = stage.correction(known, states[name], now, u)
            u = u + terms[name]
        return Action(self.saturate(u), actor, **terms), states

    def saturate(self, u: Input) -> Input:
        return u if self.input_limit is None else jnp.clip(u, -self.input_limit, self.input_limit)

    def overload(self, action: Action) -> Float[Array, ""] | None:
        """Positive while an input is saturated."""
        if self.input_limit is None:
            return None
        asked = action.actor + action.exploration + action.safety
        return highest(jnp.abs(asked) * (1 / self.input_limit)) - 1


def make_policy(
    *,
    B: Float[Array, "n m"],
    x0: State,
    input_limit: Array | None,
    sample_time: Array | None,
    cost: Cost,
    learner: AbstractLearner,
    safe_set: AbstractSafeSet | None,
    safety: AbstractFilter | None,
    guarded: Ellipsoid | None,
    exploration: Exploration | None,
    prior: Prior | None,
) -> Policy:
    known = Known(B, cost, solve(cost.R, B.T), state_scale(x0, cost, safe_set), prior, exploration)
    region = None
    if safety is not None and safe_set is not None:
        if safety.needs_drift and not learner.estimates_drift:
            raise InputError(
                f'safety.kind = "kkt" needs an estimate of the drift, and {type(learner).__name__} '
                "makes none. Use identify, value-iteration or lqr"
            )
        region = safe_set.with_authority(B, cost.M) if guarded is None else guarded
        safety = safety.guarding(region, passable=guarded is not None or sample_time is not None)
    return Policy(known, learner, safety, safe_set, region, input_limit)
