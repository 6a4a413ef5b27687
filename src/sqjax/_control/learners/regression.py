"""What `identify` and `value-iteration` share: regress on windows of data, then follow the Riccati flow.

Both work in scaled states z = x / scale, and on features f(z) whose rate is linear in themselves:

    df/dt = theta' f + (a known term in the applied input).

Integrated over a window, that is one exact linear equation for theta, whatever the input was. So neither
exploration nor the safety filter nor saturation biases them, and no stabilising first gain is needed.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, Observation
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.scales import Scales
from sqjax._numerics.algebra import as_float, divide, dot, norm, select
from sqjax._numerics.least_squares import (
    Evidence,
    Fit,
    Square,
    add_row,
    fit,
    no_evidence,
    persistence,
    weakest_excitation,
)

# Before any data, theta is taken to be about this many times 1 / window from its guess.
_DOUBT = 0.5
# The drift is trusted in full while it predicts a window to the first share, and not at all past the second.
_TRUSTED, _DISTRUSTED = 0.05, 0.1
# The error estimate averages over this many shaken models, and gives each this many steps of the flow.
_PROBES, _SETTLING_STEPS = 3, 24
# By default a window is this share of the time unit, and the gain closes 1 - exp(-0.5) of its gap in each.
_WINDOW, _ACTOR_STEP = 0.025, 0.5


class Scaled(NamedTuple):
    """The Riccati equation's known terms, in scaled states."""

    G: Float[Array, "n n"]
    M: Float[Array, "n n"]


class Critic(NamedTuple):
    P: Float[Array, "n n"]  # in scaled states
    pace: Float[Array, ""]  # which shift `identify` takes next; log2 of the step of `value-iteration`


class Window(NamedTuple):
    """Integrals since the window opened."""

    features: Float[Array, " size"]
    forcing: Float[Array, " size"]


class Memory(NamedTuple):
    opening: Float[Array, " size"]
    evidence: Evidence
    guess: Square
    theta: Square
    critic: Critic
    gain: Float[Array, "m n"]
    trust: Float[Array, ""]
    misfit: Float[Array, " 2"]  # a weighted sum of the relative errors of prediction, and of the weights


class AbstractRegressionLearner(AbstractLearner):
    estimates_drift: ClassVar[bool] = True
    weight_scale: ClassVar[float] = 1.0

    window: Float[Array, ""] = eqx.field(converter=as_float)
    actor_gain: Float[Array, ""] = eqx.field(converter=as_float)
    forgetting: Float[Array, ""] = eqx.field(converter=as_float)
    actor0: Array = eqx.field(converter=as_float)
    actor_bound: Float[Array, ""] = eqx.field(converter=as_float)

    @staticmethod
    def defaults(scales: Scales) -> dict[str, Array | float]:
        window = _WINDOW * scales.time
        if sampled := "simulation.sample_time" in scales.given:
            window = jnp.maximum(window, scales.sample_time)
        window = scales.given.get("learner.window", window)
        # Under sampling the window is rounded to whole samples, but the gain that follows from it is not.
        rounded = jax.lax.stop_gradient(window) if sampled else window
        return {**scales.actor(), "window": rounded, "actor_gain": _ACTOR_STEP / window, "forgetting": 0.0}

    @abc.abstractmethod
    def features(self, z: Float[Array, " n"]) -> Float[Array, " size"]: ...

    @abc.abstractmethod
    def theta_of(self, A: Float[Array, "n n"]) -> Square:
        """The theta that a scaled matrix, such as the prior's, would give."""

    @abc.abstractmethod
    def improve(self, problem: Scaled, theta: Square, critic: Critic, elapsed: Array) -> Critic:
        """Carry P some way along the Riccati flow."""

    @abc.abstractmethod
    def describe(self, known: Known, memory: Memory) -> dict[str, Array]:
        """What has been learnt, in the user's units."""

    def is_usable(self, critic: Critic) -> Array:
        """Whether the actor may follow this critic."""
        return jnp.array(True)

    def restrain(self, known: Known, estimate: Fit) -> Square:
        """Theta, with any use that can be made of the prior's bounds."""
        return estimate.theta

    @property
    def period(self) -> Float[Array, ""]:
        return self.window

    def init(self, known: Known) -> LearnerState:
        n, m = known.B.shape
        guess = self.theta_of(jnp.zeros((n, n)) if known.prior is None else rescale(known, known.prior.A))
        empty, zero = jnp.zeros(len(guess)), jnp.zeros(())
        gain = -jnp.broadcast_to(self.actor0, (n, m)).T
        critic = Critic(jnp.zeros((n, n)), zero)
        memory = Memory(empty, no_evidence(len(guess)), guess, guess, critic, gain, zero, jnp.zeros(2))
        return LearnerState(Window(empty, empty), memory)

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        return state.memory.gain

    def trust(self, state: LearnerState) -> Float[Array, ""]:
        return state.memory.trust

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Window:
        per_unit = 1 / known.scale
        return Window(*jax.jvp(self.features, (now.x * per_unit,), (dot(known.B, now.u) * per_unit,)))

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        memory = state.memory._replace(opening=self.features(now.x * (1 / known.scale)))
        return LearnerState(jax.tree.map(jnp.zeros_like, state.weights), memory)

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        """Add the window's equation, refit theta, advance P, and move the gain.

        f(t) - f(t - T) - int(forcing) = theta' int(f)
        K += (1 - exp(-actor_gain T)) (R^-1 B'P - K)
        """
        window, memory = state
        change = self.features(now.x * (1 / known.scale)) - memory.opening - window.forcing
        # A state far beyond its scale must not drown the rest of the data in its round-off.
        weight = 1 / jnp.sqrt(elapsed**2 + jnp.sum(window.features**2))
        regressor, target = weight * window.features, weight * change

        novelty = _novelty(memory.evidence, regressor)
        keep = jnp.exp(-self.forgetting * elapsed * novelty)
        evidence = add_row(memory.evidence, regressor, target, keep)
        # What is forgotten lives on as the guess, so a quiet plant loses nothing that was learnt.
        guess = keep * memory.guess + (1 - keep) * memory.theta
        ready = evidence.seen >= len(regressor) + 2
        theta = jnp.where(ready, self.restrain(known, fit(evidence, guess, _DOUBT / elapsed)), guess)

        critic = self._improve(known, theta, memory.critic, elapsed)
        gain = memory.gain - jnp.expm1(-self.actor_gain * elapsed) * (
            self._target(known, critic) - memory.gain
        )
        gain = jnp.where(self.is_usable(critic), gain, memory.gain)
        critic, gain = select(ready | (known.prior is not None), (critic, gain), (memory.critic, memory.gain))

        surprise = divide(
            norm(target - regressor @ memory.theta), norm(target) + 0.02 * norm(regressor) / elapsed
        )
        trust = ready * jnp.clip((_DISTRUSTED - surprise) / (_DISTRUSTED - _TRUSTED), 0, 1)
        tested = novelty * (evidence.seen > len(regressor) + 2)
        misfit = keep * memory.misfit + tested * jnp.stack([jnp.minimum(surprise, 1), jnp.ones(())])
        return LearnerState(
            window, Memory(memory.opening, evidence, guess, theta, critic, gain, trust, misfit)
        )

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        learner, frozen, memory = jax.lax.stop_gradient((self, known, state.memory))
        return {
            "excitation": weakest_excitation(memory.evidence),
            "gain_error_estimate": learner._estimate_error(frozen, memory),
            **self.describe(known, state.memory),
        }

    def _improve(self, known: Known, theta: Square, critic: Critic, elapsed: Array) -> Critic:
        area = known.scale[:, None] * known.scale
        problem = Scaled(known.B @ known.steer / area, known.cost.M * area)
        improved = self.improve(problem, theta, critic, elapsed)
        # An estimate that no gain can stabilise has no finite P. The flow then starts again.
        sane = norm(improved.P) < jnp.finfo(area.dtype).eps ** -0.9 * (
            norm(problem.M) * elapsed + 1 / norm(problem.G)
        )
        return improved._replace(P=jnp.where(sane, improved.P, 0))

    def _target(self, known: Known, critic: Critic) -> Float[Array, "m n"]:
        target = known.steer @ value_matrix(known, critic)
        return target * self.actor_bound / jnp.maximum(norm(target), self.actor_bound)

    def _estimate_error(self, known: Known, memory: Memory) -> Float[Array, ""]:
        """How far the gain is from the optimum of the estimate, and of others that the data allow as well."""
        estimate = fit(memory.evidence, memory.guess, _DOUBT / self.window)
        size = len(estimate.theta)
        probes = np.random.RandomState(0).standard_normal((_PROBES, size, size)).astype(estimate.theta.dtype)
        lasting = persistence(memory.evidence)
        probes = probes * jnp.sqrt(1 + lasting * memory.evidence.rows)
        shaken = estimate.theta + jnp.concatenate([0 * probes[:1], estimate.spread @ probes * estimate.noise])

        def optimum(theta: Square) -> Array:
            theta = self.restrain(known, estimate._replace(theta=theta))

            def settle(_: Any, critic: Critic) -> Critic:
                return self._improve(known, theta, critic, self.window)

            critic = jax.lax.fori_loop(0, _SETTLING_STEPS, settle, memory.critic)
            return known.steer @ value_matrix(known, critic) * self.is_usable(critic)

        gains = jax.vmap(optimum)(shaken)
        distance = norm(memory.gain - gains[0]) + norm(gains[1:] - gains[0]) / np.sqrt(_PROBES)
        relative = divide(distance, jnp.maximum(norm(gains[0]), norm(memory.gain)), otherwise=1.0)
        # Windows that one model cannot predict show that no single gain has been learnt.
        relative += lasting * divide(memory.misfit[0], memory.misfit[1])
        return jnp.where(memory.evidence.seen >= size + 2, relative, jnp.maximum(relative, 1))


def rescale(known: Known, A: Array) -> Float[Array, "n n"]:
    """A matrix that acts on x, as it acts on z."""
    return A * known.scale / known.scale[:, None]


def value_matrix(known: Known, critic: Critic) -> Float[Array, "n n"]:
    return critic.P / (known.scale[:, None] * known.scale)


def _novelty(evidence: Evidence, regressor: Array) -> Array:
    """Near 1, unless the plant is far quieter than the data in memory: then nothing would replace them."""
    usual = divide(jnp.sum(evidence.table[:, : len(regressor)] ** 2), evidence.rows)
    return divide(jnp.sum(regressor**2), jnp.sum(regressor**2) + 1e-3 * usual)
