"""The experiment behind the paper's Table I, which differs from the printed algorithm (docs/method.md)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, Observation
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.learners.q_function import cross_block
from sqjax._numerics.algebra import dot, quadratic
from sqjax._numerics.symmetric import products
from sqjax._plant.fields import optional

CRITIC_GAIN, ACTOR_GAIN, WINDOW = 150.0, 1.0, 0.01


class PublishedMemory(NamedTuple):
    critic: Float[Array, " p"]
    actor: Float[Array, "n 1"]
    opening: Float[Array, " n+1"]  # [x; u] at the window's start
    td_error: Float[Array, ""]
    cost: Float[Array, ""]
    peak: Float[Array, ""]


class PublishedLearner(AbstractLearner):
    """The weights are held for a window T, then both take one Euler step from their old values.

        psi = phi(X(t)) - phi(X(t - T)),  e = Wc'psi + the integral of x'Mx / 2 + u'Ru over the window
        Wc -= T critic_gain psi e / (1 + psi'psi)^2
        Wa -= T actor_gain x x'(Wa + Q_xu / 2R),  with x at t - T

    The source is the authors' released program.
    """

    stiff_weights: ClassVar[bool] = False

    critic0: Array = optional()
    actor0: Array = optional()
    critic_gain: Float[Array, ""] = optional()
    actor_gain: Float[Array, ""] = optional()
    window: Float[Array, ""] = optional()

    def default_fields(self, known: Known) -> dict[str, Any]:
        return {name: value for name, value in published_scenario()["learner"].items() if name != "kind"}

    @property
    def period(self) -> Float[Array, ""]:
        return self.window

    def init(self, known: Known) -> LearnerState:
        zero = jnp.zeros(())
        return LearnerState(
            zero, PublishedMemory(self.critic0, self.actor0, jnp.zeros(len(known.B) + 1), zero, zero, zero)
        )

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "1 n"]:
        return -state.memory.actor.T

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Array:
        """The experiment's own running cost, which weighs the input twice as much."""
        return quadratic(known.cost.M, now.x) / 2 + quadratic(known.cost.R, now.u)

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        peak = jnp.maximum(state.memory.peak, jnp.abs(now.u[0]))
        return state._replace(
            memory=state.memory._replace(opening=jnp.concatenate([now.x, now.u]), peak=peak)
        )

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        total, memory = state
        u = now.u
        if known.exploration is not None:
            # The input at the window's end takes its exploration from one window later. Times that only
            # round-off separates from the switch count as after it.
            slack = 1 + 16 * jnp.finfo(elapsed.dtype).eps
            later, until = now.t + elapsed, known.exploration.until
            u += known.exploration(later, later * slack < until) - known.exploration(
                now.t, now.t * slack < until
            )
        psi = products(jnp.concatenate([now.x, u])) - products(memory.opening)
        error = dot(memory.critic, psi) + total - memory.cost
        critic = memory.critic - elapsed * self.critic_gain * error / (1 + dot(psi, psi)) ** 2 * psi

        x = memory.opening[:-1]
        target = -cross_block(memory.critic, len(x), 1) / (2 * known.cost.R[0, 0])
        actor = memory.actor - elapsed * self.actor_gain * dot(x, (memory.actor - target)[:, 0]) * x[:, None]
        return LearnerState(total, memory._replace(critic=critic, actor=actor, td_error=error, cost=total))

    def series(
        self, known: Known, state: LearnerState, now: Observation, past: Observation | None
    ) -> dict[str, Array]:
        return {"critic": state.memory.critic, "td_error": state.memory.td_error}

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        return {
            "critic": state.memory.critic,
            "published_cost": state.weights,
            "published_peak": state.memory.peak,
        }


def published_scenario() -> dict[str, Any]:
    """The settings of the authors' released program, github.com/SoutrikBandyopadhyay/safeQlearning."""
    return {
        "plant": {"A": [[0.0, 1.0], [1.6, 2.8]], "B": [[0.0], [1.0]], "x0": [1.0, 1.0]},
        "cost": {"M": 1.0, "R": 0.1},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "safety": {"kind": "safeguard", "barrier": "log", "gain": 0.2},
        "learner": {
            "kind": "published",
            "critic_gain": CRITIC_GAIN,
            "actor_gain": ACTOR_GAIN,
            "window": WINDOW,
            "critic0": [5.5776783427, 11.3657850958, 3.0288018059, 8.8771681676, 3.6207170793, 2.05],
            "actor0": [[-1.0], [1.0]],
        },
        "exploration": {
            "amplitude": 2.0,
            "frequencies": [((10 * np.random.RandomState(786).randn(24)) ** 2).tolist()],
            "until": 10.0,
        },
        "simulation": {"duration": 30.0},
    }
