"""One operation on a batch whose axis is the last, in the cases that are known exactly."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from sqjax._xla.hints import materialised
from sqjax._xla.jaxprs import ELEMENTWISE, bind, is_ordinary
from sqjax._xla.tracing import is_for_accelerator
from sqjax._xla.vectorised import cosine, sine

# Rules that would be the same with one more trailing axis.
_SHAPED = (
    "concatenate stack split unstack squeeze rev reduce_sum reduce_max reduce_min reduce_and reduce_or argmax"
)
# A longer product is faster as a dot, one run after another.
_LONGEST_SUM = 40
# XLA's own take one number at a time in float64.
_SERIES = {"sin": sine, "cos": cosine}
# Up to so many places, choosing among all of them vectorises better than reading each run's own.
_FEW_PLACES = 8


class Value(NamedTuple):
    array: Any
    varies: bool


def shape_of(value: Value) -> tuple[int, ...]:
    """In one run."""
    return jnp.shape(value.array)[: -1 if value.varies else None]


def spread(value: Value, width: int) -> Array:
    shape = shape_of(value)
    return (
        value.array if value.varies else lax.broadcast_in_dim(value.array, (*shape, width), range(len(shape)))
    )


def by_rule(equation: Any, values: list[Value], width: int) -> list[Array] | None:
    name, params, first = equation.primitive.name, equation.params, values[0].array
    if not is_ordinary(equation):
        return None
    is_slow = name in _SERIES and first.dtype == jnp.float64 and not is_for_accelerator()
    if is_slow and params.get("accuracy") is None:
        return [materialised(_SERIES[name](first))]
    if name in ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        return bind(equation, *[jnp.broadcast_to(spread(value, width), shape) for value in values])
    if name in _SHAPED.split():
        return bind(equation, *[spread(value, width) for value in values])
    array = _rearrange(name, params, values, width)
    return None if array is None else [array]


def _rearrange(name: str, params: dict[str, Any], values: list[Value], width: int) -> Array | None:
    first, rank = values[0].array, len(shape_of(values[0]))
    if name == "broadcast_in_dim":
        shape = params["shape"]
        return lax.broadcast_in_dim(first, (*shape, width), (*params["broadcast_dimensions"], len(shape)))
    if name == "reshape" and params["dimensions"] is None:
        return first.reshape(*params["new_sizes"], width)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], rank))
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], width), strides)
    if name == "pad" and not values[1].varies:
        return lax.pad(first, values[1].array, (*params["padding_config"], (0, 0, 0)))
    if name == "dynamic_slice" and rank:
        return _read(values[0], values[1:], params["slice_sizes"], width)
    if name == "dynamic_update_slice" and rank:
        return _write(spread(values[0], width), spread(values[1], width), values[2:])
    if name == "dot_general" and _is_ordinary_product(params, *values):
        return _product(params["dimension_numbers"], values[0], values[1], width)
    return None


def _read(whole: Value, corner: list[Value], sizes: tuple[int, ...], width: int) -> Array | None:
    if not any(index.varies for index in corner):
        return lax.dynamic_slice(whole.array, _shared(corner), (*sizes, width), allow_negative_indices=False)
    if (row := _own_row(shape_of(whole), corner, sizes)) is None:
        return None
    array, places = spread(whole, width), shape_of(whole)[0]
    if places <= _FEW_PLACES:
        chosen = array[:1]
        for place in range(1, places):
            chosen = jnp.where(row == place, array[place : place + 1], chosen)
        return chosen
    if not whole.varies:
        return jnp.moveaxis(jnp.take(whole.array, row, axis=0, mode="clip"), 0, -1)[None]
    # For any other gather XLA would transpose the whole array, at every step.
    return array.ravel().at[_places(array, row)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _write(whole: Array, part: Array, corner: list[Value]) -> Array | None:
    if not any(index.varies for index in corner):
        return lax.dynamic_update_slice(whole, part, _shared(corner), allow_negative_indices=False)
    if (row := _own_row(whole.shape[:-1], corner, part.shape[:-1])) is None:
        return None
    if len(whole) <= _FEW_PLACES:
        return jnp.where(lax.broadcasted_iota(row.dtype, whole.shape, 0) == row, part, whole)
    if is_for_accelerator():
        places = whole.ravel().at[_places(whole, row)]
        written = places.set(part, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
        return written.reshape(whole.shape)

    # A scatter would split the CPU's kernel.
    def write_one(run: Array, whole: Array) -> Array:
        own, at = (
            lax.dynamic_index_in_dim(one, run, -1, allow_negative_indices=False) for one in (part, row)
        )
        corner = (at[0], *[jnp.zeros_like(run)] * (whole.ndim - 2), run)
        return lax.dynamic_update_slice(whole, own, corner, allow_negative_indices=False)

    return lax.fori_loop(jnp.int32(0), jnp.int32(whole.shape[-1]), write_one, whole)


def _shared(corner: list[Value]) -> list[Array]:
    indices = [jnp.asarray(index.array) for index in corner]
    return [*indices, jnp.zeros_like(indices[0])]


def _own_row(shape: tuple[int, ...], corner: list[Value], sizes: tuple[int, ...]) -> Array | None:
    """Each run's row, if the slice is one whole row. As in XLA, it is the nearest that there is."""
    if tuple(sizes) != (1, *shape[1:]) or not corner[0].varies or not math.prod(shape):
        return None
    last = min(shape[0] - 1, np.iinfo(corner[0].array.dtype).max)
    return jnp.clip(corner[0].array, 0, last).astype(jnp.int32)


def _places(whole: Array, row: Array) -> Array:
    """Of each run's `row`, in the flattened array."""
    kind, size = jnp.int32 if whole.size < 2**31 else jnp.int64, whole.size // len(whole)
    return row.astype(kind) * size + jnp.arange(size, dtype=kind).reshape(1, *whole.shape[1:])


def _is_ordinary_product(params: dict[str, Any], left: Value, right: Value) -> bool:
    """Of floats of one type. A sum would count booleans, widen integers, and round half precision sooner."""
    kind = jnp.result_type(left.array)
    return (
        kind in (jnp.float32, jnp.float64)
        and jnp.result_type(right.array) == kind
        and (params["preferred_element_type"] or kind) == kind
        and isinstance(params["precision"], tuple | None)
    )


def _product(dimensions: Any, left: Value, right: Value, width: int) -> Array | None:
    """A small matrix product as multiplications and a sum, which vectorise across the batch."""
    (left_sum, right_sum), (left_batch, right_batch) = dimensions
    if len(left_sum) != 1 or shape_of(left)[left_sum[0]] > _LONGEST_SUM:
        return None
    shared = len(left_sum) + len(left_batch)
    a = jnp.moveaxis(spread(left, width), (*left_sum, *left_batch), range(shared))
    b = jnp.moveaxis(spread(right, width), (*right_sum, *right_batch), range(shared))
    free_a, free_b = a.ndim - shared - 1, b.ndim - shared - 1
    a = jnp.expand_dims(a, range(shared + free_a, shared + free_a + free_b))
    b = jnp.expand_dims(b, range(shared, shared + free_a))
    return jnp.sum(a * b, axis=0)
