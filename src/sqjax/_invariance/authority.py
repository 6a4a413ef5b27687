"""What counts as authority, and how large an input it takes to hold a set."""

import itertools
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import ball_frame, unreached
from sqjax._invariance.hazards import Hazards

Matrix = TypeVar("Matrix", bound=Any)

_CANCELLED = 1e-9  # what is left of a cancellation in FB is no authority
# To move the state across such a face, the input would carry another state across its range 10⁴ times. That
# is a judgement. The last digit keeps a coupling of just 10⁻⁴ off the threshold, in float32 too.
_WEAKEST_COUPLING = 1.000001e-4
_MOST_ACTIVE_SETS = 2000  # a tenth of a second's work


def acts_on(F: Matrix, B: Matrix, per_size: Any = 0.0) -> Matrix:
    """Which input moves the state across which face: |FᵢBⱼ| > 10⁻⁴ maxₖ |Bₖⱼ| / sizeₖ.

    The guard, in JAX, and its certificate share this. `per_size` is from `inverse_sizes`.
    """
    effect = abs(F @ B)
    strongest = (abs(B).T * per_size).max(axis=1, initial=0.0)
    return (effect > _CANCELLED * (abs(F) @ abs(B))) & (effect > _WEAKEST_COUPLING * strongest)


def inverse_sizes(F: Matrix, M: Matrix) -> Matrix:
    """1 / size of each state: its limit, or else the size at which it costs as much as those at their limits.

    It is 0 for a state that has neither. It follows a change of units, and does not read A.
    """
    xp = F.__array_namespace__()
    reach, weights = abs(F).max(axis=0), abs(M.diagonal())
    energy = xp.sum(weights / xp.where(reach > 0, reach, xp.inf) ** 2)
    return xp.where(reach > 0, reach, xp.sqrt(weights / xp.where(energy > 0, energy, xp.inf)))


def input_for_ellipsoid(
    S: Float[np.ndarray, "n n"], hazards: Hazards, B: Float[np.ndarray, "n m"]
) -> Float[np.ndarray, " m"]:
    """A bound on each |uⱼ| that holds the ellipsoid, if unlimited inputs through B can hold it.

    Where the ellipsoid is the unit ball, u = -B⁺(sym(A)(I + NNᵀ)z + d + δz) leaves only what happens in
    ker Bᵀ, whose basis is N. δ is the size of the disturbance there.
    """
    T, inverse = ball_frame(S)
    B, pushes, drift = inverse @ B, inverse @ _constant_and_pushes(hazards), inverse @ hazards.A @ T
    N, undo = unreached(B), _pseudoinverse(B)
    doubled = np.eye(len(S)) + N @ N.T
    needed = np.linalg.norm(undo @ (drift + drift.T) @ doubled, axis=1) / 2
    needed += np.abs(undo @ inverse) @ hazards.error @ np.linalg.norm(T @ doubled, axis=1) / 2
    needed += np.abs(undo @ T.T) @ hazards.error.T @ np.linalg.norm(doubled @ inverse, axis=0) / 2
    unmatched = np.linalg.norm(N.T @ pushes, axis=0).sum()
    return needed + np.abs(undo @ pushes).sum(axis=1) + unmatched * np.linalg.norm(undo, axis=1)


def input_for_faces(
    F: Float[np.ndarray, "faces n"],
    hazards: Hazards,
    B: Float[np.ndarray, "n m"],
    sizes: Float[np.ndarray, " n"],
    per_size: Float[np.ndarray, " n"],
) -> Float[np.ndarray, " m"]:
    """The same for the faces that B acts on, while |x| ≤ sizes.

    The least input that stops the faces J is u = -(F_J B)⁺ F_J (Ax + d), and J need have at most m members.
    """
    F = F[acts_on(F, B, per_size).any(axis=1)]
    if not F.size:
        return np.zeros(B.shape[1])
    # Parallel faces ask for the same input.
    scaled = F * sizes
    F = F / np.take_along_axis(scaled, np.abs(scaled).argmax(axis=1)[:, None], axis=1)
    F = F[np.unique(np.round(F * sizes, 12) + 0.0, axis=0, return_index=True)[1]]
    speed = (np.abs(F @ hazards.A) + np.abs(F) @ hazards.error) @ sizes + np.abs(
        F @ _constant_and_pushes(hazards)
    ).sum(1)
    effect = F @ B
    active = itertools.combinations(range(len(F)), len(F) - unreached(effect).shape[1])
    groups = [[face] for face in range(len(F))] + [*map(list, itertools.islice(active, _MOST_ACTIVE_SETS))]
    return np.max([np.abs(_pseudoinverse(effect[group])) @ speed[group] for group in groups], axis=0)


def _constant_and_pushes(hazards: Hazards) -> Float[np.ndarray, "n _columns"]:
    return np.hstack([hazards.offset[:, None], hazards.pushes, hazards.misdirected])


def _pseudoinverse(B: Float[np.ndarray, "k m"]) -> Float[np.ndarray, "m k"]:
    """Of the rank that `unreached` finds. The least-norm solution spares the weak columns."""
    rank = len(B) - unreached(B).shape[1]
    left, singular, right = np.linalg.svd(B, full_matrices=False)
    return right[:rank].T / np.maximum(singular[:rank], np.finfo(float).tiny ** 0.25) @ left[:, :rank].T
