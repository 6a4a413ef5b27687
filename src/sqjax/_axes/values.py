"""The values of one key along an axis: a list, an even spacing or a sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._axes import draws
from sqjax._errors import InputError, describe_shape, did_you_mean, entry_name
from sqjax._scenario import Scenario
from sqjax._scenario.intake import Intake
from sqjax._scenario.keys import check_numeric_key, parse_key
from sqjax._scenario.numeric import Numeric, to_array
from sqjax._scenario.tables import NUMERIC_KEYS


@dataclass(frozen=True)
class SweptKey:
    key: str
    scenario: Scenario = field(compare=False)
    forms: list[tuple[int | str, ...]] = field(compare=False)
    numeric: Numeric | None = field(default=None, compare=False)
    """The scenario's rules, for a whole key of its own."""

    @classmethod
    def of(cls, key: str, scenario: Scenario, own_keys: Mapping[str, tuple[int, ...]]) -> "SweptKey":
        name, index = parse_key(key)
        if name in own_keys:
            shape = own_keys[name]
            if index and (len(index) != len(shape) or np.any(np.array(index) >= shape)):
                raise InputError(f"{key}: no such entry in {describe_shape(shape)} (entries count from 0)")
            return cls(entry_name(name, index), scenario, [() if index else shape])
        # A known key that this scenario lacks may still suit one of the choices, so it is judged later.
        if name not in NUMERIC_KEYS:
            if any(own.startswith(name.rpartition(".")[0] + ".") for own in own_keys):
                raise InputError(
                    f"{key}: unknown key; the keys of your own modules are {', '.join(own_keys)}"
                )
            check_numeric_key(scenario, key)
        if index:
            return cls(entry_name(name, index), scenario, [()])
        return cls(name, scenario, NUMERIC_KEYS[name].forms(scenario._sizes()), NUMERIC_KEYS[name])

    @property
    def is_integer(self) -> bool:
        return self.numeric is not None and self.numeric.integer

    def stack(self, items: Any) -> np.ndarray:
        """A list of values as one array. Short forms are written out as far as the longest."""
        if isinstance(items, np.ndarray) and items.dtype.kind in "iuf" and items.shape[1:] in self.forms:
            return items.astype(float)
        if () in self.forms and all(type(item) in (int, float) and abs(item) < 1e100 for item in items):
            return np.array(items, dtype=float)
        arrays = [self._read(item) for item in items]
        shape = max((array.shape for array in arrays), key=len)
        if self.numeric is not None and self.numeric.symmetric and len(shape) == 2:
            arrays = [array if array.ndim == 2 else array * np.eye(shape[0]) for array in arrays]
        if any(array.ndim and array.shape != shape for array in arrays):
            raise InputError(f"{self.key}: the values differ in shape")
        return np.stack([np.broadcast_to(array, shape) for array in arrays])

    def ends(self, word: str, pair: Any) -> np.ndarray:
        """The two arguments of a spacing or a distribution. One number may stand for every entry."""
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(
                f"{word} takes two numbers, or two arrays of the shape of {self.key}; got {pair!r:.60}"
            )
        smallest = [size for size in self.forms[0] if isinstance(size, int)]
        both = self.stack([np.full(smallest, end) if isinstance(end, int | float) else end for end in pair])
        if not (np.abs(both) < 1e100).all():
            raise InputError(f"{word} needs finite numbers, got {pair!r:.60}")
        return both

    def _read(self, value: Any) -> np.ndarray:
        if isinstance(value, str) and self.numeric is not None and not self.numeric.is_scalar:
            value = Intake(Path(), ()).matrix(self.key, value)
        try:
            array = to_array(value)
        except ValueError as error:
            raise InputError(f"{self.key}: {error}") from None
        if self.numeric is not None and not self.numeric.is_scalar:
            return self.numeric.fit(self.key, array, self.scenario._sizes())
        if array.shape != self.forms[0]:
            raise InputError(
                f"{self.key}: each value must be {describe_shape(self.forms[0])}, got {value!r:.60}"
            )
        return array


MAX_AXIS_ENTRIES = 50_000_000  # 400 MB, held in memory

_WORDS = ("linspace", "geomspace", "range", "sample", "sobol", "seed", *draws.DISTRIBUTIONS)


def count(spec: Any) -> int:
    """How many values `spec` stands for."""
    if isinstance(spec, list | tuple | range) or np.ndim(spec) > 0:
        if len(spec) == 0:
            raise InputError("the list of values is empty")
        return len(spec)
    if not isinstance(spec, Mapping) or not spec:
        raise InputError(
            f"expected a list of values, or a table such as {{linspace = [0, 1, 5]}}; got {spec!r:.60}"
        )
    if samplers := [word for word in ("sample", "sobol") if word in spec]:
        if len(samplers) > 1:
            raise InputError("give sample or sobol, not both")
        return _whole(samplers[0], spec[samplers[0]], least=1)
    _check_words(spec)
    word, arguments = next(iter(spec.items()))
    if word not in _WORDS[:3]:
        raise InputError(f"{word} needs the number of draws, as sample = N or sobol = N")
    if len(spec) > 1:
        raise InputError(f"{word} stands alone, but comes with {', '.join(list(spec)[1:])}")
    if word == "range":
        start, stop = _range(arguments)
        return stop - start
    if not isinstance(arguments, list | tuple) or len(arguments) != 3:
        raise InputError(f"{word} takes [first, last, count], got {arguments!r:.60}")
    return _whole(f"the count of {word}", arguments[2], least=1)


def listed(target: SweptKey, spec: Any) -> np.ndarray:
    """The values of a list, `linspace`, `geomspace` or `range`, with the members first."""
    key, size = target.key, count(spec)
    if not isinstance(spec, Mapping):
        column = target.stack(spec)
    elif "range" in spec:
        _check_entries(size)
        column = np.arange(*_range(spec["range"]), dtype=float)
    elif "sample" in spec or "sobol" in spec:
        raise InputError(f"{key}: to draw keys together, give sample or sobol once, beside the keys")
    else:
        ((word, (first, last, _)),) = spec.items()
        first, last = target.ends(word, [first, last])
        _check_entries(size * first.size)
        if word == "geomspace" and (np.sign(first) * np.sign(last) <= 0).any():
            raise InputError("geomspace needs two ends of the same sign, neither of them 0")
        column = (np.linspace if word == "linspace" else np.geomspace)(first, last, size)
    if target.numeric is not None and target.is_integer:
        target.numeric.check_range(key, column)
        return column.astype(np.int64)
    return column


def sampled(specs: Mapping[SweptKey, Any], sampler: Mapping[str, Any], fresh: int) -> dict[str, np.ndarray]:
    """Draw keys together. `sampler` holds the seed, and `sample` or `sobol`."""
    maps = {}
    for target, spec in specs.items():
        key = target.key
        if not isinstance(spec, Mapping):
            raise InputError(f"{key}: expected a distribution, such as {{uniform = [0, 1]}}")
        _check_words(spec)
        if key == "plant.x0" and set(spec) <= {"safe_set"}:
            maps[key] = draws.in_safe_set(target.scenario, spec.get("safe_set", 1.0))
        elif len(spec) == 1 and (word := next(iter(spec))) in ("uniform", "loguniform", "normal"):
            maps[key] = draws.distribution(word, *target.ends(word, spec[word]))
            if key == "plant.x0":
                maps[key] = draws.within_constraints(target.scenario, maps[key])
        else:
            raise InputError(
                f"a sample of {key} needs one distribution: uniform = [low, high], loguniform = [low, high] "
                "or normal = [mean, std]"
            )
    size = count(sampler)
    _check_entries(size * sum(cube_map.width for cube_map in maps.values()))
    seed = _whole("seed", sampler.get("seed", 0), least=0)
    drawn = draws.draw(maps, size, sobol="sobol" in sampler, seed=(seed, fresh))
    return {
        target.key: np.floor(column.clip(-(2**62), 2**62)).astype(np.int64) if target.is_integer else column
        for target, column in zip(specs, drawn.values(), strict=True)
    }


def _check_words(spec: Mapping[str, Any]) -> None:
    for word in spec:
        if word not in _WORDS:
            raise InputError(f"unknown word {word!r}; {did_you_mean(word, _WORDS)}")


def _check_entries(entries: int) -> None:
    if entries > MAX_AXIS_ENTRIES:
        raise InputError(
            f"holds {entries:,} numbers ({entries * 8e-9:,.1f} GB), past the limit of {MAX_AXIS_ENTRIES:,} "
            "for one axis"
        )


def _whole(what: str, value: Any, *, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number from {least} up, got {value!r:.60}")
    return int(value)


def _range(arguments: Any) -> tuple[int, int]:
    is_pair = isinstance(arguments, list | tuple) and len(arguments) == 2
    start = _whole("the start of range", arguments[0], least=0) if is_pair else 0
    return start, _whole("the end of range", arguments[1] if is_pair else arguments, least=start + 1)
