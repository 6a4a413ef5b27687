"""Small operations, written so that XLA vectorises them across the runs of a batch."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._xla.hints import materialised
from sqjax._xla.plain import faster_than

# Up to this length, a chain of operations fuses with what feeds it, where a dot or a reduction would not.
_SHORT = 10


@faster_than(lambda left, right: left @ right)
def dot(left: Float[Array, "*rows n"], right: Float[Array, " n"]) -> Float[Array, "*rows"]:
    """`left @ right` for a vector or a matrix on the left."""
    if right.shape[0] > _SHORT:
        return left @ right
    total = left[..., 0] * right[0]
    for column in range(1, right.shape[0]):
        total = total + left[..., column] * right[column]
    return total


@faster_than(jnp.matmul)
def product(left: Float[Array, "rows k"], right: Float[Array, "k columns"]) -> Float[Array, "rows columns"]:
    """`left @ right` for two matrices."""
    if len(right) > _SHORT:
        return left @ right
    return dot(left[:, None, :] * right.T[None], jnp.ones(len(right)))


@faster_than(lambda values: jnp.max(values, axis=0, initial=-jnp.inf))
def highest(values: Array) -> Array:
    """The maximum over the first axis."""
    if not 0 < len(values) <= _SHORT:
        return jnp.max(values, axis=0, initial=-jnp.inf)
    top = values[0]
    for index in range(1, len(values)):
        top = jnp.maximum(top, values[index])
    return top


def entrywise(function: Callable[[Array], Array], values: Array) -> Array:
    """`function(values)`, for a function of each entry. Each entry is computed once, whatever reads it."""
    return materialised(function(materialised(values)))


def polynomial(coefficients: Iterable[Any], at: Array) -> Array:
    """The constant first. By Estrin's scheme: in Horner's, each product waits for the one before."""
    terms: list[Any] = [float(one) if isinstance(one, float) else one for one in coefficients]
    while len(terms) > 1:
        pairs = [low + high * at for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, at = pairs + terms[2 * len(pairs) :], at * at
    return terms[0]


@faster_than(jnp.sin)
def sine(angle: Array) -> Array:
    """Exact to the round-off in the angle. XLA's own takes one number at a time in float64."""
    rest, sign = _within_a_quarter_turn(angle)
    return sign * rest * _alternating_series(rest, 21)


def cosine(angle: Array) -> Array:
    rest, sign = _within_a_quarter_turn(angle)
    return sign * _alternating_series(rest, 22)


def _within_a_quarter_turn(angle: Array) -> tuple[Array, Array]:
    """r and (-1)^k, where angle = r + k pi. The clip acts only where round-off has lost the angle."""
    half_turns = jnp.round(angle / math.pi)
    rest = jnp.clip(angle - half_turns * math.pi, -2, 2)
    return rest, jnp.where(half_turns == 2 * jnp.round(half_turns / 2), 1, -1)


def _alternating_series(rest: Array, highest_degree: int) -> Array:
    """1/d! - r^2/(d + 2)! + ..., from d = 0 or 1."""
    degrees = range(highest_degree % 2, highest_degree + 1, 2)
    return polynomial([1 / math.factorial(degree) for degree in degrees], -(rest**2))
