"""The `[tune]` table: what is to be minimised and what must hold, and how trials rank by it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario import Scenario

Points = Float[np.ndarray, "points size"]

LIMITS = ("min_margin", "peak_input", "gain_error")
AGGREGATES = ("mean", "worst", "cvar")

# With no limit of the user's, the search keeps this far from the boundary, where a guarded run would stop.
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
                unit = max(limit, 0.1)  # so that a limit near 0 does not outweigh the others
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


_KEYS = ("parameters", "limits", "batch", "aggregate", "level", "screen", "starts", "steps", "seed")
# The default, the least and the most. The defaults trade the chance of a better optimum against the wait.
_COUNTS = {
    "screen": (None, 0, 2**16),
    "starts": (4, 1, 256),
    "steps": (60, 0, 10**5),
    "seed": (0, 0, 2**31 - 1),
}
_DEFAULT_LEVEL = 0.9


@dataclass(frozen=True)
class TuneTable:
    parameters: Mapping[str, Any]
    batch: Mapping[str, Any]
    goal: Goal
    screen: int | None
    starts: int
    steps: int
    seed: int


def read_table(scenario: Scenario, *, has_own_set: bool = False) -> TuneTable:
    table, has_set = scenario.tune or {}, has_own_set or scenario.safe_set is not None
    for name in table:
        if name == "objective":
            raise InputError(
                'tune.objective: unknown key; write aggregate = "mean", "worst" or "cvar" for a batch. '
                "In Python, tune(objective=...) takes a function in place of the cost"
            )
        if name not in _KEYS:
            hint = "bounds go under [tune.parameters]" if "." in name else did_you_mean(name, _KEYS)
            raise InputError(f"tune.{name}: unknown key; {hint}")
    parameters, limits, batch = (_inner(table, name) for name in _KEYS[:3])
    if not parameters:
        raise InputError(
            "tune.parameters: there is nothing to tune; add [tune.parameters] with bounds, such as "
            '"safety.gain" = [0.01, 1.0]'
        )
    goal = Goal(
        _limits(limits, has_set, np.inf if has_own_set else 1), *_aggregate(table, bool(batch)), has_set
    )
    return TuneTable(parameters, batch, goal, **{name: _count(table, name) for name in _COUNTS})


def _inner(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    inner = table.get(name, {})
    if not isinstance(inner, Mapping):
        raise InputError(f"tune.{name}: expected a table, [tune.{name}]")
    return inner


def _limits(limits: Mapping[str, Any], has_set: bool, largest_margin: float) -> dict[str, float]:
    for name, limit in limits.items():
        key = f"tune.limits.{name}"
        if name not in LIMITS:
            raise InputError(f"{key}: unknown key; {did_you_mean(name, LIMITS)}")
        if not _is_number(limit):
            raise InputError(f"{key}: expected one finite number, got {limit!r:.60}")
        if name != "min_margin" and limit <= 0:
            raise InputError(f"{key}: must be positive, got {limit}")
        if name == "min_margin" and not has_set:
            raise InputError(f"{key}: there is no [safe_set], so there is no margin")
        if name == "min_margin" and not 0 <= limit < largest_margin:
            raise InputError(f"{key}: must be from 0 (the boundary) to below 1 (the origin), got {limit}")
    return {name: float(limits[name]) for name in LIMITS if name in limits}


def _aggregate(table: Mapping[str, Any], has_batch: bool) -> tuple[str, float]:
    aggregate, level = table.get("aggregate", "mean"), table.get("level", _DEFAULT_LEVEL)
    if aggregate not in AGGREGATES:
        raise InputError(
            f"tune.aggregate: unknown choice {aggregate!r:.60}; {did_you_mean(aggregate, AGGREGATES)}"
        )
    if aggregate != "mean" and not has_batch:
        raise InputError(
            f'tune.aggregate: "{aggregate}" is taken over a batch; add [tune.batch] with axes, such as '
            '"plant.x0" = {sample = 16}'
        )
    if "level" in table and aggregate != "cvar":
        raise InputError('tune.level: is the level of the CVaR, so it needs aggregate = "cvar"')
    if not _is_number(level) or not 0 <= level < 1:
        raise InputError(f"tune.level: must be from 0 to below 1 (0.9 is the worst tenth), got {level!r:.60}")
    return aggregate, float(level)


def _count(table: Mapping[str, Any], name: str) -> Any:
    default, least, most = _COUNTS[name]
    if name not in table:
        return default
    value = table[name]
    if not _is_number(value) or value != int(value) or not least <= value <= most:
        raise InputError(f"tune.{name}: must be a whole number from {least} to {most}, got {value!r:.60}")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
