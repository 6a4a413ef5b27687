"""Reading a table of axes, such as `[sweep]`: which keys vary, over what, and the blocks of their product."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqjax._axes import values as read
from sqjax._axes.values import SweptKey
from sqjax._errors import InputError, blaming, entry_name
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._scenario.plant_keys import FAMILIES
from sqjax._scenario.table import plain
from sqjax._scenario.tables import NUMERIC_KEYS, TABLES

SAMPLERS = ("sample", "sobol")
METHOD = ("learner", "safety")  # the tables that may be chosen together


@dataclass(frozen=True)
class Axis:
    """One dimension of a grid. It varies numbers, or else choices that change the loop's structure."""

    name: str
    size: int
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each numeric key, an array with `size` members first."""
    choices: Mapping[str, Any] = field(default_factory=dict)
    """For each label, the text or the whole table that `name` is set to; or if `joint`, tables by name."""
    joint: bool = False
    random: bool = False
    """Whether the members are a sample or seeds, so that other draws would do as well."""

    @property
    def keys(self) -> list[str]:
        """Those that it varies."""
        return list(self.values or self.changes(next(iter(self.choices))))

    def changes(self, label: str) -> dict[str, Any]:
        return self.choices[label] if self.joint else {self.name: self.choices[label]}


def parse_axes(
    table: Mapping[str, Any],
    scenario: Scenario,
    *,
    where: str = "sweep",
    fresh: int = 0,
    own_keys: Mapping[str, tuple[int, ...]] | None = None,
) -> tuple[Axis, ...]:
    """Read every axis. Whether each member is valid input is left to `check_values`.

    Args:
        table: The axes by name.
        scenario: Gives the keys their shapes, and sampled starts their set.
        where: The table's name, for messages.
        fresh: Above 0, samples and seeds are drawn anew, and differently for each number. Lists stay.
        own_keys: The numeric keys of a user's own learner or barrier, with their shapes.
    """
    axes, seen = [], {}
    for name, spec in flatten_keys(table):
        with blaming(f'{where}."{name}"', name):
            axis = _parse_axis(name, spec, scenario, fresh, own_keys or {})
        for key in axis.keys:
            if (same := _unmirrored(key)) in seen:
                raise InputError(f"{where}: {key} is varied twice, by {seen[same]} and by {name}")
            seen[same] = name
        axes.append(axis)
    return tuple(axes)


def count_runs(table: Mapping[str, Any], *, where: str = "sweep") -> int:
    """The size of the grid, without making any of its values."""
    runs = 1
    for name, spec in flatten_keys(table):
        with blaming(f'{where}."{name}"', name):
            runs *= _size(name, spec)
    return runs


def members(axes: Collection[Axis], slices: Collection[slice] | None = None) -> dict[str, np.ndarray]:
    """The numeric values of the axes' product, or of a box in it, flattened in C order."""
    slices = [slice(0, axis.size) for axis in axes] if slices is None else slices
    positions = np.meshgrid(*(np.arange(part.start, part.stop) for part in slices), indexing="ij")
    return {
        key: column[position.ravel()]
        for axis, position in zip(axes, positions, strict=True)
        for key, column in axis.values.items()
    }


def flatten_keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Without quotes, TOML reads safety.gain = [...] as a table within a table."""
    for name, spec in table.items():
        if (f"{prefix}{name}" in TABLES or f"{prefix}{name}." in FAMILIES) and isinstance(spec, Mapping):
            yield from flatten_keys(spec, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", spec


def _unmirrored(key: str) -> str:
    name, index = parse_key(key)
    return entry_name(name, sorted(index) if name in NUMERIC_KEYS and NUMERIC_KEYS[name].symmetric else index)


def _joint_keys(name: str, spec: Any) -> dict[str, Any]:
    if "." in name or not isinstance(spec, Mapping):
        return {}
    keys = {key: inner for key, inner in flatten_keys(spec) if key not in (*SAMPLERS, "seed")}
    return keys if any("." in key or key in METHOD for key in keys) else {}


def _size(name: str, spec: Any) -> int:
    keys = _joint_keys(name, spec)
    if not keys or any(sampler in spec for sampler in SAMPLERS):
        return read.count(spec)
    sizes = {key: read.count(inner) for key, inner in keys.items()}
    if len(set(sizes.values())) > 1:
        raise InputError(f"keys that vary together need the same number of values, got {sizes}")
    return max(sizes.values())


def _parse_axis(
    name: str, spec: Any, scenario: Scenario, fresh: int, own_keys: Mapping[str, tuple[int, ...]]
) -> Axis:
    path, _, last = name.rpartition(".")
    size = _size(name, spec)
    if name in TABLES or (
        path in TABLES and last in TABLES[path].model_fields and TABLES[path].options(last)
    ):
        return Axis(name, size, choices=label_choices(name, spec))

    joint = _joint_keys(name, spec)
    if joint and not re.fullmatch(r"[A-Za-z][\w-]{0,63}", name):
        raise InputError("name keys that vary together with letters, digits, - and _")
    if joint.keys() & {*METHOD}:
        return Axis(name, size, choices=_joint_choices(spec), joint=True)
    specs = {SweptKey.of(key, scenario, own_keys): inner for key, inner in (joint or {name: spec}).items()}
    if len(specs) < len(joint):
        raise InputError("a key is given twice")
    if isinstance(spec, Mapping) and any(sampler in spec for sampler in SAMPLERS):
        if not joint:
            (target,) = specs
            specs = {target: {word: value for word, value in spec.items() if word not in (*SAMPLERS, "seed")}}
        values = read.sampled(specs, spec, fresh)
        if not joint:
            # xarray selects and plots by a coordinate only if it is in order.
            values = {key: np.sort(column) if column.ndim == 1 else column for key, column in values.items()}
        return Axis(name, size, values, joint=bool(joint), random=True)

    if joint and "seed" in spec:
        raise InputError("a seed needs sample = N or sobol = N")
    values = {target.key: read.listed(target, inner) for target, inner in specs.items()}
    if (seeds := values.get("simulation.seed")) is not None and fresh:
        values["simulation.seed"] = (seeds + fresh * (np.ptp(seeds) + 1)) % 2**31
    return Axis(name, size, values, joint=bool(joint), random=seeds is not None)


def label_choices(name: str, spec: Any) -> dict[str, Any]:
    """Options by their labels. A table is labelled by its kind, or in full where the kinds repeat."""
    options = _options(name, spec)
    if name not in TABLES:
        return _distinct(options, options)
    return _distinct(_labels([[option] for option in options]), options)


def _joint_choices(spec: Mapping[str, Any]) -> dict[str, Any]:
    if others := spec.keys() - {*METHOD}:
        raise InputError(
            f"only {' and '.join(METHOD)} are chosen together; give {min(others)} an axis of its own"
        )
    rows = list(zip(*(_options(name, options) for name, options in spec.items()), strict=True))
    return _distinct(_labels(rows), [dict(zip(spec, row, strict=True)) for row in rows])


def _options(name: str, spec: Any) -> list[Any]:
    """A word stands for the table of that kind."""
    options = plain(spec)
    if isinstance(options, list) and name in METHOD:
        options = [{"kind": option} if isinstance(option, str) else option for option in options]
    wanted, example = (Mapping, '[{kind = "..."}, ...]') if name in TABLES else (str, '["...", ...]')
    if not isinstance(options, list) or not all(isinstance(option, wanted) for option in options):
        raise InputError(f"expected a list of choices, {example}")
    return options


def _labels(rows: Sequence[Sequence[Mapping[str, Any]]]) -> list[str]:
    def in_full(table: Mapping[str, Any]) -> str:
        return (
            ", ".join(str(value) if key == "kind" else f"{key}={value}" for key, value in table.items())
            or "default"
        )

    labels = [" + ".join(str(table.get("kind")) for table in row) for row in rows]
    if len(set(labels)) == len(labels) and all(table.get("kind") for row in rows for table in row):
        return labels
    return [" + ".join(map(in_full, row)) for row in rows]


def _distinct(labels: Sequence[str], options: Sequence[Any]) -> dict[str, Any]:
    if len(set(labels)) < len(labels):
        raise InputError("the same choice appears twice")
    return dict(zip(labels, options, strict=True))


@dataclass(frozen=True)
class Block:
    """A box of the grid: one chunk of every stored variable."""

    position: tuple[int, ...]
    slices: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def blocks(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Block]:
    counts = [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]
    for position in itertools.product(*map(range, counts)):
        slices = tuple(
            slice(index * chunk, min((index + 1) * chunk, size))
            for index, chunk, size in zip(position, chunks, shape, strict=True)
        )
        yield Block(position, slices)


def chunk_shape(shape: Sequence[int], order: Sequence[int], runs: int) -> tuple[int, ...]:
    """A block of at most `runs` members, which takes in the axes of `order` one after the other.

    An axis that is not in `order` has a block to each of its values.
    """
    chunks = [1] * len(shape)
    for axis in order:
        room = runs // math.prod(chunks)
        # Even pieces, so that the last block is not a sliver.
        chunks[axis] = math.ceil(shape[axis] / math.ceil(shape[axis] / room))
    return tuple(chunks)
