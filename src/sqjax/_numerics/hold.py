"""A linear plant under a zero-order hold of length h, by Taylor series with scaling and squaring."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._numerics.algebra import norm, solve
from sqjax._xla.branching import update_when

Square = Float[Array, "n n"]

# With the series below, these give 1e-11 up to |A|h = 10^4 for the cost, and up to |A|h = 5 for the state.
_COST_SQUARINGS, _STATE_SQUARINGS = 22, 8
# The cost's series is summed to this order, over a time in which |F|t is below 2 to this power.
_COST_ORDER, _SHORT = 6, -7
# The integrand of `from_trapezoid` is even, so half of a rule of 24 points serves.
_NODES, _WEIGHTS = (part[12:] for part in np.polynomial.legendre.leggauss(24))


def hold_integral(A: Square, h: Array) -> Square:
    """Psi, the integral of exp(As) from 0 to h. Under a held input, x+ = x + Psi (Ax + Bu + d)."""
    step, eye = h / 2**_STATE_SQUARINGS, jnp.eye(len(A), dtype=A.dtype)
    series = jax.lax.fori_loop(0, 5, lambda k, series: eye + A @ series * (step / (6 - k)), eye)
    return jax.lax.fori_loop(0, _STATE_SQUARINGS, lambda _, Psi: Psi @ (2 * eye + A @ Psi), step * series)


def hold_with_cost(F: Square, W: Square, h: Array) -> tuple[Square, Square]:
    """exp(Fh) - I, and the integral of exp(F's) W exp(Fs) from 0 to h.

    For F = [A B; 0 0] and W = diag(M, R), these are the sampled plant and the cost of one interval.
    """
    size = jax.lax.stop_gradient(norm(F) * h)
    squarings = jnp.clip(jnp.ceil(jnp.log2(size)) - _SHORT, 0, _COST_SQUARINGS)
    short = h * 2**-squarings
    X, eye = F * short, jnp.eye(len(F), dtype=F.dtype)

    def term(k: Array, sums: tuple[Square, Square]) -> tuple[Square, Square]:
        flow, cost = sums
        share = 1 / (_COST_ORDER - k).astype(F.dtype)
        return eye + share * X @ flow, W + share * (X.T @ cost + cost @ X)

    def double(both: tuple[Square, Square]) -> tuple[Square, Square]:
        E, cost = both
        return 2 * E + E @ E, cost + (eye + E).T @ cost @ (eye + E)

    flow, cost = jax.lax.fori_loop(0, _COST_ORDER - 1, term, (eye, W))
    return jax.lax.fori_loop(
        0, _COST_SQUARINGS, lambda k, both: update_when(k < squarings, double, both), (X @ flow, cost * short)
    )


def from_trapezoid(A: Square, h: Array) -> Square:
    """J, for which samples that obey x+ - x = h (A (x+ + x) / 2 + Bu + d) come from the plant J [A B d].

    J = atanh(Z) / Z for Z = Ah / 2, taken as the integral of (I - t^2 Z^2)^-1 over [0, 1] by Gauss's rule.
    """
    eye, square = jnp.eye(len(A), dtype=A.dtype), A @ A * (h / 2) ** 2
    nodes, weights = jnp.asarray(_NODES, A.dtype), jnp.asarray(_WEIGHTS, A.dtype)

    def add(k: Array, total: Square) -> Square:
        return total + weights[k] * solve(eye - nodes[k] ** 2 * square, eye)

    return jax.lax.fori_loop(0, len(nodes), add, jnp.zeros_like(A))


def to_trapezoid(A: Square, h: Array) -> Square:
    """The inverse of that J, from the plant's own A: 2 (I + exp(Ah))^-1 Psi / h."""
    Psi = hold_integral(A, h)
    return solve(jnp.eye(len(A), dtype=A.dtype) + A @ Psi / 2, Psi / h)
