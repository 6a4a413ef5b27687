"""The control law, and its assembly from parts that hold no plant.

    u = sat(u_s + act(x - x_s) + exploration + safety),    act(x) = -Kx unless the learner has another law

All is in deviations from the operating point. The target (x_s, u_s) is zero unless there is a set point.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.base import AbstractBarrierFilter, AbstractFilter
from sqjax._control.known import Known, Observation, at_time, has_guess, prior_model
from sqjax._control.learners.base import AbstractLearner, LearnerState, has_own_law
from sqjax._control.plant_model import AffineRate, PlantModel, estimated_plant, narrowed
from sqjax._control.servo import Servo
from sqjax._control.situation import Belief, Input, Situation, State, Target
from sqjax._control.unknowns import has_few_sensors
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, highest, solve
from sqjax._plant.fields import replaced
from sqjax._plant.sets import AbstractSafeSet

# A filter that knows the input's limit asks for just that, to within round-off.
_AT_LIMIT = 1 - 1e-9
# An estimate that errs by a fifth of the set is drawn about halfway in. A judgement.
_DRAWN_IN = 2.0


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
        return self.learner.plant_estimate(self.known, learnt) or (prior_model(self.known), jnp.array(True))

    def as_seen(self, now: Observation, target: Target | None) -> Observation:
        """A learner with no model regulates to the origin, so it sees deviations from the target."""
        if target is None or self.learner.estimates_plant:
            return now
        return now._replace(x=now.x - target.x, u=now.u - target.u)

    def situation(self, learnt: LearnerState, t: Array, exploring: Array, x: State) -> Situation:
        known, learner = self.known, self.learner
        drift = functools.partial(learner.drift, known, learnt)
        belief = Belief(
            learner.gain(known, learnt), drift, learner.trust(learnt), learner.exploration_level(learnt), None
        )
        if self.safety is not None and self.safety.needs_plant_model:
            belief = belief._replace(plant_model=self._plant_model(learnt))
        return Situation(t, x, exploring, belief, None, None)

    def _plant_model(self, learnt: LearnerState) -> PlantModel:
        """The prior's bounds, narrowed by what has been learnt; or with no bounds, the best estimate."""
        known, learner, told = self.known, self.learner, self.known.plant_model
        own, matrix = learner.learnt_plant_model(known, learnt), self.servo_model(learnt)[0]
        if not told.is_bounded:
            return own or estimated_plant(matrix)
        # A disturbance that varies may pass for a part of the plant, so no interval holds under it.
        if known.rig.disturbance is not None:
            return told
        if own is not None:
            return narrowed(told, own.parameters, own.spread)
        if (
            isinstance(told.function, AffineRate)
            and (error := learner.plant_error(known, learnt)) is not None
        ):
            return narrowed(told, *(one.ravel()[np.array(told.function.entries)] for one in (matrix, error)))
        return told

    def steering_at(self, learnt: LearnerState, t: Array, x: State) -> Known:
        """For the safeguard: `known`, with g(x) in the place of B if the learner has a nonlinear model."""
        model = self.learner.learnt_plant_model(self.known, learnt)
        if model is None or not isinstance(self.safety, AbstractBarrierFilter):
            return self.known
        g = jax.jacfwd(model.rate, 2)(t, x, jnp.zeros(self.known.B.shape[1]))
        return replaced(self.known, {"B": g, "steer": solve(self.known.cost.R, g.T)})

    def towards(self, now: Situation, target: Target, model: Array) -> Situation:
        """With a set point. The drift is then taken from the target, where the plant is at rest."""

        def drift(W: Array, x: State) -> Array:
            return 2 * dot(dot(W, x), dot(model[:, : len(x)], x - target.x) - dot(self.known.B, target.u))

        return now._replace(target=target, belief=now.belief._replace(drift=drift))

    def running_cost(self, seen: Observation) -> Float[Array, ""]:
        """Of an observation `as_seen`. About a set point, only the weights of the cost have a meaning."""
        known = self.known
        return known.running_cost(*seen[:3]) if self.servo is None else known.cost(seen.x, seen.u)

    def weight_rate(self, learnt: LearnerState, now: Observation, past: Observation | None) -> Any:
        """In the structure and the shapes of the weights."""
        weights, structure = jax.tree.flatten(learnt.weights)
        rates = jax.tree.leaves(self.learner.rate(self.known, learnt, now, past))
        return structure.unflatten(
            jnp.reshape(rate, jnp.shape(like)) for rate, like in zip(rates, weights, strict=True)
        )

    def filter_rate(self, state: Any, now: Situation, u: Input) -> Any:
        return self.safety and self.safety.state_rate(at_time(self.known, now.t), state, now, u)

    def act(self, learnt: LearnerState, state: Any, now: Situation) -> tuple[Action, Any]:
        """The input, and the filter's next `state`."""
        return self.guard(learnt, state, now, *self.propose(learnt, now, now.t))

    def propose(self, learnt: LearnerState, now: Situation, learning_time: Array) -> tuple[Input, Input]:
        """The actor's input and the exploration's."""
        target, signal = now.target, self.known.exploration
        known, error = at_time(self.known, now.t), now.x if target is None else now.x - target.x
        if has_own_law(self.learner):
            actor = jnp.asarray(self.learner.act(known, learnt, now.t, error), error.dtype)
        else:
            actor = -dot(now.belief.gain, error)
        actor = actor if target is None else target.u + actor
        if signal is None:
            return actor, jnp.zeros_like(actor)
        return actor, now.belief.probing * signal(learning_time, now.exploring)

    def guard(
        self, learnt: LearnerState, state: Any, now: Situation, actor: Input, exploration: Input
    ) -> tuple[Action, Any]:
        u, safety = actor if self.known.exploration is None else actor + exploration, jnp.zeros_like(actor)
        if self.safety is not None:
            now = self._with_likelier_state(now)
            known = at_time(self.steering_at(learnt, now.t, now.x), now.t)
            safety, state = self.safety.correction(known, state, now, u)
            u = u + safety
        return Action(self.saturate(u), actor, safety, exploration), state

    def _with_likelier_state(self, now: Situation) -> Situation:
        """For a barrier, a vague estimate is drawn towards the set, which is known to hold the state.

        It would otherwise answer the estimate's error with all its force. The shift falls as that squared.
        """
        model, n, scale = now.belief.model, len(now.x), self.known.scale
        S = None if self.region is None else self.region.metric(n)
        if self.is_marked or not has_few_sensors(self.known) or model is None or S is None or not now.hold:
            return now
        doubt = _DRAWN_IN * model.x_error @ model.x_error.T @ S * scale / scale[:, None]
        shift = scale * solve(jnp.eye(n) + doubt, (now.x / scale)[:, None])[:, 0] - now.x
        return now._replace(x=now.x + shift, hold=now.hold._replace(coasting=now.hold.coasting + shift))

    def marks(self, action: Action, state: Any) -> Bool[Array, " 2"]:
        """Whether the filter changed the input, and whether the `state` that it left says it had no proof."""
        assert self.safety is not None
        is_proven = self.safety.is_proven(state)
        return jnp.stack([jnp.any(action.safety != 0), False if is_proven is None else ~is_proven])

    def saturate(self, u: Input) -> Input:
        return u if self.known.rig.limits is None else jnp.clip(u, *self.known.rig.limits)

    def overload(self, action: Action) -> Float[Array, ""] | None:
        """Positive while an input is saturated."""
        if (limits := self.known.rig.limits) is None:
            return None
        asked = action.actor + action.exploration + action.safety
        return highest(jnp.maximum(asked * (1 / limits.lower), asked * (1 / limits.upper))) - _AT_LIMIT


def make_policy(known: Known, learner: AbstractLearner, safety: AbstractFilter | None) -> Policy:
    rig, region, servo = known.rig, None, None
    if safety is not None and rig.safe_set is not None:
        if safety.needs_drift and not learner.estimates_drift:
            raise InputError(
                f'safety.kind = "kkt" needs an estimate of the drift, and {type(learner).__name__} '
                "makes none. Use identify, value-iteration or lqr"
            )
        if safety.needs_plant_model and not (has_guess(known) or learner.estimates_plant):
            raise InputError(
                f"safety: {type(safety).__name__} needs a model, and {type(learner).__name__} learns none; "
                "give a [prior]"
            )
        region = rig.guarded or rig.safe_set.with_authority(known.B, known.cost.M)
        safety = safety.guarding(region, passable=rig.guarded is not None or rig.sample_time is not None)
        safety = safety.prepared(known)
    has_observer = rig.C is not None or (safety is not None and safety.needs_model)
    if has_observer and (rig.sample_time is None or not has_guess(known)):
        name = f"safety: {type(safety).__name__}" if rig.C is None else "sensors: the observer"
        raise InputError(f"{name} needs a model, and so a [prior] and simulation.sample_time")
    if rig.reference is not None:
        if not (learner.estimates_plant or has_guess(known)):
            raise InputError(
                f"reference: its steady state needs a model, and {type(learner).__name__} has none; give "
                "a [prior]"
            )
        limits = rig.guarded or rig.safe_set
        servo = Servo(rig.reference, limits if limits is not None and limits.is_convex else None)
    return Policy(
        known, learner.beside_observer() if has_observer else learner, safety, region, servo, has_observer
    )
