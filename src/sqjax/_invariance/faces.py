"""Can barriers on the faces keep a polytope Fx ≤ 1 invariant?

Where some faces meet, the barriers' gradient is a mix c = λᵀF of their normals, with λ ≥ 0. The guard holds
the polytope if and only if cᵀ(Ax + disturbance) ≤ ‖cᵀ limited‖₁ there, for every mix that no unlimited input
moves along. That is piecewise linear in λ, so only the edges of the pieces need a linear programme.
This is Nagumo's condition for a polytope (Blanchini, Set invariance in control, Automatica 35, 1999).
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import reciprocal, unreached
from sqjax._invariance.authority import acts_on
from sqjax._invariance.hazards import Finding, Hazards

# The mixes grow combinatorially. Past these counts, some seconds of work, the outcome is "unproven".
_MOST_MIXES = 20_000
_MOST_PROGRAMMES = 600
_FAR = 1e6  # how far out, in limits, a point is sought on a face that has no end
_ROUND_OFF = 1e-13  # of a sum, as a share of the sum of its terms' sizes
_BALANCED = 1e-11  # the same for an input's effect on a mix, whose weights come from an SVD
_LEAST_WEIGHT = 1e-12  # a face with less weight in a mix is not part of it


def examine_faces(
    F: Float[np.ndarray, "faces n"],
    hazards: Hazards,
    per_size: Float[np.ndarray, " n"] | float = 0.0,
    free_bound: float | Float[np.ndarray, " free"] = 0.0,
) -> Finding:
    """A coupling that `acts_on` finds too weak, given `per_size`, is a disturbance and not authority.

    Through it, an unlimited input is taken to be at most `free_bound`.
    """
    limited = hazards.limited_for_proof
    outcome, programmes = "holds" if hazards.assured is not None and hazards.provable else "unproven", 0
    for count, (faces, weights) in enumerate(_mixes(F, hazards.free, limited, per_size)):
        if count > _MOST_MIXES or programmes > _MOST_PROGRAMMES:
            return Finding("unproven")
        if weights is None:
            continue
        programmes += 1
        finding = _examine_mix(F, faces, weights, hazards, limited, per_size, free_bound)
        if finding.outcome == "fails":
            return finding
        if finding.outcome == "unproven":
            outcome = "unproven"
    return Finding(outcome)


def leaking_faces(
    F: Float[np.ndarray, "faces n"],
    hazards: Hazards,
    per_size: Float[np.ndarray, " n"] | float = 0.0,
    free_bound: float | Float[np.ndarray, " free"] = 0.0,
) -> list[int]:
    """The faces that no input acts on and that the plant is not proven to respect by itself."""
    idle = ~acts_on(F, np.hstack([hazards.free, hazards.limited]), per_size).any(axis=1)
    return [
        face
        for face in np.flatnonzero(idle).tolist()
        if _examine_mix(F, (face,), np.ones(1), hazards, hazards.limited, per_size, free_bound).outcome
        != "holds"
    ]


def _mixes(
    F: Float[np.ndarray, "faces n"],
    free: Float[np.ndarray, "n free"],
    limited: Float[np.ndarray, "n limited"],
    per_size: Float[np.ndarray, " n"] | float,
) -> Iterator[tuple[tuple[int, ...], Float[np.ndarray, " _members"] | None]]:
    """Each candidate set of faces, smallest first, with its weights λ if it is an edge and None if not."""
    from scipy.sparse.csgraph import connected_components

    inputs = np.hstack([free, limited])
    acts = acts_on(F, inputs, per_size)
    effect = np.where(acts, F @ inputs, 0.0)
    length = np.linalg.norm(effect / np.maximum(np.abs(effect).max(axis=0), 1e-300), axis=1)
    length = np.where(length > 0, length, 1.0)
    effect = effect / length[:, None]
    is_free = np.arange(inputs.shape[1]) < free.shape[1]
    _, labels = connected_components(acts @ acts.T)  # an edge never mixes faces that share no input
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    # Where the unlimited inputs reach every normal, only normals that cancel are left, and those never meet.
    groups = [
        group
        for group in groups
        if unreached(effect[group][:, is_free]).shape[1] > unreached(F[group] / length[group, None]).shape[1]
    ]
    for size, group in itertools.product(range(1, inputs.shape[1] + 2), groups):
        saturating = np.flatnonzero(acts[group].any(axis=0) & ~is_free)
        if size > acts[group].any(axis=0).sum() + 1:
            continue
        for faces in itertools.combinations(group.tolist(), size):
            for count in range(max(size - 1 - free.shape[1], 0), size):
                for balanced in itertools.combinations(saturating, count):
                    null = unreached(effect[list(faces)][:, [*np.flatnonzero(is_free), *balanced]])
                    if null.shape[1] != 1 or (null * np.sign(null[0]) <= _LEAST_WEIGHT).any():
                        yield faces, None
                        continue
                    weights = np.abs(null[:, 0]) / length[list(faces)]
                    yield faces, weights / weights.sum() if _mix(F[list(faces)], weights).any() else None


def _mix(
    normals: Float[np.ndarray, "members n"], weights: Float[np.ndarray, " members"]
) -> Float[np.ndarray, " n"]:
    mix = weights @ normals
    return np.where(np.abs(mix) > _ROUND_OFF * (weights @ np.abs(normals)), mix, 0.0)


def _examine_mix(
    F: Float[np.ndarray, "faces n"],
    faces: tuple[int, ...],
    weights: Float[np.ndarray, " members"],
    hazards: Hazards,
    assured: Float[np.ndarray, "n limited"],
    per_size: Float[np.ndarray, " n"] | float,
    free_bound: float | Float[np.ndarray, " free"],
) -> Finding:
    """Maximise cᵀ(Ax + offset) + |c|ᵀ error |x| + ‖cᵀpushes‖₁ + min cᵀassured·w where `faces` meet."""
    normals = F[list(faces)]
    mix = _mix(normals, weights)

    def weak(inputs: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "members k"]:
        return np.where(acts_on(normals, inputs) & ~acts_on(normals, inputs, per_size), normals @ inputs, 0.0)

    def pull(inputs: Float[np.ndarray, "n k"], reach: Float[np.ndarray, "2 k"], left_out: Any = 0.0) -> float:
        effect = mix @ inputs - left_out
        acting = np.abs(effect) > _BALANCED * (weights @ np.abs(normals) @ np.abs(inputs))
        return float(np.abs(effect[acting]) @ np.where(effect > 0, *reach)[acting])

    held = pull(assured, hazards.assured_reach, weights @ weak(assured))
    if np.isinf(held):
        return Finding("holds")
    stray = weights @ np.abs(weak(assured))
    leak = stray[stray > 0] @ hazards.reach.max(axis=0)[stray > 0] + np.abs(mix @ hazards.misdirected).sum()
    leak += np.sum(weights @ np.abs(weak(hazards.free)) * free_bound)
    drift, spread = mix @ hazards.A, np.abs(mix) @ hazards.error
    gross = np.abs(mix) @ np.abs(hazards.A)
    drift = np.where(np.abs(drift) > _ROUND_OFF * gross, drift, 0.0)
    push = np.abs(mix @ hazards.pushes).sum() + mix @ hazards.offset
    # Replace each uncertain |xⱼ| by its chord over the face, which is exact on a box.
    slope, offset = drift.copy(), push + leak - held
    try:
        for j in np.flatnonzero(spread):
            axis = np.eye(len(mix))[j]
            ends = [farthest(F, sign * axis, faces) for sign in (-1.0, 1.0)]
            if ends[0] is None or ends[1] is None:
                return Finding("holds")
            low, high = ends[0][0][j], ends[1][0][j]
            chord = (abs(high) - abs(low)) / (high - low) if high > low else 0.0
            if not ends[0][1] and not ends[1][1]:
                chord = 1.0 if drift[j] >= 0 else -1.0
                slope[j] += spread[j] * chord
                offset = np.inf
                continue
            if not (ends[0][1] and ends[1][1]):
                chord = 1.0 if ends[0][1] else -1.0
            anchor = low if ends[0][1] else high
            slope[j] += spread[j] * chord
            offset += spread[j] * (abs(anchor) - chord * anchor)
        found = farthest(F, slope, faces)
    except ArithmeticError:
        return Finding("unproven")
    if found is None:
        return Finding("holds")  # these faces never meet
    x, bounded = found
    round_off = _ROUND_OFF * ((gross + spread) @ np.abs(x) + abs(push) + np.abs(mix) @ np.abs(hazards.offset))
    if bounded and slope @ x + offset <= round_off:
        return Finding("holds")
    if drift @ x + spread @ np.abs(x) + push - pull(hazards.limited, hazards.reach) > round_off:
        return Finding("fails", x + 0.0, faces)
    return Finding("unproven")


def farthest(
    F: Float[np.ndarray, "faces n"], direction: Float[np.ndarray, " n"], faces: tuple[int, ...] = ()
) -> tuple[Float[np.ndarray, " n"], bool] | None:
    """argmax directionᵀx over Fx ≤ 1 where `faces` meet, and whether it is finite. None if they do not."""
    from scipy.optimize import linprog

    # The solver's tolerances are absolute, so it is given states of about unit size.
    unlimited, unit = ~F.any(axis=0), reciprocal(np.abs(F).max(axis=0), of_zero=1.0)
    scaled, cost = F * unit, np.where(unlimited, 0.0, -direction * unit)
    cost = cost / (np.abs(cost).max() or 1.0)
    rows = {"A_ub": scaled, "b_ub": np.ones(len(F)), "A_eq": scaled[list(faces)], "b_eq": np.ones(len(faces))}
    # Presolve cannot tell an empty face from an endless one.
    options = {"presolve": False, "dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    result = linprog(cost, **rows, bounds=(None, None), options=options)
    if result.status == 2:
        return None
    bounded = result.status == 0 and not direction[unlimited].any()
    if result.status == 3:
        result = linprog(cost, **rows, bounds=(-_FAR, _FAR), options=options)
    if result.status != 0:
        raise ArithmeticError(result.message)
    return np.where(unlimited, _FAR * np.sign(direction), result.x * unit), bounded
