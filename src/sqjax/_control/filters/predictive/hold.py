"""The exact hold of dx/dt = Ax + v, and bounds on what happens within it.

With G(t) the integral of exp(As) up to t, a held input gives x(t) = x(0) + G(t) dx/dt(0). Every bound here is
entrywise, and is carried from a very short hold to the whole by doubling, G(h + t) = G(h) + exp(Ah) G(t). So
none grows as exp(|A|h), and a fast stable mode does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Square = Float[Array, "n n"]

# A series of this order is exact to round-off while |A|t is below _SERIES_REACH, so |A|h may be 1,600.
_DOUBLINGS, _ORDER, _SERIES_REACH = 14, 8, 0.1
# One plus the Lebesgue constant of three evenly spaced points.
_INTERPOLATION = 2.25


class HoldBounds(NamedTuple):
    """G(t) is within `residual` of the Bézier curve whose control points are 0, `control` and `whole`."""

    half: Square  # G(h / 2)
    whole: Square  # G(h)
    residual: Square
    reach: Square  # at least the integral of |exp(At)|
    variation: Square  # at least the integral of |exp(At) - its mean|
    accurate: Bool[Array, ""]

    @property
    def control(self) -> Array:
        return 2 * self.half - self.whole / 2


def hold_bounds(A: Square, time: Float[Array, ""]) -> HoldBounds:
    eye, short = jnp.eye(len(A), dtype=A.dtype), time / 2**_DOUBLINGS
    steps = jnp.stack([A / 2, A, jnp.abs(A)]) * short
    series = jax.lax.fori_loop(
        0, _ORDER - 1, lambda k, rest: eye + steps @ rest / (_ORDER - k), jnp.stack([eye] * 3)
    )
    beyond = short * (series[2] - eye)
    start = HoldBounds(
        half=short / 2 * series[0],
        whole=short * series[1],
        residual=_INTERPOLATION * jnp.abs(beyond - short * steps[2] / 2),
        reach=short * series[2],
        variation=2 * beyond,
        accurate=jnp.max(jnp.sum(steps[2], axis=1)) <= _SERIES_REACH,
    )

    def double(_: Array, both: tuple[HoldBounds, Square]) -> tuple[HoldBounds, Square]:
        # exp(Ah) - I is carried too: taken as A G(h), it would magnify round-off by the plant's stiffness.
        hold, change = both
        grown, more, square = jnp.split(change @ jnp.hstack([hold.half, hold.whole, change]), 3, axis=1)
        residual, reach, variation = jnp.split(
            jnp.abs(eye + change) @ jnp.hstack([hold.residual, hold.reach, hold.variation]), 3, axis=1
        )
        # The new quadratic differs most from the two old ones at its quarter points.
        first = hold.half - hold.whole / 2 + more / 8
        parted = jnp.maximum(jnp.abs(first), jnp.abs(first + grown - more / 2))
        doubled = hold._replace(
            half=hold.whole,
            whole=2 * hold.whole + more,
            residual=jnp.maximum(hold.residual, residual) + parted,
            reach=hold.reach + reach,
            variation=hold.variation + variation + jnp.abs(more),
        )
        return doubled, 2 * change + square

    return jax.lax.fori_loop(0, _DOUBLINGS, double, (start, A @ start.whole))[0]
