"""The sampled controller. A sampled simulation and a user's own loop run this same step."""

import enum
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from sqjax._control import compensation
from sqjax._control.causes import Cause
from sqjax._control.delay_line import DelayLine
from sqjax._control.filters.base import tells_of_proof
from sqjax._control.handover import Handover, eased
from sqjax._control.known import Observation, is_allowed_for
from sqjax._control.learners.base import LearnerState
from sqjax._control.observer import (
    ObserverState,
    against_offset,
    estimated_model,
    estimated_state,
    observe,
    start_observer,
    state_within_prior,
)
from sqjax._control.policy import Action, Policy
from sqjax._control.servo import ServoState
from sqjax._control.situation import Input, Model, SensorData, Situation, Target, ZeroOrderHold
from sqjax._control.stuck import Watch, watched
from sqjax._control.unknowns import scaled_sensors
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, highest, resolution, select, smallest, solve
from sqjax._numerics.ties import reaches, whole_samples
from sqjax._xla.branching import update_when

# A measurement this many times its size counts as not finite. A simulated run has diverged before then.
_IMPLAUSIBLE = 1e9
# An observer takes a measurement that puts the state this many times as far out as the boundary for a fault:
# a guarded state does not get there in one sample. Once that has lasted for tau, it is believed.
_WILD = 2.0
_WINDOW_IS_ROUNDED = (
    "learner.window has no gradient under simulation.sample_time: it is rounded to whole samples"
)


class Flag(enum.IntEnum):
    """What a step made of its measurement."""

    OK = 0
    OUTSIDE = 1
    NOT_FINITE = 2
    HELD_BACK = 3
    UNPROVEN = 4
    STUCK = 5
    CONTRADICTED = 6


# Of the conditions that hold together, a step's flag is the first.
PRECEDENCE = (
    Flag.NOT_FINITE,
    Flag.OUTSIDE,
    Flag.STUCK,
    Flag.UNPROVEN,
    Flag.HELD_BACK,
    Flag.CONTRADICTED,
    Flag.OK,
)


class Tracking(NamedTuple):
    """The way to a set point."""

    servo: ServoState
    d: Float[Array, " n"]  # the disturbance observer's estimate
    given: Float[Array, " outputs"]  # a set point from the user's loop, which replaces the scenario's
    is_given: Bool[Array, ""]
    target: Target
    share: Float[Array, ""]  # of the way to the set point that the limits allow


class Operation(NamedTuple):
    """What only a controller on a rig has."""

    is_frozen: Bool[Array, ""]
    was_paused: Bool[Array, ""]  # whether the last step did not learn
    paused: Int[Array, ""]  # the samples by which the learner's clock is behind
    handover: Handover
    watch: Watch
    conditions: Bool[Array, " flags"]  # that held at the last step

    @property
    def is_paused(self) -> Bool[Array, ""]:
        return self.is_frozen | jnp.any(self.watch.is_stuck)


class SampledState(NamedTuple):
    samples: Int[Array, ""]
    learner: LearnerState
    last: Observation  # the latest valid measurement, and the input that followed it
    action: Action
    rate: PyTree  # of the learner's weights, just after `last`
    unbroken: Bool[Array, ""]  # whether `last` is the sample before this one
    in_window: Int[Array, ""]
    line: DelayLine | None
    stages: dict[str, PyTree]  # the filter's state, under the name that saved controllers give it
    observer: ObserverState | None
    tracking: Tracking | None
    marked: Int[Array, " 2"] | None  # the samples so far for which each of `SampledLaw.marks` held
    pipeline: compensation.Pipeline | None = None
    operation: Operation | None = None


class Measurement(NamedTuple):
    """A measurement, screened."""

    x: Float[Array, " n"]  # the state to act on
    flag: Int[Array, ""]
    valid: Bool[Array, ""]  # whether to learn from it
    reading: SensorData | None = None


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
        tracking = None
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
        )

    def gain(self, state: SampledState) -> Float[Array, "m n"]:
        """K in u = -Kx, as learnt so far."""
        return self.policy.learner.gain(self.policy.known, state.learner)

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
        y = jnp.asarray(y, self.sample_time.dtype)
        if y.shape != (wanted := (len(scaled_sensors(self.policy.known).C),)):
            raise InputError(f"the measurement must have shape {wanted}, not {y.shape}")
        if state.operation is not None:
            watch = watched(
                self.policy.known, state.operation.watch, self._model(state), y, self.delivered(state)
            )
            state = state._replace(operation=state.operation._replace(watch=watch))
        state, seen = (
            self._estimate(state, y) if self.policy.has_observer else (state, self._screen(y, state))
        )
        state, now = (state, state.last._replace(x=seen.x)) if first else self._observe(state, seen)
        state = self._act(state, now, seen)
        if state.marked is not None:
            state = state._replace(marked=state.marked + self.marks(state))
        holding = self._conditions(state, seen)
        if (operation := state.operation) is not None:
            operation = operation._replace(
                was_paused=operation.is_paused,
                paused=operation.paused + operation.is_paused,
                conditions=jnp.stack([holding[flag] for flag in Flag]),
            )
        flag = jnp.select([holding[flag] for flag in PRECEDENCE], PRECEDENCE).astype(jnp.int32)
        return state.action.u, state._replace(operation=operation), flag

    def marks(self, state: SampledState) -> Bool[Array, " 2"]:
        """`Policy.marks`. There is no proof either if one of its premises is known to be false."""
        marks = self.policy.marks(state.action, state.stages["safety"])
        if not tells_of_proof(self.policy.safety):
            return marks
        return marks | jnp.stack([False, self.false_premise(state) != Cause.NONE])

    def false_premise(self, state: SampledState) -> Int[Array, ""]:
        """A `Cause`."""
        policy = self.policy
        with_actuator = policy.safety is not None and policy.safety.allows_for_actuator
        false = {
            Cause.STUCK: _is_stuck(state),
            Cause.HARDWARE: ~is_allowed_for(policy.known, with_actuator=with_actuator),
            Cause.CONTRADICTED: self.is_contradicted(state),
        }
        return jnp.select(list(false.values()), list(false), Cause.NONE).astype(jnp.int32)

    def is_contradicted(self, state: SampledState) -> Bool[Array, ""]:
        if state.observer is not None:
            return state.observer.standing.is_contradicted
        return jnp.asarray(self.policy.learner.is_contradicted(self.policy.known, state.learner))

    def as_seen(self, state: SampledState, now: Observation) -> Observation:
        now = now._replace(t=self._learning_time(state, now.t))
        return self.policy.as_seen(now, state.tracking and state.tracking.target)

    def delivered(self, state: SampledState) -> Input:
        """The mean input of the sample that follows the last command, as far as the actuator is known."""
        if state.pipeline is None:
            return state.action.u
        return compensation.delivery(self.policy.known, state.pipeline).mean

    def _conditions(self, state: SampledState, seen: Measurement) -> dict[Flag, Bool[Array, ""]]:
        no = jnp.array(False)
        holding = {
            Flag.OUTSIDE: seen.flag == Flag.OUTSIDE,
            Flag.NOT_FINITE: seen.flag == Flag.NOT_FINITE,
            Flag.HELD_BACK: no if state.tracking is None else state.tracking.share < 1,
            Flag.UNPROVEN: no if state.marked is None else self.marks(state)[1],
            Flag.STUCK: _is_stuck(state),
            Flag.CONTRADICTED: self.is_contradicted(state),
        }
        return holding | {Flag.OK: ~jnp.any(jnp.stack(list(holding.values())))}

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

    def _estimate(self, state: SampledState, y: Array) -> tuple[SampledState, Measurement]:
        """The observer's state. For a measurement that is not finite or is wild, its prediction stands in."""
        known, safe_set, t = self.policy.known, self.policy.known.rig.safe_set, self._time(state)
        assert state.observer is not None
        sizes = known.rig.size if known.rig.C is None else jnp.abs(known.rig.C) @ known.rig.size
        finite = jnp.all(jnp.abs(y) < _IMPLAUSIBLE * sizes)
        y = jnp.where(finite, y, 0)
        predicted, updated = observe(
            known,
            state.observer,
            self.delivered(state),
            y,
            first=state.samples == 0,
            delivery=state.pipeline and compensation.delivery(known, state.pipeline),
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
            valid &= ~(self.policy.is_guarded & is_sudden & (jnp.minimum(gauge, alone) > _WILD))
        observer = select(valid, updated, predicted)
        flag = jnp.select([~finite, gauge >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
        seen = Measurement(
            estimated_state(known, observer), flag, valid, SensorData(y, valid, state.action.u)
        )
        return state._replace(observer=observer), seen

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
        policy, dt, last, (x, flag, valid, reading) = self.policy, self.sample_time, state.last, seen
        known, learner, line = policy.known, policy.learner, state.line
        # The last interval shows the plant's own drift, with no model.
        B = policy.steering_at(state.learner, now.t, x).B
        coasting = x + jnp.where(valid & state.unbroken, x - last.x - dt * dot(B, last.u), 0)
        learning_time, operation, pipeline = (
            self._learning_time(state, now.t),
            state.operation,
            state.pipeline,
        )
        learns = valid if operation is None else valid & ~operation.is_paused
        exploring = learns if known.exploration is None else learns & known.exploration.is_on(learning_time)
        if state.observer is not None:
            exploring &= ~state.observer.standing.is_contradicted
        model = state.observer and estimated_model(known, state.observer)
        if state.observer is not None and model is not None:
            model = model._replace(x_within_prior=state_within_prior(known, state.observer))
            coasting = x + dt * (dot(model.A, x) + model.offset)  # an estimate's own jumps are no drift
        situation = policy.situation(state.learner, now.t, exploring, x)
        situation = situation._replace(
            hold=ZeroOrderHold(dt, coasting), belief=situation.belief._replace(model=model), reading=reading
        )
        if state.tracking is not None:
            tracking = self._track(state, state.tracking, model, now.t, seen)
            state, situation = (
                state._replace(tracking=tracking),
                policy.towards(situation, tracking.target, tracking.servo.model),
            )
        situation = self._ahead(state, situation)
        actor, exploration = policy.propose(state.learner, situation, learning_time)
        if state.observer is not None and model is not None and state.tracking is None:
            actor += against_offset(known, state.observer, model)
        if operation is not None:
            offset, handover = eased(known, operation.handover, actor + exploration)
            actor, operation = actor + offset, operation._replace(handover=handover)
        action, of_filter = policy.guard(state.learner, state.stages["safety"], situation, actor, exploration)
        if (flowing := policy.filter_rate(state.stages["safety"], situation, action.u)) is not None:
            moved = jax.tree.map(lambda leaf, rate: leaf + dt * rate, of_filter, flowing)
            of_filter = select(valid, moved, of_filter)
        if state.observer is None:
            # With no measurement the safeguard's term, which is meant for one sample, must not be repeated.
            blind = Action(policy.saturate(action.actor), action.actor, 0 * action.safety, action.exploration)
            action = select(flag == Flag.NOT_FINITE, blind, action)

        if pipeline is not None:
            action = action._replace(u=compensation.within_rate_limit(known, pipeline, action.u))
            pipeline = compensation.commanded(known, pipeline, situation.x, action.u)
        state = state._replace(action=action, pipeline=pipeline, operation=operation)

        now = now._replace(u=self.delivered(state))
        last, now = select(valid, now, last), self.as_seen(state, now)
        learnt = select(
            learns & (state.in_window == 0), learner.begin(known, state.learner, now), state.learner
        )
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

    def _screen(self, measured: Array, state: SampledState) -> Measurement:
        fallback = state.last.x
        finite = jnp.all(jnp.abs(measured) < _IMPLAUSIBLE * self.policy.known.rig.size)
        x = jnp.where(finite, measured, fallback)
        if (safe_set := self.policy.known.rig.safe_set) is None:
            return Measurement(x, jnp.where(finite, Flag.OK, Flag.NOT_FINITE).astype(jnp.int32), finite)
        reach = highest(safe_set.at(self._time(state)).quadratic_forms(x))
        flag = jnp.select([~finite, reach >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
        stray = self.policy.is_guarded & (reach >= 1)
        if not safe_set.is_convex:  # it has no one way back
            return Measurement(x, flag, finite & ~stray)
        # Acting as if on the boundary bounds the input, however wild the measurement. A box with a free side
        # has boundary points at any distance, so it is the guarded set's boundary that counts.
        if self.policy.region is not None:
            reach = jnp.maximum(reach, highest(self.policy.region.quadratic_forms(x)))
        return Measurement(x * (1 / jnp.sqrt(jnp.where(stray, reach, 1))), flag, finite & ~stray)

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


def _is_stuck(state: SampledState) -> Bool[Array, ""]:
    return jnp.array(False) if state.operation is None else jnp.any(state.operation.watch.is_stuck)
