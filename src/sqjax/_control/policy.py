"""The control law, and its assembly from parts that hold no plant.

    u = sat(u_s - K(x - x_s) + exploration + safety)

All is in deviations from the operating point. The target (x_s, u_s) is zero unless there is a set point.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractBarrierFilter, AbstractFilter
from sqjax._control.known import Known, Observation, has_guess, prior_model
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.servo import Servo
from sqjax._control.situation import Belief, Input, Situation, State, Target
from sqjax._control.specification import Specification
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, highest
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid

# A filter that knows the input's limit asks for just that, to within round-off.
_AT_LIMIT = 1 - 1e-9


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
    region: AbstractSafeSet | None  # what the filter guards
    servo: Servo | None
    has_observer: bool = eqx.field(static=True)

    @property
    def is_guarded(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.safety is None else self.safety.active

    @property
    def is_marked(self) -> bool:
        """Whether the steps in which the filter acts are counted. A barrier acts in all of them."""
        return self.safety is not None and not isinstance(self.safety, AbstractBarrierFilter)

    def init(self) -> Any:
        """The filter's first state."""
        return None if self.safety is None else self.safety.init(self.known)

    def servo_model(self, learnt: LearnerState) -> tuple[Array, Array]:
        """The learner's [A B offset], or else the prior's, and whether it is fit to use."""
        return self.learner._model(self.known, learnt) or (prior_model(self.known), jnp.array(True))

    def as_seen(self, now: Observation, target: Target | None) -> Observation:
        """A learner with no model regulates to the origin, so it sees deviations from the target."""
        if target is None or self.learner._has_model:
            return now
        return now._replace(x=now.x - target.x, u=now.u - target.u)

    def situation(self, learnt: LearnerState, t: Array, exploring: Array, x: State) -> Situation:
        known, learner = self.known, self.learner
        drift = functools.partial(learner.drift, known, learnt)
        belief = Belief(
            learner.gain(known, learnt), drift, learner.trust(learnt), learner._probing(learnt), None
        )
        return Situation(t, x, exploring, belief, None, None)

    def towards(self, now: Situation, target: Target, model: Array) -> Situation:
        """With a set point. The drift is then taken from the target, where the plant is at rest."""

        def drift(W: Array, x: State) -> Array:
            return 2 * dot(dot(W, x), dot(model[:, : len(x)], x - target.x) - dot(self.known.B, target.u))

        return now._replace(target=target, belief=now.belief._replace(drift=drift))

    def act(self, state: Any, now: Situation) -> tuple[Action, Any]:
        """The input, and the filter's next `state`."""
        K, target, signal = now.belief.gain, now.target, self.known.exploration
        u = actor = -dot(K, now.x) if target is None else target.u - dot(K, now.x - target.x)
        exploration = safety = jnp.zeros_like(u)
        if signal is not None:
            exploration = now.belief.probing * signal(now.t, now.exploring)
            u = u + exploration
        if self.safety is not None:
            safety, state = self.safety.correction(self.known, state, now, u)
            u = u + safety
        return Action(self.saturate(u), actor, safety, exploration), state

    def saturate(self, u: Input) -> Input:
        return u if self.known.rig.limits is None else jnp.clip(u, *self.known.rig.limits)

    def overload(self, action: Action) -> Float[Array, ""] | None:
        """Positive while an input is saturated."""
        if (limits := self.known.rig.limits) is None:
            return None
        asked = action.actor + action.exploration + action.safety
        return highest(jnp.maximum(asked * (1 / limits.lower), asked * (1 / limits.upper))) - _AT_LIMIT


def make_policy(
    spec: Specification,
    *,
    learner: AbstractLearner,
    safety: AbstractFilter | None,
    guarded: Ellipsoid | None,
    exploration: Exploration | None,
) -> Policy:
    known, region = spec.known(exploration), None
    safe_set = known.rig.safe_set
    if safety is not None and safe_set is not None:
        if safety.needs_drift and not learner.estimates_drift:
            raise InputError(
                f'safety.kind = "kkt" needs an estimate of the drift, and {type(learner).__name__} '
                "makes none. Use identify, value-iteration or lqr"
            )
        region = safe_set.with_authority(known.B, known.cost.M) if guarded is None else guarded
        safety = safety.guarding(region, passable=guarded is not None or spec.sample_time is not None)
    has_observer = spec.sensors is not None or (safety is not None and safety.needs_model)
    if safety is not None and safety.needs_model and (spec.sample_time is None or not has_guess(known)):
        raise InputError(
            f"{type(safety).__name__} needs a model, and so a [prior] and simulation.sample_time"
        )
    servo = None
    if (reference := spec.centred_reference()) is not None:
        if not (learner._has_model or has_guess(known)):
            raise InputError(
                f"reference: its steady state needs a model, and {type(learner).__name__} has none; give "
                "a [prior]"
            )
        servo = Servo(reference, safe_set if guarded is None else guarded)
    return Policy(
        known, learner._observed() if has_observer else learner, safety, region, servo, has_observer
    )
