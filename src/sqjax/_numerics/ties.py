"""Comparisons that round-off cannot decide.

Times are multiples of a window or a sample, and settings are round numbers, so two of them are often equal
but for their last digits. Here, numbers that agree to two thirds of their digits count as equal.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def exceeds(value: Array | float, threshold: Array | float) -> Array:
    """`value > threshold`, and not by round-off alone. The threshold is not negative."""
    return jnp.asarray(value > threshold * (1 + tie(value)))


def reaches(value: Array | float, threshold: Array | float) -> Array:
    """`value >= threshold`, but for round-off. The threshold is not negative."""
    return jnp.asarray(value >= threshold * (1 - tie(value)))


def difference(value: Float[Array, "*#shape"], other: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """`value - other`, or exactly zero if only round-off parts them."""
    return jnp.where(jnp.abs(value - other) > tie(value) * jnp.abs(other), value - other, 0)


def whole_samples(time: Float[Array, "*shape"], sample_time: Float[Array, ""]) -> Float[Array, "*shape"]:
    """The nearest number of samples, and at least one. Of two that are as near, the even one."""
    ratio = jax.lax.stop_gradient(time / sample_time)
    half = jnp.floor(ratio) + 0.5
    return jnp.maximum(jnp.round(half + difference(ratio, half)), 1)


def has_digits_to_spare(like: Array) -> bool:
    """Whether a fit can give up digits to keep clear of round-off. In float32 it needs them all."""
    return like.dtype == jnp.float64


def tie(like: ArrayLike) -> float:
    """How far equal numbers may differ, relatively: 4e-11 in float64, enough for a sum of 100,000 windows."""
    return float(jnp.finfo(jnp.result_type(like, float)).eps) ** (2 / 3)
