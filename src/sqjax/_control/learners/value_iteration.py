"""Model-free Q-learning by value iteration, after Bian and Jiang, Automatica 71, 2016.

In scaled states z = x / scale, the products f = zz' obey df/dt = theta' f + (a known term in Bu), where theta
is the map P -> A'P + PA: the unknown part of Q. Integrated over a window, that is one linear equation for
theta, whatever the input was. P then follows the Riccati flow dP/dt = A'P + PA - PBR^-1B'P + M from zero.

Least squares on those products is exact for exact states and a known B. Noise, an offset and a wrong B bias
it. So the estimator of `identify` runs beside it as a cross-check: it says when the data are only noise, and
how far the gain is from the optimum. The gain itself comes from the learnt map alone.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control import identification
from sqjax._control.known import Known, Observation, prior_model
from sqjax._control.learners.base import LearnerState
from sqjax._control.learners.identify import (
    AbstractModelLearner,
    cost_runs_away,
    estimated_error,
    open_error,
    round_off_error,
    steer_exploration,
    unsettled,
)
from sqjax._control.learners.q_function import q_matrix
from sqjax._control.optimum import optimum, relative_error, stabilises
from sqjax._control.probing import level_at
from sqjax._numerics.algebra import dot, norm, resolution, root, select, solve
from sqjax._numerics.least_squares import (
    Evidence,
    add_row,
    no_evidence,
    posterior,
    reduce,
    weakest_excitation,
)
from sqjax._numerics.symmetric import (
    is_positive_definite,
    lyapunov_operator,
    matrix_of_operator,
    smat,
    svec,
    svec_of_square,
)
from sqjax._numerics.ties import has_digits_to_spare, tie
from sqjax._xla.branching import when

Square = Float[Array, "size size"]

# The flow's step is window * 2^stride. Only a gain that passes Lyapunov's test almost undiscounted is
# applied. The stride rises by one after a step that passes, and falls by three after one that fails.
_SHORTEST, _USABLE, _LONGEST = -10, 8, 16
# So the stride can rise from 0 to a usable one within three windows.
_STEPS_A_WINDOW = 3
# Lyapunov's test takes this share of the step's discount. At exactly a half, a pole that is a round number
# would make its equation singular.
_TEST_SHARE = 0.4999
# The flow starts again if P is indefinite by this share of its norm: more than noise in a usable map gives.
_INDEFINITE = 0.1
# Before any data, theta is taken to be about this many times 1 / window from its guess: a faster plant
# could not be told from such windows.
_DOUBT = 0.5
# The first products are nearly collinear. They are taken to err by this many times their round-off, which
# fades over so many windows, so that round-off is not fitted. On drawn plants, less left the cost to chance,
# and more delayed the gain.
_EARLY_NOISE, _EARLY_WINDOWS = 1e4, 20
# The flow goes on for this many windows after the last equation, and the gain's error is compared this far
# back. That is long enough for the stride to cross its whole range.
_SETTLING = 16


class Products(NamedTuple):
    """Integrals since the window opened."""

    features: Float[Array, " size"]
    forcing: Float[Array, " size"]


class Critic(NamedTuple):
    P: Float[Array, "n n"]  # in scaled states
    stride: Float[Array, ""]


class Iteration(NamedTuple):
    opening: Float[Array, " size"]
    evidence: Evidence
    theta: Square
    critic: Critic
    aim: Float[Array, "m n"]
    idle: Float[Array, ""]  # windows since the last equation was taken
    windows: Float[Array, ""]
    distances: Float[Array, " 2"]  # of the aim from the cross-check's optimum, at the last two reviews


class ValueIteration(AbstractModelLearner):
    """Model-free value iteration, whose work grows as n^6. It takes the arguments of `Identify`."""

    default_rtol: ClassVar[float] = 1e-11  # it regresses on products, which are only as exact as that
    allowance: ClassVar[float] = np.inf  # noise biases it unless the exploration is strong

    def init(self, known: Known) -> LearnerState:
        """The memory is that of `identify`, with `data` = (its `Data`, an `Iteration`)."""
        (window, data), n, zero = identification.start(known), len(known.B), jnp.zeros(())
        guess = _guess(known)
        empty, evidence = jnp.zeros(len(guess)), no_evidence(len(guess), len(guess))
        own = Iteration(
            empty, evidence, guess, Critic(jnp.zeros((n, n)), zero), -self.actor0.T, zero, zero, jnp.ones(2)
        )
        return LearnerState((window, Products(empty, empty)), self._first_memory(known, (data, own)))

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> tuple:
        per_unit = 1 / known.scale
        products = Products(*jax.jvp(svec_of_square, (now.x * per_unit,), (dot(known.B, now.u) * per_unit,)))
        return identification.window_rate(known, state.weights[0], now), products

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        data, own = state.memory.data
        data = (
            identification.open_window(known, data, now),
            own._replace(opening=svec_of_square(now.x * (1 / known.scale))),
        )
        return LearnerState(jax.tree.map(jnp.zeros_like, state.weights), state.memory._replace(data=data))

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        ((window, products), memory), (data, own) = state, state.memory.data
        memory, alarm, stands_out = self._learn(known, memory._replace(data=data), window, now, elapsed)
        exploring = level_at(known, memory.probing, now.t - elapsed / 2) > 0
        # At rest the windows hold only noise, and the gain is left as it is.
        wanted = ~alarm & (exploring | (stands_out & (own.distances[0] > round_off_error(elapsed))))
        afresh = own._replace(evidence=no_evidence(*own.theta.shape), distances=jnp.ones(2))
        own = select(alarm, afresh, own)._replace(idle=jnp.where(wanted, 0, own.idle + 1))

        def iterate() -> Iteration:
            keep = jnp.exp(-jnp.where(exploring, self.forgetting, 0) * elapsed)
            taken = select(wanted, _take(known, own, products, now, elapsed, keep), own)
            iterated = _iterate(known, taken, self.window)
            # A gain from a poor map is not applied.
            accepted = memory.estimate.usable & stabilises(
                known, *jax.lax.stop_gradient((memory.estimate.model, iterated.aim))
            )
            return iterated._replace(aim=jnp.where(accepted, iterated.aim, own.aim))

        own = when(own.idle < _SETTLING, iterate, own, costly=True)
        distance = jax.lax.stop_gradient(relative_error(known, own.aim, memory.estimate.optimal))
        review = own.windows % _SETTLING == _SETTLING - 1
        own = own._replace(
            distances=jnp.where(review, jnp.stack([distance, own.distances[0]]), own.distances),
            windows=own.windows + 1,
        )
        memory = memory._replace(gain=self._approach(memory.gain, own.aim, elapsed), data=(memory.data, own))
        # A distance below 3e-6 may be magnified round-off, which must not stop or resume the exploration.
        distances = jnp.maximum(own.distances, has_digits_to_spare(elapsed) * resolution(elapsed) ** 0.4)
        error = jnp.maximum(open_error(memory.estimate), unsettled(distances))
        return state._replace(memory=steer_exploration(known, memory, now, error, alarm))

    def plant_error(self, known: Known, state: LearnerState) -> Array:
        return identification.error_bound(known, state.memory.data[0].fit, state.memory.estimate.model)

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        own, area = state.memory.data[1], known.scale[:, None] * known.scale
        P, drift = own.critic.P / area, smat(own.theta @ svec(own.critic.P)) / area
        return {
            "gain_error_estimate": estimated_error(known, state.memory),
            "excitation": weakest_excitation(own.evidence, slice(len(own.theta))),
            "q_matrix": q_matrix(known, P, drift),
            "value_matrix": P,
        }


def _take(
    known: Known, own: Iteration, products: Products, now: Observation, T: Array, keep: Array
) -> Iteration:
    """Add the equation f(t) - f(t - T) - int(forcing) = theta' int(f), and fit theta again."""
    change = svec_of_square(now.x * (1 / known.scale)) - own.opening - products.forcing
    # A state far beyond its scale must not drown the rest of the data in its round-off.
    weight = 1 / jnp.sqrt(T**2 + jnp.sum(products.features**2))
    evidence = add_row(own.evidence, weight * jnp.concatenate([products.features, change]), keep)
    R, y, noise, *_ = reduce(evidence)
    doubt, guess = jnp.full(len(R), _DOUBT / T), _guess(known)
    waits = ~cost_runs_away(known, now.x) & has_digits_to_spare(T)
    early = jnp.where(waits, _EARLY_NOISE * jnp.exp(-own.windows / _EARLY_WINDOWS), 0)
    noise = root(jnp.mean(noise**2) + ((1 + early) * resolution(T) * _DOUBT / T) ** 2)
    theta = jax.vmap(lambda y, guess: posterior(R, y, noise, guess, doubt, jnp.zeros((0, len(R))))[0], 1, 1)(
        y, guess
    )
    ready = (evidence.rows > len(R) + 1.5) | (keep < 1) & (evidence.rows * (1 - keep) > 0.9)
    return own._replace(evidence=evidence, theta=jnp.where(ready, theta, own.theta))


def _iterate(known: Known, own: Iteration, T: Array) -> Iteration:
    area = known.scale[:, None] * known.scale
    G, M = known.B @ known.steer / area, known.cost.M * area
    critic = jax.lax.fori_loop(0, _STEPS_A_WINDOW, lambda _, old: _step(G, M, own.theta, old, T), own.critic)
    # A map that no gain can stabilise has no finite P. The flow then starts again.
    sane = norm(critic.P) < jnp.finfo(T.dtype).eps ** -0.9 * (norm(M) * T + 1 / norm(G))
    critic = critic._replace(P=jnp.where(sane, critic.P, 0))
    # Under a true map and a semidefinite M, P stays semidefinite. Under a poor one it may not, and then it
    # escapes along a path that round-off chooses.
    is_lost = _is_semidefinite(M, tie(T)) & ~_is_semidefinite(critic.P, _INDEFINITE)
    critic = select(is_lost, jax.tree.map(jnp.zeros_like, critic), critic)
    aim = known.steer @ (critic.P / area)
    if known.rig.held:
        A = matrix_of_operator(own.theta)  # the optimum for a held input is no function of A'P + PA alone
        aim = optimum(known, jnp.hstack([A * known.scale[:, None] / known.scale, known.B])).K
    # With no prior, theta is zero until there are enough equations, and the flow waits.
    started = jnp.any(own.theta != 0)
    usable = started & (critic.stride >= _USABLE) & jnp.all(jnp.isfinite(aim))
    return own._replace(critic=select(started, critic, own.critic), aim=jnp.where(usable, aim, own.aim))


def _step(G: Array, M: Array, theta: Square, critic: Critic, T: Array) -> Critic:
    """One linearly implicit step of the flow: policy iteration, discounted for as long as it must be.

    A long step from a gain that does not stabilise would find the wrong solution. So a step is taken only
    if the loop, discounted by half as much, passes Lyapunov's test, which needs only the learnt map.
    """
    P, eye = critic.P, jnp.eye(len(theta))
    closed, discount = theta - lyapunov_operator(G @ P), 2**-critic.stride / T
    rate = theta @ svec(P) + svec(M - P @ G @ P)
    sides = jnp.stack([svec(jnp.eye(len(P))), rate])[..., None]
    test, step = jax.vmap(solve)(
        jnp.stack([_TEST_SHARE * discount * eye - closed, discount * eye - closed]), sides
    )
    stable = is_positive_definite(smat(test[:, 0]))
    stride = jnp.minimum(critic.stride + jnp.where(stable, 1, -3), _LONGEST)
    P = jnp.where(stable, P + smat(step[:, 0]), P)
    # If no discount passes, the flow has lost its way, and starts again.
    return Critic(jnp.where(stride < _SHORTEST, 0, P), jnp.where(stride < _SHORTEST, 0, stride))


def _guess(known: Known) -> Square:
    return lyapunov_operator(prior_model(known)[:, : len(known.B)] * known.scale / known.scale[:, None])


def _is_semidefinite(matrix: Float[Array, "n n"], slack: float) -> Bool[Array, ""]:
    """Whether no eigenvalue is below -`slack` times the norm."""
    return is_positive_definite(matrix + slack * norm(matrix) * jnp.eye(len(matrix))) | jnp.all(matrix == 0)
