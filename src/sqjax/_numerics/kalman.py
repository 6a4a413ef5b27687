"""The Kalman filter's measurement update, for one sensor at a time."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import dot

Scalar = Float[Array, ""]


def measurement_update(
    x: Float[Array, " size"],
    P: Float[Array, "size size"],
    c: Float[Array, " n"],
    y: Scalar,
    r: Scalar,
    *,
    seen: Bool[Array, ""] | bool = True,
    joseph: bool = False,
) -> tuple[Float[Array, " size"], Float[Array, "size size"], Scalar, Scalar]:
    """(x⁺, P⁺, e, s) after the reading y = cᵀx + v of the first n states, where v has the variance r.

        e = y − cᵀx,    s = cᵀPc + r,    k = Pc / s,    x⁺ = x + ke,    P⁺ = (I − kcᵀ)P

    Joseph's form, P⁺ = (I − kcᵀ)P(I − kcᵀ)ᵀ + rkkᵀ, is the same but for round-off, and survives a variance
    that is 10¹² times the sensor's. A reading that is not `seen` changes nothing, and has e = 0 and s = 1.
    """
    n = len(c)
    cross = dot(P[:, :n], c)
    e = jnp.where(seen, jnp.where(seen, y, 0) - dot(x[:n], c), 0)
    s = jnp.where(seen, jnp.maximum(dot(cross[:n], c), 0) + r, 1)
    gain = jnp.where(seen, cross / s, 0)
    P = P - gain[:, None] * cross
    if joseph:
        P = P - (dot(P[:, :n], c) - r * gain)[:, None] * gain
    return x + gain * e, P, e, s
