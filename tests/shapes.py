"""The type checker that jaxtyping's import hook applies to the source under pytest.

It checks shapes and dtypes, of NumPy and JAX arrays alike, and nothing else: a general checker would also
stop the bad input with which the tests provoke the package's own messages.
"""

import functools
import inspect
import types
import typing

import numpy as np
from jaxtyping import AbstractArray


@functools.cache
def _of_any_library(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


def _has_shape(annotation):
    is_array = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    return is_array or any(map(_has_shape, typing.get_args(annotation)))


def _fits(value, annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return _fits_any(value, parts)
    if origin is tuple and ... not in parts:
        return all(_fits(*pair) for pair in zip(value, parts, strict=True))
    if origin is not None or not _has_shape(annotation):
        return True
    return isinstance(value if hasattr(value, "shape") else np.asarray(value), _of_any_library(annotation))


def _fits_any(value, options):
    if value is None:
        return type(None) in options
    return any(_fits(value, option) for option in options if option is not type(None))


def check_shapes(function):
    signature = inspect.signature(function)
    shaped = {
        name: one.annotation for name, one in signature.parameters.items() if _has_shape(one.annotation)
    }

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        given = signature.bind(*arguments, **keywords).arguments if shaped else {}
        for name, annotation in shaped.items():
            if name in given and not _fits(given[name], annotation):
                raise TypeError(f"{name} is not {annotation}")
        result = function(*arguments, **keywords)
        if _has_shape(signature.return_annotation) and not _fits(result, signature.return_annotation):
            raise TypeError(f"the result is not {signature.return_annotation}")
        return result

    return checked
