"""The optimal gain of a model, and how far it can be trusted when the model is uncertain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known, has_guess, prior_model
from sqjax._numerics.algebra import divide, frozen, greatest, norm, root
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.riccati import Regulator, cayley, is_contracting, regulator

Gain = Float[Array, "m n"]

# The root mean square over a few draws is itself uncertain, and the estimate should err on the high side.
_CAUTION = 1.5


class Assessment(NamedTuple):
    optimum: Regulator
    gains: Float[Array, "draws m n"]  # that are optimal for the draws
    scatter: Float[Array, ""]  # of the optimal gain over the draws, as a `relative_error` of at most 1
    stabilises: Bool[Array, " models"]  # whether the optimal gain does, for the estimate and each draw
    present_stabilises: Bool[Array, " models"]


def optimum(known: Known, model: Array, *, held: bool | None = None) -> Regulator:
    """(K, P) of the LQR of the model [A B ...]. `held` defaults to `learner.target`."""
    (n, m), scale, rig = known.B.shape, known.scale, known.rig
    area, scaled = scale[:, None] * scale, model / scale[:, None]
    h = rig.sample_time if (rig.held if held is None else held) else None
    K, P = regulator(scaled[:, :n] * scale, scaled[:, n : n + m], known.cost.M * area, known.cost.R, h)
    return Regulator(K / scale, P / area)


def first_gain(known: Known) -> Gain:
    """The prior's optimal gain, or zero if it has none."""
    if not has_guess(known):
        return jnp.zeros(known.B.T.shape)
    K = optimum(known, prior_model(known)).K
    return jnp.where(stabilises(known, prior_model(known), jax.lax.stop_gradient(K)), K, 0)


def stabilises(known: Known, model: Array, K: Gain) -> Bool[Array, ""]:
    """Whether u = -Kx stabilises the model [A B ...]: held, if that is the target. It has no derivative."""
    (n, m), scale, rig = known.B.shape, known.scale, known.rig
    A, closed = (
        part * scale / scale[:, None] for part in (model[:, :n], model[:, :n] - model[:, n : n + m] @ K)
    )
    if rig.sample_time is None or not rig.held:
        return is_contracting(cayley(closed))
    return is_contracting(jnp.eye(n) + hold_integral(A, rig.sample_time) @ closed)


def assess(known: Known, model: Array, errors: Float[Array, "draws n width"], present: Gain) -> Assessment:
    """The optimum of `model`, against those of model + errors_i: a parametric bootstrap."""
    models = jnp.concatenate([model[None], model + errors])
    optima = jax.vmap(lambda one: optimum(known, one))(models)
    known, models, gains, present = frozen((known, models, optima.K, present))
    holds = jax.vmap(lambda K: jax.vmap(lambda one: stabilises(known, one, K))(models))(
        jnp.stack([gains[0], present])
    )

    spread = _CAUTION * root(jnp.mean(jax.vmap(lambda K: relative_error(known, K, gains[0]))(gains[1:]) ** 2))
    first = jax.tree.map(lambda leaf: leaf[0], optima)
    return Assessment(first, optima.K[1:], jnp.where(spread < 1, spread, 1), holds[0], holds[1])


def cautious_gain(known: Known, gains: Float[Array, "draws m n"], cap: Array) -> Gain:
    """The mean of the `gains`, each scaled down to the `gain_size` `cap`. It is small where they disagree."""
    gains = jnp.where(jnp.abs(gains) < jnp.finfo(gains.dtype).max ** 0.25, gains, 0)
    return jnp.mean(jax.vmap(lambda K: K * divide(cap, jnp.maximum(gain_size(known, K), cap)))(gains), axis=0)


def gain_size(known: Known, gain: Gain) -> Float[Array, ""]:
    """|diag(R)^1/2 K diag(size)|, which no change of the states' or the inputs' units alters."""
    return norm(root(jnp.diag(known.cost.R))[:, None] * gain * known.rig.size)


def fair_gain_size(known: Known) -> Float[Array, ""]:
    """That of a gain under which each input costs as much as the state."""
    return root(known.B.shape[1] * greatest(jnp.abs(jnp.diag(known.cost.M)) * known.rig.size**2, 0))


def relative_error(known: Known, gain: Gain, optimal: Gain) -> Float[Array, ""]:
    """|K - K*| / |K*| in the states' own sizes, as `gain_error` is. If K* is zero, a fair gain stands in."""
    error = gain_size(known, gain - optimal)
    return divide(
        error, gain_size(known, optimal), otherwise=divide(error, fair_gain_size(known), otherwise=error)
    )


def draws_for(states: int) -> int:
    """Eight draws give the scatter to a quarter. Each costs a Riccati equation, which a large plant feels."""
    return 8 if states <= 12 else 3
