"""A tuning that has been read and checked: what varies, over which runs, and to what end."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from sqjax._axes.axes import count_runs, flatten_keys, members, parse_axes
from sqjax._axes.kinds_of_warning import each_kind_once
from sqjax._axes.validate import check_members, describe
from sqjax._axes.variants import Variant, guard_values, member_guards
from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._errors import InputError, blaming, entry_name
from sqjax._loop.result import Result
from sqjax._run.sensitivity import check_differentiable, check_key, shape_of
from sqjax._run.single import DEFAULT_SAMPLES
from sqjax._runtime.batches import resolve_settings
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GUARD_KEY, choose_guard, guard_keys
from sqjax._scenario.keys import check_values, parse_key
from sqjax._scenario.tables import NUMERIC_KEYS
from sqjax._tune.goal import TuneTable, read_table
from sqjax._tune.space import Space, free_bounds, make_space, read_bounds

MAX_MEMBERS = 4096  # against a mistyped batch, which every trial would run
_WHERE = "tune.batch"
FREE = "free"  # in place of bounds
_DEFAULT_RATE = 0.01  # of Adam: the usual one for a small network


@dataclass(frozen=True)
class Batch:
    """With no values, it is the scenario's own run."""

    values: Mapping[str, np.ndarray]
    size: int = 1
    random: bool = False

    def joined(self, other: "Batch") -> "Batch":
        values = {key: np.concatenate([column, other.values[key]]) for key, column in self.values.items()}
        return Batch(values, self.size + other.size, self.random)


def draw_batch(
    table: Mapping[str, Any], scenario: Scenario, own: Mapping[str, tuple[int, ...]], *, fresh: int = 0
) -> Batch:
    """The product of the table's axes. Each number `fresh` gives other samples and seeds."""
    if not table:
        return Batch({})
    if (size := count_runs(table, where=_WHERE)) > MAX_MEMBERS:
        raise InputError(f"{_WHERE}: {size:,} runs for each trial are past the limit of {MAX_MEMBERS:,}")
    axes = parse_axes(table, scenario, where=_WHERE, fresh=fresh, own_keys=own)
    for axis in axes:
        if axis.choices:
            raise InputError(f'{_WHERE}."{axis.name}": a batch varies numbers only; tune each choice apart')
    values = members(axes)
    with blaming(_WHERE, "sweep"), each_kind_once():
        check_members(Variant(scenario, tuple(values)), axes, own)
    return Batch(values | _guards(scenario, values), size, any(axis.random for axis in axes))


def _guards(scenario: Scenario, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    guards, own = member_guards(scenario, values), choose_guard(scenario)
    for row, guard in enumerate(guards or ()):
        if (guard.S is None) != (own.S is None):
            raise InputError(
                f"{_WHERE}: an inner ellipsoid must be found for the scenario and all of its batch, or for "
                f"none; at {describe(guard_values(scenario, values, row))} that is not so. "
                + " ".join(guard.notes or own.notes)
            )
    return {GUARD_KEY: np.array([guard.S for guard in guards])} if guards and own.S is not None else {}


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
    optimiser: Any = None
    """Of optax, in place of the search of the cube."""
    subtrees: tuple[str, ...] = ()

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
        """The user's own parts, with their tuned fields."""
        return self.blueprint.with_values(self.values(point)).own_modules()

    def _of_scenario(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        foreign = {*self.blueprint.own_keys(), GUARD_KEY}
        return {key: value for key, value in values.items() if parse_key(key)[0] not in foreign}


def cost(result: Result) -> Array:
    return result.summary.cost


def make_problem(
    scenario: Scenario,
    objective: Objective | None,
    samples: int,
    modules: Mapping[str, Any],
    optimiser: Any = None,
) -> Problem:
    table = read_table(scenario, has_own_set="safe_set" in modules)
    if objective is not None and not callable(objective):
        raise InputError(f"objective: expected a function of one run's result, got {objective!r:.60}")
    blueprint = make_blueprint(scenario, **modules)
    settings, own = resolve_settings(blueprint), blueprint.own_keys()

    bounds, present = {}, {}
    with blaming("tune.parameters"):
        specs = [(entry_name(*parse_key(key)), spec) for key, spec in flatten_keys(table.parameters)]
    subtrees = tuple(key for key, _ in specs if blueprint.own_keys_under(key))
    if optimiser is None and (subtrees or any(spec == FREE for _, spec in specs if isinstance(spec, str))):
        import optax

        optimiser = optax.adam(_DEFAULT_RATE)
    specs = [(leaf, spec) for key, spec in specs for leaf in blueprint.own_keys_under(key) or [key]]
    for key, spec in specs:
        name, index = parse_key(key)
        with blaming(f'tune.parameters."{key}"', key, name):
            check_key(scenario, blueprint, key)
            check_differentiable(scenario, key, designed=guard_keys(scenario), own=own)
            if clash := next((other for other in bounds if _overlap(key, other)), None):
                raise InputError(f"is tuned twice, here and as {clash}")
            shape = shape_of(blueprint, key) if index or name in settings else ()
            if name in settings:
                present[key] = np.asarray(blueprint.value(key)) if index else settings[name]
            if not (isinstance(spec, str) and spec == FREE):
                bounds[key] = read_bounds(key, spec, shape, None if name in own else scenario)
            elif key in present and np.isfinite(present[key]).all():
                bounds[key] = free_bounds(name, present[key])
            else:
                raise InputError("has no finite value to start from; give it one, or bounds")

    # An entry can be written only into a key that has a value.
    names = {
        name for name, index in map(parse_key, bounds) if index and name not in (*blueprint.numbers, *own)
    }
    scenario = scenario.replace({name: settings[name] for name in sorted(names)})
    space = make_space(bounds) if optimiser is None else make_space(bounds, most=np.inf)
    table, blueprint = (
        table if optimiser is None else dataclasses.replace(table, starts=1),
        make_blueprint(scenario, **modules),
    )
    return Problem(
        scenario,
        blueprint,
        table,
        space,
        space.nearest(present),
        objective or cost,
        samples,
        optimiser,
        subtrees,
    )


def _overlap(one: str, other: str) -> bool:
    (name, index), (other_name, other_index) = parse_key(one), parse_key(other)
    if name in NUMERIC_KEYS and NUMERIC_KEYS[name].symmetric:
        index, other_index = set(index), set(other_index)
    return name == other_name and (not index or not other_index or index == other_index)
