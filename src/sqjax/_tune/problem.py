"""A tuning that has been read and checked: what varies, over which runs, and to what end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from sqjax._axes.axes import flatten_keys
from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._errors import InputError, entry_name
from sqjax._loop.result import Result
from sqjax._run.sensitivity import check_differentiable, check_key, shape_of
from sqjax._run.single import DEFAULT_SAMPLES
from sqjax._runtime.batches import resolve_settings
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GUARD_KEY, guard_keys
from sqjax._scenario.keys import check_values, parse_key
from sqjax._scenario.tables import NUMERIC_KEYS
from sqjax._tune.batch import Batch, draw_batch
from sqjax._tune.space import Space, make_space, read_bounds
from sqjax._tune.table import TuneTable, read_table

Objective = Callable[[Result], Any]


@dataclass(frozen=True)
class Problem:
    scenario: Scenario
    blueprint: Blueprint
    table: TuneTable
    space: Space
    guess: Float[np.ndarray, " size"]
    """The scenario's own values, as a point of the cube."""
    objective: Objective
    samples: int

    @property
    def verified_samples(self) -> int:
        """Saved times move the solver's steps. With those of `run`, it gives the very same figures."""
        return self.samples or DEFAULT_SAMPLES

    def batch(self, fresh: int = 0) -> Batch:
        batch = draw_batch(self.table.batch, self.scenario, self.blueprint.own_keys(), fresh=fresh)
        for key in batch.values:
            if clash := next((tuned for tuned in self.space.placements if _overlap(key, tuned)), None):
                raise InputError(f'tune.batch."{key}": is varied by tune.parameters."{clash}" too')
        return batch

    def values(self, points: Float[np.ndarray, "... size"]) -> dict[str, np.ndarray]:
        return self.space.values(self.space.numbers(points))

    def runs(self, points: Float[np.ndarray, "points size"], batch: Batch) -> dict[str, np.ndarray]:
        """Every member of the batch at the first point, then at the second, and so on."""
        tuned = self.values(np.repeat(points, batch.size, axis=0))
        return tuned | {key: np.concatenate([column] * len(points)) for key, column in batch.values.items()}

    def check(self, points: Float[np.ndarray, "points size"], batch: Batch) -> None:
        """Within their bounds, keys may still not suit each other, as x0 and the set."""
        check_values(self.scenario, self._of_scenario(self.runs(points, batch)))

    def scenario_at(self, point: Float[np.ndarray, " size"]) -> Scenario:
        # A default start would be derived anew from a new plant.A.
        start = {"plant.x0": self.scenario.plant.x0}
        return self.scenario.replace(start | self._of_scenario(self.values(point)))

    def modules_at(self, point: Float[np.ndarray, " size"]) -> dict[str, Any]:
        """The user's own learner and barrier, with their tuned fields."""
        return self.blueprint.with_values(self.values(point)).own_modules()

    def _of_scenario(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        foreign = {*self.blueprint.own_keys(), GUARD_KEY}
        return {key: value for key, value in values.items() if parse_key(key)[0] not in foreign}


def cost(result: Result) -> Array:
    return result.summary.cost


def make_problem(
    scenario: Scenario, objective: Objective | None, samples: int, modules: Mapping[str, Any]
) -> Problem:
    table = read_table(scenario)
    if objective is not None and not callable(objective):
        raise InputError(f"objective: expected a function of one run's result, got {objective!r:.60}")
    blueprint = make_blueprint(scenario, **modules)
    settings, own = resolve_settings(blueprint), blueprint.own_keys()

    bounds, present = {}, {}
    with _blaming(""):
        specs = [(entry_name(*parse_key(key)), spec) for key, spec in flatten_keys(table.parameters)]
    for key, spec in specs:
        name, index = parse_key(key)
        with _blaming(key):
            check_key(scenario, blueprint, key)
            check_differentiable(scenario, key, designed=guard_keys(scenario), own=own)
            if clash := next((other for other in bounds if _overlap(key, other)), None):
                raise InputError(f"is tuned twice, here and as {clash}")
            shape = shape_of(blueprint, key) if index or name in settings else ()
            bounds[key] = read_bounds(key, spec, shape, None if name in own else scenario)
        if name in settings:
            present[key] = np.asarray(blueprint.value(key)) if index else settings[name]

    # An entry can be written only into a key that has a value.
    names = {name for name, index in map(parse_key, bounds) if index and name not in blueprint.numbers}
    scenario = scenario.replace({name: settings[name] for name in sorted(names)})
    space, blueprint = make_space(bounds), make_blueprint(scenario, **modules)
    return Problem(scenario, blueprint, table, space, space.nearest(present), objective or cost, samples)


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{key}: ").removeprefix(f"{parse_key(key)[0]}: " if key else "")
        raise InputError(
            f'tune.parameters."{key}": {cause}' if key else f"tune.parameters: {cause}"
        ) from None


def _overlap(one: str, other: str) -> bool:
    (name, index), (other_name, other_index) = parse_key(one), parse_key(other)
    if name in NUMERIC_KEYS and NUMERIC_KEYS[name].symmetric:
        index, other_index = set(index), set(other_index)
    return name == other_name and (not index or not other_index or index == other_index)
