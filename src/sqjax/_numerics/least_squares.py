"""Recursive least squares in square-root form, for target = theta' regressor.

Only a triangular factor of the data is kept, and it is updated by reflections. The normal equations, which
would square the condition number, are never formed (Golub and Van Loan, Matrix Computations, section 6.5):

    [sqrt(keep) R | sqrt(keep) Q'Y; regressor' | target']  ->  [R+ | Q'Y+; 0 | residual'],   theta = R^-1 Q'Y
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import divide, root, solve

Square = Float[Array, "size size"]


class Evidence(NamedTuple):
    table: Float[Array, "size 2*size"]  # [R | Q' targets]
    residual: Float[Array, " size"]  # each target's sum of squared residuals
    latest: Float[Array, " size"]  # the last row's residuals
    echo: Float[Array, ""]  # the sum of products of successive residuals
    rows: Float[Array, ""]  # how many are remembered
    spare: Float[Array, ""]  # of those, how many came after the unknowns were all met
    seen: Float[Array, ""]


class Fit(NamedTuple):
    theta: Square
    spread: Square  # each column of theta errs by about spread @ (white noise) * noise
    noise: Float[Array, " size"]


def no_evidence(size: int) -> Evidence:
    zero = jnp.zeros(())
    # A trace of a diagonal keeps the first reflections, and their derivatives, well defined.
    table = jnp.eye(size, 2 * size) * _resolution(zero) / 100
    return Evidence(table, jnp.zeros(size), jnp.zeros(size), zero, zero, zero, zero)


def add_row(evidence: Evidence, regressor: Array, target: Array, keep: Array) -> Evidence:
    """Add one equation, after weighing the old ones by `keep`."""
    size = len(regressor)
    table, left = _absorb(jnp.sqrt(keep) * evidence.table, jnp.concatenate([regressor, target])[None])
    return Evidence(
        table=table,
        residual=keep * evidence.residual + left[0, size:] ** 2,
        latest=left[0, size:],
        echo=keep * evidence.echo + jnp.sum(evidence.latest * left[0, size:]),
        rows=keep * evidence.rows + 1,
        spare=keep * evidence.spare + (evidence.seen >= size),
        seen=evidence.seen + 1,
    )


def fit(evidence: Evidence, guess: Square, doubt: Array) -> Fit:
    """The likeliest theta, if each entry lies about `doubt` from `guess` before the data.

    The pull towards the guess thus follows the noise in the data, and exact data feel none.
    """
    size, eye = len(guess), jnp.eye(len(guess))
    floor = _resolution(doubt) * doubt
    noise = root(divide(evidence.residual, evidence.spare) + floor**2)
    ridge = root(jnp.mean(noise**2)) / doubt
    table = _absorb(evidence.table, ridge * jnp.hstack([eye, guess]))[0]
    theta, spread = jnp.split(solve(jnp.triu(table[:, :size]), jnp.hstack([table[:, size:], eye])), 2, axis=1)
    return Fit(theta, spread, noise)


def persistence(evidence: Evidence) -> Float[Array, ""]:
    """Near 1 if successive residuals are alike, and near 0 if they are white.

    A disturbance, or a plant that has changed, leaves residuals that persist, and those do not average out.
    """
    return jnp.clip(divide(evidence.echo, jnp.sum(evidence.residual)), 0, 1) ** 8


def weakest_excitation(evidence: Evidence) -> Float[Array, ""]:
    """The root mean square of the regressor along its least excited direction."""
    factor = jnp.triu(evidence.table[:, : len(evidence.table)])
    return jnp.linalg.svd(factor, compute_uv=False)[-1] / jnp.sqrt(jnp.maximum(evidence.rows, 1))


def _resolution(like: Array) -> float:
    return 64 * float(jnp.finfo(like.dtype).eps)


def _absorb(table: Array, rows: Array) -> tuple[Array, Array]:
    """Reflect `rows` into the triangle of `table`, a column at a time. Also return what is left of them."""

    def reflect(column: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        table, rows = both
        top = jax.lax.dynamic_index_in_dim(table, column, keepdims=False)
        corner = jax.lax.dynamic_index_in_dim(top, column, keepdims=False)
        below = jax.lax.dynamic_index_in_dim(rows, column, 1)
        length = jnp.sqrt(corner**2 + jnp.sum(below**2) + jnp.finfo(table.dtype).tiny ** 0.9)
        new = (corner * top + jnp.sum(below * rows, axis=0)) / length
        rows = rows - below * ((top + new) / (corner + length))
        return jax.lax.dynamic_update_index_in_dim(table, new, column, 0), rows

    return jax.lax.fori_loop(0, len(table), reflect, (table, rows))
