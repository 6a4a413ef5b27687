"""A plant that is Python code: a JAX function, an Equinox module, or a system of python-control."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from sqjax._errors import InputError, did_you_mean
from sqjax._nonlinear.model import (
    AbstractModel,
    Enclosure,
    Parameters,
    Ranges,
    divide_range,
    greatest_row,
    share_out,
)
from sqjax._numerics.algebra import is_real
from sqjax._xla.digest import digest, digest_and_shapes
from sqjax._xla.options import prepare_xla

KEY = "plant.function"
MAX_RANGES = 8  # the grid has at least three points in each
_MOST_POINTS, _MOST_A_RANGE = 2048, 65  # a judgement: each point costs a Jacobian, and tightens the bounds
# Between points h apart, a line misses by h² g''/8. Differences only estimate h² g'', so take twice that.
_CURVATURE_SHARE = 2 / 8
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class TracedFunction(AbstractModel):
    """Two are equal if JAX traces them to the same program, with the same constants."""

    sha256: str
    source: Any = field(compare=False, repr=False)

    key, is_proven, is_code = KEY, False, True

    def __call__(self, t: Any, x: Any, u: Any, parameters: Parameters) -> Any:
        return _call(self.source, t, x, u, dict(parameters))

    def rate(self, t: Any, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any:
        if xp is np:
            return _over_leading_axes(_rate, self, t, x, u, parameters)
        return self(t, x, u, parameters)

    def linearise(self, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any:
        if xp is np:
            return _over_leading_axes(_linearise, self, 0.0, x, u, parameters)
        return _linearise(self, jnp.zeros((), x.dtype), x, u, parameters)

    def enclose(self, x: Any, u: Any, known: Parameters, ranges: Ranges, xp: Any) -> Enclosure:
        """From the points of a grid, with an allowance for the curvature between them. It is no proof."""
        if len(ranges) > MAX_RANGES:
            raise InputError(
                f"prior.parameters: a {KEY} takes at most {MAX_RANGES} ranges, not {len(ranges)}"
            )
        counts = share_out(len(ranges), least=3, most=_MOST_A_RANGE, product=_MOST_POINTS)
        shares = np.stack(
            np.meshgrid(*(np.linspace(0, 1, count) for count in counts), indexing="ij"), axis=-1
        )
        shares = shares.reshape(-1, len(counts))
        points = {
            name: divide_range(ends, shares[:, at], xp) for at, (name, ends) in enumerate(ranges.items())
        }
        if xp is np:
            values = self.linearise(x, u, {**known, **points}, np)
        else:
            values = jax.vmap(lambda point: self.linearise(x, u, {**known, **point}, xp))(points)
        values = values.reshape(len(shares), -1)
        grid, error, trend = values.reshape(*counts, -1), 0.0, []
        for axis, count in enumerate(counts):
            bend = xp.abs(xp.diff(grid, 2, axis=axis))
            nearby = (
                xp.take(bend, np.clip(np.arange(count) - back, 0, count - 3), axis=axis) for back in range(3)
            )
            error += _CURVATURE_SHARE * functools.reduce(xp.maximum, nearby).reshape(values.shape)
            change = xp.take(grid, count - 1, axis=axis) - xp.take(grid, 0, axis=axis)
            trend.append(xp.mean(change.reshape(-1, values.shape[1]), axis=0) / 2)
        return Enclosure(
            entries=tuple(range(values.shape[1])),
            places=2 * shares - 1,
            centre=values,
            slopes=xp.zeros((len(values), 1, values.shape[1])),
            error=error,
            trend=xp.stack(trend),
            low=-greatest_row(error - values, xp),
            high=greatest_row(values + error, xp),
        )


def own_parameters(source: Any) -> dict[str, float]:
    """The single numbers among a module's fields or a system's `params`. An int field is a count."""
    if isinstance(source, eqx.Module):
        return {name: float(getattr(source, name)) for name in _single_numbers(source)}
    given = source.params if hasattr(source, "updfcn") else {}
    return {
        name: float(value)
        for name, value in given.items()
        if isinstance(value, Real) and not isinstance(value, bool)
    }


def _single_numbers(module: eqx.Module) -> list[str]:
    names = [one.name for one in dataclasses.fields(module) if not one.metadata.get("static")]
    return [name for name in names if is_real(value := getattr(module, name)) and np.ndim(value) == 0]


def trace_function(source: Any, n: int, m: int, parameters: tuple[str, ...]) -> TracedFunction:
    """Raises an InputError that says why, if JAX cannot trace it to a rate for each state."""
    if isinstance(source, eqx.Module) and not _takes_parameters(source):
        for name in set(parameters) - own_parameters(source).keys():
            hint = did_you_mean(name, own_parameters(source)) if own_parameters(source) else "it has none"
            raise InputError(f"{KEY}: has no field {name} that holds one float; {hint}")
    prepare_xla()
    with jax.enable_x64(True):
        number, x, u = (jax.ShapeDtypeStruct(shape, float) for shape in ((), (n,), (m,)))
        try:
            program, _ = digest_and_shapes(
                lambda *point: _call(source, *point), number, x, u, dict.fromkeys(parameters, number)
            )
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{KEY}: {_why_not(error, parameters)}") from error
    return TracedFunction(digest([program, parameters]), source)


def _why_not(error: Exception, parameters: tuple[str, ...]) -> str:
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
    if isinstance(error, KeyError):
        hint = did_you_mean(error.args[0], parameters) if parameters and error.args else "there are none"
        return f"asks for {error}, which is not in plant.parameters; {hint}"
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"JAX cannot trace it, as it branches on a value; use jax.numpy.where or clip ({cause})"
    if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
        return f"JAX cannot trace it, as it passes a value to NumPy or math; use jax.numpy instead ({cause})"
    return f"failed when it was called with (t, x, u, parameters): {cause}"


def _takes_parameters(module: Any) -> bool:
    try:
        inspect.signature(module).bind(*range(4))
    except TypeError:
        return False
    return True


def _call(source: Any, t: Any, x: Any, u: Any, parameters: dict[str, Any]) -> Any:
    if isinstance(source, eqx.Module):
        fields: Mapping[str, Any] = {
            name: parameters[name] for name in _single_numbers(source) if name in parameters
        }
        module: Any = eqx.tree_at(
            lambda own: [getattr(own, name) for name in fields], source, list(fields.values())
        )
        rate = module(t, x, u, parameters) if _takes_parameters(source) else module(t, x, u)
    elif hasattr(source, "updfcn"):
        rate = source.updfcn(t, x, u, {**source.params, **parameters})
    else:
        rate = source(t, x, u, parameters)
    rate = (
        jnp.concatenate([jnp.ravel(part) for part in rate])
        if isinstance(rate, list | tuple)
        else jnp.ravel(rate)
    )
    if rate.shape != x.shape or jnp.iscomplexobj(rate):
        raise InputError(
            f"{KEY}: must return {len(x)} real rates, one a state, not {rate.size} of {rate.dtype}"
        )
    return rate.astype(x.dtype)


def _rate(model: TracedFunction, t: Any, x: Any, u: Any, parameters: Parameters) -> Any:
    return model.rate(t, x, u, parameters, jnp)


def _linearise(model: TracedFunction, t: Any, x: Any, u: Any, parameters: Parameters) -> Any:
    slopes = jax.jacfwd(_rate, (2, 3))(model, t, x, u, parameters)
    return jnp.column_stack([*slopes, _rate(model, t, x, u, parameters)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(function: Callable[..., Any], model: TracedFunction, *arguments: Any) -> Any:
    return jax.vmap(functools.partial(function, model))(*arguments)


def _over_leading_axes(
    function: Callable[..., Any], model: TracedFunction, t: Any, x: Any, u: Any, parameters: Parameters
) -> np.ndarray:
    shape = np.broadcast_shapes(np.shape(t), x.shape[:-1], u.shape[:-1], *map(np.shape, parameters.values()))

    def flat(value: Any, *trailing: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, float), (*shape, *trailing)).reshape(-1, *trailing)

    columns = {name: flat(value) for name, value in parameters.items()}
    # A scenario may be loaded while JAX is tracing something else.
    with jax.enable_x64(True), eval_context():
        try:
            found = np.asarray(
                _mapped(function, model, flat(t), flat(x, x.shape[-1]), flat(u, u.shape[-1]), columns)
            )
        except (NotImplementedError, TypeError, ValueError) as error:
            raise InputError(f"{KEY}: JAX cannot batch and differentiate it: {str(error)[:200]}") from error
    return found.reshape(*shape, *found.shape[1:])
