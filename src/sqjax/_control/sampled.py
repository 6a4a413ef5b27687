"""The sampled controller. A sampled simulation and a user's own loop run this same step."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from sqjax._control import compensation, conditions
from sqjax._control.delay_line import DelayLine
from sqjax._control.handover import eased
from sqjax._control.known import Observation, has_guess
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.identify import AbstractModelLearner
from sqjax._control.observer import (
    against_offset,
    estimated_model,
    start_observer,
    state_within_prior,
)
from sqjax._control.policy import Action, Policy
from sqjax._control.sampled_state import PRECEDENCE, Flag, SampledState, Tracking
from sqjax._control.screening import Measurement, estimate, screen
from sqjax._control.situation import Input, Model, Situation, Target, ZeroOrderHold
from sqjax._control.stuck import watched
from sqjax._control.unknowns import has_few_sensors, scaled_sensors
from sqjax._control.watchdog import start_watchdog, supervised
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, select, smallest
from sqjax._numerics.ties import reaches, whole_samples
from sqjax._xla.branching import update_when

_WINDOW_IS_ROUNDED = (
    "learner.window has no gradient under simulation.sample_time: it is rounded to whole samples"
)


class SampledLaw(eqx.Module):
    """A pure step from a measured state to an input, learning as it goes.

    A measurement that is not finite, or that is outside a guarded set, is flagged, gives a bounded input,
    and is kept from the learner, whose window starts afresh at the next valid one.
    """

    policy: Policy
    sample_time: Float[Array, ""]

    def init(self) -> SampledState:
        """The state before the first measurement."""
        known, learner = self.policy.known, self.policy.learner
        x, u, zero = jnp.zeros(known.B.shape[0]), jnp.zeros(known.B.shape[1]), jnp.zeros(())
        last, state = Observation(zero, x, u, zero), learner.init(known)
        tracking, is_watched = None, isinstance(learner, AbstractModelLearner) and has_guess(known)
        if (servo := self.policy.servo) is not None:
            first, r = (
                servo.init(known, *self.policy.servo_model(state)),
                jnp.zeros(len(servo.reference.output)),
            )
            tracking = Tracking(first, x, r, jnp.array(False), Target(x, u), zero + 1)
        return SampledState(
            samples=jnp.zeros((), int),
            learner=state,
            last=last,
            action=Action(u, u, u, u),
            rate=jax.tree.map(jnp.zeros_like, state.weights),
            unbroken=jnp.array(False),
            in_window=jnp.zeros((), int),
            line=None if learner.delay is None else DelayLine.empty(last.pack()),
            stages={"safety": self.policy.init()},
            observer=start_observer(known) if self.policy.has_observer else None,
            tracking=tracking,
            marked=jnp.zeros(2, int) if self.policy.is_marked else None,
            pipeline=compensation.start_pipeline(known),
            watchdog=start_watchdog(known, learner.gain(known, state)) if is_watched else None,
        )

    def gain(self, state: SampledState) -> Float[Array, "m n"]:
        """K in u = -Kx: as learnt so far, or the last good one."""
        learnt, dog = self.policy.learner.gain(self.policy.known, state.learner), state.watchdog
        return learnt if dog is None else jnp.where(dog.is_back, dog.good, learnt)

    def with_set_point(self, state: SampledState, r: Float[Array, " outputs"], is_new: Array) -> SampledState:
        """From now on r replaces the scenario's reference, if it `is_new`."""
        assert state.tracking is not None
        given = state.tracking._replace(given=r, is_given=jnp.array(True))
        return state._replace(tracking=select(is_new, given, state.tracking))

    def step(
        self, state: SampledState, y: ArrayLike, *, first: bool = False
    ) -> tuple[Float[Array, " m"], SampledState, Int[Array, ""]]:
        """The input to hold until the next sample, the next state, and a `Flag`.

        There is nothing to learn from the `first` sample. Saying so only saves compiling the learner twice.
        """
        policy, t, y = self.policy, self._time(state), jnp.asarray(y, self.sample_time.dtype)
        if y.shape != (wanted := (len(scaled_sensors(policy.known).C),)):
            raise InputError(f"the measurement must have shape {wanted}, not {y.shape}")
        if state.operation is not None:
            watch = watched(policy.known, state.operation.watch, self._model(state), y, self.delivered(state))
            state = state._replace(operation=state.operation._replace(watch=watch))
        state, seen = (
            estimate(policy, state, t, y) if policy.has_observer else (state, screen(policy, state, t, y))
        )
        state, now = (state, state.last._replace(x=seen.x)) if first else self._observe(state, seen)
        state = self._act(state, now, seen)
        if state.marked is not None:
            state = state._replace(marked=state.marked + conditions.marks(policy, state))
        holding = conditions.holding(policy, state, seen.flag)
        if (operation := state.operation) is not None:
            operation = operation._replace(
                was_paused=operation.is_paused,
                paused=operation.paused + operation.is_paused,
                conditions=jnp.stack([holding[flag] for flag in Flag]),
            )
        flag = jnp.select([holding[flag] for flag in PRECEDENCE], PRECEDENCE).astype(jnp.int32)
        return state.action.u, state._replace(operation=operation), flag

    def as_seen(self, state: SampledState, now: Observation) -> Observation:
        now = now._replace(t=self._learning_time(state, now.t))
        return self.policy.as_seen(now, state.tracking and state.tracking.target)

    def delivered(self, state: SampledState) -> Input:
        """The mean input of the sample that follows the last command, as far as the actuator is known."""
        if state.pipeline is None:
            return state.action.u
        return compensation.delivery(self.policy.known, state.pipeline).mean

    def _model(self, state: SampledState) -> Float[Array, "n width"]:
        """The best [A B offset] at hand."""
        if state.observer is not None:
            return jnp.column_stack(estimated_model(self.policy.known, state.observer)[:3])
        model = self.policy.servo_model(state.learner)[0]
        return model if state.tracking is None else model.at[:, -1].add(state.tracking.d)

    def _learning_time(self, state: SampledState, t: Float[Array, ""]) -> Float[Array, ""]:
        """It stands still while learning does, so that the exploration's time is not used up."""
        if state.operation is None:
            return t
        return (jnp.round(t / self.sample_time) - state.operation.paused) * self.sample_time

    def _observe(self, state: SampledState, seen: Measurement) -> tuple[SampledState, Observation]:
        """Learn from the interval that has just ended. `last` still holds its start."""
        dt, cost, continues = self.sample_time, self.policy.running_cost, seen.valid & state.unbroken
        if state.operation is not None:
            continues &= ~state.operation.is_paused & ~state.operation.was_paused
        now = Observation(self._time(state), seen.x, state.last.u, state.last.cost)
        start, end = self.as_seen(state, state.last), self.as_seen(state, now)
        total = now.cost + jnp.where(continues, dt * (cost(start._replace(u=end.u)) + cost(end)) / 2, 0)
        line = state.line
        if line is not None:
            line = select(continues, line.advance(), DelayLine.empty(now.pack()))
        learnt, in_window = self._learn(state, end._replace(cost=total), line, continues)
        return state._replace(learner=learnt, in_window=in_window, line=line), now._replace(cost=total)

    def _act(self, state: SampledState, now: Observation, seen: Measurement) -> SampledState:
        """Choose the input for the interval ahead, and open the learner's next window if one is due."""
        policy, valid, line, operation = self.policy, seen.valid, state.line, state.operation
        known, pipeline, learning_time = policy.known, state.pipeline, self._learning_time(state, now.t)
        learns = valid if operation is None else valid & ~operation.is_paused
        exploring = learns if known.exploration is None else learns & known.exploration.is_on(learning_time)
        state, situation = self._situation(state, now.t, seen, exploring)
        state, situation = self._supervised(state, situation, learns)
        situation = self._ahead(state, situation)

        actor, exploration = policy.propose(state.learner, situation, learning_time)
        if state.observer is not None and state.watchdog is not None and state.tracking is None:
            actor += against_offset(known, state.observer)
        if operation is not None:
            offset, handover = eased(known, operation.handover, actor + exploration)
            actor, operation = actor + offset, operation._replace(handover=handover)
        action, of_filter = policy.guard(state.learner, state.stages["safety"], situation, actor, exploration)
        if (flowing := policy.filter_rate(state.stages["safety"], situation, action.u)) is not None:
            moved = jax.tree.map(lambda leaf, rate: leaf + self.sample_time * rate, of_filter, flowing)
            of_filter = select(valid, moved, of_filter)
        if state.observer is None:
            # With no measurement the safeguard's term, which is meant for one sample, must not be repeated.
            blind = Action(policy.saturate(action.actor), action.actor, 0 * action.safety, action.exploration)
            action = select(seen.flag == Flag.NOT_FINITE, blind, action)
        if pipeline is not None:
            action = action._replace(u=compensation.within_rate_limit(known, pipeline, action.u))
            pipeline = compensation.commanded(known, pipeline, situation.x, action.u)
        state = state._replace(action=action, pipeline=pipeline, operation=operation)

        now = now._replace(u=self.delivered(state))
        last, now = select(valid, now, state.last), self.as_seen(state, now)
        begun = policy.learner.begin(known, state.learner, now)
        learnt = select(learns & (state.in_window == 0), begun, state.learner)
        if line is not None:
            line = line.store(now.pack(), self._lag())
        rate = policy.weight_rate(learnt, now, self.recall(line, now))
        return state._replace(
            samples=state.samples + 1,
            learner=learnt,
            last=last,
            rate=rate,
            unbroken=valid,
            line=line,
            stages={"safety": of_filter},
        )

    def _situation(
        self, state: SampledState, t: Array, seen: Measurement, exploring: Array
    ) -> tuple[SampledState, Situation]:
        policy, dt, last, x = self.policy, self.sample_time, state.last, seen.x
        model, is_contradicted = None, False
        if state.observer is None:
            # The last interval shows the plant's own drift, with no model.
            B = policy.steering_at(state.learner, t, x).B
            coasting = x + jnp.where(seen.valid & state.unbroken, x - last.x - dt * dot(B, last.u), 0)
        else:
            is_contradicted = state.observer.standing.is_contradicted
            model = estimated_model(policy.known, state.observer)
            if policy.known.rig.proves and has_few_sensors(policy.known):
                model = model._replace(hidden=state_within_prior(policy.known, state.observer))
            coasting = x + dt * (dot(model.A, x) + model.offset)  # an estimate's own jumps are no drift
            exploring &= ~is_contradicted
        now = policy.situation(state.learner, t, exploring, x)
        belief = now.belief._replace(model=model, is_contradicted=is_contradicted)
        now = now._replace(hold=ZeroOrderHold(dt, coasting), belief=belief, reading=seen.reading)
        if state.tracking is None:
            return state, now
        tracking = self._track(state, state.tracking, model, t, seen)
        return state._replace(tracking=tracking), policy.towards(now, tracking.target, tracking.servo.model)

    def _supervised(
        self, state: SampledState, now: Situation, learns: Array
    ) -> tuple[SampledState, Situation]:
        known, learner = self.policy.known, self.policy.learner
        if state.watchdog is None or not isinstance(learner, AbstractModelLearner):
            return state, now
        target = 0 * now.x if now.target is None else now.target.x
        is_sure = learner.explains_data(known, state.learner)
        later = supervised(known, state.watchdog, now.x, target, now.belief.gain, is_sure=is_sure)
        state = state._replace(watchdog=select(learns, later, state.watchdog))
        return state, now._replace(belief=now.belief._replace(gain=self.gain(state)))

    def _ahead(self, state: SampledState, now: Situation) -> Situation:
        """As it will be when the input acts."""
        known, told = self.policy.known, self.policy.known.rig.actuator
        if state.pipeline is None or told is None or now.hold is None:
            return now
        model, steady = self._model(state), 0 * state.action.u if now.target is None else now.target.u
        z, lead = compensation.lead_state(known, state.pipeline, model, now.x, steady)
        coasting = now.hold.coasting + z - now.x + self.sample_time * dot(model[:, : len(z)], z - now.x)
        t = now.t + smallest(told.delay.middle + told.lag.middle, 0)
        return now._replace(t=t, x=z, hold=now.hold._replace(coasting=coasting), lead=lead)

    def _track(
        self, state: SampledState, old: Tracking, model: Model | None, t: Array, seen: Measurement
    ) -> Tracking:
        """The target for this sample. An observer estimates the offset itself, so d then stays zero."""
        known, servo, last = self.policy.known, self.policy.servo, state.last
        assert servo is not None and old.servo.per_hold is not None
        if model is None:
            missed = dot(old.servo.per_hold, seen.x - last.x) - servo.predicted_rate(
                old.servo, last.x, last.u
            )
            step = jnp.where(
                seen.valid & state.unbroken, -jnp.expm1(-servo.reference.rate * self.sample_time), 0
            )
            now, changed = servo.refresh(known, old.servo, *self.policy.servo_model(state.learner))
            d = jnp.where(changed, 0, old.d + step * (missed - old.d))
        else:
            now, d = servo.init(known, jnp.column_stack(model[:3]), jnp.array(True)), old.d
        r, active = servo.set_point(reaches(t, servo.reference.times))
        target, share = servo.target(
            known, now, d, jnp.where(old.is_given, old.given, r), active | old.is_given
        )
        return old._replace(servo=now, d=d, target=target, share=share)

    def recall(self, line: DelayLine | None, now: Observation) -> Observation | None:
        """The observation one delay ago; until there is one, `now`."""
        if line is None:
            return None
        record, ready = line.read(now.pack(), self._lag())
        return select(ready, now.unpack(record, now.t - self._lag() * self.sample_time), now)

    def _lag(self) -> Array:
        assert self.policy.learner.delay is not None
        return self.policy.learner.delay / self.sample_time

    def _time(self, state: SampledState) -> Float[Array, ""]:
        return state.samples.astype(self.sample_time.dtype) * self.sample_time

    def _learn(
        self, state: SampledState, now: Observation, line: DelayLine | None, continues: Array
    ) -> tuple[LearnerState, Array]:
        """Integrate the weights over the last interval by Heun's method, and update at a window's end."""
        known, learner, dt = self.policy.known, self.policy.learner, self.sample_time
        before = state.learner
        guess = before._replace(weights=jax.tree.map(lambda w, a: w + dt * a, before.weights, state.rate))
        rate = self.policy.weight_rate(guess, now, self._recall_before(line, now))
        weights = jax.tree.map(lambda w, a, b: w + dt * (a + b) / 2, before.weights, state.rate, rate)
        learnt = select(continues, before._replace(weights=weights), before)
        in_window = jnp.where(continues, state.in_window + 1, 0)
        if learner.period is None:
            return learnt, in_window
        period = eqxi.nondifferentiable(learner.period, msg=_WINDOW_IS_ROUNDED)
        length = whole_samples(period, dt)
        if (lead := learner.first_periods) is not None:
            short = whole_samples(lead[0], dt)
            samples = state.samples if state.operation is None else state.samples - state.operation.paused
            length = jnp.where(samples <= lead[1] * short, short, length)
        due = in_window >= length
        elapsed = jnp.maximum(in_window, 1).astype(dt.dtype) * dt

        def update(learnt: LearnerState) -> LearnerState:
            informed = (
                learnt
                if state.observer is None
                else learner.take_estimate(learnt, estimated_model(known, state.observer))
            )
            return learner.update(known, informed, now, elapsed)

        return update_when(due, update, learnt, costly=True), jnp.where(due, 0, in_window)

    def _recall_before(self, line: DelayLine | None, now: Observation) -> Observation | None:
        """`recall`, with the input that was held up to that time: `now` has not had its new one either."""
        past = self.recall(line, now)
        if line is None or past is None:
            return None
        record, ready = line.read(now.pack(), self._lag() + 1)
        return select(ready, past._replace(u=now.unpack(record, now.t).u), now)
