"""Guaranteed estimation: bounds on the state and on the plant that hold under any bounded disturbance.

A Kalman filter's covariance does not cover a load that it has not yet seen, and a load biases its model. Here
the state is estimated by a linear filter whose gain L is fixed before the run, so that its error

    e+ = (I - LC)(exp(Ah) e + p) - Lv

is a Gaussian part, of the noise v, plus a bounded one, of what the disturbance and the error in the model
push the state by, p. An ellipsoid holds the second part, as in Schweppe's set-membership filter. The weights
of the prior's directions lie in a box, from which each sample cuts those that cannot explain its move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.predictive.assumptions import RISK, START
from sqjax._control.filters.predictive.hold import HoldBounds
from sqjax._control.filters.predictive.problem import Limits, PlantSet, geometric_sum, outer_sum
from sqjax._control.observer import MISFIT_KEPT
from sqjax._control.unknowns import ScaledSensors
from sqjax._numerics.algebra import cholesky, divide, greatest, highest, resolution, root, smallest

Square = Float[Array, "n n"]

# The gain is Kalman's for the push that acts when each state and input is at this share of its scale. Any
# gain gives true bounds, and this one about the tightest.
_TYPICAL = 0.5
# A direction with less effect than this share of a sample's doubt learns nothing from it.
_FELT = 1e-3
# Far beyond any limit, a bound that does not settle is cut off before it overflows.
_HOPELESS = 1e4


class SetEstimate(NamedTuple):
    x: Float[Array, " n"]
    # The covariance that sets the gain, that of the Gaussian part, and the ellipsoid of the bounded part.
    spreads: Float[Array, "3 n n"]
    middle: Float[Array, " count"]  # of the box
    width: Float[Array, " count"]
    misfit: Float[Array, " n"]  # a recent rate that the assumptions do not explain


def gaussian_radius(size: int, events: Float[Array, ""]) -> Float[Array, ""]:
    """r for which `events` standard normal vectors of this size all stay within r, but for a third of RISK.

    For an even size, the chi-squared tail beyond 2t is exp(-t) times the first size / 2 terms of exp(t).
    """
    terms, level = (size + 1) // 2, jnp.log(3 * events / RISK)
    orders = jnp.arange(terms, dtype=level.dtype)
    factorials = jnp.cumsum(jnp.log(jnp.maximum(orders, 1)))

    def lower(_: Array, t: Array) -> Array:
        return level + jax.nn.logsumexp(orders * jnp.log(t) - factorials)

    # This starts above the root, and so every iterate is a bound.
    return jnp.sqrt(2 * jax.lax.fori_loop(0, 6, lower, 2 * (level + terms)))


def start_enclosure(limits: Limits, count: int) -> SetEstimate:
    n = limits.C.shape[1]
    box = n * jnp.diag(divide(1, jnp.min(limits.sides[:, :n], axis=0), otherwise=START) ** 2)
    return SetEstimate(
        jnp.zeros(n), jnp.stack([box, 0 * box, box]), jnp.zeros(count), jnp.ones(count), jnp.zeros(n)
    )


def enclosed(prior: PlantSet, state: SetEstimate, radius: Float[Array, ""]) -> PlantSet:
    """What is left of the `prior`, and where the state is."""
    return prior._replace(
        centre=prior.centre + jnp.sum(state.middle[:, None, None] * prior.directions, axis=0),
        directions=state.width[:, None, None] * prior.directions,
        disturbance=prior.disturbance + state.misfit,
        x=state.x,
        x_error=cholesky(_error(state.spreads, radius)),
        x_is_boxed=None if prior.x_is_boxed is None else jnp.array(False),
    )


def enclose(
    prior: PlantSet,
    old: SetEstimate,
    hold: HoldBounds,
    sensors: ScaledSensors,
    u: Float[Array, " m"],
    y: Float[Array, " p"],
    *,
    is_valid: Bool[Array, ""],
    radius: Float[Array, ""],
    sample_time: Float[Array, ""],
    u_error: Float[Array, "2 m"] | None = None,
) -> SetEstimate:
    """One `hold` of the prior's centre later, under u, and after the reading y if that `is_valid`.

    `u_error` bounds how far the input's mean may be from u, and how far the input from its mean.
    """
    n, doubt = len(old.x), root(jnp.diag(_error(old.spreads, radius)))
    A, z, w = prior.centre[:, :n], jnp.concatenate([old.x, u, jnp.ones(1)]), prior.disturbance + old.misfit
    uneven = jnp.zeros(n)
    if u_error is not None:
        B, (of_mean, about_mean) = jnp.abs(prior.centre[:, n:-1]), u_error
        w += B @ of_mean + prior.entry_bounds[:, n:-1] @ (of_mean + about_mean)
        uneven = B @ about_mean
    transition, each = jnp.eye(n) + hold.whole @ A, (prior.directions @ z).T
    rate, effects = prior.centre @ z + each @ old.middle, hold.whole @ each

    # The error in A acts on the true state, which stays within doubt + travel of the estimate.
    D = jnp.tensordot(jnp.abs(old.middle) + old.width, jnp.abs(prior.directions[..., :n]), 1)
    closure, converges = geometric_sum(hold.reach @ D)
    speed = jnp.abs(rate) + jnp.abs(each) @ old.width + (jnp.abs(A) + D) @ doubt + w + uneven
    travel = jnp.where(converges & hold.accurate, closure @ hold.reach @ speed, _HOPELESS)
    push = jnp.abs(effects) @ old.width + hold.reach @ (w + D @ (doubt + travel)) + hold.variation @ uneven
    push = jnp.minimum(push, _HOPELESS)

    typical = hold.reach @ (prior.disturbance + _TYPICAL * jnp.sum(prior.entry_bounds, axis=1))
    design, noise, rest = transition @ old.spreads @ transition.T
    design += jnp.diag(typical**2 + resolution(typical))
    spreads = jnp.stack([design, noise, outer_sum(rest, jnp.diag(push * jnp.sum(push)))])
    predicted = old.x + hold.whole @ rate

    def update(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, spreads, unexplained = carry
        c, variance = sensors.C[row], sensors.variance[row]
        seen, innovation = spreads @ c @ c, y[row] - c @ x
        gain = jnp.where(is_valid, spreads[0] @ c / (jnp.maximum(seen[0], 0) + variance), 0)
        kept, added = jnp.eye(n) - jnp.outer(gain, c), variance * jnp.outer(gain, gain)
        excess = jnp.maximum(jnp.abs(innovation) - radius * root(seen[1] + variance) - root(seen[2]), 0)
        spreads = kept @ spreads @ kept.T + jnp.stack([added, added, 0 * added])
        return x + gain * innovation, spreads, unexplained + jnp.abs(gain) * excess

    x, spreads, unexplained = jax.lax.fori_loop(0, len(y), update, (predicted, spreads, 0 * predicted))

    # The room for a nonlinearity keeps one from cutting out the plant's linear model.
    bent = prior.bend * (jnp.abs(prior.centre[:, :-1]) @ jnp.abs(z[:-1])) * highest(jnp.abs(old.x))
    slack = push + hold.reach @ bent + jnp.abs(transition) @ doubt + root(jnp.diag(_error(spreads, radius)))
    low, high = _cut(effects, old.width, x - predicted, slack)
    is_refuted = jnp.any(low > high) | jnp.any(unexplained > 0)
    return SetEstimate(
        x=x,
        spreads=spreads,
        middle=jnp.where(is_refuted, 0, old.middle + (low + high) / 2),
        width=jnp.where(is_refuted, 1, (high - low) / 2),
        misfit=jnp.maximum(MISFIT_KEPT * old.misfit, unexplained / sample_time),
    )


def _cut(
    effects: Float[Array, "n count"],
    width: Float[Array, " count"],
    move: Float[Array, " n"],
    slack: Float[Array, " n"],
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """Bounds on d, given |d| <= width and |move - effects d| <= slack - |effects| width."""
    is_felt = jnp.abs(effects) > _FELT * slack[:, None]
    per_effect = divide(1, jnp.where(is_felt, effects, 0))
    middle, room = move[:, None] * per_effect, slack[:, None] * jnp.abs(per_effect) - width
    low, high = jnp.where(is_felt, middle - room, -width), jnp.where(is_felt, middle + room, width)
    return jnp.maximum(greatest(low, 0), -width), jnp.minimum(smallest(high, 0), width)


def _error(spreads: Float[Array, "3 n n"], radius: Float[Array, ""]) -> Square:
    return outer_sum(radius**2 * spreads[1], spreads[2])
