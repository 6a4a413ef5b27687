"""The guard of each member of a batch: the one that it would have in a run of its own."""

from collections.abc import Mapping

import numpy as np

from sqjax._scenario import Scenario
from sqjax._scenario.guard import GuardChoice, choose_guard, guard_keys
from sqjax._scenario.keys import parse_key


def member_guards(scenario: Scenario, values: Mapping[str, np.ndarray]) -> list[GuardChoice] | None:
    """None if the guard follows no key of `values`. Each distinct guard is designed once."""
    columns = [values[key].reshape(len(values[key]), -1) for key in guard_values(scenario, values, 0)]
    if not columns:
        return None
    _, firsts, labels = np.unique(np.hstack(columns), axis=0, return_index=True, return_inverse=True)
    guards = [choose_guard(scenario.replace(guard_values(scenario, values, row))) for row in firsts.tolist()]
    return [guards[label] for label in labels.ravel()]


def guard_values(scenario: Scenario, values: Mapping[str, np.ndarray], row: int) -> dict[str, np.ndarray]:
    """One member's values of the keys that the guard follows."""
    return {key: column[row] for key, column in values.items() if parse_key(key)[0] in guard_keys(scenario)}
