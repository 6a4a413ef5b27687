"""A large invariant ellipsoid inside a polytope, proposed by the solver and then proven without it."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from sqjax._safety.ellipsoid import examine_ellipsoid
from sqjax._safety.hazards import Hazards, unreached
from sqjax._safety.programme import Programme
from sqjax._safety.scales import natural_rate, state_sizes

COMFORTABLE_LEVEL = 0.9  # a start with x0ᵀSx0 above this would get a violent kick from the barrier
_CLEARANCE = 0.98  # room between the ellipsoid and the limits, for sampling and noise
_GROWTH_PER_SAMPLE = 0.03
_LOOSENINGS = (1.0, 4.0, 16.0, 256.0)


@dataclass(frozen=True, eq=False)
class Design:
    S: Float[np.ndarray, "n n"]
    frame: Float[np.ndarray, "n n"]
    programme: Programme


def design_ellipsoid(
    F: Float[np.ndarray, "faces n"], hazards: Hazards, *, sample_time: float | None = None
) -> Design | None:
    """An ellipsoid inside Fx ≤ 1 that the guard is proven to hold, or None if none is found."""
    rate = natural_rate(F, hazards)
    growth = 4 * rate
    if sample_time is not None:
        unavoidable = np.maximum(np.real(np.linalg.eigvals(hazards.A)), 0.0).sum()
        growth = min(growth, max(_GROWTH_PER_SAMPLE / sample_time, 3 * unavoidable))
    rate = min(rate, growth)

    def attempt(loosening: float) -> Design | None:
        sizes = state_sizes(F, hazards, growth * loosening)
        caps = unreached((F * sizes).T).T / (10 * sizes)
        programme = Programme(F / _CLEARANCE, caps, hazards, rate, growth * loosening, push_rate=rate)
        start = _largest(programme, np.diag(sizes))
        return None if start is None else _finish(*start, F)

    if gentlest := attempt(_LOOSENINGS[0]):
        return gentlest
    # A hopeless problem is the slowest to solve, so find that out before climbing the ladder.
    boldest = attempt(_LOOSENINGS[-2])
    return (attempt(_LOOSENINGS[1]) or boldest) if boldest else None


def cover(design: Design, F: Float[np.ndarray, "faces n"], x0: Float[np.ndarray, " n"]) -> Design | None:
    """The design reshaped to hold x0, with as little more feedback as will do. None if it cannot be."""
    if np.abs(F @ x0).max() >= 1:  # the ellipsoid is symmetric, and -x0 is past a limit
        return None
    base = design.programme
    room = max(1.0, 4 * np.abs(base.caps @ x0).max(initial=0.0))

    def loosened(factor: float) -> tuple[Programme, float]:
        programme = replace(
            base, F=F * (1 + 1e-6), caps=base.caps / (room * factor), growth=base.growth * factor
        )
        return programme, programme.least_level(design.frame, x0)

    best: float | None = None
    for factor in _LOOSENINGS:
        programme, level = loosened(factor)
        if level > COMFORTABLE_LEVEL:
            best = loosened(_LOOSENINGS[-1])[1] if best is None else best
            if min(level, best) >= 1:
                if np.isfinite(best):
                    return None
                continue
            if level > (1 + best) / 2:
                continue
        # Spend a third of the room that x0 leaves on volume, and a third on decay.
        for_volume, for_decay = (max(level + share * (1 - level), 0.8) for share in (1 / 3, 2 / 3))
        frame = programme.largest(design.frame, x0 / np.sqrt(for_volume))
        covering = None if frame is None else _finish(programme, frame, F, x0 / np.sqrt(for_decay))
        if covering is not None and x0 @ covering.S @ x0 < 1:
            return covering
    return None


def _largest(
    programme: Programme, frame: Float[np.ndarray, "n n"]
) -> tuple[Programme, Float[np.ndarray, "n n"]] | None:
    """With a disturbance the problem is convex only for a given push rate, so search downwards for that."""
    start = replace(programme, hazards=programme.hazards.undisturbed()).largest(frame)
    if start is None or not programme.hazards.pushes.size:
        return None if start is None else (programme, start)
    best, best_volume = None, -np.inf
    for push_rate in programme.rate * 3.0 ** -np.arange(-1, 9):
        trial = replace(programme, push_rate=float(push_rate))
        found = trial.largest(start)
        volume = -np.inf if found is None else np.linalg.slogdet(found)[1]
        if best is not None and volume < best_volume + 0.01:
            break
        if found is not None:
            best, best_volume = (trial, found), volume
    return best


def _finish(
    programme: Programme,
    largest: Float[np.ndarray, "n n"],
    F: Float[np.ndarray, "faces n"],
    x0: Float[np.ndarray, " n"] | None = None,
) -> Design | None:
    frame = programme.steadiest(largest, x0)
    if frame is None:
        return None
    frame = frame / max(1.0, np.linalg.norm(F @ frame, axis=1).max() * (1 + 1e-9))
    inverse = np.linalg.inv(frame)
    S = inverse.T @ inverse
    S = (S + S.T) / 2
    unit = np.sqrt(np.diag(S))
    if np.linalg.cond(S / np.outer(unit, unit)) > 1e11:  # so thin that S cannot hold its shape
        return None
    hazards = programme.hazards
    if hazards.assured is None:  # the best that can be done; the check will not certify it
        hazards = replace(hazards, assured=hazards.limited)
    if examine_ellipsoid(S, hazards).outcome != "holds":
        return None
    S.flags.writeable = False
    return Design(S, frame, programme)
