"""The optimal gain of a model, and how far it can be trusted when the model is uncertain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known
from sqjax._numerics.algebra import divide, frozen, norm, root
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.riccati import Regulator, cayley, is_contracting, regulator

Gain = Float[Array, "m n"]

# The root mean square over a few draws is itself uncertain, and the estimate should err on the high side.
_CAUTION = 1.5


class Assessment(NamedTuple):
    optimum: Regulator
    scatter: Float[Array, ""]  # of the optimal gain over the draws, relative as `gain_error` is
    scaled_scatter: Float[Array, ""]  # the same, whatever the units of the states and the inputs
    stabilises: Bool[Array, " models"]  # whether the optimal gain does, for the estimate and each draw
    present_stabilises: Bool[Array, " models"]


def optimum(known: Known, model: Array, *, held: bool | None = None) -> Regulator:
    """Of the model [A B ...], solved in scaled states. `held` defaults to the scenario's target."""
    (n, m), scale, rig = known.B.shape, known.scale, known.rig
    area, scaled = scale[:, None] * scale, model / scale[:, None]
    h = rig.sample_time if (rig.held if held is None else held) else None
    K, P = regulator(scaled[:, :n] * scale, scaled[:, n : n + m], known.cost.M * area, known.cost.R, h)
    return Regulator(K / scale, P / area)


def stabilises(known: Known, model: Array, K: Gain) -> Bool[Array, ""]:
    (n, m), scale, rig = known.B.shape, known.scale, known.rig
    A, closed = (
        part * scale / scale[:, None] for part in (model[:, :n], model[:, :n] - model[:, n : n + m] @ K)
    )
    if rig.sample_time is None or not rig.held:
        return is_contracting(cayley(closed))
    return is_contracting(jnp.eye(n) + hold_integral(A, rig.sample_time) @ closed)


def assess(known: Known, model: Array, errors: Float[Array, "draws n width"], present: Gain) -> Assessment:
    """The optimum of `model`, against those of model + errors_i: a parametric bootstrap."""
    models = jnp.concatenate([model[None], jax.lax.stop_gradient(model + errors)])
    optima = jax.vmap(lambda one: optimum(known, one))(models)
    known, models, gains, present = frozen((known, models, optima.K, present))
    holds = jax.vmap(lambda K: jax.vmap(lambda one: stabilises(known, one, K))(models))(
        jnp.stack([gains[0], present])
    )

    def scatter(gains: Array) -> Array:
        spread = _CAUTION * root(jnp.sum((gains[1:] - gains[0]) ** 2) / len(errors))
        relative = divide(spread, norm(gains[0]), otherwise=spread)
        return jnp.where(relative < 1, relative, 1)

    units = root(jnp.diag(known.cost.R))[:, None] * known.scale
    first = jax.tree.map(lambda leaf: leaf[0], optima)
    return Assessment(first, scatter(gains), scatter(gains * units), holds[0], holds[1])


def relative_error(gain: Gain, optimal: Gain) -> Float[Array, ""]:
    """|K - K*| / |K*|, or |K| if the optimal gain is zero."""
    return divide(norm(gain - optimal), norm(optimal), otherwise=norm(gain))


def draws_for(states: int) -> int:
    """Eight draws give the scatter to a quarter. Each costs a Riccati equation, which a large plant feels."""
    return 8 if states <= 12 else 3
