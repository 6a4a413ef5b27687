"""Identifying a computation by what it is traced to, and not by the text or the name of its code."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from sqjax._xla.tracing import quick_tracing

# Constants count to about twelve digits: another machine's logarithm may round the last ones differently.
_BITS = 40
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def digest(value: Any) -> str:
    """Of a jaxpr, an array, or a list of those."""
    return hashlib.sha256(_describe(value).encode()).hexdigest()


def digest_of_numbers(tree: PyTree) -> str:
    return digest([leaf for leaf in jax.tree.leaves(tree) if eqx.is_array_like(leaf)])


def digest_and_shapes(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[str, Any]:
    """A hash of what `function` computes for arrays of these shapes, and the shapes of its result."""

    def is_traced(leaf: Any) -> bool:
        return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    arrays, static = eqx.partition(arguments, is_traced)
    traced = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, static)), return_shape=True)
    with quick_tracing():
        jaxpr, shapes = traced(arrays)
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    return digest([jaxpr, names]), shapes


def _describe(value: Any) -> str:
    """Text with no address, name of a function or line number in it. Printing would cut long constants."""
    if hasattr(value, "eqns"):
        return _describe_jaxpr(value)
    if isinstance(value, list | tuple):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, dict):
        return _describe(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_describe, value)))
    if isinstance(value, type | np.dtype):
        return repr(value)
    if isinstance(value, float) or hasattr(value, "__array__"):
        return _describe_array(value)
    if callable(value) or hasattr(value, "call_wrapped"):
        return "function"  # a derivative's rule or a callback, which is not traced
    return _ADDRESS.sub("", repr(value))


def _describe_jaxpr(closed: Any) -> str:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def name(variable: Any) -> str:
        if isinstance(variable, Literal):
            return f"{_describe(variable.val)}:{variable.aval}"
        return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval}"

    lines = [_describe(list(getattr(closed, "consts", ()))), *map(name, [*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = {key: value for key, value in equation.params.items() if key != "name"}
        lines += [
            equation.primitive.name,
            _describe(params),
            *map(name, [*equation.invars, *equation.outvars]),
        ]
    return hashlib.sha256(" ".join([*lines, *map(name, jaxpr.outvars)]).encode()).hexdigest()


def _describe_array(value: Any) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return _describe(array.tolist())
    if array.dtype == np.float64:
        mantissa, exponent = np.frexp(array)
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
