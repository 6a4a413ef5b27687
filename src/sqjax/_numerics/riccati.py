"""The optimal gain of dx/dt = Ax + Bu, for a continuous or a held input, in differentiable JAX.

Both Riccati equations are solved by structure-preserving doubling (Chu, Fan and Lin, 2005):

    W = (I + GH)^-1,    E <- E W E,    G <- G + E W G E',    H <- H + E' H W E

H then tends to the stabilising solution of P = H + E'P (I + GP)^-1 E, and each doubling doubles the horizon.
It stops once E has vanished. The slope of P comes from the equation itself, and not from the iteration:

    dP = d(residual) + C' dP C,    for the closed loop C, or under continuous control its Cayley transform.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import mean_eigenvalue_size, norm, resolution, solve, symmetric
from sqjax._numerics.hold import hold_with_cost
from sqjax._xla.branching import repeat

Square = Float[Array, "n n"]

# A pass settles modes over eight decades. The next starts from its residual, which removes its round-off.
_DOUBLINGS, _PASSES = 18, 3
# A pass that moves P by less than this power of the round-off is the last: it errs by the square.
_SETTLED = 0.5
# A power with a norm below 1 proves decay. This leaves room for round-off.
_DECAYED = 0.9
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
    return discrete_regulator(jnp.eye(n, dtype=A.dtype) + change[:n, :n], change[:n, n:], cost)


def discrete_regulator(
    A: Square, B: Float[Array, "n m"], W: Float[Array, "n+m n+m"], doublings: int | None = None
) -> Regulator:
    """For x+ = Ax + Bu, the least sum of (x, u)'W(x, u): for ever, or over 2^`doublings` steps."""
    n = len(A)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]
    cross, steer = jnp.split(solve(R, jnp.hstack([N.T, B.T])), 2, axis=1)
    parts = A - B @ cross, B @ steer, Q - N @ cross
    if doublings is None:
        P = _as_discrete_solution(_double(*jax.lax.stop_gradient(parts), _HELD_DOUBLINGS), *parts)
    else:
        P = symmetric(jax.lax.fori_loop(0, doublings, lambda _, parts: _doubled(parts), parts)[2])
    return Regulator(solve(R + B.T @ P @ B, B.T @ P @ A + N.T), P)


def solve_riccati(A: Square, G: Square, M: Square) -> Square:
    """The stabilising solution of A'P + PA - PGP + M = 0, if (A, G) is stabilisable and (A, M) detectable."""
    given, (A, G, M) = (A, G, M), jax.lax.stop_gradient((A, G, M))
    eye = jnp.eye(len(A), dtype=A.dtype)
    shift = _OFF_CENTRE * mean_eigenvalue_size(jnp.block([[A, -G], [-M, -A.T]]))

    def correct(both: tuple[Square, Array]) -> tuple[Square, Array]:
        P = both[0]
        closed = A - G @ P
        residual = symmetric(A.T @ P + P @ closed + M)
        inverse = solve(closed - shift * eye, eye)
        coupled = 2 * shift * solve(closed - shift * eye + G @ inverse.T @ residual, eye)
        change = _double(eye + coupled, coupled @ G @ inverse.T, coupled.T @ residual @ inverse, _DOUBLINGS)
        return P + change, jnp.any(jnp.abs(jnp.diag(change)) > resolution(P) ** _SETTLED * jnp.diag(P))

    P = repeat(correct, (jnp.zeros_like(A), jnp.array(True)), unsettled=lambda both: both[1], most=_PASSES)[0]
    return _as_continuous_solution(P, shift, *given)


def is_contracting(step: Square) -> Bool[Array, ""]:
    """Whether the powers of a matrix tend to zero. One that overflows does not."""

    def is_open(power: Square) -> Array:
        size = jnp.sum(power**2)
        return (size >= _DECAYED**2) & jnp.isfinite(size)

    step = jax.lax.stop_gradient(step)
    return (
        norm(repeat(lambda power: power @ power, step, unsettled=is_open, most=_HELD_DOUBLINGS + 4))
        < _DECAYED
    )


def cayley(A: Square) -> Square:
    """(A - sI)^-1 (A + sI), which is contracting just when A is Hurwitz."""
    shift = _OFF_CENTRE * mean_eigenvalue_size(A) * jnp.eye(len(A), dtype=A.dtype)
    return solve(A - shift, A + shift)


def _doubled(parts: tuple[Square, Square, Square]) -> tuple[Square, Square, Square]:
    E, G, H = parts
    WE, WG = jnp.split(solve(jnp.eye(len(E), dtype=E.dtype) + G @ H, jnp.hstack([E, G])), 2, axis=1)
    return E @ WE, G + E @ WG @ E.T, H + E.T @ H @ WE


def _double(E: Square, G: Square, H: Square, doublings: int) -> Square:
    def remains(parts: tuple[Square, Square, Square]) -> Array:
        return jnp.sum(parts[0] ** 2) > resolution(E) ** 1.5

    return symmetric(repeat(_doubled, (E, G, H), unsettled=remains, most=doublings)[2])


@jax.custom_jvp
def _as_discrete_solution(P: Square, E: Square, G: Square, H: Square) -> Square:
    return P


@_as_discrete_solution.defjvp
def _discrete_slope(primals: tuple[Square, ...], tangents: tuple[Square, ...]) -> tuple[Square, Square]:
    (P, E, G, _), (_, dE, dG, dH) = map(_finite, primals), tangents
    closed = _finite(solve(jnp.eye(len(P), dtype=P.dtype) + G @ P, E))
    PC = P @ closed
    return primals[0], _stein(closed, dH + PC.T @ (2 * dE - dG @ PC))


@jax.custom_jvp
def _as_continuous_solution(P: Square, shift: Array, A: Square, G: Square, M: Square) -> Square:
    return P


@_as_continuous_solution.defjvp
def _continuous_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Square, Square]:
    (P, shift, A, G, _), (_, _, dA, dG, dM) = map(_finite, primals), tangents
    eye = jnp.eye(len(P), dtype=P.dtype)
    inverse = _finite(solve(A - G @ P - shift * eye, eye))
    residual = dM + P @ (2 * dA - dG @ P)
    return primals[0], _stein(eye + 2 * shift * inverse, 2 * shift * inverse.T @ residual @ inverse)


def _stein(C: Square, W: Square) -> Square:
    """The symmetric part of X = W + C'XC, by Smith's doubling."""

    def double(_: Array, both: tuple[Square, Square]) -> tuple[Square, Square]:
        power, X = both
        return _finite(power @ power), X + power.T @ X @ power

    return symmetric(jax.lax.fori_loop(0, _HELD_DOUBLINGS + 4, double, (C, W))[1])


def _finite(values: Array) -> Array:
    """For the slope alone. A model with no optimum is not used, and must not spoil a gradient by 0 inf."""
    return jnp.where(jnp.abs(values) < jnp.finfo(values.dtype).max ** 0.5, values, 0)
