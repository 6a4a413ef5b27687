"""What is to be minimised and what must hold, and how trials rank by it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

LIMITS = ("min_margin", "peak_input", "gain_error")
AGGREGATES = ("mean", "worst", "cvar")

# With no limit of the user's, the search keeps this far from the boundary.
_LEAST_MARGIN = 1e-3
# Tiers of `Score.violation`: any run that stays safe beats any that does not, which beats any that stops.
UNSAFE, STOPPED = 1e3, 1e6


class Trials(NamedTuple):
    """Points of the unit cube, each run for every member of the batch."""

    points: Float[np.ndarray, "points size"]
    figures: Float[np.ndarray, "points members figures"]  # the objective, then `Goal.watched`
    ok: Bool[np.ndarray, "points members"]
    lasted: Float[np.ndarray, "points members"]  # 1 if the run finished; less, the sooner it stopped
    slopes: Float[np.ndarray, "points members figures size"] | None = None


class Score(NamedTuple):
    objective: Float[np.ndarray, " points"]  # NaN if a run stopped early: its cost so far means nothing
    violation: Float[np.ndarray, " points"]  # 0 if every run is ok and within the limits
    worst: Float[np.ndarray, "points watched"]

    def ranking(self) -> np.ndarray:
        """Best first."""
        return np.lexsort((self.objective, self.violation))


@dataclass(frozen=True)
class Goal:
    limits: Mapping[str, float]
    aggregate: str = "mean"
    level: float = 0.0
    has_set: bool = False

    @property
    def watched(self) -> tuple[str, ...]:
        """The figures that steer the search. The margin does, with or without a limit."""
        return tuple(
            name for name in LIMITS if name in self.limits or (name == "min_margin" and self.has_set)
        )

    def weights(
        self, objectives: Float[np.ndarray, "*points members"]
    ) -> Float[np.ndarray, "*points members"]:
        """Each member's share in the aggregate. The CVaR is the mean of the worst 1 - level of them."""
        members = objectives.shape[-1]
        tail = {"mean": members, "worst": 1, "cvar": (1 - self.level) * members}[self.aggregate]
        places = np.argsort(np.argsort(-objectives, axis=-1), axis=-1)
        return np.clip(tail - places, 0, 1) / tail

    def excess(self, figures: Float[np.ndarray, "... figures"]) -> tuple[np.ndarray, np.ndarray]:
        """By what share each watched figure passes its limit, and the derivative of that by the figure."""
        values = figures[..., 1:]
        excess, rate = np.empty_like(values), np.empty_like(values)
        for column, name in enumerate(self.watched):
            if name == "min_margin":
                limit = self.limits.get(name) or _LEAST_MARGIN
                unit = max(limit, 0.1)
                excess[..., column], rate[..., column] = (limit - values[..., column]) / unit, -1 / unit
            else:
                # Peaks and errors span decades, and their logarithms are nearly linear in those of the gains.
                value = np.maximum(values[..., column], 1e-300)
                excess[..., column], rate[..., column] = np.log(value) - np.log(self.limits[name]), 1 / value
        return excess, rate

    def broken(self, worst: Float[np.ndarray, "... watched"]) -> Bool[np.ndarray, "... watched"]:
        """Which of the user's limits do not hold, with no tolerance."""
        signs = self._signs()
        limits = np.array([self.limits.get(name, 0.0) for name in self.watched])
        return ~(signs * worst <= signs * limits)

    def score(self, trials: Trials) -> Score:
        finished = (trials.lasted == 1).all(axis=1) & np.isfinite(trials.figures).all(axis=(1, 2))
        figures = np.where(finished[:, None, None], trials.figures, 1.0)
        objective = np.sum(self.weights(figures[..., 0]) * figures[..., 0], axis=1)
        worst = self._signs() * np.max(self._signs() * trials.figures[..., 1:], axis=1)

        excess = np.clip(self.excess(figures)[0].max(axis=1), 1e-300, UNSAFE / 4)
        violation = np.sum(excess * self.broken(worst), axis=1) + UNSAFE * ~trials.ok.all(axis=1)
        violation = np.where(finished, violation, STOPPED * (2 - trials.lasted.mean(axis=1)))
        return Score(np.where(finished, objective, np.nan), violation, worst)

    def _signs(self) -> Float[np.ndarray, " watched"]:
        return np.array([-1.0 if name == "min_margin" else 1.0 for name in self.watched])
