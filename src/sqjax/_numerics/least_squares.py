"""Recursive least squares in square-root form, with or without instrumental variables.

Only a triangular factor of the data is kept, and it is updated by reflections. The normal equations, which
would square the condition number, are never formed (Golub and Van Loan, Matrix Computations, section 6.5):

    [sqrt(keep) table; instruments' regressor' target']  ->  [table+; 0 0 residual']

With k instruments, the table's first k rows are the equations projected onto them: least squares on those
rows alone is two-stage least squares. Noise in the regressor does not bias that, as it is unrelated to the
instruments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import (
    absorb,
    divide,
    resolution,
    root,
    singular_values,
    solve_upper,
    triangular_factor,
)

# Together, the equations that the instruments do not explain weigh as much as this many rows. That bounds
# their bias however many there are, and still gives the exact answer from exact data (a k-class estimator,
# after Fuller, Econometrica 45, 1977).
_UNEXPLAINED_ROWS = 4.0
# A residual is noise only past this many times the round-off of a row, which is then a small part of it.
_MARGIN = 100.0


class Evidence(NamedTuple):
    table: Float[Array, "size width"]  # [R | Q' targets]
    residual: Float[Array, " targets"]  # each target's sum of squared residuals
    rows: Float[Array, ""]  # how many are remembered


class Reduced(NamedTuple):
    """The equations R theta = y, each with an error of about `noise`."""

    R: Float[Array, "size size"]
    y: Float[Array, "size targets"]
    noise: Float[Array, " targets"]
    scatter: Float[Array, " targets"]  # of one row about the plain least-squares fit
    spare: Float[Array, ""]  # the degrees of freedom from which that is estimated


def no_evidence(size: int, targets: int, instruments: int = 0) -> Evidence:
    zero, rows = jnp.zeros(()), jnp.arange(instruments + size)[:, None]
    # A trace of a diagonal keeps the first reflections, and their derivatives, well defined. That of the
    # instruments is well above round-off, which would otherwise pass for the instruments that no row has had.
    trace = jnp.where(rows < instruments, resolution(zero) ** 0.8, resolution(zero) / 100)
    return Evidence(jnp.eye(len(rows), len(rows) + targets) * trace, jnp.zeros(targets), zero)


def add_row(evidence: Evidence, row: Float[Array, " width"], keep: Array) -> Evidence:
    """Add [instruments, regressor, target], after weighing the old rows by `keep`."""
    table, left = absorb(evidence.table, row[None], jnp.sqrt(keep))
    return Evidence(table, keep * evidence.residual + left[0, len(table) :] ** 2, keep * evidence.rows + 1)


def reduce(evidence: Evidence) -> Reduced:
    """Ordinary least squares, for evidence with no instruments."""
    size = len(evidence.table)
    spare = jnp.maximum(evidence.rows - size, 1)
    noise = root(evidence.residual / spare)
    return Reduced(jnp.triu(evidence.table[:, :size]), evidence.table[:, size:], noise, noise, spare)


def project(evidence: Evidence, size: int, ridge: Array, round_off: Array) -> Reduced:
    """Two-stage least squares for `size` unknowns, whose noise is that within the instruments' band.

    A prior of 1 / `ridge` on each entry keeps round-off from being fitted where two columns are equal. A
    residual within the `round_off` of one row counts as none.
    """
    count, rows = len(evidence.table) - size, jnp.maximum(evidence.rows, 1)
    rest, projected = evidence.table[count:, count:], evidence.table[:count, count:]

    def misfit(left: Array) -> Array:
        return jnp.sum(left[:, size:] ** 2, axis=0)

    spare = jnp.maximum(rows - size, 1)
    rough = (evidence.residual + misfit(absorb(rest, projected)[1])) / spare
    real = share_beyond(round_off, rough)
    prior = jax.lax.stop_gradient(ridge * root(jnp.mean(real * rough) + round_off**2))
    rest, freed = absorb(prior * jnp.eye(size, rest.shape[1]), rest)
    explained, weight = jnp.minimum(rows, count), jnp.minimum(_UNEXPLAINED_ROWS / rows, 1)
    table, left = absorb(jnp.sqrt(weight) * rest, projected)
    in_band = (weight * (evidence.residual + misfit(freed)) + misfit(left)) / jnp.maximum(
        explained + weight * (rows - explained) - size, 1
    )
    noise = root(real * jnp.maximum(in_band, rough))
    return Reduced(
        jnp.triu(table[:, :size]), table[:, size:], noise, root(real * rough + round_off**2), spare
    )


def share_beyond(round_off: Array | float, variance: Float[Array, " targets"]) -> Float[Array, " targets"]:
    """The share of a residual's `variance` that round-off cannot account for: 0 for exact data, 1 for noisy.

    The residuals of exact data differ by a factor of several between machines, or with the last digit of the
    start. No weight and no decision may follow from them.
    """
    least = _MARGIN * round_off
    return jax.lax.stop_gradient(jnp.maximum(1 - divide(least**2, variance, otherwise=1.0), 0))


def posterior(
    R: Float[Array, "size size"],
    y: Float[Array, " size"],
    noise: Array,
    guess: Array,
    doubt: Array,
    draws: Float[Array, "count size"],
) -> tuple[Float[Array, " size"], Float[Array, "count size"]]:
    """The posterior mean of theta for the prior N(guess, doubt^2), and its errors at standard `draws`.

    The pull towards the guess follows the noise, so exact data feel none. A doubt of zero fixes an entry.
    """
    size = len(guess)
    table = triangular_factor(jnp.eye(size, size + 1), jnp.column_stack([R * doubt, y - R @ guess]) / noise)
    solved = doubt[:, None] * solve_upper(table[:, :size], jnp.column_stack([table[:, size], draws.T]))
    return guess + solved[:, 0], solved[:, 1:].T


def weakest_excitation(evidence: Evidence, columns: slice) -> Float[Array, ""]:
    """The root mean square of those columns of the regressor, along their least excited direction."""
    factor = jax.lax.stop_gradient(jnp.triu(evidence.table)[:, columns])
    return singular_values(factor)[-1] / jnp.sqrt(jnp.maximum(evidence.rows, 1))
