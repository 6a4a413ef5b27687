"""Small operations, written so that XLA vectorises them across the runs of a batch."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._xla.hints import materialised
from sqjax._xla.plain import faster_than
from sqjax._xla.tracing import is_forward_only

# Up to this length, a chain of operations fuses with what feeds it, where a dot or a reduction would not.
_SHORT = 10
# Past this size, the terms of a quadratic form take too long to compile.
_TERM_BY_TERM = 4
# Entries within so many roundings of the greatest share its slope, as central differences would have it.
_TIED = 16


@faster_than(lambda left, right: left @ right)
def dot(left: Float[Array, "*rows n"], right: Float[Array, " n"]) -> Float[Array, "*rows"]:
    """`left @ right` for a vector or a matrix on the left."""
    if right.shape[0] > _SHORT:
        return left @ right
    total = left[..., 0] * right[0]
    for column in range(1, right.shape[0]):
        total = total + left[..., column] * right[column]
    return total


@faster_than(lambda matrix, x: x @ matrix @ x)
def quadratic(matrix: Float[Array, "n n"], x: Float[Array, " n"]) -> Float[Array, ""]:
    """x'Mx. Term by term it stays in registers, where XLA would store Mx."""
    if not 1 < len(x) <= _TERM_BY_TERM:
        return dot(x, dot(matrix, x))

    def with_x(row: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, row, entries))

    entries = jnp.unstack(x)
    return with_x([with_x(jnp.unstack(row)) for row in jnp.unstack(matrix)])


@faster_than(jnp.matmul)
def product(left: Float[Array, "rows k"], right: Float[Array, "k columns"]) -> Float[Array, "rows columns"]:
    """`left @ right` for two matrices."""
    if len(right) > _SHORT:
        return left @ right
    return dot(left[:, None, :] * right.T[None], jnp.ones(len(right)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def greatest(values: Array, axis: int) -> Array:
    """`jnp.max` along an axis, for a value that may be differentiated.

    JAX's slope is the mean over the entries that equal the maximum. XLA may compute those entries a second
    time, with other round-off, and then none does: the slope is 0 / 0.
    """
    return jnp.max(values, axis=axis, initial=-jnp.inf)


@greatest.defjvp
def _slope_of_greatest(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    top = greatest(primals[0], axis)
    values, slopes = (jnp.moveaxis(one[0], axis, -1) for one in (primals, tangents))
    if not values.size:
        return top, jnp.zeros_like(top)
    chosen = jnp.arange(values.shape[-1]) == jnp.argmax(values, axis=-1, keepdims=True)
    chosen |= values >= (top - _TIED * jnp.finfo(top.dtype).eps * jnp.abs(top))[..., None]
    return top, jnp.sum(jnp.where(chosen, slopes, 0), axis=-1) / jnp.sum(chosen, axis=-1, dtype=top.dtype)


def smallest(values: Array, axis: int) -> Array:
    return -greatest(-values, axis)


@faster_than(lambda values: greatest(values, 0))
def highest(values: Array) -> Array:
    """The maximum over the first axis."""
    if not 0 < len(values) <= _SHORT:
        return greatest(values, 0)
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
    return _sine(angle) if is_forward_only() else _sine_with_slope(angle)


def _sine(angle: Array) -> Array:
    rest, sign = _within_a_quarter_turn(angle)
    return sign * rest * _alternating_series(rest, 21)


def cosine(angle: Array) -> Array:
    rest, sign = _within_a_quarter_turn(angle)
    return sign * _alternating_series(rest, 22)


# The adjoint of the series would be several times as long as that of the cosine.
_sine_with_slope = jax.custom_jvp(_sine)
_sine_with_slope.defjvps(lambda change, _, angle: change * cosine(angle))


def _within_a_quarter_turn(angle: Array) -> tuple[Array, Array]:
    """r and (-1)^k, where angle = r + k pi. The clip acts only where round-off has lost the angle."""
    half_turns = jnp.round(angle / math.pi)
    rest = jnp.clip(angle - half_turns * math.pi, -2, 2)
    return rest, jnp.where(half_turns == 2 * jnp.round(half_turns / 2), 1, -1)


def _alternating_series(rest: Array, highest_degree: int) -> Array:
    """1/d! - r^2/(d + 2)! + ..., from d = 0 or 1."""
    degrees = range(highest_degree % 2, highest_degree + 1, 2)
    return polynomial([1 / math.factorial(degree) for degree in degrees], -(rest**2))
