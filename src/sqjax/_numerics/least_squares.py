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
    instrumented: Float[Array, ""]  # of those, how many had instruments


class Reduced(NamedTuple):
    """The equations R theta = y, each with an error of about `noise`."""

    R: Float[Array, "size size"]
    y: Float[Array, "size targets"]
    noise: Float[Array, " targets"]
    in_band: Float[Array, ""]  # the typical variance of a projected equation, in units of noise^2
    spare: Float[Array, ""]  # the degrees of freedom from which `noise` is estimated


def no_evidence(size: int, targets: int, instruments: int = 0) -> Evidence:
    zero, rows = jnp.zeros(()), jnp.arange(instruments + size)[:, None]
    # A trace of a diagonal keeps the first reflections, and their derivatives, well defined. That of the
    # instruments is well above round-off, which would otherwise pass for the instruments that no row has had.
    trace = jnp.where(rows < instruments, resolution(zero) ** 0.8, resolution(zero) / 100)
    return Evidence(jnp.eye(len(rows), len(rows) + targets) * trace, jnp.zeros(targets), zero, zero)


def add_row(
    evidence: Evidence, row: Float[Array, " width"], keep: Array, instrumented: Array | bool
) -> Evidence:
    """Add [instruments, regressor, target], after weighing the old rows by `keep`."""
    table, left = absorb(evidence.table, row[None], jnp.sqrt(keep))
    residual = keep * evidence.residual + left[0, len(table) :] ** 2
    return Evidence(table, residual, keep * evidence.rows + 1, keep * evidence.instrumented + instrumented)


def reduce(
    evidence: Evidence,
    instruments: int = 0,
    colour: Array | None = None,
    flat: Array | float = 1.0,
    ridge: Array | float = 0.0,
    round_off: Array | float = 0.0,
) -> Reduced:
    """With no `instruments`, this is ordinary least squares.

    With them, it is feasible generalised least squares. Projected equation j is taken to have the variance
    (a + colour_j) s^2, where s^2 is that of one row. a is estimated, and is at least `flat`. A prior of
    1 / `ridge` on each entry keeps round-off from being fitted where two columns are equal. A
    residual within the `round_off` of one row counts as none.
    """
    size, rows = len(evidence.table) - instruments, jnp.maximum(evidence.rows, 1)
    rest, projected = evidence.table[instruments:, instruments:], evidence.table[:instruments, instruments:]
    spare = jnp.maximum(rows - size, 1)
    if colour is None:
        return Reduced(
            jnp.triu(rest[:, :size]), rest[:, size:], root(evidence.residual / spare), jnp.ones(()), spare
        )
    rough = (evidence.residual + jnp.sum(absorb(rest, projected)[1][:, size:] ** 2, axis=0)) / spare
    real = share_beyond(round_off, rough)
    rough = root(jnp.mean(real * rough) + round_off**2)
    rest, freed = absorb(jax.lax.stop_gradient(ridge * rough) * jnp.eye(size, rest.shape[1]), rest)
    residual = evidence.residual + jnp.sum(freed[:, size:] ** 2, axis=0)
    scatter = (residual + jnp.sum(absorb(rest, projected)[1][:, size:] ** 2, axis=0)) / spare
    explained = jnp.minimum(jnp.minimum(evidence.instrumented + 1, rows), instruments)
    weight = jnp.minimum(_UNEXPLAINED_ROWS / rows, 1)

    def weighted(variance: Array) -> tuple[Array, Array]:
        table, left = absorb(jnp.sqrt(weight) * rest, projected * jax.lax.rsqrt(variance)[:, None])
        return table, left[:, size:] ** 2

    variance, spare = flat + colour, jnp.maximum(explained + weight * (rows - explained) - size, 1)
    misfits = divide(weighted(variance)[1][-instruments:], scatter) @ real / jnp.maximum(jnp.sum(real), 1)
    found = misfits * variance * explained / spare
    share = (jnp.arange(instruments) < explained) / variance**2
    variance = colour + jnp.maximum(jnp.sum(share * (found - colour)) / jnp.sum(share), flat)
    table, left = weighted(variance)
    noise = root(real * (weight * residual + jnp.sum(left, axis=0)) / spare)
    return Reduced(jnp.triu(table[:, :size]), table[:, size:], noise, jnp.mean(variance), spare)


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
    return guess + solved[:, 0], jax.lax.stop_gradient(solved[:, 1:].T)


def weakest_excitation(evidence: Evidence, columns: slice) -> Float[Array, ""]:
    """The root mean square of those columns of the regressor, along their least excited direction."""
    factor = jax.lax.stop_gradient(jnp.triu(evidence.table)[:, columns])
    return singular_values(factor)[-1] / jnp.sqrt(jnp.maximum(evidence.rows, 1))
