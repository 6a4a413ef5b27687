"""The sampled controller. A sampled simulation and a user's own loop run this same step."""

import enum
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from sqjax._engine.stepper import ESCAPE
from sqjax._errors import InputError
from sqjax._learners.base import LearnerState
from sqjax._loop.delay_line import DelayLine
from sqjax._loop.filters import Hold
from sqjax._loop.known import Observation
from sqjax._loop.policy import Action, Policy
from sqjax._loop.sets import AbstractSafeSet
from sqjax._numerics import dot, highest, select, when

_WINDOW_IS_ROUNDED = (
    "learner.window has no gradient under simulation.sample_time: it is rounded to whole samples"
)


class Flag(enum.IntEnum):
    """What a step made of its measurement."""

    OK = 0
    OUTSIDE = 1
    NOT_FINITE = 2


class ControllerState(NamedTuple):
    samples: Int[Array, ""]
    learner: LearnerState
    last: Observation  # the latest sound measurement, and the input that followed it
    action: Action
    rate: PyTree  # of the learner's weights, just after `last`
    unbroken: Bool[Array, ""]  # whether `last` is the sample before this one
    in_window: Int[Array, ""]
    line: DelayLine | None


class Controller(eqx.Module):
    """A pure step from a measured state to an input, learning as it goes.

    A measurement that is not finite, or that is outside a guarded set, is flagged, gives a bounded input,
    and is kept from the learner, whose window starts afresh at the next sound one.
    """

    policy: Policy
    safe_set: AbstractSafeSet | None
    sample_time: Float[Array, ""]

    def init(self) -> ControllerState:
        """The state before the first measurement."""
        known, learner = self.policy.known, self.policy.learner
        x, u, zero = jnp.zeros(known.B.shape[0]), jnp.zeros(known.B.shape[1]), jnp.zeros(())
        last, state = Observation(zero, x, u, zero), learner.init(known)
        return ControllerState(
            samples=jnp.zeros((), int),
            learner=state,
            last=last,
            action=Action(u, u, u, u),
            rate=jax.tree.map(jnp.zeros_like, state.weights),
            unbroken=jnp.array(False),
            in_window=jnp.zeros((), int),
            line=None if learner.delay is None else DelayLine.empty(last.pack()),
        )

    def gain(self, state: ControllerState) -> Float[Array, "m n"]:
        """K in u = -Kx, as learnt so far."""
        return self.policy.learner.gain(self.policy.known, state.learner)

    def step(
        self, state: ControllerState, measured: ArrayLike
    ) -> tuple[Float[Array, " m"], ControllerState, Int[Array, ""]]:
        """The input to hold until the next sample, the next state, and a `Flag`."""
        policy, dt = self.policy, self.sample_time
        known, learner, last = policy.known, policy.learner, state.last
        x, flag, sound = self._screen(jnp.asarray(measured, dt.dtype), last.x)
        t = state.samples.astype(dt.dtype) * dt
        continues = sound & state.unbroken

        spent = dt * (known.cost(last.x, last.u) + known.cost(x, last.u)) / 2
        now = Observation(t, x, last.u, last.cost + jnp.where(continues, spent, 0))
        line = state.line
        if line is not None:
            line = select(continues, line.advance(), DelayLine.empty(now.pack()))
        learnt, in_window = self._learn(state, now, line, continues)

        # The last interval shows the plant's own drift, with no model.
        coasting = x + jnp.where(continues, x - last.x - dt * dot(known.B, last.u), 0)
        exploring = sound
        if known.exploration is not None:
            exploring &= t * (1 + 4 * jnp.finfo(dt.dtype).eps) < known.exploration.until
        action = policy.act(learnt, t, exploring, x, Hold(dt, coasting, policy.input_limit))
        # With no measurement the safeguard's push, which is meant for one sample, must not be repeated.
        blind = Action(policy.saturate(action.actor), action.actor, 0 * action.safety, action.exploration)
        action = select(flag == Flag.NOT_FINITE, blind, action)

        now = now._replace(u=action.u)
        learnt = select(sound & (in_window == 0), learner.begin(known, learnt, now), learnt)
        if line is not None:
            line = line.store(now.pack(), self._lag())
        rate = learner.rate(known, learnt, now, self.recall(line, now))
        last = select(sound, now, last)
        return (
            action.u,
            ControllerState(state.samples + 1, learnt, last, action, rate, sound, in_window, line),
            flag,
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

    def _screen(self, measured: Array, fallback: Array) -> tuple[Array, Array, Array]:
        """The state to act on, its flag, and whether to learn from it."""
        if measured.shape != fallback.shape:
            raise InputError(f"the measurement must have shape {fallback.shape}, not {measured.shape}")
        finite = jnp.all(jnp.abs(measured) < 10 * ESCAPE * jnp.max(self.policy.known.scale))
        x = jnp.where(finite, measured, fallback)
        if self.safe_set is None:
            return x, jnp.where(finite, Flag.OK, Flag.NOT_FINITE).astype(jnp.int32), finite
        reach = highest(self.safe_set.forms(x))
        flag = jnp.select([~finite, reach >= 1], [Flag.NOT_FINITE, Flag.OUTSIDE], Flag.OK).astype(jnp.int32)
        stray = self.policy.guarded & (reach >= 1)
        # Acting as if on the boundary bounds the input, however wild the measurement. A box with a free side
        # has boundary points at any distance, so it is the guarded set's boundary that counts.
        if self.policy.guard is not None:
            reach = jnp.maximum(reach, highest(self.policy.guard.region.forms(x)))
        return x * jnp.where(stray, reach, 1) ** -0.5, flag, finite & ~stray

    def _learn(
        self, state: ControllerState, now: Observation, line: DelayLine | None, continues: Array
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
