"""Adam from several starts at once, along the limits where they bind.

At a point p of the unit cube, each limit c(p) ≤ 0 gives the half-space c + ∇cᵀd ≤ −clearance. Let Π(d) be the
nearest step to d within those, the cube and the trust region |dᵢ| ≤ 2η (Rosen's gradient projection). Then

    g = −∇J / max|∇J|,    a = (Π(ηg) − Π(0)) / η,    p⁺ = p + Π(η (Adam(a) + 4 (g − a)))

Adam rescales each side, which may turn the step off an active limit; g − a, which the limits removed, holds
it there. No penalty has to be chosen, and as η shrinks the trials land on an active limit from the inside.

The constants are judgements. They decide how soon and where the search settles. The limits do not rest on
them, as the winner is run again and checked with no tolerance.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from sqjax._tune.goal import STOPPED, Goal, Points, Score, Trials

# The limits are soft, so that where they cannot all be met the step comes as near as it can.
_STIFFNESS = 1e3
_MOST_CUTS = 48  # the nearest half-spaces; more would slow each projection
_FIRST_RATE, _LAST_RATE = 0.08, 5e-4  # η: a dozen steps cross the cube at first, and the last ones polish
# Steps aim inside a limit by such a share of it. The least is well above the solver's error.
_LEAST_CLEARANCE, _MOST_CLEARANCE = 2e-5, 0.02
# A peak or a margin is an extreme over time, and has corners. Recent linearisations show their other sides.
_REMEMBERED = 3
# Starts that move by less than this share of a step have settled in a corner of the bounds and the limits.
_AT_REST = 1e-6


class Cuts(NamedTuple):
    """Half-spaces of the cube: normals @ point <= offsets."""

    normals: Float[np.ndarray, "cuts size"]
    offsets: Float[np.ndarray, " cuts"]


def project(
    point: Float[np.ndarray, " size"], wanted: Float[np.ndarray, " size"], cuts: list[Cuts], radius: float
) -> Float[np.ndarray, " size"]:
    """A step from `point`, no longer than `radius` along any side of the cube."""
    from scipy.optimize import lsq_linear

    # In units of the radius, the problem is as well scaled for the last step as for the first.
    low, high = np.maximum(-point / radius, -1), np.minimum((1 - point) / radius, 1)
    normals, offsets = map(np.concatenate, zip(*cuts, strict=True))
    room = (offsets - normals @ point) / radius
    reach = np.maximum(normals * low, normals * high).sum(axis=1)
    (near,) = np.nonzero((reach > room) & (abs(normals).sum(axis=1) > 1e-9))
    near = near[np.argsort(room[near] / abs(normals[near]).sum(axis=1))][:_MOST_CUTS]
    if not len(near):
        return radius * np.clip(wanted / radius, low, high)

    weight = _STIFFNESS / np.linalg.norm(normals[near], axis=1).max()
    slacks, size = len(near), len(point)
    matrix = np.block([[np.eye(size), np.zeros((size, slacks))], [weight * normals[near], np.eye(slacks)]])
    target = np.concatenate([wanted / radius, weight * room[near]])
    bounds = np.append(low, np.zeros(slacks)), np.append(high, np.full(slacks, np.inf))
    return radius * lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x[:size]


@dataclass
class _Iterate:
    """One start: the last of its trials that gave a slope, and what was learnt there."""

    point: Float[np.ndarray, " size"] | None = None
    downhill: Float[np.ndarray, " size"] = field(default_factory=lambda: np.zeros(()))
    cuts: deque[Cuts] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    tangents: Cuts | None = None
    step_factor: float = 1.0  # on η: halved after a run that fails, and slowly restored

    def observe(self, goal: Goal, trials: Trials, row: int, *, finished: bool) -> None:
        assert trials.slopes is not None
        figures, slopes = trials.figures[row], trials.slopes[row]
        if not (finished and np.isfinite(slopes).all()):
            self.step_factor /= 2
            return
        self.point = trials.points[row]
        self.step_factor = min(1.0, 1.3 * self.step_factor) if self.cuts else 1.0
        gradient = goal.weights(figures[:, 0]) @ slopes[:, 0]
        self.downhill = -gradient / (np.abs(gradient).max() or 1)
        excess, rate = goal.excess(figures)
        normals = (rate[..., None] * slopes[:, 1:]).reshape(-1, len(gradient))
        # The limits are curved. The next step will miss by about as much as this one did, so it aims inside.
        last = self.tangents
        missed = excess.ravel() - (last.normals @ self.point - last.offsets) if last else 0
        self.tangents = Cuts(normals, normals @ self.point - excess.ravel())
        clearance = np.clip(1.2 * missed, 0, _MOST_CLEARANCE) + _LEAST_CLEARANCE
        self.cuts.append(Cuts(normals, self.tangents.offsets - clearance))

    def allowed(self, rate: float) -> Float[np.ndarray, " size"]:
        """The part of `downhill` that the bounds and the limits leave open."""
        return (self._project(rate * self.downhill, rate) - self._project(0 * self.downhill, rate)) / rate

    def advance(self, direction: np.ndarray, allowed: np.ndarray, rate: float) -> Float[np.ndarray, " size"]:
        rate *= max(self.step_factor, 1e-4)
        wanted = rate * (direction + 4 * (self.downhill - allowed))
        return np.clip(self.point + self._project(wanted, rate), 0, 1)

    def _project(self, wanted: np.ndarray, rate: float) -> np.ndarray:
        assert self.point is not None
        return project(self.point, wanted, list(self.cuts), 2 * rate)


def descend(
    evaluate: Callable[[Points], Trials],
    goal: Goal,
    starts: Points,
    *,
    steps: int,
    generator: np.random.Generator,
    record: Callable[[Points, Score], None],
) -> None:
    """Try up to `steps` points from each start, and hand them all to `record`."""
    import optax

    adam = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-5)  # short memories, for a search of some 60 steps
    state, update = adam.init(starts), jax.jit(adam.update)
    iterates, points = [_Iterate() for _ in starts], starts
    best, least_violation = starts[0], np.inf
    # Long steps for most of the way, and then ever shorter ones.
    for rate in _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (np.linspace(0, 1, steps) ** 2):
        trials = evaluate(points)
        score = goal.score(trials)
        record(points, score)
        if score.violation.min() < least_violation:
            best, least_violation = points[score.violation.argmin()], score.violation.min()

        allowed = np.zeros_like(points)
        for row, iterate in enumerate(iterates):
            iterate.observe(goal, trials, row, finished=score.violation[row] < STOPPED)
            if iterate.point is not None:
                allowed[row] = iterate.allowed(rate)
        directions, state = update(allowed, state)
        before, points = points, np.empty_like(points)
        for row, (iterate, direction) in enumerate(zip(iterates, np.asarray(directions), strict=True)):
            if iterate.point is not None:
                points[row] = iterate.advance(direction, allowed[row], rate)
            else:
                # Until a run finishes there is no slope, so look round the best point at a random distance.
                distance = 0.5 * 0.04 ** generator.random()
                points[row] = np.clip(best + distance * generator.standard_normal(len(best)), 0, 1)
        if np.abs(points - before).max() < _AT_REST * rate and score.violation.max() < STOPPED:
            return


def choose_starts(points: Points, score: Score, count: int) -> Float[np.ndarray, "{count} size"]:
    """The best points that are not close to a better one, and then the best of the rest."""
    ranking = score.ranking()
    separation = 0.2 * np.sqrt(points.shape[1])  # a fifth of the cube's diagonal
    chosen = [ranking[0]]
    for row in ranking[1 : max(len(ranking) // 4, count)]:
        if len(chosen) < count and np.linalg.norm(points[chosen] - points[row], axis=1).min() > separation:
            chosen.append(row)
    rest = ranking[~np.isin(ranking, chosen)]
    return points[np.resize(np.concatenate([chosen, rest]), count)]
