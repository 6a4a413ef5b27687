"""The tuned keys and their bounds, as the sides of a unit cube."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sqjax._build.blueprint import Blueprint
from sqjax._errors import InputError, describe_shape, did_you_mean, entry_name
from sqjax._runtime.gradients import AbstractParameters
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._scenario.numeric import to_array
from sqjax._scenario.tables import NUMERIC_KEYS

MAX_NUMBERS = 4096  # the descent's projection is dense in them
_SCALES = ("log", "linear")
# Bounds of one sign that are a decade apart, or more, are searched on a log scale.
_LOG_RATIO = 10
_FREE_REACH = 1e3  # times a key's size; the cube then still resolves 13 digits of it


class Bounds(NamedTuple):
    """Each in the shape of its key."""

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray


class Placement(NamedTuple):
    """Where a key's entries lie in the vector of tuned numbers. Those that are not free keep `fixed`."""

    slots: Int[np.ndarray, "..."]
    free: Bool[np.ndarray, "..."]
    fixed: Float[np.ndarray, "..."]


class Space(AbstractParameters):
    placements: dict[str, Placement]
    names: tuple[str, ...] = eqx.field(static=True)
    low: Float[np.ndarray, " size"]
    high: Float[np.ndarray, " size"]
    log: Bool[np.ndarray, " size"]

    def values(self, numbers: Any) -> dict[str, Any]:
        """By key, from one vector of tuned numbers or from a stack of them. Traceable."""
        return {key: numbers[..., at.slots] * at.free + at.fixed for key, at in self.placements.items()}

    def apply(self, blueprint: Blueprint, numbers: Array, member: dict[str, Array]) -> Blueprint:
        return blueprint.with_values(self.values(numbers) | member)

    def numbers(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        by_ratio = self.low * np.exp(self._log_ratio() * points)
        numbers = np.where(self.log, by_ratio, self.low + (self.high - self.low) * points)
        return np.where(points >= 1, self.high, np.clip(numbers, self.low, self.high))

    def rates(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """d number / d point."""
        return np.where(self.log, self._log_ratio() * self.numbers(points), self.high - self.low)

    def nearest(self, values: Mapping[str, Any]) -> Float[np.ndarray, " size"]:
        """The point of the cube that is closest to these values. A key with no value is put halfway."""
        numbers = np.clip(
            self.gather(values, self.numbers(np.full(len(self.names), 0.5))), self.low, self.high
        )
        with np.errstate(all="ignore"):
            by_ratio = np.log(numbers / self.low) / self._log_ratio()
        return np.where(self.log, by_ratio, (numbers - self.low) / (self.high - self.low))

    def gather(
        self, values: Mapping[str, Any], numbers: Float[np.ndarray, " size"]
    ) -> Float[np.ndarray, " size"]:
        """`numbers`, with these values written into it."""
        for key, at in self.placements.items():
            if key in values and np.shape(values[key]) in ((), at.slots.shape):
                numbers[at.slots[at.free]] = np.broadcast_to(values[key], at.slots.shape)[at.free]
        return numbers

    def slopes(self, gradient: Float[np.ndarray, " size"]) -> dict[str, Any]:
        """By key."""
        return {key: gradient[at.slots] * at.free for key, at in self.placements.items()}

    def _log_ratio(self) -> Float[np.ndarray, " size"]:
        return np.log(np.where(self.log, self.high, 1) / np.where(self.log, self.low, 1))


def read_bounds(key: str, spec: Any, shape: tuple[int, ...], scenario: Scenario | None) -> Bounds:
    """`shape` is that of the key's present value. `scenario` is None for a field of the user's own module."""
    pair, scale = spec, None
    if isinstance(spec, Mapping):
        for word in spec:
            if word not in ("bounds", "scale"):
                raise InputError(f"unknown word {word!r}; {did_you_mean(word, ('bounds', 'scale'))}")
        pair, scale = spec.get("bounds"), spec.get("scale")
        if scale is not None and scale not in _SCALES:
            raise InputError(f"unknown scale {scale!r:.60}; {did_you_mean(scale, _SCALES)}")
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"expected the bounds as [low, high], got {pair!r:.60}")
    ends = [_end(key, end, shape, scenario) for end in pair]
    if all(end.ndim for end in ends) and ends[0].shape != ends[1].shape:
        raise InputError("the two bounds differ in shape")
    shape = ends[0].shape or ends[1].shape or shape
    low, high = (np.broadcast_to(end, shape) for end in ends)
    if (low > high).any() or (low == high).all():
        raise InputError(f"the low bound must be below the high one, got {pair!r:.60}")
    one_sign = np.sign(low) * np.sign(high) > 0
    if scale == "log" and not (one_sign | (low == high)).all():
        raise InputError("a log scale needs two bounds of the same sign, neither of them 0")
    wide = np.maximum(abs(low), abs(high)) >= _LOG_RATIO * (1 - 1e-12) * np.minimum(abs(low), abs(high))
    return Bounds(low, high, one_sign & (wide if scale is None else scale == "log"))


def free_bounds(key: str, value: np.ndarray) -> Bounds:
    """For a key that is given none: so wide that no descent gets there, and within the key's sign."""
    reach = _FREE_REACH * max(np.abs(value).max(), 1)
    least = 0 if key in NUMERIC_KEYS and NUMERIC_KEYS[key].sign else -np.inf
    return Bounds(np.maximum(value - reach, least), value + reach, np.zeros(value.shape, bool))


def make_space(bounds: Mapping[str, Bounds], *, most: float = MAX_NUMBERS) -> Space:
    placements, names, sides = {}, [], []
    for key, (low, high, log) in bounds.items():
        mirrored = low.ndim == 2 and key in NUMERIC_KEYS and NUMERIC_KEYS[key].symmetric
        if mirrored and not all(np.array_equal(end, end.T) for end in (low, high)):
            raise InputError(f'tune.parameters."{key}": the bounds of a symmetric matrix must be symmetric')
        index, free = np.zeros(low.shape, int), np.asarray(low < high)
        for at in np.ndindex(low.shape):
            if mirrored and at[0] > at[1]:
                index[at] = index[at[::-1]]
            elif free[at]:
                index[at] = len(names)
                names.append(entry_name(key, at))
                sides.append((low[at], high[at], log[at]))
        placements[key] = Placement(index, free, np.where(free, 0.0, low))
    if len(names) > most:
        raise InputError(
            f"tune.parameters: {len(names):,} numbers are past the limit of {most:,}; give an optimiser"
        )
    low, high, log = map(np.array, zip(*sides, strict=True))
    return Space(placements, tuple(names), low, high, log)


def _end(key: str, end: Any, shape: tuple[int, ...], scenario: Scenario | None) -> np.ndarray:
    name, index = parse_key(key)
    try:
        array = to_array(end)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not np.isfinite(array).all():
        raise InputError(f"the bounds must be finite, got {end!r:.60}")
    if array.ndim and scenario is not None and not index and not NUMERIC_KEYS[name].is_scalar:
        array = NUMERIC_KEYS[name].fit(name, array, scenario._sizes())
    elif array.ndim and array.shape != shape:
        raise InputError(f"each bound must be {describe_shape(shape)}, got {describe_shape(array.shape)}")
    if scenario is not None:
        NUMERIC_KEYS[name].check_range(key, array[None])
    return array
