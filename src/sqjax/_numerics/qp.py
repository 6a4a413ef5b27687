"""The least-distance problem, min |y|^2 / 2 subject to Gy <= b, in plain loops.

The method is the dual active set of Goldfarb and Idnani (Mathematical Programming 27, 1983). From y = 0 it
takes in the most violated row, and lets go of any whose multiplier would turn negative. Its work grows with
the rows that bind, which are few, where an interior-point method pays for all of them at every iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# Each iteration takes in or lets go of one row. This many for each variable bound the work.
_ITERATIONS = 4
# Rows are searched in blocks of this many. It does not bear on the solution.
_BLOCK = 32


class _ActiveSet(NamedTuple):
    """The binding rows N, one in each slot that is taken."""

    y: Float[Array, " size"]
    rows: Int[Array, " size"]  # -1 in a free slot
    multipliers: Float[Array, " size"]
    inverse: Float[Array, "size size"]  # (NN')^-1 N
    projector: Float[Array, "size size"]  # onto the null space of N
    entering: Int[Array, ""]
    pending: Float[Array, ""]  # the multiplier of the entering row
    done: Bool[Array, ""]
    iterations: Int[Array, ""]


def least_distance(columns: Float[Array, "size rows"], b: Float[Array, " rows"]) -> Float[Array, " size"]:
    """The shortest y with `y @ columns <= b`, for rows scaled so that b is of order one.

    If there is none, or the iterations run out, the result is the last iterate, which breaks some row. The
    derivative is that of the solution with its binding rows held as equalities.

    Example:
        >>> least_distance(jnp.array([[-1.0, 1.0], [-1.0, 0.0]]), jnp.array([-2.0, 0.5])).round(6).tolist()
        [0.5, 1.5]
    """
    found = _search(*jax.lax.stop_gradient((columns, b)))
    # One step of refinement on the optimality conditions, which also carries their derivative.
    taken = found.rows >= 0
    binding = jnp.where(taken, columns[:, found.rows], 0)
    gap = jnp.where(taken, b[found.rows], 0) - found.y @ binding
    return found.y + gap @ found.inverse - found.projector @ (found.y + binding @ found.multipliers)


def _search(columns: Float[Array, "size rows"], b: Float[Array, " rows"]) -> _ActiveSet:
    size, eps = len(columns), jnp.finfo(b.dtype).eps
    slots, tolerance = jnp.arange(size), eps**0.6

    def most_violated(y: Array) -> tuple[Array, Array]:
        # The maximum across blocks vectorises, where one long argmax would not.
        excess = jnp.pad(y @ columns - b, (0, -len(b) % _BLOCK), constant_values=-1).reshape(-1, _BLOCK)
        column = jnp.argmax(jnp.max(excess, axis=0))
        block = jnp.argmax(excess[:, column])
        return _BLOCK * block + column, ~(excess[block, column] > tolerance)

    def iterate(state: _ActiveSet) -> _ActiveSet:
        y, rows, multipliers, inverse, projector, entering, pending, _, iterations = state
        normal = columns[:, entering]
        # Projecting twice keeps the direction orthogonal to the binding rows.
        primal, dual = projector @ (projector @ normal), inverse @ normal
        length = primal @ primal
        independent = length > 1e3 * eps**1.5 * (normal @ normal)
        full = jnp.where(independent, (y @ normal - b[entering]) / length, jnp.inf)
        ratios = jnp.where((rows >= 0) & (dual > 0), multipliers / dual, jnp.inf)
        leaving = jnp.argmin(ratios)
        step = jnp.minimum(full, ratios[leaving])
        stuck = ~jnp.isfinite(step)
        step = jnp.where(stuck, 0, step)
        enters = (full <= ratios[leaving]) & ~stuck
        y, multipliers, pending = y - step * primal, multipliers - step * dual, pending + step

        # Either way, both matrices change by rank one (Greville's recursion).
        slot = slots == jnp.where(enters, jnp.argmin(rows), leaving)
        vector = jnp.where(enters, primal, inverse[leaving])
        scaled = jnp.where(stuck, 0, vector / (vector @ vector))
        inverse = inverse - jnp.where(enters, dual, inverse @ vector)[:, None] * scaled
        inverse = jnp.where(slot[:, None] & ~stuck, jnp.where(enters, scaled, 0), inverse)
        projector = projector + jnp.where(enters, -vector, vector)[:, None] * scaled
        slot &= ~stuck
        worst, satisfied = most_violated(y)
        return _ActiveSet(
            y,
            jnp.where(slot, jnp.where(enters, entering, -1), rows),
            jnp.where(slot, jnp.where(enters, pending, 0), multipliers),
            inverse,
            projector,
            jnp.where(enters, worst, entering),
            jnp.where(enters, 0, pending),
            stuck | (enters & satisfied),
            iterations + 1,
        )

    zero, eye = jnp.zeros(size, b.dtype), jnp.eye(size, dtype=b.dtype)
    first, satisfied = most_violated(zero)
    start = _ActiveSet(
        zero, jnp.full(size, -1, first.dtype), zero, 0 * eye, eye, first, zero[0], satisfied, 0 * first
    )
    return jax.lax.while_loop(
        lambda state: ~state.done & (state.iterations < _ITERATIONS * size), iterate, start
    )
