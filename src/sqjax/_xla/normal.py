"""The draws of `jax.random.normal` under Threefry, in operations that XLA vectorises across a batch.

On the CPU JAX loops over the rounds and calls libm for each logarithm, which took most of a noisy run.
The bits here are the same, and the normal numbers agree to round-off.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from sqjax._xla.branching import when
from sqjax._xla.hints import materialised
from sqjax._xla.plain import IS_PLAIN
from sqjax._xla.vectorised import polynomial

Pair = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC11, 2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
# erfinv(x) / x is a polynomial in w = -ln(1 - x^2), up to a w that 3 draws in a million pass, and then one
# in sqrt(w), as in Giles (GPU Computing Gems, 2011). Each has its root of w, its range and its degree.
_SEAM = 12.0
_BULK, _TAIL = (1, 0.0, _SEAM, 30), (2, math.sqrt(_SEAM), 6.01, 18)
_MANTISSA = 52


def key_of(seed: UInt32[Array, ""], stream: int, count: Array) -> Array:
    """The key for one draw of one stream, whichever generator JAX is set to."""
    words = jnp.stack([seed, jnp.uint32(stream)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), count)


def normal(seed: UInt32[Array, ""], stream: int, count: Array, size: int) -> Float[Array, " size"]:
    """`jax.random.normal(key_of(seed, stream, count), (size,))`."""
    if IS_PLAIN or jnp.result_type(float) != jnp.float64:
        with jax.threefry_partitionable(True):
            return jax.random.normal(key_of(seed, stream, count), (size,))
    zero = np.uint32(0)
    key = _threefry((seed, jnp.uint32(stream)), (jnp.asarray(zero), count.astype(jnp.uint32)))
    word = _joined(key)
    key = (word >> 32).astype(jnp.uint32), word.astype(jnp.uint32)
    bits = _joined(_threefry(key, (jnp.asarray(zero), jnp.arange(size, dtype=jnp.uint32))))
    least = np.nextafter(-1.0, 0.0)
    return math.sqrt(2) * _inverse_erf((_from_one_to_two(bits >> (64 - _MANTISSA)) - 1) * 2 + least)


def _threefry(key: Pair, counter: Pair) -> Pair:
    keys = [*key, key[0] ^ key[1] ^ np.uint32(_PARITY)]
    left, right = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << bits) | (right >> (32 - bits)))
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left, right


def _joined(pair: Pair) -> Array:
    """As one word, or XLA would compute the rounds once for each half."""
    return materialised((pair[0].astype(jnp.uint64) << 32) | pair[1].astype(jnp.uint64))


def _from_one_to_two(mantissa: Array) -> Array:
    return jax.lax.bitcast_convert_type(mantissa | np.float64(1).view(np.uint64), jnp.float64)


def _inverse_erf(x: Array) -> Array:
    w = materialised(-_log((1 - x) * (1 + x)))
    bulk = x * _erfinv_over_x(w, *_BULK)
    return when(
        jnp.any(w > _SEAM), lambda: jnp.where(w > _SEAM, x * _erfinv_over_x(jnp.sqrt(w), *_TAIL), bulk), bulk
    )


def _erfinv_over_x(root: Array, power: int, low: float, high: float, degree: int) -> Array:
    """At w = root^power. XLA's own `erf_inv` would split the loop's kernel on JAX 0.12."""
    place = root * (2 / (high - low)) - (high + low) / (high - low)
    return polynomial(_coefficients(power, low, high, degree), place)


def _log(value: Array) -> Array:
    """For value = 2^e m with m within sqrt(2) of 1: e ln 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(value * math.sqrt(2), jnp.uint64)
    exponent = (bits >> _MANTISSA).astype(jnp.int32) - 1023
    mantissa = _from_one_to_two(bits & np.uint64(2**_MANTISSA - 1))
    ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    return exponent * math.log(2) + ratio * polynomial(2 / np.arange(1, 23, 2), ratio * ratio)


@functools.cache
def _coefficients(power: int, low: float, high: float, degree: int) -> np.ndarray:
    from scipy.special import erfcinv, erfinv

    def ratio(place: np.ndarray) -> Any:
        w = (low + (place + 1) * (high - low) / 2) ** power
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, degree))
