"""The algebraic Riccati equation A'P + PA - PGP + M = 0, in differentiable JAX.

The method is structure-preserving doubling (Chu, Fan and Lin, 2005), applied to the residual at a guess.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import solve, symmetric

Square = Float[Array, "n n"]


def advance_riccati(A: Square, G: Square, M: Square, P: Square, shift: Array, doublings: int) -> Square:
    """Follow dP/dt = A'P + PA - PGP + M for 2^doublings Cayley steps of length 2/shift.

    The equation's solution is the fixed point whatever the shift. Modes as fast as the shift settle first.
    """
    eye = jnp.eye(len(A), dtype=A.dtype)
    closed = A - G @ P
    residual = symmetric(A.T @ P + P @ closed + M)
    shifted = closed - shift * eye
    inverse = solve(shifted, eye)
    coupled = 2 * shift * solve(shifted + G @ inverse.T @ residual, eye)
    start = eye + coupled, coupled @ G @ inverse.T, coupled.T @ residual @ inverse

    def double(_: Array, parts: tuple[Square, Square, Square]) -> tuple[Square, Square, Square]:
        flow, dual, change = parts
        left, right = jnp.split(solve(eye + dual @ change, jnp.hstack([flow, dual])), 2, axis=1)
        return flow @ left, dual + flow @ right @ flow.T, change + flow.T @ change @ left

    return P + symmetric(jax.lax.fori_loop(0, doublings, double, start)[2])


def solve_riccati(A: Square, G: Square, M: Square) -> Square:
    """The stabilising solution, given that (A, G) is stabilisable and (A, M) detectable."""
    hamiltonian = jax.lax.stop_gradient(jnp.block([[A, -G], [-M, -A.T]]))
    # The modes' geometric mean, moved off so that it meets no eigenvalue of a tidy plant.
    shift = 1.2345 * jnp.exp(jnp.linalg.slogdet(hamiltonian)[1] / len(hamiltonian))
    # Short passes: the residual, taken afresh each time, removes the round-off of the pass before.
    return jax.lax.fori_loop(0, 4, lambda _, P: advance_riccati(A, G, M, P, shift, 18), jnp.zeros_like(A))
