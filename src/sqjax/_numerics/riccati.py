"""The optimal gain of dx/dt = Ax + Bu, for a continuous or a held input, in differentiable JAX.

Both Riccati equations are solved by structure-preserving doubling (Chu, Fan and Lin, 2005):

    W = (I + GH)^-1,    E <- E W E,    G <- G + E W G E',    H <- H + E' H W E

H then tends to the stabilising solution of P = H + E'P (I + GP)^-1 E, and each doubling doubles the horizon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import absorb, norm, solve, symmetric
from sqjax._numerics.hold import hold_with_cost

Square = Float[Array, "n n"]

# A pass settles modes over eight decades. The next starts from its residual, which removes its round-off.
_DOUBLINGS, _PASSES = 18, 3
# A horizon of 2^28 samples.
_HELD_DOUBLINGS = 28
# The shift is moved off the modes' geometric mean, so that it meets no eigenvalue of a tidy plant.
_OFF_CENTRE = 1.2345


class Regulator(NamedTuple):
    """u = -Kx, whose cost from x is x'Px / 2."""

    K: Float[Array, "m n"]
    P: Square


@jax.jit
def regulator(
    A: Square, B: Float[Array, "n m"], M: Square, R: Float[Array, "m m"], h: Array | None
) -> Regulator:
    """The least integral of x'Mx + u'Ru, for an input that is held for `h`, or continuous if that is None."""
    if h is None:
        steer = solve(R, B.T)
        P = solve_riccati(A, B @ steer, M)
        return Regulator(steer @ P, P)
    n, m = B.shape
    plant = jnp.vstack([jnp.hstack([A, B]), jnp.zeros((m, n + m), A.dtype)])
    change, cost = hold_with_cost(plant, jax.scipy.linalg.block_diag(M, R), h)
    Phi, Gamma = jnp.eye(n, dtype=A.dtype) + change[:n, :n], change[:n, n:]
    Q, N, R = cost[:n, :n], cost[:n, n:], cost[n:, n:]
    cross, steer = jnp.split(solve(R, jnp.hstack([N.T, Gamma.T])), 2, axis=1)
    P = _double(Phi - Gamma @ cross, Gamma @ steer, Q - N @ cross, _HELD_DOUBLINGS)
    return Regulator(solve(R + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi + N.T), P)


def solve_riccati(A: Square, G: Square, M: Square) -> Square:
    """The stabilising solution of A'P + PA - PGP + M = 0, if (A, G) is stabilisable and (A, M) detectable."""
    eye, shift = jnp.eye(len(A), dtype=A.dtype), _cayley_shift(jnp.block([[A, -G], [-M, -A.T]]))

    def correct(_: Array, P: Square) -> Square:
        closed = A - G @ P
        residual = symmetric(A.T @ P + P @ closed + M)
        inverse = solve(closed - shift * eye, eye)
        coupled = 2 * shift * solve(closed - shift * eye + G @ inverse.T @ residual, eye)
        return P + _double(eye + coupled, coupled @ G @ inverse.T, coupled.T @ residual @ inverse, _DOUBLINGS)

    return jax.lax.fori_loop(0, _PASSES, correct, jnp.zeros_like(A))


def is_contracting(step: Square) -> Bool[Array, ""]:
    """Whether the powers of a matrix tend to zero. One that overflows does not."""
    return norm(jax.lax.fori_loop(0, _HELD_DOUBLINGS + 4, lambda _, power: power @ power, step)) < 1


def cayley(A: Square) -> Square:
    """(A - sI)^-1 (A + sI), which is contracting just when A is Hurwitz."""
    shift = _cayley_shift(A) * jnp.eye(len(A), dtype=A.dtype)
    return solve(A - shift, A + shift)


def _double(E: Square, G: Square, H: Square, doublings: int) -> Square:
    def double(_: Array, parts: tuple[Square, Square, Square]) -> tuple[Square, Square, Square]:
        E, G, H = parts
        WE, WG = jnp.split(solve(jnp.eye(len(E), dtype=E.dtype) + G @ H, jnp.hstack([E, G])), 2, axis=1)
        return E @ WE, G + E @ WG @ E.T, H + E.T @ H @ WE

    return symmetric(jax.lax.fori_loop(0, doublings, double, (E, G, H))[2])


def _cayley_shift(matrix: Float[Array, "k k"]) -> Float[Array, ""]:
    """About the geometric mean of the eigenvalues' sizes, from the determinant."""
    matrix = jax.lax.stop_gradient(matrix)
    pivots = jnp.abs(jnp.diag(absorb(jnp.zeros_like(matrix), matrix)[0]))
    floor = jnp.finfo(matrix.dtype).eps ** 2 * jnp.max(pivots) + jnp.finfo(matrix.dtype).tiny ** 0.5
    return _OFF_CENTRE * jnp.exp(jnp.mean(jnp.log(pivots + floor)))
