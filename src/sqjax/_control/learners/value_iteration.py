"""Model-free Q-learning by value iteration, after Bian and Jiang, Automatica 71, 2016."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.q_function import basis, from_upper_triangle, q_matrix, upper_triangle
from sqjax._control.learners.regression import AbstractRegressionLearner, Critic, Memory, Scaled, value_matrix
from sqjax._numerics.algebra import dot, solve
from sqjax._numerics.least_squares import Square

# The flow's step is window * 2^pace.
_SHORTEST, _USABLE, _LONGEST = -10, 8, 16
_STEPS_A_WINDOW = 3


class ValueIteration(AbstractRegressionLearner):
    """Least squares on windows of xx' gives the map P -> A'P + PA, the unknown part of Q. A is never formed.

    P then advances along dP/dt = A'P + PA - PBR^-1B'P + M from zero, and the gain closes on R^-1 B'P. The
    arguments are those of `Identify`. The work grows as n^6, so it takes at most 8 states.
    """

    def features(self, z: Float[Array, " n"]) -> Float[Array, " size"]:
        return basis(z) * _weights(len(z))

    def theta_of(self, A: Float[Array, "n n"]) -> Square:
        return _lyapunov_operator(A)

    def improve(self, problem: Scaled, theta: Square, critic: Critic, elapsed: Array) -> Critic:
        return jax.lax.fori_loop(
            0, _STEPS_A_WINDOW, lambda _, old: self._step(problem, theta, old, elapsed), critic
        )

    def is_usable(self, critic: Critic) -> Array:
        """Only a gain that passes the test almost undiscounted. From a poor map, P can grow without bound."""
        return critic.pace >= _USABLE

    def _step(self, problem: Scaled, theta: Square, critic: Critic, elapsed: Array) -> Critic:
        """One linearly implicit step of the flow: policy iteration, discounted for as long as it must be.

        A long step from a gain that does not stabilise would find the wrong solution. So a step is taken only
        if the loop, discounted by half as much, passes Lyapunov's test, which needs only the learnt map.
        """
        P, eye = critic.P, jnp.eye(len(theta))
        feedback = problem.G @ P
        closed = theta - _lyapunov_operator(feedback)
        discount = 2**-critic.pace / elapsed
        rate = theta @ _flatten(P) + _flatten(problem.M - P @ feedback)
        sides = jnp.stack([_flatten(jnp.eye(len(P))), rate])[..., None]
        test, step = jax.vmap(solve)(jnp.stack([discount / 2 * eye - closed, discount * eye - closed]), sides)
        stable = _is_positive_definite(_unflatten(test[:, 0]))
        pace = jnp.minimum(critic.pace + jnp.where(stable, 1, -3), _LONGEST)
        P = jnp.where(stable, P + _unflatten(step[:, 0]), P)
        # If no discount passes, the flow has lost its way, and starts again.
        return Critic(jnp.where(pace < _SHORTEST, 0, P), jnp.where(pace < _SHORTEST, 0, pace))

    def drift(
        self, known: Known, state: LearnerState, W: Float[Array, "n n"], x: Float[Array, " n"]
    ) -> Float[Array, ""]:
        rate = dot(state.memory.theta.T, self.features(x * (1 / known.scale)))
        return dot(_flatten(W * known.scale[:, None] * known.scale), rate)

    def describe(self, known: Known, memory: Memory) -> dict[str, Array]:
        P = value_matrix(known, memory.critic)
        drift = _unflatten(memory.theta @ _flatten(memory.critic.P)) / (known.scale[:, None] * known.scale)
        return {"q_matrix": q_matrix(known, P, drift), "value_matrix": P}


def _weights(n: int) -> Array:
    """With these, the dot product of two flattened symmetric matrices is the trace of their product."""
    return jnp.asarray(np.where(np.eye(n), 1, np.sqrt(2))[np.triu_indices(n)], float)


def _flatten(matrix: Float[Array, "n n"]) -> Float[Array, " size"]:
    return upper_triangle(matrix) * _weights(len(matrix))


def _unflatten(entries: Float[Array, " size"]) -> Float[Array, "n n"]:
    matrix = from_upper_triangle(entries)
    return matrix / jnp.where(jnp.eye(len(matrix)), 1, 2**0.5)


def _lyapunov_operator(A: Float[Array, "n n"]) -> Square:
    """The matrix of P -> A'P + PA."""
    units = jax.vmap(_unflatten)(jnp.eye(len(A) * (len(A) + 1) // 2))
    return jax.vmap(lambda half: _flatten(half + half.T), out_axes=1)(units @ A)


def _is_positive_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    positive = jnp.array(True)
    while len(matrix):
        positive &= matrix[0, 0] > 0
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return positive
