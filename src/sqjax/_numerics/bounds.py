"""Bounds on a JAX function over a box, by interval arithmetic on its trace (Moore, Interval Analysis, 1966).

Each operation is evaluated at the few points of its box where it can be least or greatest. One with no rule
is evaluated at the two ends alone, with a warning. Nothing is rounded outwards.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sqjax._errors import SqjaxWarning
from sqjax._xla.jaxprs import bind, interpret

Ends = tuple[Any, Any]  # the least and the greatest value; one object twice if it does not vary

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Defined everywhere, and rising in all their arguments.
_RISING = """
    add add_any asinh atan broadcast_in_dim cbrt ceil concatenate copy cummax cummin cumsum erf exp exp2 expm1
    floor logistic max min pad reduce_max reduce_min reduce_sum reshape rev round sign sinh slice split
    squeeze stack stop_gradient tanh tile transpose unstack
"""
# Monotonic in all their arguments together.
_AT_ENDS = """
    acos acosh and asin atanh clamp dynamic_update_slice erf_inv erfc is_finite log1p not or reduce_and
    reduce_or scatter scatter-add sort
"""
# Monotonic in each argument while the others are held.
_AT_CORNERS = "atan2 div ge gt le le_to lt lt_to mul searchsorted select_n"
_LOOK_UPS = ("gather", "dynamic_slice")
_TURN_AT_ZERO = ("abs", "square", "integer_pow", "cosh", "convert_element_type")  # the last, to a boolean
_NOT_NEGATIVE = ("sqrt", "rsqrt", "log")
_CRESTS = {"sin": math.pi / 2, "cos": 0.0}


def bounds_over(function: Callable[..., PyTree], *box: Ends) -> tuple[PyTree, PyTree]:
    """Bounds below and above `function`, for each argument between its (low, high), by interval arithmetic.

    An argument that appears twice is taken to vary apart in each place. One whose ends are the same object is
    exact, and costs no work.

    Example:
        >>> print(*bounds_over(lambda x: x * (1 - x), (jnp.zeros(()), jnp.ones(()))))
        0.0 1.0
    """
    traced, like = jax.make_jaxpr(function, return_shape=True)(*(low for low, _ in box))
    low, high = (
        jax.tree.structure(like).unflatten(side) for side in zip(*_evaluate(traced, box), strict=True)
    )
    return low, high


def _evaluate(closed: Any, inputs: Sequence[Ends]) -> list[Ends]:
    return interpret(closed, inputs, lambda value, _: (value, value), _apply)


def _apply(equation: Any, given: list[Ends]) -> list[Ends]:
    name, at = equation.primitive.name, functools.partial(bind, equation)
    if equation.params.get("name") == "searchsorted":
        name = "searchsorted"  # monotonic as a whole, though the steps of its bisection are not
    if all(low is high for low, high in given):
        return [(value, value) for value in at(*(low for low, _ in given))]
    if name in _RISING.split():
        return [*zip(*(at(*side) for side in zip(*given, strict=True)), strict=True)]
    if name in ("neg", "sub"):
        return [*zip(*(at(*side) for side in zip(*given[:-1], given[-1][::-1], strict=True)), strict=True)]
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]], given)
    if name == "cond":
        return _branches(equation.params["branches"], given[0], given[1:])
    if name == "scan":
        return _loop(equation, given)
    if name in ("dot_general", "conv_general_dilated"):
        return [_product(lambda left, right: at(left, right)[0], *given)]
    found = [*map(_hull, zip(*(at(*point) for point in _candidates(name, given)), strict=True))]
    gap = _gap(name, [*given, (equation.params["y"],) * 2] if name == "integer_pow" else given)
    return found if gap is None else [_select(gap[0], gap[1], found[0])]


def _candidates(name: str, given: list[Ends]) -> list[Sequence[Any]]:
    """The arguments among which an operation has its least and its greatest value."""
    (low, high), (lows, highs) = given[0], zip(*given, strict=True)
    is_square = name == "mul" and given[0] is given[1]
    if name in _TURN_AT_ZERO or is_square:
        return [lows, highs, [_nearest_zero(low, high)] * len(given)]
    if name == "pow":
        return [*itertools.product((low, high, _nearest_zero(low, high)), given[1])]
    if name in (*_AT_CORNERS.split(), *_LOOK_UPS):
        return [*itertools.product(*(ends[: 1 + (ends[0] is not ends[1])] for ends in given))]
    if name in _NOT_NEGATIVE:
        return [[jnp.maximum(low, 0)], highs]
    if name in _CRESTS:
        turns = (_CRESTS[name], _CRESTS[name] + math.pi)
        return [lows, highs, *([jnp.minimum(_next(turn, math.tau, low), high)] for turn in turns)]
    if name in ("eq", "ne"):
        # Only whole numbers are equal for longer than an instant.
        whole = (low % 1 == 0) & (high % 1 == 0)
        nearest = jnp.where(whole, jnp.clip(lows[1], low, high), low).astype(jnp.result_type(low))
        return [lows, highs, [nearest, jnp.where(whole, jnp.clip(nearest, *given[1]), lows[1])]]
    if name not in (*_AT_ENDS.split(), "rem", "tan"):
        warnings.warn(
            f"safe_set: there is no interval rule for JAX's `{name}`, so a crossing that is briefer than a "
            "solver step can be missed",
            SqjaxWarning,
            stacklevel=1,
        )
    return [lows, highs]


def _gap(name: str, given: list[Ends]) -> tuple[Array, Ends] | None:
    """Where the box holds a jump that its corners do not bound, and the bounds there."""
    (low, high), (least, most) = given[0], given[-1]
    if name == "div" and jnp.issubdtype(jnp.result_type(low), jnp.floating):
        return (least <= 0) & (most >= 0), (-jnp.inf, jnp.inf)
    if name in ("pow", "integer_pow"):
        return (low < 0) & (high >= 0) & (least < 0), (-jnp.inf, jnp.inf)
    if name == "atan2":
        return (low <= 0) & (high >= 0) & (least <= 0), (-math.pi, math.pi)
    if name == "tan":
        return _next(math.pi / 2, math.pi, low) <= high, (-jnp.inf, jnp.inf)
    if name == "rem":
        wraps = jnp.floor(low / most) != jnp.floor(high / most)
        return wraps, (jnp.where(low < 0, -jnp.abs(most), 0), jnp.abs(most))
    if name in _LOOK_UPS:
        spans = sum(jnp.sum(jnp.atleast_1d(last - first), axis=-1) for first, last in given[1:])
        return jnp.any(spans > 1), (jnp.min(low), jnp.max(high))
    return None


def _branches(branches: Sequence[Any], index: Ends, given: list[Ends]) -> list[Ends]:
    """The hull of the branches that the index can pick."""
    picks = [jnp.clip(number, *index) for number in range(len(branches))]
    return [
        _hull([jnp.stack(side)[pick] for side in zip(*results, strict=True) for pick in picks])
        for results in zip(*(_evaluate(branch, given) for branch in branches), strict=True)
    ]


def _loop(equation: Any, given: list[Ends]) -> list[Ends]:
    """A scan's arguments are constants, what it carries, and what it runs over, which has an axis more."""
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    held, carried = (
        sum(one.aval.ndim == inside.ndim for one, inside in zip(outside, avals, strict=True))
        for outside, avals in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )

    def step(carry: list[Ends], items: list[Ends]) -> tuple[list[Ends], list[Ends]]:
        found = _evaluate(body, [*given[: held - carried], *carry, *items])
        return found[:carried], found[carried:]

    carry, stacked = jax.lax.scan(step, given[held - carried : held], given[held:], length, reverse)
    return [*carry, *stacked]


def _product(multiply: Callable[[Array, Array], Array], left: Ends, right: Ends) -> Ends:
    """From the centres a, b and the radii r, s: ab, give or take |a|s + r|b| + rs."""
    (a, r), (b, s) = (((low + high) / 2, (high - low) / 2) for low, high in (left, right))
    centre = multiply(a, b)
    radius = (0 if right[0] is right[1] else multiply(jnp.abs(a) + r, s)) + (
        0 if left[0] is left[1] else multiply(r, jnp.abs(b))
    )
    return _select(~jnp.isfinite(radius), (-jnp.inf, jnp.inf), (centre - radius, centre + radius))


def _hull(values: Sequence[Array]) -> Ends:
    """A NaN, such as 0 times inf, is passed over."""
    return functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values)


def _select(where: Array, chosen: Ends, other: Ends) -> Ends:
    low, high = (jnp.where(where, one, end).astype(end.dtype) for one, end in zip(chosen, other, strict=True))
    return low, high


def _nearest_zero(low: Array, high: Array) -> Array:
    return jnp.clip(jnp.zeros_like(low), low, high)


def _next(phase: float, period: float, start: Array) -> Array:
    """The first of phase + k period from `start` on."""
    return phase + period * jnp.ceil((start - phase) / period)
