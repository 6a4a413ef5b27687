"""Bounds on a JAX function over a box, by interval arithmetic on its trace (Moore, Interval Analysis, 1966).

An operation with no rule of its own is taken to be monotonic, as exp, max, a sum and a slice are. For one
that is not, such as a loop, the result is only its range at the two ends. Nothing is rounded outwards.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

Ends = tuple[Any, Any]  # the least and the greatest value; one object twice if it does not vary

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Monotonic in each argument while the others are held.
_AT_CORNERS = ("sub", "mul", "div", "pow", "atan2", "lt", "le", "gt", "ge", "select_n")
_TURN_AT_ZERO = ("abs", "square", "integer_pow", "cosh")
_NOT_NEGATIVE = ("sqrt", "rsqrt", "log")
_CRESTS = {"sin": math.pi / 2, "cos": 0.0}


def bounds_over(function: Callable[..., Array], *box: Ends) -> Ends:
    """The least and the greatest value of `function` for arguments between those ends."""
    return _evaluate(jax.make_jaxpr(function)(*(low for low, _ in box)), box)[0]


def _evaluate(closed: Any, inputs: Sequence[Ends]) -> list[Ends]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {name: (value, value) for name, value in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(name: Any) -> Ends:
        return (value := name.val, value) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        known |= dict(zip(equation.outvars, _apply(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, given: list[Ends]) -> list[Ends]:
    primitive, name = equation.primitive, equation.primitive.name

    def at(*values: Any) -> list[Array]:
        with equation.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        return list(result) if primitive.multiple_results else [result]

    lows, highs = ([ends[side] for ends in given] for side in (0, 1))
    if all(low is high for low, high in given):
        return [(value, value) for value in at(*lows)]
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]], given)
    if name == "dot_general":
        return [_product(lambda left, right: at(left, right)[0], *given)]

    points, (low, high) = [lows, highs], given[0]
    if name in _TURN_AT_ZERO or (name == "mul" and given[0] is given[1]):
        points.append([jnp.clip(jnp.zeros_like(low), low, high)] * len(given))
    elif name in _AT_CORNERS:
        points = list(itertools.product(*(ends[: 1 + (ends[0] is not ends[1])] for ends in given)))
    elif name in _NOT_NEGATIVE:
        points[0] = [jnp.maximum(low, 0)]
    elif name in _CRESTS:
        for turn in (_CRESTS[name], _CRESTS[name] + math.pi):
            points.append([jnp.minimum(turn + math.tau * jnp.ceil((low - turn) / math.tau), high)])
    found = [
        (functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))
        for values in zip(*(at(*point) for point in points), strict=True)
    ]
    if name == "div" and jnp.issubdtype(jnp.result_type(low), jnp.floating):
        return [_widened(found[0], (lows[1] <= 0) & (highs[1] >= 0), -jnp.inf, jnp.inf)]
    if name == "rem":
        wraps = jnp.floor(low / highs[1]) != jnp.floor(high / highs[1])
        return [_widened(found[0], wraps, jnp.where(low < 0, -jnp.abs(highs[1]), 0), jnp.abs(highs[1]))]
    return found


def _widened(ends: Ends, where: Array, low: Any, high: Any) -> Ends:
    return jnp.where(where, low, ends[0]).astype(ends[0].dtype), jnp.where(where, high, ends[1]).astype(
        ends[1].dtype
    )


def _product(multiply: Callable[[Array, Array], Array], left: Ends, right: Ends) -> Ends:
    """From the centres a, b and the radii r, s: ab, give or take |a|s + r|b| + rs."""
    (a, r), (b, s) = (((low + high) / 2, (high - low) / 2) for low, high in (left, right))
    centre, radius = multiply(a, b), multiply(jnp.abs(a) + r, s) + multiply(r, jnp.abs(b))
    return centre - radius, centre + radius
