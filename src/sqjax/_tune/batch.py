"""The runs that judge one point: the starts, plants and seeds of `[tune.batch]`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqjax._blueprint import GUARD_KEY
from sqjax._errors import InputError
from sqjax._safety import choose_guard, guard_keys
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._sweep.axes import count_runs, members, parse_axes
from sqjax._sweep.validate import check_members, describe
from sqjax._sweep.variants import Variant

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
    return Batch(values | _guards(scenario, values, size), size, any(axis.random for axis in axes))


def _guards(scenario: Scenario, values: Mapping[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
    """Each member is guarded as it would be in a run of its own."""
    keys = [key for key in values if parse_key(key)[0] in guard_keys(scenario)]
    if not keys:
        return {}
    designed, guards = choose_guard(scenario).S is not None, []
    for row in range(size):
        member = {key: values[key][row] for key in keys}
        guard = choose_guard(scenario.replace(member))
        if (guard.S is not None) != designed:
            raise InputError(
                f"{_WHERE}: an inner ellipsoid must be found for the scenario and all of its batch, or for "
                f"none; at {describe(member)} that is not so. "
                + " ".join(guard.notes or choose_guard(scenario).notes)
            )
        guards.append(guard.S)
    return {GUARD_KEY: np.array(guards)} if designed else {}
