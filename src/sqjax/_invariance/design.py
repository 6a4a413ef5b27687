"""A large invariant ellipsoid inside a polytope, proposed by the solver and then proven without it.

1. Maximise det X under the LMIs of `lmi.py`. If there is no X, loosen the bound on growth.
2. Trade volume for decay: maximise α with X ⪰ 0.8 X₁ and the invariance LMI ⪯ -2αX₁, where X₁ is from step 1.
3. Verify S = X⁻¹ with `examine_ellipsoid`. To cover a start, repeat all three with X ⪰ x0x0ᵀ / level.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import reciprocal, unreached
from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.hazards import Hazards
from sqjax._invariance.lmi import EllipsoidLMI
from sqjax._invariance.proposals import exactly, recall, remember
from sqjax._invariance.ties import exceeds

# All but the last are judgements, which trade volume against gentle feedback. No proof rests on them.
COMFORTABLE_LEVEL = 0.9  # a start with x0ᵀSx0 above this would get a violent kick from the barrier
_CLEARANCE = 0.98  # room between the ellipsoid and the limits, for sampling and noise
_GROWTH_PER_RATE = 4  # the first bound on growth, in units of the plant's natural rate
_GROWTH_PER_SAMPLE = 0.03  # and under a zero-order hold: well within what `check` allows
_GROWTH_PER_POLE = 3  # but no less than this times the sum of the unstable poles, which no shape avoids
_LOOSENINGS = (1.0, 4.0, 16.0, 256.0)  # factors on that bound, tried in turn
_FREE_REACH = 10  # a direction with no limit is capped at this many of its sizes, so that det X is finite
_DEEPEST_LEVEL = 0.8  # a start to be covered need lie no deeper than this x0ᵀSx0
_PUSH_RATES = 3.0 ** -np.arange(-1, 9)  # in natural rates. The volume varies slowly with it
_NEGLIGIBLE_POLE = 100  # a pole this many times slower than the couplings does not set the rate
_WORST_CONDITION = 1e11  # of S with a unit diagonal: past it, float64 cannot hold the shape


@dataclass(frozen=True, eq=False)
class Design:
    S: Float[np.ndarray, "n n"]
    frame: Float[np.ndarray, "n n"]
    lmi: EllipsoidLMI


def design_ellipsoid(
    F: Float[np.ndarray, "faces n"], hazards: Hazards, *, sample_time: float | None = None
) -> Design | None:
    """An ellipsoid inside Fx ≤ 1 that the guard is proven to hold, or None if none is found."""
    # With no `assured` this is the best that can be done, and the check will not certify it.
    forms = replace(hazards, assured=hazards.limited_for_proof).symmetric_forms()
    rates = [natural_rate(F, form) for form in forms]
    growths = tuple(_first_growth(form.A, rate, sample_time) for form, rate in zip(forms, rates, strict=True))
    question = "design", F, hazards, growths

    def search() -> Design | None:
        for index, form in enumerate(forms):
            if design := _design_symmetric(F, form, min(rates[index], growths[index]), growths[index]):
                remember(question, *_as_arrays(design, index))
                return design
        return None

    # Sample times that give the same bounds share a design, which spares a sweep over them most solves.
    designs = _designs_by_growth(repr(exactly((F, hazards))))
    if growths not in designs:
        designs[growths] = recall(question, functools.partial(_restore, F, forms)) or search()
    return designs[growths]


@functools.lru_cache(maxsize=256)
def _designs_by_growth(problem: str) -> dict[tuple[float, ...], Design | None]:
    """What this process has found for a problem, be the cache on disk on or off."""
    return {}


def _first_growth(A: Float[np.ndarray, "n n"], rate: float, sample_time: float | None) -> float:
    unavoidable = np.maximum(np.real(np.linalg.eigvals(A)), 0.0).sum()
    held = np.inf if sample_time is None else _GROWTH_PER_SAMPLE / sample_time
    return float(min(_GROWTH_PER_RATE * rate, max(held, _GROWTH_PER_POLE * unavoidable)))


def _design_symmetric(
    F: Float[np.ndarray, "faces n"], hazards: Hazards, rate: float, growth: float
) -> Design | None:
    def attempt(loosening: float) -> Design | None:
        sizes = state_sizes(F, hazards, growth * loosening)
        caps = unreached((F * sizes).T).T / (_FREE_REACH * sizes)
        lmi = EllipsoidLMI(F / _CLEARANCE, caps, hazards, rate, growth * loosening, push_rate=rate)
        start = _largest(lmi, np.diag(sizes))
        return None if start is None else _finish(*start, F)

    if gentlest := attempt(_LOOSENINGS[0]):
        return gentlest
    # A hopeless problem is the slowest to solve, so find that out before trying each factor.
    boldest = attempt(_LOOSENINGS[-2])
    return (attempt(_LOOSENINGS[1]) or boldest) if boldest else None


def cover(design: Design, F: Float[np.ndarray, "faces n"], x0: Float[np.ndarray, " n"]) -> Design | None:
    """The design reshaped to hold x0, with as little more feedback as will do. None if it cannot be."""
    if not is_mirrored_inside(F, x0):
        return None
    question = "cover", design, F, x0
    covering = recall(question, functools.partial(_restore, F, [design.lmi.hazards]))
    if covering is not None and x0 @ covering.S @ x0 < 1:
        return covering
    if covering := _reshape(design, F, x0):
        remember(question, *_as_arrays(covering, 0))
    return covering


def is_mirrored_inside(F: Float[np.ndarray, "faces n"], x0: Float[np.ndarray, " n"]) -> bool:
    """An ellipsoid about the origin that holds x0 also holds -x0."""
    return bool(exceeds(1, np.abs(F @ x0).max()))


def _reshape(design: Design, F: Float[np.ndarray, "faces n"], x0: Float[np.ndarray, " n"]) -> Design | None:
    base = design.lmi
    room = max(1.0, 4 * np.abs(base.caps @ x0).max(initial=0.0))

    def loosened(factor: float) -> tuple[EllipsoidLMI, float]:
        lmi = replace(base, F=F * (1 + 1e-6), caps=base.caps / (room * factor), growth=base.growth * factor)
        return lmi, lmi.least_level(design.frame, x0)

    best: float | None = None
    for factor in _LOOSENINGS:
        lmi, level = loosened(factor)
        if level > COMFORTABLE_LEVEL:
            best = loosened(_LOOSENINGS[-1])[1] if best is None else best
            if min(level, best) >= 1:
                if np.isfinite(best):
                    return None
                continue
            if level > (1 + best) / 2:
                continue
        # Spend a third of the room that x0 leaves on volume, and a third on decay.
        for_volume, for_decay = (max(level + share * (1 - level), _DEEPEST_LEVEL) for share in (1 / 3, 2 / 3))
        frame = lmi.largest(design.frame, x0 / np.sqrt(for_volume))
        covering = None if frame is None else _finish(lmi, frame, F, x0 / np.sqrt(for_decay))
        if covering is not None and x0 @ covering.S @ x0 < 1:
            return covering
    return None


def _largest(
    lmi: EllipsoidLMI, frame: Float[np.ndarray, "n n"]
) -> tuple[EllipsoidLMI, Float[np.ndarray, "n n"]] | None:
    """With a disturbance the problem is convex only for a given push rate, so search downwards for that."""
    start = replace(lmi, hazards=lmi.hazards.undisturbed()).largest(frame)
    if start is None or not lmi.hazards.pushes.size:
        return None if start is None else (lmi, start)
    best, best_volume = None, -np.inf
    for push_rate in lmi.rate * _PUSH_RATES:
        trial = replace(lmi, push_rate=float(push_rate))
        found = trial.largest(start)
        volume = -np.inf if found is None else np.linalg.slogdet(found)[1]
        if best is not None and volume < best_volume + 0.01:  # 1% more volume is not worth another solve
            break
        if found is not None:
            best, best_volume = (trial, found), volume
    return best


def _finish(
    lmi: EllipsoidLMI,
    largest: Float[np.ndarray, "n n"],
    F: Float[np.ndarray, "faces n"],
    x0: Float[np.ndarray, " n"] | None = None,
) -> Design | None:
    frame = lmi.steadiest(largest, x0)
    if frame is None:
        return None
    return _proven(lmi, frame / max(1.0, np.linalg.norm(F @ frame, axis=1).max() * (1 + 1e-9)), F)


def _proven(
    lmi: EllipsoidLMI, frame: Float[np.ndarray, "n n"], F: Float[np.ndarray, "faces n"]
) -> Design | None:
    """The design of this frame, if its ellipsoid is inside the limits and invariant."""
    if np.linalg.norm(F @ frame, axis=1).max() > 1:
        return None
    inverse = np.linalg.inv(frame)
    S = inverse.T @ inverse
    S = (S + S.T) / 2
    unit = np.sqrt(np.diag(S))
    if np.linalg.cond(S / np.outer(unit, unit)) > _WORST_CONDITION:
        return None
    if examine_ellipsoid(S, lmi.hazards).outcome != "holds":
        return None
    S.flags.writeable = False
    return Design(S, frame, lmi)


def _as_arrays(design: Design, form: int) -> tuple[np.ndarray, ...]:
    lmi = design.lmi
    return design.frame, lmi.F, lmi.caps, np.array([form, lmi.rate, lmi.growth, lmi.push_rate])


def _restore(F: Float[np.ndarray, "faces n"], forms: list[Hazards], *arrays: np.ndarray) -> Design | None:
    """The limits and the hazards of the proof are the caller's, never stored ones."""
    frame, faces, caps, numbers = arrays
    form, rate, growth, push_rate = numbers.tolist()
    n = F.shape[1]
    if (frame.shape, faces.shape, caps.shape[1:]) != ((n, n), F.shape, (n,)):
        return None
    return _proven(EllipsoidLMI(faces, caps, forms[int(form)], rate, growth, push_rate), frame, F)


def natural_rate(F: Float[np.ndarray, "faces n"], hazards: Hazards) -> float:
    """The plant's own rate, ρ(|A| + error), or the slowest at which one limited state drives another."""
    coupling = np.abs(hazards.A) + hazards.error
    own = np.abs(np.linalg.eigvals(coupling)).max()
    reach = np.abs(F).max(axis=0)
    limited = reach > 0
    crossing = (coupling - np.diag(np.diag(coupling)))[np.ix_(limited, limited)]
    crossing = reach[limited] * (crossing @ (1 / reach[limited]))
    slowest = crossing[crossing > 0].min() if crossing.any() else 0.0
    # A chain of integrators with one limit has no rate of its own.
    return float(own if exceeds(own * _NEGLIGIBLE_POLE, slowest) else max(own, slowest) or 1.0)


def state_sizes(F: Float[np.ndarray, "faces n"], hazards: Hazards, growth: float) -> Float[np.ndarray, " n"]:
    """How large each state can get before it passes its limit or drives another out faster than `growth`."""
    coupling = np.abs(hazards.A) + hazards.error
    np.fill_diagonal(coupling, 0.0)
    rates = growth + np.abs(np.diag(hazards.A))
    reach = np.abs(F).max(axis=0)
    for _ in reach:
        reach = np.maximum(reach, (coupling * (reach / rates)[:, None]).max(axis=0))
    sizes = reciprocal(reach)
    # The rest drive nothing that has a limit: they are as large as the others make them.
    B = np.abs(np.hstack([hazards.free, hazards.limited]))
    inputs = reciprocal((B * (reach / rates)[:, None]).max(axis=0))
    for _ in reach:
        sizes = np.where(sizes > 0, sizes, 3 * (coupling @ sizes + B @ inputs) / rates)
    return np.where(sizes > 0, sizes, 1.0)
