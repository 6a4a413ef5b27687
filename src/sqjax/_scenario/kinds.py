"""Each kind of learner, filter, barrier, set and disturbance: its keys and its traits.

Their classes need JAX, and are listed in `_build/classes.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Kind:
    takes: str = ""  # the keys that may be left out
    needs: str = ""
    presets: Mapping[str, Any] = field(default_factory=dict)  # defaults that need no scaling

    @property
    def keys(self) -> list[str]:
        return [*self.takes.split(), *self.needs.split()]


@dataclass(frozen=True, kw_only=True)
class LearnerKind(Kind):
    learns: bool = True
    estimates_drift: bool = False
    estimates_plant: bool = False
    reads_plant: bool = False
    needs_plant_model: bool = False
    positive: str = ""  # keys that other kinds allow to be 0
    fits: Callable[[int, int], bool] = lambda n, m: True
    misfit: str = ""  # why a plant of n states does not fit


@dataclass(frozen=True, kw_only=True)
class FilterKind(Kind):
    needs_drift: bool = False
    needs_plant_model: bool = False
    looks_ahead: bool = False  # it plans on the prior
    has_barrier: bool = False  # which may guard a designed ellipsoid in the place of the set


@dataclass(frozen=True, kw_only=True)
class SetKind(Kind):
    """Functions of the set's keys. A convex set has a `gauge`, and either a `quadric` or `faces`."""

    # (x, keys), members first: x as a share of the way to the boundary
    gauge: Callable[..., np.ndarray] | None = None
    quadric: Callable[..., np.ndarray] | None = None  # (n, keys): S of x'Sx <= 1
    faces: Callable[..., np.ndarray] | None = None  # (keys): F of Fx <= 1, with a zero row for a free side


_REGRESSION = "window first_window actor_gain forgetting actor0 actor_bound"
_ON_PRODUCTS: dict[str, Any] = {
    "fits": lambda n, m: n <= 8,
    "misfit": "takes at most 8 states, because its memory grows as n⁴, and this plant has {n}; "
    'use "identify"',
}
LEARNERS = {
    "identify": LearnerKind(_REGRESSION, estimates_drift=True, estimates_plant=True, positive="actor_gain"),
    "value-iteration": LearnerKind(
        _REGRESSION, estimates_drift=True, estimates_plant=True, positive="actor_gain", **_ON_PRODUCTS
    ),
    "policy-iteration": LearnerKind("window actor0", estimates_plant=True, **_ON_PRODUCTS),
    "actor-critic": LearnerKind(
        "basis weights0 critic_gain actor_gain window reach",
        estimates_plant=True,
        needs_plant_model=True,
        fits=lambda n, m: n <= 12,
        misfit='takes at most 12 states, as its work grows as n⁶, and this plant has {n}; use "identify"',
    ),
    "paper": LearnerKind(
        "critic_gain actor_gain window quu critic0 actor0 actor_bound",
        presets={"quu": "known"},
    ),
    "published": LearnerKind(
        "critic_gain actor_gain window critic0 actor0",
        fits=lambda n, m: (n, m) == (2, 1),
        misfit='is the experiment of the paper, for 2 states and 1 input; use "paper" for the printed '
        "algorithm on any plant",
    ),
    "lqr": LearnerKind(learns=False, estimates_drift=True, estimates_plant=True, reads_plant=True),
    "fixed": LearnerKind(needs="gain", learns=False),
}
_BARRIER = {"barrier": "reciprocal"}
FILTERS = {
    "safeguard": FilterKind("barrier gain", presets=_BARRIER, has_barrier=True),
    "kkt": FilterKind(
        "barrier gain class_k rate",
        presets=_BARRIER | {"class_k": "linear"},
        needs_drift=True,
        has_barrier=True,
    ),
    "cbf": FilterKind("rate", needs_plant_model=True),
    "predictive": FilterKind("horizon", looks_ahead=True),
    "none": FilterKind("barrier gain", presets=_BARRIER),
}
BARRIERS = ("reciprocal", "log")
SETS = {
    "ball": SetKind(
        needs="radius",
        gauge=lambda x, radius: np.linalg.norm(x, axis=-1) / radius,
        quadric=lambda n, radius: np.eye(n) / radius**2,
    ),
    "ellipsoid": SetKind(
        needs="S",
        gauge=lambda x, S: np.sqrt(np.abs((x[:, None, :] @ S @ x[:, :, None])[:, 0, 0])),
        quadric=lambda n, S: S,
    ),
    "box": SetKind(
        needs="lower upper",
        gauge=lambda x, lower, upper: np.maximum(x / lower, x / upper).max(axis=-1),
        faces=lambda lower, upper: np.hstack([np.diag(1 / lower), np.diag(1 / upper)]).reshape(
            -1, len(lower)
        ),
    ),
    "polytope": SetKind(
        needs="F g",
        gauge=lambda x, F, g: ((F @ x[:, :, None])[..., 0] / g).max(axis=-1),
        faces=lambda F, g: F / g[:, None],
    ),
    "constraints": SetKind(needs="h"),
}
DISTURBANCES = {
    "step": Kind("amplitude start", presets={"start": 0.0}),
    "sine": Kind("amplitude start", "frequency", {"start": 0.0}),
    "random": Kind("amplitude hold", presets={"hold": 0.1}),
}
