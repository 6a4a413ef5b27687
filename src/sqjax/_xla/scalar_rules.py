"""One operation on arrays that have been taken apart: NumPy tables that hold a number in each place."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from sqjax._xla.jaxprs import ELEMENTWISE, bind, is_ordinary

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Enough arithmetic on known numbers to follow a loop's counter, so that its slices have known places.
_KNOWN = {"add": np.add, "sub": np.subtract, "lt": np.less, "convert_element_type": np.asarray}


def table_of(numbers: Iterable[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(numbers, object).reshape(shape)


def by_entry(equation: Any, tables: list[np.ndarray]) -> list[np.ndarray] | None:
    """The tables of the results, or None if there is no rule."""
    name, params = equation.primitive.name, equation.params
    if not (tables and is_ordinary(equation)):
        return None
    if name == "split":
        return np.split(tables[0], np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return [np.moveaxis(tables[0], params["axis"], 0)[row, ...] for row in range(len(equation.outvars))]
    if len(equation.outvars) != 1:
        return None
    shape = equation.outvars[0].aval.shape
    if (numbers := _computed(equation, tables, shape)) is not None:
        return [table_of(numbers, shape)]
    table = _rearranged(name, params, tables, shape)
    return None if table is None else [table]


def _computed(equation: Any, tables: list[np.ndarray], shape: tuple[int, ...]) -> list[Any] | None:
    name, params, kind = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    if name in ELEMENTWISE and (name != "bitcast_convert_type" or tables[0].shape == shape):
        places = list(zip(*(np.broadcast_to(table, shape).flat for table in tables), strict=True))
        distinct = {tuple(map(id, numbers)): numbers for numbers in places}
        results = {key: _elementwise(equation, numbers) for key, numbers in distinct.items()}
        return [results[tuple(map(id, numbers))] for numbers in places]
    if name in _REDUCTIONS:
        return [functools.reduce(_REDUCTIONS[name], row) for row in _rows(tables[0], (), params["axes"])[0]]
    is_product = name == "dot_general" and kind in (jnp.float32, jnp.float64)
    if is_product and all(one.aval.dtype == kind for one in equation.invars):
        summed, batch = params["dimension_numbers"]
        return [
            functools.reduce(lax.add, map(lax.mul, row, column))
            for rows, columns in zip(*map(_rows, tables, batch, summed), strict=True)
            for row in rows
            for column in columns
        ]
    return None


def _elementwise(equation: Any, numbers: tuple[Any, ...]) -> Any:
    name, kind = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "select_n" and not isinstance(numbers[0], Tracer):
        return numbers[1 + int(numbers[0])]
    if name in _KNOWN and all(isinstance(number, np.integer) for number in numbers):
        with np.errstate(over="ignore"):
            return np.asarray(_KNOWN[name](*numbers)).astype(kind)[()]
    return bind(equation, *numbers)[0]


def _rows(table: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch, the rest, and what is summed over."""
    first, last = (math.prod(table.shape[axis] for axis in axes) for axes in (batch, summed))
    order = (*batch, *(axis for axis in range(table.ndim) if axis not in (*batch, *summed)), *summed)
    return table.transpose(order).reshape(first, -1, last)


def _rearranged(
    name: str, params: dict[str, Any], tables: list[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    first = tables[0]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        return np.broadcast_to(first.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(shape)
    if name == "transpose":
        return first.transpose(params["permutation"])
    if name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[(*map(slice, params["start_indices"], params["limit_indices"], strides), ...)]
    if name == "concatenate":
        return np.concatenate(tables, params["dimension"])
    if name == "stack":
        return np.stack(tables, params["axis"])
    if name == "dynamic_slice" and (place := _place(first, tables[1:], shape)):
        return first[place]
    if name == "dynamic_update_slice" and (place := _place(first, tables[2:], tables[1].shape)):
        written = first.copy()
        written[place] = tables[1]
        return written
    return None


def _place(whole: np.ndarray, corner: list[np.ndarray], sizes: tuple[int, ...]) -> tuple[Any, ...] | None:
    """If the corner is known. As in XLA, the slice is moved to lie within the array."""
    if any(isinstance(index[()], Tracer) for index in corner):
        return None
    starts = [min(max(int(i[()]), 0), a - b) for i, a, b in zip(corner, whole.shape, sizes, strict=True)]
    return (*(slice(start, start + size) for start, size in zip(starts, sizes, strict=True)), ...)
