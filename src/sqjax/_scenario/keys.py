"""Dotted keys such as "safety.gain" and "plant.A[1,0]", and batches of values for them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, describe_shape, did_you_mean, entry_name
from sqjax._scenario.formulas import check_start
from sqjax._scenario.nonlinear import follows_from
from sqjax._scenario.numeric import Array, has_form
from sqjax._scenario.plant_keys import FAMILIES
from sqjax._scenario.rules import check_batch
from sqjax._scenario.schema import AbstractScenario
from sqjax._scenario.tables import IDEAL, NUMERIC_KEYS, TABLES

_KEY = re.compile(r"([A-Za-z_][\w.-]*)\s*(?:\[\s*(\d{1,9}(?:\s*,\s*\d{1,9})*)\s*\])?", re.ASCII)
_ENTRIES_AT_ONCE = 2**21  # 16 MB of each key


def parse_key(key: str) -> tuple[str, tuple[int, ...]]:
    """Split "plant.A[1,0]" into ("plant.A", (1, 0)). A whole key has the index (), and Q is read as M."""
    match = _KEY.fullmatch(key.strip())
    if match is None:
        raise InputError(
            f"{key!r} is not a key; write one like safety.gain, or plant.A[1,0] for an entry (counted from 0)"
        )
    name, index = match.groups()
    return "cost.M" if name == "cost.Q" else name, tuple(map(int, index.split(","))) if index else ()


def check_numeric_key(scenario: AbstractScenario, key: str) -> None:
    """Refuse a key that is not a number, an array or an entry of one in this scenario."""
    name, index = parse_key(key)
    path, _, field = name.rpartition(".")
    if name not in NUMERIC_KEYS:
        if path in TABLES and field in TABLES[path].model_fields:
            raise InputError(f"{name}: is not a numeric key")
        keys = dict.fromkeys([*NUMERIC_KEYS, *scenario.numbers()])
        same_name = [known for known in keys if known.endswith(f".{name}")]
        hint = f"did you mean {' or '.join(same_name)}?" if same_name else did_you_mean(name, keys)
        raise InputError(f"{name}: unknown key; {hint}")
    if cause := follows_from(scenario, name):
        raise InputError(f"{name}: {cause}")
    if f"{path}." in FAMILIES:
        names = [key.rpartition(".")[2] for key in scenario.numbers() if key.startswith(f"{path}.")]
        if field not in names:
            hint = did_you_mean(field, names) if names else f"the scenario has no {path}"
            raise InputError(f"{name}: unknown parameter; {hint}")
    elif name in IDEAL or path == "prior.actuator":
        if scenario.simulation.sample_time is None:
            raise InputError(f"{name}: acts on samples, so it needs simulation.sample_time")
        if index and name not in IDEAL and name not in scenario.numbers():
            raise InputError(f"{key}: the scenario has no {name}, so it has no entries")
    elif (table := scenario._tables().get(path)) is None:
        raise InputError(f"{name}: the scenario has no [{path}] table")
    elif not table.takes(field):
        raise table.wrong_kind(field, table.__dict__["kind"])
    if index:
        shape = _shape_for_entry(scenario, name, index)
        if any(isinstance(size, int) and at >= size for at, size in zip(index, shape, strict=True)):
            raise InputError(f"{key}: no such entry in {describe_shape(shape)} (entries count from 0)")


def check_values(scenario: AbstractScenario, values: Mapping[str, Any]) -> None:
    """Refuse a batch, given as {key: array with the members first}, unless every member is valid input."""
    columns = {key: _as_column(scenario, key, column) for key, column in values.items()}
    counts = {len(column) for column in columns.values()}
    if len(counts) > 1:
        raise InputError(f"{', '.join(columns)}: need the same number of values, got {sorted(counts)}")
    shared = scenario._as_batch()
    names = dict.fromkeys(parse_key(key)[0] for key in columns)
    shared = {name: np.full(1, IDEAL[name]) for name in names if name in IDEAL} | shared
    step = max(1, _ENTRIES_AT_ONCE // max([scenario.n, *(shared[n].size for n in names if n in shared)]))
    for start in range(0, max(counts, default=0), step):
        batch = dict(shared)
        # Whole keys come first, so that an entry lands in the member's own array.
        for key in sorted(columns, key=lambda key: "[" in key):
            name, index = parse_key(key)
            column = columns[key][start : start + step]
            if not index:
                batch[name] = column
            elif name in batch:
                batch[name] = with_entry(scenario, key, batch[name], column)
        check_batch(batch, [name for name in names if name in batch], scenario.learner.kind)
        check_start(scenario, batch)


def with_entry(
    scenario: AbstractScenario,
    key: str,
    arrays: Float[np.ndarray, "..."],
    entries: Float[np.ndarray, " members"],
) -> Float[np.ndarray, "members ..."]:
    """Set one entry in each member's array. A number or a diagonal is first written out as far as needed."""
    name, index = parse_key(key)
    symmetric = NUMERIC_KEYS[name].symmetric
    if arrays.ndim - 1 < len(index):
        shape = tuple(map(int, _shape_for_entry(scenario, name, index)))
        if symmetric and len(index) == 2:
            arrays = np.where(np.eye(shape[0], dtype=bool), arrays.reshape(len(arrays), 1, -1), 0.0)
        else:
            arrays = np.multiply.outer(arrays, np.ones(shape))
    if arrays.ndim - 1 > len(index):
        raise InputError(f"{key}: {name} is a matrix, so name a row and a column")
    arrays = np.broadcast_to(arrays, (len(entries), *arrays.shape[1:])).copy()
    arrays[:, *index] = entries
    if symmetric:
        arrays[:, *index[::-1]] = entries
    return arrays


def _shape_for_entry(scenario: AbstractScenario, name: str, index: tuple[int, ...]) -> tuple[int | str, ...]:
    value = scenario.numbers().get(name)
    if value is not None and value.ndim == len(index):
        return value.shape
    forms = NUMERIC_KEYS[name].forms(scenario._sizes())
    for form in forms:
        if len(form) == len(index) and (value is None or value.ndim < len(index)):
            return form
    shape = forms[-1] if value is None else value.shape
    example = entry_name(name, [0] * len(shape))
    raise InputError(f"{entry_name(name, index)}: {name} is {describe_shape(shape)}, so write {example}")


def _as_column(scenario: AbstractScenario, key: str, values: Any) -> Array:
    check_numeric_key(scenario, key)
    name, index = parse_key(key)
    try:
        column = np.asarray(values)
    except ValueError:
        raise InputError(f"{key}: the values differ in shape") from None
    if column.dtype.kind not in "iuf" or column.ndim == 0:
        raise InputError(f"{key}: expected real numbers, one value for each run")
    column = column.astype(float, copy=False)
    numeric, sizes = NUMERIC_KEYS[name], scenario._sizes()
    if index:
        if column.ndim > 1:
            raise InputError(f"{key}: an entry is a number, got {describe_shape(column.shape[1:])}")
        numeric.check_range(key, column)
    elif not any(has_form(column.shape[1:], form) for form in numeric.forms(sizes)):
        raise numeric.shape_error(key, column.shape[1:], sizes)
    return column
