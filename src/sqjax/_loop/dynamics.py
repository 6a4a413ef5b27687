"""The closed loop as a system for the integrator, under continuous or sampled control."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from sqjax._control.known import Observation
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.fixed import LQR
from sqjax._control.policy import Action, Policy
from sqjax._control.sampled import SampledLaw
from sqjax._engine.system import AbstractSystem, Accuracy, Flow, Passed, Schedule, Signals
from sqjax._loop.closed_loop import ClosedLoop, policy_of
from sqjax._numerics.algebra import select

_NOISE_STREAM, _DISTURBANCE_STREAM = 0, 1


class Integrals(NamedTuple):
    cost: Float[Array, ""]
    weights: PyTree


class Held(NamedTuple):
    control: Any  # the learner's memory, or the sampled controller's state
    drawn: Array | None  # the random disturbance


class View(NamedTuple):
    """The loop at one time."""

    learner: LearnerState
    action: Action
    now: Observation
    past: Observation | None


class AbstractDynamics(AbstractSystem):
    """The plant's side of the loop. It alone holds the plant."""

    loop: ClosedLoop
    policy: Policy
    policy_after_change: Policy | None  # the yardstick's, which is told of the change

    @abc.abstractmethod
    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View: ...

    @abc.abstractmethod
    def learner_state(self, flow: Flow, held: Held) -> LearnerState: ...

    @property
    def stops_at_exit(self) -> Array:
        return self.policy.is_guarded

    def policy_at(self, passed: Passed) -> Policy:
        if self.policy_after_change is None:
            return self.policy
        return select(passed["change"], self.policy_after_change, self.policy)

    def watch(self, t: Array, passed: Passed, flow: Flow, held: Held) -> Signals:
        view, safe_set = self.view(t, passed, flow, held, None), self.loop.safe_set
        exits = -jnp.ones(1) if safe_set is None else safe_set.levels(flow.x) - 1
        record = None if self.schedule.delay is None else view.now.pack()
        return Signals(exits, view.action.u, self.policy.overload(view.action), record)

    def snapshot(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> PyTree:
        view, policy = self.view(t, passed, flow, held, past), self.policy_at(passed)
        return {
            "x": flow.x,
            "cost": flow.rest.cost,
            "action": view.action,
            "gain": policy.learner.gain(policy.known, view.learner),
            "learner": policy.learner.series(policy.known, view.learner, view.now, view.past),
        }

    def _plant_schedule(self) -> Schedule:
        loop, stops, periods = self.loop, {}, {}
        if loop.plant.change is not None:
            stops["change"] = loop.plant.change.time
        if (start := getattr(loop.disturbance, "start", None)) is not None:
            stops["disturbance"] = start
        if (hold := getattr(loop.disturbance, "hold", None)) is not None:
            periods["disturbance"] = hold
        return Schedule(loop.simulation.duration, stops, periods, None)

    def _accuracy(self, weights: PyTree) -> Accuracy:
        simulation, known = self.loop.simulation, self.policy.known
        cost = jnp.sum(jnp.abs(jnp.diag(known.cost.M)) * known.scale**2)
        units = Flow(
            known.scale, Integrals(jnp.where(cost > 0, cost, 1), jax.tree.map(lambda _: 1.0, weights))
        )
        floor = self.policy.learner.weight_scale
        floors = Flow(jnp.zeros(()), Integrals(jnp.zeros(()), jax.tree.map(lambda _: floor, weights)))
        units, floors = jax.tree.map(jnp.asarray, (units, floors))
        return Accuracy(simulation.rtol, simulation.atol, units, floors, simulation.max_steps)

    def _plant_rate(self, t: Array, passed: Passed, x: Array, u: Array, held: Held) -> Array:
        rate, disturbance = self.loop.plant.rate(t, x, u, passed.get("change", False)), self.loop.disturbance
        if disturbance is None:
            return rate
        started = passed.get("disturbance", jnp.array(True))
        return rate + disturbance.amplitude * disturbance.shape(t, started, held.drawn)

    def _key(self, stream: int, count: Array) -> PRNGKeyArray:
        seed = self.loop.simulation.seed.astype(jnp.uint32)
        key = jax.random.wrap_key_data(jnp.stack([seed, jnp.uint32(stream)]), impl="threefry2x32")
        return jax.random.fold_in(key, count)

    def _draw(self, count: Array) -> Array | None:
        if self.loop.disturbance is None:
            return None
        with jax.threefry_partitionable(True):  # the other setting draws other numbers from a seed
            return self.loop.disturbance.draw(self._key(_DISTURBANCE_STREAM, count), len(self.loop.plant.x0))


class ContinuousDynamics(AbstractDynamics):
    """The learner's weights are integrated with the plant."""

    @property
    def schedule(self) -> Schedule:
        duration, stops, periods, _ = self._plant_schedule()
        learner, exploration = self.policy.learner, self.loop.exploration
        if exploration is not None:
            stops["exploration"] = exploration.until
        if learner.delay is not None:
            # The jumps in the past come back one delay later.
            stops["first window"] = learner.delay
            if exploration is not None:
                stops["echo"] = exploration.until + learner.delay
        if learner.period is not None:
            periods["learner"] = learner.period
        return Schedule(duration, stops, periods, learner.delay)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy(jax.eval_shape(lambda: self.policy.learner.init(self.policy.known).weights))

    def learner_state(self, flow: Flow, held: Held) -> LearnerState:
        return LearnerState(flow.rest.weights, held.control)

    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View:
        state = self.learner_state(flow, held)
        policy, exploring = self.policy_at(passed), ~passed.get("exploration", jnp.array(True))
        action, _ = policy.act(state, policy.init(), t, exploring, flow.x)
        now, delay = Observation(t, flow.x, action.u, flow.rest.cost), self.policy.learner.delay
        if past is None or delay is None:
            return View(state, action, now, None)
        return View(state, action, now, select(passed["first window"], now.unpack(past, t - delay), now))

    def start(self, passed: Passed) -> tuple[Flow, Held]:
        state, zero = self.policy.learner.init(self.policy.known), jnp.zeros(())
        flow = Flow(self.loop.plant.x0, Integrals(zero, None))
        return self._begin(zero, passed, flow, Held(None, self._draw(jnp.int32(0))), state)

    def field(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> Flow:
        view, policy = self.view(t, passed, flow, held, past), self.policy
        weights = policy.learner.rate(policy.known, view.learner, view.now, view.past)
        rate = self._plant_rate(t, passed, flow.x, view.action.u, held)
        return Flow(rate, Integrals(self.loop.cost(flow.x, view.action.u), weights))

    def tick(
        self, name: str, count: Array, t: Array, passed: Passed, flow: Flow, held: Held
    ) -> tuple[Flow, Held]:
        if name == "disturbance":
            return flow, held._replace(drawn=self._draw(count))
        view, learner = self.view(t, passed, flow, held, None), self.policy.learner
        assert learner.period is not None
        state = learner.update(self.policy.known, view.learner, view.now, learner.period)
        return self._begin(t, passed, flow, held, state)

    def _begin(
        self, t: Array, passed: Passed, flow: Flow, held: Held, state: LearnerState
    ) -> tuple[Flow, Held]:
        def install(state: LearnerState) -> tuple[Flow, Held]:
            return Flow(flow.x, Integrals(flow.rest.cost, state.weights)), held._replace(control=state.memory)

        now = self.view(t, passed, *install(state), None).now
        return install(self.policy.learner.begin(self.policy.known, state, now))


class SampledDynamics(AbstractDynamics):
    """The plant flows under a held input, and the controller steps at each sample."""

    @property
    def schedule(self) -> Schedule:
        schedule = self._plant_schedule()
        return schedule._replace(
            periods={**schedule.periods, "sample": self._controller(self.policy).sample_time}
        )

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy(None)

    def learner_state(self, flow: Flow, held: Held) -> LearnerState:
        return held.control.learner

    def view(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> View:
        state = held.control
        return View(
            state.learner,
            state.action,
            state.last,
            self._controller(self.policy).recall(state.line, state.last),
        )

    def start(self, passed: Passed) -> tuple[Flow, Held]:
        zero, count = jnp.zeros(()), jnp.int32(0)
        held = Held(self._controller(self.policy).init(), self._draw(count))
        return self.tick("sample", count, zero, passed, Flow(self.loop.plant.x0, Integrals(zero, None)), held)

    def field(self, t: Array, passed: Passed, flow: Flow, held: Held, past: Array | None) -> Flow:
        u = held.control.action.u
        return Flow(self._plant_rate(t, passed, flow.x, u, held), Integrals(self.loop.cost(flow.x, u), None))

    def tick(
        self, name: str, count: Array, t: Array, passed: Passed, flow: Flow, held: Held
    ) -> tuple[Flow, Held]:
        if name == "disturbance":
            return flow, held._replace(drawn=self._draw(count))
        measured = flow.x
        if self.loop.noise is not None:
            with jax.threefry_partitionable(True):
                drawn = jax.random.normal(self._key(_NOISE_STREAM, count), measured.shape)
            measured += self.loop.noise * drawn
        return flow, held._replace(
            control=self._controller(self.policy_at(passed)).step(held.control, measured)[1]
        )

    def _controller(self, policy: Policy) -> SampledLaw:
        assert self.loop.simulation.sample_time is not None
        return SampledLaw(policy, self.loop.simulation.sample_time)


def make_dynamics(loop: ClosedLoop) -> AbstractDynamics:
    told = isinstance(loop.learner, LQR) and loop.plant.change is not None
    kind = ContinuousDynamics if loop.simulation.sample_time is None else SampledDynamics
    return kind(loop, policy_of(loop), policy_of(loop, changed=True) if told else None)
