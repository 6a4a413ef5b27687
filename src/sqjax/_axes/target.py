"""A numeric key that an axis varies, and the shapes that its values may take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._errors import InputError, describe_shape, entry_name
from sqjax._scenario import Scenario
from sqjax._scenario.intake import Intake
from sqjax._scenario.keys import check_numeric_key, parse_key
from sqjax._scenario.numeric import Numeric, to_array
from sqjax._scenario.tables import NUMERIC_KEYS


@dataclass(frozen=True)
class Target:
    key: str
    scenario: Scenario = field(compare=False)
    forms: list[tuple[int | str, ...]] = field(compare=False)
    numeric: Numeric | None = field(default=None, compare=False)
    """The scenario's rules, for a whole key of its own."""

    @classmethod
    def of(cls, key: str, scenario: Scenario, own_keys: Mapping[str, tuple[int, ...]]) -> "Target":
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
