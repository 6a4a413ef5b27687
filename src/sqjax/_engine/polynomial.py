"""Signals within a step, as quartics through their values at five nodes of [0, 1]."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._numerics.algebra import divide, highest, polynomial

# Those of Gauss and Lobatto.
NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
PROBE = 0.33  # about where the quartic through the nodes errs most
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
# A quartic passes its nodes' values by at most (Lebesgue constant - 1) / 2 of their range.
_OVERSHOOT = 0.32

Values = Float[Array, "5 *shape"]


def combine(weights: np.ndarray | Array, values: Array | list[Array]) -> Array:
    """The weighted sum over the first axis."""
    terms = [weights[index] * values[index] for index in range(len(weights))]
    return sum(terms[1:], terms[0])


def mix(matrix: Float[np.ndarray, "rows stages"], values: Float[Array, "stages *shape"]) -> Array:
    """`matrix @ values`, as sums. A product of two matrices would split the loop's kernel on JAX 0.12."""
    return combine(np.expand_dims(matrix.T.astype(values.dtype), tuple(range(2, 1 + values.ndim))), values)


def resampling(nodes: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to its values at `NODES`."""
    return np.vander(NODES, len(nodes)) @ np.linalg.inv(np.vander(nodes))


def node_weights(fraction: Array) -> list[Array]:
    """The Lagrange basis at `fraction`."""
    return [polynomial(column, fraction) for column in _TO_POWERS.T]


def upper_bound(values: Values, *, of_magnitude: bool) -> Array:
    """For finite values. `jnp.maximum` would spend most of its time on looking out for NaN."""
    top = functools.reduce(lambda a, b: jnp.where(a > b, a, b), values)
    bottom = functools.reduce(lambda a, b: jnp.where(a < b, a, b), values)
    return (jnp.maximum(top, -bottom) if of_magnitude else top) + _OVERSHOOT * (top - bottom)


def maximum(values: Values) -> tuple[Array, Array]:
    """The largest value on [0, 1], and where it is: Newton's method from the highest node."""
    powers = _powers(values)
    slope = _derivative(jax.lax.stop_gradient(powers))
    bend = _derivative(slope)
    top = highest(values)
    start = jnp.zeros_like(top)
    for index in range(1, len(NODES)):
        start = jnp.where(values[index] == top, float(NODES[index]), start)

    def climb(_: Array, at: Array) -> Array:
        return jnp.clip(at + divide(polynomial(slope, at), jnp.abs(polynomial(bend, at))), 0, 1)

    # From the nearest node, three steps leave an error far below that of the quartic itself.
    at = jax.lax.fori_loop(0, 3, climb, start)
    found = polynomial(powers, at)
    return jnp.where(found > top, found, top), jnp.where(found > top, at, start)


def first_zero(values: Values, positive_at: Array) -> Array:
    """Where a quartic that starts below zero reaches it, before `positive_at`."""
    powers = _powers(values)
    frozen = jax.lax.stop_gradient(powers)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = polynomial(frozen, middle) >= 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    at = jax.lax.fori_loop(0, 36, bisect, (jnp.zeros_like(positive_at), positive_at))[1]
    # A Newton step of no length carries the root's derivative.
    value = polynomial(powers, at)
    return at - divide(value - jax.lax.stop_gradient(value), polynomial(_derivative(frozen), at))


def positive_share(values: Values) -> Array:
    """The share of the step on which the signal is positive, taking it as straight between nodes."""
    before, after = values[:-1], values[1:]
    shares = divide(jnp.maximum(before, 0) + jnp.maximum(after, 0), jnp.abs(before) + jnp.abs(after))
    return combine(np.diff(NODES).astype(values.dtype), shares)


def _powers(values: Values) -> list[Array]:
    rises = values[1:] - values[0]
    return [values[0], *[combine(row[1:].astype(values.dtype), rises) for row in _TO_POWERS[1:]]]


def _derivative(powers: list[Array]) -> list[Array]:
    return [degree * coefficient for degree, coefficient in enumerate(powers) if degree]
