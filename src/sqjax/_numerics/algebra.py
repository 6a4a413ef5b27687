"""Small dense algebra in plain loops, which need no call to LAPACK, and masks with finite gradients."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from sqjax._xla.hints import materialised, one_call_a_run
from sqjax._xla.tracing import is_for_accelerator
from sqjax._xla.vectorised import dot as dot
from sqjax._xla.vectorised import entrywise as entrywise
from sqjax._xla.vectorised import greatest as greatest
from sqjax._xla.vectorised import highest as highest
from sqjax._xla.vectorised import polynomial as polynomial
from sqjax._xla.vectorised import quadratic as quadratic
from sqjax._xla.vectorised import sine as sine
from sqjax._xla.vectorised import smallest as smallest

T = TypeVar("T")

# Above this size LAPACK gains more than its call costs a compiled loop.
LAPACK_ABOVE = 48
# On an accelerator each column of an elimination is several launches, and the library's LU about ten in all.
_LIBRARY_ON_ACCELERATOR_ABOVE = 8


def is_real(value: Any) -> bool:
    return isinstance(value, float) or eqx.is_inexact_array(value)


def frozen(tree: T) -> T:
    """`stop_gradient`, for a tree that may hold a user's functions."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


def root(square: Array) -> Array:
    """A square root whose gradient is finite at zero."""
    empty = square <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def norm(values: Array) -> Float[Array, ""]:
    return root(jnp.sum(values**2))


def divide(top: ArrayLike, bottom: Array, *, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero, with finite gradients."""
    empty = bottom == 0
    return jnp.where(empty, otherwise, top / jnp.where(empty, 1, bottom))


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination with partial pivoting; for a large matrix, LAPACK's LU."""
    size = matrix.shape[0]
    if size == 1:
        return right / matrix
    if size > LAPACK_ABOVE:
        return jnp.linalg.solve(matrix, right)
    if size > _LIBRARY_ON_ACCELERATOR_ABOVE and is_for_accelerator():
        return one_call_a_run(jnp.linalg.solve, matrix, right)
    rows = jnp.arange(size, dtype=matrix.dtype)

    def eliminate(column: Array, table: Array) -> Array:
        entries = jax.lax.dynamic_index_in_dim(table, column, 1, keepdims=False)
        sizes = jnp.where(rows >= column, jnp.abs(entries), -1)
        # The first of the largest, as argmax would give, in a form that vectorises across a batch.
        chosen = (-rows == highest(jnp.where(sizes < highest(sizes), -size, -rows)))[:, None]
        here = (rows == column)[:, None]
        pivot_row = jnp.sum(jnp.where(chosen, table, 0), axis=0)
        pivot_row = pivot_row / jax.lax.dynamic_index_in_dim(pivot_row, column)
        displaced = materialised(jax.lax.dynamic_index_in_dim(table, column))
        multiples = jnp.where(chosen, jax.lax.dynamic_index_in_dim(displaced, column, 1), entries[:, None])
        pivot_row, multiples = materialised((pivot_row, multiples))
        return jnp.where(here, pivot_row, jnp.where(chosen, displaced, table) - multiples * pivot_row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


def absorb(
    triangle: Float[Array, "k width"], rows: Float[Array, "r width"], weight: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """Householder QR of [weight triangle; rows] in its first k columns: R, and the residuals of `rows`."""
    size = len(triangle)
    if size > LAPACK_ABOVE and len(rows) > 1:
        stacked = jnp.vstack([weight * triangle, rows])
        orthogonal = jnp.linalg.qr(stacked[:, :size])[0]
        top = orthogonal.T @ stacked
        return top, stacked - orthogonal @ top

    def reflect(column: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        table, rows = both
        # Read apart from the write below, or XLA would copy the table for each column.
        top = materialised(weight * jax.lax.dynamic_index_in_dim(table, column, keepdims=False))
        corner = jax.lax.dynamic_index_in_dim(top, column, keepdims=False)
        below = jax.lax.dynamic_index_in_dim(rows, column, 1)
        length = jnp.sqrt(corner**2 + jnp.sum(below**2) + jnp.finfo(table.dtype).tiny ** 0.9)
        new = (corner * top + jnp.sum(below * rows, axis=0)) / length
        rows = rows - below * ((top + new) / (corner + length))
        return jax.lax.dynamic_update_index_in_dim(table, new, column, 0), rows

    return jax.lax.fori_loop(0, size, reflect, (triangle, rows))


def triangular_factor(triangle: Float[Array, "k width"], rows: Float[Array, "r width"]) -> Array:
    """The R of `absorb`. For a large matrix that saves forming Q."""
    if len(triangle) <= LAPACK_ABOVE:
        return absorb(triangle, rows)[0]
    return jnp.linalg.qr(jnp.vstack([triangle, rows]), mode="r")[: len(triangle)]


def solve_upper(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Back substitution, which reads only the upper triangle."""
    size = len(matrix)
    if size > LAPACK_ABOVE:
        return jax.lax.linalg.triangular_solve(matrix, right, left_side=True)
    rows = jnp.arange(size)[:, None]

    def substitute(turn: Array, right: Array) -> Array:
        at = size - 1 - turn
        column = jax.lax.dynamic_index_in_dim(matrix, at, 1)
        found = jax.lax.dynamic_index_in_dim(right, at) / jax.lax.dynamic_index_in_dim(column, at)
        return jnp.where(rows == at, found, right - jnp.where(rows < at, column, 0) * found)

    return jax.lax.fori_loop(0, size, substitute, right)


def singular_values(matrix: Float[Array, "r c"]) -> Float[Array, " k"]:
    """With no derivative."""
    return one_call_a_run(lambda one: jnp.linalg.svd(one, compute_uv=False), jax.lax.stop_gradient(matrix))


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """They have no derivative."""
    return one_call_a_run(jnp.linalg.eigvals, jax.lax.stop_gradient(matrix))


def mean_eigenvalue_size(matrix: Float[Array, "k k"]) -> Float[Array, ""]:
    """The geometric mean of the eigenvalues' sizes, from the determinant. It has no derivative."""
    matrix = jax.lax.stop_gradient(matrix)
    pivots = jnp.abs(jnp.diag(absorb(jnp.zeros_like(matrix), matrix)[0]))
    floor = jnp.finfo(matrix.dtype).eps ** 2 * jnp.max(pivots) + jnp.finfo(matrix.dtype).tiny ** 0.5
    return jnp.exp(jnp.mean(jnp.log(pivots + floor)))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L with LL' = matrix. A direction that round-off has made negative gets a zero column."""
    order = jnp.arange(len(matrix))

    def peel(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = both
        column = jax.lax.dynamic_index_in_dim(rest, index, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(column, index, keepdims=False)
        positive = pivot > resolution(pivot) * jax.lax.dynamic_index_in_dim(
            jnp.diag(matrix), index, keepdims=False
        )
        column = jnp.where(positive & (order >= index), divide(column, root(pivot)), 0)
        return rest - column[:, None] * column, jax.lax.dynamic_update_index_in_dim(factor, column, index, 1)

    return jax.lax.fori_loop(0, len(matrix), peel, (matrix, jnp.zeros_like(matrix)))[1]


def resolution(like: Array) -> float:
    """A few roundings, in the precision of `like`."""
    return 64 * float(jnp.finfo(like.dtype).eps)


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
