"""The closed loops that a sweep's choices make, the keys that vary in each, and their members' guards."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sqjax._axes.axes import Axis, Block, blocks, chunk_shape, members
from sqjax._errors import InputError, blaming
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GuardChoice, choose_guard, guard_keys
from sqjax._scenario.keys import parse_key
from sqjax._scenario.tables import TABLES

MAX_VARIANTS = 1024  # each is compiled by itself, so this many take hours
# In the scenario of a variant whose learner or filter is the user's own.
_STAND_INS = {"learner": "identify", "safety": "none"}


class OwnPart(NamedTuple):
    """A learner or a filter of the user's, as a choice on an axis."""

    part: Any
    keys: Mapping[str, tuple[int, ...]]  # of its numbers, with their shapes


@dataclass(frozen=True)
class Variant:
    scenario: Scenario
    """The variant's first member."""
    keys: tuple[str, ...]
    """The swept keys that it takes. Along the others its results repeat."""
    chosen: Mapping[str, OwnPart] = field(default_factory=dict)
    """The user's own parts among its choices, by role."""

    @property
    def chosen_keys(self) -> list[str]:
        return [key for one in self.chosen.values() for key in one.keys]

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
    scenario: Scenario,
    axes: Sequence[Axis],
    own_keys: Collection[str],
    on_axes: Mapping[str, Mapping[str, OwnPart]],
) -> dict[tuple[int, ...], Variant]:
    """A variant for each combination of choices, by its positions on the axes of choices."""
    choosers = [axis for axis in axes if axis.choices]
    if (count := np.prod([axis.size for axis in choosers], dtype=float)) > MAX_VARIANTS:
        raise InputError(f"sweep: {count:.0f} combinations of choices are past the limit of {MAX_VARIANTS}")
    # Each member's scenario is copied often, and sent to workers, so it leaves the axes behind.
    scenario = scenario.replace({"sweep": None, "tune": None})
    first = {key: column[0] for axis in axes for key, column in axis.values.items()}
    candidates, parts = {}, {}
    for position in itertools.product(*(range(axis.size) for axis in choosers)):
        labels = {axis.name: list(axis.choices)[i] for axis, i in zip(choosers, position, strict=True)}
        own = {role: some[labels[role]] for role, some in on_axes.items() if labels[role] in some}
        ours = (axis.changes(labels[axis.name]) for axis in choosers if axis.name not in own)
        chosen = {key: value for changes in ours for key, value in changes.items()}
        chosen |= {f"{role}.kind": _STAND_INS[role] for role in own}
        # A whole table is set before the keys within it.
        candidates[position] = dict(sorted(chosen.items(), key=lambda item: item[0] not in TABLES)) | first
        parts[position] = own

    def takes(position: tuple[int, ...], key: str) -> bool:
        name, role = parse_key(key)[0], key.partition(".")[0]
        if role in parts[position] and key in first:
            return name in parts[position][role].keys
        return name in own_keys or _takes(scenario, candidates[position], key)

    # A key that no variant takes is kept, so that the scenario says what is wrong with it.
    taken = {key for position, changes in candidates.items() for key in changes if takes(position, key)}
    variants = {}
    for position, changes in candidates.items():
        kept = [key for key in changes if key not in taken or takes(position, key)]
        variant = Variant(scenario, tuple(key for key in kept if key in first), parts[position])
        foreign = {*own_keys, *variant.chosen_keys}
        with blaming("sweep"):
            member = scenario.replace({key: changes[key] for key in kept if parse_key(key)[0] not in foreign})
        if (member.n, member.m) != (scenario.n, scenario.m):
            raise InputError("sweep: every plant must have the scenario's numbers of states and inputs")
        variants[position] = dataclasses.replace(variant, scenario=member)
    return variants


def variant_position(axes: Sequence[Axis], block: Block) -> tuple[int, ...]:
    return tuple(part.start for axis, part in zip(axes, block.slices, strict=True) if axis.choices)


def _takes(scenario: Scenario, changes: Mapping[str, Any], key: str) -> bool:
    path, _, name = parse_key(key)[0].rpartition(".")
    if path.startswith(("learner.", "safety.")):  # a subtree, which only a part of the user's has
        return False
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
