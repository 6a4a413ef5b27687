"""The closed loops that a sweep's choices make, the keys that vary in each, and their members' guards."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqjax._axes.axes import Axis, Block, blocks, chunk_shape, members
from sqjax._errors import InputError, blaming
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GuardChoice, choose_guard, guard_keys
from sqjax._scenario.keys import parse_key
from sqjax._scenario.tables import TABLES

MAX_VARIANTS = 1024  # each is compiled by itself, so this many take hours


@dataclass(frozen=True)
class Variant:
    scenario: Scenario
    """The variant's first member."""
    keys: tuple[str, ...]
    """The swept keys that it takes. Along the others its results repeat."""

    def distinct(
        self, axes: Sequence[Axis], names: Collection[str] | None = None
    ) -> Iterator[dict[str, np.ndarray]]:
        """Batches that hold every combination of the keys in `names`, or of all keys."""
        keys = [key for key in self.keys if names is None or parse_key(key)[0] in names]
        axes = [axis for axis in axes if any(key in axis.values for key in keys)]
        if not axes:
            return
        shape = [axis.size for axis in axes]
        runs = max(1, 2**18 // self.scenario.n**2)
        for block in blocks(shape, chunk_shape(shape, range(len(axes))[::-1], runs)):
            yield {key: column for key, column in members(axes, block.slices).items() if key in keys}


def make_variants(
    scenario: Scenario, axes: Sequence[Axis], own_keys: Collection[str]
) -> dict[tuple[int, ...], Variant]:
    """A variant for each combination of choices, by its positions on the axes of choices."""
    choosers = [axis for axis in axes if axis.choices]
    if (count := np.prod([axis.size for axis in choosers], dtype=float)) > MAX_VARIANTS:
        raise InputError(f"sweep: {count:.0f} combinations of choices are past the limit of {MAX_VARIANTS}")
    # Each member's scenario is copied often, and sent to workers, so it leaves the axes behind.
    scenario = scenario.replace({"sweep": None, "tune": None})
    first = {key: column[0] for axis in axes for key, column in axis.values.items()}
    candidates = {}
    for position in itertools.product(*(range(axis.size) for axis in choosers)):
        chosen = {
            axis.name: list(axis.choices.values())[i] for axis, i in zip(choosers, position, strict=True)
        }
        # A whole table is set before the keys within it.
        candidates[position] = dict(sorted(chosen.items(), key=lambda item: item[0] not in TABLES)) | first

    # A key that no variant takes is kept, so that the scenario says what is wrong with it.
    taken = {key for changes in candidates.values() for key in changes if _takes(scenario, changes, key)}
    variants = {}
    for position, changes in candidates.items():
        kept = [
            key for key in changes if key in own_keys or key not in taken or _takes(scenario, changes, key)
        ]
        with blaming("sweep"):
            member = scenario.replace(
                {key: changes[key] for key in kept if parse_key(key)[0] not in own_keys}
            )
        if (member.n, member.m) != (scenario.n, scenario.m):
            raise InputError("sweep: every plant must have the scenario's numbers of states and inputs")
        variants[position] = Variant(member, tuple(key for key in kept if key in first))
    return variants


def variant_position(axes: Sequence[Axis], block: Block) -> tuple[int, ...]:
    return tuple(part.start for axis, part in zip(axes, block.slices, strict=True) if axis.choices)


def _takes(scenario: Scenario, changes: Mapping[str, Any], key: str) -> bool:
    path, _, name = parse_key(key)[0].rpartition(".")
    if path not in TABLES or not TABLES[path].KINDS or name in TABLES[path].SHARED:
        return True
    inherited = None if path in changes else scenario.choices().get(f"{path}.kind")
    default = inherited or TABLES[path].model_fields["kind"].default
    kind = changes.get(f"{path}.kind", changes.get(path, {}).get("kind", default))
    return str(kind) not in TABLES[path].KINDS or name in TABLES[path].KINDS[kind].keys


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
