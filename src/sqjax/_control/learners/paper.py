"""The algorithm that the paper prints."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known, Observation
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.learners.q_function import cross_block, input_block, to_critic
from sqjax._control.scales import actor_defaults
from sqjax._numerics.algebra import divide, dot, norm, solve
from sqjax._numerics.symmetric import products
from sqjax._plant.fields import optional
from sqjax._xla.branching import when

# The estimate of Q_uu is kept above this share of R, so that its inverse stays finite.
_QUU_FLOOR = 0.01
# The projection starts to act at this share of the actor's bound. The paper does not say where.
_PROJECT_FROM = 0.9


class PaperWeights(NamedTuple):
    critic: Float[Array, " p"]
    actor: Float[Array, "n m"]


class PaperLearner(AbstractLearner):
    """The actor and critic of Bandyopadhyay and Bhasin, arXiv 2304.13573, section III.

        psi    = phi(X(t)) - phi(X(t - T))                        T = window
        e      = Wc'psi + the cost from t - T to t
        dWc/dt = -critic_gain psi e / (1 + psi'psi)^2             from t = T
        dWa/dt = proj(-actor_gain (Q_xu Q_uu^-1 + Wa))            |Wa| <= actor_bound

    Q_uu is R if `quu` is "known", and the critic's own, floored at R / 100, if it is "estimated".
    """

    default_rtol: ClassVar[float] = 1e-8  # it differences a short window

    critic0: Array = optional()
    actor0: Array = optional()
    critic_gain: Float[Array, ""] = optional()
    actor_gain: Float[Array, ""] = optional()
    window: Float[Array, ""] = optional()
    actor_bound: Float[Array, ""] = optional()
    quu: str = eqx.field(static=True, default="known")

    def default_fields(self, known: Known) -> dict[str, Any]:
        """The paper's rates and window, in the scenario's unit of time, from Q = diag(M, R)."""
        uninformed = to_critic(jax.scipy.linalg.block_diag(known.cost.M, known.cost.R))
        tau = known.rig.time_scale
        rates = {"critic_gain": 20 / tau, "actor_gain": 0.05 / tau}
        return {**actor_defaults(known, self.actor0), **rates, "critic0": uninformed, "window": 0.01 * tau}

    @property
    def delay(self) -> Float[Array, ""]:
        return self.window

    def init(self, known: Known) -> LearnerState:
        return LearnerState(
            PaperWeights(self.critic0, self.actor0), solve(known.cost.R, jnp.eye(len(known.cost.R)))
        )

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        return -state.weights.actor.T

    def rate(
        self, known: Known, state: LearnerState, now: Observation, past: Observation | None
    ) -> PaperWeights:
        critic, actor = state.weights
        psi, error = _temporal_difference(critic, now, past)
        inverse = state.memory if self.quu == "known" else _floored_inverse(critic, state.memory)
        target = -jax.vmap(dot, (None, 0))(inverse, cross_block(critic, *actor.shape))
        return PaperWeights(
            -self.critic_gain * error / (1 + dot(psi, psi)) ** 2 * psi,
            self._project(actor, self.actor_gain * (target - actor)),
        )

    def series(
        self, known: Known, state: LearnerState, now: Observation, past: Observation | None
    ) -> dict[str, Array]:
        psi, error = _temporal_difference(state.weights.critic, now, past)
        return {"critic": state.weights.critic, "td_error": error, "regressor": psi / (1 + dot(psi, psi))}

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        return {"critic": state.weights.critic}

    def _project(self, actor: Float[Array, "n m"], rate: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Lavretsky's smooth projection: the outward part of the rate fades to nothing at the bound."""
        size, inner = dot(actor.ravel(), actor.ravel()), (_PROJECT_FROM * self.actor_bound) ** 2
        depth = jnp.maximum(size - inner, 0) * (1 / (self.actor_bound**2 - inner))
        outward = jnp.maximum(dot(actor.ravel(), rate.ravel()), 0)
        return rate - depth * outward / jnp.maximum(size, inner) * actor


def _temporal_difference(critic: Array, now: Observation, past: Observation | None) -> tuple[Array, Array]:
    assert past is not None
    psi = products(jnp.concatenate([now.x, now.u])) - products(jnp.concatenate([past.x, past.u]))
    return psi, dot(critic, psi) + (now.cost - past.cost)


def _floored_inverse(critic: Float[Array, " p"], R_inverse: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Q_uu^-1, with the eigenvalues of R^-1 Q_uu raised to the floor."""
    eye = jnp.eye(len(R_inverse))
    above = R_inverse @ input_block(critic, len(eye)) - _QUU_FLOOR * eye

    def positive_part() -> Array:
        # The matrix sign by Newton and Schulz: unlike an eigendecomposition, it has a gradient at Q_uu = R.
        # Each step multiplies a small eigenvalue by 1.5, so 50 resolve those down to 1e-8 of the norm.
        sign = jax.lax.fori_loop(0, 50, lambda _, s: (3 * s - s @ s @ s) / 2, divide(above, norm(above)))
        return (above + sign @ above) / 2

    if len(eye) == 1:
        return R_inverse / (jnp.maximum(above, 0) + _QUU_FLOOR)
    in_doubt = jnp.any(2 * jnp.diag(above) < jnp.sum(jnp.abs(above), axis=1))  # by Gershgorin's discs
    return solve(when(in_doubt, positive_part, above, costly=True) + _QUU_FLOOR * eye, R_inverse)
