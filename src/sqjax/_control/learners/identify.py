"""The indirect learner: estimate A, and steer to its optimal gain."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.regression import (
    AbstractRegressionLearner,
    Critic,
    Memory,
    Scaled,
    rescale,
    value_matrix,
)
from sqjax._numerics.algebra import dot, root
from sqjax._numerics.least_squares import Fit, Square
from sqjax._numerics.riccati import advance_riccati

# Shifts, times the window. Taken in turn, they settle modes over seven decades.
_SHIFTS = (0.31, 9.7, 0.0103, 0.00033)
_DOUBLINGS = 3


class Identify(AbstractRegressionLearner):
    """Least squares on x(t) - x(t - T) - B int(u) = A int(x) gives an estimate of A after each `window` T.

    P then advances along dP/dt = A'P + PA - PBR^-1B'P + M, and the gain closes on R^-1 B'P at the rate
    `actor_gain`, from K = -actor0' and within `actor_bound`. Old data fade at the rate `forgetting`.
    """

    def features(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return z

    def theta_of(self, A: Float[Array, "n n"]) -> Square:
        return A.T

    def restrain(self, known: Known, estimate: Fit) -> Square:
        """Move each entry into the prior's bounds, by three standard errors at most: data may overrule it."""
        if known.prior is None or known.prior.A_error is None:
            return estimate.theta
        middle, error = rescale(known, known.prior.A).T, rescale(known, known.prior.A_error).T
        leeway = 3 * root(jnp.sum(estimate.spread**2, axis=1))[:, None] * estimate.noise
        inside = jnp.clip(estimate.theta, middle - error, middle + error)
        return jnp.clip(inside, estimate.theta - leeway, estimate.theta + leeway)

    def improve(self, problem: Scaled, theta: Square, critic: Critic, elapsed: Array) -> Critic:
        shift = jnp.select([critic.pace == turn for turn in range(len(_SHIFTS))], list(_SHIFTS)) / elapsed
        P = advance_riccati(theta.T, problem.G, problem.M, critic.P, shift, _DOUBLINGS)
        return Critic(P, (critic.pace + 1) % len(_SHIFTS))

    def drift(
        self, known: Known, state: LearnerState, W: Float[Array, "n n"], x: Float[Array, " n"]
    ) -> Float[Array, ""]:
        return 2 * dot(dot(W, x), known.scale * dot(state.memory.theta.T, x * (1 / known.scale)))

    def describe(self, known: Known, memory: Memory) -> dict[str, Array]:
        A = memory.theta.T * known.scale[:, None] / known.scale
        return {"a_estimate": A, "value_matrix": value_matrix(known, memory.critic)}
