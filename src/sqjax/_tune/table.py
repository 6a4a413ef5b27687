"""The `[tune]` table, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario import Scenario
from sqjax._tune.goal import AGGREGATES, LIMITS, Goal

_KEYS = ("parameters", "limits", "batch", "aggregate", "level", "screen", "starts", "steps", "seed")
# The default, the least and the most.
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


def read_table(scenario: Scenario) -> TuneTable:
    table = scenario.tune or {}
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
    goal = Goal(_limits(limits, scenario), *_aggregate(table, bool(batch)), scenario.safe_set is not None)
    return TuneTable(parameters, batch, goal, **{name: _count(table, name) for name in _COUNTS})


def _inner(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    inner = table.get(name, {})
    if not isinstance(inner, Mapping):
        raise InputError(f"tune.{name}: expected a table, [tune.{name}]")
    return inner


def _limits(limits: Mapping[str, Any], scenario: Scenario) -> dict[str, float]:
    for name, limit in limits.items():
        key = f"tune.limits.{name}"
        if name not in LIMITS:
            raise InputError(f"{key}: unknown key; {did_you_mean(name, LIMITS)}")
        if not _is_number(limit):
            raise InputError(f"{key}: expected one finite number, got {limit!r:.60}")
        if name != "min_margin" and limit <= 0:
            raise InputError(f"{key}: must be positive, got {limit}")
        if name == "min_margin" and scenario.safe_set is None:
            raise InputError(f"{key}: there is no [safe_set], so there is no margin")
        if name == "min_margin" and not 0 <= limit < 1:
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
