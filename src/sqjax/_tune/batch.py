"""The runs that judge one point: the starts, plants and seeds of `[tune.batch]`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqjax._axes.axes import count_runs, members, parse_axes
from sqjax._axes.guards import guard_values, member_guards
from sqjax._axes.validate import check_members, describe
from sqjax._axes.variants import Variant
from sqjax._errors import InputError
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GUARD_KEY, choose_guard

MAX_MEMBERS = 4096
_WHERE = "tune.batch"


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
    try:
        check_members(Variant(scenario, tuple(values)), axes, own)
    except InputError as error:
        raise InputError(f"{_WHERE}: {str(error).removeprefix('sweep: ')}") from None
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
