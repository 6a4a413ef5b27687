"""The decorator that jaxtyping's import hook puts on the source under pytest.

It checks shapes and dtypes, of NumPy and JAX arrays alike, and nothing else: a general checker would also
stop the bad input with which the tests provoke the package's own messages. jaxtyping's own decorator
wraps every function, whether it has a shape or not, and that takes a quarter of the tests' time.
"""

import dataclasses
import functools
import inspect
import types
import typing

import numpy as np
from jaxtyping import AbstractArray, TypeCheckError
from jaxtyping._storage import pop_shape_memo, push_shape_memo


@functools.cache
def _of_any_library(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


@functools.cache
def _has_shape(annotation):
    is_array = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    # The arguments of a `Callable` come as a list, and are not checked.
    return is_array or any(
        _has_shape(part) for part in typing.get_args(annotation) if not isinstance(part, list)
    )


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


def check_shapes(target):
    """For a function or a dataclass. What has no annotated shape is given back as it is."""
    if isinstance(target, type):
        if (
            dataclasses.is_dataclass(target)
            and (init := check_shapes(target.__init__)) is not target.__init__
        ):
            target.__init__ = init
        return target
    annotations = getattr(target, "__annotations__", {})
    shaped = {name: annotation for name, annotation in annotations.items() if _has_shape(annotation)}
    if not shaped or hasattr(target, "checks_shapes"):
        return target
    signature, returns = inspect.signature(target), shaped.pop("return", None)

    def check(name, value, annotation):
        if not _fits(value, annotation):
            found = getattr(value, "shape", type(value).__name__)
            raise TypeCheckError(f"{target.__qualname__}: {name} is {found}, not {annotation}")

    @functools.wraps(target)
    def checked(*arguments, **keywords):
        given = signature.bind(*arguments, **keywords).arguments
        push_shape_memo(given)  # an axis's name has one size within a call
        try:
            for name, annotation in shaped.items():
                if name in given:
                    check(name, given[name], annotation)
            result = target(*arguments, **keywords)
            if returns is not None:
                check("the result", result, returns)
            return result
        finally:
            pop_shape_memo()

    checked.checks_shapes = True
    return checked
