"""The closed loop as a system for the integrator, under continuous or sampled control."""

import abc
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from sqjax._control import conditions
from sqjax._control.filters.base import has_flowing_state, tells_of_proof
from sqjax._control.known import Observation, has_guess
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.fixed import LQR
from sqjax._control.policy import Action, Policy
from sqjax._control.sampled import SampledLaw
from sqjax._control.servo import ServoState
from sqjax._control.situation import Situation, Target
from sqjax._engine.exact import make_propagator
from sqjax._engine.system import (
    FROM_ZERO,
    AbstractSystem,
    Accuracy,
    Boundary,
    Flow,
    Passed,
    Propagator,
    Schedule,
    Signals,
    largest,
)
from sqjax._engine.tally import Tally
from sqjax._loop import hardware
from sqjax._loop.closed_loop import ClosedLoop, centred_plant
from sqjax._loop.goals import Goals, true_goals
from sqjax._loop.knowledge import policy_of
from sqjax._nonlinear.filippov import Contacts, SignedRate, change_sides, overshoots, sliding_rate
from sqjax._nonlinear.signs import count_signs, with_signs
from sqjax._numerics.algebra import quadratic, select
from sqjax._plant.constraints import Constraints
from sqjax._plant.plant import LinearPlant
from sqjax._xla.normal import key_of

_DISTURBANCE_STREAM = 1


class Integrals(NamedTuple):
    cost: Float[Array, ""]
    weights: PyTree
    # The rest is None where it is not needed.
    efforts: Array | None = None  # of u'Ru / 2 for the exploration's term and for the filter's
    seen: Array | None = None  # the cost about the controller's own target
    predicted: Array | None = None  # the state by the servo's model: d = rate (x - predicted)
    safety: PyTree = None  # the filter's state, if that flows
    contacts: Contacts | None = None  # of a plant with dry friction, or other signs of its state


class Held(NamedTuple):
    control: Any  # the learner's memory, or the sampled controller's state
    drawn: Array | None  # the random disturbance
    servo: ServoState | None = None  # under continuous control
    drive: hardware.Drive | None = None


class View(NamedTuple):
    """The loop at one time."""

    learner: LearnerState
    action: Action
    now: Observation
    past: Observation | None
    target: Target | None
    # Under continuous control:
    situation: Situation | None = None
    marks: Bool[Array, " 2"] | None = None  # `Policy.marks`, if the filter tells of its proof


class AbstractDynamics(AbstractSystem):
    """The plant's side of the loop, which alone holds the plant. x is about the operating point."""

    loop: ClosedLoop
    policy: Policy
    policy_after_change: Policy | None  # the yardstick's, which is told of the change
    goals: Goals | None
    itemised: bool = eqx.field(static=True)  # whether the efforts are integrated
    signs: int = eqx.field(static=True)  # of the state, in the plant's rate

    @abc.abstractmethod
    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View: ...

    @abc.abstractmethod
    def learner_state(self, flow: Flow, held: Held) -> LearnerState: ...

    @abc.abstractmethod
    def filter_state(self, flow: Flow, held: Held) -> PyTree: ...

    @property
    def stops_at_exit(self) -> Array:
        return self.policy.is_guarded

    @property
    def boundary(self) -> Boundary | None:
        safe_set = self.policy.known.rig.safe_set
        if not isinstance(safe_set, Constraints):
            return None
        assert safe_set.size is not None
        return Boundary(lambda t, x: safe_set.at(t).exits(x), safe_set.size)

    @property
    def has_surfaces(self) -> bool:
        return self.signs > 0

    def may_be_stiff(self, flow: Flow) -> Flow:
        marks, rest = super().may_be_stiff(flow), flow.rest
        weights = jax.tree.map(lambda _: self.policy.learner.stiff_weights, rest.weights)
        safety = jax.tree.map(lambda _: True, rest.safety)
        return marks._replace(rest=marks.rest._replace(weights=weights, safety=safety))

    def flowing_state(self, flow: Flow, held: Held) -> Array | None:
        """The filter's state as one vector, if it flows."""
        return (
            ravel_pytree(self.filter_state(flow, held))[0] if has_flowing_state(self.policy.safety) else None
        )

    def marked_times(self, held: Held, tally: Tally, end: Array) -> Float[Array, " 2"]:
        """For how long the filter acted, and for how long it had no proof."""
        return jnp.full(2, jnp.nan) if tally.marked_times is None else tally.marked_times

    def gain(self, policy: Policy, flow: Flow, held: Held) -> Float[Array, "m n"]:
        return policy.learner.gain(policy.known, self.learner_state(flow, held))

    def findings(self, policy: Policy, flow: Flow, held: Held) -> dict[str, Array]:
        """What the controller can tell of the run, for its diagnostics."""
        return policy.learner.report(policy.known, self.learner_state(flow, held))

    def policy_at(self, passed: Passed) -> Policy:
        if self.policy_after_change is None:
            return self.policy
        return select(passed["change"], self.policy_after_change, self.policy)

    def begun(self, passed: Passed) -> Bool[Array, " steps"]:
        """Which set points have."""
        assert self.loop.reference is not None
        return jnp.stack([passed[f"set point {step}"] for step in range(len(self.loop.reference.times))])

    def watch(self, t: Array, passed: Passed, flow: Flow, held: Held) -> Signals:
        view, safe_set = self.view(t, passed, flow, held, None), self.policy.known.rig.safe_set
        exits = None if safe_set is None else safe_set.at(t).exits(flow.x)
        point = self.loop.operating_point
        record = None if self.schedule.delay is None else view.now.pack()
        past_surfaces = None
        if (contacts := flow.rest.contacts) is not None:
            g = self._signed_rate(passed, view.action.u, held)(t, flow.x, contacts.sides)[1]
            past_surfaces = overshoots(g, contacts)
        return Signals(
            exits,
            view.action.u if point is None else view.action.u + point.u,
            self.policy.overload(view.action),
            record,
            None if self.boundary is None else flow.x,
            past_surfaces,
            None if view.marks is None else jnp.where(view.marks, 1, -1).astype(t.dtype),
        )

    def switch(self, t: Array, passed: Passed, flow: Flow, held: Held, last_step: Array) -> Flow:
        if flow.rest.contacts is None:
            return flow
        simulation, scale = self.loop.simulation, self.policy.known.scale
        x, contacts = change_sides(
            self._signed_rate(passed, self.view(t, passed, flow, held, None).action.u, held),
            t,
            flow.x,
            flow.rest.contacts,
            tolerance=scale * (simulation.atol + simulation.rtol * largest(flow.x / scale)),
            last_step=last_step,
            duration=simulation.duration,
        )
        return Flow(x, flow.rest._replace(contacts=contacts))

    def snapshot(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> PyTree:
        view, policy = self.view(t, passed, flow, held, past), self.policy_at(passed)
        return {
            "x": flow.x,
            "cost": flow.rest.cost,
            "action": view.action,
            "gain": self.gain(policy, flow, held),
            "learner": policy.learner.series(policy.known, view.learner, view.now, view.past),
            "filter": self.flowing_state(flow, held),
            "delivered": held.drive and hardware.delivered(self.loop, held.drive, t),
        }

    def _plant_schedule(self) -> Schedule:
        loop, stops, periods = self.loop, {}, {}
        if loop.plant.change is not None:
            stops["change"] = loop.plant.change.time
        if (start := getattr(loop.disturbance, "start", None)) is not None:
            stops["disturbance"] = start
        if (hold := getattr(loop.disturbance, "hold", None)) is not None:
            periods["disturbance"] = hold
        if loop.reference is not None:
            stops |= {f"set point {step}": time for step, time in enumerate(loop.reference.times)}
        return Schedule(loop.simulation.duration, stops, periods, None)

    def _first_flow(self) -> Flow:
        x0, point = self.loop.plant.x0, self.loop.operating_point
        return Flow(
            x0 if point is None else x0 - point.x,
            Integrals(
                jnp.zeros(()), None, jnp.zeros(2) if self.itemised else None, contacts=self._no_contacts()
            ),
        )

    def _no_contacts(self) -> Contacts | None:
        return Contacts(jnp.zeros(self.signs), jnp.zeros(self.signs)) if self.signs else None

    def _accuracy(self, weights: PyTree, safety: PyTree = None, *, tracks: bool = False) -> Accuracy:
        simulation, known = self.loop.simulation, self.policy.known
        cost = jnp.sum(jnp.abs(jnp.diag(known.cost.M)) * known.scale**2)
        cost = jnp.where(cost > 0, cost, 1)
        # The efforts are only for advice, and must not change the steps.
        efforts = jnp.array(jnp.inf) if self.itemised else None
        seen, predicted = (cost, known.scale) if tracks else (None, None)
        weights_unit, *others = jax.tree.map(lambda _: 1.0, (weights, safety, self._no_contacts()))
        units = Flow(known.scale, Integrals(cost, weights_unit, efforts, seen, predicted, *others))
        floors = jax.tree.map(lambda _: 0.0, units)
        scales = jax.tree.map(lambda _: self.policy.learner.weight_scale, weights)
        floors = floors._replace(rest=floors.rest._replace(weights=scales))
        units, floors = jax.tree.map(jnp.asarray, (units, floors))
        return Accuracy(simulation.rtol, simulation.atol, units, floors, simulation.max_steps)

    def _costs(self, t: Array, passed: Passed, x: Array, action: Action, weights: PyTree) -> Integrals:
        """The rates of the integrals. Of a term that saturates, only what the input can deliver counts."""
        known, u, efforts = self.policy.known, action.u, None
        if self.goals is not None and known.rig.running_cost is None:
            goal = self.goals.at(self.begun(passed), passed.get("change", False))
            x, u = x - goal[: len(x)], u - goal[len(x) :]
        if self.itemised:
            actor, explored = (
                self.policy.saturate(part) for part in (action.actor, action.actor + action.exploration)
            )
            efforts = jnp.stack(
                [quadratic(known.cost.R, term) / 2 for term in (explored - actor, action.u - explored)]
            )
        return Integrals(known.running_cost(t, x, u), weights, efforts, contacts=self._no_contacts())

    def _plant_rate(self, t: Array, passed: Passed, flow: Flow, u: Array, held: Held) -> Array:
        if flow.rest.contacts is None:
            return self._disturbed_rate(passed, held, t, flow.x, self._delivered(t, u, held))
        return sliding_rate(self._signed_rate(passed, u, held), t, flow.x, flow.rest.contacts)

    def _signed_rate(self, passed: Passed, u: Array, held: Held) -> SignedRate:
        rate = partial(self._disturbed_rate, passed, held)
        return lambda t, x, signs: with_signs(rate, t, x, self._delivered(t, u, held), signs)

    def _delivered(self, t: Array, u: Array, held: Held) -> Array:
        return u if held.drive is None else hardware.delivered(self.loop, held.drive, t)

    def _disturbed_rate(self, passed: Passed, held: Held, t: Array, x: Array, u: Array) -> Array:
        rate, disturbance = (
            centred_plant(self.loop).rate(t, x, u, passed.get("change", False)),
            self.loop.disturbance,
        )
        if disturbance is None:
            return rate
        started = passed.get("disturbance", jnp.array(True))
        return rate + disturbance.amplitude * disturbance.shape(t, started, held.drawn)

    def _draw(self, count: Array) -> Array | None:
        if self.loop.disturbance is None:
            return None
        key = key_of(self.loop.simulation.seed.astype(jnp.uint32), _DISTURBANCE_STREAM, count)
        with jax.threefry_partitionable(True):  # the other setting draws other numbers from a seed
            return self.loop.disturbance.draw(key, len(self.loop.plant.x0))


class ContinuousDynamics(AbstractDynamics):
    """The learner's weights are integrated with the plant."""

    @property
    def schedule(self) -> Schedule:
        duration, stops, periods, *_ = self._plant_schedule()
        learner, exploration, lead = (
            self.policy.learner,
            self.loop.exploration,
            self.policy.learner.first_periods,
        )
        if exploration is not None:
            stops["exploration"] = exploration.until
        if learner.delay is not None:
            # The jumps in the past come back one delay later.
            stops["first window"] = learner.delay
            if exploration is not None:
                stops["echo"] = exploration.until + learner.delay
        if learner.period is not None:
            periods["learner"] = learner.period
        return Schedule(duration, stops, periods, learner.delay, lead and {"learner": lead})

    @property
    def accuracy(self) -> Accuracy:
        weights = jax.eval_shape(lambda: self.policy.learner.init(self.policy.known).weights)
        return self._accuracy(
            weights, jax.eval_shape(self._first_filter_state), tracks=self.policy.servo is not None
        )

    def learner_state(self, flow: Flow, held: Held) -> LearnerState:
        return LearnerState(flow.rest.weights, held.control)

    def filter_state(self, flow: Flow, held: Held) -> PyTree:
        return self.policy.init() if flow.rest.safety is None else flow.rest.safety

    def _first_filter_state(self) -> PyTree:
        return _as_floats(self.policy.init()) if has_flowing_state(self.policy.safety) else None

    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View:
        state = self.learner_state(flow, held)
        policy, exploring = self.policy_at(passed), ~passed.get("exploration", jnp.array(True))
        situation, cost, target = policy.situation(state, t, exploring, flow.x), flow.rest.cost, None
        if policy.servo is not None and held.servo is not None:
            d = policy.servo.reference.rate * (flow.x - flow.rest.predicted)
            target, _ = policy.servo.target(
                policy.known, held.servo, d, *policy.servo.set_point(self.begun(passed))
            )
            situation, cost = policy.towards(situation, target, held.servo.model), flow.rest.seen
        action, of_filter = policy.act(state, self.filter_state(flow, held), situation)
        now, delay = policy.as_seen(Observation(t, flow.x, action.u, cost), target), self.policy.learner.delay
        before = None
        if past is not None and delay is not None:
            before = select(passed["first window"], now.unpack(past, t - delay), now)
        marks = policy.marks(action, of_filter) if tells_of_proof(policy.safety) else None
        return View(state, action, now, before, target, situation, marks)

    def start(self, passed: Passed) -> tuple[Flow, Held]:
        policy, flow, held = self.policy, self._first_flow(), Held(None, self._draw(jnp.int32(0)))
        state, zero = policy.learner.init(policy.known), jnp.zeros(())
        state = state._replace(weights=_as_floats(state.weights))
        flow = flow._replace(rest=flow.rest._replace(safety=self._first_filter_state()))
        if policy.servo is not None:
            flow = flow._replace(rest=flow.rest._replace(seen=zero, predicted=flow.x))
            held = held._replace(servo=policy.servo.init(policy.known, *policy.servo_model(state)))
        return self._begin(zero, passed, flow, held, state)

    def field(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> Flow:
        view, policy, x = self.view(t, passed, flow, held, past), self.policy, flow.x
        u, weights = view.action.u, policy.weight_rate(view.learner, view.now, view.past)
        rest = self._costs(t, passed, x, view.action, weights)
        if flow.rest.safety is not None and view.situation is not None:
            rest = rest._replace(safety=policy.filter_rate(flow.rest.safety, view.situation, u))
        if policy.servo is not None and held.servo is not None and view.target is not None:
            d = policy.servo.reference.rate * (x - flow.rest.predicted)
            seen = policy.known.cost(x - view.target.x, u - view.target.u)
            rest = rest._replace(seen=seen, predicted=policy.servo.predicted_rate(held.servo, x, u) + d)
        return Flow(self._plant_rate(t, passed, flow, u, held), rest)

    def tick(
        self, name: str, count: Array, t: Array, passed: Passed, flow: Flow, held: Held
    ) -> tuple[Flow, Held]:
        if name == "disturbance":
            return flow, held._replace(drawn=self._draw(count))
        view, policy = self.view(t, passed, flow, held, None), self.policy
        assert policy.learner.period is not None
        elapsed, lead = policy.learner.period, policy.learner.first_periods
        if lead is not None:
            elapsed = jnp.where(count <= lead[1], lead[0], elapsed)
        state = policy.learner.update(policy.known, view.learner, view.now, elapsed)
        if policy.servo is not None and held.servo is not None:
            servo, changed = policy.servo.refresh(policy.known, held.servo, *policy.servo_model(state))
            rest = flow.rest._replace(predicted=jnp.where(changed, flow.x, flow.rest.predicted))
            flow, held = flow._replace(rest=rest), held._replace(servo=servo)
        return self._begin(t, passed, flow, held, state)

    def _begin(
        self, t: Array, passed: Passed, flow: Flow, held: Held, state: LearnerState
    ) -> tuple[Flow, Held]:
        def install(state: LearnerState) -> tuple[Flow, Held]:
            return Flow(flow.x, flow.rest._replace(weights=state.weights)), held._replace(
                control=state.memory
            )

        now = self.view(t, passed, *install(state), None).now
        return install(self.policy.learner.begin(self.policy.known, state, now))


class SampledDynamics(AbstractDynamics):
    """The plant flows under a held input, and the controller steps at each sample."""

    exact: Propagator | None = None

    @property
    def propagator(self) -> Propagator | None:
        return self.exact

    @property
    def schedule(self) -> Schedule:
        schedule, delays = self._plant_schedule(), hardware.arrivals(self.loop)
        periods = dict.fromkeys([self._clock, *delays], self._controller(self.policy).sample_time)
        leads = {name: (delay, jnp.int32(1)) for name, delay in delays.items()}
        return schedule._replace(periods=schedule.periods | periods, leads=leads or None)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy(None)

    def learner_state(self, flow: Flow, held: Held) -> LearnerState:
        return held.control.learner

    def filter_state(self, flow: Flow, held: Held) -> PyTree:
        return held.control.stages["safety"]

    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View:
        state, law = held.control, self._controller(self.policy)
        now, tracking = law.as_seen(state, state.last), state.tracking
        return View(
            state.learner,
            state.action,
            now,
            law.recall(state.line, now),
            tracking and tracking.target,
        )

    def start(self, passed: Passed) -> tuple[Flow, Held]:
        count = jnp.int32(0)
        held = Held(
            self._controller(self.policy).init(), self._draw(count), drive=hardware.start_drive(self.loop)
        )
        if self._clock == FROM_ZERO:
            return self._first_flow(), held
        return self._sample(count, jnp.zeros(()), passed, self._first_flow(), held, first=True)

    def field(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> Flow:
        action = held.control.action
        return Flow(
            self._plant_rate(t, passed, flow, action.u, held), self._costs(t, passed, flow.x, action, None)
        )

    def tick(
        self, name: str, count: Array, t: Array, passed: Passed, flow: Flow, held: Held
    ) -> tuple[Flow, Held]:
        if name == "disturbance":
            return flow, held._replace(drawn=self._draw(count))
        if name.startswith(hardware.ARRIVAL) and held.drive is not None:
            age = held.control.samples - count
            return flow, held._replace(drive=hardware.arrive(self.loop, held.drive, t, name, age))
        return self._sample(count, t, passed, flow, held)

    def _sample(
        self, count: Array, t: Array, passed: Passed, flow: Flow, held: Held, *, first: bool = False
    ) -> tuple[Flow, Held]:
        law, measured = self._controller(self.policy_at(passed)), hardware.reading(self.loop, flow.x, count)
        u, control, _ = law.step(held.control, measured, first=first)
        drive = held.drive and hardware.command(self.loop, held.drive, t, u)
        return flow, held._replace(control=control, drive=drive)

    def marked_times(self, held: Held, tally: Tally, end: Array) -> Float[Array, " 2"]:
        state, law = held.control, self._controller(self.policy)
        if state.marked is None or self.policy.safety is None:
            return super().marked_times(held, tally, end)
        # The run ended within the last sample.
        last = jnp.maximum(end - (state.samples - 1) * law.sample_time, 0)
        marks = conditions.marks(self.policy, state)
        times = (state.marked - marks) * law.sample_time + marks * last
        tells = self.policy.safety.is_proven(state.stages["safety"]) is not None
        return jnp.where(jnp.array([True, tells]), times, jnp.nan)

    def gain(self, policy: Policy, flow: Flow, held: Held) -> Float[Array, "m n"]:
        return self._controller(policy).gain(held.control)

    def findings(self, policy: Policy, flow: Flow, held: Held) -> dict[str, Array]:
        state = held.control
        of_learner = conditions.learner_report(policy, state)
        found = {"unproven_cause": conditions.unproven_cause(policy, state, overall=True)}
        found["contradicted"] = conditions.is_contradicted(policy, state) if has_guess(policy.known) else None
        found["reverted_time"] = state.watchdog and state.watchdog.time_back
        return of_learner | {name: value.astype(float) for name, value in found.items() if value is not None}

    @property
    def _clock(self) -> str:
        """A filter that plans is dear to compile, so even its first sample is taken in the loop."""
        return FROM_ZERO if self.policy.safety is not None and self.policy.safety.needs_model else "sample"

    def _controller(self, policy: Policy) -> SampledLaw:
        assert self.loop.simulation.sample_time is not None
        return SampledLaw(policy, self.loop.simulation.sample_time)


def _as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def make_dynamics(
    loop: ClosedLoop, *, itemised: bool = False, exact: bool = False, sticking: bool = True
) -> AbstractDynamics:
    """`exact` allows steps by the exact hold, which have no slope in the times of events.

    Without `sticking`, a sign in the plant's rate is left to the solver as a plain jump.
    """
    plant, h, policy = loop.plant, loop.simulation.sample_time, policy_of(loop)
    told = isinstance(loop.learner, LQR) and plant.change is not None
    may_jump = not isinstance(plant, LinearPlant)
    signs = count_signs(lambda t, x, u: plant.rate(t, x, u, False), *plant.sizes) if may_jump else 0
    goals = true_goals(loop, policy, has_signs=signs > 0)
    parts = loop, policy, policy_of(loop, changed=True) if told else None, goals, itemised, signs * sticking
    if h is None:
        return ContinuousDynamics(*parts)
    steady = plant.change is None and (loop.disturbance is None or loop.disturbance._steady_between_events)
    steady &= policy.known.rig.running_cost is None  # the exact step has no error control for an integral
    steady &= loop.actuator is None or loop.actuator.lag is None
    if exact and steady and isinstance(plant, LinearPlant):
        return SampledDynamics(*parts, make_propagator(plant.A, h, policy.known.scale))
    return SampledDynamics(*parts)
