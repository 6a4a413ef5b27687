"""The fields of parts: numbers, numbers that are left to a default, and a user's functions."""

import dataclasses
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from sqjax._errors import InputError

Part = TypeVar("Part", bound=eqx.Module)


def as_number(value: Any) -> Any:
    """Plain numbers stay in NumPy: they keep their digits whatever JAX's precision, and do not start XLA."""
    if value is None:
        return None
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, dtype=float)
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"expected real numbers in rows of one length, got {reprlib.repr(value)}") from None


def number(**options: Any) -> Any:
    return eqx.field(converter=as_number, **options)


def optional(**options: Any) -> Any:
    """A field for a number or an array, which may be given as a list. It is None unless it is stated."""
    return number(default=None, **options)


def named_numbers() -> Any:
    def as_numbers(values: Mapping[str, Any] | None) -> dict[str, Any]:
        return {name: as_number(value) for name, value in (values or {}).items()}

    return eqx.field(converter=as_numbers, default=None, kw_only=True)


def names() -> Any:
    def as_names(value: Any) -> tuple[str, ...] | None:
        return value if value is None else (value,) if isinstance(value, str) else tuple(value)

    return eqx.field(static=True, converter=as_names, default=None, kw_only=True)


def filled(part: Part, defaults: Callable[[], Mapping[str, Any]]) -> Part:
    """`part`, with a default in each field that is None and has one."""
    empty = [field.name for field in dataclasses.fields(part) if getattr(part, field.name) is None]
    values = {name: value for name, value in (defaults() if empty else {}).items() if name in empty}
    return replaced(
        part,
        {
            name: one if isinstance(one, eqx.Module) else jnp.asarray(one, float)
            for name, one in values.items()
        },
    )


def replaced(part: Part, values: Mapping[str, Any]) -> Part:
    """`dataclasses.replace`, without calling an `__init__` that may take other arguments."""
    if not values:
        return part
    fresh = object.__new__(type(part))
    for field in dataclasses.fields(part):
        object.__setattr__(fresh, field.name, values.get(field.name, getattr(part, field.name)))
    return fresh


class StaticFunction(eqx.Module):
    """A plain function as a pytree with no leaves, so that `jax.jit` and `jax.grad` take a loop whole."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class Formulas(eqx.Module):
    """Texts that stand for a function of x, or of t and x. A loop reads them in its plant's names."""

    texts: tuple[str, ...] = eqx.field(static=True)
    parsed: Callable[..., Any] | None = eqx.field(static=True, default=None, repr=False)
    parameters: dict[str, Any] | None = eqx.field(default=None, repr=False)

    def __call__(self, *point: Any) -> Any:
        if self.parsed is None:
            raise InputError("formulas have values only in a loop, whose plant gives their names a meaning")
        t, x = (0.0, *point)[-2:]
        return self.parsed(t, x, self.parameters, jnp)


def as_function(value: Any) -> Any:
    """A module stays as it is, so that its arrays are leaves of the loop."""
    texts = [value] if isinstance(value, str) else value
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        return Formulas(tuple(texts))
    if value is not None and not callable(value):
        raise InputError(f"expected a function, an Equinox module or formulas, got {reprlib.repr(value)}")
    return StaticFunction(value) if callable(value) and jax.tree_util.all_leaves([value]) else value


def function(**options: Any) -> Any:
    """A field for a function or a module; or for a list of formulas, which is called with (x) or (t, x)."""
    return eqx.field(converter=as_function, **options)


def unwrapped(value: Any) -> Any:
    return value.function if isinstance(value, StaticFunction) else value
