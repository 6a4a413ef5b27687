"""The sampled controller. A sampled simulation and a user's own loop run this same step."""

import enum
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from sqjax._control.delay_line import DelayLine
from sqjax._control.known import Observation
from sqjax._control.learners.base import LearnerState
from sqjax._control.policy import Action, Policy, StageStates
from sqjax._control.stage import ZeroOrderHold
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot, highest, select, when

# A measurement this many times its scale counts as not finite. A simulated run has diverged before then.
_IMPLAUSIBLE = 1e9
_WINDOW_IS_ROUNDED = (
    "learner.window has no gradient under simulation.sample_time: it is rounded to whole samples"
)


class Flag(enum.IntEnum):
    """What a step made of its measurement."""

    OK = 0
    OUTSIDE = 1
    NOT_FINITE = 2


class SampledState(NamedTuple):
    samples: Int[Array, ""]
    learner: LearnerState
    last: Observation  # the latest sound measurement, and the input that followed it
    action: Action
    rate: PyTree  # of the learner's weights, just after `last`
    unbroken: Bool[Array, ""]  # whether `last` is the sample before this one
    in_window: Int[Array, ""]
    line: DelayLine | None
    stages: StageStates


class Measurement(NamedTuple):
    """A measurement, screened."""

    x: Float[Array, " n"]  # the state to act on
    flag: Int[Array, ""]
    sound: Bool[Array, ""]  # whether to learn from it


class SampledLaw(eqx.Module):
    """A pure step from a measured state to an input, learning as it goes.

    A measurement that is not finite, or that is outside a guarded set, is flagged, gives a bounded input,
    and is kept from the learner, whose window starts afresh at the next sound one.
    """

    policy: Policy
    sample_time: Float[Array, ""]

    def init(self) -> SampledState:
        """The state before the first measurement."""
        known, learner = self.policy.known, self.policy.learner
        x, u, zero = jnp.zeros(known.B.shape[0]), jnp.zeros(known.B.shape[1]), jnp.zeros(())
        last, state = Observation(zero, x, u, zero), learner.init(known)
        return SampledState(
            samples=jnp.zeros((), int),
            learner=state,
            last=last,
            action=Action(u, u, u, u),
            rate=jax.tree.map(jnp.zeros_like, state.weights),
            unbroken=jnp.array(False),
            in_window=jnp.zeros((), int),
            line=None if learner.delay is None else DelayLine.empty(last.pack()),
            stages=self.policy.init(),
        )

    def gain(self, state: SampledState) -> Float[Array, "m n"]:
        """K in u = -Kx, as learnt so far."""
        return self.policy.learner.gain(self.policy.known, state.learner)

    def step(
        self, state: SampledState, measured: ArrayLike
    ) -> tuple[Float[Array, " m"], SampledState, Int[Array, ""]]:
        """The input to hold until the next sample, the next state, and a `Flag`."""
        seen = self._screen(jnp.asarray(measured, self.sample_time.dtype), state.last.x)
        state = self._act(*self._observe(state, seen), seen)
        return state.action.u, state, seen.flag

    def _observe(self, state: SampledState, seen: Measurement) -> tuple[SampledState, Observation]:
        """Learn from the interval that has just ended. `last` still holds its start."""
        dt, last, cost = self.sample_time, state.last, self.policy.known.cost
        continues = seen.sound & state.unbroken
        spent = jnp.where(continues, dt * (cost(last.x, last.u) + cost(seen.x, last.u)) / 2, 0)
        now = Observation(state.samples.astype(dt.dtype) * dt, seen.x, last.u, last.cost + spent)
        line = state.line
        if line is not None:
            line = select(continues, line.advance(), DelayLine.empty(now.pack()))
        learnt, in_window = self._learn(state, now, line, continues)
        return state._replace(learner=learnt, in_window=in_window, line=line), now

    def _act(self, state: SampledState, now: Observation, seen: Measurement) -> SampledState:
        """Choose the input for the interval ahead, and open the learner's next window if one is due."""
        policy, dt, last, (x, flag, sound) = self.policy, self.sample_time, state.last, seen
        known, learner, line = policy.known, policy.learner, state.line
        # The last interval shows the plant's own drift, with no model.
        coasting = x + jnp.where(sound & state.unbroken, x - last.x - dt * dot(known.B, last.u), 0)
        exploring = sound
        if known.exploration is not None:
            exploring &= now.t * (1 + 4 * jnp.finfo(dt.dtype).eps) < known.exploration.until
        hold = ZeroOrderHold(dt, coasting, policy.input_limit)
        action, stages = policy.act(state.learner, state.stages, now.t, exploring, x, hold)
        # With no measurement the safeguard's term, which is meant for one sample, must not be repeated.
        blind = Action(policy.saturate(action.actor), action.actor, 0 * action.safety, action.exploration)
        action = select(flag == Flag.NOT_FINITE, blind, action)

        now = now._replace(u=action.u)
        learnt = select(
            sound & (state.in_window == 0), learner.begin(known, state.learner, now), state.learner
        )
        if line is not None:
            line = line.store(now.pack(), self._lag())
        rate = learner.rate(known, learnt, now, self.recall(line, now))
        last = select(sound, now, last)
        return SampledState(
            state.samples + 1, learnt, last, action, rate, sound, state.in_window, line, stages
        )

    def recall(self, line: DelayLine | None, now: Observation) -> Observation | None:
        """The observation one delay ago; until there is one, `now`."""
        if line is None:
            return None
        record, ready = line.read(now.pack(), self._lag())
        return select(ready, now.unpack(record, now.t - self._lag() * self.sample_time), now)

    def _lag(self) -> Array:
        assert self.policy.learner.delay is not None
        return self.policy.learner.delay / self.sample_time

    def _screen(self, measured: Array, fallback: Array) -> Measurement:
        if measured.shape != fallback.shape:
            raise InputError(f"the measurement must have shape {fallback.shape}, not {measured.shape}")
        finite = jnp.all(jnp.abs(measured) < _IMPLAUSIBLE * jnp.max(self.policy.known.scale))
        x = jnp.where(finite, measured, fallback)
        if self.policy.safe_set is None:
            return Measurement(x, jnp.where(finite, Flag.OK, Flag.NOT_FINITE).astype(jnp.int32), finite)
        reach = highest(self.policy.safe_set.quadratic_forms(x))
        flag = jnp.select([~finite, reach >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
        stray = self.policy.is_guarded & (reach >= 1)
        # Acting as if on the boundary bounds the input, however wild the measurement. A box with a free side
        # has boundary points at any distance, so it is the guarded set's boundary that counts.
        if self.policy.region is not None:
            reach = jnp.maximum(reach, highest(self.policy.region.quadratic_forms(x)))
        return Measurement(x * jnp.where(stray, reach, 1) ** -0.5, flag, finite & ~stray)

    def _learn(
        self, state: SampledState, now: Observation, line: DelayLine | None, continues: Array
    ) -> tuple[LearnerState, Array]:
        """Integrate the weights over the last interval by Heun's method, and update at a window's end."""
        known, learner, dt = self.policy.known, self.policy.learner, self.sample_time
        before = state.learner
        guess = before._replace(weights=jax.tree.map(lambda w, a: w + dt * a, before.weights, state.rate))
        rate = learner.rate(known, guess, now, self._recall_before(line, now))
        weights = jax.tree.map(lambda w, a, b: w + dt * (a + b) / 2, before.weights, state.rate, rate)
        learnt = select(continues, before._replace(weights=weights), before)
        in_window = jnp.where(continues, state.in_window + 1, 0)
        if learner.period is None:
            return learnt, in_window
        period = eqxi.nondifferentiable(learner.period, msg=_WINDOW_IS_ROUNDED)
        due = in_window >= jnp.maximum(jnp.round(period / jax.lax.stop_gradient(dt)), 1)
        elapsed = jnp.maximum(in_window, 1).astype(dt.dtype) * dt
        return when(due, lambda: learner.update(known, learnt, now, elapsed), learnt), jnp.where(
            due, 0, in_window
        )

    def _recall_before(self, line: DelayLine | None, now: Observation) -> Observation | None:
        """`recall`, with the input that was held up to that time: `now` has not had its new one either."""
        past = self.recall(line, now)
        if line is None or past is None:
            return None
        record, ready = line.read(now.pack(), self._lag() + 1)
        return select(ready, past._replace(u=now.unpack(record, now.t).u), now)
