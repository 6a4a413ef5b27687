"""What a numeric key accepts: its type, its shapes and its range."""

import numbers
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic_core import core_schema

from sqjax._errors import InputError, describe_shape, entry_name
from sqjax._files.limits import MAX_ENTRIES

Array = Float[np.ndarray, "..."]

# Products of a few such numbers still fit in float64.
LARGEST = 1e50

_SIGNS = {"positive": np.greater, "zero or more": np.greater_equal}


@dataclass(frozen=True)
class Numeric:
    """Marks a field of a table as a numeric key.

    `shapes` lists the forms that are kept, smallest first: "" is a number, "n" a list with one entry a
    state, and "n m" a matrix. `spread` lets one number stand for a whole list.
    """

    shapes: tuple[str, ...] = ("",)
    sign: Literal["positive", "zero or more"] | None = None
    below: float | None = None
    infinite: bool = False
    integer: bool = False
    symmetric: bool = False
    spread: bool = False

    @property
    def is_scalar(self) -> bool:
        return self.shapes == ("",)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.parse)

    def parse(self, value: Any) -> Array | float | int:
        array = to_array(value)
        if not self.is_scalar:
            return array
        if array.ndim:
            raise ValueError(f"expected one number, got {describe_shape(array.shape)}")
        number = float(array)
        return int(number) if self.integer and number.is_integer() else number

    def forms(self, sizes: Mapping[str, int]) -> list[tuple[int | str, ...]]:
        """The shapes for one plant. A size that is free stays a word."""
        return [tuple(sizes.get(size, size) for size in shape.split()) for shape in self.shapes]

    def fit(self, key: str, array: Array, sizes: Mapping[str, int]) -> Array:
        """The array in one of the key's forms, where only one reading is possible."""
        forms = self.forms(sizes)
        readings = [array]
        if array.size == 1:
            readings += [array.reshape((1,) * len(form)) for form in forms]
        if array.ndim == 1:
            readings += [array[None, :]] if "sines" in forms[-1] else [array[None, :], array[:, None]]
        if array.ndim == 2 and 1 in array.shape and len(forms[-1]) == 1:
            readings.append(array.ravel())
        if array.ndim == 0 and self.spread:
            readings.append(array + np.zeros(int(forms[-1][0])))
        for reading in readings:
            if any(has_form(reading.shape, form) for form in forms):
                return reading
        hint = "; is it transposed?" if has_form(array.shape[::-1], forms[-1]) else ""
        raise self.shape_error(key, array.shape, sizes, hint)

    def shape_error(
        self, key: str, shape: tuple[int, ...], sizes: Mapping[str, int], hint: str = ""
    ) -> InputError:
        expected = " or ".join(map(describe_shape, self.forms(sizes)))
        return InputError(
            f"{key}: wrong shape: expected {expected}, got {describe_shape(shape)} "
            f"(states: {sizes['n']}, inputs: {sizes['m']}){hint}"
        )

    def check_range(self, key: str, batch: Float[np.ndarray, "members ..."]) -> None:
        finite = np.isfinite(batch)
        rules = [
            (finite | (np.isinf(batch) & self.infinite), "a number" if self.infinite else "a finite number"),
            (~finite | (np.abs(batch) <= LARGEST), f"at most {LARGEST:g} in size"),
        ]
        if self.sign:
            rules.append((_SIGNS[self.sign](batch, 0), self.sign))
        if self.sign == "positive":
            rules.append((np.abs(batch) >= 1 / LARGEST, f"at least {1 / LARGEST:g} in size"))
        if self.below is not None:
            rules.append((batch < self.below, f"less than {self.below:.10g}"))
        if self.integer:
            rules.append((batch == np.round(batch), "a whole number"))
        for holds, wanted in rules:
            if not holds.all():
                where = tuple(np.argwhere(~holds)[0].tolist())
                raise InputError(f"{entry_name(key, where[1:])}: must be {wanted}, got {batch[where]:.10g}")


def has_form(shape: tuple[int, ...], form: tuple[int | str, ...]) -> bool:
    return len(shape) == len(form) and all(
        isinstance(wanted, str) or size == wanted for size, wanted in zip(shape, form, strict=True)
    )


def to_array(value: Any) -> Array:
    """A float64 copy of a number, a list or a matrix. The ValueError gives the cause without the key."""
    if hasattr(value, "toarray") and np.prod(value.shape) <= MAX_ENTRIES:
        value = value.toarray()
    array = _from_lists(value, depth=0)
    if array.ndim > 2:
        raise ValueError(f"expected at most a matrix, got {describe_shape(array.shape)}")
    if array.size == 0:
        raise ValueError("is empty")
    return array


def _from_lists(value: Any, depth: int) -> Array:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, got the boolean {str(value).lower()}")
    if isinstance(value, numbers.Real):
        try:
            return np.array(float(value))
        except OverflowError:
            raise ValueError(f"must be at most {LARGEST:g} in size") from None
    if isinstance(value, list | tuple | range):
        if depth == 2:
            raise ValueError("expected at most a matrix, got lists nested more than two deep")
        _check_size(len(value) * (len(value[0]) if value and isinstance(value[0], list | tuple) else 1))
        rows = [_from_lists(item, depth + 1) for item in value]
        for position, row in enumerate(rows):
            if row.shape != rows[0].shape:
                raise ValueError(
                    f"rows differ in length: row 0 is {describe_shape(rows[0].shape)}, "
                    f"and row {position} is {describe_shape(row.shape)}"
                )
        return np.array(rows, dtype=np.float64)
    if hasattr(value, "__array__"):
        if np.ma.is_masked(value):
            raise ValueError("has masked entries")
        array = np.asarray(value)
        _check_size(array.size)
        if array.dtype.kind == "O" and array.ndim:
            return _from_lists(array.tolist(), depth)
        if array.dtype.kind not in "iuf":
            raise ValueError(f"expected real numbers, got an array of {array.dtype}")
        return np.array(array, dtype=np.float64, order="C")
    if isinstance(value, str):
        raise ValueError(f"expected a number with no quotes or units, got the text {reprlib.repr(value)}")
    raise ValueError(f"expected a real number, got {reprlib.repr(value)}")


def _check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(f"has {entries:,} entries, past the limit of {MAX_ENTRIES:,} for one matrix")
