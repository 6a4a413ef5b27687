"""MATLAB's norms, and its other functions that sum a matrix up in a number or a vector."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError

_Value = Float[np.ndarray, "_rows _columns"]

_ALONG_AXIS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "prod": np.prod,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
    "mean": lambda value, axis: np.sum(value, axis) / np.size(value, axis),
}
REDUCTIONS = (*_ALONG_AXIS, "norm", "vecnorm", "trace", "dot", "svd", "cond")


def reduce(name: str, arguments: Sequence[_Value], option: str | None) -> Any:
    """`option` is a last argument in quotes, in lower case. A form that is not known gives None."""
    match name, arguments, option:
        case "norm", [value], "fro":
            return _vector_norms(value, 2, None)
        case "norm", [value], None | "inf" | "-inf":
            return _norm(value, float(option or 2))
        case "norm", [value, order], None if order.size == 1:
            return _norm(value, order.item())
        case "vecnorm", [value], None:
            return _along(value, [], lambda axis: _vector_norms(value, 2, axis))
        case "vecnorm", [value, order, *dimension], None if order.size == 1:
            return _along(value, dimension, lambda axis: _vector_norms(value, order.item(), axis))
        case "trace", [value], None:
            if value.shape[0] != value.shape[1]:
                raise InputError("trace needs a square matrix")
            return np.trace(value)
        case "dot", [left, right], None if 1 in left.shape and 1 in right.shape and left.size == right.size:
            return np.vdot(left, right)
        case "dot", [left, right, *dimension], None if left.shape == right.shape:
            return reduce("sum", [left * right, *dimension], None)
        case "svd", [value], None:
            return _singular_values(value)[:, None]
        case "cond", [value], None if value.any():
            return np.divide(*_singular_values(value)[[0, -1]])
        case ("min" | "max", [value, empty], "all") if not empty.size:
            return _ALONG_AXIS[name](value, None)
        case ("min" | "max", [value, empty, dimension], None) if not empty.size:
            return _along(value, [dimension], lambda axis: _ALONG_AXIS[name](value, axis))
        case ("sum" | "prod" | "mean", [value], "all"):
            return _ALONG_AXIS[name](value, None)
        case (_, [value, *dimension], None) if name in _ALONG_AXIS:
            return _along(value, dimension, lambda axis: _ALONG_AXIS[name](value, axis))
    return None


def _along(value: _Value, dimension: Sequence[_Value], function: Callable[[int | None], Any]) -> Any:
    """Along the given dimension, or else the first whose length is not 1."""
    if not dimension and value.shape == (0, 0):
        return function(None)
    if dimension and [given.tolist() for given in dimension] not in ([[[1]]], [[[2]]]):
        return None
    axis = int(dimension[0].item()) - 1 if dimension else int(len(value) == 1)
    return np.expand_dims(function(axis), axis)


def _norm(value: _Value, order: float) -> Any:
    if min(value.shape) <= 1:
        return _vector_norms(value, order, None)
    if order not in (1, 2, np.inf):
        raise InputError("the norm of a matrix is 1, 2, Inf or 'fro'")
    return _singular_values(value)[0] if order == 2 else np.linalg.norm(value, order)


def _vector_norms(value: _Value, order: float, axis: int | None) -> Any:
    sizes = np.abs(value)
    if order == -np.inf and value.size:
        return sizes.min(axis)
    if not order > 0:
        raise InputError("the order of a norm is positive, Inf or -Inf")
    if order == np.inf:
        return sizes.max(axis, initial=0)
    if order == 1:
        return sizes.sum(axis)
    # Scaled, so that a high power neither overflows nor vanishes.
    scale = sizes.max(axis, initial=0, keepdims=True)
    scale = np.where((scale > 0) & (scale < np.inf), scale, 1)
    if order == 2:  # by a power of two, which keeps norm([2 3 6]) a whole number
        scale = np.ldexp(0.5, np.frexp(scale)[1])
    return scale.squeeze(axis) * np.sum((sizes / scale) ** order, axis) ** (1 / order)


def _singular_values(value: _Value) -> Float[np.ndarray, " _values"]:
    if not np.isfinite(value).all():
        raise InputError("singular values need a finite matrix")
    return np.linalg.svd(value, compute_uv=False)
