"""The implicit method: three-stage Radau IIA, of order 5 (Hairer and Wanner, section IV.8).

Newton's method takes only the Jacobian's columns for the n numbers that may be stiff: x, and weights that are
more than integrals. In the eigenvectors of the method's matrix, its 3n equations part into n and 2n.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sqjax._engine.polynomial import combine, mix, resampling
from sqjax._engine.system import AbstractSystem, Flow, StepInput, Trial, error_ratio, stiff_part
from sqjax._numerics.algebra import dot, solve
from sqjax._xla.hints import materialised, recomputed

FRACTIONS = np.array([0, (4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1])
ERROR_ORDER = 4
# A fixed count, so that the step has a reverse mode. What is left of the residual counts as error.
_NEWTON_STEPS = 6

_POWERS = np.vander(FRACTIONS[1:], increasing=True)
_COLLOCATION = (_POWERS * FRACTIONS[1:, None] / np.arange(1, 4)) @ np.linalg.inv(_POWERS)
_VALUES, _VECTORS = np.linalg.eig(_COLLOCATION)
_REAL, _COMPLEX = _VECTORS[:, np.argmin(abs(np.imag(_VALUES)))], _VECTORS[:, np.argmax(np.imag(_VALUES))]
_BASIS = np.column_stack([np.real(_REAL), np.real(_COMPLEX), np.imag(_COMPLEX)])
_BLOCKS = np.linalg.solve(_BASIS, _COLLOCATION @ _BASIS)  # of one row, and of two
# The inverse of Newton's matrix is [S 0 0; 0 X -Y; 0 Y X] in that basis. These take S, X and Y back from it.
_PLACES = np.array([np.diag([1, 0, 0]), np.diag([0, 1, 1]), [[0, 0, 0], [0, 0, -1], [0, 1, 0]]])
_FROM_BLOCKS = _BASIS @ _PLACES @ np.linalg.inv(_BASIS)
_GAMMA = float(_BLOCKS[0, 0])
# The embedded third-order formula weighs the first rate by gamma.
_ERROR_WEIGHTS = np.linalg.solve(_COLLOCATION.T, np.linalg.solve(_POWERS.T, [-_GAMMA, 0, 0]))
_TO_NODES = resampling(FRACTIONS)


def implicit_step(given: StepInput) -> Trial:
    dtype = given.length.dtype
    stages, error, stiffness = given.batch.map(
        lambda system, *own: _solve_stages(given, system, *own),
        given.flow,
        given.held,
        given.past,
        given.alive,
        given.rtol_cap,
    )
    # Signals come from the stages alone: between them, the barrier would magnify the interpolant's error.
    signals = given.watch(jnp.asarray(FRACTIONS.astype(dtype)), stages)
    signals = jax.tree.map(lambda values: mix(_TO_NODES, values), signals)
    return Trial(jax.tree.map(lambda values: values[-1], stages), error, signals, stiffness)


def _solve_stages(
    given: StepInput,
    system: AbstractSystem,
    flow: Flow,
    held: PyTree,
    past: Array | None,
    alive: Array,
    rtol_cap: Array,
) -> tuple[Flow, Array, Array]:
    h, marks = given.length, stiff_part(system, flow)
    parts = eqx.partition(flow, marks)
    (start, split), n = ravel_pytree(parts), len(ravel_pytree(parts[0])[0])
    fractions = jnp.asarray(FRACTIONS.astype(h.dtype))

    def unravel(state: Array) -> Flow:
        return eqx.combine(*split(state))

    def rate(fraction: Array, past: Array | None, state: Array) -> Array:
        rates = system.field(given.t + fraction * h, given.passed, unravel(state), held, past)
        return jnp.where(alive, h * ravel_pytree(eqx.partition(rates, marks))[0], 0)

    def first_rate(x: Array) -> tuple[Array, Array]:
        value = rate(fractions[0], None if past is None else past[0], jnp.concatenate([x, start[n:]]))
        return value, value

    columns, first = jax.lax.stop_gradient(jax.jacfwd(first_rate, has_aux=True)(start[:n]))
    jacobian = columns[:n]
    eye = jnp.eye(2 * n, dtype=h.dtype)
    single = solve(eye[:n, :n] - _GAMMA * jacobian, eye[:n, :n])
    double = solve(eye - jnp.kron(_BLOCKS[1:, 1:].astype(h.dtype), jacobian), eye[:, :n])
    weights = _FROM_BLOCKS.astype(h.dtype)[:, :, None, :, None]
    inverse = materialised(combine(weights, [one[:, None] for one in (single, double[:n], double[n:])]))

    def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = carry[0]
        rates = jax.vmap(rate)(fractions[1:], None if past is None else past[1:4], start + moves)
        residual = mix(_COLLOCATION, rates) - moves
        stiff = jnp.sum(inverse * residual[:, :n], axis=(2, 3))
        driven = jax.vmap(dot, (None, 0))(columns[n:], mix(_COLLOCATION, stiff))
        change = jnp.hstack([stiff, residual[:, n:] + driven])
        return moves + change, change

    none = jnp.zeros((3, len(start)), h.dtype)
    moves, last_change = jax.lax.fori_loop(0, _NEWTON_STEPS, recomputed(newton), (none, none))
    stages = jax.vmap(unravel)(jnp.vstack([start, start + moves]))

    start, moves, last_change, accuracy = jax.lax.stop_gradient((start, moves, last_change, system.accuracy))
    raw = _GAMMA * first + jnp.asarray(_ERROR_WEIGHTS.astype(h.dtype)) @ moves
    stiff = single @ raw[:n]
    error = jnp.concatenate([stiff, raw[n:] + _GAMMA * columns[n:] @ stiff])
    # The estimate is two orders short of the method, so it gets a looser tolerance than Newton's method.
    looseness = jnp.maximum(0.1 * accuracy.rtol**-0.25, 1)
    error = jnp.abs(error) / looseness + 10 * jnp.max(jnp.abs(last_change), axis=0)
    rtol = jnp.minimum(accuracy.rtol, rtol_cap / looseness)
    ratio = error_ratio(accuracy, rtol, unravel(start), unravel(start + moves[-1]), unravel(error))
    return stages, ratio, jnp.sqrt(jnp.abs(jnp.sum(jacobian * jacobian.T)))
